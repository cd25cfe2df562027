"""Data in memory: pandas and xarray objects, recognised without importing either, and dicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.objects import plain
from memkern.errors import InputError
from memkern.io.headers import read_name, tidy
from memkern.io.table import Table
from memkern.io.variables import Arrays, Variable, described, durations


def is_frame(value: object) -> bool:
    """Whether `value` is a pandas ``DataFrame`` or ``Series``."""
    return hasattr(value, "iloc") and hasattr(value, "index")


def is_dataset(value: object) -> bool:
    """Whether `value` is an xarray ``Dataset`` or ``DataArray``."""
    return hasattr(value, "coords") and hasattr(value, "dims")


def is_data(value: object) -> bool:
    """Whether `value` holds data itself, as opposed to naming files."""
    records = isinstance(value, np.ndarray) and value.dtype.names is not None
    return is_frame(value) or is_dataset(value) or records or isinstance(value, Mapping)


def _column(name: object, series: Any) -> tuple[str, list[str] | Array]:
    words = name if isinstance(name, tuple) else (name,)
    heading = tidy(" ".join(str(word) for word in words if word is not None))
    if series.dtype.kind == "m":
        numbers, unit = durations(series.to_numpy())
        # The type knows the unit, whatever the name claims.
        return f"{'t' if read_name(heading) or not heading else heading} ({unit})", numbers
    if series.dtype.kind in "biufc":
        kind = complex if series.dtype.kind == "c" else float
        return heading, series.to_numpy(dtype=kind, na_value=np.nan)
    cells = zip(series.tolist(), series.isna(), strict=True)
    return heading, ["" if gap else str(cell).strip() for cell, gap in cells]


def frame_table(frame: Any, source: str) -> Table:
    """A ``DataFrame`` or ``Series`` as a table, with its index unless that only counts rows."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.size > limits.VALUES or frame.shape[1] > limits.COLUMNS:
        raise InputError(
            f"{source} has shape {frame.shape}; the limits are {limits.COLUMNS:,} columns and "
            f"{limits.VALUES:,} cells."
        )
    if not frame.size:
        raise InputError(f"{source} is empty.")
    named = [_column(name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    timed = any(getattr(read_name(name), "role", None) == "time" for name, _ in named)
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and values.dtype.kind in "fm" and not timed:
            name = "t"
        if name is not None and name not in frame.columns:
            named.insert(0, _column(name, values))
    headless = all(name.isdigit() for name, _ in named)
    names = None if headless else [name for name, _ in named]
    return Table(source, source, names, [cells for _, cells in named], np.arange(len(frame)), "row")


def read_dataset(dataset: Any, arrays: Arrays) -> None:
    """Add the variables and coordinates of an xarray object to `arrays`."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name="data" if dataset.name is None else dataset.name)
    for name, stored in dataset.variables.items():
        arrays.reserve(stored.shape, stored.dtype.itemsize)  # it may still be on disk
        dims = tuple(map(str, stored.dims))
        variable = Variable(str(name), stored.values, dims=dims, swept=name in dataset.coords)
        arrays.add(described(variable, stored.attrs))
    for name in ("time_unit", "shots"):
        if name in dataset.attrs:
            arrays.add(Variable(name, np.asarray(dataset.attrs[name])))


def read_mapping(mapping: Mapping, arrays: Arrays, group: tuple[str, ...] = ()) -> None:
    """Add the arrays of a dict to `arrays`. A dict or a ``DataFrame`` inside it is a group."""
    for key, value in mapping.items():
        if is_frame(value) and value.ndim == 2:
            table = frame_table(value, f"{arrays.source} [{key}]")
            value = dict(zip(table.names or (), table.columns, strict=False))
        if isinstance(value, Mapping):
            read_mapping(value, arrays, (*group, str(key)))
            continue
        try:
            values = np.asarray(plain(value))
        except ValueError:
            arrays.unread[".".join((*group, str(key)))] = "is not rectangular"
            continue
        arrays.reserve(values.shape, values.itemsize)
        arrays.add(Variable(str(key), values, group))
