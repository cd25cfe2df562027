"""From the bytes of a text file to a table: encoding, delimiter and comments."""

import codecs
import csv
import gc
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import fmean

from memkern.data import limits
from memkern.errors import InputError
from memkern.io.formats.grid import PREAMBLE, Row, Rows, check_cells, grid_table, is_data
from memkern.io.numerals import is_number
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.vocabulary import read_name, tidy

_COMMENT = re.compile(
    r"""[ "]*(?:#(?!N/A|NV|[A-Z/0]+[!?]|##+[,;\t] *[-0-9])|%|//|!)+(?P<text>.*)"""
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SNIFFED = 100  # lines, spread over the file, from which the delimiter is judged
_DELIMITER_NAMES: dict[str | None, str] = {"tab": "\t", "\\t": "\t", "space": " "}


def decode(content: bytes, part: Part, encoding: str | None) -> str:
    """The text in `content`. Its encoding opens the notes of `part`."""
    source = part.source
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    # UTF-16 without a mark shows by a zero beside each ASCII character.
    if marked is None and (match := re.match(rb"(?s).{0,200}?(?:[^\0]\0){5}", content)):
        marked = "utf-16-be" if match.end() % 2 else "utf-16-le"
    stated = encoding or marked
    for name in [stated] if stated else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name).rstrip("\0\x1a")
        except LookupError:
            raise InputError(f"There is no encoding called {name!r}.") from None
        except UnicodeError:
            continue
        before, nul, _ = text.partition("\0")
        if nul:
            line = before.count("\n") + 1
            raise InputError(
                f"{source}, line {line}: there is a NUL character. Remove it, or if the file is "
                "not text, export it as CSV."
            )
        part.notes = (f"{name} text",)
        return text.replace("\ufeff", "")
    raise InputError(
        f"{source} is not valid {stated} text. It may be cut short, or need encoding= (--encoding)."
    )


def _split(line: str, delimiter: str) -> list[str]:
    """The start of one line by itself, for sniffing and for comments."""
    start = line[:20_000]
    text = " ".join(start.split()) if delimiter == " " else start
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))


def _sniff(lines: list[str]) -> str:
    """The delimiter that turns the largest fraction of cells into numbers."""
    # Pulse sequences are full of spaces and numbers, so a header that names them decides.
    for line in filter(re.compile("(?i)sequence").search, lines[:PREAMBLE]):
        for mark in "\t;,|":
            if mark in line and any(read_name(c).role == "sequence" for c in _split(line, mark)):
                return mark
    filled = [line for line in lines if line]
    sample = [line for line in filled[:: len(filled) // _SNIFFED + 1] if re.search("[0-9]", line)]
    fractions = {}
    for delimiter in _DELIMITERS:
        rows = ([cell for cell in _split(line, delimiter)[:50] if cell.strip()] for line in sample)
        fractions[delimiter] = sum(fmean(map(is_number, row)) for row in rows if row[1:])
    # Tabs or semicolons that make numbers of a third of the cells are no accident.
    if max(fractions["\t"], fractions[";"]) > 0.3 * len(sample):
        del fractions[" "]  # spaces inside labels would count as delimiters
    best = max(fractions, key=fractions.__getitem__)
    return best if fractions[best] > 0.1 * len(sample) else " "


def _rows(lines: list[str], delimiter: str, source: str) -> Rows:
    """The rows that are not empty. Quoted cells may run over several lines."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((f"{x}\n" for x in lines), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    line = 1
    collecting = gc.isenabled()
    gc.disable()  # on a million new rows, the search for reference cycles doubles the time
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallowed(cell, delimiter) for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            if "#" in lines[line - 1]:
                cells = _drop_remark(cells, delimiter)
            if any(row := tuple(map(str.strip, cells))):
                rows[line] = row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Check the quotation marks.") from None
    finally:
        if collecting:
            gc.enable()
    return rows


def _swallowed(cell: str, delimiter: str) -> bool:
    """Whether a quoted cell has run on into rows of data, or to the end of the file."""
    return any(is_data(line.split(delimiter), 2) for line in cell.split("\n")[1:])


def _drop_remark(cells: list[str], delimiter: str) -> list[str]:
    """Cut a remark that follows the last number of a line."""
    kept: list[str] = []
    for cell in cells:
        start, remark, _ = cell.expandtabs().partition(" #")
        if delimiter == " " and cell == "#":
            break
        if remark and is_number(start):
            return [*kept, start]
        kept.append(cell)
    return kept


def _glue(cells: Sequence[str], delimiter: str) -> tuple[str, ...]:
    """Rejoin names that the delimiter cut, such as ``rho[0,1]`` or ``time (ns)``."""
    names: list[str] = []
    for cell in cells:
        opened = names and re.search(r"[(\[{][^)\]}]*$", names[-1])
        if opened or (names and delimiter == " " and cell.startswith(("(", "["))):
            names[-1] += delimiter + cell
        else:
            names.append(cell)
    return tuple(tidy(name.strip("'\" ")) for name in names)


def _commented_headers(comments: dict[int, str], rows: Rows, delimiter: str) -> Iterator[Row]:
    """The comments that split into as many names as the last rows have cells."""
    widths = set(map(len, islice(reversed(rows.values()), 20))) - {1}
    for line, comment in islice(comments.items(), PREAMBLE):
        for mark in (delimiter, ",", " "):
            cells = _glue(_split(re.sub(r"(?i)^\s*columns?\s*[:=]", "", comment), mark), mark)
            if len(cells) in widths:
                yield Row(line, cells, comment=True, prose=mark != delimiter or mark == " ")
                break


def read_text(text: str, part: Part, options: Options) -> Part:
    """The table in the text of a CSV, TSV or similar file."""
    text = re.sub(r"\r(?:\r*\n)?", "\n", text)
    if text.count("\n") > limits.LINES + 1:  # the header does not count
        raise InputError(
            f"{part.source} has more than the limit of {limits.LINES:,} lines. Keep fewer samples."
        )
    delimiter = _DELIMITER_NAMES.get(options.delimiter, options.delimiter)
    if match := re.match(r'(?im)"?sep=(.)"?[ \t]*$', text):
        delimiter = delimiter or match[1]
        text = text[match.end() :]
    if delimiter is not None and not re.fullmatch(r'[^"\r\n]', delimiter):
        raise InputError(f"delimiter must be one character, tab or space, but is {delimiter!r}.")
    lines = text.split("\n")
    comments = {}
    for number, match in enumerate(map(_COMMENT.match, lines), 1):
        if match:
            comments[number] = match["text"]
            lines[number - 1] = ""
    delimiter = delimiter or _sniff(lines)
    if delimiter != " ":
        check_cells(text.count(delimiter) or 1, 1, part.source)
    rows = _rows(lines, delimiter, part.source)
    part.notes = (f"{''.join(part.notes)}, split at {_DELIMITERS.get(delimiter, delimiter)}",)
    part.attributes["comments"] = "\n".join(comments.values())
    headers = [
        Row(line, cells if is_number(cells[0]) else _glue(cells, delimiter))
        for line, cells in islice(rows.items(), PREAMBLE)
    ]
    return grid_table(
        rows, [*headers, *_commented_headers(comments, rows, delimiter)], part, options
    )
