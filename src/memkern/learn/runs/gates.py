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
    """The vector v and the name of each distinct pulse, or of the three axes if there are many.

    v is the rotation vector of an instant pulse, or the Rabi rates of a drive. Waits are left out.
    """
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
        """Extend the Lindblad equations `plain` by three parameters for each of the `pulses`.

        `pulses` maps the rotation vector of each to its name. The new parameters come last, and are
        the x, y and z of its relative error.
        """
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
        """Set up the generator of the `family` at its `parameters`, and the errors of its pulses.

        If `differentiate`, the generator is stacked with its derivative by each parameter. Those by
        the errors of the pulses, which come last, are zero between pulses.
        """
        own = parameters[: family.first_error]
        system = [family.system(own)]
        if differentiate:
            system += [*family.tangents(own), *np.zeros((family.vectors.size, BLOCK, BLOCK))]
        super().__init__(np.array(system))
        self._family = family
        self._errors = family.errors(parameters)
        self._differentiate = differentiate

    def _actual(self, intended: Array) -> tuple[Array, Array, Array]:
        """The rotations that faulty pulses perform, for the `intended` vectors v (count, 3).

        Each has the error e of the nearest of the family's pulses.

        Returns
        -------
        actual : (count, 3) array
            v + |v| e.
        sizes : (count, 1) array
            |v|, which is negated for a pulse that is played backwards.
        slots : (3, count) array
            Where the derivatives by the x, y and z of e lie, in a stack that holds a value and then
            its derivative by each parameter.
        """
        family = self._family
        sizes = np.linalg.norm(intended, axis=1, keepdims=True)
        by_axis = family.pulses is _AXES  # there are so many pulses that each axis has one error
        numbers, _ = scipy.cluster.vq.vq(np.abs(intended) if by_axis else intended, family.vectors)
        if by_axis:  # a pulse about −x is one about x, played backwards
            sizes *= np.sign(np.take_along_axis(intended, numbers[:, None], axis=1))
        slots = np.add.outer([1, 2, 3], family.first_error + 3 * numbers)
        return intended + sizes * self._errors[numbers], sizes, slots

    def generator(self, rates: Angles) -> Array:
        """The generator under a drive at the Rabi `rates` v, stacked with any derivatives.

        The faulty drive has the rates v + |v| e. So the derivative by each component of the error e
        is |v| times the generator of rotations about that axis.
        """
        if rates == NO_TURN:
            return self._system
        (actual,), size, slots = self._actual(np.array([rates]))
        generator = super().generator(tuple(actual))
        if self._differentiate:
            generator[slots.T] = control(size * np.eye(3), BLOCK)
        return generator

    def pulse(self, vectors: Array, angles: Array) -> Array:
        """The `vectors` after faulty instant pulses, whose intended rotations are `angles`.

        `vectors` (count, slots, 4) holds each state in slot 0, and then its derivatives. All are
        rotated by v + |v| e, for the intended v (count, 3) and its error e. The derivatives by e
        also gain the derivative of the rotation, applied to the state.
        """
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
        """The expectation values before the readout, from the `initial` states, with faulty gates.

        The over-rotations `errors` are not used, as the `parameters` give each pulse its own error.
        """
        gates = FaultyGates(family, parameters, differentiate=False)
        return self.settings.play(gates, initial[:, None]).ravel()

    def _ideal_slopes(self, family: Any, point: Point, initial: Array) -> list[Array]:
        """The derivatives of the means before the readout, at the unknowns `point`.

        They are by the P parameters of the `family`, by the two shared over-rotations, which have
        no effect here, and by the X, Y and Z of the `initial` states: (P, S), (2, S) and (3, S) for
        S runs. Each state is propagated together with its derivatives, one in each slot.
        """
        # Beside the parameters there are six slots: the value, two over-rotations, and X, Y and Z.
        gates = FaultyGates(family, point.parameters, differentiate=True)
        vectors = dual.constant_vectors(initial, family.size + 6, BLOCK)
        vectors[:, -3:, 1:] = np.eye(3)
        _, *slopes = np.split(self.settings.play(gates, vectors).T, [1, 1 + family.size, -3])
        return slopes


def fit_gate_errors(lindblad: Trial, pulses: dict[Angles, str]) -> tuple[Trial, bool]:
    """The fit `lindblad` to runs, refitted with an error for each of the `pulses`.

    The second result is False if the budget of work ended the descent.

    `lindblad` has no memory, and `pulses` maps each rotation vector v to its name. A faulty pulse
    rotates by v + |v| e, and each component of e has a Gaussian prior of the width `WIDTH`.
    """
    plain: Any = lindblad.objective
    family = GateFamily(plain.family, pulses)
    observations = GateObservations(plain.observations)
    error_widths = np.full(family.vectors.size, WIDTH)
    widths = np.append(plain.widths, error_widths)
    # Any limits on the Lindblad equation stay, and the errors have none.
    lower, upper = (
        np.append(np.full(family.first_error, limit), bound * error_widths)
        for limit, bound in zip(plain.limits, (-np.inf, np.inf), strict=True)
    )
    objective = replace(
        plain, family=family, observations=observations, widths=widths, limits=(lower, upper)
    )
    # A search runs descents within a budget of work. It is told the noise level of the runs, and
    # may spend its whole allowance on this one fit.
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
    """The error of the angle and the tilt of the axis of each pulse, for a summary.

    A pulse that should rotate by the vector v rotates by v + |v| e, with e among the `parameters`.
    The relative error of its angle is e·v/|v|, and its axis tilts by |e × v|/|v| radians.
    """
    phrases = []
    for (vector, name), error in zip(family.pulses.items(), family.errors(parameters), strict=True):
        size = math.hypot(*vector)
        tilt = math.degrees(math.hypot(*np.cross(error, vector)) / size)
        phrases += [f"{name}: angle {error @ vector / size:+.1%}, axis {tilt:.1f}°"]
    return "; ".join(phrases)
