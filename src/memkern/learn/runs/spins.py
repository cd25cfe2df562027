"""The learner of a few spins, whose sharp and lasting memory a general embedding seldom finds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from memkern._checks import Array
from memkern.ansatz.spins import SpinFamily
from memkern.learn.objective import Objective
from memkern.learn.runs.lines import Line, lines_left_by
from memkern.learn.search import Learner, Search, Start, descend_gradually, descend_roughly
from memkern.learn.trial import Settings, Trial

_BATCH = 3
_STARTS = 6  # for each size; a second spin costs four times as much for each
_FIRST_NOISE = 1e-3  # a rough start needs firm priors, however exact the data are
# A second spin is tried only if one comes within this factor of the best misfit so far.
_PROMISING = 2.0


@dataclass(frozen=True)
class SpinLearner(Learner):
    """Fits one spin and then two, coupled to σz or in any way."""

    takes_pulses = True

    def trials(self, search: Search) -> list[Trial]:
        plain = search.hints.lindblad
        if plain is None or search.settled():
            return []
        singles: list[Trial] = []
        for secular in (True, False):
            singles.append(self._best(search, SpinFamily(1, secular, search.hints.rate), plain))
            if search.adequate(singles[-1]):
                return singles
        best = min(singles, key=lambda trial: trial.score)
        if best.squares > _PROMISING * min(trial.squares for trial in [best, *search.trials]):
            return singles
        assert isinstance(best.family, SpinFamily)
        pair = SpinFamily(2, best.family.secular, search.hints.rate)
        return [*singles, self._best(search, pair, best)]

    def _best(self, search: Search, family: SpinFamily, smaller: Trial) -> Trial:
        finish = partial(search.converge, iterations=20)
        starts = self._starts(search, family, smaller)
        return search.multistart(starts, _BATCH // family.count, finish, search.adequate)[0]

    def _starts(self, search: Search, family: SpinFamily, smaller: Trial) -> Iterator[Start]:
        """The smaller fit with a spin added: at a line that it leaves unexplained, or at random."""
        hints, rng = search.hints, search.rng
        lines = lines_left_by(smaller, _BATCH) if family.secular else []
        lasting = [line for line in lines if line.frequency > line.width]
        for index in range(_STARTS):
            line = lasting[index // 2] if index % 2 and index // 2 < len(lasting) else None
            parameters = _with_spin(family, smaller, line, hints.decay / hints.rate, rng)
            widths = np.where(family.dissipative, np.sqrt(2 * hints.decay / hints.rate), 2.0)
            objective = Objective(
                family, search.observations, max(hints.noise, _FIRST_NOISE), widths, curved=True
            )
            settings = Settings(ansatz="cp", ancilla=2**family.count, spins=family.count)
            start = Trial(
                objective, objective.pack(parameters, smaller.point), family.describe(), settings
            )
            yield (
                partial(descend_roughly, start)
                if line
                else partial(descend_gradually, start, hints.rate)
            )


def _with_spin(
    family: SpinFamily, smaller: Trial, line: Line | None, decay: float, rng: np.random.Generator
) -> Array:
    """Parameters for one spin more than `smaller` has. The factors only spread the starts."""
    # Nothing starts at exactly zero, where a jump would stay.
    parameters = rng.normal(size=family.size) * np.where(
        family.dissipative, 0.2 * np.sqrt(decay), 0.01
    )
    own, new = (np.flatnonzero(family.places == place) for place in (0, family.count))
    generator = smaller.model.real_generator
    parameters[own[0]] = (generator[2, 1] - generator[1, 2]) / (2 * family.rate)
    frequency, across, along = new[:3]
    size = np.sqrt(decay) * rng.uniform(0.3, 1.0)
    if isinstance(smaller.family, SpinFamily):
        kept = (family.places < family.count) & ~family.dissipative
        parameters[kept] = smaller.point.parameters[~smaller.family.dissipative]
        old = np.flatnonzero(family.places == 1)
        if line is None:
            # One spin may have stood for two that are alike, so it is split.
            parameters[new], couplings = parameters[old], ~family.dissipative[old]
            couplings[[0, -1]] = False
            share = rng.uniform(0.2, 0.8) * np.pi / 2
            parameters[old[couplings]] *= np.cos(share) * rng.uniform(0.7, 1.3, couplings.sum())
            parameters[new[couplings]] *= np.sin(share) * rng.uniform(0.7, 1.3, couplings.sum())
            parameters[frequency] *= rng.uniform(0.85, 1.15)
            return parameters
    if line is not None:
        parameters[frequency] = line.frequency / family.rate
        parameters[across] = 2 * np.sqrt(line.strength) / family.rate
        parameters[along] = parameters[across] * rng.uniform(0, 0.5)
    elif family.secular:
        parameters[[frequency, across, along]] = (
            rng.uniform(0.1, 1.2),
            size,
            size * rng.uniform(0, 1),
        )
    else:
        # A defect near the qubit's own frequency, which exchanges energy with it and decays.
        parameters[frequency] = parameters[own[0]] + rng.normal() * np.sqrt(decay) / 2
        parameters[new[[3, 8]]] = size
        parameters[new[[-4, -1]]] = np.sqrt(decay), rng.uniform(0, 1.2)
    return parameters
