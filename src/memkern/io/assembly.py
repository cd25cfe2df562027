"""The one stage between parts and data: select, check, convert units, and make the long table."""

from dataclasses import replace
from itertools import groupby
from operator import attrgetter

import numpy as np

from memkern._console import ConsoleText
from memkern.data.runs import Runs
from memkern.data.trajectories import Trajectories
from memkern.data.units import SECONDS
from memkern.errors import DataWarning, InputError, warn
from memkern.io.arrays import as_table
from memkern.io.calibration import signal_as_z
from memkern.io.matrices import matrix_curves
from memkern.io.options import Account, Options, listing
from memkern.io.parts import Part
from memkern.io.preparations import state_in_file_name
from memkern.io.runs import LoadedRuns, make_runs
from memkern.io.samples import Curve, Samples
from memkern.io.selection import select
from memkern.io.sweeps import read_as_runs
from memkern.io.tables import table_curves
from memkern.io.trajectories import LoadedTrajectories, make_trajectories
from memkern.io.variables import Variable
from memkern.io.vocabulary import pauli_string, read_name

_KEEP_ONE = "Keep one with where= (--where) or variable= (--variable), or fit each with --each."


def _read_curves(parts: list[Part], options: Options) -> list[Curve]:
    """The curves of all parts. Files stand side by side if `columns` names those of them all."""
    widths = [len(part.variables) for part in parts if part.is_table]
    listed = options.listed or ()
    shared = len(widths) == len(parts) > 1 and sum(widths) == len(listed)
    options.combine |= shared
    names = iter(listed)
    curves = []
    for part in parts:
        own = replace(options, columns=[next(names) for _ in part.variables]) if shared else options
        if part.headless and not options.columns and (options.layout or options.order):
            array = np.column_stack([part.numbers(column, real=False) for column in part.variables])
            part = replace(part, variables=[Variable("", array).squeezed()], lines=None)
        curves += table_curves(part, own) if part.is_table else matrix_curves(part, own)
    return curves


def _check_one_system(parts: list[Part], free: bool, options: Options) -> None:
    """Refuse several qubits in the parts of one file, and doubt its groups.

    `free` says whether the file was read as free evolution.
    """
    first, *others = parts
    unread = [variable for part in parts for variable in part.about("qubit") if not variable.role]
    qubits = sorted({label for variable in unread for label in variable.examples})
    if len(qubits) > 1 and not options.combine:
        raise InputError(
            f"{first.file} holds {listing(qubits)}, which stand in a column 'qubit' or are named "
            f"like different qubits. {_KEEP_ONE}"
        )
    names = [str(part.name) for part in parts]
    if (
        free
        and others
        and not options.combine
        and ("".join(names).isdigit() or None in map(state_in_file_name, names))
    ):
        first.doubt(
            f"{listing(names)} were read as trajectories of one system. Choose one with variable= "
            "(--variable) if they are not."
        )


def _convert_times(curves: list[Curve], options: Options) -> None:
    """Put the times of free evolution in one unit. Sequences are converted when runs are joined."""
    first, *_ = curves
    unit = options.time_unit or first.unit
    for curve in curves:
        own = curve.unit = curve.unit or options.time_unit
        if own == unit:
            continue
        message = (
            f"the times are in {own or 'no unit'}, but those of "
            f"{'time_unit' if options.time_unit else first.part.source} in {unit or 'no unit'}. "
            "Make them agree; time_unit= (--time-unit) supplies the unit for files that name none."
        )
        if own in SECONDS and unit in SECONDS:
            curve.part.say(f"the times were converted from {own} to {unit}")
            if not curve.is_pulsed:
                curve.times = curve.times * (SECONDS[own] / SECONDS[unit])
                curve.unit = unit
        elif first.is_pulsed and None in (own, unit):
            curve.part.doubt(f"{message} They were taken to be in the same unit.")
        else:
            raise InputError(f"{curve.part.source}: {message}")


def _keep_one_qubit(curves: list[Curve], options: Options, account: Account) -> list[Curve]:
    """Reduce local Paulis of several qubits to one qubit, if it alone was measured or asked for."""
    places = {q.pauli: len(q.pauli.rstrip("I")) for curve in curves for q in curve.quantities}
    example, *_ = places
    if not all(len(pauli) == len(example) > 1 == len(pauli.strip("I")) for pauli in places):
        return curves
    kept = places.get(pauli_string(options.variable or "") or "")
    if kept is None:
        kept, *others = set(places.values())
        if others:
            account.say(
                f"To fit one qubit alone, give variable={example!r} (--variable {example})."
            )
            return curves
    read = [pauli for pauli, place in places.items() if place == kept]
    account.say(f"{listing(read)} were read as one qubit, with the rest as its environment.")
    for curve in curves:
        curve.numbers = curve.numbers[:, [quantity.pauli in read for quantity in curve.quantities]]
        curve.quantities = [
            replace(q, pauli=q.pauli.strip("I")) for q in curve.quantities if q.pauli in read
        ]
        curve.state = None  # the name is that of a joint state
    return [curve for curve in curves if curve.quantities]


def _report(part: Part, account: Account) -> None:
    """Add to the account how each variable of a part was read."""
    for name, reason in part.unread.items():
        # Only what is named like a measurement is missed; settings are often stored in odd ways.
        meaning = read_name(name.split(".")[-1])
        if meaning.role not in ("", "time", "ignore") and not meaning.needs_basis:
            part.doubt(f"{name} was not read. It {reason}.")
    columns = part.variables if part.is_table else []
    shown = [v for v in part.everything if v in columns or v.note]
    lines = [
        *dict.fromkeys(part.notes),
        *(f"{v.heading or '(no name)':<12}  {v.note or 'not read'}" for v in shown),
    ]
    if rest := [*(v.path for v in part.everything if v not in shown), *part.unread]:
        lines.append(f"{listing(rest, 20)}  not read")
    account.say("\n  ".join(lines), part.source)
    for doubt in part.doubts:
        account.doubt(doubt, part.source)


def assemble(parts: list[Part], options: Options) -> LoadedTrajectories | LoadedRuns:
    """The trajectories or the runs in parts that have been opened, which are left unchanged."""
    options = replace(options)
    account = Account()
    curves = _read_curves(select([as_table(part, options) for part in parts], options), options)
    parts = [part for part, _ in groupby(curve.part for curve in curves)]
    read_as_runs(curves, options, account)
    pulsed = [curve for curve in curves if curve.is_pulsed]
    free = [curve for curve in curves if not curve.is_pulsed]
    free_files = {curve.part.file for curve in free}
    for file, own in groupby(parts, attrgetter("file")):
        _check_one_system([*own], file in free_files, options)
    _convert_times([*pulsed, *free], options)
    sets: list[Runs | Trajectories] = []
    if pulsed:
        sets += make_runs(Samples.of(pulsed), options, account)
    if free:
        free = _keep_one_qubit(free, options, account)
        signal = signal_as_z(free, account)
        data = make_trajectories(Samples.of(free), signal, options, account)
        sets.append(data)
    loaded = LoadedRuns.join(*sets) if pulsed else data
    for part in parts:
        _report(part, account)
    for doubt in account.doubts:
        warn(doubt, DataWarning)
    loaded.account = ConsoleText(account)
    return loaded
