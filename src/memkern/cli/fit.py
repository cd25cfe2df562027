"""``memkern fit``."""

import argparse
import glob
import os
import warnings
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import memkern
from memkern._files import write_files
from memkern._markup import text_table
from memkern.cli._common import MODEL, PARTIAL, REPORT, SUMMARY, check_folder, parse_time
from memkern.cli.workers import start_workers, usable_cores
from memkern.data import Runs, Trajectories
from memkern.errors import DataWarning, InputError, MemkernWarning, WorkerError, warn
from memkern.io.files import BINARY_SUFFIXES
from memkern.io.options import listing, printable

if TYPE_CHECKING:  # the learners load after the files are read, so a bad file is refused at once
    from memkern.learn import Fit
    from memkern.report.attempts import Attempts

_SUFFIXES = (".csv", ".tsv", *BINARY_SUFFIXES)
_PASSED = (
    *(
        "experiment",
        "delay",
        "columns",
        "values",
        "combine",
        "delimiter",
        "encoding",
        "variable",
        "layout",
    ),
    *("times", "time_step", "time_unit", "shots", "levels", "time_axis", "calibration_points"),
)
_MODES_SHOWN = 5  # to keep the summary within one screen
_MOST_SENT = 100_000  # coordinates; copies of more cost the workers more than they save
_MOST_JOBS = 6  # for a single fit, which seldom has more starts to distribute


def _files(names: list[str]) -> list[str]:
    """The files named, with folders and patterns expanded, which not every shell does."""
    files = []
    for name in names:
        if os.path.isdir(name):
            inside = [p for p in Path(name).glob("[!.~]*") if p.suffix.lower() in _SUFFIXES]
            # Beside other files of data, JSON usually holds their settings.
            inside = inside or list(Path(name).glob("[!.~]*.json"))
            if not inside:
                raise InputError(f"{name} holds no {', '.join(_SUFFIXES)} file. Name the files.")
            files += sorted(map(str, inside))
        else:
            files += [name] if os.path.exists(name) else sorted(glob.glob(name)) or [name]
    return files


def _take_experiments(options: argparse.Namespace) -> None:
    """Gather ``--experiment`` and each ``FILE=NAME`` among the files into one dictionary."""
    stated = [*options.experiment]
    for place, text in enumerate(options.files):
        file, _, name = text.rpartition("=")
        # A file may have an equals sign in its own name, which then ends in a suffix.
        if file and "." not in name and not os.path.exists(text):
            options.files[place] = file
            stated.append(text)
    options.experiment = {}
    for text in stated:
        pattern, _, name = text.rpartition("=")
        options.experiment |= dict.fromkeys(_files([pattern]) if pattern else [None], name)


def _reading_options(options: argparse.Namespace) -> dict[str, Any]:
    chosen = {name: getattr(options, name) for name in _PASSED} | {"order": options.entry_order}
    if options.column:
        if options.columns:
            raise InputError("Give either --column or --columns, not both.")
        chosen["columns"] = dict(options.column)
    if options.where:
        chosen["where"] = dict(options.where)
    if options.initial is not None:
        chosen["initial"] = options.initial != "none" and options.initial.split(",")
    return chosen


def _model_options(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of :func:`memkern.fit` that describe the model."""
    ansatz = options.ansatz
    order = options.order
    if order is not None and ansatz not in ("auto", "exponential", "pade"):
        raise InputError("--order goes with --ansatz auto or exponential or pade.")
    if options.ancilla is not None and ansatz != "cp":
        raise InputError("--ancilla goes with --ansatz cp.")
    if ansatz == "pade" and order is not None:
        ansatz = memkern.ansatz.Pade(order, order)
        order = None
    keywords = {
        "ansatz": ansatz,
        "structure": options.structure,
        "order": order,
        "ancilla": options.ancilla,
    }
    return {name: value for name, value in keywords.items() if value is not None}


def _fit(
    data: Trajectories | Runs, executor: Executor | None, quiet: bool, settings: dict[str, Any]
) -> "Fit":
    """The fit, with its starts on the workers. If one of those dies, it is made without them."""
    # With --quiet there is no summary to hold the cautions, so the fit gives them as warnings.
    fit = partial(memkern.fit, data, progress=False if quiet else None, quiet=not quiet, **settings)
    try:
        return fit(executor=executor)
    except WorkerError:
        return fit()


def _print_summary(fit: "Fit", lines: list[tuple[str, str]], attempts: "Attempts") -> None:
    """Print the `lines` that open the report, the cautions, and a table of modes."""
    from memkern.learn.summary import wrap_facts
    from memkern.report import findings

    lines = [
        *lines,
        *(("Undetermined", text) for text in fit.undetermined),
        *(("Caution", text) for text in fit.notes),
    ]
    if lines:
        print("", wrap_facts([(heading, printable(text)) for heading, text in lines]), sep="\n")
    modes = attempts.run("the table of modes", lambda: findings.strongest_modes(fit, _MODES_SHOWN))
    if modes:
        print(f"\nThe strongest modes of the state:\n{text_table(findings.mode_rows(modes, fit))}")


def _fit_one(
    options: argparse.Namespace, files: list[str], title: str, settings: dict[str, Any]
) -> int:
    """Fit all the files together, and return the exit status."""
    folder = Path(options.output)
    model_path = folder / MODEL
    report_path = folder / REPORT
    check_folder(folder, MODEL, REPORT, SUMMARY)
    with warnings.catch_warnings():
        if not options.quiet:
            warnings.simplefilter("ignore", DataWarning)  # the account holds them
        data = memkern.load(*files, **_reading_options(options))
    if not options.quiet:
        print(data.account, flush=True)
    until = None if options.until is None else parse_time(options.until, data.time_unit)

    from memkern.cli import results
    from memkern.report.attempts import Attempts
    from memkern.report.page import verdict_on

    jobs = min(options.jobs or usable_cores(), _MOST_JOBS)
    large = isinstance(data, Trajectories) and data.coordinates.size > _MOST_SENT
    attempts = Attempts((Exception, KeyboardInterrupt))
    with nullcontext() if large or jobs == 1 else start_workers(jobs) as workers:
        fit = _fit(data, workers, options.quiet, settings)
        results.save_model(fit, folder, title)
        # The verdict on memory takes fits of its own, which a worker makes in the meantime.
        verdict = None
        if workers is not None:
            verdict = attempts.run(
                "the verdict on memory", partial(workers.submit, verdict_on, fit)
            )
        attempts.run(results.UNCERTAINTY, partial(fit.model.save, model_path))
        progress = False if options.quiet else None
        report = results.attempt_report(
            fit, title, attempts, until=until, verdict=verdict, progress=progress
        )
    summary = results.summary_text(fit, report, attempts)
    attempts.run(SUMMARY, partial(write_files, {folder / SUMMARY: summary}))
    try:
        write_files({report_path: report.html})
    except InputError as error:
        attempts.missing[results.WHOLE_REPORT] = str(error)
    has_report = results.WHOLE_REPORT not in attempts.missing
    if not options.quiet:
        _print_summary(fit, report.summary, attempts)
        written = f"{model_path} and {report_path}" if has_report else f"{model_path}"
        print(f"\nWrote {printable(written)}")
    for message in attempts.messages():
        warn(f"The model was saved in {model_path}. {message}", MemkernWarning)
    if attempts.interrupted:
        raise KeyboardInterrupt
    return 0 if has_report else PARTIAL


def run(options: argparse.Namespace) -> int:
    """Read, fit and report. Earlier results stay whole until there is a new model to save."""
    settings = _model_options(options) | {"seed": options.seed, "keep_all": options.keep_all}
    if options.scheduler is not None and options.each is None:
        raise InputError("--scheduler distributes the groups of --each, so give --each too.")
    _take_experiments(options)
    files = _files(options.files)
    title = listing([Path(name).name for name in files], 4)
    if options.each is None:
        return _fit_one(options, files, title, settings)

    from memkern.cli.each import fit_each

    return fit_each(options, files, title, _reading_options(options), settings)
