"""The options of each command. Nothing heavy is imported here, so ``--help`` is instant."""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import Any

from memkern import __version__

_FIT = """\
Learn a memory kernel from tomography files. Prints how the files were read
and a summary, and writes DIR/model.json and DIR/report.html.

A table needs a column of times (t, t_us, "time (ns)") and any of: Bloch
components (X, sx, <X>), probabilities (P_X, P0, P1), matrix entries (rho00,
re_rho01), a raw signal (signal, I and Q), errors (X_err) or shots. Give one
file for each initial state, or one table with a column called state.
T1, Ramsey, echo, CPMG, Rabi and spin-locking sweeps are known by their names."""
_FIT_EXAMPLES = """\
examples:
  memkern fit t1.csv ramsey.csv echo.csv -o results
  memkern fit scan6.h5=ramsey scan7.h5=echo -o results
  memkern fit data/*.csv -o results --ansatz cp --shots 1024
  memkern fit chip.csv -o results --each qubit
  memkern fit scan.csv -o results --column Zeit=t_us --column Signal=P1
  memkern fit p0.txt p1.txt p2.txt -o results --times t.txt \\
      --columns P0,P1,P2 --time-unit ns
  memkern fit heom.npy -o results --entry-order row"""
_PREDICT_EXAMPLES = """\
examples:
  memkern predict results/model.json --state + --until 300 --points 200
  memkern predict results/model.json --state 0.6,0,0.8 --until 50us -o forecast.csv
  memkern predict results/model.json --state + --sequence "(2us X180 2us)^8" --bands"""
_START = """\
to try it:
  memkern example demo
  memkern fit demo/*.csv -o results
  memkern predict results/model.json --state +"""
_SIGNED = ("--state", "--initial")

POINTS = 201
"""The times of a prediction, unless ``--points`` says otherwise."""


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must have the form NAME=VALUE")
    return name, value


def _add_fit(command: Any) -> None:
    fit = command(
        "fit",
        help="learn a model from files, and write a report",
        description=_FIT,
        epilog=_FIT_EXAMPLES,
        usage="memkern fit FILE... -o DIR [options]",
    )
    fit.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="text, JSON, Excel, NumPy, MATLAB, HDF5 or netCDF files, or a folder of them",
    )
    fit.add_argument(
        "-o", "--output", required=True, metavar="DIR", help="the folder for the results"
    )
    fit.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")

    add = fit.add_argument_group("many qubits, and many cores").add_argument
    add(
        "--each",
        metavar="GROUP",
        help="fit each group by itself, and write an overview: qubit, or another column's name, "
        "or variable, file or folder",
    )
    add("-j", "--jobs", type=_jobs, metavar="N", help="the cores to use (default: all)")
    add("--scheduler", metavar="ADDRESS", help="run --each on the Dask cluster at this address")

    add = fit.add_argument_group(
        "the model (what is not given is chosen from the data)"
    ).add_argument
    add(
        "--ansatz",
        choices=("auto", "exponential", "spectrum", "bath", "cp", "markov", "pade"),
        default="auto",
        metavar="NAME",
        help="auto (default), exponential, spectrum (of frequency noise), bath, "
        "cp (completely positive), markov (no memory) or pade",
    )
    add(
        "--structure",
        choices=("general", "parity", "phase-covariant"),
        metavar="NAME",
        help="a symmetry to impose: general, parity or phase-covariant",
    )
    add(
        "--order",
        type=_order,
        metavar="N",
        help="the most exponentials in the kernel, or the Padé degree",
    )
    add("--ancilla", type=int, metavar="N", help="the levels of the ancilla, for cp")
    add("--keep-all", action="store_true", help="fit every sample, and exclude no outliers")
    add("--seed", type=int, default=0, metavar="N", help="for random starts (default 0)")
    add("--until", metavar="T", help="the end of the report's forecast (default: twice the window)")

    add = fit.add_argument_group("named experiments").add_argument
    add(
        "--experiment",
        action="append",
        default=[],
        metavar="NAME",
        help="t1, ramsey, echo, cpmg, cpmg8, xy8, rabi, spin-lock or free, if no name says so; "
        "FILE=NAME for one file, here or in the list of files",
    )
    add(
        "--delay",
        choices=("total", "spacing", "half-spacing"),
        metavar="KIND",
        help="what the delay of an echo or a train is: total (default), spacing or half-spacing",
    )

    add = fit.add_argument_group("reading tables").add_argument
    add(
        "--column",
        type=_pair,
        action="append",
        metavar="NAME=MEANING",
        help="what a column holds: t_us, state, X, P0, signal, X_err, shots, ignore (repeatable)",
    )
    add("--columns", metavar="A,B,...", help="what all columns hold, in order, as t_us,X,Y,Z")
    add(
        "--values",
        choices=("expectations", "probabilities"),
        metavar="KIND",
        help="whether X or P_X hold expectations or probabilities, whatever their names say",
    )
    add(
        "--where",
        type=_pair,
        action="append",
        metavar="NAME=VALUE",
        help="keep only these rows (repeatable)",
    )
    add("--combine", action="store_true", help="the files are parts or repeats of one trajectory")
    add(
        "--calibration-points",
        type=int,
        metavar="N",
        help="how many to leave out at the end of a trace (default: detected in a raw signal)",
    )
    add("--delimiter", metavar="C", help="a character, tab or space (default: detected)")
    add("--encoding", metavar="NAME", help="such as shift_jis (default: detected)")

    add = fit.add_argument_group("reading arrays").add_argument
    add("--variable", metavar="NAME", help="the array, group, sheet or raw signal to read")
    add("--time-axis", type=int, metavar="N", help="the axis along which time runs, from 0")
    add("--layout", metavar="KIND", help="states, kets, bloch, vectors, maps, choi or kraus")
    add(
        "--entry-order",
        metavar="ORDER",
        help="of flattened states and maps: diagonal, row, column (QuTiP, Qiskit) or pauli",
    )

    add = fit.add_argument_group("what the files leave out").add_argument
    add("--times", metavar="FILE", help="a file of times")
    add("--time-step", type=float, metavar="DT", help="the even step between samples, from t = 0")
    add(
        "--time-unit",
        metavar="UNIT",
        help="the unit of the times, such as us; others are converted to it",
    )
    add("--shots", type=int, metavar="N", help="the shots behind each value, to derive errors")
    add(
        "--initial",
        metavar="STATES",
        help="the prepared states, as + or 0,1,+,+i; none ignores file names and labels",
    )
    add("--levels", type=int, metavar="D", help="the number of levels")


def _jobs(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _order(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a whole number. For the order of entries, use --entry-order"
        )
    return int(text)


def _add_predict(command: Any) -> None:
    predict = command(
        "predict",
        help="evolve a state with a saved model",
        description="Evolve a state with a saved model, and print CSV: the Bloch vector of a\n"
        "qubit, or else the entries of the density matrix.",
        epilog=_PREDICT_EXAMPLES,
    )
    add = predict.add_argument
    add("model", metavar="MODEL", help="a model.json, or the folder that holds it")
    add(
        "--state",
        required=True,
        help="0, 1, +, -, +i, -i, a level, a pair such as 0+2, or a Bloch vector x,y,z",
    )
    add(
        "--until",
        metavar="T",
        help="the last time, in the data's unit or as 50us (default: twice the window)",
    )
    add(
        "--points",
        type=int,
        default=POINTS,
        metavar="N",
        help=f"the number of times, from 0 (default {POINTS})",
    )
    add(
        "--sequence",
        action="append",
        metavar="TEXT",
        help='print the state after these pulses, as "(2us X180 2us)^8" (repeatable)',
    )
    add("--bands", action="store_true", help="add the limits of pointwise 95%% confidence bands")
    add("-o", "--output", metavar="FILE", help="write to this file, not to standard output")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The command and its options."""
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser(
        "memkern",
        description="Learn the memory kernel of an open quantum system from its trajectories.",
        epilog=_START,
        **style,
    )
    parser.add_argument("--version", action="version", version=f"memkern {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    command: Any = partial(commands.add_parser, **style)
    _add_fit(command)
    _add_predict(command)
    example = command(
        "example",
        help="write simulated tomography files to try it on",
        description="Write simulated tomography of a qubit in a leaking cavity, from four states.",
    )
    example.add_argument("folder", metavar="DIR", help="the folder for the files")
    kinds = example.add_mutually_exclusive_group()
    kinds.add_argument(
        "--experiments",
        action="store_true",
        help="write T1, Ramsey, echo and CPMG sweeps of a qubit in 1/f noise",
    )
    kinds.add_argument(
        "--runs", action="store_true", help="write runs with pulses on a qubit in slow noise"
    )
    example.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the shot noise (default 0)"
    )
    joined: list[str] = []
    for word in arguments:
        # The state -i, or -1,0,0, would pass for an option.
        if joined and joined[-1] in _SIGNED and word[:2] not in ("--", "-o", "-q", "-h"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    options = parser.parse_args(joined)
    if options.command is None:
        parser.exit(2, parser.format_help())
    return options
