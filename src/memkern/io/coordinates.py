"""From measured quantities to the coordinates of the state that they determine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from memkern._checks import Array
from memkern.data.frame import Frame
from memkern.errors import InputError
from memkern.io.headers import pauli_string
from memkern.io.options import Account, Options, listing, option
from memkern.io.quantities import Block, Quantity
from memkern.io.repeats import codes, rows_by_code
from memkern.quantum import to_coordinates

_ZERO = 1e-9  # round-off, in matrices whose entries are near 1
_HUGE = 1e30  # an error that switches its value off, and can still be squared
# Redundant quantities that disagree by more than this, rms, get a warning or are refused.
_DOUBTFUL, _REFUSED = 0.03, 0.125
# A smaller share of the quantities is dropped with a warning, as for tomography that lacks one
# Pauli string. Matrix entries are worth that much: symmetries and most ansätze need them.
_BEARABLE_LOSS = 0.2


@dataclass(frozen=True)
class _Inversion:
    """The linear maps from Q values, less their `offsets`, to the coordinates that are `fixed`."""

    offsets: Array
    fixed: Array
    to_values: Array
    to_variances: Array
    to_misses: Array
    idle: tuple[str, ...]  # the quantities that help to fix no coordinate


@lru_cache(maxsize=16)  # most trajectories measure the same quantities
def _invert(quantities: tuple[Quantity, ...], d: int, frame: Frame | None) -> _Inversion:
    rows = to_coordinates(np.array([quantity.operator(d) for quantity in quantities]))
    rows = rows if frame is None else rows @ frame.axes.T
    design = rows[:, 1:]
    inverse = np.linalg.pinv(design, rcond=_ZERO)
    fixed = np.abs(np.diag(inverse @ design) - 1) < _ZERO
    leverage = np.diag(design @ inverse)
    idle = (np.abs(inverse[fixed]).sum(axis=0) < _ZERO) & (leverage > _ZERO)
    return _Inversion(
        rows[:, 0] / np.sqrt(d),
        1 + np.flatnonzero(fixed),
        inverse[fixed].T,
        inverse[fixed].T ** 2 / np.maximum(leverage, _ZERO)[:, None],
        np.eye(len(design)) - design @ inverse,
        tuple(str(quantities[c]) for c in np.flatnonzero(idle)),
    )


def needs_frame(quantities: Sequence[Quantity], d: int) -> bool:
    """Whether the usual coordinates would lose much of what these quantities say."""
    return len(_invert(tuple(quantities), d, None).idle) >= _BEARABLE_LOSS * len(quantities)


def frame_for(blocks: list[Block], d: int) -> Frame | None:
    """A frame that holds all that was measured, if one is needed and exists."""
    present = (
        quantity
        for block in blocks
        for quantity, values in zip(block.quantities, block.values.T, strict=True)
        if not np.isnan(values).all()
    )
    quantities = tuple(dict.fromkeys(present))
    if not quantities or not needs_frame(quantities, d):
        return None
    means = (Quantity("mean", one.pauli) if one.pauli else one for one in quantities)
    return Frame.around({one.pauli or str(one): one.operator(d) for one in means})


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
    misses = np.full(values.shape, np.nan)
    lost: set[str] = set()
    known = ~np.isnan(values)
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    patterns = codes(packed.view(f"S{packed.shape[1]}").ravel())
    for at in rows_by_code(patterns, np.arange(len(values))):
        columns = np.flatnonzero(known[at[0]])
        if not columns.size:
            continue
        inversion = _invert(tuple(quantities[c] for c in columns), d, frame)
        cells, target = (at[:, None], columns), (at[:, None], inversion.fixed)
        centred = values[cells] - inversion.offsets
        coordinates[target] = centred @ inversion.to_values
        sigma[target] = np.sqrt(np.minimum(errors[cells], _HUGE) ** 2 @ inversion.to_variances)
        misses[cells] = centred @ inversion.to_misses
        lost.update(inversion.idle)
    _check_agreement(quantities, misses, source, account)
    if lost:
        message = (
            f"{source}: {listing(sorted(lost))} cannot be used at times where related quantities "
            "are missing. A matrix entry needs all the Pauli strings that enter it, and a "
            "population needs those of the levels below it, or all the others."
        )
        if np.isnan(coordinates).all():
            raise InputError(message)
        account.doubt(message)
    return coordinates, sigma


def keep_one_qubit(blocks: list[Block], options: Options, account: Account) -> None:
    """Reduce local Paulis of several qubits to one qubit, if it alone was measured or asked for."""
    strings = list(dict.fromkeys(q.pauli for block in blocks for q in block.quantities))
    local = all(len(one) == len(strings[0]) > 1 == len(one.replace("I", "")) for one in strings)
    if not local:
        return
    places = {one: len(one.rstrip("I")) - 1 for one in strings}
    chosen = pauli_string(options.variable or "")
    if chosen not in places and len(set(places.values())) > 1:
        account.say(f"To fit one qubit by itself, give {option('variable', strings[0])}.")
        return
    place = places.get(chosen or "", min(places.values()))
    for block in blocks:
        kept = [c for c, q in enumerate(block.quantities) if places[q.pauli] == place]
        block.quantities = [
            replace(block.quantities[c], pauli=block.quantities[c].pauli[place]) for c in kept
        ]
        block.values, block.errors = block.values[:, kept], block.errors[:, kept]
        block.shots, block.name = block.shots[:, kept], None  # the name is that of a joint state
    blocks[:] = [block for block in blocks if block.quantities]
    read = [one for one in strings if places[one] == place]
    account.say(f"{listing(read)} were read as one qubit, with the rest as its environment.")


def _check_agreement(
    quantities: list[Quantity], misses: Array, source: str, account: Account
) -> None:
    sizes = np.sqrt(np.nansum(misses**2, axis=0) / np.maximum((~np.isnan(misses)).sum(axis=0), 1))
    if sizes.max() > _DOUBTFUL:
        names = [
            str(q) for q, size in zip(quantities, sizes, strict=True) if size > sizes.max() / 3
        ]
        message = (
            f"{source}: {listing(names)} disagree with any Hermitian matrix of trace 1 (by "
            f"{sizes.max():.2g}, rms). Check their names, order and normalisation, and whether a "
            f"level is missing ({option('levels')})."
        )
        if sizes.max() > _REFUSED:
            raise InputError(message)
        account.doubt(f"{message} The nearest such matrices are used.")
