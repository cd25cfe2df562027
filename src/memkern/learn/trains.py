"""The learner for runs that are all trains of π pulses, as in noise spectroscopy.

It fits noise on σz through the closed form of :mod:`memkern.ansatz.trains`, so it can afford
several lines and sequences of any length. Its result is an ordinary bath.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from memkern._checks import Array
from memkern.ansatz.bath.family import BathFamily, Coupling, Shape, Sketch
from memkern.ansatz.bath.model import BathModel
from memkern.ansatz.structure import Structure
from memkern.ansatz.trains import GaussianDephasing
from memkern.learn.bath.fitting import bath_trial, family_of, sketch_of
from memkern.learn.cautions import Caution, Code
from memkern.learn.runs.lines import lines_left_by
from memkern.learn.runs.observations import RunObservations
from memkern.learn.search import Learner, Search, Start
from memkern.learn.thresholds import STRONG
from memkern.learn.trial import Trial
from memkern.quantum.lindblad import nearest_lindblad

_STRUCTURE = Structure("phase-covariant")
_MOST_TERMS = 3
_LINES = 5  # tried for each new term: a line and its odd harmonics and subharmonics look alike
# The hierarchy serves for other sequences. With more rows, a band on one would take many seconds.
_MOST_ROWS, _MOST_DEPTH = 200, 24


class TrainFamily(BathFamily):
    """Baths on σz, which predict trains in closed form and take their pulses as exact."""

    def model(self, parameters: Array) -> BathModel:
        model = super().model(parameters)
        model.closed_form = True
        return model

    def dephasing(self, batch: Array) -> list[GaussianDephasing]:
        local, (bath,) = self.local_and_baths(batch)
        weights = bath.emission + bath.absorption.conj()
        return list(map(GaussianDephasing, local, weights.T, bath.rates.T))


def _trial(search: Search, sketch: Sketch, like: Trial, depth: int = 1) -> Trial:
    """A bath's trial, with its priors, on the closed form and with no error in the angles."""
    usual = bath_trial(search, sketch, _STRUCTURE, like, depth)
    family = TrainFamily(_STRUCTURE, sketch, search.hints.rate, family_of(usual).depth)
    x = usual.x.copy()
    x[family.size : family.size + 2] = 0
    # The jumps already hold a white part. A second, with its bound at zero, would stall a descent.
    lower, upper = usual.objective.limits
    limits = lower, np.where(family.names == "white", 0.0, upper)
    objective = replace(usual.objective, family=family, limits=limits, curved=True)
    return replace(usual, objective=objective, x=x)


def _with_term(sketch: Sketch, shape: Shape, *values: float) -> Sketch:
    terms = sketch.couplings[0].terms if sketch.couplings else ()
    coupling = Coupling(np.diag([1.0, -1.0]) + 0j, (*terms, (shape, np.array(values))))
    return replace(sketch, couplings=(coupling,))


@dataclass(frozen=True)
class TrainLearner(Learner):
    """Adds one term after another to the noise: a line that a scan finds, or a plain decay."""

    takes_pulses = True
    needs_guide = True

    def worth_trying(self, search: Search) -> bool:
        seen = search.observations
        return (
            isinstance(seen, RunObservations)
            and bool(seen.settings.trains)
            and not search.settled()
        )

    def trials(self, search: Search) -> list[Trial]:
        best = search.hints.lindblad
        if best is None or (search.contested and search.settled()):
            return []
        found: list[Trial] = []
        for _ in range(_MOST_TERMS):
            starts = list(self._starts(search, best))
            ends = search.multistart(starts, len(starts))
            # Rivals at other frequencies stay in the running, so that the bands know of them.
            found += [search.converge(end, 25) for end in ends[:2]]
            leader = min(found, key=lambda trial: trial.score)
            if leader.score > best.score - STRONG or search.adequate(leader):
                break
            best = leader
        return [self._deepened(search, trial) for trial in found]

    def finish(self, trial: Trial, search: Search) -> Trial:
        winner, seen = super().finish(trial, search), trial.observations
        assert isinstance(seen, RunObservations) and isinstance(winner.model, BathModel)
        truncated = seen.settings.means(winner.model.system, seen.intended)
        miss = np.abs(truncated - seen.settings.of_model(winner.model, seen.intended)).max()
        if miss > 2 * winner.rms:
            text = (
                "Free evolution and trains of π pulses are predicted in closed form. Other "
                f"sequences, and the kernel, rest on a hierarchy of depth {winner.model.depth}, "
                f"which would miss these runs by up to {miss:.1g}. Their bands allow for that."
            )
            winner.cautions = (Caution(Code.UNRESOLVED, text),)
        return winner

    def _starts(self, search: Search, smaller: Trial) -> Iterator[Start]:
        rate, window = search.hints.rate, search.observations.times[-1]
        if isinstance(smaller.family, BathFamily):
            sketch = sketch_of(smaller)
        else:
            hamiltonian, jumps = nearest_lindblad(smaller.model.generator / rate)
            # Half of the decay is left for the noise to explain, and no jump starts at zero.
            spare = (
                0.1
                * np.sqrt(search.hints.decay / rate)
                * np.array([np.eye(2, k=k) for k in (1, -1)])
            )
            sketch = Sketch(
                hamiltonian, (), np.concatenate([jumps / np.sqrt(2), spare]), _STRUCTURE
            )
        sketches = []
        for frequency, width, strength, _ in lines_left_by(smaller, _LINES):
            size = np.sqrt(strength / 2) / rate
            sketches.append(
                _with_term(
                    sketch, Shape.LINE, np.log(width / rate), frequency / rate, size, size, 0
                )
            )
        for width in np.array([0.5, 5, 50]) / window:
            # This strength gives a decay like the one seen, whether the noise is slow or fast.
            size = np.sqrt(search.hints.decay * (search.hints.decay + width) / 8) / rate
            sketches.append(_with_term(sketch, Shape.DECAY, np.log(width / rate), size, 0, 0))
        for one in sketches:
            yield partial(_trial(search, one, smaller).descend, 6, 1e-3)

    def _deepened(self, search: Search, trial: Trial) -> Trial:
        """The same fit with a deep hierarchy, and a shallower one to gauge what that leaves out."""
        variables = sum(1 if shape is Shape.DECAY else 2 for shape, _ in sketch_of(trial).terms)
        fitting = [
            d for d in range(_MOST_DEPTH + 1) if 4 * math.comb(d + variables, d) <= _MOST_ROWS
        ]
        deep = _trial(search, sketch_of(trial), trial, fitting[-1])
        # A rate is an amplitude squared, so at zero a linearised band would take it as known. The
        # floor moves the fitted values by under a twentieth of the residuals.
        floor = np.sqrt(0.005 * trial.rms / (search.hints.rate * search.observations.times[-1]))
        jumps = np.flatnonzero(family_of(deep).names == "jump")
        deep.x[jumps] = np.where(np.abs(deep.x[jumps]) < floor, floor, deep.x[jumps])
        # A posterior ignores bounds, so a narrow prior holds the white part at zero there.
        widths = np.where(family_of(deep).names == "white", 1e-6, deep.objective.widths)
        deep.objective = replace(
            deep.objective, widths=widths, limits=(-np.inf, np.inf), curved=False
        )
        depth = max(family_of(deep).depth - 1, 1)
        return replace(
            deep,
            status=trial.status,
            prior_penalty=trial.prior_penalty,
            variant=_trial(search, sketch_of(trial), trial, depth),
        )
