"""The last step of every fit: from the ranking to a :class:`Fit`, its scope and its warnings."""

from dataclasses import replace
from functools import partial

import numpy as np

from memkern.ansatz.probed import probed_range
from memkern.ansatz.spectrum.model import has_frequency_noise
from memkern.data.runs import Runs
from memkern.data.sequence import Segment, interrupts
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError, FitWarning, warn
from memkern.learn import diagnostics
from memkern.learn.cautions import Caution, Code
from memkern.learn.contest import fit_without_memory
from memkern.learn.faults.excluded import Excluded, excluded_text
from memkern.learn.posterior import ensemble_to_save
from memkern.learn.ranking import Ranking
from memkern.learn.result import Fit
from memkern.learn.runs.observations import RunObservations
from memkern.learn.runs.result import RunFit
from memkern.learn.thresholds import SMALL
from memkern.model import FREE_ONLY, Scope
from memkern.quantum import from_coordinates, to_coordinates

_MOST_WAITS = 400  # of a long record; more would not move the ends of the probed range


def conclude(
    data: Trajectories | Runs,
    ranking: Ranking,
    quiet: bool = False,
    excluded: tuple[Excluded, ...] = (),
) -> Fit:
    """Make the winner of a ranking into a fit, and give its warnings unless `quiet`.

    The ranking holds the fitted models, of which the winner has the best score. The model's scope,
    which records what the data covered, is filled in, and every reason for doubt is collected.

    Parameters
    ----------
    data : Trajectories or Runs
        What was fitted. Runs give a :class:`RunFit`.
    excluded : tuple of Excluded
        The samples of trajectories that were set aside.
    """
    winner = ranking.winner
    observations = winner.observations
    initial = winner.point.initial
    if isinstance(observations, RunObservations) and not observations.fits_preparations:
        initial = observations.intended
    # The uncertainty is costly, so the model gets a function that computes it on demand.
    winner.model._find_uncertainty = partial(ensemble_to_save, ranking)
    result_type: type[Fit] = RunFit if isinstance(data, Runs) else Fit
    fit = result_type(
        model=winner.model,
        data=data,
        initial=from_coordinates(initial),
        status=winner.status,
        family=winner.family,
        parameters=winner.point.parameters,
        degrees_of_freedom=winner.freedom,
        candidates=ranking.candidates,
        reason=ranking.reason,
        settings=winner.settings,
        _ranking=ranking,
        excluded=excluded,
        _fit_without_memory=fit_without_memory,
    )

    cautions = fit._cautions
    if excluded:
        cautions.append(Caution(Code.EXCLUDED, excluded_text(fit.data, excluded), FitWarning))
    cautions += winner.cautions
    if not winner.status.converged:
        text = f"The optimiser did not converge. {winner.status.message}"
        cautions.append(Caution(Code.NOT_CONVERGED, text, FitWarning))
    cautions += _assess_runs(fit) if isinstance(data, Runs) else _assess_trajectories(fit)
    if has_frequency_noise(fit.model):
        fit.model.scope = replace(fit.model.scope, probed=_probed(fit))
    for caution in cautions:
        if caution.category is not None and not quiet:
            warn(caution.text, caution.category)
    return fit


def _probed(fit: Fit) -> tuple[float, float] | None:
    """The range of angular frequencies at which the data probe the qubit's frequency noise.

    It is None if they probe none. Trajectories are treated as runs that only wait.
    """
    data = fit.data
    noise = max(fit._ranking.winner.noise, SMALL)
    if isinstance(data, Runs):
        return probed_range(fit.model, to_coordinates(data.initial), data.steps, noise)
    if not data.seen[1:3].any():  # neither X nor Y was measured, so dephasing does not show
        return None
    # Of free evolution, the trajectory that starts with the most coherence shows the most.
    start = to_coordinates(max(fit.initial, key=lambda state: abs(state[0, 1])))
    waits = [(Segment(time),) for time in data.times[:: len(data.times) // _MOST_WAITS + 1]]
    return probed_range(fit.model, np.tile(start, (len(waits), 1)), waits, noise)


def _assess_trajectories(fit: Fit) -> list[Caution]:
    """Record what the trajectories covered in the model's scope. Return the cautions on them.

    The scope holds the window of time, the span of the initial states and the unmeasured
    components, so that the model can warn of a prediction that goes beyond them.
    """
    if not np.isfinite(fit.residuals[fit.data.measured]).all():
        raise FitError("The fitted model overflows on the data's times. Try another ansatz.")
    winner = fit._ranking.winner
    fit.model.scope = diagnostics.scope_of(winner, fit.data, fit.residuals, fit.check)
    return diagnostics.cautions_on(winner, fit.data, fit.residuals, fit.check)


def _assess_runs(fit: Fit) -> list[Caution]:
    """Record what the runs covered in the model's scope. Return the cautions on them.

    The scope lets the model warn of a prediction that goes beyond the data. It holds the longest
    duration, and whether any sequence is driven, that is, interrupts the free evolution.
    """
    runs = fit.data
    driven = any(map(interrupts, set(runs.steps)))
    # States and components that the data lack show in the bands, so no span is recorded.
    fit.model.scope = Scope(float(runs.durations.max()), runs.time_unit, driven=driven)
    cautions = []
    if not fit.check.fits:
        cautions.append(Caution(Code.MISFIT, fit.check.verdict, FitWarning))
    if not driven:
        cautions.append(Caution(Code.FREE_ONLY, f"{FREE_ONLY} Add some echoes."))
    return cautions
