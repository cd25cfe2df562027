"""Trains of π pulses on a qubit in Gaussian noise on σz, in closed form.

Such pulses only flip the sign y(t) with which the noise acts. The coherence then falls by
exp(−4 ∫∫ y(t) y(s) Re C(t − s)) over s < t, exactly. That costs far less than a hierarchy, and has
no truncation, which matters where a long train is resonant with a narrow line.

For one term exp(−νt) of C, and a train that ends at T, two integrals are needed:

    u = ∫ y(s) exp(−ν(T − s)) ds,    D = ∫∫ y(t) y(s) exp(−ν(t − s)) ds dt  over s < t.

The vector (y, u, yD) starts at (1, 0, 0), and each wait or pulse multiplies it by a 3 × 3 matrix.
A two-level fluctuator multiplies the coherence by a further factor, which comes from a product of
2 × 2 matrices in the same way.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz.schedule import BLOCK, rotations
from memkern.data.sequence import NO_TURN, Repeat, Segment, Steps, duration, tally

_SHORT = (
    0.1  # pulses that take less of a sequence's time change its decay by a few per cent at most
)

Transfer = Callable[..., tuple[Array, Array]]
"""Takes waiting times and parameters of the noise to the matrices of those waits and of a flip."""


@dataclass(frozen=True, eq=False)
class DephasingNoise:
    """A qubit with Gaussian noise and two-level fluctuators on σz.

    Attributes
    ----------
    generator : (4, 4) array
        The time-local part A, which must commute with rotations about z.
    weights, rates : (T,) complex arrays
        The noise has the correlation ``Re C(t) = Re Σ weights · exp(−rates · t)``.
    fluctuators : (F, 2) array
        For each, the shift ±v of the qubit's frequency and the rate at which it leaves either
        state.
    """

    generator: Array
    weights: Array
    rates: Array
    fluctuators: Array = field(default_factory=partial(np.zeros, (0, 2)))

    def evolve(self, start: Array, durations: Array, propagated: Callable[..., Array]) -> Array:
        """The coordinates (..., S, 4) after S trains, in the frame that the pulses carry along.

        A train is a sequence of waits and instant π pulses, and the coordinates are
        (1, x, y, z)/√2. With y(t) = ±1 the sign that each pulse flips, the Gaussian noise
        multiplies the coherence by exp(−4 ∫∫ y(t) y(s) Re C(t − s)) over s < t.

        Parameters
        ----------
        start : (..., S, 4) array
            The coordinates before each train.
        durations : (S,) array
        propagated : callable
            Takes a :data:`Transfer` and its parameters to the vector (S, n) that each train makes
            of (1, 0, …).
        """
        trace, x, y, z = np.moveaxis(start, -1, 0)
        # The Bloch equations are (x + iy)′ = (transverse + i·frequency)(x + iy) and
        # z′ = longitudinal·z + pumping·trace. A pulse flips the frequency and the pumping.
        transverse, frequency = self.generator[1:3, 1]
        pumping, *_, longitudinal = self.generator[3]

        # For a rate ν, this gives the columns (y, u, yD) at the end T of each train, where
        # u = ∫ y(s) exp(−ν(T − s)) ds and D = ∫∫ y(t) y(s) exp(−ν(t − s)) over s < t.
        integrals = partial(propagated, _gaussian_transfer)
        signed_time = integrals(0)[:, 1].real
        exponent = transverse * durations + 1j * frequency * signed_time
        for weight, rate in zip(self.weights, self.rates, strict=True):
            sign, _, signed_double = integrals(rate).T
            exponent -= 4 * (weight * sign * signed_double).real
        coherence = (x + 1j * y) * np.exp(exponent)
        for coupling, switching_rate in self.fluctuators:
            # Column 0 is the coherence summed over the two states of the fluctuator.
            coherence *= propagated(_fluctuator_transfer, coupling, switching_rate)[:, 0].real
        # This is u at the rate ν = 1/T1: what is pumped in with the sign y, and then decays.
        pumped = pumping * trace * integrals(-longitudinal)[:, 1].real
        z = z * np.exp(longitudinal * durations) + pumped
        return np.stack([trace, coherence.real, coherence.imag, z], axis=-1)

    def maps(self, times: Array) -> Array:
        """The dynamical maps of free evolution, (N, 4, 4)."""
        # Each of the four unit vectors is evolved for every time, (4, N, 4). Free evolution is one
        # wait, so what it makes of (1, 0, …) is the first column of that wait's matrix.
        units = np.repeat(np.eye(BLOCK)[:, None], len(times), axis=1)
        images = self.evolve(
            units, times, lambda transfer, *noise: transfer(times, *noise)[0][..., 0]
        )
        return images.transpose(1, 2, 0)


def _second_integral(x: Array) -> Array:
    """(exp(−x) − 1 + x)/x². For small x, where that cancels, it is the series up to x³."""
    small = np.abs(x) < 1e-3
    safe = np.where(small, 1, x)
    series = np.polyval([-1 / 120, 1 / 24, -1 / 6, 1 / 2], x)
    return np.where(small, series, (np.expm1(-safe) + safe) / safe**2)


def dephasing_exponent(variances: Array, rates: Array, times: Array) -> Array:
    """Half the variance of ∫₀ᵗ δω, for the correlation ``Re Σ variances · exp(−rates · t)``."""
    return times**2 * (_second_integral(times[:, None] * rates) @ variances).real


def _gaussian_transfer(times: Array, rate: complex) -> tuple[Array, Array]:
    """The matrices by which waits of these `times` (S, 3, 3), and a flip, multiply (y, u, yD).

    The waits solve u′ = y − νu and (yD)′ = u, for the rate ν.

    Here y = ±1 is the sign that each π pulse flips, u = ∫ y(s) exp(−ν(t − s)) ds, and D = ∫ y u dt
    is the double integral that sets the dephasing by a correlation exp(−νt).
    """
    x = rate * times
    second_order = _second_integral(x)
    matrices = np.tile(np.eye(3, dtype=complex), (len(times), 1, 1))
    matrices[:, 1, 1] = np.exp(-x)
    matrices[:, 1, 0] = matrices[:, 2, 1] = times * (1 - x * second_order)
    matrices[:, 2, 0] = times**2 * second_order
    return matrices, np.diag([-1, 1, -1])


def _fluctuator_transfer(
    times: Array, coupling: float, switching_rate: float
) -> tuple[Array, Array]:
    """The matrices by which waits of these `times` (S, 2, 2), and a flip, multiply (p, q).

    p and iq are the sum and the difference of the coherences in the two states of a fluctuator with
    the coupling v and the switching rate γ. They obey p′ = −v q and q′ = v p − 2γ q, whose
    eigenvalues are −γ ± κ with κ² = γ² − v².
    """
    # A wait is exp(−γt) (cosh κt + sinh κt · traceless/κ), with κ = `root`. The growing exponential
    # is factored out so that nothing overflows, and κ is kept from zero.
    root = np.sqrt(complex(switching_rate**2 - coupling**2)) or np.finfo(float).tiny
    slow = np.exp((root - switching_rate) * times)[:, None, None]
    growth = np.expm1(-2 * root * times)[:, None, None]
    traceless = np.array([[switching_rate, -coupling], [coupling, -switching_rate]])
    return slow * (np.eye(2) + growth / 2 * (np.eye(2) - traceless / root)), np.diag([1, -1])


def _product(steps: Steps, matrix_of: Callable[[Segment], Array], size: int) -> Array:
    """The product (..., size, size) of the matrices of the segments, later ones on the left.

    A step is a segment (a wait, drive or instant pulse), whose matrix is `matrix_of(segment)`, or a
    `Repeat`, which plays its `body` a number of `times`.
    """
    product = np.eye(size)
    for step in steps:
        if isinstance(step, Repeat):
            factor = np.linalg.matrix_power(_product(step.body, matrix_of, size), step.times)
        else:
            factor = matrix_of(step)
        product = factor @ product
    return product


def _rotation(steps: Steps) -> Array:
    """What the pulses alone do to the coordinates, (4, 4)."""
    return _product(steps, lambda segment: rotations(np.array(segment.angles)), BLOCK)


def _pattern(steps: Steps, waits: list[float]) -> Steps:
    """The steps with the time of each wait moved to the end of `waits`.

    In its place the wait gets its position in that list, counted from one. So all the sequences of
    a sweep have the same pattern.
    """
    pattern = []
    for step in steps:
        if isinstance(step, Repeat):
            step = Repeat(_pattern(step.body, waits), step.times)
        elif step.duration:
            waits.append(step.duration)
            step = Segment(len(waits))
        pattern.append(step)
    return tuple(pattern)


def _inner_part(steps: Steps) -> slice:
    """The part of a sequence that lies between any opening and closing instant pulses."""
    timed = [index for index, step in enumerate(steps) if duration((step,))]
    return slice(timed[0], timed[-1] + 1) if timed else slice(0, 0)


def is_train(steps: Steps) -> bool:
    """Whether the inner part holds only waits, and instant π pulses about axes in the equator.

    The inner part is what lies between any opening and closing instant pulses.
    """
    # `tally` lists the segments, each a duration and a rotation vector, with their counts.
    for (time, angles), _ in tally(steps[_inner_part(steps)]):
        x, y, z = angles
        is_flip = not time and not z and abs(np.hypot(x, y) - np.pi) <= 1e-12
        if angles != NO_TURN and not is_flip:
            return False
    return True


class Trains:
    """S sequences of waits and instant π pulses, with any instant pulses at their two ends."""

    def __init__(self, sequences: Sequence[Steps]) -> None:
        """Group the sequences into sweeps, whose members differ only in their waiting times.

        The pattern of a sequence is its steps with each waiting time replaced by its number, so a
        sweep has one pattern. Each sweep is kept as the pattern without its opening and closing
        pulses, the indices of its sequences, and their waiting times (sequences, waits).
        """
        sweeps = defaultdict(list)  # for each pattern, the index and the waits of its sequences
        for row, steps in enumerate(sequences):
            waits: list[float] = []
            sweeps[_pattern(steps, waits)].append((row, waits))
        self._durations = np.array([duration(steps) for steps in sequences])
        # The rotations by the opening pulses, and by all the others.
        self._opening, self._remaining = np.empty((2, len(sequences), BLOCK, BLOCK))
        self._sweeps = []
        for pattern, members in sweeps.items():
            rows, all_waits = map(np.array, zip(*members, strict=True))
            inner = _inner_part(pattern)
            self._opening[rows] = _rotation(pattern[: inner.start])
            self._remaining[rows] = _rotation(pattern[inner.start :])
            self._sweeps.append((pattern[inner], rows, all_waits))

    @classmethod
    def of(cls, sequences: Sequence[Steps]) -> Self | None:
        """The sequences as trains, or None if any is not one."""
        return cls(sequences) if all(map(is_train, set(sequences))) else None

    # A derivative by any parameter but a rate asks for the same products again.
    @lru_cache(maxsize=256)  # noqa: B019
    def _propagated(self, transfer: Transfer, *noise: complex) -> Array:
        """The vector (S, n) that each train makes of (1, 0, …), by the matrices of `transfer`.

        `transfer(times, *noise)` gives the n × n matrices of waits of these times, and that of a π
        pulse. The trains are grouped into sweeps: those at the indices `rows` share one `pattern`
        of steps, in which wait number k lasts ``waits[:, k − 1]``.
        """
        # A call without any times gives the matrix of a pulse alone.
        _, flip = transfer(np.zeros(0), *noise)
        vectors = np.empty((len(self._durations), len(flip)), complex)
        for pattern, rows, waits in self._sweeps:
            matrices, _ = transfer(waits.T.ravel(), *noise)
            by_position = [flip, *matrices.reshape(-1, len(rows), *flip.shape)]
            vectors[rows] = _product(pattern, partial(_look_up, by_position), len(flip))[..., 0]
        return vectors

    def states(self, noise: DephasingNoise, initial: Array) -> Array:
        """The coordinates (S, 4) after each sequence, from the coordinates `initial` (S, 4)."""
        # The noise acts in the frame that the π pulses carry along. So the opening pulses come
        # before it, and the rotation by all other pulses comes after it.
        start = np.einsum("sij,sj->si", self._opening, initial)
        end = noise.evolve(start, self._durations, self._propagated)
        return np.einsum("sij,sj->si", self._remaining, end)


def _look_up(by_position: list[Array], segment: Segment) -> Array:
    """The matrix of a segment of a :func:`_pattern`. That of a pulse is at position zero."""
    return by_position[int(segment.duration)]


def with_instant_pulses(steps: Steps) -> Steps:
    """The sequence with each short pulse replaced by an instant one at its middle.

    A pulse is short if all the pulses together take under a tenth of the sequence's time.
    """

    def converted(steps: Steps) -> Steps:
        result: list[Segment | Repeat] = []
        for step in steps:
            if isinstance(step, Repeat):
                result.append(Repeat(converted(step.body), step.times))
            elif step.duration and step.angles != NO_TURN:
                half = Segment(step.duration / 2)
                # The rotation takes no time, and lies between two waits of half its length.
                result += [half, Segment(0.0, step.angles), half]
            else:
                result.append(step)
        return tuple(result)

    driven = [time * count for (time, angles), count in tally(steps) if angles != NO_TURN]
    return converted(steps) if sum(driven) < _SHORT * duration(steps) else steps
