"""The search through symmetries. Each gets as much effort as its chance of winning deserves."""

from functools import partial

from memkern._parallel import run_jobs
from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import Sector, Structure, as_structure, usual_structures
from memkern.learn.exponential.choice import Choice, Tables, preferred, within_order
from memkern.learn.exponential.modal import ModalFit
from memkern.learn.exponential.signals import gather
from memkern.learn.exponential.sizes import Effort, asymmetry, best_of_each_size
from memkern.learn.search import Search

_BROKEN = 0.5  # with more signal than noise outside it, a symmetry costs more than it saves
_WITHIN_REACH = 60.0  # what a full search may gain on a brief one: the price of a pair of modes


class _Sectors:
    """The fits of every sector so far. Structures share some of them."""

    def __init__(self, search: Search, structures: list[Structure], order: int | None) -> None:
        self.search, self.order = search, order
        sectors = dict.fromkeys(sector for one in structures for sector in one.sectors)
        self.signals = {sector: gather(search.trajectories, sector) for sector in sectors}
        self.tables: dict[Sector, list[ModalFit]] = {}
        self.efforts: dict[Sector, Effort] = {}

    def asymmetry(self, structure: Structure) -> float:
        if structure.name == "general":
            return 0.0
        return max(asymmetry(self.signals[sector]) for sector in structure.sectors)

    def choose(self, structure: Structure, effort: Effort) -> tuple[Choice, Tables]:
        new = [sector for sector in structure.sectors if self.efforts.get(sector, -1) < effort]
        job = partial(best_of_each_size, order=self.order, effort=effort)
        fitted = run_jobs(job, [self.signals[sector] for sector in new], self.search.executor)
        self.tables.update(zip(new, fitted, strict=True))
        self.efforts.update(dict.fromkeys(new, effort))
        self.search.tick()
        tables = [self.tables[sector] for sector in structure.sectors]
        if self.order is None:
            return preferred(structure, tables), tables
        return within_order(structure, tables, self.order), tables


def best_of_each_structure(search: Search, ansatz: Exponential) -> list[tuple[Choice, Tables]]:
    """The best whole of each structure, with the fits of every size for its sectors."""
    d, imposed = search.observations.dimension, ansatz.structure
    if search.trajectories.data.frame is not None:  # it mixes the sectors of every symmetry
        imposed = "general"
    structures = usual_structures(d) if imposed is None else [as_structure(imposed, d)]
    sectors = _Sectors(search, structures, ansatz.order)
    breaches = {one: sectors.asymmetry(one) if imposed is None else 0.0 for one in structures}
    found: list[tuple[Choice, Tables]] = []
    # Those that the data keep come first, the most symmetric of them leading.
    for structure in sorted(structures, key=breaches.__getitem__):
        leader = min((choice for choice, _ in found), key=lambda one: one.score, default=None)
        if breaches[structure] > _BROKEN:
            choice, tables = sectors.choose(structure, Effort.MEMORYLESS)
        elif leader and ansatz.order is None and all(fit.white for fit in leader.fits):
            choice, tables = sectors.choose(structure, Effort.BRIEF)
            if choice.score < leader.score + _WITHIN_REACH:
                choice, tables = sectors.choose(structure, Effort.FULL)
        else:
            choice, tables = sectors.choose(structure, Effort.FULL)
        found.append((choice, tables))
        # An exact fit ends the search, unless the states are too few to test a symmetry.
        if choice.exact and (choice.complete or not choice.order):
            break
    return found
