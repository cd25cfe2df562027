"""Many pulse sequences played on a linear system, with exact derivatives.

The system's coordinates come in blocks of four, the first of which is the qubit's state. A control
turns every block alike, so the hidden part carries its memory through a pulse.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from memkern._checks import Array
from memkern.ansatz import dual
from memkern.data.sequence import NO_TURN, Angles, Repeat, Segment, Steps, count_steps, unrolled

BLOCK = 4
"""The coordinates of a qubit, (1, x, y, z)/√2."""

ANGLE_ERRORS = 2
"""The relative errors of the angles: one for X and Y, which share a drive, and one for Z."""
_ERROR_OF_AXIS = np.array([0, 0, 1])

# A repeat up to this long is written out, which lets it share work with shorter trains. A longer
# one is raised to its power.
_LONGEST_UNROLLED = 400
_FINEST_GRID = 4096  # a grid with more points than this saves no work
_DIGITS = 13  # times that agree to this many digits are the same time

# −i[σ/2, ·] for each axis, on a block.
_TURNS = np.zeros((3, BLOCK, BLOCK))
for _axis, (_from, _to) in enumerate(((2, 3), (3, 1), (1, 2))):
    _TURNS[_axis, _to, _from], _TURNS[_axis, _from, _to] = 1, -1


def control(rates: Array, size: int) -> Array:
    """What the Hamiltonian ``rates · σ/2`` adds to a system of this size."""
    return np.kron(np.eye(size // BLOCK), np.tensordot(rates, _TURNS, axes=1))


def rotations(angles: Array) -> Array:
    """The blocks (..., 4, 4) of instant turns by `angles` (..., 3), by Rodrigues' formula."""
    turn = np.tensordot(angles, _TURNS, axes=1)
    size = np.linalg.norm(angles, axis=-1)[..., None, None]
    return (
        np.eye(BLOCK)
        + np.sinc(size / np.pi) * turn
        + np.sinc(size / (2 * np.pi)) ** 2 / 2 * (turn @ turn)
    )


class _Flow(NamedTuple):
    """A time at constant Rabi rates."""

    rates: Angles
    time: float


_Move = _Flow | Segment | Repeat  # a Segment here is an instant pulse


def _rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}g}")


@dataclass(frozen=True)
class _Batch:
    """Moves of one kind, which lead from the nodes `parents` to the nodes `children`."""

    kind: Angles | Repeat | None  # the rates of a flow, a repeat, or None for instant pulses
    parents: Array
    children: Array
    requests: dual.Requests
    angles: Array


class Schedule:
    """A plan for playing sequences, in which those that start alike share that part.

    Parameters
    ----------
    sequences : M tuples of steps
    starts : (M,) integers
        Which initial vector each sequence starts from.
    tolerance : float
        Drives whose rates differ by less than this angle over their length count as one. It lets
        a fit treat the rounded angles and times of one swept drive as the single drive they are.
    """

    def __init__(self, sequences: Sequence[Steps], starts: Array, tolerance: float = 0.0) -> None:
        self._tolerance, self._roots = tolerance, int(np.max(starts)) + 1
        self._drives: list[Angles] = []
        distinct: dict[tuple[int, Steps], int] = {}
        pairs = zip(np.asarray(starts).tolist(), sequences, strict=True)
        self._rows = np.array([distinct.setdefault(pair, len(distinct)) for pair in pairs])
        if tolerance:
            self._find_drives({steps for _, steps in distinct})
        nodes: dict[tuple[int, _Move], int] = {}
        levels: dict[int, list[tuple[int, _Move, int]]] = defaultdict(list)
        leaves, tails = [], []
        for leaf, (node, steps) in enumerate(distinct):
            moves, tail = list(self._moves(steps)), []
            # After the last flow only the qubit's own block matters, which is far less work.
            while moves and isinstance(moves[-1], Segment):
                tail.append(moves.pop())
            last = moves.pop() if moves and isinstance(moves[-1], _Flow) else _Flow(NO_TURN, 0.0)
            for level, move in enumerate(moves):
                if (node, move) not in nodes:
                    nodes[node, move] = self._roots + len(nodes)
                    levels[level].append((node, move, nodes[node, move]))
                node = nodes[node, move]
            leaves.append((node, last, leaf))
            tails.append(tail[::-1])
        self._nodes, self._leaves = self._roots + len(nodes), len(leaves)
        self._inner = [batch for level in levels.values() for batch in _batches(level)]
        self._outer = _batches(leaves)
        self._tails = [
            batch
            for k in range(max(map(len, tails)))
            for batch in _batches(
                [(i, tail[k], i) for i, tail in enumerate(tails) if len(tail) > k]
            )
        ]
        flows = defaultdict(list)
        for batch in self._inner + self._outer:
            if batch.kind is not None and not isinstance(batch.kind, Repeat):
                flows[batch.kind].append(batch.requests)
        self._clocks = {rates: _clock(requests) for rates, requests in flows.items()}
        self._bodies: dict[Steps, Schedule] = {}

    def _find_drives(self, sequences: set[Steps]) -> None:
        """Take the longest drives as the standard ones, since their rates have the most digits."""
        segments = {step for steps in sequences for step in steps if isinstance(step, Segment)}
        for segment in sorted(segments, reverse=True):
            if segment.duration and segment.angles != NO_TURN:
                self._rates(segment)

    def _rates(self, segment: Segment) -> Angles:
        x, y, z = (_rounded(angle / segment.duration) for angle in segment.angles)
        if self._tolerance and segment.angles != NO_TURN:
            misses = np.abs(np.reshape(self._drives, (-1, 3)) - (x, y, z)).sum(axis=1)
            if (near := misses * segment.duration <= self._tolerance).any():
                return self._drives[near.argmax()]
            self._drives.append((x, y, z))
        return x, y, z

    def _moves(self, steps: Steps) -> Iterator[_Move]:
        """The steps with short repeats written out, and with neighbouring like flows merged."""
        held: _Flow | None = None
        for step in steps:
            long = isinstance(step, Repeat) and count_steps((step,)) > _LONGEST_UNROLLED
            for one in (step,) if long else unrolled((step,)):
                if isinstance(one, Segment) and one.duration:
                    rates = NO_TURN if one.angles == NO_TURN else self._rates(one)
                    if held and held.rates == rates:
                        held = _Flow(rates, held.time + one.duration)
                        continue
                    yield from [held] if held else []
                    held = _Flow(rates, one.duration)
                else:
                    yield from [held, one] if held else [one]
                    held = None
        yield from [held] if held else []

    def play(self, system: Array, initial: Array, errors: Array | None = None) -> Array:
        """The qubit's coordinates (M, slots, 4) at the end of each sequence.

        `system` and `initial` carry derivatives as in :mod:`memkern.ansatz.dual`; `initial` may
        have more slots than `system`. `errors` are the relative errors of the angles. If there
        are derivatives, the system's last two slots must be zero, and receive those by `errors`.
        """
        return _Player(system, errors).play(self, initial, BLOCK)


def final_states(
    system: Array, schedule: Schedule, initial: Array, errors: Array | None = None
) -> Array:
    """The qubit's coordinates (M, 4) after each sequence, from the coordinates `initial` (K, 4)."""
    vectors = np.zeros((len(initial), 1, len(system)))
    vectors[:, 0, :BLOCK] = initial
    return schedule.play(system[None], vectors, errors)[:, 0]


def _batches(edges: Sequence[tuple[int, _Move, int]]) -> list[_Batch]:
    groups = defaultdict(list)
    for edge in edges:
        move = edge[1]
        kind = move.rates if isinstance(move, _Flow) else move if isinstance(move, Repeat) else None
        groups[kind].append(edge)
    batches = []
    for kind, group in groups.items():
        sources, moves, children = zip(*group, strict=True)
        parents, which = np.unique(sources, return_inverse=True)
        times = np.array([move.time for move in moves if isinstance(move, _Flow)])
        angles = np.array([move.angles for move in moves if isinstance(move, Segment)])
        batches.append(
            _Batch(kind, parents, np.array(children), dual.Requests(which, times), angles)
        )
    return batches


def _clock(requests: list[dual.Requests]) -> tuple[Array, float]:
    """All the times of one generator, and their commonest spacing or else the longest of them."""
    times = np.concatenate([one.times for one in requests])
    longest = float(times.max())
    gaps: Counter[float] = Counter()
    for one in requests:
        order = np.lexsort((one.times, one.sources))
        apart = np.diff(one.times[order])[np.diff(one.sources[order]) == 0]
        gaps.update(float(f"{gap:.10g}") for gap in apart[apart > longest / _FINEST_GRID])
    if not gaps:
        return times, longest or 1.0
    # A difference has lost digits, which a long time on the same grid gives back.
    gap = gaps.most_common(1)[0][0]
    on_grid = times[(times > gap / 2) & (np.abs(times / gap - np.round(times / gap)) < 1e-6)]
    return times, float(on_grid.max() / round(on_grid.max() / gap)) if on_grid.size else gap


class _Player:
    """One system, with one setting of the angles' errors."""

    def __init__(self, system: Array, errors: Array | None) -> None:
        self.system, self.size = system, system.shape[-1]
        self.scales = np.ones(3) if errors is None else 1 + errors[_ERROR_OF_AXIS]
        self.first_error = len(system) - ANGLE_ERRORS if len(system) > 1 else None
        self.bodies: dict[Steps, Array] = {}

    def generator(self, rates: Angles) -> Array:
        if rates == NO_TURN:
            return self.system
        generator = self.system.copy()
        generator[0] += control(self.scales * rates, self.size)
        if self.first_error is not None:
            for error in range(ANGLE_ERRORS):
                own = np.where(error == _ERROR_OF_AXIS, rates, 0)
                generator[self.first_error + error] = control(own, self.size)
        return generator

    def turn(self, vectors: Array, angles: Array) -> Array:
        """Each vector after its instant pulse."""
        count, actual = len(vectors), angles * self.scales
        matrices = rotations(actual).mT.astype(vectors.dtype, order="C")
        turned = (vectors.reshape(count, -1, BLOCK) @ matrices).reshape(vectors.shape)
        if self.first_error is None:
            return turned
        blocks = turned[:, 0].reshape(count, -1, BLOCK)
        for error in range(ANGLE_ERRORS):
            if (change := np.where(error == _ERROR_OF_AXIS, angles, 0)).any():
                extra = np.tensordot(_further_turn(actual, change), _TURNS, axes=1)
                turned[:, self.first_error + error] += (blocks @ extra.mT).reshape(count, -1)
        return turned

    def body(self, schedule: Schedule, steps: Steps) -> Array:
        """The matrix of the body of a repeat, found by playing it on every unit vector."""
        if steps not in self.bodies:
            own = schedule._bodies.get(steps)
            if own is None or own._roots != self.size:
                own = schedule._bodies[steps] = Schedule([steps] * self.size, np.arange(self.size))
            units = np.zeros((self.size, len(self.system), self.size), self.system.dtype)
            units[:, 0] = np.eye(self.size)
            self.bodies = {steps: self.play(own, units, self.size).transpose(1, 2, 0).copy()}
        return self.bodies[steps]

    def play(self, schedule: Schedule, initial: Array, rows: int) -> Array:
        states = np.empty((schedule._nodes, *initial.shape[1:]), self.system.dtype)
        states[: schedule._roots] = initial[: schedule._roots]
        ends = np.empty((schedule._leaves, initial.shape[1], rows), self.system.dtype)
        flows: dict[Angles, dual.Exponentials] = {}
        remaining = Counter(batch.kind for batch in schedule._inner + schedule._outer)
        for batches, source, target in (
            (schedule._inner, states, states),
            (schedule._outer, states, ends),
            (schedule._tails, ends, ends),
        ):
            for batch in batches:
                kind, vectors = batch.kind, source[batch.parents]
                if kind is None:
                    moved = self.turn(vectors[batch.requests.sources], batch.angles)
                elif isinstance(kind, Repeat):
                    moved = dual.power(self.body(schedule, kind.body), kind.times, vectors)
                    moved = moved[batch.requests.sources]
                else:
                    if kind not in flows:
                        flows[kind] = dual.Exponentials(
                            self.generator(kind), *schedule._clocks[kind]
                        )
                    moved = flows[kind].advance(vectors, batch.requests, target.shape[-1])
                    remaining[kind] -= 1
                    if not remaining[kind]:
                        del flows[kind]  # a shaped pulse has too many to keep them all
                target[batch.children] = moved
        return ends[schedule._rows]


def _further_turn(angles: Array, change: Array) -> Array:
    """The small turn that follows a turn by `angles` when they move by `change`, each (N, 3)."""
    size = np.linalg.norm(angles, axis=-1, keepdims=True)
    axis = angles / np.where(size > 0, size, 1)
    across = np.cross(axis, change)
    return (
        change
        + np.sinc(size / (2 * np.pi)) * np.sin(size / 2) * across
        + (1 - np.sinc(size / np.pi)) * np.cross(axis, across)
    )
