"""What a fit shows, in sentences and tables that the terminal, the report and the overview share.

A table is a list of rows of text, of which the first is the header.
"""

import math

import numpy as np

from memkern._markup import Rows, with_error
from memkern.analysis.basics import fitted_states, purest_trajectories
from memkern.analysis.modes import Mode, leading, state_modes
from memkern.data.trajectories import Trajectories
from memkern.data.units import display_unit, frequency_text, inverse_unit, time_text
from memkern.learn.posterior import has_ensemble
from memkern.learn.residuals import Residuals
from memkern.learn.result import Fit
from memkern.learn.summary import residual_line
from memkern.quantum import least_eigenvalue, to_coordinates

_ROUND_OFF = 1e-9  # in an eigenvalue of a Choi matrix
_NEGLIGIBLE = 1e-5  # a negative eigenvalue that no experiment could resolve
_POSITIVITY_TIMES = 300  # enough to resolve the oscillations that a data set can show
_DECAY_TIMES = 1500  # over one and a half windows, so a decay time is good to a thousandth of one
_FINAL_TIMES = 500  # over which the final value of a curve is averaged

_ACCEPTABLE_RESIDUALS = {
    Residuals.SMALL: "They are smooth but small",
    Residuals.FEW: "They are too few to tell a misfit from noise",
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
    return f"{residual_line(fit.check)}. {_ACCEPTABLE_RESIDUALS.get(fit.check.code, quality)}."


def positivity_verdict(fit: Fit, end: float) -> str:
    """Whether the model's maps are completely positive up to the time `end`."""
    if fit.data.signal is not None:
        return "Not determined, because a raw signal does not show the state."
    if fit.model.kind == "lindblad":
        return "Completely positive at all times, by construction."
    times = np.linspace(0, end, _POSITIVITY_TIMES)
    least = fit.least_choi_eigenvalue(times)
    violation = -least
    if fit.model.kind == "bath" and violation < max(fit.check.rms / 2, _NEGLIGIBLE):
        return "Completely positive by construction, up to the truncation of the hierarchy."
    interval = f"up to t = {time_text(end, fit.data.time_unit)}"
    if violation < _ROUND_OFF:
        return f"Completely positive {interval}."
    evidence = f"the least Choi eigenvalue {interval} is {least:.2g}"
    remedy = "The cp ansatz is positive by construction."
    if not is_complete(fit):
        states = fitted_states(fit, times, purest_trajectories(fit))
        return (
            f"Not completely positive ({evidence}), but that involves directions that the data do "
            "not determine. The least eigenvalue of the fitted states is "
            f"{least_eigenvalue(states).min():.2g}. {remedy}"
        )
    if violation < max(2 * fit.check.rms, _NEGLIGIBLE):
        return f"Completely positive to about the accuracy of the fit: {evidence}. {remedy}"
    return f"Not completely positive: {evidence}, well beyond the residuals. {remedy}"


def decay_time(fit: Fit) -> float:
    """The time after which the freely evolving curves stay within 1/e of their final values.

    Unlike the lifetime of a mode, this means the same for beats and for Gaussian decay. Of several
    trajectories, it is the shortest among those that move at least half as far as any other. It is
    infinite if that time lies beyond the data.
    """
    data = fit.data
    window = fit.model.scope.window or 0.0
    early = np.linspace(0, 1.5 * window, _DECAY_TIMES)
    # The final value is the mean from two to four windows, since an offset may decay much later.
    # Random times cannot fall in step with an oscillation.
    late = np.random.default_rng(0).uniform(2 * window, 4 * window, _FINAL_TIMES)
    times = np.append(early, np.sort(late))
    if isinstance(data, Trajectories):
        states = fitted_states(fit, times, purest_trajectories(fit))
        curves = data.to_frame(to_coordinates(states))[..., data.seen]
    else:
        curves = to_coordinates(fit.forecast(times))
    early_curves, late_curves = np.split(curves, [_DECAY_TIMES], axis=1)
    distances = np.linalg.norm(early_curves - late_curves.mean(axis=1, keepdims=True), axis=2)
    amplitudes = distances.max(axis=1)
    if not amplitudes.max() > fit.check.rms:  # nothing moves
        return math.inf
    undecayed = distances > amplitudes[:, None] / math.e
    decay_times = np.where(undecayed, early, 0).max(axis=1)
    shortest = float(decay_times[amplitudes >= amplitudes.max() / 2].min())
    return shortest if shortest <= window else math.inf


def strongest_modes(fit: Fit, most: int) -> list[Mode]:
    """Up to `most` modes of the measured curves, if they mean something to a reader.

    A fit to runs and a Padé model have none. Those of a spectrum only approximate its decay. So do
    lines that overlap in a qubit's fringe, whose shape they make up, unless all else was measured.
    """
    if fit.model.kind in ("pade", "spectrum") or not isinstance(fit.data, Trajectories):
        return []
    if not has_ensemble(fit._ranking.winner):  # their standard errors would take minutes
        return []
    modes = leading(state_modes(fit), fit)
    lines = [mode for mode in modes if mode.frequency]
    if fit.model.dimension == 2 and fit.model.scope.unmeasured and len(lines) > 1:
        first, second, *_ = lines
        if abs(first.frequency - second.frequency) < first.rate + second.rate:
            return []
    return modes[:most]


def coherence_values(fit: Fit) -> dict[str, float]:
    """Each coherence time that the data determine, and the detuning, with ``NAME_error`` beside."""
    values: dict[str, float] = {}
    for name, fitted in fit.coherence._determined().items() if fit._has_coherence else ():
        values |= {name: fitted.value, f"{name}_error": fitted.error}
    return values


def mode_rows(modes: list[Mode], fit: Fit, *, kernel: bool = False) -> Rows:
    """A table of modes of the state, or of the `kernel`, in a unit that suits the window."""
    data = fit.data
    size, unit = display_unit(data.times[-1], data.time_unit)
    rate_unit = inverse_unit(unit)
    if kernel:
        amplitude_scale = size**2
        amplitude_unit = inverse_unit(unit, 2)
    else:
        amplitude_scale = data.signal.gain if data.signal else 1.0
        amplitude_unit = (data.signal.unit or "") if data.signal else ""
    rows = [
        (
            "ω/2π",
            with_unit("ω", rate_unit.replace("1/", "rad/", 1)),
            with_unit("Decay rate", rate_unit),
            "Lifetime",
            with_unit("Amplitude", amplitude_unit),
        )
    ]
    for mode in modes:
        frequency = with_error(mode.frequency * size, mode.frequency_error * size)
        lifetime = 1 / mode.rate if mode.rate else math.inf
        rows.append(
            (
                frequency_text(mode.frequency, data.time_unit),
                frequency if mode.frequency else "0",
                with_error(mode.rate * size, mode.rate_error * size),
                "grows" if lifetime < 0 else time_text(lifetime, data.time_unit),
                f"{mode.amplitude * amplitude_scale:.2g}",
            )
        )
    return rows


def with_unit(name: str, unit: str | None) -> str:
    """The heading of a column, with its unit if that is known."""
    return f"{name} ({unit})" if unit else name


def all_cautions(fit: Fit) -> list[str]:
    """The doubts that reading the files raised, and then the fit's own notes."""
    account = getattr(fit.data, "account", "").splitlines()
    doubts = [line.removeprefix("Caution: ") for line in account if line.startswith("Caution: ")]
    return [*doubts, *fit.notes]
