"""Which Padé orders and structures to try, from where, and on how fine a grid."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from memkern.ansatz.pade.entries import charges
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.options import Pade
from memkern.ansatz.structure import Structure, usual_structures
from memkern.errors import FitError, InputError
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.pade import smoothing, starts
from memkern.learn.pade.loss import Loss, family_of, first_step
from memkern.learn.pade.project import carried_over, pole_guesses
from memkern.learn.pade.seeds import evenly_sampled, regression
from memkern.learn.pade.smoothing import CLOSE_ENOUGH, descend_briefly, nothing_left
from memkern.learn.pade.symmetry import ruled_out
from memkern.learn.search import Search
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial
from memkern.model import Model

MANY_PARAMETERS = 150
"""Beyond this, a factorisation of the Jacobian costs more than it is worth."""

UNSETTLED = 0.15
"""An :func:`early_change` between two orders that leaves the higher one a few per cent off."""

_NO_MEMORY = -1  # in place of a degree
_SHARED_DEGREES = (0, 2, 4, 7, 11, 16, 22, 28)  # each resolves about half as much again
_OTHER_DEGREES = (0, 1, 2, 3, 4, 5, 6)  # free denominators are ill conditioned beyond these
_FIRST_ALPHA = 1e-6  # midway, in decades, between what exact and noisy data ask for
_MOST_PARAMETERS = 750  # in an automatic fit, to keep it within a minute
_RESOLUTION = 0.3  # found best, to a factor of two, on algebraic and oscillating kernels
_MOST_STEPS = 8192  # times the levels; likewise


def on_fine_grid(
    trial: Trial, loss: Loss, descend: Callable[[Trial], Trial], halvings: int
) -> tuple[Trial, bool]:
    """Refit on finer grids until the scheme's error is small beside the residuals.

    Also returns whether that was achieved. The paper's scheme is left on the data's grid.
    """
    for left in range(halvings, -1, -1):
        family = family_of(trial)
        if family.order == 2:
            break
        try:
            finer = loss.trial(family.with_step(family.step / 2), trial.settings["alpha"], trial.x)
            error = trial.distance(finer)
            # A fifth of the residual adds 2% to it. The floors are what each form can reach.
            if error <= max(0.2 * trial.rms, CLOSE_ENOUGH / 3 if family.form == "shared" else 1e-8):
                break
            if not left or family.window / family.step * family.dimension > _MOST_STEPS:
                return trial, False
            trial = descend(finer)
        except BREAKDOWNS:
            return trial, False
    return trial, True


def early_change(one: Trial, other: Trial) -> float:
    """How far the other's kernel is from this one's at lag 0, as a share of this one's largest."""
    lags = np.append(0, one.observations.times[:20])
    kernels = [
        family_of(trial).model(trial.point.parameters).samples(lags) for trial in (one, other)
    ]
    largest = np.linalg.norm(kernels[0], axis=(1, 2)).max()
    return float(np.linalg.norm(kernels[0][0] - kernels[1][0]) / largest) if largest else 0.0


def _stopped_paying(found: list[Trial]) -> bool:
    """Whether to stop climbing through the orders."""
    idle, best, last = 0, found[0], found[-1]
    before = None
    for trial in found[1:]:
        gained = trial.score < best.score and trial.rms < 0.95 * best.rms
        idle, before = 0 if gained else idle + 1, best
        best = min(best, trial, key=lambda one: one.score)
    if before is None:
        return last.rms < CLOSE_ENOUGH
    # The kernel at lag 0 is a second derivative of the data, and settles long after the states do.
    if last.rms < SMALL and early_change(last, found[-2]) > UNSETTLED and family_of(last).q < 16:
        return False
    if last.rms < CLOSE_ENOUGH:
        return True
    if before.rms / 2 < last.rms < 3 * SMALL:  # small already, and no longer halving
        return True
    if nothing_left(before):
        return idle >= 1
    # Low orders can all miss an oscillating kernel, so a misfit is given time to improve.
    return idle >= 2 and family_of(last).q > 10


@dataclass(frozen=True)
class StartOptions:
    """What the user said about starts; see :class:`~memkern.learn.pade.learner.PadeLearner`."""

    seeding: str | Model
    count: int | None
    method: str | None
    iterations: int


class Orders:
    """The candidates of a Padé fit. What `ansatz` and `alpha` leave as None is varied."""

    def __init__(
        self, search: Search, loss: Loss, ansatz: Pade, alpha: float | None, options: StartOptions
    ) -> None:
        self.search, self.loss, self.ansatz = search, loss, ansatz
        self.alpha, self.options, self.data = alpha, options, loss.observations.data
        self.step = first_step(self.data, ansatz.scheme)

    def trials(self) -> list[Trial]:
        """Candidates of rising order in each structure, from the most symmetric."""
        ansatz, structures = self.ansatz, self._structures()
        if ansatz.q is not None and self.alpha is not None and len(structures) == 1:
            only = self._best_start(self._blank(ansatz.q, structures[0]))
            only.freedom = len(only.x)
            return [only]
        degrees = list(_SHARED_DEGREES if ansatz.denominator == "shared" else _OTHER_DEGREES)
        if ansatz.q is not None or ansatz.entries == ():
            degrees = [ansatz.q or 0]
        elif isinstance(ansatz.generator, str | Structure | None):
            degrees.insert(0, _NO_MEMORY)
        found: list[Trial] = []
        for structure in structures:
            if self._worth_climbing(structure, found):
                ladder: list[Trial] = []
                for q in degrees:
                    best = min(ladder, key=lambda trial: trial.score, default=None)
                    if (trial := self._attempt(structure, q, best)) is not None:
                        ladder.append(trial)
                        if _stopped_paying(ladder):
                            break
                found += ladder
        if not found:
            raise FitError("No Padé candidate could be fitted. Try ansatz='exponential'.")
        return found

    def _worth_climbing(self, structure: str | Structure, found: list[Trial]) -> bool:
        """One try at the best order so far, added to `found`, shows whether less symmetry helps."""
        if not found:
            return True
        best = min(found, key=lambda one: one.score)
        q = family_of(best).q if family_of(best).groups else _NO_MEMORY
        large = self._blank(q, structure).family.size > 2 * MANY_PARAMETERS
        if best.rms <= SMALL or (large and nothing_left(best)):
            return False
        if (probe := self._attempt(structure, q, best)) is None:
            return True
        found.append(probe)
        halves_the_squares = probe.rms < 0.7 * best.rms
        return halves_the_squares or (probe.score < best.score and nothing_left(best))

    def _structures(self) -> list[str | Structure]:
        if self.ansatz.structure is not None:
            return [self.ansatz.structure]
        usual = usual_structures(self.data.dimension)
        if names := self.ansatz.entries:
            return [next(s for s in usual if all(len(set(charges(b, s))) == 1 for b in names))]
        if excluded := ruled_out(self.data, usual[:-1]):
            broken = " and ".join(map(str, excluded))
            self.search.remarks.append(f"The data themselves break the symmetry {broken}.")
        return [structure for structure in usual if structure not in excluded]

    def _blank(self, q: int, structure: str | Structure, like: Trial | None = None) -> Trial:
        """A trial at zero for one order and structure, with the α and the grid of `like`."""
        ansatz, data = replace(self.ansatz, structure=structure), self.data
        alpha, step = _FIRST_ALPHA, self.step
        if like is not None:  # a higher order may need less smoothing than a lower one did
            alpha, step = min(like.settings["alpha"], 10 * _FIRST_ALPHA), family_of(like).step
        if q == _NO_MEMORY or ansatz.entries == ():
            ansatz, alpha = replace(ansatz, q=0, r=0, entries=()), 1e-12  # only keeps A finite
        elif ansatz.q is None:
            ansatz = replace(ansatz, q=q, r=q + 1 + (ansatz.denominator == "shared"))
        family = PadeFamily(ansatz, data.dimension, float(data.times[-1]), step)
        if family.size == 0:
            raise InputError("With A fixed and no entries in the kernel, there is nothing to fit.")
        if self.alpha == 0 and family.size > data.measured.sum() and self.ansatz.q is not None:
            raise InputError(
                f"Too few points: {data.measured.sum()} values cannot fix {family.size} parameters "
                "with alpha = 0. Lower the order, or give alpha a positive value."
            )
        return self.loss.trial(family, alpha if self.alpha is None else self.alpha)

    def _best_start(self, blank: Trial) -> Trial:
        """The best of several starts, for degrees that the user gave."""
        family, options, rng = family_of(blank), self.options, self.search.rng
        if isinstance(options.seeding, Model):
            guesses = list(islice(pole_guesses(family, rng), 3))
            carried = carried_over(options.seeding, family, self.loss.lags(family), guesses)
            return replace(blank, x=blank.objective.pack(carried))
        seeds = starts.seeds_from_data(blank, self.data, options.seeding, rng)
        return starts.best_start(
            self.search, blank, seeds, options.count, options.method, options.iterations
        )

    def _nearest_pole(self, family: PadeFamily) -> float:
        """How near a shared pole may start.

        Near lag 0, degree q resolves features of about distance/q². Any that are narrower than the
        first sampling interval cannot be told from A, and would be used for a spike.
        """
        interval = np.median(np.diff(self.data.times[:8]))
        return float(min(_RESOLUTION * family.q**2 * interval, family.window)) * (
            family.form == "shared"
        )

    def _quick_start(self, blank: Trial, earlier: Trial | None) -> Trial:
        """The best of a few regressions, and of a smaller candidate carried over."""
        family, data, objective = family_of(blank), self.data, blank.objective
        count = 3 if family.groups and family.size <= 2 * MANY_PARAMETERS else 1
        guesses = list(
            islice(pole_guesses(family, self.search.rng, self._nearest_pole(family)), count)
        )
        grid, states = evenly_sampled(data, int(np.clip(len(data.times), 64, starts.LONGEST_GRID)))
        seeds = [one for guess in guesses for one in regression(family, guess, grid, states)]
        points = [starts.best_seed(objective, seeds)]
        if earlier is not None:
            # Start with the poles a little further out than the earlier ones, and barely apart.
            model = family_of(earlier).model(earlier.point.parameters)
            distance = max(
                family.unit / np.abs(model.rates).mean() * 1.1, self._nearest_pole(family)
            )
            distance = min(distance, family.window)
            guess = family.blank(distance * np.geomspace(0.99, 1.01, family.r))
            carried = carried_over(model, family, self.loss.lags(family), [guess], 0)
            points.append(objective.pack(carried, earlier.point))
        return min((replace(blank, x=x) for x in points), key=lambda trial: trial.cost)

    def _attempt(self, structure: str | Structure, q: int, best: Trial | None) -> Trial | None:
        """One candidate, or None if it is too large or cannot be fitted."""
        earlier = best if best is not None and family_of(best).groups else None
        blank = self._blank(q, structure, earlier)
        if self.ansatz.q is None and blank.family.size > _MOST_PARAMETERS:
            return None
        with suppress(*BREAKDOWNS):
            given = earlier is None and (
                self.ansatz.q is not None or self.options.seeding != "data"
            )
            start = self._best_start(blank) if given else self._quick_start(blank, earlier)
            trial, _ = on_fine_grid(descend_briefly(start), self.loss, descend_briefly, halvings=1)
            if self.alpha is None and family_of(trial).groups:
                return smoothing.with_best_alpha(trial, self.loss)
            return smoothing.scored(trial)
        return None
