"""Splitting files into groups, such as one for each qubit, that are loaded one by one."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from memkern.data.experiments import without_experiment
from memkern.errors import InputError
from memkern.io.arrays import as_table, find_results
from memkern.io.assembly import assemble
from memkern.io.channels import find_channels
from memkern.io.columns import name_columns
from memkern.io.evidence import named_experiment, qubit_name
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.preparations import label_key
from memkern.io.reader import check_sources, open_all, read_all
from memkern.io.runs import LoadedRuns
from memkern.io.selection import find_column, select
from memkern.io.trajectories import LoadedTrajectories

Loader = Callable[[], LoadedTrajectories | LoadedRuns]
Piece = tuple[str, Part, Options]  # the name of its group, what to read, and how


def _variables(part: Part, options: Options) -> list[str]:
    """The names of the raw signals, or of the arrays of states, in a part."""
    table = as_table(part, options)
    if not table.is_table:
        results, _ = find_results(part, options)
        return [variable.path for variable in results]
    table = name_columns(table, options)
    channels = {} if table.having("value", "sequence") else find_channels(table)
    return [name or next(iter(channel.values())).heading for name, channel in channels.items()]


def _qubit_of(part: Part) -> str:
    """What the experiments on one qubit have in common: its name, or else that of their file."""
    path = Path(part.file).absolute()
    rests = map(without_experiment, (part.name or "", path.stem, path.parent.name))
    return qubit_name(part) or next(filter(None, rests), "qubit")


def _pieces(
    parts: list[Part], by: str, options: Options, file_name: str, mixed: bool
) -> Iterator[Piece]:
    """The pieces of one file. If experiments are `mixed`, their names do not tell qubits apart."""
    # With its name in `where`, an array that only labels the trajectories becomes a column too.
    asking = replace(options, where={**(options.where or {}), by: None})
    for part in parts:
        table = as_table(part, asking)
        if by != "variable" and find_column(table, by):
            yield from _by_column(table, by, options)
        elif by not in ("variable", "qubit"):
            raise InputError(f"{part.source} has no column {by!r}, only {table.headings}.")
        elif len(names := _variables(part, options)) < 2:
            yield _qubit_of(part) if mixed else part.name or file_name, part, options
        else:
            for name in names:
                group = f"{part.name} {name}" if part.name and not mixed else name
                yield group, part, replace(options, variable=name)


def _by_column(table: Part, by: str, options: Options) -> Iterator[Piece]:
    for kept in select([table], options, required=False):
        column = find_column(kept, by)
        assert column is not None
        for rows in column.rows.values():
            if not (label := column.labels[rows[0]]):
                kept.refuse(column.labels == "", column, "leaves the row without a group")
            yield label, kept, replace(options, where={by: label})


def _short_names(sources: Sequence[Any], folders: bool = False) -> list[str]:
    """The shortest of stem and path that tells the files, or their `folders`, apart.

    An object in memory is named by its position.
    """
    paths = [
        Path(os.path.abspath(source if isinstance(source, str | os.PathLike) else f"object {i}"))
        for i, source in enumerate(sources, start=1)
    ]
    if folders:  # a suffix is dropped from the name, so the folder is given one to lose
        paths = [Path(f"{path.parent}.folder") for path in paths]
    folders_of = [path.parent.parts for path in paths]
    shared = len(os.path.commonprefix(folders_of))  # noqa: RUF071 (whole names are compared)
    below = [Path(*path.parts[shared:]) for path in paths]
    for names in ([p.stem for p in paths], [p.with_suffix("").as_posix() for p in below]):
        if len(set(names)) == len(set(paths)):
            return names
    return [path.as_posix() for path in below]


def _raise(error: InputError) -> NoReturn:
    raise error


def split(*paths: Any, by: str, **options: Any) -> dict[str, Loader]:
    """A loader for each group in the files, by the group's name, in the order of the files.

    `by` names a column, or an axis with coordinates, whose values make the groups. Or it is
    ``"variable"``, for a group from each sheet, HDF5 group, raw signal or array of states, or
    ``"file"`` or ``"folder"``. ``"qubit"`` means that column where there is one, and otherwise each
    variable or file. Files and sheets of different experiments are grouped by the qubit in their
    names, as in ``q0_t1.csv`` or ``q0/t1.csv``.

    Each loader takes no arguments and does the rest of :func:`memkern.load`, so a fault in one
    group is raised by its loader alone. A file that cannot be split, among others that can, is a
    group whose loader raises the reason.
    """
    checked = Options.check(options)
    check_sources(paths, checked)
    sources = list(zip(_short_names(paths, by == "folder"), paths, strict=True))
    if by in ("file", "folder"):
        files: dict[str, list[Any]] = {}
        for name, path in sources:
            files.setdefault(name, []).append(path)
        return {name: partial(read_all, own, checked) for name, own in files.items()}
    groups: dict[str, tuple[str, list[Part], Options]] = {}
    faults: dict[str, InputError] = {}
    opened = {}
    for file_name, path in sources:
        try:
            opened[file_name] = open_all([path], checked)
        except InputError as error:
            faults[file_name] = error
    experiments = {
        named_experiment(part, checked) for parts, _ in opened.values() for part in parts
    }
    mixed = by == "qubit" and len(experiments - {None}) > 1
    for file_name, (parts, left) in opened.items():
        try:
            pieces = list(_pieces(parts, by, left, file_name, mixed))
        except InputError as error:
            faults[file_name] = error
            continue
        for name, part, own in pieces:
            _, members, _ = groups.setdefault(label_key(name), (name, [], own))
            members.append(part)
    if not groups:
        nothing = InputError(f"where: no row has {options.get('where')}. Check the values.")
        raise next(iter(faults.values()), nothing)
    loaders: dict[str, Loader] = {
        name: partial(assemble, members, own) for name, members, own in groups.values()
    }
    for name, fault in faults.items():
        loaders[f"{name} (file)" if name in loaders else name] = partial(_raise, fault)
    return loaders
