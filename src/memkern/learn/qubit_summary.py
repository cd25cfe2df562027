"""The lines of a summary on a qubit's coherence times and on its noise, in a physicist's units."""

import math

import numpy as np

from memkern._checks import Array
from memkern._markup import with_error
from memkern.ansatz.ensemble import Ensemble, Estimate
from memkern.ansatz.spectrum.family import SpectrumFamily
from memkern.ansatz.spectrum.model import frequency_noise_of
from memkern.ansatz.spectrum.noise import FrequencyNoise
from memkern.data.units import display_frequency, display_unit, frequency_text, inverse_unit
from memkern.learn.coherence import Coherence
from memkern.learn.summary import Facts

LABELS = {"t1": "T1", "t2_star": "T2*", "t2_echo": "T2 echo", "detuning": "detuning"}
"""What a reader calls each member of :class:`Coherence`."""


def value_text(name: str, value: float, error: float, time_unit: str | None) -> str:
    """One of the :data:`LABELS`, with its standard error, in a unit that suits it."""
    size, unit = (display_frequency if name == "detuning" else display_unit)(value, time_unit)
    return f"{with_error(value / size, error / size)} {unit}".strip()


def coherence_facts(coherence: Coherence, time_unit: str | None) -> Facts:
    """The times that the data determine, and what limits them.

    The result is up to two lines of a summary, each a heading and a text. The limits are the
    fractions of the decay that each cause explains, with no pulse (T2*) and with one (the echo).
    """
    times = [
        f"{LABELS[name]} = {value_text(name, fitted.value, fitted.error, time_unit)}"
        for name, fitted in coherence._determined().items()
    ]
    limits = []
    for pulses, label in enumerate(("T2*", "T2 echo")):
        fractions = coherence.limits(pulses).items()
        causes = [f"{part:.0%} {cause}" for cause, part in fractions if round(part, 2)]
        if causes:
            limits.append(f"{label}: {', '.join(causes)}.")
    facts = {"Coherence": ", ".join(times), "Limited by": " ".join(limits)}
    if not coherence.t2_echo.determined:  # the verdict on memory may then speak of drift
        facts["Limited by"] = facts["Limited by"].replace("slow noise", "slow noise or drift")
    return [(heading, text) for heading, text in facts.items() if text]


def spectrum_facts(ensemble: Ensemble, family: SpectrumFamily) -> Facts:
    """The probed range, and each part of the fitted spectrum. The errors assume its form.

    The result is the lines of a summary, each a heading and a text. The probed range is the band of
    frequencies at which the data sense the noise. `ensemble` holds the fitted model and its
    uncertainty. `family` says which parts the spectrum has: a smooth background if it has a `grid`
    of rates, and its `parts`, which are peaks and two-level fluctuators.
    """
    scope = ensemble.best.model.scope
    if scope.probed is None:
        return []
    lowest, highest = scope.probed
    time_size, time_name = display_unit(scope.window or 1.0, scope.time_unit)
    cycles, hertz = display_frequency(highest / math.tau / 4, scope.time_unit)
    angular = math.tau * cycles  # the angular frequency that is shown as 1
    quoted_at = float(f"{math.sqrt(lowest * highest) / angular:.1g}")  # round, and mid-range
    # The terms of the Gaussian noise are the quasi-static one, the smooth ones, and the parts.
    smooth = slice(1, 1 + len(family.grid))

    def features(estimate: Estimate) -> Array:
        """The numbers that the summary quotes for one plausible model, in its order and units.

        They are the white level and the quasi-static rms; the exponent of any background, and its
        level as S and as S_f; the centre, full width and rms of each peak; and the shift and
        switching rate of each fluctuator. S is the two-sided spectrum of the angular frequency, and
        S_f = 2S/(2π)² the one-sided spectrum of the frequency, in Hz²/Hz. A rate is multiplied by
        `time_size`, and an angular frequency divided by `angular`, to give the units shown.
        """
        noise = frequency_noise_of(estimate.model)
        # Noise below the probed range cannot be told from quasi-static noise. A Lorentzian of width
        # γ at zero frequency has the fraction (2/π) arctan(lowest/γ) of its variance there.
        slow = np.arctan2(lowest, noise.rates.real) / (np.pi / 2) * (noise.rates.imag == 0)
        values = [noise.white * time_size, np.sqrt(slow @ noise.variances) / angular]
        if family.grid.size:
            background = FrequencyNoise(
                0.0, noise.variances[smooth], noise.rates[smooth], np.zeros((0, 2))
            )
            low, middle, high = background.spectrum(
                np.array([lowest, quoted_at * angular, highest])
            )
            exponent = np.log(low / high) / (np.log(highest / lowest) or 1)
            values += [exponent, middle * time_size, 2 * middle / math.tau**2 * one_hertz]
        rates = noise.rates[smooth.stop :]
        peaks = [np.abs(rates.imag), 2 * rates.real, np.sqrt(noise.variances[smooth.stop :])]
        fluctuators = noise.fluctuators * [1 / angular, time_size]
        return np.concatenate([values, np.transpose(peaks) / angular, fluctuators], axis=None)

    # S_f is a frequency. It is given in Hz²/Hz if the unit of time is known.
    one_hertz = 1 / display_frequency(0.0, scope.time_unit)[0]
    errors = ensemble.without_rivals().standard_error(features)
    numbers = map(with_error, features(ensemble.best), errors)
    # Both generators draw on `numbers`, so each `next` takes the next feature and adds a unit.
    frequencies = (f"{number} {hertz}".strip() for number in numbers)
    rates = (f"{number} {inverse_unit(time_name)}".strip() for number in numbers)
    probed = " to ".join(frequency_text(edge, scope.time_unit, 3) for edge in scope.probed)
    facts = [
        ("Probed", f"noise at f = ω/2π from {probed}. S(ω) is two-sided, for H = δω σz/2."),
        ("White noise", f"S = {next(rates)}"),
        (
            "Quasi-static",
            f"{next(frequencies)} rms, counting all noise and drift below the probed range",
        ),
    ]
    if family.grid.size:
        text = (
            f"S ∝ 1/f^α with α = {next(numbers)} across the probed range. At f = "
            f"{f'{quoted_at:g} {hertz}'.strip()}, S = {next(rates)}; as the one-sided spectrum of "
            f"δω/2π, that is S_f = {next(numbers)}{' Hz²/Hz' if hertz else ''}."
        )
        facts.append(("Power law", text))
    # The fluctuators come last, as they do among the features.
    for part in sorted(family.parts, key="fluctuator".__eq__):
        if part == "fluctuator":
            text = f"shifts the frequency by ±{next(frequencies)}, switching rate {next(rates)}"
        else:
            centre = next(frequencies)
            text = f"at {centre}, " if part == "line" else "at zero frequency, "
            text += f"full width {next(frequencies)}, rms {next(frequencies)}"
        facts.append((part.capitalize(), text))
    return facts
