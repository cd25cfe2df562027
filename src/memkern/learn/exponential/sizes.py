"""The search for the best modes of each size."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from memkern.errors import FitError
from memkern.learn.exponential.modal import ModalFit, Modes, refine, remix
from memkern.learn.exponential.seeds import Dictionary, Hankel, no_modes, reduce
from memkern.learn.exponential.signals import Signals, with_rank
from memkern.learn.thresholds import EXACT, SMALL

_BUDGET = 4e10
"""The arithmetic after which a search stops widening. It is not a time, so results repeat."""


def polish(fit: ModalFit, iterations: int, *, final: bool = False) -> ModalFit:
    """Refine a fit, renewing the noise level and the initial states as the residuals fall.

    Against noise, it stops when a step gains far less than one unit of χ². Smooth residuals are
    the error of truncation, which no amount of refinement removes, so a per cent is enough there.
    """
    used = 0
    for _ in range(4):
        before = fit
        tolerance = 1e-2 if fit.correlation > 0.5 else (0.002 if final else 0.1) / fit.signals.count
        fit = remix(refine(fit.signals, fit.modes, fit.noise, iterations, tolerance))
        used += fit.status.iterations
        settled = fit.noise > (0.999 if final else 0.5) * before.noise and fit.status.converged
        if fit.exact or settled or used >= iterations * (1 + 2 * final):
            break
    return replace(fit, status=replace(fit.status, iterations=used))


class _Table:
    """Keeps the best fit of each size, and improves the table by local moves."""

    def __init__(self, signals: Signals, order: int | None) -> None:
        self.signals, self.table, self.work = signals, dict[int, ModalFit](), 0.0
        sector, seen = signals.sector, int(signals.seen.sum())
        self.stride = 1 + sector.rotating
        self.smallest = (signals.rank - sector.driven) * self.stride
        self.memoryless = seen * self.stride
        # Past half as many parameters as independent values, modes start to wiggle between samples.
        independent = signals.count * signals.rank / len(signals.coefficients)
        affordable = max(int(0.5 * independent / max(seen + signals.rank, 1)), self.memoryless)
        wanted = max(40, 6 * seen) if order is None else self.memoryless + order
        self.largest = max(min(wanted, affordable), self.smallest) if signals.rank else 0

    @cached_property
    def dictionary(self) -> Dictionary:
        return Dictionary(self.signals)

    @property
    def best(self) -> ModalFit:
        return min(self.table.values(), key=lambda fit: fit.score)

    def start(self, signals: Signals, modes: Modes, noise: float) -> ModalFit | None:
        """The fit at `modes` with only the outputs solved for."""
        if not self.smallest <= modes.size <= self.largest:
            return None
        try:
            return refine(signals, modes, noise, 0)
        except (FitError, np.linalg.LinAlgError):
            return None

    def offer(self, start: ModalFit | None) -> None:
        if start is None:
            return
        fit = start if start.exact else polish(start, 30)
        size, signals = fit.modes.size, fit.signals.compressed
        unknowns = size * (1 + signals.rank)
        self.work += fit.status.iterations * (
            60 * signals.values.size * size**2 + unknowns**3 + 2e7
        )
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
                stalled = size > 2 * leader.modes.size + 8 + self.memoryless
                if not every and (found.exact or stalled):
                    break
            size += self.stride
        ranked = sorted(starts, key=lambda fit: fit.score)
        for start in starts:
            if (
                every
                or start in ranked[:2]
                or (guide is None and start.modes.size == self.memoryless)
            ):
                self.offer(start)
        self.starts = {start.modes.size: start for start in starts}
        for start in ranked[:2]:
            self.starts.pop(start.modes.size)

    def expand(self, fit: ModalFit) -> None:
        """Try the neighbours of a fit."""
        proposals = reduce(fit) + ([] if fit.exact else self.dictionary.extend(fit))
        for modes in proposals:
            self.offer(self.start(fit.signals, modes, fit.noise))
        for size in range(fit.modes.size - 2, fit.modes.size + 3 * (not fit.exact)):
            self.offer(self.starts.pop(size, None))

    def run(self, *, every: bool) -> dict[int, ModalFit]:
        signals = self.signals
        empty = refine(signals, no_modes(signals), 0.0, 0)
        if not self.largest or not self.smallest:
            self.table[0] = empty
        if not self.largest:
            return self.table
        self.ladder(None, every=every)
        grown = empty
        while not self.table and grown.modes.size < self.smallest:  # too few times for a Hankel
            grown = refine(signals, self.dictionary.extend(grown)[0], signals.roughness, 10)
            self.offer(grown if grown.modes.size >= self.smallest else None)
        for _ in range(0 if signals.regular else 5):
            before = self.best
            if before.correlation < 0.3 and before.noise > SMALL:
                break  # interpolation was not the limit: noise is
            self.ladder(before, every=False)
            if before.exact or self.best.noise > 0.5 * before.noise:
                break
        margin = (
            np.inf if every else (signals.seen.sum() + signals.rank) * 2 * np.log(signals.count)
        )
        expanded: list[ModalFit] = []
        while self.work < _BUDGET:
            limit = self.best.score + (0 if self.best.exact and not every else margin)
            waiting = [f for f in self.table.values() if f.score <= limit and f not in expanded]
            if not waiting:
                break
            expanded.append(min(waiting, key=lambda fit: fit.score))
            self.expand(expanded[-1])
        return self.table


def _with_stiff_modes(fits: list[ModalFit]) -> list[ModalFit]:
    """Let modes decay within one sampling interval, if a fit clearly needs that.

    Such a mode shows in the first sample or two only, yet its rate enters the kernel squared. Let
    in freely, it would trade a negligible residual for a spike in the kernel at lag zero.
    """
    best, freed = fits[0], []
    for fit in [] if best.exact else fits[:6]:
        signals = fit.signals
        if np.any(-fit.modes.poles.real * signals.step > 0.99 * signals.fastest):
            freed.append(polish(replace(fit, signals=replace(signals, fastest=10.0)), 50))
    needed = [
        fit
        for fit in freed
        if fit.score < best.score - 10 and (best.noise > SMALL or fit.noise < best.noise / 30)
    ]
    return sorted([*needed, *fits], key=lambda fit: fit.score)


def best_of_each_size(signals: Signals, order: int | None, *, optional: bool) -> list[ModalFit]:
    """The best fit found at each size, the best first.

    Without `order`, sizes far from the best are left out. With it, all are tried that could give
    up to that many exponentials. An `optional` sector, one of a symmetry that need not be chosen,
    gets no memory if the data plainly break the symmetry.
    """
    if not signals.count:
        signals = with_rank(signals, 1.0)
        return [refine(signals, no_modes(signals), 0.0, 0)]
    ranked, fits = with_rank(signals, signals.roughness), list[ModalFit]()
    if optional and ranked.asymmetric:
        return sorted(_Table(ranked, 0).run(every=False).values(), key=lambda fit: fit.score)
    while True:
        fits = sorted(
            _Table(ranked, order).run(every=order is not None).values(), key=lambda f: f.score
        )
        # Coarse sampling passes for noise, and can hide a response. The residuals know better.
        white = fits[0].noise * np.sqrt(max(1 - fits[0].correlation, 0))
        again = with_rank(signals, min(signals.roughness, white))
        if again.rank <= ranked.rank:
            return _with_stiff_modes(fits)
        ranked = again
