"""The search for the best modes of each size."""

from dataclasses import replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from memkern.errors import FitError
from memkern.learn.exponential.modal import ModalFit, Modes, refine, remix
from memkern.learn.exponential.seeds import Dictionary, Hankel, no_modes, reduce
from memkern.learn.exponential.signals import Signals, with_rank
from memkern.learn.thresholds import EXACT, SMALL

_BUDGET = 2.2e10
"""The arithmetic after which a search stops widening: a few seconds' worth, but repeatable.

Half of it is allowed once the best fit leaves only noise, as then little is left to gain.
"""

CLOSE = 10.0
"""A fit that trails by less than this, about half the price of a mode, may still be preferred."""

_MOST_MODES = 40  # or six for each output; only exact data of a bath with a long tail reach it
_MOST_UNKNOWNS = 3000  # an iteration then takes three seconds
_ITERATIONS = 30  # for a candidate; one that needs more has modes to spare
_ROUNDS = 4  # of renewing a noise level or an interpolation, each of which at least halves it
_SMOOTH = 0.5  # residuals more correlated than this are mostly misfit
_STIFF = 10.0  # the fastest decay of a freed mode, per sampling interval: gone by the second sample


class Effort(IntEnum):
    """How hard a sector is searched."""

    MEMORYLESS = 0  # the data break its symmetry
    BRIEF = 1  # another structure has left nothing but noise, so it is only shown
    FULL = 2


def polish(fit: ModalFit, iterations: int, *, final: bool = False, bar: float = np.inf) -> ModalFit:
    """Refine a fit, renewing the noise level and the initial states as the residuals fall.

    Against noise, it stops when a step gains far less than one unit of χ². Smooth residuals are
    the error of truncation, which no amount of refinement removes, so a per cent is enough there.
    It also stops when the score falls too slowly to get below `bar`.
    """
    used, step = 0, 0.002 if final else 0.1  # in units of χ²
    for _ in range(_ROUNDS):
        before = fit
        tolerance = 1e-2 if fit.correlation > _SMOOTH else step / fit.signals.count
        needed = fit.shortfall(bar) or -np.inf
        fit = remix(refine(fit.signals, fit.modes, fit.noise, iterations, tolerance, needed))
        used += fit.status.iterations
        # Another round pays if the noise has halved, or in the final polish if it fell at all.
        settled = fit.noise > (0.999 if final else 0.5) * before.noise and fit.status.converged
        if fit.exact or settled or used >= iterations * (3 if final else 1):
            break
    return replace(fit, status=replace(fit.status, iterations=used))


class _Table:
    """Keeps the best fit of each size, and improves the table by local moves.

    With `every`, each size is wanted for itself. Otherwise only the best score matters, and a
    descent is given up when it cannot come close to that.
    """

    def __init__(self, signals: Signals, order: int | None, *, every: bool = False) -> None:
        self.signals, self.every = signals, every
        self.table, self.starts, self.work = dict[int, ModalFit](), dict[int, ModalFit](), 0.0
        sector, seen = signals.sector, int(signals.seen.sum())
        self.stride = 1 + sector.rotating
        self.smallest = (signals.rank - sector.driven) * self.stride
        self.memoryless = seen * self.stride
        # Past half as many parameters as independent values, modes start to wiggle between samples.
        independent = signals.lengths.sum() * signals.rank / len(signals.coefficients)
        affordable = max(int(0.5 * independent / max(seen + signals.rank, 1)), self.memoryless)
        wanted = max(_MOST_MODES, 6 * seen) if order is None else self.memoryless + order
        affordable = min(affordable, max(_MOST_UNKNOWNS // (1 + signals.rank), self.memoryless))
        self.largest = max(min(wanted, affordable), self.smallest) if signals.rank else 0

    @cached_property
    def dictionary(self) -> Dictionary:
        return Dictionary(self.signals)

    @property
    def best(self) -> ModalFit:
        return min(self.table.values(), key=lambda fit: fit.score)

    @property
    def spent(self) -> bool:
        return self.work > _BUDGET / (2 if self.best.white and not self.every else 1)

    def start(self, signals: Signals, modes: Modes, noise: float) -> ModalFit | None:
        """The fit at `modes` with only the outputs solved for."""
        if not self.smallest <= modes.size <= self.largest:
            return None
        try:
            return refine(signals, modes, noise, 0)
        except (FitError, np.linalg.LinAlgError):
            return None

    def _bar(self, size: int) -> float:
        """The score that a fit of this size must reach to be of use."""
        own = self.table[size].score if size in self.table else np.inf
        # The memoryless fit is a hint for other learners. Near round-off, descents go in bursts.
        if self.every or not self.table or self.best.noise < SMALL:
            return np.inf
        return own if size == self.memoryless else min(own, self.best.score + CLOSE)

    def offer(self, start: ModalFit | None) -> None:
        if start is None:
            return
        fit = start if start.exact else polish(start, _ITERATIONS, bar=self._bar(start.modes.size))
        size, signals = fit.modes.size, fit.signals.compressed
        # Fitted to timings: the Gram matrices, the solve, and the overhead of Python.
        shared = np.all(signals.weights == signals.weights[0])
        rows = signals.values[0].size if shared else signals.values.size
        each = 30 * rows * size**2 + (size * (1 + signals.rank)) ** 3 + 1.5e7
        self.work += fit.status.iterations * each
        # A smaller gain is the same minimum again.
        if size not in self.table or fit.score < self.table[size].score - 0.05:
            self.table[size] = fit

    def ladder(self, guide: ModalFit | None, *, every: bool) -> None:
        """Rank the Hankel estimates of all sizes, and refine the promising ones."""
        signals = self.signals if guide is None else guide.signals
        hankel = Hankel(signals, self.largest, guide)
        noise = min(signals.roughness, EXACT if signals.roughness < SMALL else np.inf)
        starts: list[ModalFit] = []
        size, top = max(self.smallest, self.stride), min(self.largest, hankel.largest)
        while size <= top:
            if found := self.start(signals, hankel.modes(size), noise):
                starts.append(found)
                leader = min(starts, key=lambda fit: fit.score)
                # Unrefined scores scatter, so look well past the leader, unless it left only noise.
                reach = 4 if leader.white else leader.modes.size + 8 + self.memoryless
                if not every and (found.exact or size > leader.modes.size + reach):
                    break
            size += self.stride
        ranked = sorted(starts, key=lambda fit: fit.score)
        self.starts = {start.modes.size: start for start in ranked[2:]}
        for start in ranked if every else ranked[:2]:
            self.offer(start)
        if guide is None and not every:
            self.offer(self.starts.pop(self.memoryless, None))

    def expand(self, fit: ModalFit) -> None:
        """Try the neighbours of a fit."""
        best, size = self.best, fit.modes.size
        smaller, larger = True, not fit.exact
        if best.white and not self.every:
            # Beyond the best there is only noise to fit, and a misfit short of it can only grow.
            smaller, larger = size >= best.modes.size or fit.white, size <= best.modes.size
        proposals = reduce(fit) if smaller else []
        if larger:
            proposals += self.dictionary.extend(fit)
        for modes in proposals:
            self.offer(self.start(fit.signals, modes, fit.noise))
        for near in range(size - 2 if smaller else size, size + 3 if larger else size):
            if self.spent and self.best.white:
                return
            self.offer(self.starts.pop(near, None))

    def seed(self) -> None:
        """Fill the table from Hankel estimates."""
        signals = self.signals
        grown = refine(signals, no_modes(signals), 0.0, 0)
        if not self.largest or not self.smallest:
            self.table[0] = grown
        if not self.largest:
            return
        self.ladder(None, every=self.every)
        while not self.table and grown.modes.size < self.smallest:  # too few times for a Hankel
            grown = refine(signals, self.dictionary.extend(grown)[0], signals.roughness, 10)
            self.offer(grown if grown.modes.size >= self.smallest else None)
        for _ in range(0 if signals.regular else 1 + _ROUNDS):
            before = self.best
            if before.correlation < 0.3 and before.noise > SMALL:
                break  # interpolation was not the limit: noise is
            self.ladder(before, every=False)
            if before.exact or self.best.noise > 0.5 * before.noise:
                break

    def widen(self) -> None:
        """Expand every fit that trails the best by less than the price of a pair of modes."""
        signals, expanded = self.signals, list[ModalFit]()
        price = 2 * (signals.seen.sum() + signals.rank) * np.log(signals.count)
        while self.largest and not self.spent:
            margin = np.inf if self.every else 0 if self.best.exact else price
            limit = self.best.score + margin
            waiting = [f for f in self.table.values() if f.score <= limit and f not in expanded]
            if not waiting:
                break
            expanded.append(min(waiting, key=lambda fit: fit.score))
            self.expand(expanded[-1])

    def run(self, *, widen: bool = True) -> list[ModalFit]:
        """The fits, the best first."""
        self.seed()
        if widen:
            self.widen()
        return sorted(self.table.values(), key=lambda fit: fit.score)


def _with_stiff_modes(fits: list[ModalFit]) -> list[ModalFit]:
    """Let modes decay within one sampling interval, if a fit clearly needs that.

    Such a mode shows in the first sample or two only, yet its rate enters the kernel squared. Let
    in freely, it would trade a negligible residual for a spike in the kernel at lag zero.
    """
    best, freed = fits[0], []
    bar = best.score - CLOSE if best.noise > SMALL else np.inf
    for fit in [] if best.exact else fits[:6]:  # the rest trail too far for one sample to matter
        signals = fit.signals
        if np.any(-fit.modes.poles.real * signals.step > 0.99 * signals.fastest):
            freed.append(
                polish(replace(fit, signals=replace(signals, fastest=_STIFF)), 50, bar=bar)
            )
    # On exact data any freedom lowers the score, so there it must gain a digit and a half.
    needed = [
        fit
        for fit in freed
        if fit.score < best.score - CLOSE and (best.noise > SMALL or fit.noise < best.noise / 30)
    ]
    return sorted([*needed, *fits], key=lambda fit: fit.score)


def asymmetry(signals: Signals) -> float:
    """How far the data break this sector's symmetry; see :attr:`Signals.asymmetry`."""
    return with_rank(signals, signals.roughness).asymmetry if signals.count else 0.0


def best_of_each_size(signals: Signals, order: int | None, effort: Effort) -> list[ModalFit]:
    """The best fit found at each size, the best first.

    Without `order`, sizes far from the best are left out. With it, all are tried that could give
    up to that many exponentials.
    """
    if not signals.count:
        signals = with_rank(signals, 1.0)
        return [refine(signals, no_modes(signals), 0.0, 0)]
    ranked = with_rank(signals, signals.roughness)
    if effort is Effort.MEMORYLESS:
        return _Table(ranked, 0).run()
    if effort is Effort.BRIEF:
        return _Table(ranked, order).run(widen=False)
    while True:
        fits = _Table(ranked, order, every=order is not None).run()
        # Coarse sampling passes for noise, and can hide a response. The residuals know better.
        white = fits[0].noise * np.sqrt(max(1 - fits[0].correlation, 0))
        again = with_rank(signals, min(signals.roughness, white))
        if again.rank <= ranked.rank:
            return _with_stiff_modes(fits)
        ranked = again
