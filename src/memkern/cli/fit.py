"""``memkern fit``."""

import argparse
import glob
import os
import warnings
from concurrent.futures import Executor
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import memkern
from memkern._files import write_files
from memkern._markup import text_table
from memkern.cli._common import MODEL, PARTIAL, REPORT, check_folder, parse_time
from memkern.cli.workers import OnceSlow, start_workers, usable_cores
from memkern.data import Runs, Trajectories
from memkern.errors import DataWarning, InputError, MemkernWarning, WorkerError, warn
from memkern.io.files import BINARY_SUFFIXES
from memkern.io.options import listing, printable

if TYPE_CHECKING:  # the learners load after the files are read, so a bad file is refused at once
    from memkern.learn import Fit

_SUFFIXES = (".csv", ".tsv", *BINARY_SUFFIXES)
_PASSED = (
    *("columns", "values", "combine", "delimiter", "encoding", "variable", "layout"),
    *("times", "time_step", "time_unit", "shots", "levels", "time_axis", "calibration_points"),
)
_MODES_SHOWN = 5
_MOST_SENT = 100_000  # coordinates; copies of more cost the workers more than they save
_MOST_JOBS = 6  # for a single fit, which never has more starts or figures to share out


def _files(names: list[str]) -> list[str]:
    """The files named, with folders and patterns expanded, which not every shell does."""
    files = []
    for name in names:
        if os.path.isdir(name):
            inside = [p for p in Path(name).glob("[!.~]*") if p.suffix.lower() in _SUFFIXES]
            if not inside:
                raise InputError(f"{name} holds no {', '.join(_SUFFIXES)} file. Name the files.")
            files += sorted(map(str, inside))
        else:
            files += [name] if os.path.exists(name) else sorted(glob.glob(name)) or [name]
    return files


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
    given = {name: getattr(options, name) for name in ("structure", "order", "ancilla")}
    given = {name: value for name, value in given.items() if value is not None}
    for name, owners in (("order", ("auto", "exponential", "pade")), ("ancilla", ("cp",))):
        if name in given and options.ansatz not in owners:
            raise InputError(f"--{name} goes with --ansatz {' or '.join(owners)}.")
    if options.ansatz == "pade" and "order" in given:
        degree = given.pop("order")
        return given | {"ansatz": memkern.ansatz.Pade(degree, degree)}
    return given | {"ansatz": options.ansatz}


def _fit(
    data: Trajectories | Runs,
    options: argparse.Namespace,
    workers: Executor | None,
    **settings: Any,
) -> "Fit":
    """The fit, with its starts on the workers. If one of those dies, it is made without them."""
    settings |= {"progress": False if options.quiet else None, "quiet": not options.quiet}
    with warnings.catch_warnings():
        if not options.quiet:
            warnings.simplefilter("ignore", MemkernWarning)  # the summary holds them
        if workers is not None:
            with suppress(WorkerError):
                return memkern.fit(data, executor=OnceSlow(workers), **settings)
        return memkern.fit(data, **settings)


def _modes_table(fit: "Fit") -> str:
    from memkern.analysis.modes import leading, state_modes
    from memkern.report.findings import mode_rows

    if fit.model.kind == "pade" or not isinstance(fit.data, Trajectories):
        return ""
    modes = leading(state_modes(fit), fit, _MODES_SHOWN)
    return (
        f"\nThe strongest modes of the state:\n{text_table(mode_rows(modes, fit))}" if modes else ""
    )


def _summary(fit: "Fit", headlines: list[tuple[str, str]]) -> str:
    from memkern.learn.summary import wrap_facts

    facts = [*headlines, *(("Undetermined", text) for text in fit.undetermined)]
    facts += [("Caution", text) for text in fit.notes]
    return "\n" + wrap_facts([(name, printable(text)) for name, text in facts]) if facts else ""


def _fit_one(options: argparse.Namespace, files: list[str], settings: dict[str, Any]) -> int:
    folder, title = Path(options.output), listing([Path(name).name for name in files], 4)
    check_folder(folder, MODEL, REPORT)
    with warnings.catch_warnings():
        if not options.quiet:
            warnings.simplefilter("ignore", DataWarning)  # the account holds them
        data = memkern.load(*files, **_reading_options(options))
    if not options.quiet:
        print(data.account, flush=True)
    until = None if options.until is None else parse_time(options.until, data.time_unit)

    from memkern.cli import results
    from memkern.report.attempts import Attempts

    jobs = min(options.jobs or usable_cores(), _MOST_JOBS)
    if isinstance(data, Trajectories) and data.coordinates.size > _MOST_SENT:
        jobs = 1
    workers = start_workers(jobs, results.prepare_to_draw) if jobs > 1 else None
    with workers or nullcontext():
        fit = _fit(data, options, workers, **settings)
        results.save_model(fit, folder, title)
        attempts = Attempts((Exception, KeyboardInterrupt), workers)
        save, progress = partial(fit.model.save, folder / MODEL), False if options.quiet else None
        report, page = results.make_report(fit, title, until, attempts, save, progress)
    try:
        write_files({folder / REPORT: page})
    except InputError as error:
        attempts.missing[results.WHOLE_REPORT] = str(error)
    has_report = results.WHOLE_REPORT not in attempts.missing
    if not options.quiet:
        modes = attempts.run("the table of modes in the summary", partial(_modes_table, fit))
        written = [folder / MODEL, folder / REPORT] if has_report else [folder / MODEL]
        wrote = "\nWrote " + printable(" and ".join(map(str, written)))
        summary = _summary(fit, [] if report is None else report.headlines)
        print("\n".join(filter(None, [summary, modes, wrote])))
    for text in attempts.account():
        warn(f"The model was saved in {folder / MODEL}. {text}", MemkernWarning)
    if attempts.interrupted:
        raise KeyboardInterrupt
    return 0 if has_report else PARTIAL


def run(options: argparse.Namespace) -> int:
    """Read, fit and report. Earlier results stay whole until there is a new model to save."""
    settings = _model_options(options) | {"seed": options.seed, "keep_all": options.keep_all}
    if options.scheduler is not None and options.each is None:
        raise InputError("--scheduler shares out the groups of --each, so give --each too.")
    if options.each is None:
        return _fit_one(options, _files(options.files), settings)

    from memkern.cli.each import fit_each

    return fit_each(options, _files(options.files), _reading_options(options), settings)
