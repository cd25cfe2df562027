"""``memkern fit --each``: many groups side by side, and one overview.

Each group is two jobs for a worker: its fit, and then its report. Jobs take data and return text,
so a worker on another machine needs no shared folder. The model is saved between the two, so a
worker that dies while it draws loses no fit.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from threading import Lock
from typing import Any

import memkern
from memkern._checks import as_count
from memkern._files import write_files
from memkern._parallel import one_thread
from memkern.cli import results
from memkern.cli._common import MODEL, PARTIAL, REPORT, check_folder, parse_time
from memkern.cli.folders import RECORD, fingerprint, folder_names, recorded_row, write_record
from memkern.cli.workers import start_workers, usable_cores
from memkern.errors import DataWarning, InputError, MemkernWarning, explain, warn
from memkern.io.each import Loader, split
from memkern.io.options import printable
from memkern.learn.registry import learners_for
from memkern.learn.result import Fit
from memkern.model import model_text
from memkern.report import overview
from memkern.report.attempts import Attempts
from memkern.report.overview import GroupRow, GroupStatus

PAGE = "overview.html"
TABLE = "overview.csv"
_JOBS_PER_WORKER = 2  # under way at once: enough that none waits, and few enough to bound memory
_LEAST_CLUSTER = 16  # workers to keep jobs ready for, since a cluster may grow
_REFRESH_SECONDS = 5.0  # between two versions of the overview, while the fits run
_CONNECT_SECONDS = 10  # to wait for a scheduler

_Steps = Iterator[Future[Any]]
"""The work on one group, as a generator that yields each job that it must wait for."""

_job_lock = Lock()


def _run_alone(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Run one job at a time in each process.

    Warning filters and Matplotlib's style are global, and a Dask worker may have threads.
    """
    with _job_lock, one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the row and the report hold memkern's own
        return function(*arguments, **keywords)


def _report_job(
    fit: Fit, row: GroupRow, title: str, until: float | None
) -> tuple[GroupRow, dict[str, str], dict[str, str]]:
    """The completed row, the text of each file by its name, and the reason for each failed step."""
    attempts = Attempts((Exception,))
    model = attempts.run(results.UNCERTAINTY, lambda: model_text(fit.model))
    report = results.attempt_report(fit, title, attempts, until=until, progress=False)
    texts = {} if model is None else {MODEL: model}
    texts |= {REPORT: report.html, RECORD: results.summary_text(fit, report, attempts)}
    return overview.completed_row(row, fit, attempts), texts, attempts.missing


class _Chip:
    """The state of the command: a row of the overview for each group, and the jobs under way.

    Attributes
    ----------
    skipped : int
        How many groups an earlier command had completed.
    without_report : int
        How many groups have a model but no report.
    unwritten : set of Path
        The files of the overview that could not be written at the last attempt.
    """

    def __init__(
        self,
        options: argparse.Namespace,
        settings: dict[str, Any],
        title: str,
        loaders: dict[str, Loader],
        executor: Executor,
    ) -> None:
        self.options = options
        self.settings = settings
        self.title = title
        self.loaders = loaders
        self.executor = executor
        self.output = Path(options.output)
        self.folders = folder_names(list(loaders))
        self.rows = {name: GroupRow(printable(name), GroupStatus.WAITING) for name in loaders}
        self.skipped = 0
        self.without_report = 0
        self.unwritten: set[Path] = set()
        self._finished = 0
        self._next_refresh = 0.0
        self._waiting: dict[Future[Any], _Steps] = {}

    def run(self, most_jobs: int) -> None:
        """Work through the groups, with at most `most_jobs` under way at once."""
        for name in self.loaders:
            while len(self._waiting) >= most_jobs:
                self._wait()
            self._advance(self._group_steps(name))
        while self._waiting:
            self._wait()

    def _advance(self, steps: _Steps) -> None:
        job = next(steps, None)
        if job is not None:
            self._waiting[job] = steps

    def _wait(self) -> None:
        # The timeout lets Ctrl-C through on Windows.
        for job in wait(self._waiting, 1.0, FIRST_COMPLETED).done:
            self._advance(self._waiting.pop(job))

    def _group_steps(self, name: str) -> _Steps:
        """Read, fit and report on one group. Whatever fails, the other groups go on."""
        folder = self.output / self.folders[name]
        title = f"{self.options.each} {name}"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)  # the row and the report hold them
                data = self.loaders[name]()
            until = self.options.until
            until = None if until is None else parse_time(until, data.time_unit)
            inputs = fingerprint(data, (self.settings, until))
            if row := recorded_row(folder, inputs):
                self.skipped += 1
                self._finish(name, row, " (done before)")
                return
            check_folder(folder, MODEL, REPORT, RECORD)
            job = self.executor.submit(
                _run_alone, memkern.fit, data, progress=False, quiet=True, **self.settings
            )
            yield job
            fit = job.result()
            row = overview.initial_row(fit, name, folder.name)
            results.save_model(fit, folder, title)
        except Exception as error:
            remarks = explain(error)
            if os.path.isfile(folder / MODEL):
                remarks += f" The results in the folder {folder.name} are from an earlier run."
            warn(f"{title} failed. {remarks}", MemkernWarning)
            self._finish(name, GroupRow(printable(name), GroupStatus.FAILED, remarks=remarks))
            return

        self.rows[name] = replace(row, remarks="The report was not finished.")
        try:
            job = self.executor.submit(_run_alone, _report_job, fit, row, title, until)
            yield job
            row, texts, missing = job.result()
            write_files({folder / file_name: text for file_name, text in texts.items()})
            if not missing:
                write_record(folder, row, inputs)
        except Exception as error:
            reason = explain(error)
            missing = {results.WHOLE_REPORT: reason}
            row = replace(row, remarks=f"The model was saved, but has no report. {reason}")
            results.write_placeholder(folder, title, reason)
        if missing:
            self.without_report += results.WHOLE_REPORT in missing
            warn(f"{title}: {row.remarks}", MemkernWarning)
        self._finish(name, row)

    def _finish(self, name: str, row: GroupRow, note: str = "") -> None:
        """Enter a group's final row, and show the progress."""
        self.rows[name] = row
        self._finished += 1
        if not self.options.quiet:
            decay_time = overview.decay_text(row)
            result = f"{row.status}, decay time {decay_time}" if decay_time else row.status
            print(f"[{self._finished}/{len(self.rows)}] {row.name}: {result}{note}", flush=True)
        if time.monotonic() > self._next_refresh:
            self.write_overview()

    def write_overview(self) -> None:
        """Write both files. One that cannot be replaced, being open in Excel say, stops nothing."""
        rows = self.rows.values()
        texts = {
            self.output / PAGE: overview.overview_html(rows, self.options.each, self.title),
            self.output / TABLE: overview.overview_csv(rows),
        }
        for path, text in texts.items():
            try:
                write_files({path: text})
                self.unwritten.discard(path)
            except InputError as error:
                if path not in self.unwritten:
                    warn(f"{error} The fits go on.", MemkernWarning)
                self.unwritten.add(path)
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS


@contextmanager
def _executor(options: argparse.Namespace, groups: int) -> Iterator[tuple[Executor, int]]:
    """An executor, on this machine or on a Dask cluster, and the number of its workers."""
    address = options.scheduler
    if address is None:
        # Even one job has a process of its own, so that a crash costs only its group.
        count = min(options.jobs or usable_cores(), groups)
        with start_workers(count) as executor:
            yield executor, count
        return
    try:
        from distributed import Client

        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ImportError:
        raise InputError("--scheduler needs Dask. Run pip install 'memkern[dask]'.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that it printed "
            "when it started, such as tcp://HOST:8786."
        ) from None
    with client:
        count = len(client.nthreads())
        if not count:
            warn(f"The cluster at {address} has no workers yet. Waiting for one.", MemkernWarning)
        # Dask must not take two jobs with equal data for one.
        yield client.get_executor(pure=False), max(count, _LEAST_CLUSTER)


def fit_each(
    options: argparse.Namespace,
    files: list[str],
    title: str,
    reading: dict[str, Any],
    settings: dict[str, Any],
) -> int:
    """Fit every group. The status is 0 if all results were written, 1 if none was, and else 3.

    `reading` holds the keywords of :func:`memkern.load`, and `settings` those of
    :func:`memkern.fit`.
    """
    output = Path(options.output)
    check_folder(output, PAGE, TABLE)
    # A wrong option is refused once, and not for each group.
    ansatz_options = settings.keys() - {"ansatz", "seed", "keep_all"}
    learners_for(settings["ansatz"], {name: settings[name] for name in ansatz_options})
    as_count(options.seed, "--seed", 0)
    loaders = split(*files, by=options.each, **reading)
    total = len(loaders)
    with _executor(options, total) as (executor, workers):
        output.mkdir(parents=True, exist_ok=True)
        chip = _Chip(options, settings, title, loaders, executor)
        try:
            chip.run(_JOBS_PER_WORKER * workers)
        finally:
            chip.write_overview()
    counts = overview.count_statuses(chip.rows.values())
    failed = counts[GroupStatus.FAILED]
    if not options.quiet:
        skipped = f" ({chip.skipped} done before)" if chip.skipped else ""
        print(f"\n{total - failed} of {total} have a model{skipped}.")
        print(", ".join(f"{status}: {count}" for status, count in counts.items()).capitalize())
        if not chip.unwritten:
            print(printable(f"Wrote {output / PAGE} and {output / TABLE}"))
    for path in chip.unwritten:
        warn(f"{path} is not up to date. Repeat the command to write it.", MemkernWarning)
    if failed == total:
        raise InputError(f"No group could be fitted. {output / PAGE} lists the reasons.")
    return PARTIAL if failed or chip.without_report or chip.unwritten else 0
