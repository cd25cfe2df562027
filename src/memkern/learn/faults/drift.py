"""Trajectories whose frequency was not the same at every measurement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.data.trajectories import Trajectories
from memkern.learn.normal import NormalEquations, from_slopes
from memkern.learn.observations import Point, Readout, TrajectoryObservations
from memkern.learn.terms import terms_of
from memkern.learn.trial import Trial
from memkern.quantum import liouvillian, to_real

# Typical shifts of the frequency, in radians per window. Much larger ones would leave no fringe.
_DRIFT = 1.5
_JITTER = 1.0


@dataclass(frozen=True, eq=False)
class Drift:
    """Extra phases ``φ[j, k, n] = Σ_m a[j, k, m] · shapes[m, n]``, for unknown a of order one.

    They turn the state of trajectory k at delay n by exp(Σ_j φ[j] · turns[j]). The J `turns`,
    (J, d², d²), commute, and each generates the rotation whose frequency drifts.
    """

    turns: Array
    shapes: Array

    @cached_property
    def _eigenbasis(self) -> tuple[Array, Array, Array]:
        # Irrational weights separate the eigenvalues that any one turn has several times.
        mixture = np.tensordot(np.sqrt(2 + np.arange(len(self.turns))), self.turns, axes=1)
        vectors = np.linalg.eig(mixture)[1]
        inverse = np.linalg.inv(vectors)
        return np.einsum("ia,jab,bi->ji", inverse, self.turns, vectors), vectors, inverse

    def rotations(self, amounts: Array) -> Array:
        """The rotation of each sample, (K, N, d², d²), for the unknowns (J, K, M)."""
        charges, vectors, inverse = self._eigenbasis
        factors = np.exp(np.tensordot(amounts @ self.shapes, charges, (0, 0)))
        return ((vectors * factors[:, :, None, :]) @ inverse).real


class DriftingObservations(TrajectoryObservations):
    """Trajectories whose apparatus is the errors of readout, and then the unknowns of a drift."""

    condenses = False

    def __init__(self, data: Trajectories, readout: Readout, drift: Drift) -> None:
        super().__init__(data, readout)
        self.drift, self._shape = drift, (len(drift.turns), len(data), len(drift.shapes))
        self.apparatus_widths = np.append(readout.widths, np.ones(self._shape))

    def split(self, apparatus: Array) -> tuple[Array, Array]:
        """The errors of readout (R,), and the unknowns of the drift (J, K, M)."""
        errors, amounts = np.split(apparatus, [len(self.readout.widths)])
        return errors, amounts.reshape(self._shape)

    def predict(self, maps: Array, point: Point) -> Array:
        errors, amounts = self.split(point.apparatus)
        states = np.inner(point.initial, maps)[..., None]
        turned = (self.drift.rotations(amounts) @ states)[..., 0]
        return self.data.to_frame(turned @ self.readout.matrix(errors).T)

    def _slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        """Those by model and readout, and those by each trajectory's own drift and preparation."""
        errors, amounts = self.split(point.apparatus)
        count, weights = len(point.initial), self.weights
        detector = self.data.to_frame(self.readout.matrix(errors).T).T[1:]
        rotations = self.drift.rotations(amounts)
        maps = family.maps(point.parameters, self.times)
        states = (rotations @ np.inner(point.initial, maps)[..., None])[..., 0]
        seen = weights[..., None] * (detector @ rotations)

        moved = family.states_jacobian(point.parameters, self.times, point.initial)
        by_model = np.moveaxis(seen @ np.ascontiguousarray(np.moveaxis(moved, 0, -1)), -1, 0)
        by_readout = weights * (states @ self.readout.errors[:, None, 1:].mT)
        tangents = weights * (states @ (detector @ self.drift.turns)[:, None].mT)
        by_drift = self.drift.shapes[:, :, None] * tangents.swapaxes(0, 1)[:, :, None]
        by_start, rows = np.moveaxis(seen @ maps[:, :, 1:], -1, 1), weights[0].size
        shared = [part.reshape(-1, count, rows) for part in (by_model, by_readout)]
        own = [part.reshape(count, -1, rows) for part in (by_drift, by_start)]
        return np.concatenate(shared), np.concatenate(own, axis=1)

    @property
    def _places(self) -> Array:
        """Where the unknowns of each trajectory's drift stand among all of the drift, (K, J·M)."""
        places = np.arange(np.prod(self._shape)).reshape(self._shape)
        return places.swapaxes(0, 1).reshape(len(self.data), -1)

    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        (shared, own), places = self._slopes(family, point), self._places
        by_drift = np.zeros((places.size, *shared.shape[1:]))
        by_drift[places, np.arange(len(own))[:, None]] = own[:, : places.shape[1]]
        return np.concatenate([shared, by_drift]), own[:, places.shape[1] :]

    def normal_equations(self, family: Family, point: Point, residuals: Array) -> NormalEquations:
        # The drift of one trajectory moves no other, so most of its slopes are zero.
        return from_slopes(*self._slopes(family, point), residuals).with_shared(self._places)

    def like(self, data: Trajectories) -> Self:
        return type(self)(data, self.readout, self.drift)

    def until(self, time: float) -> Self:
        early = TrajectoryObservations(self.data).until(time).data
        shapes = self.drift.shapes[:, : len(early.times)]
        return type(self)(early, self.readout, replace(self.drift, shapes=shapes))


def drift_shapes(times: Array, terms: int, *, rough: bool = False) -> Array:
    """Typical phases (terms, N) from a frequency that varies as cosines of the delay's number.

    The amplitudes fall as those of a random walk do, and no further than jitter's if `rough`.
    """
    order, places = np.arange(terms)[:, None], (np.arange(len(times)) + 0.5) / len(times)
    sizes = _DRIFT / np.maximum(order, 1)
    if rough:
        sizes = np.maximum(sizes, _JITTER * np.sqrt(2 / len(times)))
    return sizes * np.cos(np.pi * order * places) * times / times[-1]


def drifting_turns(trial: Trial, data: Trajectories) -> Array:
    """The generators (J, d², d²) of the rotations whose frequencies may drift.

    That is the strongest oscillation of a fit without memory, whatever its axis. If there is none,
    as on resonance, or if several levels show their coherences, it is the energy of each level.
    """
    d = data.dimension
    if d == 2 or not data.seen[1 : d * d - d + 1].any():
        generator = trial.model.real_generator
        poles, amplitudes = terms_of(generator, trial.point.initial)
        turning = poles.imag > np.maximum(-poles.real, 1 / data.times[-1])
        if turning.any():
            pole = poles[np.argmax(turning * np.abs(amplitudes[..., data.seen]).max(axis=(1, 2)))]
            values, vectors = np.linalg.eig(generator)
            j = np.abs(values - pole).argmin()
            return -2 * np.outer(vectors[:, j], np.linalg.pinv(vectors)[j]).imag[None]
    return np.array([to_real(liouvillian(np.diag(level), [])) for level in np.eye(d)[1:]])
