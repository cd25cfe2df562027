"""Preparations, sequences and measured axes, with the expectation values that a system gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.schedule import ANGLE_ERRORS, BLOCK, Schedule, final_states
from memkern.ansatz.trains import Dephasing, Trains
from memkern.data.sequence import Steps, count_steps, duration

# Single precision errs by 1e-7 for each step and each radian, so it is refused beyond this many.
_SINGLE_STEPS = 10_000


def coordinates(bloch: Array) -> Array:
    """(K, 4) coordinates of Bloch vectors."""
    return np.asarray(np.insert(bloch, 0, 1.0, axis=1) / np.sqrt(2))


@dataclass(frozen=True, eq=False)
class Settings:
    """M settings of a qubit.

    Attributes
    ----------
    sequences : M tuples of steps
    starts : (M,) array
        The index of each one's initial state.
    axes : (M,) array
        The measured component of the Bloch vector: 0, 1 or 2.
    tolerance : float
        As for :class:`~memkern.ansatz.schedule.Schedule`.
    """

    sequences: Sequence[Steps]
    starts: Array
    axes: Array
    tolerance: float = 0.0
    _latest: dict[bytes, Array] = field(default_factory=dict)

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self.sequences, self.starts, self.tolerance)

    @cached_property
    def _extent(self) -> tuple[float, int]:
        """The longest duration, and the most steps."""
        distinct = set(self.sequences)
        return max(map(duration, distinct)), max(map(count_steps, distinct))

    @cached_property
    def trains(self) -> Trains | None:
        """The sequences as trains of π pulses, if they all are."""
        return Trains.of(self.sequences)

    def closed_form(self, noise: Dephasing, initial: Array) -> Array:
        """The expectation values (M,) of trains."""
        assert self.trains is not None
        states = self.trains.states(noise, initial[self.starts])
        return np.asarray(np.sqrt(2) * states[np.arange(len(states)), 1 + self.axes])

    def of_model(self, model: ExponentialModel, initial: Array) -> Array:
        """The expectation values (M,) under ideal pulses, in closed form where there is one."""
        if (noise := model.dephasing) and self.trains:
            return self.closed_form(noise, initial)
        return self.means(model.system, initial)

    def means(self, system: Array, initial: Array, errors: Array | None = None) -> Array:
        """The expectation values (M,), from the coordinates `initial` (K, 4)."""
        # An optimiser asks for the slopes where it has just asked for the means.
        key = b"".join(one.tobytes() for one in (system, initial, errors) if one is not None)
        if (means := self._latest.get(key)) is None:
            states = final_states(system, self._schedule, initial, errors)
            means = np.sqrt(2) * states[np.arange(len(states)), 1 + self.axes]
            self._latest.clear()
            self._latest[key] = means
        return means.copy()

    def slopes(
        self,
        system: Array,
        tangents: Array,
        initial: Array,
        errors: Array | None = None,
        precision: type[np.floating] = np.float64,
    ) -> tuple[Array, Array, Array]:
        """Their derivatives along P `tangents`, by the angles' errors, and by the start."""
        if (
            precision is np.float32
            and np.abs(system).max() * self._extent[0] + self._extent[1] > _SINGLE_STEPS
        ):
            precision = np.float64
        slots = 1 + len(tangents) + ANGLE_ERRORS
        matrices = np.zeros((slots, *system.shape), precision)
        matrices[0], matrices[1 : 1 + len(tangents)] = system, tangents
        if precision is np.float32:
            # Distant tiers of a hierarchy would otherwise underflow, which makes a processor crawl.
            matrices += np.float32(1e-12 * np.abs(system).max())
        # A setting depends on one start only, so all starts share three slots.
        vectors = np.zeros((len(initial), slots + 3, len(system)), precision)
        vectors[:, 0, :BLOCK], vectors[:, slots:, 1:BLOCK] = initial, np.eye(3)
        states = self._schedule.play(matrices, vectors, errors)
        changes = np.sqrt(2) * states[np.arange(len(states)), 1:, 1 + self.axes].T.astype(float)
        return changes[: len(tangents)], changes[len(tangents) : -3], changes[-3:]
