"""A whole model, as one modal fit for each sector of a structure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.structure import Structure
from memkern.learn.diagnostics import determined_span
from memkern.learn.exponential.modal import ModalFit
from memkern.learn.exponential.positivity import GROWTH
from memkern.learn.exponential.realise import SectorSystem, assemble, realise
from memkern.learn.exponential.sizes import CLOSE
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import information

Tables = Sequence[Sequence[ModalFit]]


@dataclass(frozen=True, eq=False)
class Choice:
    """One fit for each sector of a structure."""

    structure: Structure
    fits: tuple[ModalFit, ...]

    @cached_property
    def blocks(self) -> list[SectorSystem]:
        return [realise(fit, self.structure.dimension) for fit in self.fits]

    @property
    def order(self) -> int:
        return sum(block.order for block in self.blocks)

    @property
    def squares(self) -> float:
        return sum(fit.squares for fit in self.fits)

    @property
    def parameters(self) -> int:
        return sum(fit.parameters for fit in self.fits)

    @property
    def count(self) -> int:
        return sum(fit.signals.count for fit in self.fits)

    @property
    def aliasing(self) -> float:
        return sum(fit.aliasing for fit in self.fits)

    @property
    def score(self) -> float:
        return information(self.squares, self.count, self.parameters) + self.aliasing

    @property
    def noise(self) -> float:
        return float(np.sqrt(self.squares / max(self.count - self.parameters, 1)))

    @property
    def exact(self) -> bool:
        return all(fit.exact for fit in self.fits)

    @property
    def complete(self) -> bool:
        """Whether the fitted initial states span all others."""
        return determined_span(self.model(1.0)[1], self.noise, None) is None

    @property
    def grows(self) -> bool:
        return any(block.growth > GROWTH for block in self.blocks)

    def _typical(self, factor: Callable[[Array], Array]) -> float:
        """The gain in rms size when each mode is multiplied by `factor` of its pole; at least 1."""
        scaled = plain = 1e-300
        for fit in self.fits:
            modes, signals = fit.modes, fit.signals
            steep = replace(modes, outputs=modes.outputs * factor(modes.poles))
            scaled += np.sum((signals.mixing @ steep.responses(signals.grid)).real ** 2)
            plain += np.sum((signals.mixing @ modes.responses(signals.grid)).real ** 2)
        return max(float(np.sqrt(scaled / plain)), 1.0)

    @property
    def typical_rate(self) -> float:
        """How fast the fitted signals change, per window."""
        return self._typical(np.asarray)

    @property
    def typical_decay(self) -> float:
        """How fast they decay, per window."""
        return min(self._typical(np.real), self.typical_rate)

    def model(self, window: float) -> tuple[ExponentialModel, Array]:
        """The model, and the initial coordinates of the trajectories."""
        family, parameters, initial = assemble(self.blocks, self.structure.dimension, window)
        return family.model(parameters), initial

    def neighbours(self, tables: Tables) -> list["Choice"]:
        """The same with one sector smaller, or larger."""
        found = []
        for place, (fit, table) in enumerate(zip(self.fits, tables, strict=True)):
            for side in (-1, 1):
                if others := [f for f in table if side * (f.modes.size - fit.modes.size) > 0]:
                    other = min(others, key=lambda f: f.score)
                    found.append(
                        replace(self, fits=(*self.fits[:place], other, *self.fits[place + 1 :]))
                    )
        return found

    def coarser(self, tables: Tables) -> "Choice | None":
        """The same with a few modes fewer, in each sector where that is only a little worse.

        Without noise, the error of a forecast is that of truncation, and this difference gauges it.
        """
        fits = []
        for fit, table in zip(self.fits, tables, strict=True):
            # Three modes fewer, and two digits worse at most: still the same dynamics.
            near = [f for f in table if f.modes.size < fit.modes.size and f.noise < 100 * fit.noise]
            fits.append(
                min(near, key=lambda f: abs(f.modes.size + 3 - fit.modes.size), default=fit)
            )
        return None if tuple(fits) == self.fits else replace(self, fits=tuple(fits))


def preferred(structure: Structure, tables: Tables) -> Choice:
    """The best fit of each sector, or a slightly worse one if only that has a decaying kernel."""

    def pick(table: Sequence[ModalFit]) -> ModalFit:
        best = table[0]
        for fit in table:
            # Exact data may lose one digit.
            close = fit.score < best.score + CLOSE or fit.noise < min(10 * best.noise, SMALL)
            if close and realise(fit, structure.dimension).growth <= GROWTH:
                return fit
        return best

    return Choice(structure, tuple(pick(table) for table in tables))


def within_order(structure: Structure, tables: Tables, order: int) -> Choice:
    """Share at most `order` exponentials among the sectors, for the least misfit."""
    best: dict[int, Choice] = {0: Choice(structure, ())}
    for table in tables:
        smallest = min(fit.modes.size for fit in table)
        limit = max(len(table[0].signals.sector.indices) + order, smallest)
        sized = [(realise(f, structure.dimension).order, f) for f in table if f.modes.size <= limit]
        options = [
            (used + more, Choice(structure, (*choice.fits, fit)))
            for used, choice in best.items()
            for more, fit in sized
        ]
        best = dict(sorted(options, key=lambda option: -option[1].squares))
    allowed = [used for used in best if used <= order] or [min(best)]
    exact = [used for used in allowed if best[used].exact]
    return best[min(exact) if exact else min(allowed, key=lambda used: best[used].squares)]
