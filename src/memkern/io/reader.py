"""The entrance for files."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from memkern._checks import Array, as_times
from memkern._files import PathLike, read_bytes
from memkern.data import limits
from memkern.data.trajectories import Trajectories
from memkern.errors import DataWarning, InputError, warn
from memkern.io.arrays import array_blocks, matrix_table
from memkern.io.binary import is_binary, read_arrays
from memkern.io.headers import read_name
from memkern.io.merge import common_unit, group_blocks, merge_blocks
from memkern.io.options import Account, Options, option
from memkern.io.preparations import contradicted, named_states, stated_states
from memkern.io.quantities import Block
from memkern.io.samples import table_blocks
from memkern.io.table import Table
from memkern.io.text import read_text

Content = Table | Mapping[str, Array | None]


class LoadedTrajectories(Trajectories):
    """Trajectories that :func:`memkern.load` read from files.

    Attributes
    ----------
    account : str
        How each file and column was read, and what was assumed.
    """

    account: str = ""


def _open(path: PathLike, options: Options, account: Account) -> Content:
    source = os.fspath(path)
    suffix = Path(source).suffix.lower()
    arrays = suffix in (".npy", ".npz", ".mat")
    content = read_bytes(path, limits.ARRAY_BYTES if arrays else limits.TEXT_BYTES)
    if is_binary(content[:16], source):
        account.say(source)
        return read_arrays(content, source)
    if arrays:
        remedy = "with save(..., '-v7')" if suffix == ".mat" else "again"
        raise InputError(
            f"{source} does not start as a {suffix} file does. Save it {remedy}, or if it is "
            "text, rename it to .txt."
        )
    return read_text(content, source, options, account)


def _read_times(options: Options, account: Account) -> tuple[Array, str | None]:
    """The times that the option `times` gives, and the unit that their file names."""
    if not isinstance(options.times, str | os.PathLike):
        return as_times(options.times), None
    source, unit = os.fspath(options.times), None
    content = _open(
        source, Options(delimiter=options.delimiter, encoding=options.encoding), account
    )
    if isinstance(content, Table):
        named = {name: i for i, name in enumerate(content.names or ())}
        series = {name: content.numbers(i) for name, i in named.items() if _is_clock(name)}
        if not series:
            series = {"": np.squeeze([content.numbers(i) for i in range(len(content.columns))])}
    else:
        series = {n: a.squeeze() for n, a in content.items() if a is not None}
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


def _bare_table(content: Content, source: str) -> Table | None:
    if isinstance(content, Table):
        return content
    array = content.get("")
    return matrix_table(array, source) if array is not None and array.ndim in (1, 2) else None


def _share_columns(contents: dict[str, Content], options: Options) -> list[Options] | None:
    """The options for each file, if the files together have as many columns as are named."""
    if len(contents) < 2 or options.columns is None or isinstance(options.columns, Mapping):
        return None
    tables = [_bare_table(content, source) for source, content in contents.items()]
    widths = [len(table.columns) for table in tables if table is not None]
    if len(widths) < len(tables) or sum(widths) != len(options.columns):
        return None
    ends = np.cumsum(widths)
    return [
        replace(options, columns=options.columns[end - width : end])
        for end, width in zip(ends, widths, strict=True)
    ]


def _blocks(content: Content, source: str, options: Options, account: Account) -> list[Block]:
    if not isinstance(content, Table):
        return array_blocks(content, source, options, account)
    if content.names is None and options.columns is None and (options.layout or options.order):
        columns = [content.numbers(i, real=False) for i in range(len(content.columns))]
        return array_blocks({"": np.column_stack(columns)}, source, options, account)
    return table_blocks(content, options, account)


def _initial(
    groups: list[list[Block]], times: Array, coordinates: Array, options: Options, account: Account
) -> Array | None:
    heads = [group[0] for group in groups]
    if options.initial is False:
        return None
    if options.initial is not None:
        states = stated_states(options.initial, len(heads), round(coordinates.shape[-1] ** 0.5))
    elif all(head.initial is not None for head in heads):
        states = np.array([head.initial for head in heads])
    else:
        return named_states([head.name for head in heads], times, coordinates, account)
    if (wrong := contradicted(states, times, coordinates)).any():
        account.doubt(
            f"The sample at t = 0 of {heads[int(wrong.argmax())].label!r} "
            "is far from its initial state. Check the order of the states, the signs (|0> has "
            "Z = +1), and that time starts at the preparation."
        )
    return states


def _common_start(labels: list[str]) -> str:
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    return "".join(letters[0] for letters in same).strip("_- .")


def _sources(paths: tuple[Any, ...]) -> list[str]:
    if len(paths) == 1 and isinstance(paths[0], Iterable) and not isinstance(paths[0], str):
        paths = tuple(paths[0])
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            "load needs the names of one or more files. For data in memory, use "
            "memkern.Trajectories or memkern.interop."
        )
    limits.check_size(len(paths), 1, 2, "The files")
    sources = [os.path.expanduser(path) for path in paths]
    if len(set(map(os.path.realpath, sources))) < len(sources):
        raise InputError("A file is named twice, which would count its data twice. Name it once.")
    return sources


def load(*paths: PathLike, **options: Any) -> LoadedTrajectories:
    """Read trajectories from CSV, TSV or similar text, ``.npy``, ``.npz`` or ``.mat`` files.

    A file holds one trajectory, or several with a column for the state. Most need no options.
    ``print(data.account)`` shows how each column was read. Where a file can be read in two ways,
    it is refused, or read with a :class:`~memkern.errors.DataWarning` that names the assumption.
    Files on different grids are put on the union of their times, and samples at equal times are
    averaged.

    Parameters
    ----------
    *paths : str or path
    columns : dict or list of str, optional
        What the columns hold, in the usual spellings: ``{"Zeit": "t_us", "fit": "ignore"}``, or
        all of them in order, ``["t_us", "X", "Y", "Z"]``. If the list covers the columns of all
        the files together, the files stand side by side as one trajectory.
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
        The array to read from a ``.npz`` or ``.mat`` file.
    delimiter, encoding : str, optional
        For text in which they are not recognised.

    Returns
    -------
    Trajectories
        With one more attribute, ``account``.
    """
    sources, chosen, account = _sources(paths), Options.check(options), Account()
    unit = None
    if chosen.times is not None:
        times, unit = _read_times(chosen, account)
        chosen = replace(chosen, times=times)
    accounts = {source: Account(doubts=account.doubts) for source in sources}
    contents = {source: _open(source, chosen, accounts[source]) for source in sources}
    shared = _share_columns(contents, chosen)
    blocks: list[Block] = []
    previous: list[str] = []
    for source, own in zip(sources, shared or [chosen] * len(sources), strict=True):
        blocks += _blocks(contents.pop(source), source, own, accounts[source])
        head, *lines = accounts[source].lines
        account.lines += [f"{head}: read likewise"] if lines == previous else [head, *lines]
        previous = lines
    for block in blocks:
        block.unit = block.unit or unit
    unit = common_unit(blocks, chosen, account)
    groups, labels = group_blocks(blocks, chosen.combine or shared is not None)
    if len(groups) == 1 and len(sources) > 1:
        labels = [_common_start([block.label for block in blocks]) or "combined"]
        account.say("The files were combined into one trajectory.")
    elif len(sources) > 1 and not set.intersection(*(set(b.quantities) for b in blocks)):
        account.say(f"If the files are parts of one trajectory, give {option('combine')}.")
    times, coordinates, errors = merge_blocks(groups, chosen, account)
    data = LoadedTrajectories.from_coordinates(
        times,
        coordinates,
        errors,
        initial=_initial(groups, times, coordinates, chosen, account),
        labels=labels,
        time_unit=unit,
    )
    data.account = str(account)
    for doubt in account.doubts:
        warn(doubt, DataWarning)
    return data
