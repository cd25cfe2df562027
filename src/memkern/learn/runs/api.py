"""A fit to runs, from the data to the result."""

from concurrent.futures import Executor
from functools import partial

from memkern._parallel import one_thread
from memkern.data.runs import Runs
from memkern.data.sequence import interrupts
from memkern.errors import FitWarning, InputError, warn
from memkern.learn.cautions import Caution, Code
from memkern.learn.runs.contest import learners_for_runs
from memkern.learn.runs.hints import first_hints
from memkern.learn.runs.observations import RunObservations
from memkern.learn.runs.result import RunFit
from memkern.learn.search import Search
from memkern.learn.spread import spread_of
from memkern.model import FREE_ONLY, Scope
from memkern.quantum import from_coordinates

_LEAST_SETTINGS = 12  # the plainest model has four parameters, and the apparatus as many


def _check(runs: Runs) -> None:
    if runs.values is None:
        raise InputError("These runs are a plan, with no results to fit. Give values or counts.")
    settings = set(zip(runs.steps, runs.preparations()[1].tolist(), runs.basis, strict=True))
    if len(settings) < _LEAST_SETTINGS:
        raise InputError(
            f"Too few runs: a fit needs {_LEAST_SETTINGS} different settings or more, but there "
            f"are {len(settings)}. Measure each sequence at several lengths."
        )
    if not runs.durations.any():
        raise InputError("No sequence takes any time, so there are no dynamics to fit. Add waits.")


def fit_runs(
    runs: Runs,
    ansatz: object,
    options: dict[str, object],
    seed: int,
    executor: Executor | None,
    progress: bool | None,
    quiet: bool,
) -> RunFit:
    """What :func:`memkern.fit` does with runs."""
    _check(runs)
    seen = RunObservations(runs)
    learners = learners_for_runs(ansatz, options, seen)
    search = Search(seen, seed, executor, progress)
    with one_thread():
        search.hints = first_hints(seen)
        ranking = search.run(learners)
        winner = ranking.winner
        fit = RunFit(
            winner.model,
            runs,
            from_coordinates(winner.point.initial if seen.fits_preparations else seen.intended),
            winner.status,
            winner.family,
            winner.point.parameters,
            winner.freedom,
            ranking.candidates,
            ranking.reason,
            winner.settings,
            ranking,
        )
        # States and components that the data lack show in the bands, so no span is recorded.
        driven = any(map(interrupts, set(runs.steps)))
        fit.model.scope = Scope(float(seen.times[-1]), runs.time_unit, driven=driven)
        fit.model._find_uncertainty = partial(spread_of, ranking)
        fit._cautions.extend(winner.cautions)
        if not winner.status.converged:
            text = f"The optimiser did not converge. {winner.status.message}"
            fit._cautions.append(Caution(Code.NOT_CONVERGED, text, FitWarning))
        if not fit.check.fits:
            fit._cautions.append(Caution(Code.MISFIT, fit.check.verdict, FitWarning))
        if not driven:
            fit._cautions.append(Caution(Code.FREE_ONLY, f"{FREE_ONLY} Add some echoes."))
    for caution in fit.cautions:
        if caution.category is not None and not quiet:
            warn(caution.text, caution.category)
    return fit
