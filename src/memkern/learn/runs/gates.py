"""A Lindblad equation with faulty gates, which is the rival of memory as an explanation of runs.

A pulse that should rotate by the vector v rotates by ``v + |v| e``. Each distinct pulse has its own
error e. The part of e along v is the relative error of the angle, and the rest tilts the axis. For
a drive, v holds the Rabi rates, so a drive whose length is swept is one pulse.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.ansatz import dual
from memkern.ansatz.base import Family
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.schedule import BLOCK, ControlledSystem, control, rotations
from memkern.ansatz.spectrum.family import finite_differences
from memkern.data.sequence import NO_TURN, Angles, Segment, Steps, tally, to_text, total_angle
from memkern.learn.observations import Point
from memkern.learn.runs.observations import RunObservations
from memkern.learn.runs.readout import ANGLES
from memkern.learn.search import Search
from memkern.learn.trial import Trial

WIDTH = 0.05
"""Of the prior on each component of e: 5% of the angle, or 3°. Calibrated gates do better."""

_MOST_PER_AXIS = 4  # pulses about one axis; more are a sweep of the amplitude, or a shaped pulse


class GateFamily(EmbeddingFamily):
    """Lindblad equations like those of `plain`, with an error for each pulse in `sequences`.

    Pulses are sorted by the nearest of the axes ±x, ±y and ±z, and instant ones apart from drives.
    If an axis has more than a few, they share one error. The errors are the last 3G parameters.

    Attributes
    ----------
    names : list of str
        Of the G distinct pulses.
    axes : (G, 3) array
        Their intended axes, as unit vectors.
    first_error : int
        The number of parameters of the Lindblad equation.
    """

    def __init__(self, plain: EmbeddingFamily, sequences: set[Steps]) -> None:
        super().__init__(plain.structure, plain.charges, plain.rate)
        by_axis: dict[str, dict[Angles, Segment]] = defaultdict(dict)
        for segment in sorted({segment for steps in sequences for segment, _ in tally(steps)}):
            if segment.angles != NO_TURN:
                vector = np.divide(segment.angles, segment.duration or 1)
                nearest = np.abs(vector).argmax()
                kind = "drives" if segment.duration else "pulses"
                axis = f"{kind} about {'-' * int(vector[nearest] < 0)}{'xyz'[nearest]}"
                # Written angles and times are rounded, so three digits count.
                x, y, z = (float(f"{component:.3g}") for component in vector)
                by_axis[axis].setdefault((x, y, z), segment)

        axes: dict[str, Array] = {}
        table = []  # for each vector v: whether it is instant, its components, and its pulse
        for axis, pulses in by_axis.items():
            for rounded, segment in pulses.items():
                name = axis if len(pulses) > _MOST_PER_AXIS else to_text((segment,), digits=4)
                axes.setdefault(name, np.divide(rounded, np.linalg.norm(rounded)))
                table.append((not segment.duration, *rounded, list(axes).index(name)))
        self._table = np.array(table)
        self.names = list(axes)
        self.axes = np.array([*axes.values()])
        self.first_error = self.size
        self.size += self.axes.size

    def numbers(self, vectors: Array, instant: bool) -> Array:
        """Which pulse each of the `vectors` (count, 3) of angles, or of Rabi rates, belongs to."""
        table = self._table[self._table[:, 0] == instant]
        distances = np.abs(vectors[:, None] - table[:, 1:-1]).sum(axis=-1)
        return table[distances.argmin(axis=1), -1].astype(int)

    def errors(self, parameters: Array) -> Array:
        """The error e of each pulse, (G, 3)."""
        return parameters[self.first_error :].reshape(-1, 3)


class FaultyGates(ControlledSystem):
    """The Lindblad equation of `family` at `parameters`, under its faulty pulses.

    If `differentiate`, vectors carry their derivatives by every parameter.
    """

    def __init__(self, family: GateFamily, parameters: Array, differentiate: bool) -> None:
        own = parameters[: family.first_error]
        system = family.system(own)[None]
        if differentiate:
            by_errors = np.zeros((family.axes.size, BLOCK, BLOCK))
            system = np.concatenate([system, family.tangents(own), by_errors])
        super().__init__(system)
        self._family = family
        self._errors = family.errors(parameters)
        self._differentiate = differentiate

    def _actual(self, intended: Array, instant: bool) -> tuple[Array, Array, Array]:
        """For vectors v (count, 3): v + |v| e, |v| (count, 1), and the slots (count, 3) of e."""
        numbers = self._family.numbers(intended, instant)
        sizes = np.linalg.norm(intended, axis=1, keepdims=True)
        slots = 1 + self._family.first_error + 3 * numbers[:, None] + np.arange(3)
        return intended + sizes * self._errors[numbers], sizes, slots

    def generator(self, rates: Angles) -> Array:
        if rates == NO_TURN:
            return self._system
        (actual,), size, (slots,) = self._actual(np.array([rates]), instant=False)
        generator = super().generator(tuple(actual))
        if self._differentiate:
            generator[slots] = control(size * np.eye(3), BLOCK)
        return generator

    def pulse(self, vectors: Array, angles: Array) -> Array:
        actual, sizes, slots = self._actual(angles, instant=True)
        rotated = super().pulse(vectors, actual)
        if self._differentiate:
            slopes = finite_differences(lambda e: rotations(actual + sizes * e), np.zeros(3))
            changes = (slopes @ vectors[:, 0, :, None])[..., 0]
            rotated[np.arange(len(vectors)), slots.T] += changes
        return rotated


class GateObservations(RunObservations):
    """The same runs as `plain`, to be fitted by a :class:`GateFamily`.

    The errors of its pulses take the place of the over-rotations that all pulses share.
    """

    def __init__(self, plain: RunObservations) -> None:
        vars(self).update(vars(plain._copy()))

    def _ideal_means(
        self, family: Family, parameters: Array, initial: Array, errors: Array
    ) -> Array:
        assert isinstance(family, GateFamily)
        gates = FaultyGates(family, parameters, differentiate=False)
        return self.settings.play(gates, initial[:, None])[:, 0]

    def _ideal_slopes(self, family: Family, point: Point, initial: Array) -> list[Array]:
        assert isinstance(family, GateFamily)
        gates = FaultyGates(family, point.parameters, differentiate=True)
        vectors = dual.constant_vectors(initial, 1 + family.size + 3, BLOCK)
        vectors[:, -3:, 1:] = np.eye(3)
        slopes = self.settings.play(gates, vectors).T
        return [slopes[1:-3], np.zeros_like(slopes[ANGLES]), slopes[-3:]]


def fit_gate_errors(lindblad: Trial, noise: float) -> tuple[Trial, bool]:
    """The fit `lindblad` to runs with pulses, refitted with an error for each distinct pulse.

    `noise` is the size of residual that it should reach. The second result is False if the
    budget of work ended the first descent.
    """
    plain = lindblad.objective.observations
    assert isinstance(plain, RunObservations) and isinstance(lindblad.family, EmbeddingFamily)
    sequences = set(plain.runs.steps)
    family = GateFamily(lindblad.family, sequences)
    observations = GateObservations(plain)
    widths = np.append(lindblad.objective.widths, np.full(family.axes.size, WIDTH))
    objective = replace(lindblad.objective, family=family, observations=observations, widths=widths)
    search = Search(observations)
    search.hints = replace(search.hints, noise=noise, rate=family.rate)
    search.budget = search.allowance

    def start(parameters: Array, errors: Array) -> Trial:
        # Many errors act only at second order, and would stay at zero if they started there.
        scatter = search.rng.normal(size=errors.shape) * min(WIDTH, 1 / longest) / 4
        return Trial(objective, objective.pack(np.append(parameters, errors + scatter), point))

    point = lindblad.point
    longest = max(*map(total_angle, sequences), 1)
    shared = family.axes * point.apparatus[ANGLES][[0, 0, 1]]
    best = search.converge(start(point.parameters, shared))
    complete = best.status.converged or search.budget > best.work
    # Over a long sequence an error can add up to a radian or more, and the misfit has many minima.
    # The plain fit may be in a wrong one, so start afresh from the short sequences.
    if best.rms > noise and WIDTH * longest > 1 and search.budget > 0:
        weak = point.parameters * np.where(family.dissipative, 1 / 2, 0)
        starts = [start(parameters, 0 * shared) for parameters in (weak, point.parameters)]
        fresh = search.converge(search.race(starts, cold=True)[0])
        best = min(best, fresh, key=lambda trial: trial.squares)
    return best, complete


def gate_errors_text(trial: Trial) -> str:
    """The three largest errors of the pulses in a result of :func:`fit_gate_errors`."""
    family = trial.family
    assert isinstance(family, GateFamily)
    errors = family.errors(trial.point.parameters)
    of_angles = np.sum(errors * family.axes, axis=1)
    tilts = np.degrees(np.linalg.norm(np.cross(errors, family.axes), axis=1))
    largest = np.argsort(-np.linalg.norm(errors, axis=1))[:3]
    return "; ".join(
        f"{family.names[index]}: angle {of_angles[index]:+.1%}, axis {tilts[index]:.1f}°"
        for index in largest
    )
