"""HDF5 files, which include netCDF-4. Nothing outside the file is ever opened."""

import io
import math
from collections.abc import Iterator
from dataclasses import replace

import h5py
import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.formats.labs import TABLE_ATTRIBUTES, gather_tables, split_columns
from memkern.io.formats.netcdf import joined_characters
from memkern.io.headers import read_name
from memkern.io.variables import ATTRIBUTES, Arrays, Variable, as_text, described, mark_swept

ELSEWHERE = "points to another file, which is never opened. Copy its data into this file"
_LINK = "is a link, which is not followed in case it points to another file. Name its target"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_STRING_BYTES = 64  # the room counted for each string or reference, whose length is not declared
# Attributes of a group that say what a variable of that name would.
_DETAILS = ("time_unit", "time_units", "dt", "time_step")


def members(group: h5py.Group, path: tuple[str, ...], arrays: Arrays) -> Iterator[tuple]:
    """The name and the object of everything that `group` itself stores."""
    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.HardLink):
            yield as_text(name), group[name]
        elif isinstance(link, h5py.ExternalLink):
            arrays.unread[".".join((*path, str(name)))] = ELSEWHERE
        else:  # what a soft link names is met anyway, unless that lies in another file
            arrays.unread[".".join((*path, str(name)))] = _LINK


def stored_values(dataset: h5py.Dataset, path: tuple[str, ...], arrays: Arrays) -> Array | None:
    """The content of a dataset, or None with the reason noted in `arrays`."""
    # This comes first, because even the shape of a virtual dataset is looked up in other files.
    if dataset.is_virtual or dataset.external:
        arrays.unread[".".join(path)] = ELSEWHERE
        return None
    if dataset.shape is None:
        return None
    itemsize = dataset.dtype.itemsize + _STRING_BYTES * dataset.dtype.hasobject
    # A chunk is unpacked whole, and may be far larger than the dataset.
    largest = max(dataset.shape, dataset.chunks or (), key=math.prod) if dataset.size else (0,)
    arrays.reserve(largest, itemsize)
    try:
        return np.asarray(dataset[()])
    except (OSError, TypeError) as error:
        arrays.unread[".".join(path)] = (
            f"cannot be unpacked ({error}). Save it again, with gzip or no compression"
        )
        return None


def _attributes(node: h5py.HLObject, wanted: list[str]) -> dict[str, object]:
    found = {}
    for key in wanted:
        try:
            found[key] = node.attrs[key]
        except (OSError, TypeError):  # a type that NumPy lacks, in which nobody writes a name
            continue
    return found


def _dimensions(dataset: h5py.Dataset, name: str) -> tuple[str, ...]:
    """The names of the axes, from netCDF's dimension scales or from h5py's labels."""
    if dataset.is_scale and dataset.ndim == 1:
        return (name,)
    if dataset.is_scale:  # netCDF strings, whose last axis counts characters
        return (name, *(f"{name} {axis}" for axis in range(1, dataset.ndim)))
    names = []
    for axis in dataset.dims if {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(dataset.attrs) else ():
        names.append((axis[0].name or "").rpartition("/")[2] if len(axis) else axis.label)
    return tuple(names) if all(names) else ()


def _read_dataset(dataset: h5py.Dataset, path: tuple[str, ...], arrays: Arrays) -> set[str]:
    """Add a dataset to `arrays`, and return the names of its coordinates."""
    keys = (*ATTRIBUTES, *TABLE_ATTRIBUTES, "NAME", "axes", "is_setpoint")
    wanted = [k for k in dataset.attrs if k in keys or k.startswith(("Independent", "Dependent"))]
    attributes = _attributes(dataset, wanted)
    if (as_text(attributes.get("NAME")) or "").startswith(_BARE_DIMENSION):
        return set()
    if (values := stored_values(dataset, path, arrays)) is None:
        return set()
    variable = Variable(path[-1], values, path[:-1], _dimensions(dataset, path[-1]))
    if variable.values.ndim != len(variable.dims):
        variable = replace(variable, dims=())
    swept = as_text(attributes.get("is_setpoint")) == "True"
    variable = replace(described(joined_characters(variable), attributes), swept=swept)
    for column in split_columns(variable, attributes):
        arrays.add(column)
    named = [*np.ravel(attributes.get("axes", [])), attributes.get("coordinates")]  # type: ignore[call-overload]
    return {word for text in map(as_text, named) for word in (text or "").split()}


def _read_details(node: h5py.HLObject, group: tuple[str, ...], arrays: Arrays) -> None:
    """Add the attributes that give a time, its unit, the shots or the initial state."""
    roles = ("time", "shots")
    wanted = [
        key
        for key in node.attrs
        if key in (*_DETAILS, "initial_state") or getattr(read_name(key), "role", None) in roles
    ]
    for key, value in _attributes(node, wanted).items():
        arrays.add(Variable(key, np.asarray(value), group))


def read_hdf5(content: bytes, arrays: Arrays) -> None:
    """Add every dataset to `arrays`, with the names and units in its attributes."""
    coordinates: set[str] = set()
    with h5py.File(io.BytesIO(content), "r") as file:
        waiting: list[tuple[tuple[str, ...], h5py.Group]] = [((), file["/"])]
        seen = {file["/"].id}  # hard links can form a circle
        for path, group in waiting:
            _read_details(group, path, arrays)
            for name, node in members(group, path, arrays):
                if isinstance(node, h5py.Dataset):
                    coordinates |= _read_dataset(node, (*path, name), arrays)
                elif isinstance(node, h5py.Group) and node.id not in seen:
                    seen.add(node.id)
                    waiting.append(((*path, name), node))
            if len(waiting) > limits.VARIABLES:
                raise InputError(
                    f"{arrays.source} has more than {limits.VARIABLES:,} groups. Save fewer."
                )
    arrays.variables = gather_tables(mark_swept(arrays.variables, coordinates), arrays.passed_over)
