"""A file, or one sheet or group of it: named arrays, or the columns of a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.numerals import UNCALCULATED, decimal_marks, is_ambiguous, plain_numbers, to_number
from memkern.io.options import listing
from memkern.io.variables import Variable
from memkern.io.vocabulary import tidy

_MARK_ROWS = 200  # enough to meet a decimal mark, if a column has any
_ROUND_OFF = 0.05  # of the largest value; a smaller imaginary part is noise in a real quantity


@dataclass(eq=False)
class Part:
    """What one file, sheet or group holds, and the record of its reading.

    Attributes
    ----------
    file : str
        The path, or the type of an object in memory.
    stem : str
        What names its trajectory if no column does.
    name : str or None
        The name of the sheet or group.
    source : str
        What a message calls it.
    variables : list of Variable
        The arrays, or the columns if it is a table.
    lines : array or None
        For a table, the number of each row in the file, where it is called a `word`.
    metadata : list of Variable
        For a table, the variables beside it, such as a unit of time or the name of a qubit.
    attributes : dict
        Text about the whole, such as the attributes of an HDF5 group.
    unread : dict
        The reason for each thing that could not be read as an array.
    notes, doubts : tuple of str
        Its lines in the account, and its warnings.
    """

    file: str
    stem: str
    source: str
    name: str | None = None
    variables: list[Variable] = field(default_factory=list)
    lines: Array | None = None
    word: str = "line"
    headless: bool = False
    matlab: bool = False
    metadata: list[Variable] = field(default_factory=list)
    attributes: dict[str, str] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def say(self, text: str) -> None:
        self.notes += (text,)

    def doubt(self, text: str) -> None:
        self.doubts += (text,)

    @property
    def is_table(self) -> bool:
        return self.lines is not None

    @property
    def everything(self) -> list[Variable]:
        return [*self.variables, *self.metadata]

    @property
    def headings(self) -> str:
        """The names of the variables, for a message."""
        return listing((variable.heading for variable in self.variables), 20)

    def having(self, *roles: str) -> list[Variable]:
        return [variable for variable in self.variables if variable.role in roles]

    def about(self, topic: str) -> list[Variable]:
        return [variable for variable in self.everything if variable.topic == topic]

    def find(self, name: object) -> list[Variable]:
        """The variables called `name`, exactly or else in any letter case."""
        wanted = tidy(str(name))
        return [variable for variable in self.everything if wanted in variable.aliases] or [
            variable
            for variable in self.everything
            if wanted.casefold() in map(str.casefold, variable.aliases)
        ]

    def only(self, candidates: Sequence[Variable], what: str, remedy: str) -> Variable | None:
        """The one candidate, if there is any. Several are refused, as each could do `what`."""
        if len(candidates) > 1:
            names = listing(candidate.path for candidate in candidates)
            raise InputError(f"{self.source}: each of {names} could {what}. {remedy}")
        return candidates[0] if candidates else None

    def with_columns(self, columns: Sequence[Array]) -> "Part":
        """The table of these columns, which have no names."""
        variables = [Variable(f"column {i}", cells) for i, cells in enumerate(columns, 1)]
        lines = np.arange(len(columns[0])) + 1
        return replace(self, variables=variables, lines=lines, headless=True)

    def take(self, rows: Array | slice) -> "Part":
        """A copy of a table with only these rows, each of which keeps its labels."""
        columns = []
        for column in self.variables:
            labelling = column.role in ("state", "basis") and not column.numeric
            cells = column.labels if labelling else column.values
            columns.append(replace(column, values=cells[rows]))
        return replace(self, variables=columns, lines=self.lines[rows])  # type: ignore[index]

    def place(self, rows: Any) -> str:
        """Where these rows of a table stand in the file, for a message."""
        return f"{self.word} {listing(self.lines[rows])}"  # type: ignore[index]

    def refuse(self, faulty: Array | list[bool], column: Variable, fault: str) -> None:
        """Raise an error for the first cell of a column that is `faulty`, if there is one."""
        for row in np.flatnonzero(faulty):
            raise InputError(
                f"{self.source}, {self.place([row])}, column {column}: "
                f"{column.texts[row]!r:.42} {fault}."
            )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table uses beyond doubt."""
        texts = {c: c.values[:_MARK_ROWS] for c in self.variables if not c.numeric}
        # Counts are whole numbers, so a mark in one of them separates thousands.
        whole = [c for c in texts if c.role == "shots" or c.meaning.form == "counts"]
        grouped = {cell for column in whole for cell in texts[column] if is_ambiguous(cell)}
        marks = decimal_marks(cell for cells in texts.values() for cell in cells)
        return marks or {"." if "," in cell else "," for cell in grouped}

    def _guess_mark(self, column: Variable) -> str:
        """The decimal mark of a column in a table that shows none beyond doubt, or shows both."""
        unclear = next(filter(is_ambiguous, column.values), None)
        if unclear is None:
            return "."
        comma = "," in unclear
        bare = list(map(int, filter(str.isdecimal, column.values)))
        leading = map(int, re.findall("[0-9]+(?=[.,])", " ".join(column.values)))
        # 1,024 is more likely than 1.024 to stand beside 976, and 1,000 than 1.000 beside 0.
        padded = bare and unclear.endswith("0")
        thousands = bool(comma and padded) or max(bare, default=0) > max(99, *leading)
        if comma or thousands or padded:
            self.doubt(
                f"the mark in {unclear!r}, in column {column}, could stand for decimals or "
                f"thousands. It was taken for {'thousands' if thousands else 'decimals'}; if that "
                "is wrong, write the numbers with a decimal point and no thousands separator."
            )
        return "." if comma == thousands else ","

    def _parse(self, column: Variable) -> Array:
        cells = column.values
        for row in np.flatnonzero(cells == UNCALCULATED):
            raise InputError(
                f"{self.source}, {self.place([row])}: the formula in column {column} has no stored "
                "result. Open the workbook in a spreadsheet program, recalculate it, and save it."
            )
        marks = self._marks if len(self._marks) == 1 else decimal_marks(cells)
        mark = min(marks) if len(marks) == 1 else self._guess_mark(column)
        if (plain := plain_numbers(cells, mark)) is not None:
            return plain
        numbers = [to_number(cell, mark) for cell in cells]
        fault = "is not a number. Correct it, or leave the cell empty"
        self.refuse([number is None for number in numbers], column, fault)
        return np.array(numbers)

    def numbers(self, column: Variable, *, real: bool = True) -> Array:
        """A column as numbers, with NaN in the gaps. It is complex only if that is allowed."""
        if column.parsed is None:
            column.parsed = column.values if column.numeric else self._parse(column)
        numbers = column.parsed
        self.refuse(np.isinf(numbers), column, "is infinite. Correct it, or leave the cell empty")
        if real and np.iscomplexobj(numbers):
            limit = _ROUND_OFF * np.abs(np.nan_to_num(numbers)).max()
            self.refuse(np.abs(numbers.imag) > limit, column, "is complex, but must be real")
            numbers = numbers.real
        return numbers.astype(np.promote_types(numbers.dtype, float))
