"""Solving a structured equation block by block, which is several times cheaper than whole."""

from dataclasses import dataclass

import numpy as np
import scipy

from memkern._checks import Array
from memkern.ansatz.structure import QUARTER_TURN
from memkern.solver import Propagator, propagate


@dataclass(frozen=True, eq=False)
class Block:
    """Real coordinates that evolve among themselves, and the part of A and B that acts on them.

    A pair on which every matrix acts like a complex number is solved as one complex coordinate.

    Attributes
    ----------
    indices : (m,) array
    fixed : (m, m) array
    local : (G, m, m) array
    patterns : (S, m, m) array
        The blocks of the family's matrices, with m = 1 for a complex pair.
    """

    indices: Array
    fixed: Array
    local: Array
    patterns: Array

    def solve(self, local: Array, components: Array, step: float, order: int) -> Propagator:
        """Solve for the coefficients (G,) of A and (N, S) of B."""
        generator = self.fixed + combined(local, self.local)
        return propagate(generator, combined(components, self.patterns), step, order)

    def place(self, values: Array, out: Array, rows: Array | None = None) -> None:
        """Write maps (N, m, m), or their derivatives by the parameters `rows`, into the whole."""
        if np.iscomplexobj(values):
            values = values.real * np.eye(2) + values.imag * QUARTER_TURN
        for i, row in enumerate(self.indices):
            for j, column in enumerate(self.indices):
                out[... if rows is None else rows, :, row, column] = values[..., i, j]


def combined(coefficients: Array, matrices: Array) -> Array:
    """The sums (..., m, m) of `matrices` (S, m, m) with `coefficients` (..., S)."""
    leading, shape = coefficients.shape[:-1], matrices.shape[1:]
    flat = coefficients.reshape(int(np.prod(leading)), len(matrices))
    return (flat @ matrices.reshape(len(matrices), shape[0] * shape[1])).reshape(*leading, *shape)


def split(fixed: Array, local: Array, patterns: Array) -> tuple[Array, list[Block]]:
    """A label for the block of each coordinate, and the blocks on which anything acts."""
    matrices = np.concatenate([fixed[None], local, patterns])
    matrices[0] *= np.abs(fixed) > 1e-14 * np.abs(fixed).max()
    count, labels = scipy.sparse.csgraph.connected_components(matrices.any(axis=0), directed=False)
    blocks = []
    for label in range(count):
        indices = np.flatnonzero(labels == label)
        part = matrices[:, indices[:, None], indices]
        if not part.any():
            continue
        if len(indices) == 2:
            twist = np.abs(part @ QUARTER_TURN - QUARTER_TURN @ part).max(axis=(1, 2))
            if np.all(twist <= 1e-14 * np.abs(part).max(axis=(1, 2))):
                part = part[:, :1, :1] + 1j * part[:, 1:, :1]
        blocks.append(Block(indices, part[0], part[1 : 1 + len(local)], part[1 + len(local) :]))
    return labels, blocks
