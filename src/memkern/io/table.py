"""Columns with names, whatever kind of file they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.headers import tidy
from memkern.io.numerals import decimal_marks, to_numbers


@dataclass(frozen=True)
class Table:
    """Columns of cells (lists of text, or arrays of numbers), with the line of each row.

    `stem` names the trajectory if no column does, and `names` is None for a table without a header.
    `word` is what a row is called in a message. Files with attributes also give further names for
    each column, its `aliases`, and say which columns are settings that were `swept`.
    """

    source: str
    stem: str
    names: list[str] | None
    columns: Sequence[list[str] | Array]
    lines: Array
    word: str = "line"
    aliases: Sequence[tuple[str, ...]] = ()
    swept: frozenset[int] = frozenset()

    def find(self, name: object) -> int | None:
        """The column called `name`, exactly or else in any letter case."""
        known = [*enumerate(self.names or ())]
        known += [(i, alias) for i, aliases in enumerate(self.aliases) for alias in aliases]
        wanted = tidy(str(name))
        exact = (i for i, one in known if one == wanted)
        return next(
            exact, next((i for i, one in known if one.casefold() == wanted.casefold()), None)
        )

    def place(self, row: int, column: int | None = None) -> str:
        """Where a row or a cell stands, for a message."""
        where = f"{self.source}, {self.word} {self.lines[row]}"
        if column is None:
            return where
        name = self.names[column] if self.names else ""
        return f"{where}, column {repr(name) if name else column + 1}"

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(
            cell for column in self.columns if isinstance(column, list) for cell in column[:200]
        )

    @cached_property
    def _parsed(self) -> dict[int, Array]:
        return {}

    def numbers(self, column: int, *, real: bool = True) -> Array:
        """A column as numbers, with NaN in the gaps. It is complex only if that is allowed."""
        cells = self.columns[column]
        if isinstance(cells, list):
            if column not in self._parsed:
                place = partial(self.place, column=column)
                self._parsed[column] = to_numbers(cells, self._marks, place)
            cells = self._parsed[column]
        self.require(~np.isinf(cells), column, "is infinite. Correct it, or leave the cell empty")
        if real and np.iscomplexobj(cells):
            scale = np.abs(np.nan_to_num(cells)).max()
            self.require(
                ~(np.abs(cells.imag) > 0.05 * scale), column, "is complex, but must be real"
            )
            return cells.real.astype(float)
        return cells.astype(complex if np.iscomplexobj(cells) else float)

    def texts(self, column: int) -> list[str]:
        """A column as text."""
        cells = self.columns[column]
        if not isinstance(cells, list):
            numbers, which = np.unique(cells, return_inverse=True)
            texts = ["" if np.isnan(number) else f"{number.real:.15g}" for number in numbers]
            return [texts[i] for i in which.tolist()]
        tidied = {cell: tidy(cell) for cell in set(cells)}
        return [tidied[cell] for cell in cells]

    def require(self, good: Array, column: int, fault: str) -> None:
        """Refuse the first cell of a column for which `good` is false."""
        if not np.all(good):
            row = int(np.argmin(good))
            cell = self.take(np.array([row])).texts(column)[0]
            raise InputError(f"{self.place(row, column)}: {cell[:40]!r} {fault}.")

    def take(self, kept: Array) -> "Table":
        """The rows with the rising indices `kept`."""
        if len(kept) == len(self.lines):
            return self
        columns = [
            [cells[i] for i in kept] if isinstance(cells, list) else cells[kept]
            for cells in self.columns
        ]
        return replace(self, columns=columns, lines=self.lines[kept])
