"""The contest: each learner proposes trials in turn, and the best is finished and ranked."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from memkern._checks import Array
from memkern._parallel import progress_bar
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.spectrum.family import SpectrumFamily
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError
from memkern.learn.cost import FEWER_LEVELS
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.faults.explanations import readout_of
from memkern.learn.observations import Observations, TrajectoryObservations
from memkern.learn.ranking import Ranking, rank
from memkern.learn.registry import guide_for, learners_for, name_of
from memkern.learn.runs.hints import first_hints
from memkern.learn.runs.observations import RunObservations
from memkern.learn.search import Learner, OverBudgetError, Search, by_score, is_memoryless, simplest
from memkern.learn.thresholds import ROUND_OFF, STRONG
from memkern.learn.trial import Trial

_SMALLER = (
    f"{FEWER_LEVELS} Or impose a symmetry with structure=, or fit exponentials to fewer states."
)

_PER_CENT = 100
_ALLOWANCES = 4  # for a learner that is asked for by name, or for all the learners of runs together


@dataclass(frozen=True)
class Contest:
    """The learners that compete, and how to run them. Calling it on trajectories holds it."""

    learners: Sequence[Learner]
    seed: int = 0
    executor: Executor | None = None
    progress: bool | None = False

    def __call__(self, data: Trajectories) -> Ranking:
        """Fit the trajectories `data` with the learners (fitting methods), and rank the fits."""
        # Unconstrained exponentials absorb any offset and gain, so they need no model of readout.
        unconstrained = isinstance(self.learners[0], ExponentialLearner)
        return self.hold(TrajectoryObservations(data, None if unconstrained else readout_of(data)))

    def check_cost(self, observations: Observations, error: type[Exception]) -> None:
        """Raise the `error` if the first learner, or its guide, would pass the limits on cost.

        The limits are on time and memory. A learner is a fitting method, and its guide is the
        simpler method, if any, that must run first to give it starting values.
        """
        first = self.learners[0]
        for learner in filter(None, (first, guide_for(first, observations))):
            learner.cost(observations).require("This fit", _SMALLER, error)

    def hold(self, observations: Observations) -> Ranking:
        """Collect every learner's trials, finish the best, and rank them.

        A learner is a method that fits one kind of model, and a trial is one candidate fit. The
        first learner may need a guide: a simpler fit that does not compete, and only leaves hints
        (estimates of the noise, rates and symmetry). To finish a trial is to converge it fully.

        For runs, which are measurements after pulse sequences, the curves are then given a common
        readout calibration where the data allow it.
        """
        first = self.learners[0]
        search = Search(observations, self.seed, self.executor, contested=len(self.learners) > 1)
        runs = observations if isinstance(observations, RunObservations) else None
        if runs:
            search.hints = first_hints(runs)
        first.check(observations.dimension)
        self.check_cost(observations, FitError)
        # Only for runs is all the work estimated, so only their bar shows per cent of the budget.
        with progress_bar("fitting", _PER_CENT if runs else None, self.progress) as bar:

            def show_budget() -> None:
                # The work spent, as a percentage of the whole budget that stops at 100.
                percent = np.interp(
                    search.spent, [0, _ALLOWANCES * search.allowance], [0, _PER_CENT]
                )
                bar.update(round(percent) - bar.n)

            search.tick = show_budget if runs else bar.update
            if guide := guide_for(first, observations):
                search.budget = search.allowance
                guide.trials(search)
            makers = self._collect_trials(search)
            winner = _finish_leader(search, makers)
            if runs and runs.calibration.curves:
                winner = _share_readout(search, winner)
        others = [trial for trial in search.trials if trial is not winner]
        return rank(winner, others, search.remarks)

    def _collect_trials(self, search: Search) -> dict[Trial, Learner]:
        """Run the learners in turn, adding to ``search.trials``. Returns who made each trial.

        A learner is a fitting method, and a trial is one of its candidate fits. Once there is a
        trial, a further learner is optional: it is skipped if it is not worth trying, or if its
        budget of work does not cover one start. The user is told in a remark when the budget skips
        a learner or cuts it short. If no learner gives a trial, the last failure is raised.
        """
        makers: dict[Trial, Learner] = {}
        failure = FitError("No model could be fitted. Try another seed or ansatz.")
        *_, last = self.learners
        for learner in self.learners:
            if search.trials and not learner.worth_trying(search):
                continue
            search.budget = _budget(search, learner is last)
            search.optional = bool(search.trials)
            try:
                trials = learner.trials(search)
            except OverBudgetError:
                search.remarks.append(
                    f"Models of the kind {name_of(learner)!r} were not tried, because one start "
                    "would exceed the budget of work. Ask for that ansatz by name to try them."
                )
                continue
            except FitError as error:  # another learner may still succeed
                failure = error
                continue
            makers |= dict.fromkeys(trials, learner)
            search.trials += trials
            if search.budget < 0 and trials and not search.settled():
                search.remarks.append(
                    f"The search for models of the kind {trials[0].settings['ansatz']!r} was "
                    "ended by the budget of work, so a better one may exist."
                    # This advice applies only if several learners competed.
                    + " Ask for that ansatz by name to search longer."
                    * search.contested
                )
        search.optional = False
        if not search.trials:
            raise failure
        return makers


def _budget(search: Search, is_last: bool) -> float:
    """The work that the next learner may do.

    The learners of runs share one budget, of which one allowance is kept to finish the winner.
    Each may use half of what is left and the last one all, so a cheap one leaves more to the rest.

    A learner is a fitting method, and an allowance is a fixed amount of work, in about seconds. A
    learner that runs alone (the search is not contested) gets the whole budget. Learners that
    compete on free trajectories get one allowance each. Runs are measurements after pulse
    sequences, and `is_last` says whether no learner follows this one.
    """
    whole = _ALLOWANCES * search.allowance
    if not search.contested:
        return whole
    if isinstance(search.observations, RunObservations):
        return (whole - search.allowance - search.spent) / (1 if is_last else 2)
    return search.allowance


def _finish_leader(search: Search, makers: dict[Trial, Learner]) -> Trial:
    """Have the best trial finished by its maker, and return it.

    Finishing can make a score worse, as when a deeper hierarchy fits less well than a shallow one.
    The next best trial is then finished too.

    To finish a trial (a candidate fit) is to converge it fully and attach its warnings. `makers`
    gives the learner, or fitting method, of each unfinished trial. The score is the information
    criterion, and a rise of less than `STRONG` (odds of 20 to 1) is accepted.
    """
    search.budget = np.maximum(search.budget, search.allowance)
    while True:
        leader = min(search.trials, key=by_score)
        if leader not in makers:  # it has been finished already
            return leader
        finished = makers[leader].finish(leader, search)
        search.trials[search.trials.index(leader)] = finished
        if finished.score < leader.score + STRONG:
            return finished


def fit_without_memory(data: Trajectories) -> Trial:
    """The best Lindblad equation for a qubit, or the best constant generator for more levels."""
    if data.dimension == 2:
        learners = learners_for("markov", {"structure": "general"})
    else:  # a Lindblad equation would have twice the unknowns, and converge slowly
        learners = learners_for("exponential", {"structure": "general", "order": 0})
    return Contest(learners)(data).winner


def _share_readout(search: Search, winner: Trial) -> Trial:
    """Refit with a readout that the curves share wherever the data allow it. Returns the winner.

    The search gave each curve its own contrast, offset and phase. Those that would not pay for
    themselves in the criterion are now given up, which makes the other estimates more precise. The
    close rivals, the best model with memory and those without are refitted too.

    A curve is a series of runs (measurements after pulse sequences) with one readout calibration.
    The criterion is the Bayesian one, in which an unknown must lower χ² by ln n for n values. The
    refitted trials replace ``search.trials``, and the first is the one that had the best score.
    """
    observations = search.observations
    assert isinstance(observations, RunObservations)
    trials = sorted(search.trials, key=by_score)
    curves = observations.runs.curves
    converge: Callable[[Search, Trial], Trial] = Search.converge
    if all(curve and curve.experiment for curve in curves) and "Y" not in observations.runs.basis:
        # Sweeps along one axis cannot show a broken symmetry, which would only imitate memory.
        lindblad = simplest([*filter(is_memoryless, trials)] or trials)
        trials = [trial for trial in trials if trial is lindblad or not is_memoryless(trial)]
        winner, *_ = trials
        if all(c.is_envelope for c in observations.calibration.curves if c.experiment == "ramsey"):
            converge = _without_detuning
    size = winner.family.size
    # The covariance is σ² (JᵀJ)⁻¹. Its first `size` rows belong to the model, and the others to the
    # apparatus, which includes the readout.
    equations = winner.objective.normal_equations(winner.x, winner.objective.residuals(winner.x))
    covariance = winner.noise**2 * np.linalg.pinv(equations.shared, ROUND_OFF, hermitian=True)
    calibration, apparatus = observations.calibration.narrowed(
        winner.point.apparatus, covariance[size:, size:], np.log(winner.count)
    )
    search.observations = observations.with_calibration(calibration)
    search.budget = search.allowance
    refitted: list[Trial] = []
    for trial in trials:
        # This holds until the best model with memory has been refitted.
        lacks_memory = all(map(is_memoryless, refitted))
        if trial.score < winner.score + 4 * STRONG or is_memoryless(trial) or lacks_memory:
            start = replace(
                trial.on(search.observations), x=np.append(trial.point.parameters, apparatus)
            )
            refitted.append(converge(search, start))
    search.trials = refitted
    return min(refitted, key=by_score)


def _without_detuning(search: Search, start: Trial) -> Trial:
    """The fit from `start` with no detuning, if it is a noise spectrum or a Lindblad equation.

    Without a fringe the detuning is unknown, and a slow one would imitate a Gaussian envelope.
    """
    family = start.family
    held: Array | bool = False
    if isinstance(family, SpectrumFamily):
        held = family.names == "detuning"
    elif isinstance(family, EmbeddingFamily) and is_memoryless(start):
        # The imaginary parts of the jumps, every other parameter, shift the frequency as H does.
        held = ~family.dissipative
        held[::-2] = True
    lower, upper = (np.where(held, 0, limit) for limit in start.objective.limits)
    objective = replace(start.objective, limits=(lower, upper))
    return search.converge(replace(start, objective=objective))
