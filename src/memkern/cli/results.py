"""From a finished fit to its files. The model comes first, and nothing later can undo it."""

import copy
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from memkern._files import write_files
from memkern.cli._common import MODEL, REPORT, SUMMARY
from memkern.errors import InputError
from memkern.learn.result import Fit
from memkern.model import model_text
from memkern.report import findings
from memkern.report.attempts import Attempts
from memkern.report.page import Report, make_report
from memkern.report.render import render

# The names of two steps, as a warning gives them if they fail.
UNCERTAINTY = "the uncertainty in model.json"
WHOLE_REPORT = "the report"


def placeholder(title: str, reason: str) -> str:
    """The page that takes the place of a report, so that none is left from an earlier model."""
    return render("placeholder.html", title, reason=reason)


def write_placeholder(folder: Path, title: str, reason: str) -> None:
    """Replace the report if that is possible. If not, writing the real one fails too, and warns."""
    with suppress(InputError):
        write_files({folder / REPORT: placeholder(title, reason)})


def save_model(fit: Fit, folder: Path, title: str) -> None:
    """Write the model, as yet without its uncertainty, and withdraw any earlier results."""
    model = copy.copy(fit.model)
    model.uncertainty = None
    folder.mkdir(parents=True, exist_ok=True)
    write_files({folder / MODEL: model_text(model)})
    with suppress(OSError):
        (folder / SUMMARY).unlink()
    write_placeholder(folder, title, "It is still being made, or was interrupted.")


def summary_text(fit: Fit, report: Report, attempts: Attempts) -> str:
    """The JSON of ``summary.json``: the coherence times as numbers, and the summary's lines."""
    values = attempts.run("the coherence times", lambda: findings.coherence_values(fit)) or {}
    summary = {
        "time_unit": fit.data.time_unit,
        **values,
        "probed_angular_frequencies": fit.model.scope.probed,
        "lines": report.summary,
    }
    return json.dumps(summary, indent=1) + "\n"


def attempt_report(fit: Fit, title: str, attempts: Attempts, **options: Any) -> Report:
    """The result of :func:`make_report`, or else a page that says why there is none."""
    report = attempts.run(WHOLE_REPORT, lambda: make_report(fit, title, attempts, **options))
    return report or Report([], placeholder(title, attempts.missing[WHOLE_REPORT]))
