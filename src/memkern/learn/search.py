"""What the learners share: the state of a fit, its budget of work, and the search over starts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from memkern._parallel import run_jobs
from memkern.ansatz.structure import Structure
from memkern.errors import FitError
from memkern.learn.cost import Cost
from memkern.learn.observations import Observations, TrajectoryObservations
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.thresholds import ROUGH, SMALL
from memkern.learn.trial import SETTLED, Trial, information

Start = Callable[[], Trial]
"""A function that descends from one starting point. It must pickle, for an executor to run it."""

_FEW_ITERATIONS = 4  # one or two only undo the arbitrary choices of a start
_COLD_START = 12  # iterations of a rough descent, on two short windows and on all the data
_TO_CONVERGE = 40  # iterations; a descent that needs more is creeping along a redundant direction


# The allowance of work for each learner, in the units of `Trial.work`: about seconds on one core.
_ALLOWANCE = 5.0
_USUAL_RUNS = 600  # beyond so many runs, the allowance grows in proportion to their number


class OverBudgetError(FitError):
    """A learner cannot afford even one start."""


@dataclass(frozen=True)
class Hints:
    """What earlier learners found out about the data.

    Attributes
    ----------
    noise : float
        The rms of the residuals that a good model leaves.
    squares : float
        The sum of squared residuals that a good model reaches.
    freedom : int
        The number of unknowns that it takes to reach `squares`.
    rate : float
        How fast the measured values change, per unit of time.
    decay : float
        How fast they decay.
    structure : Structure
        The symmetry that the data seem to have.
    guide : Trial or None
        The best fit by an unconstrained sum of exponentials. Runs with pulses have none.
    complete : bool
        Whether the guide determines the evolution of every state and component.
    memoryless : dict
        For each structure, a model without memory from which to start a Lindblad equation.
    lindblad : Trial or None
        The best Lindblad equation without memory.
    spectroscopy : bool
        Whether a spectrum has been fitted to runs that do not measure all of X, Y and Z. Such runs
        determine the dephasing and little else, so no general bath or ancilla is tried.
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
    spectroscopy: bool = False


def hints_before_fitting(observations: Observations, noise: float) -> Hints:
    """Hints that assume a typical experiment, with this `noise` on each residual.

    Such an experiment has a few oscillations and about two decay times in its window. A good model
    has a χ² of at most two standard deviations, 2√(2n), above the number n of values.

    The hints are the estimates of noise, rates and symmetry that learners (the fitting methods)
    share. The window is the last time in the data. Here the values change at 10/window and decay at
    2/window, and no symmetry is assumed.
    """
    count = observations.count
    window = observations.times[-1]
    return Hints(
        noise=noise,
        squares=noise**2 * (count + 2 * np.sqrt(2 * count)),
        freedom=0,
        rate=10 / window,
        decay=2 / window,
        structure=Structure("general", observations.dimension),
    )


@dataclass(frozen=True)
class Learner(ABC):
    """A way to fit one ansatz. A subclass's further fields are options of :func:`memkern.fit`."""

    ansatz: Any

    takes_pulses: ClassVar[bool] = False
    """Whether it can fit runs with pulses as well as free trajectories."""

    needs_guide: ClassVar[bool] = False
    """Whether it starts from the hints of a simpler fit, which must then be made first."""

    def worth_trying(self, search: "Search") -> bool:
        """Whether the default fit should run this learner, given what it has found so far."""
        return not search.settled()

    def check(self, dimension: int) -> None:  # noqa: B027  (most learners have no limits)
        """Refuse, before any work is done, a system with too many levels for this learner."""

    def cost(self, observations: Observations) -> Cost:
        """The cost of the least work that this learner must do, where that can be too much."""
        return Cost(0, 0)

    @abstractmethod
    def trials(self, search: "Search") -> list[Trial]:
        """Fit the sizes of model that are worth trying, well enough to compare them."""

    def finish(self, trial: Trial, search: "Search") -> Trial:
        """Take the winning `trial` all the way to its minimum, and attach its cautions."""
        return trial if trial.status.converged else search.converge(trial, 4 * _TO_CONVERGE)


class Search:
    """The state of one fit, which the learners share.

    Attributes
    ----------
    observations : Observations
    contested : bool
        Whether several learners compete, as in the default fit. Each then tries small models only.
    trials : list of Trial
        The candidates so far.
    hints : Hints
    allowance : float
        The work that a learner may do on these observations, in the units of :attr:`Trial.work`.
    budget : float
        The work that the present learner may still do.
    spent : float
        The work that has been done in all.
    optional : bool
        Whether the present learner has yet to begin, and may be skipped if it costs too much.
    remarks : list of str
        Sentences to add to the reason for the choice of model.
    """

    def __init__(
        self,
        observations: Observations,
        seed: int = 0,
        executor: Executor | None = None,
        contested: bool = False,
    ) -> None:
        """Begin a fit to the `observations`, with no candidates and with default hints.

        `seed` sets the random starts, and an `executor` runs them in parallel. `contested` says
        whether several learners (fitting methods) compete. Work is counted in about seconds on one
        core.
        """
        self.observations = observations
        self.executor = executor
        self.contested = contested
        self.rng = np.random.default_rng(seed)
        self.hints = hints_before_fitting(observations, observations.error or SMALL)
        self.trials: list[Trial] = []
        self.allowance = _ALLOWANCE
        # Runs (measurements after pulse sequences) cost work in proportion to their number.
        if not isinstance(observations, TrajectoryObservations):
            self.allowance *= max(observations.count / _USUAL_RUNS, 1)
        self.budget = np.inf
        self.spent = 0.0
        self.optional = False
        self.remarks: list[str] = []
        self.tick: Callable[[], object] = lambda: None  # advances the progress bar

    @property
    def trajectories(self) -> TrajectoryObservations:
        """The observations, for a learner that takes no pulses."""
        assert isinstance(self.observations, TrajectoryObservations)
        return self.observations

    def spend(self, work: float) -> None:
        """Take `work` that has been done from the budget.

        Work is estimated from the sizes of the problem, in about seconds on one core. This also
        advances the progress bar.
        """
        self.budget -= work
        self.spent += work
        self.tick()

    def affords(self, trial: Trial) -> bool:
        """Whether the budget covers a rough descent from a cold start such as `trial`."""
        return _COLD_START * trial.work < self.budget

    def adequate(self, trial: Trial) -> bool:
        """Whether `trial` fits so well that no larger model could have a better score.

        The score is the Bayesian information criterion. A larger model has at least three more
        parameters, so it must lower χ² by 3 ln n for n values. The hints, which earlier fits left,
        give the sum of squares that a good model reaches and its number of unknowns, `freedom`.
        That model also absorbs a unit of χ² with each unknown that it has beyond those of `trial`.

        The good model is normally the guide, a fit by an unconstrained sum of exponentials. Without
        a guide, its misfit is known only from stated or estimated errors, which may be off by a
        factor of two in χ². The limit is then doubled, and neighbouring residuals must not be
        correlated by more than 2.5 standard errors, each 1/√n.
        """
        hints = self.hints
        chi_squared_margin = 3 * np.log(trial.count) + max(hints.freedom - trial.freedom, 0)
        limit = hints.squares + chi_squared_margin * hints.noise**2
        if trial.rms <= SETTLED:  # descents stop at so small a residual
            return True
        if hints.guide is not None:
            return trial.squares <= limit
        return trial.squares <= 2 * limit and trial.correlation * np.sqrt(trial.count) < 2.5

    def settled(self) -> bool:
        """Whether the search is over: the data are exact, or a physical model leads and fits.

        The leader is the fit with the lowest information criterion. The data count as exact if the
        noise that it leaves is below `SMALL`. A physical model is one that can say what a pulse
        does (it is "controllable"), and it fits if no larger model could score better.
        """
        if not self.trials:
            return False
        leader = min(self.trials, key=by_score)
        return leader.noise < SMALL or (leader.family.controllable and self.adequate(leader))

    def multistart(self, starts: Iterable[Start]) -> list[Trial]:
        """Run every start, and return where they end, the lowest cost first.

        Starts at which the model breaks down are left out.

        Each start is a function without arguments that descends from one point and returns the fit.
        The cost is the minimised sum of squares, with the priors. Raises FitError if all break
        down.
        """
        ends = [end for end in run_jobs(_attempt, starts, self.executor) if end is not None]
        self.tick()
        if not ends:
            raise FitError("The model breaks down at every start. Try more starts or another seed.")
        return sorted(ends, key=lambda end: end.cost)

    def race(
        self,
        starts: Sequence[Trial],
        finalists: int = 1,
        cold: bool = False,
        iterations: int = _FEW_ITERATIONS,
    ) -> list[Trial]:
        """The best few of many starts, found by successive halving. The best comes first.

        This is the remedy for local minima. Every start descends a little. The best third go on for
        twice as many iterations, and so on, until only the `finalists` are left. If the first
        round would take over half of the budget, starts are dropped from the end of the list. If
        even the first start is too costly, it gets one iteration.

        The budget is the work, in about seconds, that the present learner (fitting method) may
        still do. Starts are ranked by the information criterion, and of those that approach the
        same minimum only the best is kept.

        Parameters
        ----------
        starts : sequence of Trial
            The most promising first.
        finalists : int
            How many to return. They have yet to converge.
        cold : bool
            Whether the starts are far from any fit. They then begin on a growing window of time.
        iterations : int
            Those of the first round.

        Raises
        ------
        OverBudgetError
            If the learner may be skipped (:attr:`optional`), and cannot afford its first start.
        """
        if not self.affords(starts[0]):
            if self.optional:
                raise OverBudgetError
            iterations = 1
            cold = False
        self.optional = False  # a learner that has begun is no longer skipped
        # The work of a first round with 1, 2, 3, … of the starts, with a margin of a factor of two.
        work = 2 * iterations * np.cumsum([start.work for start in starts])
        field = list(starts[: max(int(np.searchsorted(work, self.budget / 2)), 1)])
        while True:
            if cold:
                jobs = [
                    partial(descend_gradually, trial, self.hints.rate, iterations)
                    for trial in field
                ]
            else:
                jobs = [partial(trial.descend, iterations, tolerance=ROUGH / 3) for trial in field]
            ends = self.multistart(jobs)
            self.spend(_work_done(ends) - _work_done(field))
            field = _distinct(sorted(ends, key=_nominal_score))[: max(len(ends) // 3, finalists)]
            if len(field) <= finalists or self.budget < 0:
                return field[:finalists]
            iterations *= 2
            cold = False

    def converge(self, trial: Trial, iterations: int = _TO_CONVERGE) -> Trial:
        """Descend to the minimum, in at most so many `iterations`, or as far as the budget allows.

        Near the noise level it stops when a step gains a tenth of a unit of χ². The priors are
        weighed against the size of the residuals, so the descent is repeated whenever those have
        fallen threefold.

        Further from the noise level, which earlier fits left in the hints, it stops at the relative
        gain `ROUGH`. The budget is the work that is left, and `trial.work` is that of one
        iteration.
        """
        while True:
            noise = max(trial.rms, self.hints.noise)
            # The tolerance is relative, and χ² is about the number of values, `count`.
            tolerance = 0.1 / trial.count if noise < 2 * self.hints.noise else ROUGH
            affordable = int(np.clip(self.budget / trial.work, 1, iterations))
            end = trial.weighed_against(noise).descend(affordable, tolerance)
            # Its score will take one more Jacobian.
            self.spend(_work_done([end]) - _work_done([trial]) + trial.work)
            # Stop unless the residuals fell threefold and can still fall towards the noise.
            if end.rms > noise / 3 or noise <= max(self.hints.noise, SETTLED):
                return end
            trial = end


def by_score(trial: Trial) -> float:
    """The key by which trials are sorted: the lowest score is the best."""
    return trial.score


def is_memoryless(trial: Trial) -> bool:
    """Whether the trial is a Lindblad equation without memory."""
    return trial.settings["ansatz"] == "markov"


def simplest(trials: Iterable[Trial]) -> Trial:
    """The trial whose family has the fewest parameters."""
    return min(trials, key=lambda trial: trial.family.size)


def _nominal_score(trial: Trial) -> float:
    """The score with every unknown counted as determined, which saves computing a Jacobian."""
    return information(trial.squares, trial.count, len(trial.x)) + trial.prior_penalty


def _distinct(trials: Sequence[Trial]) -> list[Trial]:
    """The trials without those that are heading for the same minimum as an earlier one.

    That is assumed for two of the same kind whose fitted values agree to a tenth of the residuals.

    The kind is the description of the model, which names its form and size. The distance between
    two trials (fits) is the rms difference of their fitted values.
    """
    kept: list[Trial] = []
    for trial in trials:
        same_kind = [other for other in kept if other.description == trial.description]
        if all(trial.distance(other) > trial.rms / 10 for other in same_kind):
            kept.append(trial)
    return kept


def _work_done(trials: Iterable[Trial]) -> float:
    return sum(trial.work * trial.status.iterations for trial in trials)


def _attempt(start: Start) -> Trial | None:
    with suppress(*BREAKDOWNS):
        return start()
    return None


def descend_gradually(trial: Trial, rate: float, iterations: int = 20) -> Trial:
    """Descend on a growing window of time, and then for so many `iterations` on all the data.

    On a short window the misfit has few minima, because no oscillation has had time to slip a
    cycle, and each window hands the next a start that is already in phase. `rate` is how fast the
    data change, so the first window, 4/rate, holds most of a cycle.

    Each window is 2.5 times as long as the last, until one would reach 70% of the last time.
    `ROUGH` is the relative fall in cost at which a descent that only ranks a start may stop.
    """
    first, last = trial.observations.times[[0, -1]]
    window = max(4 / rate, (last - first) / 16)  # at most three windows before the whole
    while first + window < 0.7 * last:
        trial = trial.descend(_FEW_ITERATIONS, tolerance=3 * ROUGH, until=first + window)
        window *= 2.5
    return trial.descend(iterations, tolerance=ROUGH / 3)
