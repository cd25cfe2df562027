"""From the bytes of a text file to a table: encoding, delimiter, comments and header."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from memkern.data import limits
from memkern.data.units import si_unit
from memkern.errors import InputError
from memkern.io.headers import read_name, tidy
from memkern.io.numerals import is_missing, is_number, to_number
from memkern.io.options import Account, Options, listing, option
from memkern.io.table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_COMMENT = re.compile(r"""[ "]*(?:#(?!N/A|NV|[A-Z/0]+[!?]|##+[,;\t] *[-0-9])|%|//|!)+""")
_PREAMBLE = 500  # the header must stand among this many lines that are not empty


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    comment: bool = False


def decode(content: bytes, source: str, encoding: str | None) -> tuple[str, str]:
    """The text in `content`, and the name of its encoding."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    zeros = [content[start:2000:2].count(0) / max(len(content[:2000]), 1) for start in (0, 1)]
    if marked is None and max(zeros) > 0.3 and min(zeros) < 0.05:
        marked = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    stated = encoding or marked
    for name in [stated] if stated else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name).rstrip("\0\x1a")
        except LookupError:
            raise InputError(f"There is no encoding called {name!r}.") from None
        except UnicodeError:
            continue
        if 0 < text.count("\0") < 10 and name == "utf-8":
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"{source}, line {line}: there is a NUL character. Remove it.")
        if "\0" in text:
            raise InputError(
                f"{source} is neither text nor a .npy, .npz or .mat file. Save it as one of those."
            )
        return text.replace("\ufeff", ""), name
    raise InputError(
        f"{source} is not valid {stated} text. It may be cut short, or need {option('encoding')}."
    )


def _split(line: str, delimiter: str) -> list[str]:
    """One line by itself, for sniffing and for comments."""
    text = line[:20_000].replace("\t", " ").strip() if delimiter == " " else line[:20_000]
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])


def _sniff(lines: list[str]) -> str:
    """The delimiter that turns the largest share of cells into numbers."""
    filled = [line for line in lines if re.search("[0-9]", line)]
    sample = filled[:: len(filled) // 40 + 1]

    def share(delimiter: str) -> float:
        rows = ([cell for cell in _split(line, delimiter)[:50] if cell.strip()] for line in sample)
        return sum(sum(map(is_number, row)) / len(row) for row in rows if len(row) > 1)

    shares = {delimiter: share(delimiter) for delimiter in _DELIMITERS}
    if max(shares["\t"], shares[";"]) > 0.3 * len(sample):
        shares[" "] = 0  # spaces inside labels would count as delimiters
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] > 0.1 * len(sample) else " "


def _rows(lines: list[str], delimiter: str, source: str) -> list[_Row]:
    """The rows that are not empty. Quoted cells may run over several lines."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((f"{x}\n" for x in lines), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallowed(cell, delimiter) for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            if "#" in lines[line - 1]:
                cells = _drop_remark(cells, delimiter)
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(_Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Check the quotation marks.") from None
    return rows


def _swallowed(cell: str, delimiter: str) -> bool:
    """Whether a quoted cell has run on into rows of data, or to the end of the file."""
    return any(_is_data(line.split(delimiter), 2) for line in cell.split("\n")[1:])


def _drop_remark(cells: list[str], delimiter: str) -> list[str]:
    """Cut a remark that follows the last number of a line."""
    for i, cell in enumerate(cells):
        if delimiter == " " and cell == "#":
            return cells[:i]
        if (found := re.match(r"(.*?)\s+#", cell)) and is_number(found[1]):
            return [*cells[:i], found[1]]
    return cells


def _glue(cells: list[str], delimiter: str) -> list[str]:
    """Rejoin names that the delimiter cut, such as ``rho[0,1]`` or ``time (ns)``."""
    names: list[str] = []
    for cell in cells:
        opened = names and sum(map(names[-1].count, "([{")) > sum(map(names[-1].count, ")]}"))
        if opened or (names and delimiter == " " and cell.startswith(("(", "["))):
            names[-1] += delimiter + cell
        else:
            names.append(cell)
    return [tidy(name.strip("'\" ")) for name in names]


def _is_data(cells: list[str], least: int = 1) -> bool:
    filled = [cell for cell in cells[:50] if not is_missing(cell)]
    numbers = sum(map(is_number, filled))
    return numbers >= least and (numbers >= 2 or numbers == len(filled))


def _find_header(rows: list[_Row], options: Options) -> tuple[_Row | None, int]:
    """The header, if there is one, and the line after which the data begin."""
    given = {tidy(str(name)).casefold() for name in (*(options.columns or ()),)}
    data = [row for row in rows if not row.comment and _is_data(row.cells)]
    end = data[min(len(data) // 2, 20)].line if data else np.inf
    named = [row for row in rows if row.line <= end and not _is_data(row.cells)]

    def known(row: _Row) -> int:
        return sum(read_name(cell) is not None or cell.casefold() in given for cell in row.cells)

    def width(row: _Row) -> int:
        return max(i + 1 for i, cell in enumerate(row.cells) if cell)

    usual = Counter(map(width, data)).most_common(1)[0][0] if data else 1
    wide = [row for row in named if width(row) >= usual and not any(map(is_number, row.cells))]
    best = max(named, key=lambda row: (known(row), not row.comment, row in wide), default=None)
    if best is not None and (known(best) >= 2 or (known(best) and best in wide)):
        return best, best.line
    first = next((row.line for row in data if len(row.cells) >= usual), 1)
    above = [row for row in wide if row.line < first and not row.comment and usual > 1]
    return (above[-1], above[-1].line) if above else (None, first - 1)


def _transposed(rows: list[_Row]) -> bool:
    """Whether each row, not each column, is a named series."""
    meanings = [read_name(row.cells[0]) for row in rows[:_PREAMBLE] if _is_data(row.cells[1:], 3)]
    roles = Counter(meaning.role for meaning in meanings if meaning)
    return roles["time"] == 1 and roles["value"] > 0


def _with_units(header: _Row, below: _Row) -> _Row | None:
    """The header with the row of units under it taken in, if that row is one."""
    if any(map(is_number, below.cells)) or not any(
        si_unit(cell.strip("()[]")) for cell in below.cells
    ):
        return None
    names = list(header.cells)
    for i, cell in enumerate(below.cells[: len(names)]):
        meaning, unit = read_name(names[i]), cell.strip("()[] ")
        if unit == "%" or (unit and meaning and meaning.role == "time" and not meaning.unit):
            names[i] += f" ({unit})"
    return replace(header, cells=names)


def _is_remark(row: _Row, header: _Row | None, width: int) -> bool:
    """Whether a row among the data is a remark, or the header once more."""
    if header is not None and row.cells == header.cells:
        return True
    filled = [cell for cell in row.cells if cell]
    return len(filled) == 1 and width > 1 and to_number(filled[0]) is None


def _body(rows: list[_Row], header: _Row | None, source: str, account: Account) -> list[list[str]]:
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
    needed = (
        max((i + 1 for i, name in enumerate(header.cells) if name), default=0) if header else width
    )
    for row in rows:
        if any(row.cells[width:]):
            raise InputError(
                f"{source}, line {row.line}: it has {len(row.cells)} cells, but the header has "
                f"{width}. Look for a stray delimiter, or a decimal comma among commas."
            )
    if short := [row.line for row in rows if len(row.cells) < needed]:
        account.doubt(
            f"{source}, line {listing(short)}: fewer than {needed} cells. The missing ones were "
            "taken to be the last, and empty; check that the line is not cut short."
        )
    return [[row.cells[i] if i < len(row.cells) else "" for row in rows] for i in range(width)]


def read_text(content: bytes, source: str, options: Options, account: Account) -> Table:
    """The table in a CSV, TSV or similar file."""
    text, encoding = decode(content, source, options.encoding)
    if max(text.count("\n"), text.count("\r")) > limits.LINES:
        raise InputError(f"{source} has more than {limits.LINES:,} lines. Keep fewer samples.")
    lines = re.split(r"\r*\n|\r", text.replace("\r\r\n", "\n"))
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        options.delimiter or "", options.delimiter
    )
    if found := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        delimiter, lines[0] = delimiter or found[1], ""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter must be one character, tab or space, but is {delimiter!r}.")
    comments = {}
    for i, line in enumerate(lines):
        if found := _COMMENT.match(line):
            comments[i + 1], lines[i] = line[found.end() :], ""
    delimiter = delimiter or _sniff(lines)
    if delimiter != " " and text.count(delimiter) > limits.VALUES:
        raise InputError(f"{source} has more than {limits.VALUES:,} cells. Keep fewer samples.")
    rows = _rows(lines, delimiter, source)
    account.say(
        f"{source} ({encoding} text, split at {_DELIMITERS.get(delimiter, repr(delimiter))}"
        + (f", {len(comments)} comment line{'s' * (len(comments) > 1)})" if comments else ")")
    )
    if _transposed(rows):
        series = [row.cells for row in rows if _is_data(row.cells[1:], 3)]
        count = max(map(len, series))
        columns = [cells[1:] + [""] * (count - len(cells)) for cells in series]
        return Table(source, [tidy(c[0]) for c in series], columns, np.arange(2, count + 1), "cell")
    candidates = [
        row
        if any(map(is_number, row.cells[:1]))
        else replace(row, cells=_glue(row.cells, delimiter))
        for row in rows[:_PREAMBLE]
    ]
    for number, comment in list(comments.items())[:_PREAMBLE]:
        for mark in dict.fromkeys((delimiter, ",", " ")):
            cells = _glue(_split(re.sub(r"(?i)^\s*columns?\s*[:=]", "", comment), mark), mark)
            if (
                len(cells) > 1
                and any(cells)
                and any(len(r.cells) == len(cells) for r in rows[-20:])
            ):
                candidates.append(_Row(number, cells, comment=True))
    candidates = [row for row in candidates if any(row.cells)]
    header, start = _find_header(sorted(candidates, key=lambda row: row.line), options)
    rows = [row for row in rows if row.line > start]
    named = header
    if header and rows and (merged := _with_units(header, rows[0])):
        named, rows = merged, rows[1:]
    columns = _body(rows, header, source, account) if rows else []
    if not rows:
        raise InputError(f"{source} holds no rows of numbers. Check that it is the right file.")
    while named is None and not any(columns[-1]):
        columns.pop()
    return Table(
        source, named.cells if named else None, columns, np.array([row.line for row in rows])
    )
