"""Excel workbooks. Cells become the text that a CSV file would hold, and are read as that is."""

import re
import zipfile
from bisect import bisect
from dataclasses import replace
from decimal import Decimal
from typing import IO, Any

from memkern.errors import InputError
from memkern.io.formats.grid import check_cells, is_data
from memkern.io.formats.store import Store
from memkern.io.formats.text import read_text
from memkern.io.numerals import UNCALCULATED
from memkern.io.options import Options, listing
from memkern.io.parts import Part
from memkern.io.vocabulary import read_name, tidy

Cells = dict[tuple[int, int], Any]  # by row and column, both counted from 1

_ALWAYS_ALLOWED = 4 << 20  # bytes of XML that are read in about two seconds
_EXPANSION = 50  # a real sheet, in which each cell has its address, packs to a twentieth at best


def _cells(sheet: Any, source: str) -> Cells:
    """The cells that the file stores."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # programs often state a wrong size
    cells = {}
    count = 0
    for row in sheet.iter_rows():
        count += len(row) or 1
        check_cells(count, 1, source)
        cells.update({(cell.row, cell.column): cell for cell in row if cell is not EMPTY_CELL})
    return cells


def _text(cell: Any) -> str:
    """A cell as text."""
    value = cell.value
    if not isinstance(value, int | float):
        return tidy(str(value)).strip('"')
    # A cell shown as 50% holds 0.5, which a heading "P (%)" must not divide again.
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    text = f"{Decimal(repr(value + 0)).scaleb(2 if percent else 0):f}"
    # A further zero keeps the point in 1.125 from being taken for a thousands separator.
    return re.sub(r"\.[0-9]{3}$", r"\g<0>0", text) + "%" * percent


def _mark_uncalculated(texts: Cells, results: Cells, written: Cells, recalculate: bool) -> None:
    """Mark the formulas among the `written` cells whose `results` were never stored.

    A writer that asks to `recalculate` has stored 0 throughout a column, unless it was told better.
    """
    formulas = {place: results[place] for place, cell in written.items() if cell.data_type == "f"}
    calculated = {result.column for result in formulas.values() if result.value or not recalculate}
    for place, result in formulas.items():
        if result.column not in calculated or (result.value, result.data_type) == (None, "n"):
            texts[place] = UNCALCULATED


def _lines(texts: Cells, xml: bytes, source: str) -> list[str]:
    """Each row of a sheet as cells between tabs, from the first column that is used."""
    from openpyxl.utils import range_boundaries

    rows, columns = (sorted(set(numbers)) for numbers in zip(*texts, strict=True))
    span = range(columns[0], columns[-1] + 1)
    check_cells(len(rows) * len(span), 1, source)
    for merged in re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', xml):  # it holds for all its rows
        column, top, _, bottom = range_boundaries(merged.decode())
        for row in rows[bisect(rows, top) : bisect(rows, bottom)]:
            texts[row, column] = texts.get((top, column), "")
    lines = {row: "\t".join(texts.get((row, column), "") for column in span) for row in rows}
    return [lines.get(row, "") for row in range(1, max(rows) + 1)]


def _sheet_table(lines: list[str], part: Part, options: Options) -> Part | None:
    """The table in the lines of a sheet, or None if they hold no numbers."""
    text = "\n".join(lines)
    # A single column may hold lines of CSV that were pasted into it.
    pasted = "\t" not in text and len(re.findall(r"[0-9] ?[,;] ?-?[0-9]", text)) >= 3
    if pasted and not is_data(text.split()):
        return read_text(text, part, options)
    if any(is_data(line.split("\t")) for line in lines):
        return read_text(text, part, replace(options, delimiter="\t"))
    return None


def _promise(table: Part, options: Options) -> int:
    """How much a sheet looks like the data: a point each for times, a signal and a quantity."""
    if options.listed is not None:
        return len(table.variables) == len(options.listed)
    meanings = [read_name(str(options.named.get(c.name, c.heading))) for c in table.variables]
    timed = any(meaning.role in ("time", "sequence") or meaning.timelike for meaning in meanings)
    calibrated = any(meaning.is_value for meaning in meanings)
    return timed + (2 if calibrated else any(meaning.signal.part for meaning in meanings))


def read_workbook(stream: IO[bytes], archive: zipfile.ZipFile, store: Store) -> list[Part]:
    """The tables on the visible sheets that look most like data. No link is followed."""
    from openpyxl import load_workbook

    store.allowed = _ALWAYS_ALLOWED
    store.expansion = _EXPANSION
    store.reserve(sum(member.file_size for member in archive.infolist()))
    whole = store.part
    options = store.options
    book = load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    recalculate = re.search(rb'fullCalcOnLoad="[1t]', archive.read("xl/workbook.xml")) is not None
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    sheets = [sheet for sheet in sheets if sheet.title == options.variable] or sheets
    tables = []
    for sheet in sheets:
        name = sheet.title
        plain = len(sheets) == 1 or re.fullmatch(r"(?i)sheet ?1?|data", name)
        source = f"{whole.file} [{name}]"
        part = Part(whole.file, whole.stem if plain else name, source, name, word="row")
        cells = _cells(sheet, source)
        texts = {place: _text(cell) for place, cell in cells.items() if cell.value is not None}
        xml = archive.read(sheet._worksheet_path)
        if re.search(rb"<(?:\w+:)?f[ >]", xml):
            written = load_workbook(stream, read_only=True, keep_links=False)[name]
            _mark_uncalculated(texts, cells, _cells(written, source), recalculate)
        if texts and (table := _sheet_table(_lines(texts, xml, source), part, options)):
            table.notes = ("a sheet", *table.notes[1:])
            tables.append((_promise(table, options), table))
    if not tables:
        raise InputError(f"{whole.file} holds no rows of numbers. Check that it is the right file.")
    best = max(promise for promise, _ in tables)
    kept = [table for promise, table in tables if promise == best]
    first, *_ = kept
    if lesser := [table.name for promise, table in tables if 0 < promise < best]:
        first.doubt(
            f"the sheets {listing(lesser)} were not read, as they name less that is known. To "
            "read one of them, give variable= (--variable)."
        )
    names = {table.name for table in kept}
    if rest := [name for name in book.sheetnames if name not in names]:
        first.say(f"sheets not read: {listing(rest)}")
    return kept
