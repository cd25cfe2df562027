"""Samples at equal times: which are repeats of a measurement, and which only copies of a row."""

from collections.abc import Sequence

import numpy as np

from memkern._checks import Array


def codes(cells: Sequence[object] | Array) -> Array:
    """A whole number for each cell, the same for equal cells."""
    if isinstance(cells, np.ndarray):
        return np.unique(cells, return_inverse=True)[1]
    seen: dict[object, int] = {}
    return np.array([seen.setdefault(cell, len(seen)) for cell in cells], dtype=int)


def _joined(first: Array, second: Array) -> Array:
    """Codes for the pairs of two codes."""
    return codes(first * (second.max(initial=0) + 1) + second)


def find_copies(
    groups: Array, times: Array, columns: Sequence[list[str] | Array], counted: bool
) -> Array:
    """Mask of the rows that were written twice, as opposed to measured twice.

    Repeats often agree by chance, and leaving those out would bias the mean. So a row is a copy
    only where all rows of its group and time agree, which leaves every mean as it is. If the values
    are `counted` and any repeats differ, even those rows are repeats, whose shots add up.
    """
    sample = _joined(codes(groups), codes(times))
    copies = np.zeros(len(sample), dtype=bool)
    rows = np.flatnonzero(np.bincount(sample)[sample] > 1)
    if not rows.size:
        return copies
    content = sample = sample[rows]
    for cells in columns:
        chosen = cells[rows] if isinstance(cells, np.ndarray) else [cells[i] for i in rows]
        content = _joined(content, codes(chosen))
    firsts = np.unique(content, return_index=True)[1]
    agreeing = np.bincount(sample[firsts])[sample] == 1
    if agreeing.all() or not counted:
        agreeing[firsts] = False
        copies[rows] = agreeing
    return copies


def rows_by_code(code: Array, rows: Array) -> list[Array]:
    """`rows` sorted into one array for each `code`, in the order in which the codes first come."""
    order = np.argsort(code, kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(code[order])) + 1)
    return sorted(groups, key=lambda group: group[0])
