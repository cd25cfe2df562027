"""From a finished fit to its files. The model comes first, and nothing later can undo it."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from memkern._files import write_files
from memkern._markup import paragraph
from memkern.cli._common import MODEL, REPORT
from memkern.learn.result import Fit
from memkern.model import model_text
from memkern.report.api import report_on
from memkern.report.attempts import Attempts
from memkern.report.document import document
from memkern.report.page import Report

UNCERTAINTY, WHOLE_REPORT = "the uncertainty in model.json", "the report"


def stand_in(title: str, reason: str = "It is still being made, or was cut short.") -> str:
    """The page that takes the place of a report, so that none is left from an earlier model."""
    text = paragraph(f"The model was saved, but its report is missing. {reason}")
    return document("Memory kernel report", title, [f'<div class="caution">{text}</div>'])


def save_model(fit: Fit, folder: Path, title: str, more: Mapping[Path, str] | None = None) -> None:
    """Write the model, as yet without its uncertainty, and with it the files in `more`."""
    bare = copy.copy(fit.model)
    bare.uncertainty = None
    folder.mkdir(parents=True, exist_ok=True)
    write_files(
        {**(more or {}), folder / REPORT: stand_in(title), folder / MODEL: model_text(bare)}
    )


def make_report(
    fit: Fit,
    title: str,
    until: float | None,
    attempts: Attempts,
    keep_uncertainty: Callable[[], object],
    progress: bool | None = False,
) -> tuple[Report | None, str]:
    """The report and its page, or else None and a page that says why there is none.

    `keep_uncertainty` stores the model with its bands. It runs while the workers begin the report.
    """

    def begun() -> Report:
        report = report_on(fit, None, until, progress)
        report.attempts = attempts
        report.begin()
        return report

    report = attempts.run(WHOLE_REPORT, begun)
    attempts.run(UNCERTAINTY, keep_uncertainty)
    if report is not None and (page := attempts.run(WHOLE_REPORT, partial(report.html, title))):
        return report, page
    return None, stand_in(title, attempts.missing[WHOLE_REPORT])


def prepare_to_draw() -> None:
    """Load Matplotlib and its fonts, which a worker can do while it waits for a fit."""
    from memkern.report.picture import png

    png(lambda figure: figure.add_subplot())
