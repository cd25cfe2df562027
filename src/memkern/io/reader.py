"""The entrance for files."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from memkern._checks import as_times
from memkern.errors import InputError
from memkern.io.assembly import assemble
from memkern.io.files import open_file, open_object
from memkern.io.formats.memory import is_data
from memkern.io.options import Options, names_file
from memkern.io.parts import Part
from memkern.io.runs import LoadedRuns
from memkern.io.selection import without_totals
from memkern.io.trajectories import LoadedTrajectories
from memkern.io.variables import Variable

_QUBIT = re.compile(r"(?i)(?:^|\.)((?:q|qb|qubit)[\W_]*[a-z]?[0-9]+)(?:\.|$)")


def _read_times(options: Options) -> Variable:
    """The times that the option `times` gives, with the unit that their file names."""
    if not isinstance(options.times, str | os.PathLike):
        return Variable("", as_times(options.times))
    file = os.fspath(options.times)
    part, *_ = open_file(file, Options(delimiter=options.delimiter, encoding=options.encoding))
    clocks = part.having("time") or [v for v in part.variables if v.varies or part.headless]
    times = np.squeeze([part.numbers(clock) for clock in clocks])
    if times.ndim != 1 or not clocks:
        raise InputError(
            f"{file} must hold one series of times. If it uses decimal commas, give "
            "delimiter='tab' (--delimiter tab)."
        )
    return Variable("", times, unit=clocks[0].meaning.unit)


def check_sources(paths: Sequence[Any], options: Options) -> None:
    """Refuse what is neither a file nor data, a file named twice, and one named only in options."""
    files = [path for path in paths if not is_data(path)]
    if not paths or not all(isinstance(file, str | os.PathLike) for file in files):
        raise InputError(
            "load needs the names of one or more files, or pandas or xarray objects, or dicts of "
            "arrays. For a bare array, use memkern.Trajectories or memkern.interop."
        )
    if len({os.path.realpath(os.path.expanduser(file)) for file in files}) < len(files):
        raise InputError("A file is named twice, which would count its data twice. Name it once.")
    for key in options.experiments:
        if key is not None and not any(names_file(key, file) for file in files):
            raise InputError(f"experiment names {str(key)!r}, which is none of the files to read.")


def open_all(paths: Sequence[Any], options: Options) -> tuple[list[Part], Options]:
    """The parts of all files and objects, and the options that are left to apply."""
    if options.times is not None:
        options = replace(options, times=_read_times(options))
    parts = []
    for number, path in enumerate(paths, 1):
        if is_data(path):
            name = f"{type(path).__name__}{f' {number}' if len(paths) > 1 else ''}"
            parts += open_object(path, name, options)
        else:
            parts += open_file(os.path.expanduser(path), options)
    parts = [without_totals(part) if part.is_table else part for part in parts]
    for part in parts:  # a sheet or group called Q1 is as good as a column that says so
        if (match := _QUBIT.search(part.name or "")) and not part.about("qubit"):
            qubit = Variable("qubit", np.array(match[1], dtype=object), note="from the name")
            (part.metadata if part.is_table else part.variables).append(qubit)
    wanted = str(options.variable).strip("/").replace("/", ".")
    if named := [part for part in parts if part.name and part.name in (wanted, options.variable)]:
        return named, replace(options, variable=None)
    return parts, options


def read_all(paths: Sequence[Any], options: Options) -> LoadedTrajectories | LoadedRuns:
    """The data in files and objects that have been checked."""
    return assemble(*open_all(paths, options))


def load(*paths: Any, **options: Any) -> LoadedTrajectories | LoadedRuns:
    """Read data from text, JSON, Excel, NumPy, MATLAB, HDF5 or netCDF files, or from objects.

    A file holds one trajectory, or several with a column for the state. Most need no options.
    ``print(data.account)`` shows how each column was read. Where a file can be read in two ways,
    it is refused, or read with a :class:`~memkern.errors.DataWarning` that names the assumption.
    Files on different grids are put on the union of their times, and samples at equal times are
    averaged.

    T1, Ramsey, echo, CPMG, XY, Rabi and spin-locking sweeps are recognised by a column, by the name
    of a sheet, group, file or folder, or by metadata, so ``load("t1.csv", "ramsey.csv",
    "echo.csv")`` needs no options. :ref:`formats-experiments` lists the spellings.

    Parameters
    ----------
    *paths : str, path, DataFrame, xarray Dataset or DataArray, or dict of arrays
    experiment : str or dict, optional
        What was measured, if no name says so: ``"t1"``, ``"ramsey"``, ``"echo"``, ``"cpmg"`` or
        ``"xy"`` (with a column of pulse numbers, or as ``"cpmg8"`` or ``"xy8"``), ``"rabi"`` or
        ``"spin-lock"``. ``"free"`` means free evolution, whatever the names say. A dict gives it
        file by file, as in ``{"scan7.h5": "echo"}``.
    delay : {"total", "spacing", "half-spacing"}, optional
        What the delay of an echo or a train of N π pulses is: the total time T (the default), T/N,
        or T/2N, which for a Hahn echo is the wait on each side of the pulse.
    columns : dict or list of str, optional
        What the columns hold, in the usual spellings: ``{"Zeit": "t_us", "fit": "ignore"}``, or
        all of them in order, ``["t_us", "X", "Y", "Z"]``. If the list covers the columns of all
        the files together, the files stand side by side as one trajectory. ``"signal"`` marks raw
        values, of unknown offset and gain.
    values : {"expectations", "probabilities"}, optional
        What columns such as ``X`` or ``P_X`` hold, whatever their names say.
    where : dict, optional
        Keep only the rows, entries or groups with these values, as in ``{"qubit": 2}``.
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
        Runs if a table has a column called ``sequence``, if an experiment has pulses, if the files
        hold different experiments, or if `experiment` names one. Either has the attribute
        ``account``.
    """
    checked = Options.check(options)
    if len(paths) == 1 and isinstance(listed := paths[0], Iterable):
        paths = paths if isinstance(listed, str) or is_data(listed) else tuple(listed)
    check_sources(paths, checked)
    return read_all(paths, checked)
