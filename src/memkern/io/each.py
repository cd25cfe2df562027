"""Splitting files into groups, such as one for each qubit, that are loaded one by one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from memkern.errors import InputError
from memkern.io.arrays import as_table, find_results
from memkern.io.channels import find_channels
from memkern.io.columns import name_columns
from memkern.io.files import Part
from memkern.io.options import Account, Options, listing
from memkern.io.preparations import label_key
from memkern.io.reader import LoadedTrajectories, assemble, open_all
from memkern.io.repeats import codes, rows_by_code
from memkern.io.table import Table
from memkern.io.variables import Arrays

BY_VARIABLE = "variable"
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


def _by_variable(part: Part, options: Options) -> Iterator[Piece]:
    content = part.content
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
        yield part.name or content.stem, part, options
        return
    for name in names:
        yield f"{part.name} {name}" if part.name else name, part, replace(options, variable=name)


def split(*paths: Any, by: str, **options: Any) -> dict[str, Callable[[], LoadedTrajectories]]:
    """A loader for each group in the files, by the group's name, in the order of the files.

    `by` names a column, or an axis with coordinates, whose values make the groups. Or it is
    ``"variable"``, for a group from each sheet, HDF5 group, raw signal or array of states. The
    files are parsed once, here. Each loader takes no arguments and does the rest of
    :func:`memkern.load`, so a fault in one group is raised by its loader alone.
    """
    parts, chosen, unit, account = open_all(paths, options)
    groups: dict[str, tuple[list[Part], Options]] = {}
    spellings: dict[str, str] = {}
    for part in parts:
        pieces = _by_variable(part, chosen) if by == BY_VARIABLE else _by_column(part, by, chosen)
        for name, piece, own in pieces:
            name = spellings.setdefault(label_key(name), name)
            groups.setdefault(name, ([], own))[0].append(piece)
    return {name: partial(assemble, *group, unit, account) for name, group in groups.items()}
