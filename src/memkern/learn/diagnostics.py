"""What trajectories leave open, and the signs that a fit to them has gone wrong."""

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.data.units import time_text
from memkern.errors import FitWarning, UndeterminedWarning
from memkern.learn.cautions import Caution, Code
from memkern.learn.faults.excluded import places_text, record
from memkern.learn.faults.jumps import lone_values
from memkern.learn.faults.screening import noise_of
from memkern.learn.observations import statistical_weights
from memkern.learn.plausibility import near_sampling_limit, out_of_range, oversized_modes
from memkern.learn.residuals import INVISIBLE, ResidualCheck
from memkern.learn.trial import Trial
from memkern.model import Scope

_SWAY = 0.2  # the share of χ² from which a few values pull a fit visibly


def determined_span(initial: Array, noise: float, assumed: Array | None) -> Array | None:
    """The initial directions whose evolution the states `initial` (K, n) fix. None means all.

    A direction counts if the states reach further along it than their `noise` would. `assumed` is
    a basis (S, n, n) of the matrices to which the user has restricted the model. Then a direction
    is fixed too if every such matrix that annihilates the states annihilates it.
    """
    n = initial.shape[1]
    _, sizes, directions = np.linalg.svd(initial, full_matrices=len(initial) < n)
    root = np.sqrt(len(initial))
    # Twice the largest singular value of pure noise, but from 0.02 to 0.1 of a state.
    threshold = np.clip(2 * noise * (root + np.sqrt(n)), 0.02, 0.1 * root)
    span = directions[: max(int((sizes > threshold).sum()), 1)]
    if assumed is not None and len(span) < n:
        left, seen, _ = np.linalg.svd((assumed @ span.T).reshape(len(assumed), -1))
        blind = np.tensordot(left[:, int((seen > max(0.02, 3 * noise)).sum()) :].T, assumed, axes=1)
        reach, vectors = np.linalg.eigh(np.einsum("sij,sik->jk", blind, blind))
        span = vectors[:, reach < 1e-2].T
    return None if len(span) == n else span


def scope_of(trial: Trial, data: Trajectories, residuals: Array, check: ResidualCheck) -> Scope:
    """The window, the initial states and the components that the data cover."""
    squares = statistical_weights(data) ** 2  # a few poor samples do not blur the initial states
    variance = np.nansum(squares * residuals**2) / squares.sum()
    noise = np.sqrt(variance * max(1 - check.autocorrelation, 0))
    if not trial.observations.preparation_widths.size:  # the initial states were taken as exact
        noise = 0.0
    initial = trial.point.initial
    if not check.fits and data.times[0] == 0 and data.measured[:, 0, 1:].all():
        # A model that does not fit bends the initial states to absorb what it misses.
        initial = data.coordinates[:, 0]
    names = np.array(data.names)[1:]
    return Scope(
        float(data.times[-1]),
        data.time_unit,
        determined_span(initial, noise, trial.assumed),
        tuple(map(str, names[~data.seen[1:]])),
    )


def cautions_on(
    trial: Trial, data: Trajectories, residuals: Array, check: ResidualCheck
) -> list[Caution]:
    """Everything that the data and the residuals have to say against a finished fit."""
    texts = {
        Code.MISFIT: None if check.fits else check.verdict,
        Code.OUTLIERS: _outliers(data, residuals, check),
        Code.LATE_START: _late_start(data, trial.point.initial, check),
        Code.OUT_OF_RANGE: out_of_range(data, trial.noise),
        Code.SAMPLING_LIMIT: near_sampling_limit(trial, data),
    }
    found = [Caution(code, text, FitWarning) for code, text in texts.items() if text]
    # Exact data can need such modes, as near critical damping, and the curves are sound either way.
    if check.rms >= INVISIBLE and (text := oversized_modes(trial, data)):
        found.append(Caution(Code.OVERSIZED_MODES, text))
    return _gaps(trial.model.scope, data) + found


def _outliers(data: Trajectories, residuals: Array, check: ResidualCheck) -> str | None:
    """A caution on lone values that were kept, and that sway the fit."""
    if check.rms < INVISIBLE:
        return None
    noise = noise_of(data, residuals)
    lone, squares = lone_values(residuals, noise), (residuals / noise) ** 2
    if not squares[lone].sum() > _SWAY * np.nansum(squares):
        return None
    count = int(lone.sum())
    return (
        f"{'One value lies' if count == 1 else f'{count} values lie'} far outside the noise of the "
        f"rest, and can distort the fit ({places_text(data, record(data, lone))}). Mark a faulty "
        "value as missing (NaN, or an empty cell) and fit again."
    )


def _late_start(data: Trajectories, initial: Array, check: ResidualCheck) -> str | None:
    """A caution if the data seem to count time from something other than the preparation."""
    first, last = data.times[[0, -1]]
    reach = np.linalg.norm(data.to_frame(initial)[:, data.seen], axis=1).max()
    inside = np.linalg.norm(np.nan_to_num(data.coordinates[..., 1:]), axis=-1).max()
    if first > 0 and reach > 1.5 * max(np.sqrt(1 - 1 / data.dimension), inside):
        symptom = "the fit, traced back to t = 0, reaches no physical state"
    elif first > last - first and not check.fits:
        symptom = "the model does not fit"
    else:
        return None
    return (
        f"The data begin at t = {time_text(first, data.time_unit)}, and {symptom}. If the times "
        "hold an offset, subtract it so that they count from the preparation. If not, add earlier "
        "samples, and until then trust nothing before the first."
    )


def _gaps(scope: Scope, data: Trajectories) -> list[Caution]:
    if data.signal is not None:
        text = (
            "A raw signal has an unknown offset and gain. It still determines rates, frequencies, "
            "the verdict on memory and its own forecast. It does not determine populations, the "
            "steady state, the kernel or positivity. For those, calibrate it with |0> and |1>, "
            "and measure X, Y and Z from |0>, |1>, |+> and |+i>."
        )
        return [Caution(Code.RAW_SIGNAL, text, UndeterminedWarning)]
    gaps = {}
    if scope.span is not None:
        gaps[Code.INCOMPLETE_STATES] = (
            f"The initial states span {len(scope.span)} of {data.dimension**2} dimensions, which "
            "leaves the kernel, and the evolution of states outside that span, undetermined. "
            f"Forecasts of the measured trajectories are not affected. {scope.remedy()}"
        )
    if scope.unmeasured:
        gaps[Code.UNMEASURED] = (
            f"Never measured: {', '.join(scope.unmeasured)}. The model's values there are "
            "undetermined, and what passes through them appears as memory in the measured "
            "components. Measure them to separate the two."
        )
    return [Caution(code, text, UndeterminedWarning) for code, text in gaps.items()]
