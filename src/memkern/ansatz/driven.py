"""The memory kernel of a driven qubit, which depends on two times."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from memkern._checks import Array
from memkern.ansatz.schedule import BLOCK, control, rotations
from memkern.data.sequence import NO_TURN, Angles, Steps, count_steps, unrolled
from memkern.errors import InputError

_MOST_STEPS = 100_000  # each costs a product of matrices, and no picture resolves more


def _pieces(steps: Steps, times: Array) -> Iterator[tuple[int, float, Angles]]:
    """The sequence cut at `times`: the index of the next time, a duration and its angles.

    A pulse at one of the times counts as coming just before it. After the end, the qubit waits.
    """
    now, index, slack = 0.0, 0, 1e-12 * times[-1]
    for length, angles in (*unrolled(steps), (2 * times[-1] + 1, NO_TURN)):
        end = now + length
        while index < len(times):
            piece = max(min(end, times[index]) - now, 0.0)
            share = piece / length if length else 1.0
            yield index, piece, (share * angles[0], share * angles[1], share * angles[2])
            now += piece
            if end <= times[index] + slack:
                break
            index += 1


def two_time_kernel(system: Array, steps: Steps, times: Array) -> Array:
    """B(t, s) = C U(t, s) D in the real basis, (N, N, 4, 4), and zero where s > t.

    The control turns each block of the system by itself, so it changes neither C nor D. It enters
    only U, the propagator of the hidden part.
    """
    if count_steps(steps) > _MOST_STEPS:
        raise InputError(f"The kernel can follow at most {_MOST_STEPS:,} steps. Use fewer repeats.")
    kernel = np.zeros((len(times), len(times), BLOCK, BLOCK))
    out, into, hidden = system[:BLOCK, BLOCK:], system[BLOCK:, :BLOCK], system[BLOCK:, BLOCK:]
    if not hidden.size:
        return kernel

    @lru_cache(maxsize=32)
    def propagator(length: float, *angles: float) -> Array:
        if not length:
            return np.kron(np.eye(len(hidden) // BLOCK), rotations(np.array(angles)))
        return expm(hidden * length + control(np.array(angles), len(hidden)))

    # Column block j holds what left the qubit at times[j], carried to the present.
    carried = np.zeros((len(hidden), 0))
    pieces = _pieces(steps, times)
    piece = next(pieces, None)
    for row in range(len(times)):
        while piece is not None and piece[0] == row:
            carried = propagator(*(float(f"{x:.13g}") for x in (piece[1], *piece[2]))) @ carried
            piece = next(pieces, None)
        carried = np.hstack([carried, into])
        kernel[row, : row + 1] = (out @ carried).reshape(BLOCK, -1, BLOCK).swapaxes(0, 1)
    return kernel
