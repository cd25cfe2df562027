"""Trajectories whose frequency was not the same at every measurement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.data.trajectories import Trajectories
from memkern.learn.observations import Point, Readout, TrajectoryObservations
from memkern.quantum import liouvillian, to_real

_TYPICAL_DRIFT = 1.5  # of the frequency, in radians per window; much more would leave no fringe


@dataclass(frozen=True, eq=False)
class Drift:
    """Extra phases ``φ[j, k, n] = Σ_m a[j, k, m] · shapes[m, n]``, for amplitudes a of order one.

    They rotate the state of trajectory k at time n by ``exp(Σ_j φ[j, k, n] · generators[j])``.

    Attributes
    ----------
    generators : (J, d², d²) array
        Those of the rotations whose frequencies drift. They commute.
    shapes : (M, N) array
        The ways in which a phase may vary over the N times.
    """

    generators: Array
    shapes: Array

    @cached_property
    def _eigenbasis(self) -> tuple[Array, Array, Array]:
        """The eigenvalues (J, d²) of the generators, their common eigenvectors, and the inverse."""
        # Irrational weights separate the eigenvalues that any one generator has several times.
        weights = np.sqrt(2 + np.arange(len(self.generators)))
        _, vectors = np.linalg.eig(np.tensordot(weights, self.generators, axes=1))
        inverse = np.linalg.inv(vectors)
        eigenvalues = np.einsum("ia,jab,bi->ji", inverse, self.generators, vectors)
        return eigenvalues, vectors, inverse

    def rotations(self, amplitudes: Array) -> Array:
        """The rotation of each sample, (K, N, d², d²), for the `amplitudes` (J, K, M).

        It is ``exp(Σ_j φ[j, k, n] · generators[j])`` for trajectory k at time n, with the phases
        ``φ = amplitudes @ shapes``. The J generators commute, so one eigenbasis serves them all.
        """
        eigenvalues, vectors, inverse = self._eigenbasis
        phases = amplitudes @ self.shapes
        factors = np.exp(np.einsum("jkn,ji->kni", phases, eigenvalues))
        return ((vectors * factors[:, :, None, :]) @ inverse).real


class DriftingObservations(TrajectoryObservations):
    """Trajectories that a drift rotates before they are read out.

    The detector reports ``readout · rotation[k, n] · map[n] · initial[k]``. The unknowns of the
    apparatus are the errors of readout, followed by the amplitudes of the drift.
    """

    condenses = False

    def __init__(self, data: Trajectories, readout: Readout, drift: Drift) -> None:
        """Take the `data`, with the errors of `readout` and the `drift` that are to be fitted.

        There is one unknown amplitude for each of the drift's J generators, the K trajectories and
        the drift's M shapes in time. Each has a prior of width one.
        """
        super().__init__(data, readout)
        self.drift = drift
        self._amplitude_shape = (len(drift.generators), len(data), len(drift.shapes))
        self.apparatus_widths = np.append(readout.widths, np.ones(self._amplitude_shape))

    def split(self, apparatus: Array) -> tuple[Array, Array]:
        """The errors of readout (R,), and the amplitudes of the drift (J, K, M)."""
        errors, amplitudes = np.split(apparatus, [len(self.readout.widths)])
        return errors, amplitudes.reshape(self._amplitude_shape)

    def predict(self, maps: Array, point: Point) -> Array:
        """What the detector reports, (K, N, d²), given the real `maps` (N, d², d²).

        Each initial state of the `point` is evolved, rotated by the drift, passed through the
        errors of readout, and expressed along the measured axes.
        """
        errors, amplitudes = self.split(point.apparatus)
        states = np.inner(point.initial, maps)
        rotated = np.einsum("knij,knj->kni", self.drift.rotations(amplitudes), states)
        return self.data.to_frame(rotated @ self.readout.matrix(errors).T)

    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        """Derivatives of ``weights · readout · rotation · map · initial``, by the product rule.

        Returns those by the model, the readout and the drift, (unknowns, K, values), and those by
        each trajectory's own initial state, (K, d² − 1, values). The trace is not among the values.

        They are taken at the unknowns `point`, and the `family` gives the maps. In the subscripts,
        k and l are trajectories, n is a time, i and j are coordinates, p is a parameter of the
        model, a is a generator of the drift, and m is one of its shapes in time.
        """
        errors, amplitudes = self.split(point.apparatus)
        count = len(point.initial)
        # This takes a state to the measured values. Row 0, the trace, is dropped.
        detector = self.data.to_frame(self.readout.matrix(errors).T).T[1:]
        rotations = self.drift.rotations(amplitudes)
        maps = family.maps(point.parameters, self.times)
        rotated = np.einsum("knij,knj->kni", rotations, np.inner(point.initial, maps))
        rotate_and_detect = detector @ rotations

        state_slopes = family.states_jacobian(point.parameters, self.times, point.initial)
        by_model = np.einsum("knij,pknj->pkni", rotate_and_detect, state_slopes, optimize=True)
        by_readout = rotated @ self.readout.errors[:, None, 1:].mT
        by_phase = np.einsum("aij,knj->akni", detector @ self.drift.generators, rotated)
        # The drift of one trajectory moves no other, hence the identity matrix.
        by_drift = np.einsum("lk,mn,akni->almkni", np.eye(count), self.drift.shapes, by_phase)
        by_drift = by_drift.reshape(amplitudes.size, *self.weights.shape)
        shared = self.weights * np.concatenate([by_model, by_readout, by_drift])

        by_initial = np.einsum("kni,knij->kjni", self.weights, rotate_and_detect @ maps[:, :, 1:])
        return shared.reshape(len(shared), count, -1), by_initial.reshape(count, len(detector), -1)

    def like(self, data: Trajectories) -> Self:
        """Other values on the same grid, with the same readout and drift."""
        return type(self)(data, self.readout, self.drift)

    def until(self, time: float) -> Self:
        """The part measured by `time`, with the same unknowns."""
        early = TrajectoryObservations(self.data).until(time).data
        shapes = self.drift.shapes[:, : len(early.times)]
        return type(self)(early, self.readout, replace(self.drift, shapes=shapes))


def drift_shapes(times: Array, terms: int, *, jitter: bool = False) -> Array:
    """The phases (terms, N) that typical variations of the frequency cause at the N `times`.

    The delays are taken to be measured in order. In term m the frequency varies over them as
    ``cos(π m (n + ½) / N)``, and the phase is that times the delay. The sizes fall as 1/m, like
    those of a random walk. With `jitter` they level off, at independent shifts of one radian per
    window for each delay.
    """
    orders = np.arange(terms)[:, None]
    sizes = _TYPICAL_DRIFT / np.maximum(orders, 1)
    if jitter:
        sizes = np.maximum(sizes, np.sqrt(2 / len(times)))
    progress = (np.arange(len(times)) + 0.5) / len(times)
    return sizes * np.cos(np.pi * orders * progress) * times / times[-1]


def drift_generators(generator: Array, data: Trajectories) -> Array:
    """The generators (J, d², d²) of the rotations whose frequencies may drift.

    They are the oscillations of a fit without memory, whose real `generator` (d², d²) is given.
    If it has none, as on resonance, or if the coherences of more than two levels were measured,
    they are the rotations that a shift of each level's energy causes.

    Each acts on the real coordinates of a state, and advances a phase by one radian.
    """
    levels = data.dimension
    poles, vectors = np.linalg.eig(generator)
    # An oscillation advances by more than a radian, both within its lifetime and within the data.
    oscillates = poles.imag > np.maximum(-poles.real, 1 / data.times[-1])
    # Coordinate 0 is the trace, and the next d² − d are the off-diagonal ones.
    coherences_measured = data.seen[1 : levels**2 - levels + 1].any()
    if oscillates.any() and (levels == 2 or not coherences_measured):
        # For a pole with the projector P, and its conjugate, the generator is iP − iP* = −2 Im P.
        projectors = np.einsum("ip,pj->pij", vectors, np.linalg.pinv(vectors))
        return -2 * projectors[oscillates].imag
    energy_shifts = [liouvillian(np.diag(level), []) for level in np.eye(levels)[1:]]
    return to_real(np.array(energy_shifts))
