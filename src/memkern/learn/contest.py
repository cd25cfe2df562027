"""The contest: each learner proposes trials in turn, and the best is finished and ranked."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from memkern._parallel import progress_bar
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError
from memkern.learn.cost import FEWER_LEVELS
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.faults.explanations import readout_of
from memkern.learn.observations import Observations, TrajectoryObservations
from memkern.learn.ranking import Ranking, rank, standing
from memkern.learn.search import Learner, Search
from memkern.learn.thresholds import STRONG
from memkern.learn.trial import Trial

_SMALLER = (
    f"{FEWER_LEVELS} Or impose a symmetry with structure=, or fit exponentials to fewer states."
)


@dataclass(frozen=True)
class Contest:
    """The learners that compete, and how to run them. Calling it on trajectories holds it."""

    learners: Sequence[Learner]
    seed: int = 0
    executor: Executor | None = None
    progress: bool | None = False

    def __call__(self, data: Trajectories) -> Ranking:
        free = isinstance(self.learners[0], ExponentialLearner)  # has any offset and gain by itself
        return self.hold(
            self.search(TrajectoryObservations(data, None if free else readout_of(data)))
        )

    def search(self, observations: Observations) -> Search:
        """The state that the learners will share."""
        return Search(observations, self.seed, self.executor, contested=len(self.learners) > 1)

    def check_cost(self, observations: Observations, error: type[Exception]) -> None:
        """Raise the `error` if the first learner, or a guide of its, would pass the limits."""
        for learner in (self.learners[0], *self._guides(observations)):
            learner.cost(observations).require("This fit", _SMALLER, error)

    def _guides(self, observations: Observations) -> list[Learner]:
        free = isinstance(observations, TrajectoryObservations)
        return [guide for guide in self.learners[0].guides() if free or guide.takes_pulses]

    def hold(self, search: Search) -> Ranking:
        """Collect every learner's trials, finish the best, and rank them."""
        if not search.contested:  # among several, a learner that is out of its depth stands aside
            self.learners[0].check(search.observations.dimension)
        self.check_cost(search.observations, FitError)
        with progress_bar("fitting", None, self.progress) as bar:
            search.tick = bar.update
            owners = self._collect(search)
            _drop_preference_if_unmet(search)
            winner = _finish(search, owners)
        others = [trial for trial in search.trials if trial is not winner]
        return rank(winner, others, search.remarks)

    def _collect(self, search: Search) -> dict[Trial, Learner]:
        """Fill the search with trials. Returns the learner that made each."""
        for guide in self._guides(search.observations):
            guide.trials(search)
        owners: dict[Trial, Learner] = {}
        failure = FitError("No model could be fitted. Try another seed or ansatz.")
        for learner in self.learners:
            try:
                found = learner.trials(search)
            except FitError as error:  # another learner may still succeed
                failure, found = error, []
            owners |= dict.fromkeys(found, learner)
            search.trials += found
        if not search.trials:
            raise failure
        return owners


def _drop_preference_if_unmet(search: Search) -> None:
    """Free exponentials lose their handicap if no physical model fits, to be preferred."""
    physical = [trial for trial in search.trials if trial.family.controllable]
    guide = search.hints.guide
    if guide is not None and not any(map(search.adequate, physical)):
        guide.flaw = None


def _finish(search: Search, owners: Mapping[Trial, Learner]) -> Trial:
    """Finish the leader. If that shows it to be worse than it looked, finish the next."""
    trials = search.trials
    while True:
        best = min(trials, key=standing) if trials[1:] else trials[0]
        if best not in owners:
            return best
        finished = owners[best].finish(best, search)
        finished.flaw = finished.flaw or best.flaw
        trials[trials.index(best)] = finished
        if not trials[1:] or finished.score < best.score + STRONG:
            return finished
