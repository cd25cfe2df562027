"""Columns with names, whatever kind of file they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.headers import tidy
from memkern.io.numerals import decimal_marks, to_numbers


@dataclass(frozen=True)
class Table:
    """Columns of cells (lists of text, or arrays of numbers), with the line of each row.

    `names` is None for a table without a header. `word` is what a row is called in a message.
    """

    source: str
    names: list[str] | None
    columns: Sequence[list[str] | Array]
    lines: Array
    word: str = "line"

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

    def numbers(self, column: int, *, real: bool = True) -> Array:
        """A column as numbers, with NaN in the gaps. It is complex only if that is allowed."""
        cells = self.columns[column]
        if isinstance(cells, list):
            cells = to_numbers(cells, self._marks, lambda row: self.place(row, column))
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
            return [f"{number.real:.15g}" for number in cells]
        tidied = {cell: tidy(cell) for cell in set(cells)}
        return [tidied[cell] for cell in cells]

    def require(self, good: Array, column: int, fault: str) -> None:
        """Refuse the first cell of a column for which `good` is false."""
        if not np.all(good):
            row = int(np.argmin(good))
            raise InputError(
                f"{self.place(row, column)}: {self.texts(column)[row][:40]!r} {fault}."
            )

    def take(self, rows: Array) -> "Table":
        """The rows for which the mask `rows` is true."""
        if rows.all():
            return self
        kept = np.flatnonzero(rows)
        columns = [
            [cells[i] for i in kept] if isinstance(cells, list) else cells[kept]
            for cells in self.columns
        ]
        return replace(self, columns=columns, lines=self.lines[kept])
