"""Rows that belong together: which are equal, which are repeats, and which only copies."""

from collections.abc import Iterable
from itertools import count

import numpy as np

from memkern._checks import Array


def codes(first: Array, *others: Array) -> Array:
    """A whole number for each row, counted from 0 and the same for rows that agree in all columns.

    Text is numbered in the order in which it first comes, and numbers in rising order.
    """
    if first.dtype.hasobject:
        numbers = dict(zip(dict.fromkeys(first), count()))
        code = np.fromiter(map(numbers.get, first), int)
    else:
        _, code = np.unique(first, return_inverse=True)
    return codes(code * code.size + codes(*others)) if others else code


def first_rows(code: Array) -> Array:
    """The index of the first row with each of the codes 0, 1, 2 and so on."""
    _, rows = np.unique(code, return_index=True)
    return rows


def rows_by_code(code: Array) -> list[Array]:
    """The indices of the rows with each `code`, in the order in which the codes first come."""
    order = np.argsort(code, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(code[order])) + 1), key=np.min)


def find_copies(setting: Array, columns: Iterable[Array], counted: bool) -> Array:
    """Mask of the rows that were written twice, as opposed to measured twice.

    `setting` is the code of each row's trajectory and time. Repeats often agree by chance, and
    leaving those out would bias the mean. So a row is a copy only where all rows of its setting
    agree in all `columns`, which leaves every mean as it is. If the values are `counted` and any
    repeats differ, even those rows are repeats, whose shots add up.
    """
    first = first_rows(setting)[setting]
    later = first < np.arange(setting.size)
    originals = first[later]
    differing = np.zeros_like(later)  # marked at the first row of a setting
    for cells in columns:
        own = cells[later]
        original = cells[originals]
        # NaN differs from itself, but two gaps agree.
        differing[originals[(own != original) & ((own == own) | (original == original))]] = True
        if counted and differing.any():
            return np.zeros_like(later)
    return later & ~differing[first]
