"""Numbers as people and programs write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError

_MISSING = {
    "",
    "-",
    "--",
    "?",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "null",
    "none",
    "missing",
}
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "‐": "-", "’": "'", "\ufeff": "", "\u200b": ""}
)
_REAL = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf"
_NUMBER = re.compile(rf"[+-]?(?:{_REAL})|(?:[+-]?(?:{_REAL})(?=[+-]))?[+-]?(?:{_REAL})j")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
_TWO_WAYS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _clean(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    return text.strip().removeprefix("'").lower()


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual ways to write that there is no value."""
    return _clean(cell) in _MISSING


def to_number(cell: str, mark: str | None = None) -> complex | float | None:
    """The number in a cell; NaN if it is missing, and None if it is something else.

    `mark` is the decimal mark, which matters only for a cell such as ``1,024``.

    >>> to_number("−2,5E-3"), to_number("1,024", "."), to_number("(0.5+1i)"), to_number("50%")
    (-0.0025, 1024.0, (0.5+1j), 0.5)
    """
    text = _clean(cell)
    if text in _MISSING:
        return np.nan
    if len(text) > 200:
        return None
    if text.endswith("%"):
        number = to_number(text.rstrip("% "), mark)
        return None if number is None else number / 100
    if found := re.fullmatch(r"np\.(?:float|complex)[0-9]+\((.*)\)|\((.*[ij])\)", text):
        text = found[1] or found[2] or ""
    if (found := _GROUPED.fullmatch(text)) and not (
        _TWO_WAYS.fullmatch(text) and mark in (None, found[1])
    ):
        text = text.replace(found[1], "")
    text = re.sub(r"(?<=[0-9.])(?:d|\*\^)(?=[+-]?[0-9])", "e", text.replace(",", "."))
    if text.endswith(("i", "j", "im")):
        text = re.sub(r"\*?(?:im|i|j)$", "j", re.sub(r" ?([+-]) ?", r"\1", text)).replace("+-", "-")
    if not _NUMBER.fullmatch(text):
        return None
    return complex(text) if text.endswith("j") else float(text)


def is_number(cell: str) -> bool:
    """Whether a cell holds a number."""
    return not is_missing(cell) and to_number(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells use beyond doubt."""
    marks: set[str] = set()
    for cell in cells:
        text = _clean(cell).rstrip("% ")
        present = {mark for mark in ".," if text.count(mark) == 1}
        if present - marks and not _TWO_WAYS.fullmatch(text) and is_number(cell):
            marks.add(max(present, key=text.index))
    return marks


def to_numbers(cells: Sequence[str], file_marks: set[str], place: Callable[[int], str]) -> Array:
    """A column as floats, or complex numbers. `place` says where a cell stands, for errors."""
    mark = "," if file_marks == {","} else "."
    if re.fullmatch(f"[0-9eE{mark}+-]*", "".join(cells)):
        with suppress(ValueError):
            if mark == "," or "" in cells:
                return np.array([float(cell.replace(mark, ".") or "nan") for cell in cells])
            return np.fromiter(map(float, cells), float, len(cells))
    marks = decimal_marks(cells) or file_marks
    numbers = []
    for row, cell in enumerate(cells):
        number = to_number(cell, next(iter(marks)) if len(marks) == 1 else None)
        if number is None:
            raise InputError(
                f"{place(row)}: {cell[:40]!r} is not a number. Correct it, or leave the cell empty."
            )
        if len(marks) > 1 and "," in cell and _TWO_WAYS.fullmatch(_clean(cell)):
            raise InputError(
                f"{place(row)}: the comma in {cell!r} could mark decimals or thousands, because "
                "the file uses both kinds of decimal mark. Write all numbers in one way."
            )
        numbers.append(number)
    return np.array(numbers)
