"""Putting a report together, from parts of which any may fail."""

import warnings
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from memkern._files import PathLike, write_files
from memkern._parallel import one_thread, progress_bar
from memkern.analysis.baseline import markov_baseline
from memkern.analysis.basics import check_fit, forecast_end
from memkern.data import Trajectories
from memkern.errors import MemkernWarning
from memkern.io.options import listing
from memkern.learn.faults.verdict import Verdict
from memkern.learn.result import Fit
from memkern.report import contents
from memkern.report.attempts import Attempts
from memkern.report.contents import ReportPart, Subject, SummaryLine
from memkern.report.findings import all_cautions
from memkern.report.render import render


class Report(NamedTuple):
    """The lines of the summary, and the whole report as a self-contained web page."""

    summary: list[SummaryLine]
    html: str


class _Content(NamedTuple):
    """The lines or blocks of one part, and the warnings that belong under it."""

    items: list[Any]
    warnings: list[str]


def verdict_on(fit: Fit) -> Verdict:
    """The verdict on memory. The fits behind it are expected to be poor, so they do not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MemkernWarning)
        return fit._verdict


def _compute(part: ReportPart, subject: Subject) -> _Content:
    """Make a part, and collect memkern's warnings that the top of the page does not give."""
    with warnings.catch_warnings(record=True) as caught, one_thread():
        warnings.simplefilter("always", MemkernWarning)
        items = list(part.make(subject))
    texts = {
        str(warning.message) for warning in caught if issubclass(warning.category, MemkernWarning)
    }
    if texts:
        texts.difference_update(subject.fit.notes, subject.fit.undetermined)
    return _Content(items, sorted(texts))


def _attempt(part: ReportPart, subject: Subject, attempts: Attempts) -> _Content:
    """The content of a part, or else the reason why it has none."""
    if part.anchor:
        name = f'the section "{part.heading}" of the report'
    else:
        name = f'the line "{part.heading}" of the summary'
    content = attempts.run(name, partial(_compute, part, subject))
    if content is not None:
        return content
    text = f"This could not be computed. {attempts.missing[name]}"
    return _Content([], [text]) if part.anchor else _Content([(part.heading, text)], [])


def make_report(
    fit: Fit,
    title: str,
    attempts: Attempts,
    *,
    until: float | None = None,
    markov: Fit | None = None,
    verdict: Future[Verdict] | None = None,
    progress: bool | None = None,
) -> Report:
    """Compute every part of the report that applies to the fit.

    Parameters
    ----------
    attempts : Attempts
        Decides which errors cost only their own part, and records them.
    until, markov
        As for :func:`write_report`.
    verdict : Future, optional
        The result of :func:`verdict_on`, if another process is computing it.
    progress : bool, optional
        Whether to show a progress bar; by default, only on a terminal.
    """
    get_verdict = partial(verdict_on, fit) if verdict is None else verdict.result
    subject = Subject(fit, forecast_end(fit, until), markov, get_verdict)
    parts = [
        part
        for part in (*contents.SUMMARY, *contents.SECTIONS)
        if isinstance(fit.data, part.data_type)
    ]
    computed = {}
    with progress_bar("report", len(parts), progress) as bar:
        for part in sorted(parts, key=lambda part: part.needs_verdict):
            computed[part] = _attempt(part, subject, attempts)
            bar.update()
    summary = []
    sections = {}
    for part in parts:
        content = computed[part]
        if not part.anchor:
            summary += content.items
        elif content.items or content.warnings:
            sections[part] = content
    html = render(
        "report.html",
        title,
        summary=summary,
        cautions=all_cautions(fit),
        undetermined=contents.undetermined(fit),
        sections=sections,
        account=getattr(fit.data, "account", ""),
    )
    return Report(summary, html)


def write_report(
    fit: Fit,
    path: PathLike,
    *,
    markov: Fit | None = None,
    until: float | None = None,
    title: str | None = None,
) -> None:
    """Write the report on `fit` as one self-contained web page, as ``memkern fit`` does.

    Parameters
    ----------
    markov : Fit, optional
        A Markovian fit to the same data, to draw in place of the one behind the verdict on memory.
    until : float, optional
        The end of the forecast; by default, twice the window.
    title : str, optional
        By default, the labels of the trajectories.
    """
    check_fit(fit)
    if isinstance(fit.data, Trajectories):
        title = title or listing(fit.data.labels, 4)
        markov = None if markov is None else markov_baseline(fit, markov)
    report = make_report(fit, title or "pulse sequences", Attempts(), until=until, markov=markov)
    write_files({Path(path): report.html})
