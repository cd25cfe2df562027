"""From rows of text, in a file or a sheet, to a table: the header, and rows that hold no data."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from memkern.data import limits
from memkern.data.units import si_unit
from memkern.errors import InputError
from memkern.io.headers import likely_time, read_name, sequence_name, tidy
from memkern.io.numerals import is_missing, is_number, to_number
from memkern.io.options import Account, Options, listing
from memkern.io.signals import signal_name
from memkern.io.table import Table

COMMENT = re.compile(r"""[ "]*(?:#(?!N/A|NV|[A-Z/0]+[!?]|##+[,;\t] *[-0-9])|%|//|!)+""")
PREAMBLE = 500  # the header must stand among this many lines that are not empty


@dataclass(slots=True)
class Row:
    """The cells of one line. `prose` marks a comment that may be a sentence and no header."""

    line: int
    cells: list[str]
    comment: bool = False
    prose: bool = False


def is_data(cells: list[str], least: int = 1) -> bool:
    """Whether the cells are numbers, with perhaps some labels."""
    filled = [cell for cell in cells[:50] if not is_missing(cell)]
    numbers = sum(map(is_number, filled))
    return numbers >= least and (numbers >= 2 or numbers == len(filled))


def _width(row: Row) -> int:
    return max(i + 1 for i, cell in enumerate(row.cells) if cell)


def _find_header(rows: list[Row], options: Options) -> tuple[Row | None, int]:
    """The header, if there is one, and the line after which the data begin."""
    given = {tidy(str(name)).casefold() for name in (*(options.columns or ()),)}
    data = [row for row in rows if not row.comment and is_data(row.cells)]
    end = data[min(len(data) // 2, 20)].line if data else np.inf
    named = [row for row in rows if row.line <= end and not is_data(row.cells)]
    usual = Counter(map(_width, data)).most_common(1)[0][0] if data else 1
    first = next((row.line for row in data if len(row.cells) >= usual), 1)
    wide = [row for row in named if _width(row) >= usual and not any(map(is_number, row.cells))]
    above = [row for row in wide if row.line < first]

    def known(row: Row) -> int:
        return sum(
            getattr(read_name(cell), "role", "ignore") != "ignore"
            or cell.casefold() in given
            or (signal_name(cell) or sequence_name(cell)) is not None
            for cell in row.cells
        )

    def convincing(row: Row) -> bool:
        # One familiar word does not make a header of a sentence far above the data.
        return known(row) >= 2 or bool(known(row) and row in (above[-1:] if row.prose else wide))

    def rank(row: Row) -> tuple[int, ...]:
        return known(row), not row.comment, not row.prose, row in wide, row.line * row.comment

    best = max(filter(convincing, named), key=rank, default=None)
    if best is None and usual > 1:
        plain = [row for row in above if not row.comment]
        timed = [r for r in above[-1:] if not r.prose and any(map(likely_time, r.cells))]
        best = (plain or timed or [None])[-1]  # type: ignore[list-item]
    return (best, best.line) if best else (None, first - 1)


def _transposed(rows: list[Row]) -> bool:
    """Whether each row, not each column, is a named series."""
    names = [row.cells[0] for row in rows[:PREAMBLE] if is_data(row.cells[1:], 3)]
    roles = Counter(getattr(read_name(name), "role", None) for name in names)
    return roles["time"] == 1 and (roles["value"] > 0 or any(map(signal_name, names)))


def _with_units(header: Row, below: Row) -> Row | None:
    """The header with the row of units under it taken in, if that row is one."""
    units = [cell.strip("()[] ") for cell in below.cells]
    if any(map(is_number, below.cells)) or not any(map(si_unit, units)):
        return None
    names = list(header.cells)
    for i, unit in enumerate(units[: len(names)]):
        meaning = read_name(names[i])
        if meaning is None:
            wanted = not names[i].endswith((")", "]"))
        else:
            wanted = unit == "%" or (meaning.role == "time" and not meaning.unit)
        if unit and wanted:
            names[i] += f" ({unit})"
    return replace(header, cells=names)


def _is_remark(row: Row, header: Row | None, width: int) -> bool:
    """Whether a row among the data is a remark, or the header once more."""
    if header is not None and row.cells == header.cells:
        return True
    lone = len(row.cells) - row.cells.count("") == 1
    return lone and width > 1 and to_number(max(row.cells)) is None


def _body(rows: list[Row], header: Row | None, source: str, account: Account) -> list[list[str]]:
    """The columns. `rows` loses its remarks."""
    width = len(header.cells) if header else max(len(row.cells) for row in rows)
    if width > limits.COLUMNS and len(rows) > 1:
        raise InputError(f"{source} has {width:,} columns; the limit is {limits.COLUMNS:,}.")
    remarks = {row.line for row in rows if _is_remark(row, header, width)}
    rows[:] = [row for row in rows if row.line not in remarks]
    while rows and not any(map(is_number, rows[-1].cells)):
        remarks.add(rows.pop().line)
    if remarks:
        account.say(f"  skipped, as holding no data: line {listing(sorted(remarks))}")
    needed = _width(header) if header else width
    for row in rows:
        if len(row.cells) > width and any(row.cells[width:]):
            raise InputError(
                f"{source}, line {row.line}: it has {len(row.cells)} cells, but the header has "
                f"{width}. Look for a stray delimiter, or a decimal comma among commas."
            )
    if short := [row.line for row in rows if len(row.cells) < needed]:
        account.doubt(
            f"{source}, line {listing(short)}: fewer than {needed} cells. The missing ones were "
            "taken to be the last, and empty; check that the line is not cut short."
        )
    cells: list[str] = []
    for row in rows:
        cells += row.cells if len(row.cells) == width else (row.cells + [""] * width)[:width]
    return [cells[i::width] for i in range(width)]


def grid_table(
    rows: list[Row], headers: list[Row], source: str, stem: str, options: Options, account: Account
) -> Table:
    """The table in `rows`. `headers` holds the first of them, and comments, read as names."""
    if _transposed(rows):
        series = [row.cells for row in rows if is_data(row.cells[1:], 3)]
        count = max(map(len, series))
        columns = [cells[1:] + [""] * (count - len(cells)) for cells in series]
        names = [tidy(cells[0]) for cells in series]
        return Table(source, stem, names, columns, np.arange(2, count + 1), "cell")
    headers = sorted((row for row in headers if any(row.cells)), key=lambda row: row.line)
    header, start = _find_header(headers, options)
    rows = [row for row in rows if row.line > start]
    named = header
    if header and rows and (merged := _with_units(header, rows[0])):
        named, rows = merged, rows[1:]
    columns = _body(rows, header, source, account) if rows else []
    if not rows:
        raise InputError(f"{source} holds no rows of numbers. Check that it is the right file.")
    while named is None and not any(columns[-1]):
        columns.pop()
    lines = np.array([row.line for row in rows])
    return Table(source, stem, named.cells if named else None, columns, lines)


def sheet_table(
    sheet: list[list[str]], source: str, stem: str, options: Options, account: Account
) -> Table:
    """The table on a sheet of a workbook, wherever on it that stands."""
    rows = [Row(line, cells) for line, cells in enumerate(sheet, 1) if any(cells)]
    left = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    right = max(map(_width, rows))
    if (right - left) * len(rows) > limits.VALUES:
        raise InputError(f"{source} has more than {limits.VALUES:,} cells. Keep fewer samples.")
    for row in rows:
        row.cells = (row.cells + [""] * (right - len(row.cells)))[left:right]
        if found := COMMENT.match(row.cells[0]):
            row.cells[0], row.comment = row.cells[0][found.end() :], True
    headers = [replace(row, cells=list(map(tidy, row.cells))) for row in rows[:PREAMBLE]]
    body = [row for row in rows if not row.comment]
    return replace(grid_table(body, headers, source, stem, options, account), word="row")
