"""Measures of how far a model's dynamics are from Markovian."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from memkern._checks import Array, as_times
from memkern.errors import InputError, UndeterminedWarning, warn
from memkern.model import Model
from memkern.quantum import from_coordinates, from_real, hermitian_basis, to_choi, to_coordinates

_SINGULAR = 1e-7  # a map that shrinks some direction by more than this is not inverted
_RANDOM_PAIRS = 200  # of states, the best of which starts the search for the backflow
_MOST_STEPS = 30  # of that search; its kinks let it creep on long after the digits that matter

# The derivative of the maps, by central differences of fourth order within each interval.
_STEP = 0.02  # of the interval
_OFFSETS = (0, -2, -1, 1, 2)  # steps
_WEIGHTS = (0, 1, -8, 8, -1)  # twelfths


@dataclass(frozen=True, eq=False)
class Backflow:
    """The result of :func:`backflow`.

    Attributes
    ----------
    measure : float
        The sum of all rises of the trace distance. Zero for Markovian dynamics.
    times : (N,) array
    distance : (N,) array
        The trace distance of the best pair over time.
    states : (2, d, d) array
        That pair of initial states.
    """

    measure: float
    times: Array
    distance: Array
    states: Array


@dataclass(frozen=True, eq=False)
class Divisibility:
    """The result of :func:`divisibility`.

    Attributes
    ----------
    measure : float
        The time integral of the negative canonical rates, times 2/d. Zero if CP-divisible.
    times : (N − 1,) array
        The middle of each interval, leaving out those in `skipped`.
    rates : (N − 1, d² − 1) array
        The canonical rates of the time-local generator, in increasing order.
    skipped : int
        Intervals left out because the map is too close to singular to be inverted.
    """

    measure: float
    times: Array
    rates: Array
    skipped: int

    @property
    def divisible(self) -> bool:
        """Whether no rate is negative beyond the error of the time grid."""
        return self.measure < 1e-6


def _checked_times(model: Model, times: ArrayLike) -> Array:
    """The grid, with a warning if the data behind the model cannot determine a measure."""
    times = as_times(times, increasing=True)
    if len(times) < 3:
        raise InputError("times must be a grid that resolves the dynamics, of 3 points or more.")
    if model.scope.span is not None or model.scope.unmeasured:
        remedy = "Measure all components." if model.scope.span is None else model.scope.remedy()
        warn(
            "This measure involves all states and components, and the data behind the model leave "
            f"some undetermined. {remedy}",
            UndeterminedWarning,
        )
    return times


def backflow(model: Model, times: ArrayLike, *, seed: int = 0) -> Backflow:
    """The Breuer–Laine–Piilo measure: how much two states can regain of their distinguishability.

    It is the largest sum of rises of ‖ρ₁(t) − ρ₂(t)‖₁/2 on `times`. The best pair is orthogonal, so
    the search runs over the direction of ρ₁ − ρ₂: among many random ones, then locally. For more
    than two levels the result is a lower bound.

    Examples
    --------
    >>> from memkern.ansatz import LindbladModel
    >>> swap = LindbladModel(np.eye(4)[[0, 2, 1, 3]], ancilla=np.diag([1.0, 0.0]))
    >>> round(backflow(swap, np.linspace(0, np.pi, 101)).measure, 6)  # all is lost, and returns
    1.0
    """
    times = _checked_times(model, times)
    d = model.dimension
    # The difference of two states has no trace, so the first coordinate is left out.
    identity = np.eye(d * d - 1)
    maps = np.concatenate([[identity], model.real_maps(times)[:, 1:, 1:]])
    real, imaginary = np.random.default_rng(seed).standard_normal((2, _RANDOM_PAIRS, d, 2))
    kets = np.linalg.qr(real + 1j * imaginary).Q  # two orthogonal ones for each pair
    differences = to_coordinates((kets * [1, -1]) @ kets.conj().mT)[:, 1:]
    directions = np.vstack([identity, differences])
    rises = _total_rise(_trace_distances(maps, directions))
    # The rises may be tiny, so the optimiser sees them relative to the best so far.
    scale = rises.max() or 1.0
    best = scipy.optimize.minimize(
        lambda direction: -_total_rise(_trace_distances(maps, direction)) / scale,
        directions[rises.argmax()],
        method="BFGS",
        options={"maxiter": _MOST_STEPS},
    ).x
    # The two states are the positive and the negative part of their difference.
    values, vectors = np.linalg.eigh(_traceless(best))
    parts = [(vectors * (sign * values).clip(0)) @ vectors.conj().T for sign in (1, -1)]
    states = np.array([part / np.trace(part) for part in parts])
    distances = _trace_distances(maps, best)
    return Backflow(float(_total_rise(distances)), times, distances, states)


def _traceless(coordinates: Array) -> Array:
    """The matrices (..., d, d) that have these coordinates (..., d² − 1) and no trace."""
    return from_coordinates(np.insert(coordinates, 0, 0, axis=-1))


def _trace_distances(maps: Array, directions: Array) -> Array:
    """‖E(t) Δ‖₁ / ‖Δ‖₁, (..., N), for the differences Δ of states with coordinates `directions`.

    `maps` (1 + N, d² − 1, d² − 1) are the identity and then each E(t), on traceless coordinates.
    """
    evolved = _traceless(np.inner(directions, maps))
    norms = np.abs(np.linalg.eigvalsh(evolved)).sum(axis=-1)
    return norms[..., 1:] / norms[..., :1]


def _total_rise(distances: Array) -> Array:
    return np.diff(distances).clip(0).sum(axis=-1)


def divisibility(model: Model, times: ArrayLike) -> Divisibility:
    """The Rivas–Huelga–Plenio measure: how far the dynamics are from CP-divisible.

    The time-local generator Ė E⁻¹ has the Lindblad form with rates that depend on time, and the
    dynamics are CP-divisible exactly if none is ever negative. The rates diverge where E(t) is
    singular, and the measure then depends on the grid.
    """
    times = _checked_times(model, times)
    d = model.dimension
    intervals = np.diff(times)
    midpoints = times[:-1] + intervals / 2
    steps = _STEP * intervals
    stencil = midpoints + np.outer(_OFFSETS, steps)
    nearby_maps = model.real_maps(stencil.ravel()).reshape(*stencil.shape, d * d, d * d)
    maps = nearby_maps[0]
    derivatives = np.einsum("s,snij,n->nij", _WEIGHTS, nearby_maps, 1 / (12 * steps))
    invertible = np.linalg.svd(maps, compute_uv=False)[:, -1] > _SINGULAR
    generators = derivatives[invertible] @ np.linalg.inv(maps[invertible])
    # The canonical rates are the eigenvalues of the generator's Choi matrix on traceless operators.
    traceless = hermitian_basis(d)[1:].mT.reshape(-1, d * d)
    rates = np.linalg.eigvalsh(traceless.conj() @ to_choi(from_real(generators)) @ traceless.T)
    negative_rates = (-rates).clip(0).sum(axis=1)
    measure = 2 / d * float(intervals[invertible] @ negative_rates)
    return Divisibility(measure, midpoints[invertible], rates, int(np.sum(~invertible)))
