"""The completely positive learner: a Lindblad embedding, with its ancilla sized by the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from memkern._checks import Array, as_count
from memkern.ansatz.embedding import Embedding, EmbeddingFamily, describe_ancilla
from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import Structure, as_structure, usual_structures
from memkern.errors import InputError
from memkern.learn.cost import Cost
from memkern.learn.embedding.starts import ancilla_charges, coupled, enlarged, perturbed
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.objective import Objective
from memkern.learn.observations import Observations
from memkern.learn.ranking import standing
from memkern.learn.search import Learner, Search, Start, descend_gradually, descend_roughly
from memkern.learn.thresholds import SMALL, STRONG
from memkern.learn.trial import Flaw, Settings, Trial
from memkern.quantum.lindblad import nearest_lindblad

# Limits on the levels of system ⊗ ancilla. An iteration costs their eighth power.
_CONTESTED_LEVELS = 4  # in the default fit of trajectories, where exponentials cover larger ones
_AUTOMATIC_LEVELS = 8
_MOST_LEVELS = 12
_STARTS = {4: 16, 6: 8, _MOST_LEVELS: 2}  # the most starts, by those levels
_ITERATIONS = 100  # of a plain Lindblad equation, over all its starts
_TO_CONVERGE = 40  # iterations; a start that needs more is creeping along a redundant direction
_CONTESTED_SECONDS = 10
_BATCH = 4  # a third of all starts stall, so four rarely all do
_FIRST_NOISE = 1e-3  # a rough start needs firm priors, however exact the data are


def _its_turn(search: Search) -> bool:
    """Whether the ancillas are due: once, and without a symmetry only if no bath has fitted."""
    done = {trial.settings.get("ansatz") for trial in search.trials}
    quick = search.hints.structure.name == "phase-covariant"
    return "cp" not in done and (quick or "bath" in done)


@dataclass(frozen=True)
class EmbeddingLearner(Learner):
    """Fits Lindblad embeddings of rising size, with at most `starts` starts for each."""

    ansatz: Embedding
    starts: int | None = None

    takes_pulses = True

    def __post_init__(self) -> None:
        if self.starts is not None:
            as_count(self.starts, "starts")

    def guides(self) -> Sequence[Learner]:
        order = 0 if self.ansatz.ancilla == 1 else None
        return [ExponentialLearner(Exponential(order, self.ansatz.structure))]

    def check(self, dimension: int) -> None:
        fixed = self.ansatz.ancilla or 1
        if fixed > 1 and dimension * fixed > _MOST_LEVELS:
            raise InputError(
                f"ancilla={fixed} gives {dimension * fixed} levels in all, and the limit is "
                f"{_MOST_LEVELS}. Use a smaller ancilla, or ansatz='exponential'."
            )

    def cost(self, observations: Observations) -> Cost:
        """That of the plain Lindblad equation with which every search begins."""
        d = observations.dimension
        structure = as_structure(self.ansatz.structure or "general", d)
        return Cost(observations.load, EmbeddingFamily(structure, (0,), 1.0).size, _ITERATIONS)

    def trials(self, search: Search) -> list[Trial]:
        d, fixed = search.observations.dimension, self.ansatz.ancilla
        if search.contested:
            limit = _AUTOMATIC_LEVELS if search.hints.guide is None else _CONTESTED_LEVELS
            if search.settled() or not _its_turn(search):
                return []
            return self._ladder(search, limit // d)
        largest = fixed or max(_AUTOMATIC_LEVELS // d, 1)
        plain = self._memoryless(search, every_structure=largest == 1)
        if fixed == 1 or (fixed is None and any(map(search.adequate, plain))):
            return plain
        found = plain + self._ladder(search, largest)
        return [trial for trial in found if fixed in (None, trial.settings["ancilla"])]

    def _structure(self, search: Search) -> Structure:
        if self.ansatz.structure is None:
            return search.hints.structure
        return as_structure(self.ansatz.structure, search.observations.dimension)

    def _trial(
        self, search: Search, family: EmbeddingFamily, parameters: Array, like: Trial | None
    ) -> Trial:
        """A start, with the preparations and the apparatus of `like`.

        The prior pins the redundant parameters. On the jumps it amounts to an exponential prior on
        their total rate, with a mean of four times the decay seen in the data. That switches off
        the jumps that the data do not ask for.
        """
        hints, structure = search.hints, family.structure
        widths = np.where(family.dissipative, np.sqrt(2 * hints.decay / family.rate), 2.0)
        noise = max(hints.noise, _FIRST_NOISE)
        objective = Objective(family, search.observations, noise, widths, curved=True)
        name = "markov" if family.levels == 1 else "cp"
        return Trial(
            objective,
            objective.pack(parameters, None if like is None else like.point),
            f"{structure}, {describe_ancilla(family.levels)}",
            Settings(ansatz=name, structure=str(structure), ancilla=family.levels),
            assumed=None if self.ansatz.structure is None else structure.basis,
            truncated=True,
        )

    def _memoryless(self, search: Search, every_structure: bool) -> list[Trial]:
        """The best plain Lindblad equation of the likely structure, or of each."""
        structures = [self._structure(search)]
        # Beyond a qubit each start is dear, and complete data have told the guide all there is.
        guided = search.observations.dimension > 2 and search.hints.complete
        if every_structure and self.ansatz.structure is None and not guided:
            structures = usual_structures(search.observations.dimension)
        found = []
        for structure in structures:
            starts = list(self._memoryless_starts(search, structure))[: 1 if guided else None]
            found += search.multistart(
                starts, len(starts), partial(search.converge, iterations=_TO_CONVERGE)
            )
        search.hints = replace(search.hints, lindblad=min(found, key=lambda trial: trial.score))
        return found

    def _memoryless_starts(self, search: Search, structure: Structure) -> Iterator[Start]:
        hints, n = search.hints, search.observations.dimension**2
        family = EmbeddingFamily(structure, (0,), hints.rate)
        guides = [one for one in (hints.guide, hints.memoryless.get(structure)) if one is not None]
        local = nearest_lindblad(np.zeros((n, n)))
        for guide in guides:
            local = nearest_lindblad(guide.model.generator / hints.rate)
            start = self._trial(search, family, perturbed(family, *local, 0.0, search.rng), guide)
            yield partial(descend_roughly, start)
            yield partial(descend_gradually, start, hints.rate)
        # A rotation through an unmeasured component leaves no trace in a guide's A.
        for _ in range(_BATCH if not guides or search.unmeasured else 0):
            turned = perturbed(family, *local, 1.0, search.rng)
            start = self._trial(search, family, turned, guides[-1] if guides else None)
            yield partial(descend_gradually, start, hints.rate)

    def _ladder(self, search: Search, largest: int) -> list[Trial]:
        """Ancillas of two levels and more, for as long as they pay."""
        also: list[Trial] = []

        def attempt(levels: int, smaller: Trial | None) -> Trial:
            best, *rest = self._embed(search, levels, smaller)
            also.extend(rest)
            return best

        def finished(found: list[Trial]) -> bool:
            worse = len(found) > 1 and found[-1].score > found[-2].score
            return self.ansatz.ancilla is None and (worse or search.adequate(found[-1]))

        return search.climb(range(2, largest + 1), attempt, finished) + also

    def _embed(self, search: Search, levels: int, smaller: Trial | None) -> list[Trial]:
        """The best embedding with this many levels, and then any that fit as well.

        An ancilla can hide a slow mode that costs nothing in the window and spoils the forecast,
        and which of several such fits has the least misfit is a matter of chance. So the best is
        the one whose forecast is nearest the guide's, if complete data back that, and otherwise
        the one nearest the median of their forecasts.
        """
        hints, size = search.hints, search.observations.dimension * levels
        most = self.starts or next(count for limit, count in _STARTS.items() if size <= limit)
        if search.contested and hints.guide is not None:
            most //= 2
        starts = (self._start(search, levels, smaller, index) for index in range(most))
        finish = partial(search.converge, iterations=_TO_CONVERGE)
        if hints.guide is None or hints.noise < SMALL:
            return search.multistart(starts, _BATCH, finish, search.adequate)[:1]
        later = np.linspace(1, 3, 60) * search.observations.times[-1]
        reference = hints.guide.trajectories(later)

        def departure(trial: Trial) -> float:
            return float(np.sqrt(np.mean((trial.trajectories(later) - reference) ** 2)))

        def enough(trial: Trial) -> bool:
            return search.adequate(trial) and departure(trial) <= hints.noise

        if hints.complete:
            found = search.multistart(starts, _BATCH, finish, enough)
        else:
            found = search.multistart(
                (search.converging(one, _TO_CONVERGE) for one in starts), most
            )
            # A median needs company, so only strong evidence against a fit keeps it out.
            for trial in found:
                trial.slack = STRONG
        adequate = [trial for trial in found if search.adequate(trial)]
        if not adequate:
            return [min(found, key=lambda trial: trial.cost)]
        if not hints.complete:
            reference = np.median([trial.trajectories(later) for trial in adequate], axis=0)
        adequate.sort(key=departure)
        for trial in adequate[1:]:
            trial.flaw = Flaw("its forecast is less typical", np.inf)
        return adequate

    def _start(self, search: Search, levels: int, smaller: Trial | None, index: int) -> Start:
        """Start number `index`. Half grow from the smaller embedding, if there is one."""
        hints, structure = search.hints, self._structure(search)
        options = ancilla_charges(structure, levels)
        if smaller is not None and index % 4 < 2:
            old = smaller.family
            assert isinstance(old, EmbeddingFamily)
            if inherited := [q for q in options if q[: old.levels] == old.charges]:
                family = EmbeddingFamily(structure, inherited[index % len(inherited)], hints.rate)
                parameters = enlarged(family, old, smaller.point.parameters, search.rng)
                return partial(descend_roughly, self._trial(search, family, parameters, smaller))
        guide = hints.guide or hints.lindblad
        assert guide is not None
        family = EmbeddingFamily(structure, options[index % len(options)], hints.rate)
        parameters = coupled(family, guide.model, search.observations.times[-1], search.rng)
        return partial(
            descend_gradually, self._trial(search, family, parameters, guide), hints.rate
        )


@dataclass(frozen=True)
class MarkovLearner(EmbeddingLearner):
    """Fits a plain Lindblad equation."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ansatz.ancilla != 1:
            raise InputError(
                f"ansatz='markov' has no memory, and so no ancilla, but ancilla="
                f"{self.ansatz.ancilla} was given. Leave it out, or use ansatz='cp'."
            )

    def trials(self, search: Search) -> list[Trial]:
        hints = search.hints
        if not search.contested or hints.guide is None:
            return self._memoryless(search, every_structure=True)
        if not (hints.complete or self.cost(search.observations).within(_CONTESTED_SECONDS)):
            search.remarks.append("A Lindblad equation was not tried, to save time.")
            return []
        if search.observations.dimension > 2 and hints.complete:
            return []  # hundreds of parameters, to say what exponentials of order 0 have said
        # What looks like memory may be no more than a rotation through an unmeasured component.
        if 0 < int(hints.guide.settings["order"]) <= search.unmeasured:
            return self._memoryless(search, every_structure=True)
        # Otherwise a Lindblad equation fits no better than free exponentials without memory.
        least = min(trial.score for trial in hints.memoryless.values())
        if hints.noise < SMALL or least > standing(hints.guide) + hints.freedom * np.log(
            search.observations.count
        ):
            return []
        return self._memoryless(search, every_structure=False)
