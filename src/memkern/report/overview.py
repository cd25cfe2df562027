"""Many fits on one page and in one CSV table, the worst first.

To add a column, give :class:`GroupRow` a field and fill it in :func:`completed_row`. The CSV table
then has it, and an entry in ``_COLUMNS`` puts it on the page.
"""

import csv
import io
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, fields, replace
from enum import StrEnum
from functools import partial
from typing import Any

from memkern.data.units import SECONDS, frequency_text, si_unit, time_text
from memkern.io.numerals import is_number
from memkern.io.options import printable
from memkern.learn.qubit_summary import LABELS, value_text
from memkern.learn.result import Fit
from memkern.report import findings
from memkern.report.attempts import Attempts
from memkern.report.render import render


class GroupStatus(StrEnum):
    """The result for a group, from the worst to the best."""

    FAILED = "failed"
    WAITING = "not fitted"
    MISFIT = "poor fit"
    MEMORY = "memory"
    UNDECIDED = "undecided"
    MARKOVIAN = "no memory"


_MEANINGS = {
    GroupStatus.FAILED: "could not be read or fitted",
    GroupStatus.WAITING: "had not been reached when this page was written",
    GroupStatus.MISFIT: "the model does not explain the data",
    GroupStatus.MEMORY: "the data need a memory kernel",
    GroupStatus.UNDECIDED: "the data do not settle whether memory is needed",
    GroupStatus.MARKOVIAN: "a model without memory explains the data",
}
_STATUS_IF_NEEDED = {
    True: GroupStatus.MEMORY,
    None: GroupStatus.UNDECIDED,
    False: GroupStatus.MARKOVIAN,
}


@dataclass(frozen=True)
class GroupRow:
    """What the overview says of one group. What is not known is None, or empty.

    Attributes
    ----------
    decay_time : float or None
        See :func:`memkern.report.findings.decay_time`.
    frequency : float or None
        ω/2π of the strongest mode, in cycles per `time_unit`.
    window : float or None
        The last time in the data.
    excluded : int or None
        The number of samples set aside.
    folder : str
        Where its results are, beside the overview.
    t1, t2_star, t2_echo, detuning : float or None
        Those of ``fit.coherence`` that the data determine, each with its standard error.
    """

    name: str
    status: GroupStatus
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
    t1: float | None = None
    t1_error: float | None = None
    t2_star: float | None = None
    t2_star_error: float | None = None
    t2_echo: float | None = None
    t2_echo_error: float | None = None
    detuning: float | None = None
    detuning_error: float | None = None


def initial_row(fit: Fit, name: str, folder: str) -> GroupRow:
    """What is known of a fit with no further computation."""
    # The first sentence of a caution names the problem. The report has the remedy.
    problems = [text.partition(". ")[0].rstrip(".") for text in findings.all_cautions(fit)]
    return GroupRow(
        printable(name),
        GroupStatus.UNDECIDED if fit.check.fits else GroupStatus.MISFIT,
        window=fit.model.scope.window,
        time_unit=fit.model.scope.time_unit or "",
        rms=fit.check.rms,
        reduced_chi2=fit.check.reduced_chi2,
        excluded=len(fit.excluded),
        model=fit.model.describe(),
        folder=folder,
        remarks=" ".join(f"{problem}." for problem in problems),
    )


def completed_row(row: GroupRow, fit: Fit, attempts: Attempts) -> GroupRow:
    """The `row` with the values that take computation, and with remarks on any step that failed."""
    needed = attempts.run("the verdict on memory", lambda: fit.memory.needed)
    modes = attempts.run("the frequency", lambda: findings.strongest_modes(fit, 1))
    coherence: Any = attempts.run("the coherence times", lambda: findings.coherence_values(fit))
    row = replace(row, **coherence or {})
    return replace(
        row,
        status=_STATUS_IF_NEEDED[needed] if fit.check.fits else row.status,
        decay_time=attempts.run("the decay time", lambda: findings.decay_time(fit)),
        frequency=modes[0].frequency / math.tau if modes else row.detuning and abs(row.detuning),
        remarks=" ".join([*attempts.messages(), row.remarks]).strip(),
    )


def decay_text(row: GroupRow) -> str:
    """The decay time with its unit, or the window as a lower bound on it."""
    if row.decay_time is None or row.window is None:
        return ""
    if math.isinf(row.decay_time):
        return f"> {time_text(row.window, row.time_unit)}"
    return time_text(row.decay_time, row.time_unit)


def _frequency_text(row: GroupRow) -> str:
    return frequency_text(math.tau * row.frequency, row.time_unit) if row.frequency else ""


def _coherence_text(name: str, row: GroupRow) -> str:
    value = getattr(row, name)
    error = getattr(row, f"{name}_error")
    return "" if value is None else value_text(name, value, error, row.time_unit)


@dataclass(frozen=True)
class _OverviewColumn:
    """A column of the page: its heading, the text of a cell, and a definition below the table."""

    heading: str
    text: Callable[[GroupRow], str]
    definition: str


_COLUMNS = (
    _OverviewColumn(
        "Decay time",
        decay_text,
        "After the decay time, the fitted curves stay within 1/e of their final values. It ranks "
        "the rows, and is only roughly T₂* for a fringe, or T₁ for a decaying population.",
    ),
    _OverviewColumn(
        "Frequency",
        _frequency_text,
        "The frequency is that of the strongest mode or of the fringe.",
    ),
    _OverviewColumn(
        "rms",
        lambda row: "" if row.rms is None else f"{row.rms:.2g}",
        "The rms is that of the residuals.",
    ),
    _OverviewColumn(
        "χ²/ν",
        lambda row: "" if row.reduced_chi2 is None else f"{row.reduced_chi2:.2f}",
        "χ²/ν is the reduced χ², for data that have standard errors.",
    ),
)


def _worst_first(rows: Iterable[GroupRow]) -> list[GroupRow]:
    """The rows by status, and then by decay time, in seconds where the unit is known."""

    def rank(row: GroupRow) -> tuple[int, float]:
        seconds_per_unit = SECONDS.get(si_unit(row.time_unit) or "", 1.0)
        decay_time = math.inf if row.decay_time is None else row.decay_time
        return list(GroupStatus).index(row.status), decay_time * seconds_per_unit

    return sorted(rows, key=rank)


def count_statuses(rows: Iterable[GroupRow]) -> Counter[GroupStatus]:
    """How many rows have each status that occurs, the worst first."""
    return Counter(row.status for row in _worst_first(rows))


def _csv_cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    text = "" if value is None else printable(str(value))
    spreadsheet_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
    return f"'{text}" if spreadsheet_formula else text


def overview_csv(rows: Iterable[GroupRow]) -> str:
    """One line for each row, with a column for each field of :class:`GroupRow`."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in fields(GroupRow))
    writer.writerows(map(_csv_cell, astuple(row)) for row in _worst_first(rows))
    return text.getvalue()


def overview_html(rows: Iterable[GroupRow], group: str, title: str) -> str:
    """The page, on which `group`, such as "qubit", heads the column of names."""
    rows = _worst_first(rows)
    coherence_columns = [
        _OverviewColumn(label[0].upper() + label[1:], partial(_coherence_text, name), "")
        for name, label in LABELS.items()
        if any(getattr(row, name) is not None for row in rows)
    ]
    return render(
        "overview.html",
        title,
        group=printable(group),
        rows=rows,
        columns=[*coherence_columns, *_COLUMNS],
        counts=count_statuses(rows),
        meanings=_MEANINGS,
    )
