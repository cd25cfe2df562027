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


def _maps(model: Model, times: ArrayLike) -> tuple[Array, Array]:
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
    return times, model.real_maps(times)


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
    times, maps = _maps(model, times)
    d = model.dimension
    moves = np.concatenate([np.eye(d * d - 1)[None], maps[:, 1:, 1:]])
    rng = np.random.default_rng(seed)
    shape = (_RANDOM_PAIRS, d, 2)
    kets = np.linalg.qr(rng.standard_normal(shape) + 1j * rng.standard_normal(shape))[0]
    pairs = to_coordinates((kets * [1, -1]) @ kets.conj().swapaxes(1, 2))[:, 1:]
    trials = np.vstack([np.eye(d * d - 1), pairs])
    rises = _rises(_distances(moves, trials))
    # The rises may be tiny, so the search stops on a relative gain alone.
    start, unit = trials[rises.argmax()], float(rises.max()) or 1.0
    best = scipy.optimize.minimize(
        _fall_and_slope, start, (moves, unit), "BFGS", jac=True, options={"maxiter": _MOST_STEPS}
    ).x
    values, vectors = np.linalg.eigh(_traceless(best))
    parts = [(vectors * (sign * values).clip(0)) @ vectors.conj().T for sign in (1, -1)]
    states = np.array([part / np.trace(part) for part in parts])
    distances = _distances(moves, best[None])
    return Backflow(float(_rises(distances)[0]), times, distances[0], states)


def _traceless(coordinates: Array) -> Array:
    """The matrices (..., d, d) that have these coordinates (..., d² − 1) and no trace."""
    return from_coordinates(np.insert(coordinates, 0, 0, axis=-1))


def _distances(moves: Array, directions: Array) -> Array:
    """Trace distances (S, N) of the orthogonal pairs that differ along `directions` (S, d² − 1).

    `moves` are the identity and then the N maps, on the traceless coordinates.
    """
    moved = np.inner(directions, moves)
    if directions.shape[1] == 3:  # for a qubit it is the distance between the Bloch vectors
        norms = np.linalg.norm(moved, axis=-1)
    else:
        norms = np.abs(np.linalg.eigvalsh(_traceless(moved))).sum(axis=-1)
    return norms[:, 1:] / norms[:, :1]


def _rises(distances: Array) -> Array:
    return np.diff(distances).clip(0).sum(axis=-1)


def _fall_and_slope(direction: Array, moves: Array, unit: float) -> tuple[float, Array]:
    """Minus the sum of rises along one direction, and its gradient, both in this `unit`.

    The gradient of a trace norm is the matrix with its eigenvalues replaced by their signs.
    """
    values, vectors = np.linalg.eigh(_traceless(moves @ direction))
    signs = to_coordinates((vectors * np.sign(values)[:, None]) @ vectors.conj().mT)[:, 1:]
    norms, slopes = np.abs(values).sum(axis=1), np.einsum("ni,nij->nj", signs, moves)
    rising = np.diff(norms[1:]) > 0
    rises = np.diff(norms[1:]) @ rising / norms[0]
    slope = (rising @ np.diff(slopes[1:], axis=0) - rises * slopes[0]) / norms[0]
    return -float(rises) / unit, -slope / unit


def divisibility(model: Model, times: ArrayLike) -> Divisibility:
    """The Rivas–Huelga–Plenio measure: how far the dynamics are from CP-divisible.

    The time-local generator Ė E⁻¹ has the Lindblad form with rates that depend on time, and the
    dynamics are CP-divisible exactly if none is ever negative. The rates diverge where E(t) is
    singular, and the measure then depends on the grid.
    """
    times, _ = _maps(model, times)
    d, middle, gaps = model.dimension, (times[1:] + times[:-1]) / 2, np.diff(times)
    stencil = middle + np.outer([0, -2, -1, 1, 2], gaps / 50)
    maps, *around = model.real_maps(stencil.ravel()).reshape(5, len(middle), d * d, d * d)
    slopes = np.tensordot([1, -8, 8, -1], around, axes=1) * (50 / 12 / gaps)[:, None, None]
    regular = np.linalg.svd(maps, compute_uv=False)[:, -1] > _SINGULAR
    generators = slopes[regular] @ np.linalg.inv(maps[regular])
    kets = hermitian_basis(d)[1:].swapaxes(1, 2).reshape(d * d - 1, -1)
    rates = np.linalg.eigvalsh(kets.conj() @ to_choi(from_real(generators)) @ kets.T)
    measure = 2 / d * float(gaps[regular] @ (-rates).clip(0).sum(axis=1))
    return Divisibility(measure, middle[regular], rates, int((~regular).sum()))
