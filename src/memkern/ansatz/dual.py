"""Matrix exponentials applied to many vectors at many times, with exact derivatives.

An array carries its derivatives with it. Matrices are (1 + P, rows, M): the value, then its change
along P tangents. Stacks of vectors are (count, 1 + P, M). Only matrix products are used, so the
matrix may be as far from normal as a bath's hierarchy is. Arrays in single precision get
shorter series, and results good to about 1e-4 in a third of the time.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from memkern._checks import Array
from memkern.errors import SolverError


class _Series(NamedTuple):
    """Where to cut the exponential series, for one precision."""

    step_norm: float  # of L times the shortest step
    short_order: int  # for half such a step
    long_order: int  # for a step of norm 1


# The first terms left out are (1/32)⁷/7! = 6e-15 and 1/18! = 2e-16.
_DOUBLE = _Series(1 / 16, 6, 17)
# They are (1/8)⁵/5! = 3e-7 and 1/10! = 3e-7.
_SINGLE = _Series(1 / 4, 4, 9)
_MOST_DOUBLINGS = 60  # the number of steps must fit a 64-bit integer
# What a call into NumPy costs, in multiplications inside a large matrix product.
_CALL_COST = 200_000


def apply(matrix: Array, vectors: Array) -> Array:
    """The matrix times each vector, by the product rule."""
    count, slots, size = vectors.shape
    result = (vectors.reshape(-1, size) @ matrix[0].T).reshape(count, slots, -1)
    if len(matrix) > 1:  # the vectors may have further slots, on which the matrix does not depend
        moved = vectors[:, 0] @ matrix[1:].reshape(-1, size).T
        result[:, 1 : len(matrix)] += moved.reshape(count, len(matrix) - 1, -1)
    return result


def multiply(left: Array, right: Array) -> Array:
    """The product of two matrices, by the product rule."""
    result = (left.reshape(-1, left.shape[-1]) @ right[0]).reshape(left.shape)
    result[1:] += left[0] @ right[1:]
    return result


def power(matrix: Array, times: int, vectors: Array) -> Array:
    """The matrix applied `times` times to each vector, by repeated squaring."""
    while times:
        if times & 1:
            vectors = apply(matrix, vectors)
        if times := times >> 1:
            matrix = multiply(matrix, matrix)
    return vectors


@dataclass(frozen=True)
class _Route:
    """How to reach each time in whole steps, a binary digit at a time.

    Vectors collect in a pool that starts with the sources. Each of `moves` is a digit, and the
    members of the pool that are advanced by it and appended. `ends` are the members reached, and
    `rests` the fractions of a step that remain.
    """

    moves: list[tuple[int, Array]]
    ends: Array
    rests: Array


@dataclass
class Requests:
    """Advance vector ``sources[i]`` by ``times[i]``, for each i."""

    sources: Array
    times: Array
    _routes: dict[float, _Route] = field(default_factory=dict)

    def route(self, step: float, pooled: int) -> _Route:
        """The route from a pool of `pooled` vectors. Requests with like digits share the work."""
        if step not in self._routes:
            # The offset keeps times at exactly half a step from being rounded both ways.
            whole = np.floor(self.times / step + 0.4999).astype(np.int64)
            places, moves = self.sources.copy(), []
            for digit in range(int(whole.max()).bit_length()):
                moving = np.flatnonzero((whole >> digit) & 1)
                if moving.size:
                    members, which = np.unique(places[moving], return_inverse=True)
                    places[moving] = pooled + which
                    pooled += len(members)
                    moves.append((digit, members))
            rests = self.times / step - whole
            rests[np.abs(rests) < 1e-14 * whole] = 0  # round-off in a whole number of steps
            self._routes[step] = _Route(moves, places, rests)
        return self._routes[step]


class Exponentials:
    """``exp(L t)`` for one generator L, to be applied at the given `times`.

    The exponentials of a short step and of its doublings are formed once. Any time is a sum of
    some of them and a remainder, which a short series covers. The step divides `tick`, so that
    times on a grid of that spacing share nearly all their work.
    """

    def __init__(self, generator: Array, times: Array, tick: float) -> None:
        self._generator = generator
        self._series = _SINGLE if generator.dtype == np.float32 else _DOUBLE
        self._norm = float(np.abs(generator[0]).sum(axis=0).max())
        if not self._norm * times.max() < self._series.step_norm * 2.0**_MOST_DOUBLINGS:
            raise SolverError(
                f"A step of {times.max():g} is too long to follow at rates of {self._norm:g}. "
                "Check the unit of time."
            )
        halvings = math.ceil(math.log2(max(self._norm * tick / self._series.step_norm, 1)))
        self._step = float(tick) / 2**halvings
        self._doublings: list[Array] = []
        # A generator that acts only briefly, like a sample of a shaped pulse, is cheaper to apply
        # to its few vectors term by term than to exponentiate.
        one_vector = generator.size
        products = self._series.short_order + math.log2(max(times.max() / self._step, 1))
        terms = self._series.long_order * np.ceil(self._norm * times).sum()
        self._directly = bool(
            terms * (one_vector + _CALL_COST)
            < products * (one_vector * generator.shape[1] + _CALL_COST)
        )

    def _prepare(self) -> None:
        """The terms (Lh)ᵏ/k! of the series, from k = 1, and the exponential of the step h."""
        terms = [self._generator * self._step]
        for order in range(2, self._series.short_order + 1):
            terms.append(multiply(terms[-1], terms[0]) / order)
        self._terms = terms
        half = terms[0] / 2
        for order, term in enumerate(terms[1:], 2):
            half += term / 2**order
        half[0] += np.eye(half.shape[1])
        self._doublings.append(multiply(half, half))

    def _doubling(self, digit: int) -> Array:
        while len(self._doublings) <= digit:
            self._doublings.append(multiply(self._doublings[-1], self._doublings[-1]))
        return self._doublings[digit]

    def advance(self, vectors: Array, requests: Requests, rows: int) -> Array:
        """The first `rows` entries of each vector that is requested."""
        if self._directly:
            return self._by_series(vectors[requests.sources], requests.times)[..., :rows]
        if not self._doublings:
            self._prepare()
        route, filled = requests.route(self._step, len(vectors)), len(vectors)
        total = filled + sum(len(members) for _, members in route.moves)
        pool = np.empty((total, *vectors.shape[1:]), vectors.dtype)
        pool[:filled] = vectors
        for digit, members in route.moves:
            pool[filled : filled + len(members)] = apply(self._doubling(digit), pool[members])
            filled += len(members)
        result = pool[route.ends, :, :rows]
        if (uneven := np.flatnonzero(route.rests)).size:
            reached = pool[route.ends[uneven]]
            rests = route.rests[uneven, None, None].astype(pool.dtype)
            further = apply(self._terms[-1][:, :rows], reached) * rests
            for term in self._terms[-2::-1]:  # Horner's rule
                further += apply(term[:, :rows], reached)
                further *= rests
            result[uneven] += further
        return result

    def _by_series(self, vectors: Array, times: Array) -> Array:
        pieces = max(math.ceil(self._norm * times.max()), 1)
        lengths = (times / pieces).astype(vectors.dtype)[:, None, None]
        for _ in range(pieces):
            term = vectors
            for order in range(1, self._series.long_order + 1):
                term = apply(self._generator, term) * (lengths / order)
                vectors = vectors + term
        return vectors
