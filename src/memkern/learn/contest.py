"""The contest: each learner proposes trials in turn, and the best is finished and ranked."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from memkern._parallel import progress_bar
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError
from memkern.learn.cost import FEWER_LEVELS
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.faults.explanations import readout_of
from memkern.learn.observations import Observations, TrajectoryObservations
from memkern.learn.ranking import Ranking, rank
from memkern.learn.registry import guide_for, learners_for
from memkern.learn.runs.hints import first_hints
from memkern.learn.runs.observations import RunObservations
from memkern.learn.search import Learner, Search, by_score
from memkern.learn.thresholds import ROUND_OFF, STRONG
from memkern.learn.trial import Trial

_SMALLER = (
    f"{FEWER_LEVELS} Or impose a symmetry with structure=, or fit exponentials to fewer states."
)

# The budget of each learner in the default fit, in the units of `Trial.work`: about seconds on one
# core. A learner that is asked for by name gets four times as much.
_BUDGET = 5.0


@dataclass(frozen=True)
class Contest:
    """The learners that compete, and how to run them. Calling it on trajectories holds it."""

    learners: Sequence[Learner]
    seed: int = 0
    executor: Executor | None = None
    progress: bool | None = False

    def __call__(self, data: Trajectories) -> Ranking:
        # Unconstrained exponentials absorb any offset and gain, so they need no model of readout.
        unconstrained = isinstance(self.learners[0], ExponentialLearner)
        return self.hold(TrajectoryObservations(data, None if unconstrained else readout_of(data)))

    def check_cost(self, observations: Observations, error: type[Exception]) -> None:
        """Raise the `error` if the first learner, or its guide, would pass the limits on cost."""
        first = self.learners[0]
        for learner in filter(None, (first, guide_for(first, observations))):
            learner.cost(observations).require("This fit", _SMALLER, error)

    def hold(self, observations: Observations) -> Ranking:
        """Collect every learner's trials, finish the best, and rank them."""
        first = self.learners[0]
        search = Search(observations, self.seed, self.executor, contested=len(self.learners) > 1)
        if isinstance(observations, RunObservations):
            search.hints = first_hints(observations)
        first.check(observations.dimension)
        self.check_cost(observations, FitError)
        with progress_bar("fitting", None, self.progress) as bar:
            search.tick = bar.update
            if guide := guide_for(first, observations):
                guide.trials(search)
            makers = self._collect_trials(search)
            winner = _finish_leader(search, makers)
            if isinstance(observations, RunObservations) and observations.calibration.curves:
                winner = _share_readout(search, winner)
        others = [trial for trial in search.trials if trial is not winner]
        return rank(winner, others, search.remarks)

    def _collect_trials(self, search: Search) -> dict[Trial, Learner]:
        """Run the learners in turn, adding to ``search.trials``. Returns who made each trial."""
        makers: dict[Trial, Learner] = {}
        failure = FitError("No model could be fitted. Try another seed or ansatz.")
        for learner in self.learners:
            if search.trials and not learner.worth_trying(search):
                continue
            search.budget = _BUDGET if search.contested else 4 * _BUDGET
            try:
                trials = learner.trials(search)
            except FitError as error:  # another learner may still succeed
                failure = error
                continue
            makers |= dict.fromkeys(trials, learner)
            search.trials += trials
            if search.budget < 0 and trials and not search.settled():
                search.remarks.append(
                    f"The search for models of the kind {trials[0].settings['ansatz']!r} was "
                    "ended by the budget of work, so a better one may exist."
                    + " Ask for that ansatz by name to search longer."
                    * search.contested
                )
        if not search.trials:
            raise failure
        return makers


def _finish_leader(search: Search, makers: dict[Trial, Learner]) -> Trial:
    """Have the best trial finished by its maker, and return it.

    Finishing can make a score worse, as when a deeper hierarchy fits less well than a shallow one.
    The next best trial is then finished too.
    """
    while True:
        leader = min(search.trials, key=by_score)
        if leader not in makers:  # it has been finished already
            return leader
        search.budget = np.maximum(search.budget, _BUDGET)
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
    close rivals and the models without memory are refitted too, so that all stay comparable.
    """
    observations = search.observations
    assert isinstance(observations, RunObservations)
    size = winner.family.size
    equations = winner.objective.normal_equations(winner.x, winner.objective.residuals(winner.x))
    covariance = winner.noise**2 * np.linalg.pinv(equations.shared, ROUND_OFF, hermitian=True)
    calibration, apparatus = observations.calibration.narrowed(
        winner.point.apparatus, covariance[size:, size:], np.log(winner.count)
    )
    search.observations = observations.with_calibration(calibration)
    search.budget = _BUDGET
    refitted = []
    for trial in sorted(search.trials, key=by_score):
        if trial.score < winner.score + 4 * STRONG or trial.settings["ansatz"] == "markov":
            start = replace(
                trial.on(search.observations), x=np.append(trial.point.parameters, apparatus)
            )
            refitted.append(search.converge(start))
    search.trials = refitted
    return refitted[0]
