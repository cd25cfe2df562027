"""Preparations, sequences and measured axes, with the expectation values that a system gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz import dual
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.schedule import ANGLE_ERRORS, BLOCK, ControlledSystem, Schedule
from memkern.ansatz.trains import GaussianDephasing, Trains
from memkern.data.sequence import Steps, count_steps, duration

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
    """

    sequences: Sequence[Steps]
    starts: Array
    axes: Array
    tolerance: float = 0.0
    _latest_means: dict[bytes, Array] = field(default_factory=dict)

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

    def closed_form(self, noise: GaussianDephasing, initial: Array) -> Array:
        """The expectation values (S,) of :attr:`trains`, from the coordinates `initial` (K, 4)."""
        assert self.trains is not None
        return self._measured(self.trains.states(noise, initial[self.starts]))

    def of_model(
        self, model: ExponentialModel, initial: Array, errors: Array | None = None
    ) -> Array:
        """The expectation values (S,) that a model predicts. The arguments are as for `means`.

        A bath's hierarchy is converged for these settings. A closed form is used where there is
        one, if the angles have no errors.
        """
        ideal_pulses = errors is None or np.abs(errors).max(initial=0.0) < _NEGLIGIBLE_ERROR
        if ideal_pulses and (noise := model.dephasing) and self.trains:
            return self.closed_form(noise, initial)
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
        slots = len(matrices) + ANGLE_ERRORS + 3
        vectors = dual.constant_vectors(initial.astype(matrices.dtype), slots, len(system))
        vectors[:, -3:, 1:BLOCK] = np.eye(3)
        controlled = ControlledSystem(matrices, errors, differentiate=True)
        states = self._schedule.play(controlled, vectors)
        _, by_parameters, by_errors, by_initial = np.split(
            self._measured(states).T, [1, len(matrices), -3]
        )
        return by_parameters, by_errors, by_initial
