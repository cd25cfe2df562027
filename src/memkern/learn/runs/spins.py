"""The learner of a few spins, whose sharp and lasting memory a general embedding seldom finds.

The factors in the random starts are arbitrary. They only spread them over the right range.
"""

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
_SINGLE_STARTS = 6
_PAIR_STARTS = 8  # each takes about a second, and about half find the best minimum
_FIRST_NOISE = 1e-3  # a rough start needs firm priors, however exact the data are
# A second spin is tried only if the first gains this share of what the best model so far gains.
# It must gain more if that model all but fits, or if long trains make a second spin dear.
_PROMISING = {False: 0.5, True: 0.9}
NEARLY = 1.5
"""A model within this factor of an adequate misfit is of the right kind, and worth more work."""


@dataclass(frozen=True)
class SpinLearner(Learner):
    """Fits one spin and then two, coupled to σz or in any way.

    `spectroscopy` says that the runs are trains that show only dephasing. They are long, so that
    only the starts at a line have any chance.
    """

    spectroscopy: bool = False

    takes_pulses = True

    def trials(self, search: Search) -> list[Trial]:
        plain = search.hints.lindblad
        if plain is None or search.settled():
            return []
        singles: list[Trial] = []
        for secular in (True,) if self.spectroscopy else (True, False):
            singles.append(self._single(search, plain, secular))
            if search.adequate(singles[-1]):
                return singles
        best = min(singles, key=lambda trial: trial.score)
        least = min(trial.squares for trial in [best, *search.trials])
        demanding = self.spectroscopy or least < NEARLY * search.hints.squares
        if plain.squares - best.squares < _PROMISING[demanding] * (plain.squares - least):
            return singles
        # A general coupling must halve the misfit to earn twice the parameters in a second spin.
        single = best if best.squares < singles[0].squares / 2 else singles[0]
        return singles + self._pair(search, single)

    def _single(self, search: Search, plain: Trial, secular: bool) -> Trial:
        family = SpinFamily(1, secular, search.hints.rate)
        lines = lines_left_by(plain, _BATCH) if secular else []
        starts = [_at_line(search, family, plain, line) for line in lines]
        if not (self.spectroscopy and starts):
            others = [_at_random(search, family, plain) for _ in range(_SINGLE_STARTS)]
            starts = [*starts[:1], *others[:2], *starts[1:], *others[2:]][:_SINGLE_STARTS]
        finish = partial(search.converge, iterations=20)
        return search.multistart(starts, _BATCH, finish, search.adequate)[0]

    def _pair(self, search: Search, single: Trial) -> list[Trial]:
        """The best pair, and the next best, which may fit as well and predict otherwise."""
        assert isinstance(single.family, SpinFamily)
        family = SpinFamily(2, single.family.secular, search.hints.rate)
        found: list[Trial] = []
        lines = lines_left_by(single, _BATCH) if family.secular else []
        for index in range(_BATCH if self.spectroscopy else _PAIR_STARTS):
            if lines and index > 0 and (self.spectroscopy or index % 4 == 2):
                start = _at_line(search, family, single, lines.pop(0))
            elif index % 2 and found:
                start = _retuned(search, found[0])
            else:
                start = _split(search, family, single)
            found = sorted(found + search.multistart([start], 1), key=lambda trial: trial.cost)
            if found[0].squares < NEARLY * search.hints.squares and not search.adequate(found[0]):
                found[0] = search.converge(found[0], 10)
            if search.adequate(found[0]):
                break
            agree = index >= _BATCH and found[1].cost < 1.02 * found[0].cost
            if agree and found[0].squares > NEARLY * search.hints.squares:
                break
        return [search.converge(found[0], 20), *found[1:2]]


def _spin(family: SpinFamily, number: int) -> Array:
    """Where the parameters of a spin stand: its frequency, the couplings of σz across and along
    its field, any other couplings, its three jumps and its polarisation."""
    return np.flatnonzero(family.places == number)


def _inherited(search: Search, family: SpinFamily, smaller: Trial) -> Array:
    """The fields and couplings of `smaller`, and a little of all else, since zero would stay."""
    decay = search.hints.decay / family.rate
    parameters = search.rng.normal(size=family.size) * np.where(
        family.dissipative, 0.2 * np.sqrt(decay), 0.01
    )
    if isinstance(smaller.family, SpinFamily):
        kept = (family.places <= smaller.family.count) & ~family.dissipative
        parameters[kept] = smaller.point.parameters[~smaller.family.dissipative]
    else:
        generator = smaller.model.real_generator
        parameters[0] = (generator[2, 1] - generator[1, 2]) / (2 * family.rate)
    return parameters


def _trial(search: Search, family: SpinFamily, parameters: Array, like: Trial) -> Trial:
    """A start, with the priors of a general embedding."""
    hints = search.hints
    widths = np.where(family.dissipative, np.sqrt(2 * hints.decay / hints.rate), 2.0)
    objective = Objective(
        family, search.observations, max(hints.noise, _FIRST_NOISE), widths, curved=True
    )
    settings = Settings(ansatz="cp", ancilla=2**family.count, spins=family.count)
    return Trial(objective, objective.pack(parameters, like.point), family.describe(), settings)


def _gradual(search: Search, family: SpinFamily, parameters: Array, like: Trial) -> Start:
    return partial(descend_gradually, _trial(search, family, parameters, like), family.rate)


def _frequency(search: Search) -> float:
    return float(np.exp(search.rng.uniform(np.log(0.3), np.log(1.8))))


def _at_line(search: Search, family: SpinFamily, smaller: Trial, line: Line) -> Start:
    """One more spin, which to second order makes this line."""
    parameters, across = _inherited(search, family, smaller), 2 * np.sqrt(line.strength)
    values = np.array([line.frequency, across, across * search.rng.uniform(0, 0.5)])
    parameters[_spin(family, family.count)[:3]] = values / family.rate
    return partial(descend_roughly, _trial(search, family, parameters, smaller))


def _at_random(search: Search, family: SpinFamily, plain: Trial) -> Start:
    """One spin: a nucleus, or a defect near the qubit's frequency that takes its energy."""
    parameters, spin, rng = _inherited(search, family, plain), _spin(family, 1), search.rng
    scale = np.sqrt(search.hints.decay / family.rate)
    size = scale * rng.uniform(0.3, 1.0)
    if family.secular:
        parameters[spin[:3]] = _frequency(search), size, size * rng.uniform(0, 1)
    else:
        parameters[spin[0]] = parameters[0] + rng.normal() * scale / 2
        parameters[spin[[3, 8]]] = size  # σx σx + σy σy
        parameters[spin[[-4, -1]]] = scale, rng.uniform(0, 1.2)  # it decays, and is cold
    return _gradual(search, family, parameters, plain)


def _split(search: Search, family: SpinFamily, single: Trial) -> Start:
    """Two spins that share the couplings of one, which may have stood for both."""
    parameters, rng = _inherited(search, family, single), search.rng
    first, second = _spin(family, 1), _spin(family, 2)
    parameters[second], share = parameters[first], rng.uniform(0.2, 0.8) * np.pi / 2
    for spin, weight in ((first, np.cos(share)), (second, np.sin(share))):
        parameters[spin[1:-4]] *= weight * rng.uniform(0.7, 1.3, len(spin) - 5)
    parameters[second[0]] *= rng.uniform(0.85, 1.15)
    return _gradual(search, family, parameters, single)


def _retuned(search: Search, pair: Trial) -> Start:
    """The same strengths of coupling, at new tilts and at a new frequency that both spins share.

    Strengths are found easily. A wrong frequency stays, by making the spins look static.
    """
    family = pair.family
    assert isinstance(family, SpinFamily)
    parameters, frequency = _inherited(search, family, pair), _frequency(search)
    for spin in (_spin(family, 1), _spin(family, 2)):
        size, tilt = np.hypot(*parameters[spin[1:3]]), search.rng.uniform(0.3, 1.0)
        parameters[spin[:3]] = frequency, size * np.tan(tilt), size
    return _gradual(search, family, parameters, pair)
