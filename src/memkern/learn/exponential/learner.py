"""The default learner: damped exponentials, with order and structure chosen from the data."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

from memkern._checks import Array
from memkern._parallel import progress_bar, run_jobs
from memkern.ansatz.exponential import Exponential, ExponentialFamily
from memkern.ansatz.structure import Sector, Structure, as_structure, usual_structures
from memkern.data.trajectories import Trajectories
from memkern.errors import FitWarning
from memkern.learn.conclude import conclude
from memkern.learn.exponential.choice import Choice, Tables, preferred, within_order
from memkern.learn.exponential.modal import ModalFit, refine
from memkern.learn.exponential.positivity import kernel_grows, lean
from memkern.learn.exponential.realise import assemble
from memkern.learn.exponential.signals import gather
from memkern.learn.exponential.sizes import polish, search
from memkern.learn.objective import free_objective
from memkern.learn.optimise import Status
from memkern.learn.result import Fit
from memkern.learn.selection import QUIET, SETTLED, Entry, rank_entries
from memkern.model import Model

_GROWING_KERNEL = (
    "The kernel has a growing term, although every trajectory of the model stays bounded. No "
    "decaying kernel that was tried fits nearly as well. Exact kernels can grow, but so can a fit "
    "to noisy or incomplete data, so do not rely on the kernel at long lags."
)


@dataclass(frozen=True)
class Selection:
    """The winner of a search, the best of each structure tried, and the fits of every sector."""

    winner: Choice
    choices: list[Choice]
    sectors: dict[Sector, list[ModalFit]]

    def tables(self, structure: Structure) -> Tables:
        return [self.sectors[sector] for sector in structure.sectors]

    def seeds(self, structure: Structure) -> list[Choice]:
        """The winner, and the fit with the least memory of this structure if it was tried."""
        if any(sector not in self.sectors for sector in structure.sectors):
            return [self.winner]
        return [self.winner, within_order(structure, self.tables(structure), 0)]

    def rivals(self) -> list[Entry]:
        """The other structures, the winner's neighbours in size, and the fits without memory."""
        plain = [within_order(c.structure, self.tables(c.structure), 0) for c in self.choices]
        neighbours = self.winner.neighbours(self.tables(self.winner.structure))
        rivals = [*self.choices, *neighbours, *(choice for choice in plain if not choice.order)]
        return [choice.entry() for choice in rivals]


def _search_sector(data: Trajectories, ansatz: Exponential, sector: Sector) -> list[ModalFit]:
    optional = ansatz.structure is None and len(sector.indices) < data.dimension**2 - 1
    return search(gather(data, sector), ansatz.order, optional=optional)


def select_exponential(
    data: Trajectories,
    ansatz: Exponential,
    executor: Executor | None,
    progress: bool | None = False,
) -> Selection:
    """Search every sector of every structure in question, and pick the best whole."""
    d, order = data.dimension, ansatz.order
    structures = (
        usual_structures(d) if ansatz.structure is None else [as_structure(ansatz.structure, d)]
    )
    sectors: dict[Sector, list[ModalFit]] = {}
    choices: list[Choice] = []
    with progress_bar("fitting", len(structures), progress) as bar:
        for structure in structures:
            new = [sector for sector in structure.sectors if sector not in sectors]
            found = run_jobs(partial(_search_sector, data, ansatz), new, executor)
            sectors.update(zip(new, found, strict=True))
            tables = [sectors[sector] for sector in structure.sectors]
            choice = (
                preferred(structure, tables)
                if order is None
                else within_order(structure, tables, order)
            )
            choices.append(choice)
            bar.update()
            # An exact fit ends the search, unless the states are too few to test a symmetry.
            if choice.exact and (choice.complete or not choice.order):
                break
    allowed = [choice for choice in choices if order is None or choice.order <= order] or choices
    return Selection(min(allowed, key=lambda choice: choice.score), choices, sectors)


def _realise(data: Trajectories, choice: Choice) -> tuple[ExponentialFamily, Array, Array]:
    family, parameters, initial = assemble(choice.blocks, data.dimension, data.times[-1])
    return family, *lean(data, family, parameters, initial, choice.parameters)


def _refit(choice: Choice, data: Trajectories) -> tuple[Model, Array]:
    """Fit other values on the same grid, starting from the chosen modes."""
    fits = []
    for fit in choice.fits:
        signals = gather(data, fit.signals.sector).mixed_by(fit.signals.coefficients)
        signals = replace(signals, fastest=fit.signals.fastest)
        fits.append(polish(refine(signals, fit.modes, fit.noise, 0), 30))
    family, parameters, initial = _realise(data, replace(choice, fits=tuple(fits)))
    return family.model(parameters), initial


def fit_exponential(
    data: Trajectories,
    ansatz: Exponential,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a sum of exponentials. The search has no random starts, so `seed` has no effect."""
    selection = select_exponential(data, ansatz, executor, progress)
    return conclude_exponential(data, selection, ansatz.structure is not None)


def conclude_exponential(
    data: Trajectories, selection: Selection, imposed: bool, others: Sequence[Entry] = ()
) -> Fit:
    """Polish the winner and build its :class:`Fit`. `imposed`: the user chose the structure."""
    first = selection.winner
    polished = tuple(
        fit if fit.noise < SETTLED else polish(fit, 100, final=True) for fit in first.fits
    )
    winner = replace(first, fits=polished)
    if winner.order > first.order or (winner.grows and not first.grows):
        winner = first
    candidates, reason = rank_entries(winner.entry(), [*selection.rivals(), *others])
    family, parameters, initial = _realise(data, winner)
    unfinished = [
        fit.status for fit in polished if not (fit.status.converged or fit.noise < SETTLED)
    ]
    status = Status(
        not unfinished,
        sum(fit.status.iterations for fit in {*first.fits, *polished}),
        winner.squares,
        unfinished[0].message if unfinished else "The cost has stopped falling.",
    )
    clean = winner.noise < QUIET
    smaller = first.coarser(selection.tables(first.structure)) if clean else None
    grows = kernel_grows(family.model(parameters), data.times[-1])
    return conclude(
        data,
        partial(free_objective, family, noise=winner.noise),
        parameters,
        initial,
        status,
        assumed=winner.structure.basis if imposed else None,
        degrees_of_freedom=winner.parameters,
        refit=partial(_refit, winner),
        candidates=candidates,
        reason=reason,
        cautions=[(_GROWING_KERNEL, None if clean and winner.complete else FitWarning)] * grows,
        alternatives=[smaller.model(data.times[-1])] if smaller else [],
        settings={
            "ansatz": "exponential",
            "structure": str(winner.structure),
            "order": winner.order,
        },
    )
