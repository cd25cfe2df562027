"""Numbers and tables as plain text, and pieces of HTML. What goes in is text, never markup."""

import math
from collections.abc import Sequence
from html import escape

Rows = Sequence[Sequence[str]]

_EXACT = 1e-6  # a smaller relative error would not show in six digits


def with_error(value: float, error: float) -> str:
    """A value to the second digit of its standard error, which may be NaN if it is unknown.

    >>> with_error(34.5123, 0.214), with_error(0.0041, 0.0013), with_error(2.5, math.nan)
    ('34.51 ± 0.21', '0.0041 ± 0.0013', '2.5')
    >>> with_error(-2e-9, 8.7e-5), with_error(3.2e6, 4.1e4)
    ('(0.0 ± 8.7)e-5', '(3.200 ± 0.041)e6')
    """
    if math.isnan(error):
        return f"{value:z.4g}"
    if error <= _EXACT * abs(value):
        return f"{value:z.6g}"
    if not math.isfinite(value + error):
        return f"{value:.4g} ± {error:.2g}"
    power = math.floor(math.log10(max(abs(value), error)))
    if not -3 <= power <= 4:
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    places = 1 - math.floor(math.log10(error))
    return " ± ".join(f"{round(number, places):z.{max(places, 0)}f}" for number in (value, error))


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
