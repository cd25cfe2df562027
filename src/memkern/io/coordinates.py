"""From measured quantities to the coordinates of the state that they determine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np

from memkern._checks import Array
from memkern.data.frame import Frame
from memkern.errors import InputError
from memkern.io.options import Account, listing
from memkern.io.quantities import Quantity
from memkern.io.repeats import codes, rows_by_code
from memkern.quantum import to_coordinates

_ZERO = 1e-9  # round-off, in matrices whose entries are near 1
_HUGE = 1e30  # an error that switches its value off, and can still be squared
# Redundant quantities that disagree by more than this, rms, get a warning or are refused.
_DOUBTFUL = 0.03
_REFUSED = 0.125
# A smaller fraction of the quantities is dropped with a warning, as for tomography that lacks one
# Pauli string. Matrix entries are worth that much: symmetries and most ansätze need them.
_BEARABLE_LOSS = 0.2


@dataclass(frozen=True)
class _Inversion:
    """The linear maps from Q values, less their `offsets`, to the coordinates that are `fixed`."""

    offsets: Array
    fixed: Array
    to_values: Array
    to_variances: Array
    to_residuals: Array
    idle: tuple[str, ...]  # the quantities that help to fix no coordinate


@lru_cache(maxsize=16)  # most trajectories measure the same quantities
def _invert(quantities: tuple[Quantity, ...], d: int, frame: Frame | None) -> _Inversion:
    rows = to_coordinates(np.array([quantity.operator(d) for quantity in quantities]))
    rows = rows if frame is None else rows @ frame.axes.T
    design = rows[:, 1:]
    inverse = np.linalg.pinv(design, rcond=_ZERO)
    fixed = np.isclose(np.diag(inverse @ design), 1, rtol=0, atol=_ZERO)
    projection = design @ inverse
    leverage = np.diag(projection)
    to_values = inverse[fixed].T
    idle = (np.abs(to_values).sum(axis=1) < _ZERO) & (leverage > _ZERO)
    return _Inversion(
        rows[:, 0] / np.sqrt(d),
        1 + np.flatnonzero(fixed),
        to_values,
        to_values**2 / np.maximum(leverage, _ZERO)[:, None],
        np.eye(len(design)) - projection,
        tuple(map(str, compress(quantities, idle))),
    )


def needs_frame(quantities: Sequence[Quantity], d: int) -> bool:
    """Whether the usual coordinates would lose much of what these quantities say."""
    return len(_invert(tuple(quantities), d, None).idle) >= _BEARABLE_LOSS * len(quantities)


def frame_for(quantities: Sequence[Quantity], d: int) -> Frame | None:
    """A frame that holds all that was measured, if one is needed and exists."""
    if not needs_frame(quantities, d):
        return None
    means = (Quantity("mean", q.pauli) if q.pauli else q for q in quantities)
    return Frame.around({mean.pauli or str(mean): mean.operator(d) for mean in means})


def solve_coordinates(
    quantities: list[Quantity],
    values: Array,
    errors: Array,
    d: int,
    frame: Frame | None,
    source: str,
    account: Account,
) -> tuple[Array, Array]:
    """The coordinates (N, d²) that the quantities determine, and their errors.

    Quantities that say the same, such as ρ01 and ρ10, or all populations, are reconciled by least
    squares. They come from the same shots, so the redundancy does not shrink the error: each
    variance is divided by its leverage.
    """
    coordinates, sigma = np.full((2, len(values), d * d), np.nan)
    residuals = np.full(values.shape, np.nan)
    lost: set[str] = set()
    known = ~np.isnan(values)
    for at in rows_by_code(codes(*np.packbits(known, axis=1).T)):
        columns = known[at[0]]
        if not columns.any():
            continue
        inversion = _invert(tuple(compress(quantities, columns)), d, frame)
        cells = np.ix_(at, columns)
        target = np.ix_(at, inversion.fixed)
        centred = values[cells] - inversion.offsets
        coordinates[target] = centred @ inversion.to_values
        sigma[target] = np.sqrt(np.minimum(errors[cells], _HUGE) ** 2 @ inversion.to_variances)
        residuals[cells] = centred @ inversion.to_residuals
        lost.update(inversion.idle)
    check_agreement(quantities, residuals, source, account)
    if lost:
        message = (
            f"{listing(sorted(lost))} cannot be used at times where related quantities "
            "are missing. A matrix entry needs all the Pauli strings that enter it, and a "
            "population needs those of the levels below it, or all the others."
        )
        if np.isnan(coordinates).all():
            raise InputError(f"{source}: {message}")
        account.doubt(message, source)
    return coordinates, sigma


def check_agreement(
    quantities: Sequence[object], residuals: Array, source: str, account: Account
) -> None:
    """Doubt or refuse quantities that say the same but differ, by `residuals` (N, Q)."""
    sizes = np.sqrt(np.nansum(residuals**2, axis=0) / np.isfinite(residuals).sum(axis=0).clip(1))
    largest = sizes.max()
    if largest > _DOUBTFUL:
        message = (
            f"{listing(compress(quantities, sizes > largest / 3))} disagree with any Hermitian "
            f"matrix of trace 1 (by {largest:.2g}, rms). Check their names, order and "
            "normalisation, and whether a level is missing (levels= (--levels))."
        )
        if largest > _REFUSED:
            raise InputError(f"{source}: {message}")
        account.doubt(f"{message} The nearest such matrices are used.", source)
