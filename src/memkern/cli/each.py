"""``memkern fit --each``: many groups side by side, and one overview."""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from memkern._checks import as_count
from memkern._files import write_files
from memkern.cli import results
from memkern.cli._common import MODEL, PARTIAL, REPORT, check_folder, parse_time
from memkern.cli.folders import RECORD, fingerprint, finished_row, folder_names, record_text
from memkern.cli.group import Finished, first_row, fit_group, report_group
from memkern.cli.workers import InProcess, start_workers, usable_cores
from memkern.errors import DataWarning, InputError, MemkernWarning, explain, warn
from memkern.io.each import Loader, split
from memkern.io.options import listing, printable
from memkern.learn.registry import learners_for
from memkern.learn.result import Fit
from memkern.report.overview import Row, Status, decay_text, overview_csv, overview_html, tally

PAGE, TABLE = "overview.html", "overview.csv"
_QUEUED = 2  # jobs for each worker: enough that none waits, and few enough to bound the memory
_REFRESH = 5.0  # seconds between two versions of the overview, while the fits run
_LEAST_CLUSTER = 16  # workers to keep jobs ready for, since a cluster may grow
_CONNECT = 10  # seconds to wait for a scheduler


@dataclass(frozen=True)
class _Group:
    name: str
    folder: Path
    title: str
    stamp: str
    until: float | None


class _Chip:
    """The state of one run: a row for each group, and the jobs under way."""

    def __init__(
        self, options: argparse.Namespace, names: list[str], title: str, settings: dict[str, Any]
    ) -> None:
        self.options, self.title, self.settings = options, title, settings
        self.output, self.folders = Path(options.output), folder_names(names)
        self.rows = {name: Row(name, Status.WAITING) for name in names}
        self.skipped, self.incomplete = 0, 0
        self._jobs: dict[Future[Any], Callable[[Future[Any]], None]] = {}
        self._count, self._written = 0, -float("inf")

    def run(self, loaders: dict[str, Loader], executor: Executor, workers: int) -> None:
        self._executor = executor
        for name, loader in loaders.items():
            self._collect(_QUEUED * workers - 1)
            try:
                self._begin(name, loader)
            except Exception as error:
                self._fail(name, error)
        self._collect(0)

    def _collect(self, most: int) -> None:
        """Handle finished jobs, until at most `most` are left."""
        while len(self._jobs) > most:
            # The timeout lets Ctrl-C through on Windows.
            for future in wait(self._jobs, 1.0, FIRST_COMPLETED).done:
                self._jobs.pop(future)(future)

    def _begin(self, name: str, loader: Loader) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the row and the report hold them
            data = loader()
        options, folder = self.options, self.output / self.folders[name]
        until = None if options.until is None else parse_time(options.until, data.time_unit)
        stamp = fingerprint(data, (self.settings, until))
        if (row := finished_row(folder, stamp)) is not None:
            self.skipped += 1
            self._settle(replace(row, name=name, folder=folder.name), " (done before)")
            return
        check_folder(folder, MODEL, REPORT, RECORD)
        group = _Group(name, folder, f"{options.each} {name}", stamp, until)
        future = self._executor.submit(fit_group, data, self.settings)
        self._jobs[future] = partial(self._fitted, group)

    def _fitted(self, group: _Group, future: Future[Fit]) -> None:
        try:
            fit = future.result()
            row = replace(first_row(group.name, fit), folder=group.folder.name)
            results.save_model(fit, group.folder, group.title, {group.folder / RECORD: "{}\n"})
        except Exception as error:
            self._fail(group.name, error)
            return
        self.rows[group.name] = replace(row, remarks="The report was not finished.")
        try:
            job = self._executor.submit(report_group, fit, row, group.title, group.until)
        except Exception as error:
            job = Future()
            job.set_exception(error)
        self._jobs[job] = partial(self._reported, group, row)

    def _reported(self, group: _Group, row: Row, future: Future[Finished]) -> None:
        folder = group.folder
        try:
            finished = future.result()
            files = {folder / REPORT: finished.page}
            if finished.model is not None:
                files[folder / MODEL] = finished.model
                if finished.complete:
                    files[folder / RECORD] = record_text(finished.row, group.stamp, finished.model)
            write_files(files)
            row = finished.row
        except Exception as error:
            self.incomplete += 1
            reason = explain(error)
            row = replace(row, remarks=f"The model was saved, but has no report. {reason}")
            warn(f"{group.title}: {row.remarks}", MemkernWarning)
            with suppress(InputError):
                write_files({folder / REPORT: results.stand_in(group.title, reason)})
        else:
            if not finished.complete:
                warn(f"{group.title}: {row.remarks}", MemkernWarning)
        self._settle(row)

    def _fail(self, name: str, error: Exception) -> None:
        remarks, folder = explain(error), self.folders[name]
        if os.path.isfile(self.output / folder / MODEL):
            remarks += f" The results in the folder {folder} are from an earlier run."
        warn(f"{self.options.each} {name} failed. {remarks}", MemkernWarning)
        self._settle(Row(name, Status.FAILED, remarks=remarks))

    def _settle(self, row: Row, note: str = "") -> None:
        self.rows[row.name] = row
        self._count += 1
        if not self.options.quiet:
            decay = f", decay time {text}" if (text := decay_text(row)) else ""
            line = f"[{self._count}/{len(self.rows)}] {row.name}: {row.status}{decay}{note}"
            print(printable(line), flush=True)
        if time.monotonic() > self._written + _REFRESH:
            self.write_overview()

    def write_overview(self) -> None:
        rows = self.rows.values()
        self.output.mkdir(parents=True, exist_ok=True)
        page = overview_html(rows, self.options.each, self.title)
        write_files({self.output / PAGE: page, self.output / TABLE: overview_csv(rows)})
        self._written = time.monotonic()


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    """An executor on a Dask cluster, and the number of its workers."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Run pip install 'memkern[dask]'.") from None
    try:
        client = Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that it printed "
            "when it started, such as tcp://HOST:8786."
        ) from None
    with client:
        if not (workers := len(client.nthreads())):
            warn(f"The cluster at {address} has no workers yet. Waiting for one.", MemkernWarning)
        # Dask must not take two jobs with equal data for one.
        yield client.get_executor(pure=False), max(workers, _LEAST_CLUSTER)


@contextmanager
def _executor(options: argparse.Namespace, groups: int) -> Iterator[tuple[Executor, int]]:
    if options.scheduler is not None:
        with _cluster(options.scheduler) as found:
            yield found
        return
    # Even one job has a process of its own, so that a crash costs only its group.
    count = min(options.jobs or usable_cores(), groups)
    with start_workers(count) or InProcess() as executor:
        yield executor, count


def fit_each(
    options: argparse.Namespace, files: list[str], reading: dict[str, Any], settings: dict[str, Any]
) -> int:
    """Fit every group. The status is 0 if all have their results, 1 if none has, and else 3."""
    output = Path(options.output)
    check_folder(output, PAGE, TABLE)
    of_ansatz = {name: settings[name] for name in settings.keys() - {"ansatz", "seed", "keep_all"}}
    learners_for(
        settings["ansatz"], of_ansatz
    )  # a wrong option is refused once, not for each group
    as_count(options.seed, "--seed", 0)
    loaders = split(*files, by=options.each, **reading)
    chip = _Chip(options, list(loaders), listing([Path(name).name for name in files], 4), settings)
    with _executor(options, len(loaders)) as (executor, workers):
        try:
            chip.run(loaders, executor, workers)
        finally:
            chip.write_overview()
    counts = tally(chip.rows.values())
    failed = counts.get(Status.FAILED, 0)
    if not options.quiet:
        skipped = f" ({chip.skipped} done before)" if chip.skipped else ""
        print(f"\n{len(loaders) - failed} of {len(loaders)} have a model{skipped}.")
        print(", ".join(f"{status}: {count}" for status, count in counts.items()).capitalize())
        print(printable(f"Wrote {output / PAGE} and {output / TABLE}"))
    if failed == len(loaders):
        raise InputError(f"No group could be fitted. {output / PAGE} lists the reasons.")
    return PARTIAL if failed or chip.incomplete else 0
