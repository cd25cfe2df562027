"""Numbers and tables as plain text, and pieces of HTML. What goes in is text, never markup."""

import math
from collections.abc import Sequence
from html import escape

Rows = Sequence[Sequence[str]]


def with_error(value: float, error: float) -> str:
    """A value to the second figure of its standard error.

    >>> with_error(34.5123, 0.214), with_error(0.0041, 0.0013), with_error(2.5, math.nan)
    ('34.51 ± 0.21', '0.0041 ± 0.0013', '2.5')
    """
    if math.isnan(error) or error <= 1e-6 * abs(value):
        return f"{value + 0:.{4 if math.isnan(error) else 6}g}"
    places = 1 - math.floor(math.log10(error)) if math.isfinite(error) else -99
    if not -3 <= places <= 7:
        return f"{value:.4g} ± {error:.2g}"
    return " ± ".join(f"{round(x, places) + 0:.{max(places, 0)}f}" for x in (value, error))


def text_table(rows: Rows, indent: str = "  ") -> str:
    """Rows with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(indent + line.rstrip() for line in lines)


def html_table(rows: Rows, *, headed: bool = True, bold: int | None = None) -> str:
    """A table headed by its first row, or else by its first column. Row `bold` stands out."""
    lines = []
    for i, row in enumerate(rows):
        cells = []
        for j, cell in enumerate(row):
            tag = "th" if (i if headed else j) == 0 else "td"
            text = escape(cell).replace("± ", "±&nbsp;")
            text = f"<strong>{text}</strong>" if i == bold else text
            style = "text-align:left;vertical-align:top;padding-right:.7em"
            style += ";white-space:nowrap" * (len(cell) < 11)
            cells.append(f'<{tag} style="{style}">{text}</{tag}>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    body = "\n".join(lines)
    return f'<div style="overflow-x:auto"><table>\n{body}\n</table></div>'


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def folded(title: str, html: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{html}</details>"
