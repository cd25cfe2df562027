"""Splitting files into groups, such as one for each qubit, that are loaded one by one."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from memkern.errors import InputError
from memkern.io.arrays import as_table, find_results
from memkern.io.channels import find_channels
from memkern.io.columns import name_columns
from memkern.io.files import Part
from memkern.io.options import Account, Options, listing
from memkern.io.preparations import label_key
from memkern.io.reader import LoadedTrajectories, load, open_all, read_parts
from memkern.io.repeats import codes, rows_by_code
from memkern.io.runs import LoadedRuns, runs_table
from memkern.io.table import Table
from memkern.io.variables import Arrays

BY_VARIABLE, BY_FILE, BY_FOLDER, BY_QUBIT = "variable", "file", "folder", "qubit"
Loader = Callable[[], LoadedTrajectories | LoadedRuns]
Piece = tuple[str, Part, Options]  # the name of its group, what to read, and how


def _squeezed(arrays: Arrays) -> Arrays:
    return replace(arrays, variables=[one.squeezed() for one in arrays.variables])


def _by_column(part: Part, name: str, options: Options) -> Iterator[Piece]:
    content = part.content
    if isinstance(content, Table):
        column, names = content.find(name), content.names or []
        labels = [] if column is None else content.texts(column)
    else:
        names = [one.path for one in content.variables]
        axis = next((one for one in content.variables if name in one.aliases), None)
        cells = [] if axis is None else axis.values.ravel().tolist()
        labels = [one if isinstance(one, str) else f"{one:.15g}" for one in cells]
    if not labels:
        raise InputError(f"{content.source} has no column {name!r}, only {listing(names, 20)}.")
    keys = {label: label_key(label) for label in set(labels)}
    for rows in rows_by_code(codes([keys[label] for label in labels]), np.arange(len(labels))):
        label = labels[rows[0]]
        # A table is cut here, once, so that the whole split takes time linear in its rows.
        piece = content.take(rows) if isinstance(content, Table) else content
        where = {**(options.where or {}), name: label}
        yield label, replace(part, content=piece), replace(options, where=where)


def _by_variable(part: Part, options: Options, file_name: str) -> Iterator[Piece]:
    content = part.content
    if runs_table(content, options):
        yield part.name or file_name, part, options
        return
    if isinstance(content, Arrays):
        tabled = as_table(_squeezed(content), options, Account())
        names = [] if tabled else [one.path for one in find_results(_squeezed(content), options)[0]]
        table = tabled and tabled[0]
    else:
        table = content
    if table:
        plan = name_columns(table, options)
        channels = {} if plan.having("value") else find_channels(plan, table)
        names = [name or plan.names[columns[0]] for name, columns in channels.items()]
    if len(names) < 2:
        yield part.name or file_name, part, options
        return
    for name in names:
        yield f"{part.name} {name}" if part.name else name, part, replace(options, variable=name)


def _places(sources: Sequence[Any]) -> list[Path]:
    """The absolute path of each file. An object in memory is named by its position instead."""
    return [
        Path(os.path.abspath(source if isinstance(source, str | os.PathLike) else f"object {i}"))
        for i, source in enumerate(sources, start=1)
    ]


def _short_names(paths: Sequence[Path]) -> list[str]:
    """The shortest of stem, name and path that tells the different `paths` apart."""
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, levels)))
    below = [Path(*path.parts[shared:]) for path in paths]
    for names in ([p.stem for p in paths], [(p.parent / p.stem).as_posix() for p in below]):
        if len(set(names)) == len(set(paths)):
            return names
    return [path.as_posix() for path in below]


def _raise(error: InputError) -> NoReturn:
    raise error


def _by_place(paths: Sequence[Any], by: str, options: dict[str, Any]) -> dict[str, Loader]:
    places = _places(paths)
    if by == BY_FOLDER:  # a suffix is dropped from the name, so the folder is given one to lose
        places = [Path(f"{place.parent}.folder") for place in places]
    groups: dict[str, list[Any]] = {}
    for name, path in zip(_short_names(places), paths, strict=True):
        groups.setdefault(name, []).append(path)
    return {name: partial(load, *files, **options) for name, files in groups.items()}


def _pieces(part: Part, by: str, options: Options, file_name: str) -> list[Piece]:
    if by != BY_VARIABLE:
        try:
            return list(_by_column(part, by, options))
        except InputError:
            if by != BY_QUBIT:
                raise
    return list(_by_variable(part, options, file_name))


def split(*paths: Any, by: str, **options: Any) -> dict[str, Loader]:
    """A loader for each group in the files, by the group's name, in the order of the files.

    `by` names a column, or an axis with coordinates, whose values make the groups. Or it is
    ``"variable"``, for a group from each sheet, HDF5 group, raw signal or array of states, or
    ``"file"`` or ``"folder"``. ``"qubit"`` means that column where there is one, and otherwise each
    variable or file.

    Each loader takes no arguments and does the rest of :func:`memkern.load`, so a fault in one
    group is raised by its loader alone. A file that cannot be split, among others that can, is a
    group whose loader raises the reason.
    """
    Options.check(options)
    if by in (BY_FILE, BY_FOLDER):
        return _by_place(paths, by, options)
    files = [os.path.realpath(path) for path in paths if isinstance(path, str | os.PathLike)]
    if len(set(files)) < len(files):
        raise InputError("A file is named twice, which would count its data twice. Name it once.")
    groups: dict[str, tuple[list[Part], Options, str | None, Account]] = {}
    spellings: dict[str, str] = {}
    faults: dict[str, InputError] = {}
    file_names = _short_names(_places(paths))
    for path, file_name in zip(paths, file_names, strict=True):
        try:
            parts, chosen, unit, opening = open_all((path,), options)
            pieces = [piece for part in parts for piece in _pieces(part, by, chosen, file_name)]
        except InputError as error:
            faults[file_name] = error
            continue
        for name, piece, own in pieces:
            name = spellings.setdefault(label_key(name), name)
            found, _, _, account = groups.setdefault(name, ([], own, unit, Account(opening.lines)))
            found.append(piece)
            for doubt in opening.doubts:
                account.doubt(doubt)
    if not groups:
        raise next(iter(faults.values()))
    loaders: dict[str, Loader] = {name: partial(read_parts, *g) for name, g in groups.items()}
    for name, fault in faults.items():
        loaders[f"{name} (file)" if name in loaders else name] = partial(_raise, fault)
    return loaders
