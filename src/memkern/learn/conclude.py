"""The last step of every fit: record what the data covered, and warn about the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.data.units import time_text
from memkern.errors import FitError, FitWarning, MemkernWarning, UndeterminedWarning, warn
from memkern.learn.objective import Objective, statistical_weights
from memkern.learn.optimise import Status, minimise
from memkern.learn.residuals import outliers
from memkern.learn.result import Candidate, Fit
from memkern.model import Model, Scope
from memkern.quantum import coordinate_names, from_coordinates, to_coordinates


def determined_span(initial: Array, noise: float, assumed: Array | None) -> Array | None:
    """The initial directions whose evolution the states `initial` (K, n) fix. None means all.

    A direction counts if the states reach further along it than their `noise` would. `assumed` is
    a basis (S, n, n) of the matrices to which the user has restricted the model. Then a direction
    is fixed too if every such matrix that annihilates the states annihilates it.
    """
    n = initial.shape[1]
    _, sizes, directions = np.linalg.svd(initial)
    root = np.sqrt(len(initial))
    threshold = np.clip(2 * noise * (root + np.sqrt(n)), 0.02, 0.1 * root)
    span = directions[: max(int((sizes > threshold).sum()), 1)]
    if assumed is not None and len(span) < n:
        left, seen, _ = np.linalg.svd((assumed @ span.T).reshape(len(assumed), -1))
        blind = np.tensordot(left[:, int((seen > max(0.02, 3 * noise)).sum()) :].T, assumed, axes=1)
        reach, vectors = np.linalg.eigh(np.einsum("sij,sik->jk", blind, blind))
        span = vectors[:, reach < 1e-2].T
    return None if len(span) == n else span


@dataclass(frozen=True)
class _Refit:
    """Fits other values on the same grid, starting from the optimum."""

    objective: Callable[[Trajectories], Objective]
    parameters: Array
    initial: Array

    def __call__(self, data: Trajectories) -> tuple[Model, Array]:
        objective = self.objective(data)
        start = objective.pack(self.parameters, self.initial)
        x, _ = minimise(objective, start, method="normal", max_iterations=50, tolerance=1e-5)
        parameters, initial = objective.unpack(x)
        return objective.family.model(parameters), self.initial if objective.pinned else initial


def conclude(
    data: Trajectories,
    objective: Callable[[Trajectories], Objective],
    parameters: Array,
    initial: Array,
    status: Status,
    *,
    assumed: Array | None = None,
    degrees_of_freedom: int | None = None,
    refit: Callable[[Trajectories], tuple[Model, Array]] | None = None,
    alternatives: Sequence[tuple[Model, Array]] = (),
    candidates: Sequence[Candidate] = (),
    reason: str = "",
    cautions: Sequence[tuple[str, type[MemkernWarning] | None]] = (),
    settings: dict[str, Any] | None = None,
    quiet: bool = False,
) -> Fit:
    """Build the :class:`Fit` and give its warnings.

    Parameters
    ----------
    objective : callable
        Makes the objective that was minimised, for these or resampled data. It must pickle.
    parameters, initial : arrays
        The optimum: the family's parameters, and the initial coordinates (K, d²).
    assumed : (S, d², d²) array, optional
        A basis of the structure that the user imposed. A structure chosen from the data vouches
        for no direction that the data did not visit, so it does not belong here.
    refit : callable, optional
        Fits resampled data; by default, the optimiser run again from the optimum.
    alternatives : pairs of a model and its initial coordinates
        Fits nearly as good, whose distance from this one widens the bands.
    cautions : pairs of a sentence and a warning category (None: note it without a warning)
    quiet : bool
        Record the cautions on the result, but give no warnings.
    """
    problem = objective(data)
    model = problem.family.model(parameters)
    fit = Fit(
        model,
        data,
        from_coordinates(initial),
        status,
        problem.family,
        parameters,
        len(problem.pack(parameters)) if degrees_of_freedom is None else degrees_of_freedom,
        problem,
        refit or _Refit(objective, parameters, initial),
        tuple(candidates),
        reason,
        settings=settings or {},
        _alternatives=tuple(alternatives),
    )
    if not np.isfinite(fit.residuals[data.measured]).all():
        raise FitError("The fitted model overflows on the data's times. Try another ansatz.")
    seen = data.seen
    names = coordinate_names(data.dimension)
    squares = statistical_weights(data) ** 2  # a few poor samples do not blur the initial states
    variance = np.nansum(squares * fit.residuals**2) / squares.sum()
    noise = 0.0 if problem.pinned else np.sqrt(variance * max(1 - fit.check.autocorrelation, 0))
    model.scope = Scope(
        float(data.times[-1]),
        data.time_unit,
        determined_span(initial, noise, assumed),
        tuple(name for name, known in zip(names[1:], seen[1:], strict=True) if not known),
    )
    gaps = _gaps(model.scope, data)
    cautions = list(cautions)
    if not status.converged:
        cautions.append((f"The optimiser did not converge. {status.message}", FitWarning))
    if not fit.check.fits:
        cautions.append((fit.check.verdict, FitWarning))
    cautions += [(text, FitWarning) for text in (_outliers(fit), _late_start(fit)) if text]
    for text, category in [*((gap, UndeterminedWarning) for gap in gaps), *cautions]:
        if category is not None and not quiet:
            warn(text, category)
    return replace(fit, undetermined=tuple(gaps), notes=tuple(text for text, _ in cautions))


def _outliers(fit: Fit) -> str | None:
    data = fit.data
    if not len(found := outliers(data, fit.residuals)):
        return None
    k, n, c = found[0]
    return (
        f"{'One value lies' if len(found) == 1 else f'{len(found)} values lie'} far outside the "
        f"noise of the rest, and can distort the fit. The worst is "
        f"{coordinate_names(data.dimension)[c]} of {data.labels[k]!r} at t = "
        f"{time_text(data.times[n], data.time_unit)}. Mark a faulty value as missing (NaN, or an "
        "empty cell) and fit again."
    )


def _late_start(fit: Fit) -> str | None:
    """A caution if the data seem to count time from something other than the preparation."""
    data = fit.data
    first, last = data.times[[0, -1]]
    reach = np.linalg.norm(to_coordinates(fit.initial)[:, data.seen], axis=1).max()
    inside = np.linalg.norm(np.nan_to_num(data.coordinates[..., 1:]), axis=-1).max()
    if first > 0 and reach > 1.5 * max(np.sqrt(1 - 1 / data.dimension), inside):
        symptom = "the fit, traced back to t = 0, reaches no physical state"
    elif first > last - first and not fit.check.fits:
        symptom = "the model does not fit"
    else:
        return None
    return (
        f"The data begin at t = {time_text(first, data.time_unit)}, and {symptom}. If the times "
        "hold an offset, subtract it so that they count from the preparation. If not, add earlier "
        "samples, and until then trust nothing before the first."
    )


def _gaps(scope: Scope, data: Trajectories) -> list[str]:
    gaps = []
    if scope.span is not None:
        gaps.append(
            f"The initial states span {len(scope.span)} of {data.dimension**2} dimensions, which "
            "leaves the kernel, and the evolution of states outside that span, undetermined. "
            f"Forecasts of the measured trajectories are not affected. {scope.remedy()}"
        )
    if scope.unmeasured:
        gaps.append(
            f"Never measured: {', '.join(scope.unmeasured)}. The model's values there are "
            "undetermined, and what passes through them appears as memory in the measured "
            "components. Measure them to separate the two."
        )
    return gaps
