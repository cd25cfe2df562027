"""Trains of π pulses on a qubit in Gaussian noise on σz, in closed form.

Such pulses only flip the sign y(t) with which the noise acts. The coherence then falls by
exp(−4 ∫∫ y(t) y(s) Re C(t − s)) over s < t, exactly. That costs far less than a hierarchy, and has
no truncation, which matters where a long train is in tune with a narrow line.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz.schedule import rotations
from memkern.data.sequence import NO_TURN, Repeat, Segment, Steps, tally

_REMEMBERED = 32  # rates, whose integrals a derivative by any other parameter reuses


@dataclass(frozen=True, eq=False)
class Dephasing:
    """A time-local part that commutes with turns about z, and noise on σz.

    The noise has the correlation ``Re C(t) = Re Σ weights · exp(−rates · t)``.
    """

    generator: Array
    weights: Array
    rates: Array


class _Integrals(NamedTuple):
    """What a stretch of time contributes for one rate ν. Each is an array over sequences."""

    double: Array  # ∫∫ y(t) y(s) exp(−ν(t − s)), over s < t
    from_start: Array  # ∫ y(t) exp(−νt)
    to_end: Array  # ∫ y(s) exp(−ν(T − s))
    decay: Array  # exp(−νT)
    sign: int  # y at the end, for y = 1 at the start

    def then(self, other: "_Integrals") -> "_Integrals":
        return _Integrals(
            self.double + other.double + self.sign * self.to_end * other.from_start,
            self.from_start + self.sign * self.decay * other.from_start,
            self.to_end * other.decay + self.sign * other.to_end,
            self.decay * other.decay,
            self.sign * other.sign,
        )


def _wait(times: Array, rate: complex, sign: int = 1) -> _Integrals:
    x = rate * times
    small = np.abs(x) < 1e-3  # where the series, cut after x³, is better than the cancelling form
    safe = np.where(small, 1, x)
    second = np.where(
        small, 1 / 2 - x / 6 + x**2 / 24 - x**3 / 120, (np.expm1(-safe) + safe) / safe**2
    )
    first = times * (1 - x * second)
    return _Integrals(times**2 * second, first, first, np.exp(-x), sign)


def _integrals(pattern: Steps, waits: list[Array], rate: complex) -> _Integrals:
    """Those of a pattern, whose waits hold their place in `waits`, counted from one."""
    total = _wait(np.zeros(1), rate)
    for step in pattern:
        if isinstance(step, Repeat):
            body, times = _integrals(step.body, waits, rate), step.times
            while times:
                total = total.then(body) if times & 1 else total
                body, times = body.then(body), times >> 1
        elif step.duration:
            total = total.then(_wait(waits[int(step.duration) - 1], rate))
        else:
            total = total._replace(sign=-total.sign)
    return total


def _pattern(steps: Steps, waits: list[float]) -> Steps:
    """The steps with each wait replaced by its place in `waits`, to which it is added."""
    found: list[Segment | Repeat] = []
    for step in steps:
        if isinstance(step, Repeat):
            found.append(Repeat(_pattern(step.body, waits), step.times))
        elif step.duration:
            waits.append(step.duration)
            found.append(Segment(len(waits)))
        else:
            found.append(step)
    return tuple(found)


def _rotation(steps: Steps) -> Array:
    """What the pulses alone do to the coordinates."""
    turns = [
        np.linalg.matrix_power(_rotation(step.body), step.times)
        if isinstance(step, Repeat)
        else rotations(np.array(step.angles))
        for step in steps
    ]
    return reduce(np.matmul, turns[::-1], np.eye(4))


def _ends(steps: Steps) -> tuple[int, int]:
    """Where the part between any opening and closing instant pulses starts and ends."""
    timed = [i for i, step in enumerate(steps) if isinstance(step, Repeat) or step.duration]
    return (timed[0], timed[-1] + 1) if timed else (0, 0)


def _is_train(steps: Steps) -> bool:
    for (time, (x, y, z)), _ in tally(steps[slice(*_ends(steps))]):
        if (x, y, z) != NO_TURN and (time or z or abs(np.hypot(x, y) - np.pi) > 1e-12):
            return False
    return True


class Trains:
    """Waits and instant π pulses about axes in the equator, with any instant pulses at the ends."""

    def __init__(self, sequences: Sequence[Steps]) -> None:
        rows, waits = defaultdict(list), defaultdict(list)
        for row, steps in enumerate(sequences):
            own: list[float] = []
            pattern = _pattern(steps, own)
            rows[pattern].append(row)
            waits[pattern].append(own)
        self._groups = []
        self._before, self._after = np.empty((2, len(sequences), 4, 4))
        for pattern, members in rows.items():
            start, end = _ends(pattern)
            self._before[members] = _rotation(pattern[:start])
            self._after[members] = _rotation(pattern[start:])
            self._groups.append((pattern[start:end], members, list(np.transpose(waits[pattern]))))
        self._known: dict[complex, Array] = {}
        self._durations = np.array(
            [sum(s.duration * n for s, n in tally(one)) for one in sequences]
        )

    @classmethod
    def of(cls, sequences: Sequence[Steps]) -> Self | None:
        """The sequences as trains, or None if any is not one."""
        return cls(sequences) if all(map(_is_train, set(sequences))) else None

    def _at(self, rate: complex) -> Array:
        """The double integral and the one to the end, (2, M)."""
        if rate not in self._known:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            values = self._known[rate] = np.empty((2, len(self._durations)), complex)
            for pattern, rows, waits in self._groups:
                found = _integrals(pattern, waits, rate)
                values[0, rows], values[1, rows] = found.double, found.to_end
        return self._known[rate]

    def states(self, noise: Dephasing, initial: Array) -> Array:
        """The coordinates (M, 4) after each sequence, from the coordinates `initial` (M, 4)."""
        local, start = noise.generator, (self._before @ initial[..., None])[..., 0]
        # All this happens in the frame that the pulses carry along, which is undone last.
        exponent = local[1, 1] * self._durations + 1j * local[2, 1] * self._at(0)[1].real
        for weight, rate in zip(noise.weights, noise.rates, strict=True):
            exponent -= 4 * (weight * self._at(complex(rate))[0]).real
        coherence = (start[:, 1] + 1j * start[:, 2]) * np.exp(exponent)
        z = start[:, 3] * np.exp(local[3, 3] * self._durations)
        z += local[3, 0] * start[:, 0] * self._at(complex(-local[3, 3]))[1].real
        ends = np.column_stack([start[:, 0], coherence.real, coherence.imag, z])
        return np.asarray((self._after @ ends[..., None])[..., 0])
