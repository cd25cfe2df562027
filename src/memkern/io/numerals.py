"""Numbers as people and programs write them."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from memkern._checks import Array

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
_LONGEST = 200  # characters; a complex number with all its digits has under 60
_PERCENT = re.compile("[% ]*%$")
# Other ways to write a number, each with the way that Python writes it.
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^np\.(?:float|complex)[0-9]+\((.*)\)$|^\((.*[ij])\)$", r"\1\2"),
        (",", "."),
        (r"(?<=[0-9.])(?:d|\*\^)(?=[+-]?[0-9])", "e"),  # Fortran and Mathematica
        (r"\*?(?:im|i|j)$", "j"),
        (r" ?(?:\+ ?(?=-))?([+-]) ?(?=.*j$)", r"\1"),
    )
]
_DECIMAL = re.compile(r"^(?:[^.]*(?=\.)|[^,]*(?=,))([.,])[^.,]*$")  # the last mark, if unique
_TWO_WAYS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# The cell of a formula whose result was never stored: a zero, as nobody else writes one.
UNCALCULATED = "00e-00"


def _clean(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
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
    if len(text) > _LONGEST:
        return None
    text, percent = _PERCENT.subn("", text)
    grouped = _GROUPED.fullmatch(text)
    if grouped and not (_TWO_WAYS.fullmatch(text) and mark in (None, grouped[1])):
        text = text.replace(grouped[1], "")
    for pattern, replacement in _SPELLINGS:
        text = pattern.sub(replacement, text)
    if not _NUMBER.fullmatch(text):
        return None
    number = complex(text) if "j" in text else float(text)
    return number / 100 if percent else number


def is_number(cell: str) -> bool:
    """Whether a cell holds a number."""
    return not is_missing(cell) and to_number(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells use beyond doubt."""
    marks: set[str] = set()
    for cell in cells:
        match = _DECIMAL.search(cell)
        if match and match[1] not in marks and not is_ambiguous(cell) and is_number(cell):
            marks.add(match[1])
    return marks


def is_ambiguous(cell: str) -> bool:
    """Whether the mark in a cell could stand for decimals or for thousands, as in ``1,024``."""
    return _TWO_WAYS.fullmatch(_clean(cell).rstrip("% ")) is not None


def plain_numbers(cells: Array, mark: str) -> Array | None:
    """Cells of nothing but digits and the decimal `mark` as floats, quickly; else None."""
    if re.fullmatch(f"[0-9eE{mark}+-]*", "".join(cells)):
        with suppress(ValueError):
            if mark == "." and "" not in cells:
                return cells.astype(float)
            return np.array([float(cell.replace(mark, ".") or "nan") for cell in cells])
    return None
