"""Signs that the data are no states, or that the modes of a fit are no physics."""

import numpy as np

from memkern.data.trajectories import Trajectories
from memkern.data.units import frequency_text, time_text
from memkern.learn.faults.jumps import FAR, HARMLESS
from memkern.learn.terms import free_terms, model_terms
from memkern.learn.trial import Trial

_OUTSIDE_SHARE = 0.1  # of a component's values; fewer may be bad samples
_FAINT = 0.01  # the whole range of the data, in coordinates; no tomography has so little contrast
_LARGEST_MODE = 3.0  # in Bloch components, which cannot change by more than 2
_NEAR_LIMIT = 0.8  # of the sampling limit, which leaves two and a half samples to a cycle
_EVEN = 0.1  # of a step; times that stray less from an even grid cannot tell aliases apart
_VISIBLE = 5.0  # times the noise, for a mode to be worth a caution


def out_of_range(data: Trajectories, noise: float) -> str | None:
    """A caution if many values lie where no state has any, by more than the `noise` explains."""
    if data.signal is not None:
        return None
    margin = max(FAR * noise, HARMLESS)
    limits = np.linalg.eigvalsh(data.basis)
    values = np.where(data.measured, data.coordinates, np.nan)
    excess = np.maximum(values - limits[:, -1], limits[:, 0] - values)
    shares = np.sum(excess > margin, axis=1) / np.maximum(data.measured.sum(axis=1), 1)
    remedy = "If this is a raw signal, such as volts or a count rate, read it as one (signal)."
    if shares.max() >= _OUTSIDE_SHARE:
        k, c = np.unravel_index(shares.argmax(), shares.shape)
        worst = np.sqrt(2) * values[k, np.nanargmax(excess[k, :, c]), c]
        low, high = np.sqrt(2) * limits[c, [0, -1]]
        return (
            f"{shares.max():.0%} of the values of {data.names[c]} in {data.labels[k]!r} "
            f"lie well outside the range of any state, {low:.3g} to {high:.3g}, and reach "
            f"{worst:.3g}. Check the calibration. {remedy}"
        )
    if FAR * noise < np.nanmax(np.abs(values)) < _FAINT:
        return (
            f"No value exceeds {np.sqrt(2) * np.nanmax(np.abs(values)):.2g}, where expectation "
            f"values range from −1 to 1. {remedy}"
        )
    return None


def oversized_modes(trial: Trial, data: Trajectories) -> str | None:
    """A caution if modes larger than any state cancel each other in a noisy fit."""
    poles, amplitudes = free_terms(trial)
    if not len(poles) or data.signal is not None:
        return None
    sizes = np.sqrt(2) * np.abs(data.to_frame(amplitudes)[..., data.seen]).max(axis=(1, 2))
    sizes *= np.exp(poles.real * data.times[0]) * (1 + (poles.imag != 0))
    # A mode too slow to show more than a slope may have any amplitude, and does no harm.
    sizes *= np.minimum(np.abs(poles) * np.ptp(data.times), 1)
    if sizes.max() < _LARGEST_MODE:
        return None
    lifetime = 1 / max(-poles[sizes.argmax()].real, 1e-300)
    return (
        f"A mode of amplitude {sizes.max():.2g} (lifetime {time_text(lifetime, data.time_unit)}) "
        "is larger than any state, and others cancel it. Such modes follow a jump, a drift or a "
        "decay that is not exponential. Do not read their rates and frequencies as physics."
    )


def near_sampling_limit(trial: Trial, data: Trajectories) -> str | None:
    """A caution if a mode turns so fast that an even grid barely tells it from its alias."""
    steps = np.diff(data.times)
    step = float(np.median(steps))
    if np.quantile(np.abs(steps / step - np.maximum(np.round(steps / step), 1)), 0.9) > _EVEN:
        return None
    poles, amplitudes = model_terms(trial)
    sizes = np.abs(data.to_frame(amplitudes)[..., data.seen]).max(axis=(1, 2), initial=0)
    sizes *= np.exp(poles.real * (data.times[0] + 2 * step))  # it must outlast a cycle
    fast = (poles.imag * step > _NEAR_LIMIT * np.pi) & (
        sizes > max(_VISIBLE * trial.rms, 0.005) / 2
    )
    if not fast.any():
        return None
    frequency = poles[np.argmax(fast * sizes)].imag
    alias = abs(2 * np.pi / step - frequency)
    found, limit, other = (
        frequency_text(one, data.time_unit) for one in (frequency, np.pi / step, alias)
    )
    return (
        f"A mode has the frequency ω/2π = {found}, near the sampling limit of {limit}. These times "
        f"cannot tell it from {other} or from higher aliases. Use a shorter or uneven step."
    )
