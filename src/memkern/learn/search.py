"""What the learners share: hints, one loop over starts, and one ladder of sizes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, ClassVar, TypeVar

import numpy as np

from memkern._parallel import run_jobs
from memkern.ansatz.structure import Structure
from memkern.errors import FitError
from memkern.learn.cost import Cost
from memkern.learn.observations import Observations, TrajectoryObservations
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.ranking import standing
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import SETTLED, Trial

Size = TypeVar("Size")
Start = Callable[[], Trial]
"""Descends from one starting point. It must pickle, so that an executor can run it."""

_AGREEMENT = 1.02  # two starts whose costs are within this factor have found the same minimum
_SLACK = 3  # a larger model adds at least this many parameters


@dataclass(frozen=True)
class Hints:
    """What earlier learners found out. A learner may use them, but must work without a guide.

    Attributes
    ----------
    noise : float
        The size of the residuals that a good model leaves.
    squares, freedom
        The sum of squares that a good model reaches, and the unknowns it takes for that.
    rate, decay : float
        How fast the measured values change, and how fast they decay.
    structure : Structure
        The symmetry that the data seem to have.
    guide : Trial or None
        The best fit by free exponentials.
    complete : bool
        Whether the guide determines the evolution of every state and component.
    memoryless : dict
        The best such fits without memory, by structure.
    lindblad : Trial or None
        The best plain Lindblad equation.
    lines : sequence of (frequency, width, strength)
        Suspected noise on σz with the correlation ``strength · exp(−width·t) cos(frequency·t)``.
    """

    noise: float
    squares: float
    freedom: int
    rate: float
    decay: float
    structure: Structure
    guide: Trial | None = None
    complete: bool = False
    memoryless: Mapping[Structure, Trial] = field(default_factory=dict)
    lindblad: Trial | None = None
    lines: Sequence[tuple[float, float, float]] = ()


def rough_hints(observations: Observations) -> Hints:
    """What can be said before any fit: a typical experiment has a few cycles in its window."""
    noise, count = observations.error or 0.01, observations.count
    squares = noise**2 * (count + 2 * np.sqrt(2 * count))  # χ² at two standard deviations
    window, general = observations.times[-1], Structure("general", observations.dimension)
    return Hints(noise, squares, 0, 10 / window, 2 / window, general)


@dataclass(frozen=True)
class Learner(ABC):
    """A way to fit one ansatz. A subclass's further fields are options of :func:`memkern.fit`."""

    ansatz: Any

    takes_pulses: ClassVar[bool] = False
    """Whether it can fit observations other than free trajectories."""

    def guides(self) -> Sequence["Learner"]:
        """Learners to run first, for their hints alone."""
        return ()

    def check(self, dimension: int) -> None:  # noqa: B027  (most learners have no limits)
        """Refuse, before any work is done, what is too large for this learner."""

    def cost(self, observations: Observations) -> Cost:
        """That of the least which this learner must do, where it can be too much."""
        return Cost(0, 0)

    @abstractmethod
    def trials(self, search: "Search") -> list[Trial]:
        """Fit the sizes worth trying, well enough to compare them."""

    def finish(self, trial: Trial, search: "Search") -> Trial:
        """Take the winner all the way to its minimum, and attach its cautions."""
        return trial if trial.status.converged else search.converge(trial, 150)


def _attempt(start: Start) -> Trial | None:
    with suppress(*BREAKDOWNS):
        return start()
    return None


class Search:
    """The state of one fit.

    Attributes
    ----------
    trials : list of Trial
        Those in the running so far.
    contested : bool
        Whether several learners compete. Each may then skip what could not win.
    remarks : list of str
        Sentences to add to the reason for the choice.
    """

    def __init__(
        self,
        observations: Observations,
        seed: int = 0,
        executor: Executor | None = None,
        contested: bool = False,
    ) -> None:
        self.observations, self.executor, self.contested = observations, executor, contested
        self.rng = np.random.default_rng(seed)
        self.hints = rough_hints(observations)
        self.trials: list[Trial] = []
        self.remarks: list[str] = []
        self.tick: Callable[[], object] = lambda: None

    @property
    def trajectories(self) -> TrajectoryObservations:
        """The observations, for a learner that takes no pulses."""
        assert isinstance(self.observations, TrajectoryObservations)
        return self.observations

    @property
    def unmeasured(self) -> int:
        """How many components of the state are missing from the trajectories."""
        seen = self.observations
        return int(np.sum(~seen.data.seen[1:])) if isinstance(seen, TrajectoryObservations) else 0

    def adequate(self, trial: Trial) -> bool:
        """Whether the trial is so near a good model's misfit that a larger one could not pay.

        The allowance is the price of a few parameters, and what the good model's extra ones absorb.
        """
        hints = self.hints
        allowance = (
            trial.slack + _SLACK * np.log(trial.count) + max(hints.freedom - trial.freedom, 0)
        )
        return bool(
            trial.squares <= hints.squares + allowance * hints.noise**2 or trial.rms <= SETTLED
        )

    def settled(self) -> bool:
        """Whether the contest is over: the data are exact, or a physical model leads and fits."""
        leader = min(self.trials, key=standing, default=None)
        if leader is None:
            return False
        if leader.noise < SMALL:
            return True
        return leader.family.controllable and self.adequate(leader)

    def multistart(
        self,
        starts: Iterable[Start],
        batch: int,
        refine: Callable[[Trial], Trial] | None = None,
        enough: Callable[[Trial], bool] = lambda trial: False,
    ) -> list[Trial]:
        """Where the starts end, the lowest cost first.

        They run `batch` at a time, until one is `enough` or the best two agree. With `refine`,
        only the best of each batch is kept, and taken further by that function.
        """
        found: list[Trial] = []
        waiting = iter(starts)
        while jobs := list(islice(waiting, batch)):
            ends = [end for end in run_jobs(_attempt, jobs, self.executor) if end is not None]
            self.tick()
            if ends and refine is not None:
                ends = [refine(min(ends, key=lambda end: end.cost))]
            found = sorted(found + ends, key=lambda end: end.cost)
            if any(map(enough, ends)):
                break
            if len(found) > 1 and self._agree(*found[:2]):
                break
        if not found:
            raise FitError("The model breaks down at every start. Try more starts or another seed.")
        return found

    def _agree(self, best: Trial, second: Trial) -> bool:
        # Any two fits that reach the noise agree in their cost, so that shows nothing.
        at_noise = self.hints.guide is not None and self.adequate(best)
        return second.cost <= _AGREEMENT * best.cost and not at_noise

    def climb(
        self,
        sizes: Iterable[Size],
        attempt: Callable[[Size, Trial | None], Trial | None],
        finished: Callable[[list[Trial]], bool],
    ) -> list[Trial]:
        """Attempt the sizes in turn, each given the best so far, until the list is `finished`."""
        found: list[Trial] = []
        for size in sizes:
            trial = attempt(size, min(found, key=lambda one: one.score, default=None))
            self.tick()
            if trial is not None:
                found.append(trial)
                if finished(found):
                    break
        return found

    def converge(self, trial: Trial, iterations: int) -> Trial:
        """Descend until a step gains a tenth of a unit of χ², or a per cent of a plain misfit."""
        return _converge(trial, iterations, self.hints.noise)

    def converging(self, start: Start, iterations: int) -> Start:
        """The start followed by :meth:`converge`, as one job."""
        return partial(_start_and_converge, start, iterations, self.hints.noise)


def _converge(trial: Trial, iterations: int, least_noise: float) -> Trial:
    """The priors are weighed anew whenever the residuals have fallen threefold."""
    for _ in range(4):  # enough to fall from a rough start to SETTLED
        noise = max(trial.rms, least_noise)
        tolerance = 0.1 / trial.count if noise < 2 * least_noise else 1e-2
        trial = trial.weighed_against(noise).descend(iterations, tolerance)
        if trial.rms > noise / 3 or noise <= SETTLED:
            break
    return trial


def _start_and_converge(start: Start, iterations: int, least_noise: float) -> Trial:
    return _converge(start(), iterations, least_noise)


def descend_gradually(trial: Trial, rate: float) -> Trial:
    """Descend part of the way, on a window that grows. `rate` is how fast the data change.

    On a short window the misfit has few minima, because no oscillation has had time to slip a
    cycle, and each window hands the next a start that is already in phase.
    """
    first, last = trial.observations.times[[0, -1]]
    span = max(4 / rate, (last - first) / 16)  # most of a cycle, and at most four windows in all
    while first + span < 0.7 * last:
        trial, span = trial.descend(8, 3e-2, first + span), 2.5 * span
    return descend_roughly(trial)


def descend_roughly(trial: Trial) -> Trial:
    """Descend far enough to tell a promising start from a poor one."""
    return trial.descend(20, 1e-2)
