"""What trajectories leave open, and the signs that a fit to them has gone wrong."""

from itertools import compress

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialModel
from memkern.data.trajectories import Trajectories
from memkern.data.units import time_text
from memkern.errors import FitWarning, UndeterminedWarning
from memkern.learn import plausibility
from memkern.learn.cautions import Caution, Code
from memkern.learn.faults.excluded import places_text, record
from memkern.learn.faults.outliers import flag_outliers, residual_noise
from memkern.learn.observations import statistical_weights
from memkern.learn.residuals import INVISIBLE, ResidualCheck, longest_state
from memkern.learn.trial import Trial
from memkern.model import Scope

_SAME_STATE = 0.02  # states that differ by less are alike, to within an error of preparation
_DISTINCT_STATE = 0.1  # states that differ by more are distinct, however noisy the data
_INFLUENTIAL = 0.2  # the fraction of χ² from which a few values pull a fit visibly
_UNPHYSICAL = 1.5  # times the length of a pure state; no error of readout reaches so far


def determined_span(initial: Array, noise: float, assumed: Array | None) -> Array | None:
    """Orthonormal rows that span the initial states whose evolution the data determine.

    Parameters
    ----------
    initial : (K, d²) array
        The coordinates of the prepared states. A direction is determined if they reach further
        along it than their noise would.
    noise : float
        The standard deviation of each of those coordinates.
    assumed : (S, d², d²) array or None
        A basis of the matrices to which the user has restricted the model. A direction is then
        determined too if every such matrix that annihilates the states annihilates it.

    Returns
    -------
    (r, d²) array, or None if every direction is determined.
    """
    count, size = initial.shape
    _, singular_values, directions = np.linalg.svd(initial, full_matrices=False)
    largest_of_noise = noise * (np.sqrt(count) + np.sqrt(size))  # among its singular values
    threshold = np.clip(2 * largest_of_noise, _SAME_STATE, _DISTINCT_STATE * np.sqrt(count))
    span = directions[: max(np.sum(singular_values > threshold), 1)]

    if assumed is not None and len(span) < size:
        # Two allowed models fit alike if they differ by a matrix M that annihilates the states.
        action_on_span = (assumed @ span.T).reshape(len(assumed), -1)
        combinations, strengths, _ = np.linalg.svd(action_on_span)
        rank = np.sum(strengths > max(_SAME_STATE, 3 * noise))
        annihilators = np.tensordot(combinations[:, rank:].T, assumed, axes=1)
        # Their common null space is that of Σ MᵀM.
        squares, vectors = np.linalg.eigh(np.einsum("sij,sik->jk", annihilators, annihilators))
        span = vectors[:, squares < _DISTINCT_STATE**2].T
    return None if len(span) == size else span


def scope_of(trial: Trial, data: Trajectories, residuals: Array, check: ResidualCheck) -> Scope:
    """The window, the initial states and the components that the `data` cover.

    `trial` is the fit to them. It leaves the `residuals` (K, N, d²), which `check` describes.

    The initial states cover the directions in which they stand out from their own noise. That noise
    is estimated from the uncorrelated part of the residuals.
    """
    noise = 0.0  # of the initial states, unless they were fitted
    if trial.observations.preparation_widths.size:
        weights = statistical_weights(data) ** 2  # so that a few poor samples do not count
        variance = np.nansum(weights * residuals**2) / weights.sum()
        white_fraction = max(1 - check.autocorrelation, 0)
        noise = np.sqrt(variance * white_fraction)
    initial = trial.point.initial
    if not check.fits and data.times[0] == 0 and data.measured[:, 0, 1:].all():
        # A model that does not fit distorts the initial states, so the measured ones are used.
        initial = data.coordinates[:, 0]
    span = determined_span(initial, noise, trial.assumed)
    unmeasured = tuple(compress(data.names[1:], ~data.seen[1:]))
    return Scope(float(data.times[-1]), data.time_unit, span, unmeasured)


def cautions_on(
    trial: Trial, data: Trajectories, residuals: Array, check: ResidualCheck
) -> list[Caution]:
    """Every reason to doubt the fit `trial` to the `data`.

    It leaves the `residuals` (K, N, d²), which `check` describes.

    The data may leave part of the model undetermined, be fitted poorly, hold outliers, start late
    or lie outside the range of any state. The fitted modes ``a exp(λt)``, with the `poles` λ and
    the `sizes` |a|, may be aliases, or larger than any state.
    """
    poles, sizes = plausibility.fitted_modes(trial, data)
    noisy = check.rms >= INVISIBLE
    calibrated = data.signal is None
    texts = {
        Code.MISFIT: None if check.fits else check.verdict,
        Code.OUTLIERS: _kept_outliers(data, residuals) if noisy else None,
        Code.LATE_START: _late_start(data, trial.point.initial, check),
        Code.OUT_OF_RANGE: plausibility.out_of_range(data, trial.noise) if calibrated else None,
        Code.SAMPLING_LIMIT: plausibility.near_sampling_limit(poles, sizes, data, trial.rms),
    }
    cautions = _undetermined(trial.model.scope, data)
    cautions += [Caution(code, text, FitWarning) for code, text in texts.items() if text]

    # Exact data and physical models can need large modes, as they do near critical damping.
    if noisy and calibrated and trial.model.kind == ExponentialModel.kind:
        text = plausibility.oversized_modes(poles, sizes, data)
        if text:
            cautions.append(Caution(Code.OVERSIZED_MODES, text))
    return cautions


def _kept_outliers(data: Trajectories, residuals: Array) -> str | None:
    """A caution if the `residuals` (K, N, d²) have outliers large enough to pull the fit.

    That is so if they hold more than the fraction `_INFLUENTIAL` of χ². Otherwise it is None.
    """
    outliers = flag_outliers(data, residuals)
    squares = (residuals / residual_noise(data, residuals)) ** 2
    if squares[outliers].sum() <= _INFLUENTIAL * np.nansum(squares):
        return None
    count = outliers.sum()
    subject = "One value lies" if count == 1 else f"{count} values lie"
    places = places_text(data, record(data, outliers))
    return (
        f"{subject} far outside the noise of the rest, and can distort the fit ({places}). Mark a "
        "faulty value as missing (NaN, or an empty cell) and fit again."
    )


def _late_start(data: Trajectories, initial: Array, check: ResidualCheck) -> str | None:
    """A caution if the data seem to count time from something other than the preparation.

    The signs are fitted `initial` states (K, d²) far longer than any state or sample, or a misfit,
    by the `check`, of data that begin later than they last.
    """
    first_time = data.times[0]
    initial_length = np.linalg.norm(data.to_frame(initial)[:, data.seen], axis=1).max()
    if first_time > 0 and initial_length > _UNPHYSICAL * longest_state(data):
        symptom = "the fit, traced back to t = 0, reaches no physical state"
    elif first_time > np.ptp(data.times) and not check.fits:
        symptom = "the model does not fit"
    else:
        return None
    return (
        f"The data begin at t = {time_text(first_time, data.time_unit)}, and {symptom}. If the "
        "times hold an offset, subtract it so that they count from the preparation. If not, add "
        "earlier samples, and until then trust nothing before the first."
    )


def _undetermined(scope: Scope, data: Trajectories) -> list[Caution]:
    """Cautions on what the data leave open: a calibration, initial states or components.

    The `scope` records what the `data` covered. Its `span` is a basis of the initial states, or
    None if they span all states.
    """
    if data.signal is not None:
        text = (
            "A raw signal has an unknown offset and gain. It still determines rates, frequencies, "
            "the verdict on memory and its own forecast. It does not determine populations, the "
            "steady state, the kernel or positivity. For those, calibrate it with |0> and |1>, "
            "and measure X, Y and Z from |0>, |1>, |+> and |+i>."
        )
        return [Caution(Code.RAW_SIGNAL, text, UndeterminedWarning)]
    texts = {}
    if scope.span is not None:
        texts[Code.INCOMPLETE_STATES] = (
            f"The initial states span {len(scope.span)} of {data.dimension**2} dimensions, which "
            "leaves the kernel, and the evolution of states outside that span, undetermined. "
            f"Forecasts of the measured trajectories are not affected. {scope.remedy()}"
        )
    if scope.unmeasured:
        texts[Code.UNMEASURED] = (
            f"Never measured: {', '.join(scope.unmeasured)}. The model's values there are "
            "undetermined, and what passes through them appears as memory in the measured "
            "components. Measure them to separate the two."
        )
    return [Caution(code, text, UndeterminedWarning) for code, text in texts.items()]
