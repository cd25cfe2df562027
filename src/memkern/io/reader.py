"""The entrance for files."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from memkern._checks import Array, as_times
from memkern._console import ConsoleText
from memkern.data import limits
from memkern.data.runs import Runs
from memkern.data.signal import Signal
from memkern.data.trajectories import Trajectories
from memkern.errors import DataWarning, InputError, warn
from memkern.io.arrays import array_blocks
from memkern.io.coordinates import keep_one_qubit
from memkern.io.files import Part, open_file, open_object
from memkern.io.formats.memory import is_data
from memkern.io.headers import read_name
from memkern.io.merge import common_unit, group_blocks, merge_blocks
from memkern.io.options import Account, Options, listing, option
from memkern.io.preparations import initial_states, state_in_file_name
from memkern.io.quantities import Block
from memkern.io.runs import LoadedRuns, runs_table, table_runs
from memkern.io.samples import table_blocks
from memkern.io.series import matrix_table
from memkern.io.table import Table
from memkern.io.traces import signal_as_z
from memkern.io.variables import Arrays, Variable

_QUBIT = re.compile(r"(?i)(?:q|qb|qubit)[\W_]*[a-z]?[0-9]+")


class LoadedTrajectories(Trajectories):
    """Trajectories that :func:`memkern.load` read from files.

    Attributes
    ----------
    account : str
        How each file and column was read, and what was assumed.
    """

    account: str = ""


def _read_times(options: Options, account: Account) -> tuple[Array, str | None]:
    """The times that the option `times` gives, and the unit that their file names."""
    if not isinstance(options.times, str | os.PathLike):
        return as_times(options.times), None
    source, unit = os.fspath(options.times), None
    part = open_file(
        source, Options(delimiter=options.delimiter, encoding=options.encoding), account
    )[0]
    content = part.content
    account.lines += part.account.lines
    if isinstance(content, Table):
        named = {name: i for i, name in enumerate(content.names or ())}
        series = {name: content.numbers(i) for name, i in named.items() if _is_clock(name)}
        if not series:
            series = {"": np.squeeze([content.numbers(i) for i in range(len(content.columns))])}
    else:
        series = {one.heading: one.values.squeeze() for one in content.variables if one.numeric}
        series = {name: array for name, array in series.items() if _is_clock(name)} or series
    if len(series) != 1 or next(iter(series.values())).ndim != 1:
        raise InputError(
            f"{source} must hold one series of times. If it uses decimal commas, give "
            f"{option('delimiter', 'tab')}."
        )
    ((name, times),) = series.items()
    unit = getattr(read_name(name), "unit", None)
    account.say(f"  {len(times)} times{f', in {unit}' if unit else ''}")
    return as_times(times, f"{source}: the times"), unit


def _is_clock(name: str) -> bool:
    return getattr(read_name(name), "role", None) == "time"


def _bare_table(content: Table | Arrays) -> Table | None:
    if isinstance(content, Table):
        return content
    bare = [one.values for one in content.variables if not one.name and one.values.ndim in (1, 2)]
    return matrix_table(bare[0], content) if bare else None


def _share_columns(parts: list[Part], options: Options) -> list[Options] | None:
    """The options for each file, if the files together have as many columns as are named."""
    if len(parts) < 2 or options.columns is None or isinstance(options.columns, Mapping):
        return None
    tables = [_bare_table(part.content) for part in parts]
    widths = [len(table.columns) for table in tables if table is not None]
    if len(widths) < len(tables) or sum(widths) != len(options.columns):
        return None
    ends = np.cumsum(widths)
    return [
        replace(options, columns=options.columns[end - width : end])
        for end, width in zip(ends, widths, strict=True)
    ]


def _blocks(content: Table | Arrays, options: Options, account: Account) -> list[Block]:
    if isinstance(content, Arrays):
        return array_blocks(content, options, account)
    if content.names is None and options.columns is None and (options.layout or options.order):
        columns = [content.numbers(i, real=False) for i in range(len(content.columns))]
        arrays = Arrays(content.source, content.stem, [Variable("", np.column_stack(columns))])
        return array_blocks(arrays, options, account)
    return table_blocks(content, options, account)


def _check_one_system(parts: list[Part], options: Options, account: Account) -> None:
    """Sheets or groups become trajectories of one system, which their names may speak against."""
    names = list(dict.fromkeys(part.name for part in parts if part.name is not None))
    if len(names) < 2 or options.combine or len({part.file for part in parts}) == len(parts):
        return
    start, choose = (
        f"{parts[0].file} holds {listing(names)}",
        f"Choose one with {option('variable')}",
    )
    if all(map(_QUBIT.fullmatch, names)):
        raise InputError(f"{start}, which are named like different qubits. {choose}.")
    if all(name.isdigit() for name in names) or not all(map(state_in_file_name, names)):
        account.doubt(
            f"{start}, which were read as trajectories of one system. {choose} if they are not."
        )


def _common_start(labels: list[str]) -> str:
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    return "".join(letters[0] for letters in same).strip("_- .")


def _open_sources(paths: tuple[Any, ...], options: Options, account: Account) -> list[Part]:
    if len(paths) == 1 and isinstance(paths[0], Iterable):
        paths = paths if isinstance(paths[0], str) or is_data(paths[0]) else tuple(paths[0])
    if not paths or not all(isinstance(one, str | os.PathLike) or is_data(one) for one in paths):
        raise InputError(
            "load needs the names of one or more files, or pandas or xarray objects, or dicts of "
            "arrays. For a bare array, use memkern.Trajectories or memkern.interop."
        )
    limits.check_size(len(paths), 1, 2, "The files")
    files = [os.path.realpath(os.path.expanduser(one)) for one in paths if not is_data(one)]
    if len(set(files)) < len(files):
        raise InputError("A file is named twice, which would count its data twice. Name it once.")
    parts = []
    for k, one in enumerate(paths):
        if is_data(one):
            name = type(one).__name__ + (f" {k + 1}" if len(paths) > 1 else "")
            parts += open_object(one, name, options, account)
        else:
            parts += open_file(os.path.expanduser(one), options, account)
    return parts


def open_all(
    paths: tuple[Any, ...], given: dict[str, Any]
) -> tuple[list[Part], Options, str | None, Account]:
    """The parts of all files, the options left to apply, the unit of `times`, and the account."""
    options, account, unit = Options.check(given), Account(), None
    if options.times is not None:
        times, unit = _read_times(options, account)
        options = replace(options, times=times)
    parts = _open_sources(paths, options, account)
    wanted = str(options.variable).strip("/").replace("/", ".")
    if named := [part for part in parts if part.name in (wanted, options.variable) and part.name]:
        return named, replace(options, variable=None), unit, account
    return parts, options, unit, account


def _trajectories(
    times: Array, coordinates: Array, errors: Array | None, signal: Signal | None, **details: Any
) -> LoadedTrajectories:
    if signal is None:
        return LoadedTrajectories.from_coordinates(times, coordinates, errors, **details)
    # Averaging repeats has narrowed the range, so the signal is scaled once more.
    scale = np.sqrt(2) * signal.gain
    raw, sigma = (
        signal.offset + scale * coordinates[..., 3],
        None if errors is None else scale * errors[..., 3],
    )
    data = LoadedTrajectories.from_signal(
        times, raw, sigma, name=signal.name, unit=signal.unit, **details
    )
    data.signal = replace(data.signal or signal, angle=signal.angle)
    return data


def _assemble_runs(
    parts: list[Part], options: Options, unit: str | None, opening: Account
) -> LoadedRuns:
    """The runs in the parts, joined with any free trajectories among them."""
    account, tables = Account(list(opening.lines)), [runs_table(p.content, options) for p in parts]
    sets: list[Runs | Trajectories] = []
    for part, table in zip(parts, tables, strict=True):
        if table is not None:
            account.lines += part.account.lines
            sets.append(table_runs(table, options, account))
    if free := [part for part, table in zip(parts, tables, strict=True) if table is None]:
        sets.append(trajectories := assemble(free, options, unit, Account()))
        account.lines += trajectories.account.splitlines()
    runs = LoadedRuns.join(*sets)
    account.doubts[:0] = opening.doubts
    runs.account = _closed(account)
    return runs


def _closed(account: Account) -> ConsoleText:
    """The account as text, once each of its doubts has been given as a warning."""
    for doubt in account.doubts:
        warn(doubt, DataWarning)
    return ConsoleText(account)


def assemble(
    parts: list[Part], options: Options, unit: str | None, opening: Account
) -> LoadedTrajectories:
    """The trajectories in parts that have been opened. The arguments are left unchanged."""
    account = Account(list(opening.lines), list(opening.doubts))
    _check_one_system(parts, options, account)
    shared = _share_columns(parts, options)
    blocks: list[Block] = []
    previous: list[str] = []
    for part, own in zip(parts, shared or [options] * len(parts), strict=True):
        told = Account(list(part.account.lines), account.doubts)
        blocks += _blocks(part.content, own, told)
        head, *lines = told.lines
        account.lines += [f"{head}: read likewise"] if lines == previous else [head, *lines]
        previous = lines
    for block in blocks:
        block.unit = block.unit or unit
    unit = common_unit(blocks, options, account)
    keep_one_qubit(blocks, options, account)
    signal = signal_as_z(blocks, account)
    groups, labels = group_blocks(blocks, options.combine or shared is not None)
    if len(groups) == 1 and len(parts) > 1:
        labels = [_common_start([block.label for block in blocks]) or "combined"]
        account.say("The files were combined into one trajectory.")
    elif len(parts) > 1 and not set.intersection(*(set(b.quantities) for b in blocks)):
        account.say(f"If the files are parts of one trajectory, give {option('combine')}.")
    times, coordinates, errors, frame = merge_blocks(groups, options, account)
    entries = coordinates if frame is None else frame.entries(coordinates)
    initial = initial_states([group[0] for group in groups], times, entries, options, account)
    data = _trajectories(
        times,
        coordinates,
        errors,
        signal,
        initial=initial,
        labels=labels,
        time_unit=unit,
        frame=frame,
    )
    data.account = _closed(account)
    return data


def read_parts(
    parts: list[Part], options: Options, unit: str | None, opening: Account
) -> LoadedTrajectories | LoadedRuns:
    """The runs or the trajectories in parts that have been opened."""
    if any(runs_table(part.content, options) for part in parts):
        return _assemble_runs(parts, options, unit, opening)
    return assemble(parts, options, unit, opening)


def load(*paths: Any, **options: Any) -> LoadedTrajectories | LoadedRuns:
    """Read trajectories from text, Excel, NumPy, MATLAB, HDF5 or netCDF files, or from objects.

    A file holds one trajectory, or several with a column for the state. Most need no options.
    ``print(data.account)`` shows how each column was read. Where a file can be read in two ways,
    it is refused, or read with a :class:`~memkern.errors.DataWarning` that names the assumption.
    Files on different grids are put on the union of their times, and samples at equal times are
    averaged.

    Parameters
    ----------
    *paths : str, path, DataFrame, xarray Dataset or DataArray, or dict of arrays
    columns : dict or list of str, optional
        What the columns hold, in the usual spellings: ``{"Zeit": "t_us", "fit": "ignore"}``, or
        all of them in order, ``["t_us", "X", "Y", "Z"]``. If the list covers the columns of all
        the files together, the files stand side by side as one trajectory. ``"signal"`` marks raw
        values, of unknown offset and gain.
    values : {"expectations", "probabilities"}, optional
        What columns such as ``X`` or ``P_X`` hold, whatever their names say.
    where : dict, optional
        Keep only the rows with these values, as in ``{"qubit": 2}``.
    shots : int, optional
        The number of shots behind each value, from which missing errors follow.
    initial : name, state, list of them, or False, optional
        The states that were meant to be prepared. By default they come from labels and file names
        that clearly name one; False prevents that.
    levels : int, optional
        The number of levels, if the columns do not reach the highest.
    combine : bool
        The files hold different quantities, or repeats, of the same trajectory.
    times : array or path, optional
        The times, for files that have none.
    time_step : float, optional
        Likewise, for even steps from t = 0.
    time_unit : str, optional
        The unit of the result. Times without a unit are taken to be in it, and others converted.
    layout : {"states", "kets", "bloch", "vectors", "maps", "choi", "kraus"}, optional
        What an array holds.
    order : {"diagonal", "row", "column", "pauli"}, optional
        The order of the entries in flattened states and in maps: ρ00, ρ11, ρ01, ρ10; row by row;
        column by column, as in QuTiP and Qiskit; or Pauli transfer matrices.
    variable : str, optional
        The array, group, sheet or raw signal to read, if a file holds several.
    time_axis : int, optional
        The axis of an array along which time runs, if its shape leaves that open.
    calibration_points : int, optional
        How many points at the end of each trace to leave out. By default they are recognised in a
        raw signal, with a warning.
    delimiter, encoding : str, optional
        For text in which they are not recognised.

    Returns
    -------
    Trajectories or Runs
        Runs if a table has a column called ``sequence``. Either has the attribute ``account``.
    """
    return read_parts(*open_all(paths, options))
