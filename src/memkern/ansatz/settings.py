"""Preparations, sequences and measured axes, with the expectation values that a system gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz import dual
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.schedule import ANGLE_ERRORS, BLOCK, ControlledSystem, Schedule
from memkern.ansatz.spectrum.model import SortedSequences, SpectrumModel
from memkern.ansatz.trains import Trains
from memkern.data.curves import CurveLabel
from memkern.data.runs import Runs
from memkern.data.sequence import Steps, count_steps, duration
from memkern.model import Model

# Single precision errs by 1e-7 for each step and each radian, so it is refused beyond this many.
_SINGLE_STEPS = 10_000
# A relative error of the angles that no experiment shows. It is far above the small displacements
# that make a confidence band, so those do not change the method of a prediction.
_NEGLIGIBLE_ERROR = 1e-4


def coordinates(bloch: Array) -> Array:
    """The coordinates (1, x, y, z)/√2, (K, 4), of the Bloch vectors (K, 3)."""
    return np.insert(bloch, 0, 1.0, axis=1) / np.sqrt(2)


@dataclass(frozen=True, eq=False)
class Settings:
    """S measurement settings of a qubit: an initial state, a sequence and an axis each.

    Attributes
    ----------
    sequences : S tuples of steps
    starts : (S,) array
        The index of each one's initial state.
    axes : (S,) array
        The measured component of the Bloch vector: 0, 1 or 2.
    tolerance : float
        As for :class:`~memkern.ansatz.schedule.Schedule`.
    curves : tuple
        The curve to which each initial state belongs, or None.
    """

    sequences: Sequence[Steps]
    starts: Array
    axes: Array
    tolerance: float = 0.0
    curves: tuple[CurveLabel | None, ...] = ()
    _latest_means: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def of_runs(cls, runs: Runs, unit: str | None, tolerance: float = 0.0) -> tuple[Self, Array]:
        """The settings of `runs` with times in `unit`, and their K initial states, (K, 4).

        A state that several curves prepare is listed once for each, as each may err in its own way.
        """
        # `states` holds each run's index among the distinct Bloch vectors. Each distinct pair of
        # such an index and a curve is then numbered in the order of its first appearance.
        bloch_vectors, states = runs.preparations()
        numbers: dict[tuple[int, CurveLabel | None], int] = {}
        pairs = zip(states, runs.curves, strict=True)
        starts = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs])
        distinct_states, curves = zip(*numbers, strict=True)
        sequences = runs.steps if unit == runs.time_unit else runs.steps_in(unit)
        settings = cls(sequences, starts, runs.axes, tolerance, curves)
        return settings, coordinates(bloch_vectors[list(distinct_states)])

    @cached_property
    def sorted(self) -> SortedSequences:
        """The sequences, prepared for a model with a noise spectrum."""
        return SortedSequences(self.sequences)

    def work(self, rows: int, parameters: int) -> float:
        """About how many seconds the means and their slopes take on one core, as fitted to timings.

        `rows` is the size of the model's linear system, or zero for a noise spectrum.
        That takes finite differences, by the `parameters` and six errors of the apparatus. Each
        costs 1 µs for a train in closed form, and 30 µs for each step of a sequence that is
        averaged over paths of the noise, where 32 steps are the least.
        """
        if not rows:
            sampled = set(compress(self.sequences, ~self.sorted.nearly_trains))
            steps = sum(32 + count_steps(sequence) for sequence in sampled)
            return (parameters + 6) * (200 + len(self.sequences) + 30 * steps) / 1e6
        return self._schedule.work(rows, parameters)

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self.sequences, self.starts, self.tolerance)

    @cached_property
    def _extent(self) -> tuple[float, int]:
        """The longest duration of a sequence, and the most steps in one."""
        distinct = set(self.sequences)
        return max(map(duration, distinct)), max(map(count_steps, distinct))

    @cached_property
    def trains(self) -> Trains | None:
        """The sequences as trains of π pulses, if they all are."""
        return Trains.of(self.sequences)

    def _measured(self, states: Array) -> Array:
        """Each setting's Bloch component (S, ...), from its final coordinates (S, ..., 4)."""
        return np.sqrt(2) * states[np.arange(len(states)), ..., 1 + self.axes]

    def play(self, system: ControlledSystem, vectors: Array) -> Array:
        """The expectation values and their derivatives (S, slots), from the initial `vectors`."""
        return self._measured(self._schedule.play(system, vectors))

    def of_model(self, model: Model, initial: Array, errors: Array | None = None) -> Array:
        """The expectation values (S,) that any model predicts. The arguments are as for `means`.

        A bath's hierarchy is converged for these settings. A closed form is used where there is
        one, if the angles have no errors.
        """
        # `initial` (K, 4) holds the coordinates of the prepared states, and `errors` the relative
        # errors of the X and Y angles (entry 0) and of the Z angles (entry 1).
        starts = initial[self.starts]
        errors = np.zeros(ANGLE_ERRORS) if errors is None else errors
        if isinstance(model, SpectrumModel):
            # The last argument holds the factors on the angles about x, y and z.
            return self._measured(self.sorted.states(model, starts, 1 + errors[[0, 0, 1]]))
        if not (isinstance(model, ExponentialModel) and model._follows_pulses):
            return self._measured(model.real_after(starts, self.sequences))
        if np.abs(errors).max() < _NEGLIGIBLE_ERROR and model.dephasing and self.trains:
            return self._measured(self.trains.states(model.dephasing, starts))
        return model._evaluate(lambda system: self.means(system, initial, errors))

    def means(self, system: Array, initial: Array, errors: Array | None = None) -> Array:
        """The expectation values (S,).

        Parameters
        ----------
        system : (M, M) array
            The generator of the qubit and its hidden variables.
        initial : (K, 4) array
            The coordinates of the initial states.
        errors : (2,) array, optional
            The relative errors of the X and Y angles, and of the Z angles.
        """
        # An optimiser asks again, together with the slopes, at each point that it accepts.
        key = b"".join(array.tobytes() for array in (system, initial, errors) if array is not None)
        means = self._latest_means.get(key)
        if means is None:
            means = self._measured(self._schedule.final_states(system, initial, errors))
            self._latest_means.clear()
            self._latest_means[key] = means
        return means.copy()

    def slopes(
        self,
        system: Array,
        tangents: Array,
        initial: Array,
        errors: Array | None = None,
        precision: type[np.floating] = np.float64,
    ) -> tuple[Array, Array, Array]:
        """The derivatives of :meth:`means`, whose arguments it shares.

        Parameters
        ----------
        tangents : (P, M, M) array
            The derivatives of `system` by P parameters.
        precision : numpy.float64 or numpy.float32
            Single precision takes a third of the time. It is ignored for very long sequences.

        Returns
        -------
        by_parameters : (P, S) array
        by_errors : (2, S) array
        by_initial : (3, S) array
            By the last three coordinates of each setting's own initial state.
        """
        matrices = np.concatenate([system[None], tangents])
        if precision is np.float32:
            longest, most_steps = self._extent
            fastest_rate = np.abs(system).max()
            if fastest_rate * longest + most_steps <= _SINGLE_STEPS:
                # Without the offset, distant tiers of a hierarchy underflow, which is very slow.
                matrices = (matrices + 1e-12 * fastest_rate).astype(precision)
        # Each vector has slots for its value and for its derivatives: by the P parameters, by the
        # two errors of the angles, and by its own initial x, y and z, which start as unit vectors.
        slots = len(matrices) + ANGLE_ERRORS + 3
        vectors = dual.constant_vectors(initial.astype(matrices.dtype), slots, len(system))
        vectors[:, -3:, 1:BLOCK] = np.eye(3)
        controlled = ControlledSystem(matrices, errors, differentiate=True)
        _, by_parameters, by_errors, by_initial = np.split(
            self.play(controlled, vectors).T, [1, len(matrices), -3]
        )
        return by_parameters, by_errors, by_initial
