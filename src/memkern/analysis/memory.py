"""Measures of how far a model's dynamics are from Markovian."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from memkern._checks import Array, as_times
from memkern.errors import InputError, UndeterminedWarning, warn
from memkern.model import Model
from memkern.quantum import from_coordinates, from_real, hermitian_basis, to_choi, to_coordinates

_SINGULAR = 1e-7  # a map that shrinks some direction by more than this is not inverted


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
    d, basis = model.dimension, hermitian_basis(model.dimension)[1:]

    def distances(directions: Array) -> Array:
        """Trace distances (S, N) of the orthogonal pairs that differ along `directions`."""
        moved = np.einsum("nij,sj->sni", maps[:, 1:, 1:], directions)
        both = np.concatenate([directions[:, None], moved], axis=1)
        if d == 2:
            norms = np.linalg.norm(both, axis=-1)
        else:
            norms = np.abs(np.linalg.eigvalsh(np.tensordot(both, basis, axes=1))).sum(axis=-1)
        return norms[:, 1:] / norms[:, :1]

    def gain(directions: Array) -> Array:
        return np.diff(distances(directions)).clip(0).sum(axis=1)

    rng = np.random.default_rng(seed)
    kets = np.linalg.qr(rng.standard_normal((200, d, 2)) + 1j * rng.standard_normal((200, d, 2)))[0]
    pairs = to_coordinates((kets * [1, -1]) @ kets.conj().swapaxes(1, 2))[:, 1:]
    trials = np.vstack([np.eye(d * d - 1), pairs])
    start = trials[np.argmax(gain(trials))]
    options = {"xatol": 1e-5, "fatol": 1e-10, "maxfev": 600}
    best = minimize(lambda v: -gain(v[None])[0], start, method="Nelder-Mead", options=options).x
    values, vectors = np.linalg.eigh(from_coordinates(np.insert(best, 0, 0)))
    parts = [(vectors * (sign * values).clip(0)) @ vectors.conj().T for sign in (1, -1)]
    states = np.array([part / np.trace(part) for part in parts])
    return Backflow(float(gain(best[None])[0]), times, distances(best[None])[0], states)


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
