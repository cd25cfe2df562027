"""``memkern fit``."""

import argparse
import glob
import os
import warnings
from pathlib import Path
from typing import Any

import memkern
from memkern._files import write_files
from memkern.cli._common import check_folder, parse_time
from memkern.errors import DataWarning, InputError, MemkernWarning
from memkern.io.files import BINARY_SUFFIXES
from memkern.io.options import listing, printable

_SUFFIXES = (".csv", ".tsv", *BINARY_SUFFIXES)
_PASSED = (
    *("columns", "values", "combine", "delimiter", "encoding", "variable", "layout"),
    *("times", "time_step", "time_unit", "shots", "levels", "time_axis", "calibration_points"),
)
_MODES_SHOWN = 5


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


def run(options: argparse.Namespace) -> None:
    """Read, fit and report. Nothing is written until all three have succeeded."""
    folder, model_options = Path(options.output), _model_options(options)
    check_folder(folder)
    files, progress = _files(options.files), False if options.quiet else None
    with warnings.catch_warnings():
        if not options.quiet:
            warnings.simplefilter("ignore", DataWarning)  # the account holds them
        data = memkern.load(*files, **_reading_options(options))
    if not options.quiet:
        print(data.account, flush=True)
    until = None if options.until is None else parse_time(options.until, data.time_unit)
    with warnings.catch_warnings():
        if not options.quiet:
            warnings.simplefilter("ignore", MemkernWarning)  # the summary holds them
        fit = memkern.fit(
            data, seed=options.seed, progress=progress, keep_all=options.keep_all, **model_options
        )

    from memkern._markup import text_table
    from memkern.analysis.modes import leading, state_modes
    from memkern.learn.summary import wrap_facts
    from memkern.model import model_text
    from memkern.report.findings import mode_rows
    from memkern.report.page import Report

    report = Report(fit, None, until, progress)
    results = {
        folder / "model.json": model_text(fit.model),
        folder / "report.html": report.html(listing([Path(name).name for name in files], 4)),
    }
    folder.mkdir(parents=True, exist_ok=True)
    write_files(results)
    if options.quiet:
        return
    cautions = [("Undetermined", text) for text in fit.undetermined]
    cautions += [("Caution", text) for text in fit.notes]
    print(
        "\n" + wrap_facts([(name, printable(text)) for name, text in report.headlines + cautions])
    )
    if fit.model.kind != "pade" and (modes := leading(state_modes(fit), fit, _MODES_SHOWN)):
        print(f"\nThe strongest modes of the state:\n{text_table(mode_rows(modes, fit))}")
    print("\nWrote " + printable(" and ".join(map(str, results))))
