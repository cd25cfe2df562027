"""What a fit shows, in sentences and tables that the terminal and the report share."""

import math
from dataclasses import replace

import numpy as np

from memkern.analysis.baseline import evidence
from memkern.analysis.modes import Mode
from memkern.ansatz import PadeModel
from memkern.data.units import display_unit, frequency_text, inverse_unit, time_text
from memkern.learn.result import Fit
from memkern.learn.thresholds import STRONG
from memkern.quantum import least_eigenvalue

_ROUND_OFF = 1e-9


def has_memory(fit: Fit) -> bool:
    """Whether the model's kernel is anything but zero."""
    return bool(fit.model.real_kernel(np.linspace(0, fit.data.times[-1], 7)).any())


def is_complete(fit: Fit) -> bool:
    """Whether the data hold every component, from initial states that span all others."""
    return fit.model.scope.span is None and not fit.model.scope.unmeasured


def memory_verdict(fit: Fit, markov: Fit) -> str:
    """Whether the data need memory, by comparison with the best Lindblad fit `markov`."""
    if markov is fit:
        if fit.check.fits:
            return "Not needed. This fit is Markovian (Lindblad), and it explains the data."
        return "Perhaps needed. This fit is Markovian (Lindblad), and does not explain the data."
    # A Lindblad equation that fits as well disproves the need, however many parameters it has.
    surplus = max(markov.degrees_of_freedom - fit.degrees_of_freedom + 1, 0)
    lead = evidence(fit, replace(markov, degrees_of_freedom=markov.degrees_of_freedom - surplus))
    sizes = f"rms {markov.check.rms:.2g}, against {fit.check.rms:.2g} for this fit"
    if not has_memory(fit):
        if not fit.check.fits:
            return "Undecided. This fit has no memory, but does not describe the data either."
        if lead < STRONG:
            return f"Not needed. This fit has none, and a Lindblad equation does as well ({sizes})."
        return (
            f"Not needed, though the best Lindblad equation does worse ({sizes}). Errors of "
            "preparation or readout can have that effect."
        )
    if lead >= STRONG:
        doubt = "" if markov.converged else " That fit did not converge, so may not be the best."
        return f"Needed. The best Markovian (Lindblad) fit leaves {sizes}.{doubt}"
    return f"Not shown. A Markovian (Lindblad) fit does about as well ({sizes})."


def positivity_verdict(fit: Fit, end: float) -> str:
    """Whether the model's maps are completely positive up to the time `end`."""
    if fit.model.kind == "lindblad":
        return "Completely positive at all times, by construction."
    data = fit.data
    times = np.linspace(0, end, 300)
    choi, span = fit.least_choi_eigenvalue(times), f"t = {time_text(end, data.time_unit)}"
    if choi > -_ROUND_OFF:
        return f"Completely positive up to {span}."
    found = f"the least Choi eigenvalue up to {span} is {choi:.2g}"
    remedy = "The cp ansatz is positive by construction."
    if not is_complete(fit):
        states = float(least_eigenvalue(fit.forecast(times)).min())
        return (
            f"Not completely positive ({found}), but that involves directions that the data do not "
            f"determine. The least eigenvalue of the fitted states is {states:.2g}. {remedy}"
        )
    if -choi < max(2 * fit.check.rms, 1e-5):
        return f"Completely positive to about the accuracy of the fit: {found}. {remedy}"
    return f"Not completely positive: {found}, well beyond the residuals. {remedy}"


def with_error(value: float, error: float) -> str:
    """A value to the second figure of its standard error.

    >>> with_error(34.5123, 0.214), with_error(0.0041, 0.0013), with_error(2.5, math.nan)
    ('34.51 ± 0.21', '0.0041 ± 0.0013', '2.5')
    """
    if math.isnan(error) or error <= 1e-6 * abs(value):
        return f"{value + 0:.{4 if math.isnan(error) else 6}g}"
    places = 1 - math.floor(math.log10(error)) if math.isfinite(error) else -99
    if not -3 <= places <= 7:
        return f"{value:.4g} ± {error:.2g}"
    return " ± ".join(f"{round(x, places) + 0:.{max(places, 0)}f}" for x in (value, error))


def mode_rows(modes: list[Mode], fit: Fit, *, kernel: bool = False) -> list[tuple[str, ...]]:
    """A header and then one row for each mode, in a unit that suits the window."""
    given = fit.data.time_unit
    size, unit = display_unit(fit.data.times[-1], given)
    per, power = (f" ({inverse_unit(unit, p)})" if unit else "" for p in (1, 2))
    rows: list[tuple[str, ...]] = [
        (
            "ω/2π",
            f"ω{per.replace('1/', 'rad/', 1)}",
            f"Decay rate{per}",
            "Lifetime",
            "Amplitude" + power * kernel,
        )
    ]
    for mode in modes:
        rows.append(
            (
                frequency_text(mode.frequency, given),
                with_error(mode.frequency * size, mode.frequency_error * size)
                if mode.frequency
                else "0",
                with_error(mode.rate * size, mode.rate_error * size),
                "grows"
                if mode.rate < 0
                else time_text(1 / mode.rate if mode.rate else math.inf, given),
                f"{mode.amplitude * (size**2 if kernel else 1):.2g}",
            )
        )
    return rows


def pole_rows(model: PadeModel) -> list[tuple[str, ...]]:
    """A header and then the poles and residues of each entry of a Padé kernel."""
    unit = model.scope.time_unit
    lag, rate = (f" ({text})" if unit else "" for text in (unit, inverse_unit(unit)))
    rows: list[tuple[str, ...]] = [("Entry", f"Pole{lag}", "Order", f"Residue{rate}")]
    for name, function in model.functions.items():
        for row in zip(function.poles, function.multiplicities, function.residues, strict=True):
            rows.append((name, *(f"{z:.4g}".replace("j", "i") for z in row)))
    return rows
