"""Matrix exponentials by matrix products alone, with derivatives carried as in dual numbers.

Every array has an axis of *slots*: the value, and then its derivatives by P parameters. A matrix
is (slots, rows, columns), and a stack of vectors is (count, slots, M). The vectors may have more
slots than the matrix, which then does not depend on the further parameters.

No eigenvectors are used, so the matrix may be as far from normal as a bath's hierarchy is. Arrays
in single precision give results good to about 1e-4, in a third of the time.
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from memkern._checks import Array
from memkern.errors import SolverError

# The largest ‖L‖h of a step h. Halving it would cost one squaring and save about one Taylor term.
_STEP_NORM = 1 / 16
_MOST_STEPS = 2.0**60  # their number must fit a 64-bit integer
# For each precision: the size of the first Taylor term that is left out, which is a few dozen
# round-offs, and the fraction of a step within which two times count as equal.
_TAYLOR_TOLERANCE = {np.float64: 1e-14, np.float32: 5e-6}
_TIME_RESOLUTION = {np.float64: 1e-10, np.float32: 1e-4}
_MOST_VALUES = 10_000_000  # numbers that `propagate` holds at once: 80 MB


def apply(matrix: Array, vectors: Array) -> Array:
    """The product A v for each vector v, with the derivatives A dv + dA v.

    `matrix` is (slots, rows, M) and `vectors` is (count, slots, M). Slot 0 is the value, and the
    others are derivatives. The matrix may have fewer slots; its missing derivatives are zero.
    """
    count, slots, size = vectors.shape
    result = (vectors.reshape(-1, size) @ matrix[0].T).reshape(count, slots, -1)
    if len(matrix) > 1:
        from_matrix = vectors[:, 0] @ matrix[1:].reshape(-1, size).T
        result[:, 1 : len(matrix)] += from_matrix.reshape(count, -1, matrix.shape[1])
    return result


def square(matrix: Array) -> Array:
    """The product A A, with the derivatives dA A + A dA.

    `matrix` is (slots, M, M), with A in slot 0 and its derivatives dA in the others.
    """
    value = matrix[0]
    result = matrix @ value
    result[1:] += value @ matrix[1:]
    return result


def apply_power(matrix: Array, exponent: int, vectors: Array) -> Array:
    """The product Aⁿ v for each vector v and n = `exponent`, by repeated squaring."""
    while exponent:
        exponent, is_odd = divmod(exponent, 2)
        if is_odd:
            vectors = apply(matrix, vectors)
        if exponent:
            matrix = square(matrix)
    return vectors


def constant_vectors(values: Array, slots: int, size: int) -> Array:
    """A stack (count, slots, size) with zero derivatives, from `values` (count, size or fewer).

    Entries that `values` lacks are zero.

    The values go in slot 0, and the other slots are for derivatives.
    """
    count, given = values.shape
    vectors = np.zeros((count, slots, size), values.dtype)
    vectors[:, 0, :given] = values
    return vectors


def as_matrix(columns: Array) -> Array:
    """The matrix whose columns are this stack of vectors."""
    return np.ascontiguousarray(columns.transpose(1, 2, 0))


def _norm(generator: Array) -> float:
    """The 1-norm ‖L‖, which bounds how fast L changes any vector."""
    return float(np.abs(generator[0]).sum(axis=0).max())


def _halvings(generator: Array, time: float) -> int:
    """How often `time` must be halved to give a step h with ‖L‖h ≤ `_STEP_NORM`.

    `generator` (slots, M, M) holds L and its derivatives. It raises SolverError if the number of
    steps would overflow an integer.
    """
    norm = _norm(generator)
    steps = norm * time / _STEP_NORM
    if not steps < _MOST_STEPS:
        raise SolverError(
            f"A step of {time:g} is too long to follow at rates of {norm:g}. "
            "Check the unit of time."
        )
    return math.ceil(math.log2(max(steps, 1)))


def _taylor(generator: Array, vectors: Array, times: Array) -> Array:
    """exp(L t) v = Σ (L t)ᵏ v / k! for each vector v and its own time t, from `times` (count,).

    The time is cut into pieces with ‖L t‖ ≤ 1, so that the terms fall from the first on.

    `generator` (slots, M, M) and `vectors` (count, slots, M) hold a value in slot 0, and its
    derivatives in the others. The series stops when ‖L t‖ᵏ/k! is near round-off.
    """
    whole_norm = _norm(generator) * np.abs(times).max()
    pieces = max(math.ceil(whole_norm), 1)
    piece_norm = whole_norm / pieces
    piece_times = (times / pieces).astype(vectors.dtype).reshape(-1, 1, 1)
    for _ in range(pieces):
        term = vectors
        next_term_bound = piece_norm
        for order in itertools.count(1):
            term = apply(generator, term)
            term *= piece_times / order
            vectors = vectors + term
            next_term_bound *= piece_norm / (order + 1)
            if next_term_bound < _TAYLOR_TOLERANCE[vectors.dtype.type]:
                break
    return vectors


def exponential(generator: Array, time: float) -> Array:
    """The matrix exp(L t): the Taylor series for a short step, squared until it reaches t.

    `generator` and the result are (slots, M, M): the value in slot 0, and then its derivatives.
    """
    slots, size, _ = generator.shape
    halvings = _halvings(generator, time)
    units = constant_vectors(np.eye(size, dtype=generator.dtype), slots, size)
    matrix = as_matrix(_taylor(generator, units, np.array(time / 2**halvings)))
    for _ in range(halvings):
        matrix = square(matrix)
    return matrix


def common_spacing(sources: Array, times: Array) -> float:
    """The median gap between successive `times` of the same source, or else the longest time.

    For times on an even grid, that is the grid's spacing.

    ``sources[i]`` is the number of the vector that is to be advanced by ``times[i]``.
    """
    order = np.lexsort((times, sources))
    gaps = np.diff(times[order])
    same_source = np.diff(sources[order]) == 0
    longest = times.max()
    # Gaps as small as this come from rounding one and the same time.
    gaps = np.sort(gaps[same_source & (gaps > 1e-6 * longest)])
    return float(gaps[len(gaps) // 2] if gaps.size else longest or 1.0)


@dataclass(frozen=True)
class _Route:
    """How to reach the times t = remainder + n · step, a binary digit of n at a time.

    The vectors that are made on the way collect in a pool, so that none is made twice.

    Attributes
    ----------
    sources, remainders : arrays
        The pool starts with these vectors, each advanced by its remainder.
    moves : list of (digit, indices)
        In turn, these members of the pool are advanced by 2^digit steps and appended to it.
    ends : array
        The member of the pool that answers each request.
    size : int
        The final length of the pool.
    """

    sources: Array
    remainders: Array
    moves: list[tuple[int, Array]]
    ends: Array
    size: int


@dataclass
class Requests:
    """Advance vector number ``sources[i]`` by ``times[i]``, for each i."""

    sources: Array
    times: Array
    _routes: dict[tuple[float, float], _Route] = field(default_factory=dict)

    def route(self, step: float, resolution: float) -> _Route:
        """The route for this `step`, on which remainders within `resolution` steps are one.

        A route is a plan for reaching every time by a small remainder and whole steps, so that
        requests share their intermediate vectors. Each is found once and kept.
        """
        key = step, resolution
        if key not in self._routes:
            self._routes[key] = self._find_route(step, resolution)
        return self._routes[key]

    def _find_route(self, step: float, resolution: float) -> _Route:
        """Split each time into whole steps and a remainder, and plan which vectors to make.

        The vectors collect in a pool. It starts with one for each distinct pair of a source vector
        and a remainder, where remainders are rounded to `resolution` steps. Then, for each binary
        digit, the requests whose number of steps has that digit advance by 2^digit steps, and each
        distinct result is appended to the pool.
        """
        # With an offset of exactly ½, round-off would send times at half a step both ways.
        whole_steps = np.floor(self.times / step + 0.4999).astype(np.int64)
        remainders = self.times - whole_steps * step
        starts = np.column_stack([self.sources, np.round(remainders / (step * resolution))])
        _, distinct, positions = np.unique(starts, return_index=True, return_inverse=True, axis=0)
        positions = positions.ravel()  # where in the pool each request has got to
        pool_size = len(distinct)
        moves = []
        for digit in range(int(whole_steps.max()).bit_length()):
            moving = np.flatnonzero((whole_steps >> digit) & 1)
            if moving.size:
                members, member_of_request = np.unique(positions[moving], return_inverse=True)
                positions[moving] = pool_size + member_of_request
                pool_size += len(members)
                moves.append((digit, members))
        return _Route(self.sources[distinct], remainders[distinct], moves, positions, pool_size)


class Stepper:
    """Applies exp(L t) to many vectors at many times.

    It keeps exp(L h), exp(2 L h), exp(4 L h), … for a short step h. Any time is a sum of some of
    these and a remainder, which a Taylor series covers.

    Parameters
    ----------
    generator : (slots, M, M) array
        L and its derivatives.
    times : array
        All the times that will be asked for.
    spacing : float
        The step divides it, so that times on a grid of this spacing share nearly all their work.
    """

    def __init__(self, generator: Array, times: Array, spacing: float) -> None:
        """Choose a short step that divides `spacing`, the gap of the grid of the `times`.

        `generator` (slots, M, M) holds L and its derivatives. No exponential is computed yet.
        """
        _halvings(generator, times.max())  # refuses a time that is too long
        self._generator = generator
        self._step = spacing / 2 ** _halvings(generator, spacing)
        self._doublings: list[Array] = []
        # A generator that acts only briefly, like one sample of a shaped pulse, is cheaper to apply
        # term by term. A piece with ‖L t‖ = 1 costs as much as 8 columns of the exponential.
        pieces = np.ceil(_norm(generator) * times).sum()
        self._is_brief = 8 * pieces < generator.shape[1]

    def _doubling(self, digit: int) -> Array:
        """exp(L t) for t = 2^digit steps."""
        if not self._doublings:
            self._doublings.append(exponential(self._generator, self._step))
        while len(self._doublings) <= digit:
            self._doublings.append(square(self._doublings[-1]))
        return self._doublings[digit]

    def advance(self, vectors: Array, requests: Requests) -> Array:
        """The stack of ``exp(L times[i]) vectors[sources[i]]``, one vector for each request.

        `vectors` is (count, slots, M), where the slots are the value and its derivatives. If L acts
        only briefly, a Taylor series does it all. Otherwise the series covers the remainder of each
        time, and the whole steps follow in powers of two. The route says which vectors in the pool
        of intermediate results to advance by each power, and which answer the requests.
        """
        if self._is_brief:
            return _taylor(self._generator, vectors[requests.sources], requests.times)
        route = requests.route(self._step, _TIME_RESOLUTION[vectors.dtype.type])
        pool = np.empty_like(vectors, shape=(route.size, *vectors.shape[1:]))
        filled = len(route.sources)
        pool[:filled] = _taylor(self._generator, vectors[route.sources], route.remainders)
        for digit, members in route.moves:
            end = filled + len(members)
            pool[filled:end] = apply(self._doubling(digit), pool[members])
            filled = end
        return pool[route.ends]


@lru_cache(maxsize=8)  # a fit asks for the same few sets of times at every iteration
def _each_vector_at(times_as_bytes: bytes, count: int) -> Requests:
    """Requests for each of `count` vectors at each time, with the time as the slower index."""
    times = np.frombuffer(times_as_bytes)
    return Requests(np.tile(np.arange(count), len(times)), np.repeat(times, count))


def propagate(generator: Array, left: Array, right: Array, times: Array) -> Array:
    """``left @ exp(L t) @ right`` and its derivatives, (slots, N, rows, columns).

    Parameters
    ----------
    generator : (slots, M, M) array
        L and its derivatives.
    left : (rows, M) array
    right : (M, columns) array
        Constant matrices.
    times : (N,) array
        In any order.
    """
    slots, size, _ = generator.shape
    vectors = constant_vectors(right.T, slots, size)
    times = np.asarray(times, float)
    # Slot 0 is the value and the others are derivatives. Every column of `right` is advanced to
    # every time, so the spacing is found as for one vector. Chunks of times limit the memory.
    stepper = Stepper(generator, times, common_spacing(np.zeros_like(times), times))
    chunks = min(1 + len(times) * vectors.size // _MOST_VALUES, len(times))
    results = []
    for chunk in np.array_split(times, chunks):
        advanced = stepper.advance(vectors, _each_vector_at(chunk.tobytes(), len(vectors)))
        results.append(advanced.reshape(-1, size) @ left.T)
    stacked = np.concatenate(results).reshape(len(times), len(vectors), slots, -1)
    return stacked.transpose(2, 0, 3, 1)
