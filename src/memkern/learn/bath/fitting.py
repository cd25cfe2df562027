"""One sketch of a bath made into a trial, fitted, and deepened until its truncation is harmless."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from memkern.ansatz.bath.family import BathFamily, Sketch
from memkern.ansatz.structure import Structure
from memkern.errors import FitError, InputError
from memkern.learn.objective import Objective
from memkern.learn.search import Search
from memkern.learn.thresholds import SMALL, STRONG
from memkern.learn.trial import Settings, Trial

# The widths of the priors, for parameters in units of the typical rate. They are broad, and matter
# only where the data say nothing.
_WIDTHS = {
    "energy": 5.0,
    "jump": 1.0,
    "operator": 3.0,
    "log_decay": 3.0,
    "g": 3.0,
    "log_theta": 2.0,
    "asymmetry": 1.0,
    "theta": 1.0,
    "skew": 0.7,
    "white": 1.0,
}
# The first depth, by the number of auxiliary variables. An iteration then takes milliseconds.
_FIRST_DEPTHS = {1: 6, 2: 3}
_LEAST_ITERATIONS = 3  # a deeper hierarchy is of no use without these
_SLOWEST = 1e-3  # decay within the window; a slower one cannot be told from none
_FASTEST = 30.0  # times the typical rate; anything faster acts as white noise


def family_of(trial: Trial) -> BathFamily:
    """The family of a trial that a :class:`Fitter` made."""
    assert isinstance(trial.family, BathFamily)
    return trial.family


def sketch_of(trial: Trial) -> Sketch:
    return family_of(trial).sketch(trial.point.parameters)


def _iteration_cost(trial: Trial) -> float:
    """Fitted to timings: the overhead of Python rules up to 55 rows, and diagonalising beyond."""
    return trial.objective.observations.effort * (1 + (family_of(trial).rows / 55) ** 2.5)


def _describe(sketch: Sketch, structure: Structure) -> str:
    baths = [" + ".join(shape.name.lower() for shape, _ in one.terms) for one in sketch.couplings]
    damping = "" if sketch.damping is None else ", damped"
    return f"{structure}, bath{'s' * (len(baths) > 1)} ({'; '.join(baths)}){damping}"


@dataclass
class Fitter:
    """Makes and fits the bath trials of one search, on hierarchies of at most `most_rows`.

    `budget` is the work that it may still do, in iterations of the smallest hierarchy. It is not
    a time, so results repeat.
    """

    search: Search
    most_rows: int
    budget: float

    def affordable(self, trial: Trial) -> int:
        """How many iterations of this trial the budget still covers."""
        return int(self.budget / _iteration_cost(trial))

    def charge(self, trial: Trial, iterations: int) -> None:
        self.budget -= iterations * _iteration_cost(trial)

    @cached_property
    def _highest(self) -> float:
        """The highest rate or frequency that the data could show, in units of the typical one."""
        hints, times = self.search.hints, self.search.observations.times
        resolved = 2 / np.median(np.diff(times, prepend=0)[-max(len(times) - 1, 1) :]) / hints.rate
        suspected = [2 * frequency / hints.rate for frequency, _, _ in hints.lines]
        return max([float(np.clip(resolved, 4, _FASTEST)), *suspected])

    def _family(self, sketch: Sketch, structure: Structure, depth: int) -> BathFamily | None:
        try:
            family = BathFamily(structure, sketch, self.search.hints.rate, depth)
        except InputError:  # larger than any that can be solved
            return None
        return family if family.rows <= self.most_rows else None

    def trial(
        self, sketch: Sketch, structure: Structure, like: Trial | None, depth: int | None = None
    ) -> Trial:
        """A start at `sketch`, with the preparations and apparatus of `like`.

        It is as deep as asked, or as the limit on rows allows.
        """
        lines = sum("frequency" in shape.value for shape, _ in sketch.terms)
        variables = len(sketch.terms) + lines
        depth = depth or (_FIRST_DEPTHS.get(variables, 2) if structure.dimension == 2 else 2)
        while (family := self._family(sketch, structure, depth)) is None:
            if (depth := depth - 1) < 1:
                raise FitError("These baths are too large to fit. Ask for fewer baths or terms.")
        hints, seen, highest = self.search.hints, self.search.observations, self._highest
        limits = {
            "log_decay": (np.log(_SLOWEST / (hints.rate * seen.times[-1])), np.log(highest)),
            "frequency": (-2 * highest, 2 * highest),
            "asymmetry": (-1, 1),
            "log_theta": (-5, np.log(2.9 * np.pi)),  # at 3π a further Matsubara term is negative
            "white": (0, np.inf),
        }
        lower, upper = np.array([limits.get(name, (-np.inf, np.inf)) for name in family.names]).T
        widths = np.array([(_WIDTHS | {"frequency": highest})[name] for name in family.names])
        # Jumps enter squared, and those that the data do not ask for would stall a plain descent.
        curved = sketch.damping is not None
        noise = max(hints.noise, SMALL)
        objective = Objective(family, seen, noise, widths, limits=(lower, upper), curved=curved)
        counts = len(sketch.couplings), len(sketch.terms)
        return Trial(
            objective,
            objective.pack(family.start, None if like is None else like.point),
            _describe(sketch, structure),
            Settings(
                ansatz="bath",
                structure=str(structure),
                baths=counts[0],
                terms=counts[1],
                depth=depth,
            ),
            # A further term is the best of a scan's many, and a line the best of many frequencies.
            prior_penalty=STRONG * (counts[1] - 1 + lines / 2),
        )

    def deeper(self, trial: Trial) -> Trial | None:
        """The same point on a hierarchy a third deeper, or None if that would be too large."""
        family = family_of(trial)
        depth = family.depth + max(family.depth // 3, 1)
        deeper = self.trial(sketch_of(trial), family.structure, trial, depth)
        deeper.status = replace(trial.status, converged=False)
        return deeper if family_of(deeper).depth > family.depth else None

    def converge(
        self, trial: Trial, share: float, iterations: int, hopeless: float = np.inf
    ) -> Trial:
        """Deepen until that moves the fitted values by a mere `share` of the residuals. Descend.

        A shallow hierarchy can imitate what no Gaussian bath does, such as a defect. So it gives up
        when going deeper makes the fit worse, with a score above `hopeless`.
        """
        while (deeper := self.deeper(trial)) and self.affordable(deeper) >= _LEAST_ITERATIONS:
            if trial.distance(deeper) <= share * trial.rms or deeper.squares == np.inf:
                break
            before, trial = trial, self.descend(deeper, _LEAST_ITERATIONS)
            if trial.squares > before.squares and trial.score > hopeless:
                return trial
        return self.descend(trial, iterations)

    def descend(self, trial: Trial, iterations: int) -> Trial:
        """Descend at the present depth, as far as the budget allows."""
        after = self.search.converge(trial, max(min(iterations, self.affordable(trial)), 2))
        self.charge(after, 1 + after.status.iterations - trial.status.iterations)
        return after
