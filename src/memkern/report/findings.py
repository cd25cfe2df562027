"""What a fit shows, in sentences and tables that the terminal and the report share."""

import math

import numpy as np

from memkern._markup import with_error
from memkern.analysis.basics import fitted_states, outermost
from memkern.analysis.modes import Mode
from memkern.ansatz import PadeModel
from memkern.data.trajectories import Trajectories
from memkern.data.units import display_unit, frequency_text, inverse_unit, time_text
from memkern.io.options import printable
from memkern.learn.residuals import Residuals
from memkern.learn.result import Fit
from memkern.learn.summary import residual_line, score_text
from memkern.quantum import least_eigenvalue, to_coordinates

_ROUND_OFF = 1e-9
_DECAY_TIMES = 1500  # they place a decay time to a thousandth of the window
_LOOKS = {
    Residuals.NOISE: "noise",
    Residuals.SMALL: "negligible",
    Residuals.FEW: "too few to tell",
    Residuals.PATTERN: "a pattern",
    Residuals.LARGE: "above the errors",
}


def has_memory(fit: Fit) -> bool:
    """Whether the model's kernel is anything but zero."""
    return bool(fit.model.real_kernel(np.linspace(0, fit.data.times[-1], 7)).any())


def is_complete(fit: Fit) -> bool:
    """Whether the data hold every component, from initial states that span all others."""
    return fit.model.scope.span is None and not fit.model.scope.unmeasured


def residual_verdict(fit: Fit) -> str:
    """The size of the residuals, and what they look like."""
    quality = "They look like noise" if fit.check.fits else "The model does not explain them"
    if fit.check.code is Residuals.SMALL:
        quality = "They are smooth but small"
    elif fit.check.code is Residuals.FEW:
        quality = "They are too few to tell a misfit from noise"
    return f"{residual_line(fit.check)}. {quality}."


def explanation_rows(fit: Fit) -> list[tuple[str, ...]]:
    """A header and then one row for each model without memory that the verdict tried."""
    rows: list[tuple[str, ...]] = [("No memory, but", "rms", "Lead of this fit", "Residuals")]
    for place, one in enumerate(fit.memory.explanations):
        allows = f"also {one.allows}" if place else one.allows
        rows.append((allows, f"{one.rms:.2g}", score_text(one.lead), _LOOKS[one.residuals]))
    return rows


def excluded_rows(fit: Fit) -> list[tuple[str, ...]]:
    """A header and then one row for each sample that was set aside."""
    data = fit.data
    rows: list[tuple[str, ...]] = [("Trajectory", "Time", "Components", "Why")]
    for one in fit.excluded:
        label, time = printable(data.labels[one.trajectory]), time_text(one.time, data.time_unit)
        names = data.signal.name if data.signal else ", ".join(one.components)
        rows.append((label, time, names, one.reason))
    return rows


def positivity_verdict(fit: Fit, end: float) -> str:
    """Whether the model's maps are completely positive up to the time `end`."""
    if fit.data.signal is not None:
        return "Not determined, because a raw signal does not show the state."
    if fit.model.kind == "lindblad":
        return "Completely positive at all times, by construction."
    if fit.model.kind == "bath":
        least = fit.least_choi_eigenvalue(np.linspace(0, end, 100))
        if -least < max(fit.check.rms / 2, 1e-5):
            return "Completely positive by construction, up to the truncation of the hierarchy."
    data = fit.data
    times = np.linspace(0, end, 300)
    choi, span = fit.least_choi_eigenvalue(times), f"t = {time_text(end, data.time_unit)}"
    if choi > -_ROUND_OFF:
        return f"Completely positive up to {span}."
    found = f"the least Choi eigenvalue up to {span} is {choi:.2g}"
    remedy = "The cp ansatz is positive by construction."
    if not is_complete(fit):
        states = float(least_eigenvalue(fitted_states(fit, times, outermost(fit))).min())
        return (
            f"Not completely positive ({found}), but that involves directions that the data do not "
            f"determine. The least eigenvalue of the fitted states is {states:.2g}. {remedy}"
        )
    if -choi < max(2 * fit.check.rms, 1e-5):
        return f"Completely positive to about the accuracy of the fit: {found}. {remedy}"
    return f"Not completely positive: {found}, well beyond the residuals. {remedy}"


def decay_time(fit: Fit) -> float:
    """When the fitted curves have come within 1/e of their final values for good.

    Unlike the lifetime of a mode, this means the same for beats and for Gaussian decay. Of several
    trajectories, it is the shortest among those that move much. It is infinite if that time lies
    beyond the data.
    """
    window, data = fit.model.scope.window or 0.0, fit.data
    inside = np.linspace(0, 1.5 * window, _DECAY_TIMES)
    # The final value is a mean over later windows; a mere offset may decay in the very long run.
    later = window * (2 + 2 * np.random.default_rng(0).random(_DECAY_TIMES // 3))
    times = np.append(inside, np.sort(later))
    if isinstance(data, Trajectories):
        states = fitted_states(fit, times, outermost(fit))
        curves = data.to_frame(to_coordinates(states))[..., data.seen]
    else:
        curves = to_coordinates(fit.forecast(times))
    final = curves[:, len(inside) :].mean(axis=1, keepdims=True)
    distances = np.linalg.norm(curves[:, : len(inside)] - final, axis=-1)
    reach = distances.max(axis=1, keepdims=True)
    if not reach.max() > fit.check.rms:  # nothing moves
        return math.inf
    far = (distances > reach / math.e)[reach[:, 0] >= reach.max() / 2]
    last = float(np.where(far, inside, 0).max(axis=1).min())
    return last if last <= window else math.inf


def mode_rows(modes: list[Mode], fit: Fit, *, kernel: bool = False) -> list[tuple[str, ...]]:
    """A header and then one row for each mode, in a unit that suits the window."""
    given = fit.data.time_unit
    size, unit = display_unit(fit.data.times[-1], given)
    per, power = (f" ({inverse_unit(unit, p)})" if unit else "" for p in (1, 2))
    scale, amplitude = (size**2, f"Amplitude{power}") if kernel else (1.0, "Amplitude")
    if (signal := fit.data.signal) and not kernel:
        scale, amplitude = signal.gain, amplitude + (f" ({signal.unit})" if signal.unit else "")
    rows: list[tuple[str, ...]] = [
        (
            "ω/2π",
            f"ω{per.replace('1/', 'rad/', 1)}",
            f"Decay rate{per}",
            "Lifetime",
            amplitude,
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
                f"{mode.amplitude * scale:.2g}",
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


def all_cautions(fit: Fit) -> list[str]:
    """The doubts that reading the files raised, and then the fit's own notes."""
    account = getattr(fit.data, "account", "").splitlines()
    doubts = [line.removeprefix("Caution: ") for line in account if line.startswith("Caution: ")]
    return [*doubts, *fit.notes]
