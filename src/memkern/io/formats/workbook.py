"""Excel workbooks. Cells become the text that a CSV file would hold, and are read as that is."""

import io
import re
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from memkern.data import limits
from memkern.errors import InputError
from memkern.io.variables import check_bytes

Sheet = list[list[str]]


def _text(cell: Any, marks: bool) -> str:
    """A cell as text. Unless `marks`, a number is written without a decimal mark."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return (
            "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()
        )
    # A cell shown as 50% holds 0.5, which a heading "P (%)" must not divide again.
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    number = Decimal(repr(value)).scaleb(2 if percent else 0)
    sign, digits, exponent = number.as_tuple()
    bare = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return (f"{number:f}" if marks or number == number.to_integral() else bare) + "%" * percent


def _rows(sheet: Any, source: str) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # programs often state a wrong size
    cells = 0
    for line, row in enumerate(sheet.iter_rows()):
        cells += len(row)
        if line > limits.SHEET_ROWS or cells > limits.VALUES:
            raise InputError(
                f"{source}: sheet {sheet.title!r} has more than {limits.SHEET_ROWS:,} rows or "
                f"{limits.VALUES:,} cells. Keep fewer samples."
            )
        yield row


def _check_formulas(stored: Any, written: Any, source: str) -> None:
    """Refuse a formula whose result was never saved, which would pass for an empty cell."""
    for results, formulas in zip(_rows(stored, source), _rows(written, source), strict=False):
        for result, formula in zip(results, formulas, strict=False):
            if formula.data_type == "f" and result.value is None and result.data_type == "n":
                raise InputError(
                    f"{source}: the formula in {stored.title}!{formula.coordinate} has no stored "
                    "result. Open the workbook in a spreadsheet program, and save it again."
                )


def read_sheets(content: bytes, source: str) -> tuple[dict[str, Sheet], list[str]]:
    """The rows of each visible sheet, and the names of the hidden ones. No link is followed."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), source)
        parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        has_formulas = any(re.search(rb"<(?:\w+:)?f[ >]", archive.read(name)) for name in parts)

    def workbook(results: bool) -> Any:
        return load_workbook(io.BytesIO(content), True, data_only=results, keep_links=False)

    stored, written = workbook(True), workbook(False) if has_formulas else None
    sheets, hidden = {}, []
    for sheet in stored.worksheets:
        if sheet.sheet_state != "visible":
            hidden.append(sheet.title)
            continue
        if written is not None:
            _check_formulas(sheet, written[sheet.title], source)
        rows = list(_rows(sheet, source))
        # Beside text such as 0,5 the point in a true number must not be taken for a thousands mark.
        texts = (cell.value for row in rows for cell in row if isinstance(cell.value, str))
        marks = not any(re.fullmatch(r"\W*[0-9.]+,[0-9eE+-]+\W*", text) for text in texts)
        sheets[sheet.title] = [[_text(cell, marks) for cell in row] for row in rows]
    return sheets, hidden
