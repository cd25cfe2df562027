"""The last step of every fit: from the ranking to a :class:`Fit`, its scope and its warnings."""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from memkern._checks import Array
from memkern.data.runs import Runs
from memkern.data.sequence import interrupts
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError, FitWarning, warn
from memkern.learn import diagnostics
from memkern.learn.cautions import Caution, Code
from memkern.learn.faults.excluded import Excluded, excluded_text
from memkern.learn.ranking import Ranking
from memkern.learn.result import Fit
from memkern.learn.runs.observations import RunObservations
from memkern.learn.runs.result import RunFit
from memkern.learn.spread import spread_of
from memkern.model import FREE_ONLY, Scope
from memkern.quantum import from_coordinates

Result = TypeVar("Result", bound=Fit)


def conclude(
    data: Trajectories, ranking: Ranking, quiet: bool = False, excluded: tuple[Excluded, ...] = ()
) -> Fit:
    """The result of a fit to trajectories. It gives its warnings unless `quiet`."""
    winner = ranking.winner
    fit = _result(Fit, data, winner.point.initial, ranking, excluded)
    if not np.isfinite(fit.residuals[data.measured]).all():
        raise FitError("The fitted model overflows on the data's times. Try another ansatz.")
    fit.model.scope = diagnostics.scope_of(winner, data, fit.residuals, fit.check)
    if excluded:
        fit._cautions.insert(0, Caution(Code.EXCLUDED, excluded_text(data, excluded), FitWarning))
    fit._cautions.extend(diagnostics.cautions_on(winner, data, fit.residuals, fit.check))
    _warn_of(fit._cautions, quiet)
    return fit


def conclude_runs(seen: RunObservations, ranking: Ranking, quiet: bool = False) -> RunFit:
    """The result of a fit to runs. It gives its warnings unless `quiet`."""
    runs = seen.runs
    initial = ranking.winner.point.initial if seen.fits_preparations else seen.intended
    fit = _result(RunFit, runs, initial, ranking)
    # States and components that the data lack show in the bands, so no span is recorded.
    driven = any(map(interrupts, set(runs.steps)))
    fit.model.scope = Scope(float(seen.times[-1]), runs.time_unit, driven=driven)
    if not fit.check.fits:
        fit._cautions.append(Caution(Code.MISFIT, fit.check.verdict, FitWarning))
    if not driven:
        fit._cautions.append(Caution(Code.FREE_ONLY, f"{FREE_ONLY} Add some echoes."))
    _warn_of(fit._cautions, quiet)
    return fit


def _result(
    kind: type[Result],
    data: Trajectories | Runs,
    initial: Array,
    ranking: Ranking,
    excluded: tuple[Excluded, ...] = (),
) -> Result:
    """The winner as a fit, with the cautions of its learner and of the optimiser."""
    winner = ranking.winner
    cautions = list(winner.cautions)
    if not winner.status.converged:
        text = f"The optimiser did not converge. {winner.status.message}"
        cautions.append(Caution(Code.NOT_CONVERGED, text, FitWarning))
    winner.model._find_uncertainty = partial(spread_of, ranking)
    return kind(
        winner.model,
        data,  # type: ignore[arg-type]  # a RunFit holds runs
        from_coordinates(initial),
        winner.status,
        winner.family,
        winner.point.parameters,
        winner.freedom,
        ranking.candidates,
        ranking.reason,
        winner.settings,
        ranking,
        cautions,
        excluded,
    )


def _warn_of(cautions: Sequence[Caution], quiet: bool) -> None:
    for caution in cautions:
        if caution.category is not None and not quiet:
            warn(caution.text, caution.category)
