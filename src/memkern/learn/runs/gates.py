"""A Lindblad equation with faulty gates, which is the rival of memory as an explanation of runs.

A pulse that should rotate by the vector v rotates by ``v + |v| e``. Each distinct pulse has its own
error e. The part of e along v is the relative error of the angle, and the rest tilts the axis. For
a drive, v holds the Rabi rates, so a drive whose length is swept is one pulse.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from memkern._checks import Array
from memkern.ansatz import dual
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.schedule import BLOCK, ControlledSystem, control, rotations
from memkern.ansatz.spectrum.family import finite_differences
from memkern.data.sequence import NO_TURN, Angles, Steps, tally, to_text, total_angle
from memkern.learn.observations import Point
from memkern.learn.runs.observations import RunObservations
from memkern.learn.search import Search
from memkern.learn.trial import Trial

WIDTH = 0.05
"""Of the prior on each component of e: 5% of the angle, or 3°. Calibrated gates do better."""

_MOST_PULSES = 12  # more are a sweep of the amplitude or the phase, or the samples of a shape
_AXES = {
    (1.0, 0.0, 0.0): "pulses about x",
    (0.0, 1.0, 0.0): "pulses about y",
    (0.0, 0.0, 1.0): "pulses about z",
}


def distinct_pulses(sequences: Iterable[Steps]) -> dict[Angles, str]:
    """The vector v and the name of each distinct pulse, or of the three axes if there are many."""
    pulses = {}
    for steps in sequences:
        for segment, _ in tally(steps):
            # Written angles and times are rounded, so three digits count.
            x, y, z = (float(f"{angle / (segment.duration or 1):.3g}") for angle in segment.angles)
            pulses[x, y, z] = to_text((segment,), digits=4)
    pulses.pop(NO_TURN, None)
    return pulses if len(pulses) <= _MOST_PULSES else _AXES


class GateFamily(EmbeddingFamily):
    """Lindblad equations like those of `plain`, with an error for each of G `pulses`.

    Attributes
    ----------
    vectors : (G, 3) array
        The vectors v. Any other pulse has the error of the nearest, or of the nearest axis.
    first_error : int
        The number of parameters of the Lindblad equation. The 3G errors follow them.
    """

    def __init__(self, plain: EmbeddingFamily, pulses: dict[Angles, str]) -> None:
        super().__init__(plain.structure, plain.charges, plain.rate)
        self.pulses = pulses
        self.vectors = np.array([*pulses])
        self.first_error = self.size
        self.size += self.vectors.size

    def errors(self, parameters: Array) -> Array:
        """The error e of each pulse, (G, 3)."""
        return parameters[self.first_error :].reshape(self.vectors.shape)


class FaultyGates(ControlledSystem):
    """The Lindblad equation of `family` at `parameters`, under its faulty pulses.

    If `differentiate`, vectors carry their derivatives by every parameter.
    """

    def __init__(self, family: GateFamily, parameters: Array, differentiate: bool) -> None:
        own = parameters[: family.first_error]
        system = [family.system(own)]
        if differentiate:
            system += [*family.tangents(own), *np.zeros((family.vectors.size, BLOCK, BLOCK))]
        super().__init__(np.array(system))
        self._family = family
        self._errors = family.errors(parameters)
        self._differentiate = differentiate

    def _actual(self, intended: Array) -> tuple[Array, Array, Array]:
        """For vectors v (count, 3): v + |v| e, |v| (count, 1), and the slots (3, count) of e."""
        family = self._family
        sizes = np.linalg.norm(intended, axis=1, keepdims=True)
        by_axis = family.pulses is _AXES
        numbers, _ = scipy.cluster.vq.vq(np.abs(intended) if by_axis else intended, family.vectors)
        if by_axis:  # a pulse about −x is one about x, played backwards
            sizes *= np.sign(np.take_along_axis(intended, numbers[:, None], axis=1))
        slots = np.add.outer([1, 2, 3], family.first_error + 3 * numbers)
        return intended + sizes * self._errors[numbers], sizes, slots

    def generator(self, rates: Angles) -> Array:
        if rates == NO_TURN:
            return self._system
        (actual,), size, slots = self._actual(np.array([rates]))
        generator = super().generator(tuple(actual))
        if self._differentiate:
            generator[slots.T] = control(size * np.eye(3), BLOCK)
        return generator

    def pulse(self, vectors: Array, angles: Array) -> Array:
        actual, sizes, slots = self._actual(angles)
        rotated = super().pulse(vectors, actual)
        if self._differentiate:
            slopes = finite_differences(lambda e: rotations(actual + sizes * e), np.zeros(3))
            changes = np.einsum("...ij,...j->...i", slopes, vectors[:, 0])
            rotated[range(len(vectors)), slots] += changes
        return rotated


class GateObservations(RunObservations):
    """The same runs as `plain`, to be fitted by a :class:`GateFamily`.

    The errors of its pulses take the place of the over-rotations that all pulses share.
    """

    def __init__(self, plain: RunObservations) -> None:
        self.__dict__ = plain._copy().__dict__

    def _ideal_means(self, family: Any, parameters: Array, initial: Array, errors: Array) -> Array:
        gates = FaultyGates(family, parameters, differentiate=False)
        return self.settings.play(gates, initial[:, None]).ravel()

    def _ideal_slopes(self, family: Any, point: Point, initial: Array) -> list[Array]:
        # The slots are the value, the parameters, two unused over-rotations and the initial state.
        gates = FaultyGates(family, point.parameters, differentiate=True)
        vectors = dual.constant_vectors(initial, family.size + 6, BLOCK)
        vectors[:, -3:, 1:] = np.eye(3)
        _, *slopes = np.split(self.settings.play(gates, vectors).T, [1, 1 + family.size, -3])
        return slopes


def fit_gate_errors(lindblad: Trial, pulses: dict[Angles, str]) -> tuple[Trial, bool]:
    """The fit `lindblad` to runs, refitted with an error for each of the `pulses`.

    The second result is False if the budget of work ended the descent.
    """
    plain: Any = lindblad.objective
    family = GateFamily(plain.family, pulses)
    observations = GateObservations(plain.observations)
    error_widths = np.full(family.vectors.size, WIDTH)
    widths = np.append(plain.widths, error_widths)
    objective = replace(plain, family=family, observations=observations, widths=widths)
    search = Search(observations)
    search.hints = replace(search.hints, noise=observations.noise)
    search.budget = search.allowance

    # Many errors act only at second order, and would stay at zero if they started there. The plain
    # fit may have put their effect down to decay, so a second start has far less of that.
    errors = search.rng.normal(scale=error_widths**2)
    parameters = lindblad.point.parameters
    starts = [
        Trial(objective, objective.pack(np.append(start, errors), lindblad.point))
        for start in (parameters, parameters / 4)
    ]
    # Over a long sequence an error adds up to a radian or more, so the short ones are fitted first.
    is_long = WIDTH * max(map(total_angle, observations.runs.steps)) > 1
    (leader,) = search.race(starts, cold=is_long)
    best = search.converge(leader)
    return best, best.status.converged or search.budget > 0


def gate_errors_text(family: GateFamily, parameters: Array) -> str:
    """The error of the angle and the tilt of the axis of each pulse, for a summary."""
    phrases = []
    for (vector, name), error in zip(family.pulses.items(), family.errors(parameters), strict=True):
        size = math.hypot(*vector)
        tilt = math.degrees(math.hypot(*np.cross(error, vector)) / size)
        phrases += [f"{name}: angle {error @ vector / size:+.1%}, axis {tilt:.1f}°"]
    return "; ".join(phrases)
