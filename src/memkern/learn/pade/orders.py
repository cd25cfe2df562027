"""Which Padé degrees and structures to try, from where, and on how fine a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from operator import attrgetter

import numpy as np

from memkern._checks import Array
from memkern.ansatz.pade.entries import is_allowed
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.options import Pade
from memkern.ansatz.structure import Structure, usual_structures
from memkern.errors import FitError, InputError
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.pade.loss import Loss, descend, family_of
from memkern.learn.pade.project import pole_guesses
from memkern.learn.pade.seeds import evenly_sampled, regression_seed, seeds
from memkern.learn.pade.smoothing import (
    descend_briefly,
    residuals_are_white,
    scored,
    with_best_alpha,
)
from memkern.learn.search import Search
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import SETTLED, Trial
from memkern.model import Model

_SHARED_DEGREES = (0, 2, 4, 7, 11, 16, 22, 28)  # each resolves about half as much again
_OTHER_DEGREES = range(7)  # free denominators are ill conditioned beyond these
_FIRST_ALPHA = 1e-6  # midway, in decades, between what exact and noisy data ask for
_MOST_PARAMETERS = 750  # in an automatic fit, to keep it within a minute
_STEPS_PER_CYCLE = 14  # they give the sixth-order scheme about five digits
_FEWEST_STEPS = 64  # in the window; fewer would save no time
_LARGEST_GRID = 8192  # steps times levels, beyond which an iteration takes seconds
_SCREENING_ITERATIONS = 30  # for each start, before the best goes on

by_score = attrgetter("score")
"""The key by which trials are compared. The lowest score is the best."""


def on_fine_grid(trial: Trial, loss: Loss, refit: Callable[[Trial], Trial]) -> tuple[Trial, bool]:
    """Halve the solver's step, and `refit`, until the scheme's error is small beside the residuals.

    That error is estimated by how far the fitted values move when the step is halved. Returns the
    last trial, and whether its grid is fine enough. The paper's scheme stays on the data's grid.

    `trial` is a fit of a rational kernel, and `loss` rebuilds its objective on a new grid with the
    same penalty weight α. The paper's scheme is Crank–Nicolson. The grid is not fine enough if it
    would become too large first, or if the model breaks down.
    """
    family = family_of(trial)
    while family.ansatz.scheme != "crank-nicolson":
        family = family.with_step(family.step / 2)
        finer = loss.trial(family, trial.settings["alpha"], trial.x)
        try:
            # An error of a quarter of the residuals adds 3% to them.
            if trial.distance(finer) <= max(trial.rms / 4, 1e-8):
                break
            if family.window / family.step * family.dimension > _LARGEST_GRID:
                return trial, False
            trial = refit(finer)
        except BREAKDOWNS:
            return trial, False
    return trial, True


def _less_symmetry_could_win(best: Trial) -> bool:
    """Whether the residuals of `best` could hold enough for a less symmetric model to explain.

    Small residuals are taken for truncation. N residuals that look white can hide a misfit of
    about 4√N in χ² at most. Dropping a symmetry adds roughly as many parameters as there are
    already, and each adds ln N to the criterion.

    `best` is the leading fit of a rational kernel, and the criterion is the Bayesian one. The
    truncation is that of the kernel's degree. Residuals that are not white can hide any misfit.
    """
    if best.rms <= SMALL:
        return False
    hidden_misfit = 4 * np.sqrt(best.count)
    extra_penalty = best.family.size * np.log(best.count)
    return not residuals_are_white(best) or bool(hidden_misfit > extra_penalty)


def _fastest_cycles(states: Array) -> int:
    """How many cycles the fastest oscillation makes in evenly sampled `states` (N, n, K).

    It is the highest frequency in their power spectrum that stands out: above a thousandth of the
    peak, and ten times the median, which noise seldom reaches.

    The axes are times, coordinates and trajectories. A Hann taper limits leakage, and the index of
    a Fourier component is its number of cycles. The result is 0 if none stands out.
    """
    tapered = (states - states.mean(axis=0)) * np.hanning(len(states))[:, None, None]
    power = np.sum(np.abs(np.fft.rfft(tapered, axis=0)) ** 2, axis=(1, 2))
    threshold = max(1e-3 * power.max(), 10 * np.median(power))
    return int(np.flatnonzero(power > threshold).max(initial=0))


@dataclass(frozen=True)
class Orders:
    """The candidates of a Padé fit. What `ansatz` and `alpha` leave as None is varied.

    Attributes
    ----------
    search : Search
    loss : Loss
    ansatz : Pade
        With its denominator and time scale given.
    alpha, seeding, starts, method, max_iterations
        The options of :class:`~memkern.learn.pade.learner.PadeLearner`.
    """

    search: Search
    loss: Loss
    ansatz: Pade
    alpha: float | None
    seeding: str | Model
    starts: int | None
    method: str | None
    max_iterations: int

    def trials(self) -> list[Trial]:
        """Fit candidates of rising degree in each structure, from the most symmetric.

        A less symmetric structure is first tried at the best degree so far, and searched in full
        only if that improves the score.

        A structure is a symmetry of the dynamics, and the score is the information criterion. q is
        the degree of the kernel's numerator, and α the weight of the penalty that smooths it. Each
        is None unless the user gave it.
        """
        structures = self._structures()
        # With nothing to choose there is one candidate, and all its unknowns are counted.
        if self.ansatz.q is not None and self.alpha is not None and len(structures) == 1:
            trial = self._best_of_starts(self._unfitted(self._sizes(structures[0])[0]))
            trial.freedom = len(trial.x)
            return [trial]

        trials: list[Trial] = []
        for structure in structures:
            if trials:
                best = min(trials, key=by_score)
                if not _less_symmetry_could_win(best):
                    break
                same_degree = replace(family_of(best).ansatz, structure=structure)
                trials += self._raise_degree([same_degree])
                # Go on to the next structure if this one gained nothing, or has no other degree.
                if min(trials, key=by_score) is best or self.ansatz.q is not None:
                    continue
            trials += self._raise_degree(self._sizes(structure))
        if not trials:
            raise FitError("No Padé candidate could be fitted. Try ansatz='exponential'.")
        return trials

    def _structures(self) -> list[str | Structure]:
        """The structures to try: the one given, the first that allows the entries, or all.

        A structure is a symmetry of the dynamics, and the most symmetric comes first. The entries
        are the elements of the kernel that the user named as the only ones that may differ from
        zero.
        """
        if self.ansatz.structure is not None:
            return [self.ansatz.structure]
        entries = self.ansatz.entries or ()
        allowing: list[str | Structure] = [
            structure
            for structure in usual_structures(self.search.observations.dimension)
            if all(is_allowed(name, structure) for name in entries)
        ]
        return allowing[:1] if entries else allowing

    def _sizes(self, structure: str | Structure) -> list[Pade]:
        """The ansätze to try in one structure, from the smallest.

        Unless the degrees are given, the denominator's exceeds the numerator's, so that the kernel
        decays. If A is learned, a model without memory comes first.

        A structure is a symmetry. q and r are the degrees of the kernel's numerator and
        denominator, and `entries` are its elements that may differ from zero. A is the time-local
        generator, which is learned unless the user gave it as an array.
        """
        ansatz = replace(self.ansatz, structure=structure)
        no_memory = replace(ansatz, q=0, r=0, entries=())
        if ansatz.entries == ():
            return [no_memory]
        if ansatz.q is not None:
            return [ansatz]
        if ansatz.denominator == "shared":
            sizes = [replace(ansatz, q=q, r=q + 2) for q in _SHARED_DEGREES]
        else:
            sizes = [replace(ansatz, q=q, r=q + 1) for q in _OTHER_DEGREES]
        return sizes if isinstance(ansatz.generator, np.ndarray) else [no_memory, *sizes]

    def _raise_degree(self, sizes: list[Pade]) -> list[Trial]:
        """Fit the ansätze in turn, until the data are matched or the score stops improving.

        Every low degree can fail to follow a kernel that oscillates. So while the residuals are
        more than noise, the search goes on at least to the middle of the list.

        `sizes` are Padé ansätze of rising degree, and the score is the information criterion. One
        that breaks down is skipped. If the user gave no numerator degree q, the search also ends at
        the limit on parameters.
        """
        trials: list[Trial] = []
        for index, ansatz in enumerate(sizes):
            unfitted = self._unfitted(ansatz)
            if self.ansatz.q is None and unfitted.family.size > _MOST_PARAMETERS:
                break
            try:
                trial = self._fit(unfitted)
            except BREAKDOWNS:
                continue
            self.search.tick()
            trials.append(trial)
            best = min(trials, key=by_score)
            if trial.rms < SETTLED:  # or exact data would ask for every degree
                break
            if trial is not best and (residuals_are_white(best) or index > len(sizes) / 2):
                break
        return trials

    @cached_property
    def _first_step(self) -> float:
        """The solver's step at the start of a fit.

        The paper's scheme takes the data's own. The other resolves their fastest oscillation.

        The paper's scheme is Crank–Nicolson, and it raises InputError unless the times are even and
        start at 0. The other is the high-order scheme.
        """
        data = self.search.trajectories.data
        times = data.times
        if self.ansatz.scheme != "crank-nicolson":
            _, states = evenly_sampled(data, times[-1] / _FEWEST_STEPS)
            steps = max(_STEPS_PER_CYCLE * _fastest_cycles(states), _FEWEST_STEPS)
            return float(times[-1] / steps)
        step = float(times[-1] / (len(times) - 1))
        # A thousandth of a step allows for times that were rounded in a file.
        if not np.allclose(times / step, np.arange(len(times)), rtol=0, atol=1e-3):
            raise InputError(
                "The Crank–Nicolson scheme needs evenly spaced times that start at 0. "
                "Use Pade(scheme='high-order') for these data."
            )
        return step

    def _unfitted(self, ansatz: Pade) -> Trial:
        """A trial of this ansatz with all parameters zero. Refuses one that cannot be fitted.

        A trial is a candidate fit. α is the weight of the penalty that smooths the kernel, and q
        the degree of its numerator. Each is None unless the user gave it. A is the time-local
        generator, and a family with no `groups` of kernel entries has no memory.
        """
        observations = self.search.observations
        window = float(observations.times[-1])
        family = PadeFamily(ansatz, observations.dimension, window, self._first_step)
        if family.size == 0:
            raise InputError("With A fixed and no entries in the kernel, there is nothing to fit.")
        if self.alpha == 0 and family.size > observations.count and self.ansatz.q is not None:
            raise InputError(
                f"Too few points: {observations.count} values cannot determine {family.size} "
                "parameters with alpha = 0. Lower the order, or give alpha a positive value."
            )
        # Without a kernel there is nothing to smooth, and the penalty need only keep A finite.
        first_alpha = _FIRST_ALPHA if family.groups else _FIRST_ALPHA**2
        return self.loss.trial(family, first_alpha if self.alpha is None else self.alpha)

    def _fit(self, unfitted: Trial) -> Trial:
        """Fit one candidate well enough to compare it with others, choose its α, and score it.

        α is the weight of the penalty that smooths the kernel, and is chosen only if the user gave
        none and there is a kernel. If the numerator's degree q is being searched, the default
        seeding takes one quick start from a linear regression. Otherwise several starts are
        compared. The solver's grid is then refined as far as needed.
        """
        if self.ansatz.q is None and self.seeding == "data":
            trial = self._best_regression(unfitted)
        else:
            trial = self._best_of_starts(unfitted)
        trial, _ = on_fine_grid(descend_briefly(trial), self.loss, descend_briefly)
        if self.alpha is None and family_of(trial).groups:
            trial = with_best_alpha(trial, self.loss)
        return scored(trial)

    def _best_regression(self, unfitted: Trial) -> Trial:
        """The trial moved to the best of the regression seeds, one for each guess at the poles.

        Near lag zero, a numerator of degree q over poles at the distance a resolves features of
        width about 3a/q². One narrower than the first sampling intervals cannot be told from a
        change of A, so the poles start no nearer than that allows.

        A regression seed fixes the poles of the rational kernel before lag zero, and finds its
        numerators and the generator A by linear least squares. The best has the lowest objective.
        """
        family = family_of(unfitted)
        data = self.search.trajectories.data
        first_interval = np.median(np.diff(data.times)[:4])
        nearest = min(family.q**2 * first_interval / 3, family.window)
        grid, states = evenly_sampled(data, family.step)
        starts = []
        for pole_distances in np.unique(np.maximum(pole_guesses(family), nearest), axis=0):
            seed = regression_seed(unfitted, pole_distances, grid, states)
            starts.append(replace(unfitted, x=unfitted.objective.pack(seed)))
        return min(starts, key=attrgetter("cost"))

    def _best_of_starts(self, unfitted: Trial) -> Trial:
        """Descend part of the way from several seeds, and return the lowest end.

        A seed is a vector of starting parameters for the candidate fit `unfitted`. Four are tried
        unless the user gave their number. A single seed is returned as it is, with no descent.
        """
        parameters = seeds(unfitted, self.search.trajectories.data, self.seeding, self.search.rng)
        starts = (replace(unfitted, x=unfitted.objective.pack(seed)) for seed in parameters)
        if self.starts == 1:  # there is nothing to compare, so the last descent does all the work
            return next(starts)
        iterations = min(self.max_iterations, _SCREENING_ITERATIONS)
        method = self.method or "normal"
        descents = (
            partial(descend, start, iterations, tolerance=1e-3, method=method) for start in starts
        )
        return self.search.multistart(islice(descents, self.starts or 4))[0]
