"""A basis for data whose observables fix no matrix entry, as XI and IZ do for two qubits."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Self

import numpy as np

from memkern._checks import Array
from memkern.quantum import coordinate_names, hermitian_basis, to_coordinates

_ZERO = 1e-9  # round-off, in vectors of length near 1


def _familiar(d: int) -> dict[str, Array]:
    """Observables by name that span all others: the Pauli strings, if d is a power of two."""
    if d & (d - 1):
        return dict(zip(coordinate_names(d), hermitian_basis(d), strict=True))
    paulis = dict(zip("IXYZ", hermitian_basis(2), strict=True))
    strings = product(paulis, repeat=d.bit_length() - 1)
    return {"".join(one): reduce(np.kron, map(paulis.__getitem__, one)) for one in strings}


@dataclass(frozen=True, eq=False)
class Frame:
    """An orthonormal basis of Hermitian matrices that starts with I and the measured observables.

    Attributes
    ----------
    axes : (d², d²) array
        One row for each matrix, in the coordinates of :func:`memkern.quantum.hermitian_basis`.
    names : tuple of str
    readings : dict
        For each measured observable, the weights (d²,) on this frame's coordinates that give its
        expectation value.
    """

    axes: Array
    names: tuple[str, ...]
    readings: Mapping[str, Array]

    @classmethod
    def around(cls, observables: Mapping[str, Array]) -> Self | None:
        """The frame of these matrices, or None unless their traceless parts are orthogonal.

        Observables that differ only by scale and offset share an axis, named after the first.

        >>> Frame.around({"ZI": np.diag([1, 1, -1, -1])}).names[:4]
        ('I', 'ZI', 'IX', 'IY')
        """
        d = len(next(iter(observables.values())))
        axes, names, measured = np.eye(1, d * d), ["I"], {}
        for place, (name, matrix) in enumerate([*observables.items(), *_familiar(d).items()]):
            vector = to_coordinates(matrix)
            overlaps = axes @ vector
            rest, shared = vector - overlaps @ axes, int(np.sum(np.abs(overlaps[1:]) > _ZERO))
            is_new = bool(np.linalg.norm(rest) > _ZERO)
            if place < len(observables):
                if is_new + shared > 1:
                    return None
                if is_new:
                    measured[name] = vector
            if is_new:
                axes = np.vstack([axes, rest / np.linalg.norm(rest)])
                names.append(f"part of {name}" if shared else name)
        readings = {name: axes @ vector for name, vector in measured.items()}
        for weights in readings.values():
            weights[np.abs(weights) < _ZERO] = 0.0
        return cls(axes, tuple(names), readings)

    def entries(self, coordinates: Array) -> Array:
        """The usual coordinates (..., d²) from this frame's, with NaN where those leave a gap."""
        open_ = np.isnan(coordinates) @ (np.abs(self.axes) > _ZERO)
        return np.where(open_, np.nan, np.nan_to_num(coordinates) @ self.axes)
