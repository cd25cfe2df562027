"""The default learner: damped exponentials, with order and structure chosen from the data."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from memkern._checks import Array
from memkern._parallel import progress_bar, run_jobs
from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import Sector, Structure, as_structure, usual_structures
from memkern.data.trajectories import Trajectories
from memkern.errors import FitWarning, MemkernWarning
from memkern.learn.conclude import conclude
from memkern.learn.modes.modal import ModalFit, refine
from memkern.learn.modes.realise import Block, assemble, realise
from memkern.learn.modes.search import polish, search
from memkern.learn.modes.signals import gather
from memkern.learn.objective import free_objective
from memkern.learn.optimise import Status
from memkern.learn.result import Fit
from memkern.learn.selection import Entry, information, rank_entries
from memkern.model import Model

_GROWTH = 1e-6  # per window: a kernel mode that grows faster than this is no round-off


@dataclass(frozen=True, eq=False)
class _Choice:
    """One fit for each sector of a structure."""

    structure: Structure
    fits: tuple[ModalFit, ...]

    @cached_property
    def blocks(self) -> list[Block]:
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
    def score(self) -> float:
        return information(self.squares, self.count, self.parameters)

    @property
    def grows(self) -> bool:
        return any(block.growth > _GROWTH for block in self.blocks)

    def entry(self) -> Entry:
        size = f"{self.order} exponential{'s' * (self.order > 1)}" if self.order else "no memory"
        flaw = "its kernel grows" if self.grows else ""
        return Entry(f"{self.structure}, {size}", self.parameters, self.squares, self.count, flaw)

    def with_fit(self, place: int, fit: ModalFit) -> "_Choice":
        return replace(self, fits=(*self.fits[:place], fit, *self.fits[place + 1 :]))


def _search_sector(data: Trajectories, order: int | None, sector: Sector) -> list[ModalFit]:
    return search(gather(data, sector), order)


def _preferred(fits: list[ModalFit], dimension: int) -> ModalFit:
    """The best fit, or a slightly worse one if only that has a kernel that does not grow."""
    best = fits[0]
    for fit in fits:
        close = fit.score < best.score + 30 or (best.noise < 1e-5 and fit.noise < 10 * best.noise)
        if close and realise(fit, dimension).growth <= _GROWTH:
            return fit
    return best


def _within_order(structure: Structure, tables: Sequence[list[ModalFit]], order: int) -> _Choice:
    """Share at most `order` exponentials among the sectors, for the least misfit."""
    best: dict[int, tuple[float, tuple[ModalFit, ...]]] = {0: (0.0, ())}
    for table in tables:
        sized = [(realise(fit, structure.dimension).order, fit) for fit in table]
        options = [
            (m + n, sum_ + fit.squares, (*fits, fit))
            for m, (sum_, fits) in best.items()
            for n, fit in sized
        ]
        best = {m: (sum_, fits) for m, sum_, fits in sorted(options, key=lambda row: -row[1])}
    allowed = [m for m in best if m <= order] or [min(best)]
    return _Choice(structure, min((best[m] for m in allowed), key=lambda row: row[0])[1])


def _rivals(choice: _Choice, tables: Sequence[list[ModalFit]]) -> list[_Choice]:
    """The choice with one sector a size smaller or larger."""
    rivals = []
    for place, (fit, table) in enumerate(zip(choice.fits, tables, strict=True)):
        for side in (-1, 1):
            others = [other for other in table if side * (other.modes.size - fit.modes.size) > 0]
            if others:
                rivals.append(choice.with_fit(place, min(others, key=lambda other: other.score)))
    return rivals


@dataclass(frozen=True)
class _Refit:
    """Fits other values on the same grid, starting from the chosen modes."""

    choice: _Choice

    def __call__(self, data: Trajectories) -> tuple[Model, Array]:
        blocks = []
        for fit in self.choice.fits:
            signals = gather(data, fit.signals.sector).mixed_by(fit.signals.coefficients)
            again = polish(refine(signals, fit.modes, fit.noise, 0), 30)
            blocks.append(realise(again, data.dimension))
        family, parameters, initial = assemble(blocks, data.dimension, data.times[-1])
        return family.model(parameters), initial


def fit_exponential(
    data: Trajectories,
    ansatz: Exponential,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a sum of exponentials. The search is deterministic, so `seed` has no effect."""
    d, order = data.dimension, ansatz.order
    imposed = None if ansatz.structure is None else as_structure(ansatz.structure, d)
    structures = usual_structures(d) if imposed is None else [imposed]
    tables: dict[Sector, list[ModalFit]] = {}
    choices: list[_Choice] = []
    with progress_bar("fitting", len(structures), progress) as bar:
        for structure in structures:
            new = [sector for sector in structure.sectors if sector not in tables]
            found = run_jobs(partial(_search_sector, data, order), new, executor)
            tables.update(zip(new, found, strict=True))
            own = [tables[sector] for sector in structure.sectors]
            if order is None:
                choices.append(_Choice(structure, tuple(_preferred(fits, d) for fits in own)))
            else:
                choices.append(_within_order(structure, own, order))
            bar.update()
            if all(fit.exact for fit in choices[-1].fits) and not choices[-1].order > 0 * d:
                break
            if all(fit.exact for fit in choices[-1].fits) and len(data) > 1:
                break
    allowed = [c for c in choices if order is None or c.order <= order] or choices
    first = min(allowed, key=lambda choice: choice.score)
    winner = replace(
        first, fits=tuple(f if f.exact else polish(f, 100, final=True) for f in first.fits)
    )
    winner = first if winner.grows and not first.grows else winner
    others = [choice for choice in choices if choice is not first]
    others += _rivals(first, [tables[sector] for sector in first.structure.sectors])
    for choice in choices:
        plain = _within_order(choice.structure, [tables[s] for s in choice.structure.sectors], 0)
        others += [plain] if choice.order and not plain.order else []
    candidates, reason = rank_entries(winner.entry(), [choice.entry() for choice in others])

    family, parameters, initial = assemble(winner.blocks, d, data.times[-1])
    statuses = [fit.status for fit in first.fits] + [fit.status for fit in winner.fits]
    unfinished = [f.status for f in winner.fits if not (f.status.converged or f.exact)]
    status = Status(
        not unfinished,
        sum(status.iterations for status in statuses),
        winner.squares,
        unfinished[0].message if unfinished else "The cost has stopped falling.",
    )
    cautions: list[tuple[str, type[MemkernWarning] | None]] = []
    if winner.grows:
        cautions.append(
            (
                "The kernel has a growing term, although every trajectory of the model stays bounded. "
                "No decaying kernel that was tried fits nearly as well. Exact kernels can grow, but "
                "so can a fit to data that start late; do not rely on the kernel at long lags.",
                FitWarning,
            )
        )
    return conclude(
        data,
        partial(free_objective, family),
        parameters,
        initial,
        status,
        assumed=None if imposed is None else imposed.basis,
        degrees_of_freedom=winner.parameters,
        refit=_Refit(winner),
        candidates=candidates,
        reason=reason,
        cautions=cautions,
        settings={
            "ansatz": "exponential",
            "structure": str(winner.structure),
            "order": winner.order,
        },
    )
