"""From the bytes of a text file to a table: encoding, delimiter and comments."""

import codecs
import csv
import re
from dataclasses import replace
from pathlib import Path

from memkern.data import limits
from memkern.errors import InputError
from memkern.io.formats.grid import COMMENT, PREAMBLE, Row, grid_table, is_data
from memkern.io.headers import sequence_name, tidy
from memkern.io.numerals import is_number
from memkern.io.options import Account, Options, option
from memkern.io.table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}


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
                f"{source} is neither text nor a kind of file that is read. Export it as CSV."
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
    # Pulse sequences are full of spaces and numbers, so a header that names them decides.
    for line in filter(re.compile("(?i)sequence").search, lines[:PREAMBLE]):
        for mark in "\t;,|":
            if len(cells := _split(line, mark)) > 1 and any(map(sequence_name, cells)):
                return mark
    filled = [line for line in lines if line]
    filled = [line for line in filled[:: len(filled) // 2000 + 1] if re.search("[0-9]", line)]
    sample = filled[:: len(filled) // 40 + 1]

    def share(delimiter: str) -> float:
        rows = ([cell for cell in _split(line, delimiter)[:50] if cell.strip()] for line in sample)
        return sum(sum(map(is_number, row)) / len(row) for row in rows if len(row) > 1)

    shares = {delimiter: share(delimiter) for delimiter in _DELIMITERS}
    if max(shares["\t"], shares[";"]) > 0.3 * len(sample):
        shares[" "] = 0  # spaces inside labels would count as delimiters
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] > 0.1 * len(sample) else " "


def _rows(lines: list[str], delimiter: str, source: str) -> list[Row]:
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
            if any(cells := list(map(str.strip, cells))):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Check the quotation marks.") from None
    return rows


def _swallowed(cell: str, delimiter: str) -> bool:
    """Whether a quoted cell has run on into rows of data, or to the end of the file."""
    return any(is_data(line.split(delimiter), 2) for line in cell.split("\n")[1:])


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


def read_text(content: bytes, source: str, options: Options, account: Account) -> Table:
    """The table in a CSV, TSV or similar file."""
    text, encoding = decode(content, source, options.encoding)
    if max(text.count("\n"), text.count("\r")) > limits.LINES:
        raise InputError(f"{source} has more than {limits.LINES:,} lines. Keep fewer samples.")
    lines = (re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text).split("\n")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        options.delimiter or "", options.delimiter
    )
    if found := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        delimiter, lines[0] = delimiter or found[1], ""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter must be one character, tab or space, but is {delimiter!r}.")
    comments = {}
    for i, line in enumerate(lines if any(mark in text for mark in "#%/!") else ()):
        if found := COMMENT.match(line):
            comments[i + 1], lines[i] = line[found.end() :], ""
    delimiter = delimiter or _sniff(lines)
    if delimiter != " " and text.count(delimiter) > limits.VALUES:
        raise InputError(f"{source} has more than {limits.VALUES:,} cells. Keep fewer samples.")
    rows = _rows(lines, delimiter, source)
    account.say(
        f"{source} ({encoding} text, split at {_DELIMITERS.get(delimiter, repr(delimiter))}"
        + (f", {len(comments)} comment line{'s' * (len(comments) > 1)})" if comments else ")")
    )
    headers = [
        row
        if any(map(is_number, row.cells[:1]))
        else replace(row, cells=_glue(row.cells, delimiter))
        for row in rows[:PREAMBLE]
    ]
    widths = {len(row.cells) for row in rows[-20:]}
    for number, comment in list(comments.items())[:PREAMBLE]:
        for mark in dict.fromkeys((delimiter, ",", " ")):
            cells = _glue(_split(re.sub(r"(?i)^\s*columns?\s*[:=]", "", comment), mark), mark)
            if len(cells) > 1 and len(cells) in widths:
                headers.append(
                    Row(number, cells, comment=True, prose=mark != delimiter or mark == " ")
                )
                break
    return grid_table(rows, headers, source, Path(source).stem, options, account)
