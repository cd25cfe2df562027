"""Many pulse sequences played on a linear system, with exact derivatives.

The system's coordinates come in blocks of four, the first of which is the qubit's state. A control
rotates every block alike, so the hidden part carries its memory through a pulse. Arrays carry their
derivatives in slots, as in :mod:`memkern.ansatz.dual`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from memkern._checks import Array
from memkern.ansatz import dual
from memkern.data.sequence import NO_TURN, Angles, Repeat, Segment, Steps, count_steps, unrolled
from memkern.errors import InputError

BLOCK = 4
"""The number of coordinates of a qubit, (1, x, y, z)/√2."""

ANGLE_ERRORS = 2
"""The number of relative errors of the angles: one for X and Y, which share a drive, one for Z."""
_AXES_OF_ERROR = np.array([[1, 1, 0], [0, 0, 1]])

# A repeat up to this long is written out, which lets it share work with shorter trains. A longer
# one is raised to its power.
_LONGEST_UNROLLED = 400
_MOST_KERNEL_STEPS = 100_000  # each costs a product of matrices, and no picture resolves more
_COMPLEX_STEP = 1e-30  # Im f(x + ih)/h is f′(x) to round-off, since h² is far below it

# The generators −i[σ/2, ·] of rotations about x, y and z, on a block: v ↦ axis × v.
_GENERATORS = np.zeros((3, BLOCK, BLOCK))
_GENERATORS[:, 1:, 1:] = np.cross(np.eye(3), np.eye(3)[:, None])


def control(rates: Array, size: int) -> Array:
    """What the Hamiltonians ``rates · σ/2``, for `rates` (..., 3), add to a system of this size."""
    blocks = np.einsum("...a,aij,mn->...minj", rates, _GENERATORS, np.eye(size // BLOCK))
    return blocks.reshape(*rates.shape[:-1], size, size)


def rotations(angles: Array) -> Array:
    """The blocks (..., 4, 4) of the rotations by the vectors `angles` (..., 3), in radians.

    Rodrigues' formula is exp(K) = 1 + K sin(θ)/θ + K² (1 − cos θ)/θ², for θ = |angles|.
    """
    generator = np.einsum("...a,aij->...ij", angles, _GENERATORS)
    half_turns = np.sqrt(np.sum(angles**2, axis=-1))[..., None, None] / np.pi
    first_order = np.sinc(half_turns) * generator
    second_order = np.sinc(half_turns / 2) ** 2 / 2 * (generator @ generator)
    return np.eye(BLOCK) + first_order + second_order


def _rounded(number: float) -> float:
    """The number to 13 digits, so that numbers which differ by round-off compare equal."""
    return float(f"{number:.13g}")


class ControlledSystem:
    """A linear system under pulses whose angles are too large by the factors 1 + `errors`.

    Parameters
    ----------
    system : (1 + P, M, M) array
        The generator without any control, and its derivatives by P parameters.
    errors : (2,) array, optional
        The relative errors of the X and Y angles, and of the Z angles. Zero by default.
    differentiate : bool
        Whether vectors carry their derivatives by the errors, in the two slots after the system's.
    """

    def __init__(
        self, system: Array, errors: Array | None = None, differentiate: bool = False
    ) -> None:
        """Keep the generator (1 + P, M, M) with its P derivatives, and the gains of the pulses.

        The gains multiply the angles about x, y and z. They are 1 + `errors`, whose first entry is
        for x and y and whose second is for z. If `differentiate`, vectors also carry their
        derivatives by these two. The slots of a vector are its value and all its derivatives.
        """
        self._system = system
        self._size = system.shape[-1]
        self._gains = np.ones(3) if errors is None else 1 + errors @ _AXES_OF_ERROR
        self._gain_slopes = _AXES_OF_ERROR[: ANGLE_ERRORS if differentiate else 0]
        self._slots = len(system) + len(self._gain_slopes)

    def generator(self, rates: Angles) -> Array:
        """The generator and its derivatives, under a drive at these Rabi rates about x, y and z.

        The first axis holds the value, the derivatives by the system's parameters, and then any by
        the errors of the angles. The gains are the factors by which those errors scale the rates.
        """
        if rates == NO_TURN:
            return self._system
        by_errors = control(self._gain_slopes * rates, self._size)
        generator = np.concatenate([self._system, by_errors], dtype=self._system.dtype)
        generator[0] += control(self._gains * rates, self._size)
        return generator

    def pulse(self, vectors: Array, angles: Array) -> Array:
        """The stack of vectors after instant pulses by `angles`: (count, 3), or (1, 3) for all.

        `vectors` is (count, slots, M), where slot 0 is the value and the others are derivatives.
        Every block of four coordinates is rotated alike, by the angles times the apparatus's gains.
        """
        count, slots, _ = vectors.shape
        matrices = rotations(angles * self._gains).mT.astype(vectors.dtype, order="C")
        rotated = (vectors.reshape(count, -1, BLOCK) @ matrices).reshape(count, slots, -1)
        # The rotation R depends on the errors of the angles, so their slots also get dR · v. The
        # derivative dR is taken by a complex step, as Im R(gains + ih · slope)/h.
        for slot, slope in enumerate(self._gain_slopes, len(self._system)):
            shifted = rotations(angles * (self._gains + 1j * _COMPLEX_STEP * slope))
            change = vectors[:, 0].reshape(count, -1, BLOCK) @ (shifted.imag / _COMPLEX_STEP).mT
            rotated[:, slot] += change.reshape(count, -1)
        return rotated

    def transition(self, steps: Steps) -> Array:
        """The matrix that takes a vector through these steps, with its derivatives.

        It is (slots, M, M), with the value in slot 0. Its columns are the unit vectors, taken
        through each repeat, each wait or drive, and each instant pulse in turn.
        """
        units = np.eye(self._size, dtype=self._system.dtype)
        columns = dual.constant_vectors(units, self._slots, self._size)
        for step in steps:
            if isinstance(step, Repeat):
                columns = dual.apply_power(self.transition(step.body), step.times, columns)
            elif step.duration:
                matrix = dual.exponential(self.generator(_rabi_rates(step)), step.duration)
                columns = dual.apply(matrix, columns)
            else:
                columns = self.pulse(columns, np.array([step.angles]))
        return dual.as_matrix(columns)


def _rabi_rates(segment: Segment) -> Angles:
    """The angles of a segment for each unit of its time."""
    x, y, z = (_rounded(angle / segment.duration) for angle in segment.angles)
    return x, y, z


def _written_out(steps: Steps) -> Iterator[Segment | Repeat]:
    """The steps in order of time, with all but the long repeats written out."""
    for step in steps:
        if count_steps((step,)) > _LONGEST_UNROLLED:
            yield step
        else:
            yield from unrolled((step,))


class _Move(NamedTuple):
    """One operation on a vector. Moves of the same `kind` can be made together.

    ==============  ==================  ==========
    Operation       kind                amount
    ==============  ==================  ==========
    wait or drive   its Rabi rates      its time
    instant pulse   None                its angles
    long repeat     the repeat itself   0
    ==============  ==================  ==========
    """

    kind: Angles | Repeat | None
    amount: Any


class _Batch(NamedTuple):
    """Moves of one kind, which lead from the nodes ``requests.sources`` to the nodes `targets`.

    ``requests.times`` holds their amounts.
    """

    kind: Angles | Repeat | None
    requests: dual.Requests
    targets: Array


class Schedule:
    """A plan for playing many sequences, in which those that start alike share that part.

    The sequences form a tree. Its roots are the initial vectors, and each edge is one move.

    Parameters
    ----------
    sequences : S tuples of steps
    starts : (S,) integers
        Which initial vector each sequence starts from.
    tolerance : float
        Drives whose rates differ by less than this angle over their length count as one. It lets
        a fit treat the rounded angles and times of one swept drive as the single drive they are.
    """

    def __init__(self, sequences: Sequence[Steps], starts: Array, tolerance: float = 0.0) -> None:
        """Merge the sequences into a tree of moves, and group its edges into batches.

        A move is a wait or drive, an instant pulse, or a long repeat. Its kind is the Rabi rates,
        None, or the repeat, and its amount is the time, the angles, or zero. Each node is a vector;
        the first are the initial ones, among which `starts` (S,) chooses for each sequence. A batch
        holds the moves of one kind at one depth, which can be made together. Drives whose angles
        agree within `tolerance` count as one kind.
        """
        self._roots = int(starts.max()) + 1
        written = {steps: list(_written_out(steps)) for steps in dict.fromkeys(sequences)}
        rates = _shared_rates(written.values(), tolerance)
        moves = {steps: _moves(flat, rates) for steps, flat in written.items()}

        children: dict[tuple[int, _Move], int] = {}
        edges = defaultdict(list)  # for each level of the tree and kind of move
        self._ends = []
        for steps, node in zip(sequences, starts.tolist(), strict=True):
            for level, move in enumerate(moves[steps]):
                edge = node, move
                if edge not in children:
                    children[edge] = self._roots + len(children)
                    edges[level, move.kind].append((node, move.amount, children[edge]))
                node = children[edge]
            self._ends.append(node)
        self._nodes = self._roots + len(children)

        self._batches = []
        timed = defaultdict(list)  # the requests of each wait or drive
        for level, kind in sorted(edges, key=lambda key: key[0]):
            parents, amounts, targets = map(np.array, zip(*edges[level, kind], strict=True))
            requests = dual.Requests(parents, amounts)
            self._batches.append(_Batch(kind, requests, targets))
            if kind is not None and not isinstance(kind, Repeat):
                timed[kind].append(requests)
        # For each wait or drive, these are all its times and the spacing of their grid.
        self._timings = {kind: _timing(requests) for kind, requests in timed.items()}
        self._last_batch = {batch.kind: batch for batch in self._batches}

    def work(self, rows: int, parameters: int) -> float:
        """About how many seconds :meth:`play` takes on one core, as fitted to timings.

        It is for one iteration of a fit, on a system of M `rows` with derivatives by P
        `parameters`. With B batches, N nodes and E matrix exponentials, the time is

            150 µs · (100 + B + 8 E) + 0.15 ns · (P + 6) M (N (M + 100) + 10 E M²).

        The terms are the overhead of Python, the products with vectors, and the exponentials. It
        is right within a factor of two for sweeps, long trains, random gates and shaped pulses.
        """
        repeats = sum(isinstance(batch.kind, Repeat) for batch in self._batches)
        exponentials = len(self._timings) + repeats
        calls = 100 + len(self._batches) + 8 * exponentials
        per_row = self._nodes * (rows + 100) + 10 * exponentials * rows**2
        return 1.5e-4 * calls + 1.5e-10 * (parameters + 6) * rows * per_row

    def play(self, system: ControlledSystem, initial: Array) -> Array:
        """The qubit's coordinates (S, slots, 4) after each sequence, from the vectors `initial`.

        `initial` is (K, slots, M), where slot 0 is the value and the others are derivatives. The
        sequences form a tree whose nodes are vectors. Each batch applies one kind of operation to
        the nodes ``requests.sources``, and stores the results at the nodes `targets`.
        """
        states = np.empty_like(initial, shape=(self._nodes, *initial.shape[1:]))
        states[: self._roots] = initial[: self._roots]
        steppers: dict[Angles, dual.Stepper] = {}
        for batch in self._batches:
            kind, requests, targets = batch
            if kind is None:
                # These are instant pulses, for which the field `times` holds the angles,
                # (count, 3).
                moved = system.pulse(states[requests.sources], requests.times)
            elif isinstance(kind, Repeat):
                # This is a long repeat, so the matrix of its body is raised to the number of
                # repeats.
                body = system.transition(kind.body)
                moved = dual.apply_power(body, kind.times, states[requests.sources])
            else:
                # This is a wait or a drive, and `kind` holds its Rabi rates about x, y and z. A
                # stepper applies exp(L t) for that generator L.
                if kind not in steppers:
                    times, spacing = self._timings[kind]
                    steppers[kind] = dual.Stepper(system.generator(kind), times, spacing)
                moved = steppers[kind].advance(states, requests)
                if batch is self._last_batch[kind]:
                    del steppers[kind]  # a shaped pulse has too many to keep them all
            states[targets] = moved
        return states[self._ends, :, :BLOCK]

    def final_states(self, system: Array, initial: Array, errors: Array | None = None) -> Array:
        """The qubit's coordinates (S, 4) after each sequence, without derivatives.

        `system` is the generator (M, M), `initial` the qubit's coordinates (K, 4) at the start, and
        `errors` those of the angles, as for :class:`ControlledSystem`.
        """
        vectors = dual.constant_vectors(initial, slots=1, size=len(system))
        return self.play(ControlledSystem(system[None], errors), vectors)[:, 0]


def _shared_rates(
    sequences: Iterable[Sequence[Segment | Repeat]], tolerance: float
) -> dict[Segment, Angles]:
    """The Rabi rates of each wait and drive in `sequences`, which are lists of steps.

    A drive takes the rates of a longer one, which have more digits, if that changes its angle by no
    more than `tolerance`.
    """
    segments = {step for steps in sequences for step in steps if isinstance(step, Segment)}
    shared = {}
    longer_drives: list[Angles] = []
    # Segments sort by duration, so the longest come first and the instant pulses last.
    for segment in sorted(segments, reverse=True):
        if not segment.duration:
            break
        rates = _rabi_rates(segment)
        if tolerance and rates != NO_TURN:
            longer_drives.append(rates)  # it matches itself, if no earlier one does
            differences = np.abs(np.subtract(longer_drives, rates)).sum(axis=1)
            match = int(np.argmax(differences * segment.duration <= tolerance))
            rates = longer_drives[match]
            if match < len(longer_drives) - 1:
                longer_drives.pop()
        shared[segment] = rates
    return shared


def _moves(steps: Sequence[Segment | Repeat], rates: dict[Segment, Angles]) -> list[_Move]:
    """The steps as moves, with neighbouring waits or drives of equal `rates` joined.

    A move is a pair (kind, amount): (Rabi rates, time) for a wait or a drive, (None, angles) for an
    instant pulse, and (the repeat, 0) for a repeat. `rates` gives each segment's Rabi rates.
    """
    moves: list[_Move] = []
    for step in steps:
        if isinstance(step, Repeat):
            moves.append(_Move(step, 0))
        elif not step.duration:
            moves.append(_Move(None, step.angles))
        else:
            kind = rates[step]
            time = step.duration
            if moves and moves[-1].kind == kind:
                time += moves.pop().amount
            moves.append(_Move(kind, time))
    return moves


def _timing(requests: Sequence[dual.Requests]) -> tuple[Array, float]:
    """All the times in these requests, and the spacing of the grid on which most of them lie.

    Each request asks to advance the vectors numbered `sources` by its `times`. The spacing is the
    median gap between the times of one vector.
    """
    sources = np.concatenate([batch.sources for batch in requests])
    times = np.concatenate([batch.times for batch in requests])
    return times, dual.common_spacing(sources, times)


def cut_at(steps: Steps, times: Array) -> list[list[Segment]]:
    """For each of the increasing `times`, the segments that play since the time before it.

    A pulse at one of the times counts as coming just before it. After the end, the qubit waits.
    """
    boundaries = np.append(0, times)
    last = times[-1]
    intervals: list[list[Segment]] = [[] for _ in boundaries]  # the final one is beyond the times
    start = 0.0
    for segment in (*unrolled(steps), Segment(last)):
        if not segment.duration:
            # The margin is for round-off in the sum of the durations.
            intervals[np.searchsorted(times, start - 1e-12 * last)].append(segment)
        end = start + segment.duration
        # A wait or a drive is split among the intervals that it overlaps, at constant Rabi rates.
        overlaps = np.diff(boundaries.clip(start, end))
        for index in np.flatnonzero(overlaps):
            time = _rounded(overlaps[index])
            x, y, z = (rate * time for rate in _rabi_rates(segment))
            intervals[index].append(Segment(time, (x, y, z)))
        start = end
    return intervals[:-1]


def two_time_kernel(system: Array, steps: Steps, times: Array) -> Array:
    """The kernel B(t, s) = C U(t, s) D while `steps` play, (N, N, 4, 4), and zero where s > t.

    `system` is ``[[A, C], [D, F]]``, and t and s are among the increasing `times`. The control
    rotates each block by itself, so it changes neither C nor D. It enters only U, the propagator of
    the hidden part.
    """
    if count_steps(steps) > _MOST_KERNEL_STEPS:
        raise InputError(
            f"The kernel can follow at most {_MOST_KERNEL_STEPS:,} steps. Use fewer repeats."
        )
    kernel = np.zeros((len(times), len(times), BLOCK, BLOCK))
    if len(system) == BLOCK:
        return kernel
    from_hidden = system[:BLOCK, BLOCK:]
    to_hidden = system[BLOCK:, :BLOCK]
    # Even times cut a sequence into a few distinct segments.
    transition = lru_cache(maxsize=32)(ControlledSystem(system[None, BLOCK:, BLOCK:]).transition)
    carried = to_hidden[:, :0]  # U(t, s) D for all s so far, side by side
    for row, segments in enumerate(cut_at(steps, times)):
        for segment in segments:
            # Entry 0 is the propagator itself; any others would be its derivatives.
            carried = transition((segment,))[0] @ carried
        carried = np.hstack([carried, to_hidden])
        kernel[row, : row + 1] = np.hsplit(from_hidden @ carried, row + 1)
    return kernel
