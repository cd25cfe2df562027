"""HDF5 files, which include netCDF-4. Nothing outside the file is ever opened."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

import h5py
import numpy as np

from memkern.io.formats import labs
from memkern.io.formats.attributes import Attributes, add_described, add_details, described, texts
from memkern.io.formats.store import Store, check_count, unpacked_size
from memkern.io.variables import Variable, as_label

_ELSEWHERE = "points to another file, which is never opened. Copy its data into this file"
_LINK = "is a link, which is not followed in case it points to another file. Name its target"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_AXIS_KEYS = {"DIMENSION_LIST", "DIMENSION_LABELS"}
_CHUNK_BYTES = 1024  # what the library needs to keep track of each chunk that it reads


def members(group: h5py.Group, path: tuple[str, ...], store: Store) -> Iterator[tuple[str, Any]]:
    """The name and the object of everything that `group` stores in this file."""
    for key in group:
        name = as_label(key)
        whole_name = ".".join((*path, name))
        # What a soft link names is met anyway, unless that lies in another file.
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            store.part.unread[whole_name] = _LINK
        # Even the shape of a virtual dataset is looked up in other files.
        elif isinstance(node := group[key], h5py.Dataset) and (node.is_virtual or node.external):
            store.part.unread[whole_name] = _ELSEWHERE
        else:
            yield name, node


def dataset_size(dataset: h5py.Dataset) -> int:
    """The bytes that reading takes. A chunk is unpacked whole, and may exceed the dataset."""
    chunk = dataset.chunks or dataset.shape
    bookkeeping = _CHUNK_BYTES * (dataset.size // math.prod(chunk)) if dataset.chunks else 0
    return max(bookkeeping, unpacked_size(max(dataset.shape, chunk, key=math.prod), dataset.dtype))


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    attributes = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy lacks, in which nobody writes a name
            attributes[key] = node.attrs[key]
    return attributes


def _dimensions(dataset: h5py.Dataset, name: str, attributes: Attributes) -> tuple[str, ...]:
    """The names of the axes, from netCDF's dimension scales or from h5py's labels."""
    if dataset.is_scale:  # netCDF strings have a further axis, which counts characters
        return (name, "characters")[: dataset.ndim] if dataset.ndim <= 2 else ()
    if _AXIS_KEYS.isdisjoint(attributes):
        return ()
    names = [(axis[0].name or "").split("/")[-1] if axis else axis.label for axis in dataset.dims]
    return tuple(names) if all(names) else ()


def _datasets(root: h5py.Group, store: Store) -> dict[Variable, tuple[h5py.Dataset, dict]]:
    """Each dataset with its attributes, by a variable that has its names but no values yet."""
    datasets: dict[Variable, tuple[h5py.Dataset, dict]] = {}
    groups: list[tuple[tuple[str, ...], h5py.Group]] = [((), root)]
    seen = {root.id}  # hard links can form a circle
    for path, group in groups:
        add_details(_attributes(group), path, store)
        for name, node in members(group, path, store):
            check_count(len(groups) + len(datasets), store.part)
            if isinstance(node, h5py.Dataset) and node.size:
                attributes = _attributes(node)
                if _BARE_DIMENSION not in "".join(texts(attributes, "NAME")):
                    variable = Variable(
                        name, np.empty(0), path, _dimensions(node, name, attributes)
                    )
                    datasets[described(variable, attributes)] = node, attributes
            elif isinstance(node, h5py.Group) and node.id not in seen:
                seen.add(node.id)
                groups.append(((*path, name), node))
    return datasets


def read_hdf5(stream: IO[bytes], store: Store) -> None:
    """Store the datasets, with the names and units in their attributes."""
    arrays: dict[Variable, Attributes] = {}
    with h5py.File(stream, "r") as file:
        datasets = _datasets(file["/"], store)
        sizes = {variable: dataset_size(dataset) for variable, (dataset, _) in datasets.items()}
        for variable in store.admit(sizes):
            dataset, attributes = datasets[variable]
            # Entries that were never written hold the fill value. One of 0 or ±1 may be data.
            if dataset.dtype.kind in "iuf" and abs(float(dataset.fillvalue)) > 1:
                attributes.setdefault("_FillValue", dataset.fillvalue)
            try:
                filled = replace(variable, values=np.asarray(dataset[()]))
            except (OSError, TypeError) as error:
                store.part.unread[variable.path] = (
                    f"cannot be unpacked ({error}). Save it again, with gzip or no compression"
                )
            else:
                arrays |= labs.split_columns(filled, attributes)
    add_described(labs.pandas_columns(arrays, store.part) or arrays, store)
    labs.gather_labber(store.part)
