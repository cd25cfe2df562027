"""Many fits on one page and in one CSV table, the worst first."""

import csv
import io
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from html import escape

from memkern._markup import paragraph
from memkern.data.units import SECONDS, frequency_text, si_unit, time_text
from memkern.io.numerals import is_number
from memkern.io.options import printable
from memkern.report.document import document


class Status(StrEnum):
    """How a group fared, from the worst to the best."""

    FAILED = "failed"
    WAITING = "not fitted"
    MISFIT = "poor fit"
    MEMORY = "memory"
    UNDECIDED = "undecided"
    MARKOVIAN = "no memory"


_MEANINGS = {
    Status.FAILED: "could not be read or fitted",
    Status.WAITING: "had not been reached when this page was written",
    Status.MISFIT: "the model does not explain the data",
    Status.MEMORY: "the data need a memory kernel",
    Status.UNDECIDED: "the data do not settle whether memory is needed",
    Status.MARKOVIAN: "a model without memory explains the data",
}


@dataclass(frozen=True)
class Row:
    """What the overview says of one group. What is not known is None, or empty.

    Attributes
    ----------
    decay_time : float or None
        When the fitted curves have come within 1/e of their final values for good. Infinite if
        that is after the `window`.
    frequency : float or None
        ω/2π of the strongest mode, in cycles for each `time_unit`.
    excluded : int or None
        The number of samples set aside.
    folder : str
        Where its results are, beside the overview.
    """

    name: str
    status: Status
    decay_time: float | None = None
    frequency: float | None = None
    window: float | None = None
    time_unit: str = ""
    rms: float | None = None
    reduced_chi2: float | None = None
    excluded: int | None = None
    model: str = ""
    folder: str = ""
    remarks: str = ""

    @property
    def lifetime(self) -> float:
        """The decay time on a scale that all rows share: seconds, where the unit is known."""
        if self.decay_time is None:
            return math.inf
        return self.decay_time * SECONDS.get(si_unit(self.time_unit) or "", 1.0)


def worst_first(rows: Iterable[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: (list(Status).index(row.status), row.lifetime))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    text = "" if value is None else printable(str(value))
    # A spreadsheet would run such a text as a formula.
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") and not is_number(text) else text


def overview_csv(rows: Iterable[Row]) -> str:
    """One line for each row, with a column for each field of :class:`Row`."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in fields(Row))
    writer.writerows(map(_cell, asdict(row).values()) for row in worst_first(rows))
    return text.getvalue()


def tally(rows: Iterable[Row]) -> dict[Status, int]:
    """How many rows have each status that occurs, the worst first."""
    counts = Counter(row.status for row in rows)
    return {status: counts[status] for status in Status if counts[status]}


def decay_text(row: Row) -> str:
    if row.decay_time is None or row.window is None:
        return ""
    if math.isinf(row.decay_time):
        return f"> {time_text(row.window, row.time_unit)}"
    return time_text(row.decay_time, row.time_unit)


def _badge(status: Status) -> str:
    return f'<span class="status {status.name.lower()}">{status}</span>'


def _row_html(row: Row, longest: float) -> str:
    name = escape(printable(row.name))
    if row.folder:
        name = f'<a href="{escape(row.folder)}/report.html">{name}</a>'
    decay = escape(decay_text(row))
    if decay:
        decay += f'<span class="bar" style="width:{min(row.lifetime / longest, 1):.0%}"></span>'
    frequency = frequency_text(2 * math.pi * row.frequency, row.time_unit) if row.frequency else ""
    rms = "" if row.rms is None else f"{row.rms:.2g}"
    if row.reduced_chi2 is not None:
        rms += f' <span class="chi">({row.reduced_chi2:.2f})</span>'
    cells = "".join(f"<td>{one}</td>" for one in (_badge(row.status), decay, frequency, rms))
    html = f'<tr><th scope="row">{name}</th>{cells}<td class="wide">{escape(row.model)}</td></tr>'
    if row.remarks:
        html += f'<tr class="remarks"><td colspan="6">{escape(printable(row.remarks))}</td></tr>'
    return f"<tbody>{html}</tbody>"


def overview_html(rows: Iterable[Row], group: str, title: str) -> str:
    """The page, on which `group` heads the column of names."""
    rows = worst_first(rows)
    longest = max((row.lifetime for row in rows if 0 < row.lifetime < math.inf), default=1.0)
    heads = (printable(group[:1].upper() + group[1:]), "Result", "Decay time", "Frequency")
    header = "".join(f"<th>{escape(head)}</th>" for head in heads)
    body = [
        '<dl class="tally">',
        *(
            f'<dt><span class="count">{count}</span> {_badge(status)}</dt>'
            f"<dd>{_MEANINGS[status]}</dd>"
            for status, count in tally(rows).items()
        ),
        "</dl>",
        paragraph(
            "The worst come first: by result, then by decay time. A name leads to its report."
        ),
        f'<table class="overview"><thead><tr>{header}<th>rms <span class="chi">(χ²)</span></th>'
        '<th class="wide">Model</th></tr></thead>',
        *(_row_html(row, longest) for row in rows),
        "</table>",
        paragraph(
            "The decay time is when the fitted curves have come within 1/e of their final values "
            "for good: T₂* for a Ramsey fringe, and T₁ for a decaying population. The frequency is "
            "that of the strongest mode. The rms is that of the residuals, and χ² is per degree of "
            "freedom."
        ),
        '<p>The same table is in <a href="overview.csv">overview.csv</a>.</p>',
    ]
    return document(f"Overview of {len(rows)} fit{'s' * (len(rows) != 1)}", title, body)
