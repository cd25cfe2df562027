"""The completely positive learners: a Lindblad equation, alone or with an ancilla as its memory."""

from dataclasses import dataclass, replace

import numpy as np

from memkern._checks import Array, as_count
from memkern.ansatz.embedding import Embedding, EmbeddingFamily, describe_ancilla
from memkern.ansatz.structure import Structure, as_structure, usual_structures
from memkern.errors import InputError
from memkern.learn.cost import Cost
from memkern.learn.embedding.spins import spin_trials
from memkern.learn.embedding.starts import (
    ancilla_charges,
    coupled,
    enlarged,
    lindblad_objective,
    perturbed,
)
from memkern.learn.observations import Observations
from memkern.learn.search import Learner, Search, by_score
from memkern.learn.trial import Choices, Trial
from memkern.quantum.lindblad import nearest_lindblad

# Limits on the levels of system ⊗ ancilla. An iteration costs their eighth power.
_CONTESTED_LEVELS = 4  # in the default fit, where unconstrained exponentials cover larger ones
_AUTOMATIC_LEVELS = 8  # when the size of the ancilla is chosen from the data
_MOST_LEVELS = 12

_STARTS = 9  # for each size of ancilla; about a third of all starts reach the best minimum


@dataclass(frozen=True)
class EmbeddingLearner(Learner):
    """Fits Lindblad equations with ancillas of rising size, from `starts` starts for each."""

    ansatz: Embedding
    starts: int | None = None

    takes_pulses = True
    needs_guide = True

    def __post_init__(self) -> None:
        if self.starts is not None:
            as_count(self.starts, "starts")

    def worth_trying(self, search: Search) -> bool:
        """Whether the default fit should try a Lindblad equation with an ancilla.

        The system with a two-level ancilla must be small enough. The search must also be unsettled
        (no physical model fits yet), unless the best fit so far is a phase-covariant bath and the
        data are free trajectories. Only those have a guide, a fit by unconstrained exponentials.
        """
        # A defect and a fluctuator are phase-covariant, and a bath can imitate them fairly well.
        # With that symmetry an ancilla is quick to fit, so it is tried even then.
        leader = min(search.trials, key=by_score)
        symmetric = leader.settings.get("structure") == "phase-covariant"
        imitated = symmetric and leader.settings["ansatz"] == "bath" and search.hints.guide
        small = 2 * search.observations.dimension <= _CONTESTED_LEVELS
        return small and bool(imitated or not search.settled())

    def check(self, dimension: int) -> None:
        """Raise InputError if the system's `dimension` times the ancilla's is too large to fit."""
        ancilla = self.ansatz.ancilla or 1
        if ancilla > 1 and dimension * ancilla > _MOST_LEVELS:
            raise InputError(
                f"ancilla={ancilla} gives {dimension * ancilla} levels in all, and the limit is "
                f"{_MOST_LEVELS}. Use a smaller ancilla, or ansatz='exponential'."
            )

    def cost(self, observations: Observations) -> Cost:
        """The cost of the Lindblad equation without an ancilla, with which every search begins."""
        structure = as_structure(self.ansatz.structure or "general", observations.dimension)
        return Cost(
            observations.load,
            EmbeddingFamily(structure, charges=(0,), rate=1.0).size,
            iterations=100,
        )

    def trials(self, search: Search) -> list[Trial]:
        """Add a level at a time to the ancilla, until the data are fitted or the score worsens.

        The score is the information criterion, and a fit is adequate if no larger model could score
        better. If the user gave the size of the ancilla, the search goes on to that size and
        returns only its fits. In the default fit (`contested`), another method has already fitted
        the equation without memory.
        """
        wanted = self.ansatz.ancilla
        # Only data with pulses lack a guide, the earlier fit by unconstrained exponentials.
        driven = search.hints.guide is None
        # Under pulses an iteration is far dearer, and an ancilla of three levels takes minutes.
        most_levels = _CONTESTED_LEVELS if search.contested or driven else _AUTOMATIC_LEVELS
        largest = wanted or most_levels // search.observations.dimension
        trials = [] if search.contested else self._without_memory(search)
        # Under pulses, and if the user left the form open, one or two spins ½ are tried first.
        if driven and wanted is None and self.ansatz.structure is None:
            trials += [] if any(map(search.adequate, trials)) else spin_trials(search)

        smaller = None
        for levels in range(2, largest + 1):
            # Data that lack one of X, Y and Z (`spectroscopy`) cannot determine an ancilla.
            is_over = search.hints.spectroscopy or (trials and search.budget < 0)
            if wanted is None and (is_over or any(map(search.adequate, trials))):
                break
            finalists = self._with_ancilla(search, levels, smaller)
            trials += finalists
            if wanted is None and smaller is not None and finalists[0].score > smaller.score:
                break
            smaller = finalists[0]
        return [trial for trial in trials if wanted in (None, trial.settings["ancilla"])]

    def _trial(
        self, search: Search, family: EmbeddingFamily, parameters: Array, like: Trial
    ) -> Trial:
        """A start at `parameters`, with the prepared states and the apparatus of `like`.

        A start is a candidate fit that has yet to descend, at the `parameters` (P,) of `family`.
        The apparatus is the errors of readout and pulses. A symmetry is recorded as assumed only if
        the user imposed it.
        """
        objective = lindblad_objective(search, family, family.dissipative)
        structure = family.structure
        name = "markov" if family.levels == 1 else "cp"
        return Trial(
            objective,
            objective.pack(parameters, like.point),
            f"{structure}, {describe_ancilla(family.levels)}",
            Choices(ansatz=name, structure=str(structure), ancilla=family.levels),
            assumed=None if self.ansatz.structure is None else structure.basis,
        )

    def _likely_structure(self, search: Search) -> Structure:
        """The symmetry that the user imposed, or else the one that the data seem to have."""
        structure = self.ansatz.structure or search.hints.structure
        return as_structure(structure, search.observations.dimension)

    def _without_memory(self, search: Search) -> list[Trial]:
        """The best Lindblad equation of each symmetry. The best of all is left in the hints.

        The hints are what earlier fits found. The starts are the Lindblad equations nearest to
        their model without memory for each symmetry, and to their guide, a fit by unconstrained
        exponentials. The guide is `complete` if it determines the evolution of every state and
        component.
        """
        hints = search.hints
        dimension = search.observations.dimension
        structures = usual_structures(dimension)
        # One symmetry is enough if the user gave it. A complete guide's is trusted too, where time
        # matters: when other methods compete, or beyond a qubit.
        if self.ansatz.structure is not None or (
            hints.complete and (search.contested or dimension > 2)
        ):
            structures = [self._likely_structure(search)]
        # A rotation through a component that was never measured leaves no trace in a guide's
        # generator. So an incomplete guide gets four more starts, each with a random rotation.
        rotation_rates = [0.0] + [1.0] * 4 * (hints.guide is not None and not hints.complete)
        trials: list[Trial] = []
        for structure in structures:
            family = EmbeddingFamily(structure, charges=(0,), rate=hints.rate)
            starts = []
            for guide in filter(None, (hints.memoryless.get(structure), hints.guide)):
                hamiltonian, jumps = nearest_lindblad(guide.model.generator / hints.rate)
                for rate in rotation_rates:
                    parameters = perturbed(family, hamiltonian, jumps, rate, search.rng)
                    starts.append(self._trial(search, family, parameters, guide))
            if starts:
                trials.append(search.converge(search.race(starts, cold=True)[0]))
        best = min(trials, key=by_score)
        decay = hints.decay
        if hints.guide is None:  # then this is the first fit, and the first measure of the decay
            # The mean decay rate of the three Bloch components, or a quarter of the first guess.
            decay = max(-np.trace(best.model.real_generator) / 3, decay / 4)
        search.hints = replace(hints, lindblad=best, decay=decay)
        return trials

    def _with_ancilla(self, search: Search, levels: int, smaller: Trial | None) -> list[Trial]:
        """The two best fits with an ancilla of so many `levels`, the better first.

        Half of the starts grow from the `smaller` fit, if there is one. The others couple the
        guide's model to an ancilla at random. The runner-up is kept because it may fit as well and
        forecast differently, which the confidence bands should show.

        `smaller` has one ancilla level less, and the guide is an earlier fit without an ancilla.
        The starts take in turn each way to assign the symmetry's conserved charge to the ancilla's
        levels.
        """
        hints = search.hints
        guide = hints.guide or hints.lindblad
        assert guide is not None
        structure = self._likely_structure(search)
        charge_options = ancilla_charges(structure, levels)
        starts = []
        for index in range(self.starts or _STARTS):
            family = EmbeddingFamily(
                structure, charge_options[index % len(charge_options)], hints.rate
            )
            # Two starts in every four grow from the smaller fit, if its levels have the same
            # charges.
            parent = None if smaller is None or index % 4 > 1 else smaller.family
            if (
                smaller
                and isinstance(parent, EmbeddingFamily)
                and family.charges[:-1] == parent.charges
            ):
                parameters = enlarged(family, parent, smaller.point.parameters, search.rng)
                starts.append(self._trial(search, family, parameters, smaller))
            else:
                window = search.observations.times[-1]
                parameters = coupled(family, guide.model, window, search.rng)
                starts.append(self._trial(search, family, parameters, guide))
        finalists = search.race(starts, finalists=2, cold=True)
        return sorted(map(search.converge, finalists), key=by_score)


@dataclass(frozen=True)
class MarkovLearner(EmbeddingLearner):
    """Fits a Lindblad equation without memory."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ansatz.ancilla != 1:
            raise InputError(
                f"ansatz='markov' has no memory, and so no ancilla, but ancilla="
                f"{self.ansatz.ancilla} was given. Leave it out, or use ansatz='cp'."
            )

    def worth_trying(self, search: Search) -> bool:
        """Whether the default fit should try a Lindblad equation without memory.

        The hints are `complete` if the guide, an earlier fit by unconstrained exponentials,
        determines the evolution of every state. The equation is then tried only for a qubit that no
        physical model fits yet. Otherwise it is tried whenever it would take at most ten seconds.
        """
        if search.hints.complete:
            # Beyond a qubit it takes hundreds of parameters to say what the guide has said.
            return search.observations.dimension == 2 and not search.settled()
        affordable = self.cost(search.observations).within(seconds=10)
        if not affordable:
            search.remarks.append("A Lindblad equation was not tried, to save time.")
        return affordable

    def trials(self, search: Search) -> list[Trial]:
        return self._without_memory(search)
