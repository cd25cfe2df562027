"""From rows of text, in a file or a sheet, to a table: the header, and rows that hold no data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile, zip_longest
from statistics import mode

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.units import si_unit
from memkern.errors import InputError
from memkern.io.numerals import is_missing, is_number, to_number
from memkern.io.options import Options, listing
from memkern.io.parts import Part
from memkern.io.variables import Variable
from memkern.io.vocabulary import read_name, tidy

PREAMBLE = 500  # the header must stand among this many lines that are not empty
_OTHER_UNITS = ("V", "mV", "uV", "µV", "%")  # which show a row of units, as those of time do
Rows = dict[int, tuple[str, ...]]  # the cells of each line that is not empty, by its number


@dataclass
class Row:
    """A line that may be the header. `prose` marks a comment that may be a sentence instead."""

    line: int
    cells: tuple[str, ...]
    comment: bool = False
    prose: bool = False

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max((place for place, cell in enumerate(self.cells, 1) if cell), default=0)


def check_cells(rows: int, columns: int, source: str) -> None:
    """Refuse a table that is empty, or past the limits."""
    if not rows or not columns:
        raise InputError(f"{source} holds no rows of numbers. Check that it is the right file.")
    if columns > limits.COLUMNS or rows * columns > limits.VALUES:
        raise InputError(
            f"{source} has more than the limit of {limits.COLUMNS:,} columns or "
            f"{limits.VALUES:,} cells. Keep fewer samples."
        )


def is_data(cells: Sequence[str], least: int = 1) -> bool:
    """Whether the cells are numbers, with perhaps some labels."""
    filled = [cell for cell in cells[:50] if not is_missing(cell)]
    numbers = sum(map(is_number, filled))
    return numbers >= least and (numbers >= 2 or numbers == len(filled))


def _find_header(rows: list[Row], options: Options) -> tuple[Row | None, int]:
    """The header, if there is one, and the line on which the data begin."""
    given = {tidy(str(name)).casefold() for name in options.columns or ()}
    data = [row for row in rows if not row.comment and is_data(row.cells)]
    end = data[min(len(data) // 2, 20)].line if data else np.inf
    named = [row for row in rows if row.line <= end and not is_data(row.cells)]
    usual = mode([row.width for row in data] or [1])
    first = next((row.line for row in data if len(row.cells) >= usual), 1)
    wide = [row for row in named if row.width >= usual and not any(map(is_number, row.cells))]
    above = [row for row in wide if row.line < first]
    nearest = above[-1:]

    def known(row: Row) -> int:
        return sum(
            meaning.role not in ("", "ignore") or meaning.signal.part != "" or name in given
            for name, meaning in ((cell.casefold(), read_name(cell)) for cell in row.cells)
        )

    def convincing(row: Row) -> bool:
        # One familiar word does not make a header of a sentence far above the data.
        return known(row) >= (1 if row in (nearest if row.prose else wide) else 2)

    def rank(row: Row) -> tuple[int, ...]:
        return known(row), not row.comment, not row.prose, row in wide, row.line * row.comment

    best = max(filter(convincing, named), key=rank, default=None)
    if best is None and usual > 1:
        timed = [
            row
            for row in nearest
            if not row.prose and any(read_name(cell).timelike for cell in row.cells)
        ]
        best = [None, *timed, *(row for row in above if not row.comment)][-1]
    return best, best.line + 1 if best else first


def _transposed(rows: Rows) -> bool:
    """Whether each row, not each column, is a named series."""
    first_rows = islice(rows.values(), PREAMBLE)
    meanings = [read_name(name) for name, *cells in first_rows if is_data(cells, 3)]
    clocks = sum(meaning.is_time for meaning in meanings)
    return clocks == 1 and any(m.is_value or m.signal.part for m in meanings)


def _units(cells: Sequence[str]) -> dict[int, str]:
    """The unit in each cell, if this is a row of units."""
    texts = [cell.strip("()[] -") for cell in cells]
    known = any(si_unit(text) or text in _OTHER_UNITS for text in texts)
    if any(map(is_number, cells)) or (any(texts) and not known):
        return {}
    return {place: si_unit(text) or text for place, text in enumerate(texts)}


def _is_remark(cells: tuple[str, ...]) -> bool:
    """Whether a row holds nothing but one piece of text."""
    return len(cells) - cells.count("") == 1 and to_number(max(cells)) is None


def _body(rows: Rows, names: tuple[str, ...], part: Part) -> Array:
    """The cells (rows, columns) under the header `names`. `rows` loses those that hold no data."""
    width = len(names) or max(map(len, rows.values()), default=0)
    skipped = [
        n for n, cells in rows.items() if cells == names or (width > 1 and _is_remark(cells))
    ]
    skipped += takewhile(lambda n: not any(map(is_number, rows[n])), reversed(rows))
    for line in skipped:
        rows.pop(line, None)
    if skipped:
        part.say(f"skipped, as holding no data: {part.word} {listing(sorted(set(skipped)))}")
    check_cells(len(rows), width, part.source)
    short = []
    for line, cells in rows.items():
        if len(cells) == width:
            continue
        if any(cells[width:]):
            raise InputError(
                f"{part.source}, line {line}: it has {len(cells)} cells, but the header has "
                f"{width}. Look for a stray delimiter, or a decimal comma among commas."
            )
        if not names or any(names[len(cells) :]):
            short.append(line)
        rows[line] = (cells + ("",) * width)[:width]
    if short:
        part.doubt(
            f"line {listing(short)}: fewer than {width} cells. The missing ones were taken to be "
            "the last, and empty; check that the line is not cut short."
        )
    return np.array([*rows.values()], dtype=object)


def grid_table(rows: Rows, headers: list[Row], part: Part, options: Options) -> Part:
    """The table in `rows`. `headers` holds the first of them, and comments, read as names."""
    if _transposed(rows):
        series = [cells for cells in rows.values() if is_data(cells[1:], 3)]
        check_cells(max(map(len, series)), len(series), part.source)
        rows = dict(enumerate(zip_longest(*series, fillvalue=""), 1))
        headers = [Row(1, rows[1])]
        part.word = "cell"
    header, start = _find_header(sorted(headers, key=lambda row: row.line), options)
    rows = {line: cells for line, cells in rows.items() if line >= start}
    names = header.cells if header else ()
    units = _units(rows.get(first := min(rows, default=0), ())) if names else {}
    if units:
        del rows[first]
    columns = [*_body(rows, names, part).T]
    part.variables = [
        Variable(name, cells, unit=None if name.endswith((")", "]")) else units.get(place))
        for place, (name, cells) in enumerate(zip(names, columns, strict=False))
    ]
    if not names:
        while not columns[-1].any():
            columns.pop()
        part = part.with_columns(columns)
    return replace(part, lines=np.fromiter(rows, int))
