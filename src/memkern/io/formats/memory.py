"""JSON, and data in memory: dicts, and objects of pandas and xarray, without importing either."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from memkern.data.objects import plain
from memkern.errors import InputError
from memkern.io.formats.attributes import add_described, add_details
from memkern.io.formats.grid import check_cells
from memkern.io.formats.store import Store, unpacked_size
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.variables import Variable
from memkern.io.vocabulary import read_name

_ROW_NUMBERS = 3  # with fewer keys, "0" and "1" are more likely states or outcomes


def is_frame(value: object) -> bool:
    """Whether `value` is a pandas ``DataFrame`` or ``Series``."""
    return hasattr(value, "iloc")


def is_dataset(value: object) -> bool:
    """Whether `value` is an xarray ``Dataset`` or ``DataArray``."""
    return hasattr(value, "coords")


def is_data(value: object) -> bool:
    """Whether `value` holds data itself, as opposed to naming files."""
    records = isinstance(value, np.ndarray) and value.dtype.names is not None
    return is_frame(value) or is_dataset(value) or records or isinstance(value, Mapping)


def _column(name: object, series: Any) -> Variable:
    words = name if isinstance(name, tuple) else (name,)
    heading = " ".join(str(word) for word in words if word is not None)
    kind = series.dtype.kind
    if kind == "m" and read_name(heading or "t").role:  # the type knows the unit better
        heading = "t"
    if kind in "mbiufc":
        return Variable(heading, series.to_numpy(float if kind == "b" else None))
    return Variable(heading, np.where(series.isna(), "", series.astype(str)).astype(object))


def frame_table(frame: Any, part: Part) -> Part:
    """A ``DataFrame`` or ``Series`` as a table, with its index unless that only counts rows."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    length, width = frame.shape
    check_cells(length, width, part.source)
    columns = [_column(name, series) for name, series in frame.items()]
    timed = any(column.is_time for column in columns)
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and values.dtype.kind in "fm" and not timed:
            name = "t"
        if name is not None and name not in frame.columns:
            columns.insert(0, _column(name, values))
    store = Store(replace(part, variables=[], lines=np.arange(length), word="row"), Options())
    for column in columns:
        store.add(column)
    store.part.headless = all(column.name.isdigit() for column in columns)
    return store.part


def _read_dataset(dataset: Any, group: tuple[str, ...], store: Store) -> None:
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name="data" if dataset.name is None else dataset.name)
    arrays = {}
    for name, stored in dataset.variables.items():
        store.reserve(unpacked_size(stored.shape, stored.dtype))  # it may still be on disk
        dims = tuple(map(str, stored.dims))
        variable = Variable(str(name), stored.values, group, dims, swept=name in dataset.coords)
        arrays[variable] = stored.attrs
    add_details(dataset.attrs, group, store)
    add_described(arrays, store)


def _is_record(value: object) -> bool:
    """Whether `value` is a number or text, or a dict of only such: the stuff of one row."""
    if isinstance(value, Mapping):
        return all(map(_is_record, value.values()))
    return value is None or np.isscalar(value)


def _read_list(items: list[Any], path: tuple[str, ...], store: Store) -> None:
    """Store dicts as the rows of a table, or if they hold arrays, as a group each."""
    if all(map(_is_record, items)):
        records = [item or {} for item in items]
        keys = dict.fromkeys(key for record in records for key in record)
        check_cells(len(records), len(keys) or 1, store.part.source)
        for key in keys:
            read_nested([record.get(key) for record in records], (*path, str(key)), store)
    else:
        *group, name = path or ("entry",)
        for number, item in enumerate(items, 1):
            read_nested(item, (*group, f"{name}({number})"), store)


def _read_array(value: Any, path: tuple[str, ...], store: Store) -> None:
    # An array of strings would give each the room of the longest.
    text = isinstance(value, list) and str in map(type, value)
    try:
        values = np.asarray(plain(value), dtype=object if text else None)
    except ValueError:
        store.part.unread[".".join(path)] = "is not rectangular"
        return
    store.reserve(unpacked_size(values.shape, values.dtype))
    if np.ma.is_masked(value):
        values = np.where(value.mask, np.nan, values)
    store.add(Variable.at(path, values))


def read_nested(value: Any, path: tuple[str, ...], store: Store) -> None:
    """Store the arrays in `value`, which stands at `path`. A dict or a table in it is a group."""
    if is_dataset(value):
        _read_dataset(value, path, store)
    elif is_frame(value) and value.ndim == 2:
        for column in frame_table(value, store.part).variables:
            store.add(replace(column, group=path))
    elif isinstance(value, Mapping):
        # These are the two ways in which pandas writes JSON, besides records.
        if isinstance(value.get("columns"), list) and "data" in value:
            value = dict(zip(value["columns"], np.array(value["data"], object).T, strict=False))
        if len(value) >= _ROW_NUMBERS and "".join(map(str, value)).isdigit() and _is_record(value):
            read_nested(list(value.values()), path, store)
            return
        for key, item in value.items():
            read_nested(item, (*path, str(key)), store)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        _read_list(value, path, store)
    else:
        _read_array(value, path, store)


def read_json(text: str, store: Store) -> bool:
    """Store the arrays in JSON, or in a line of JSON for each record. Return whether it is JSON."""
    if not re.match(r'\s*(?:\{\s*"|\[\s*[\[{])', text):
        return False
    records = re.sub(r"\}\s*\n\s*\{", "},{", text)
    try:
        documents = json.loads(f"[{records}]")
    except json.JSONDecodeError as error:
        if not store.part.file.lower().endswith((".json", ".jsonl")):
            return False  # a table may have its settings in front, as JSON
        raise InputError(
            f"{store.part.file} is not valid JSON ({error.msg}, near line {error.lineno}). It may "
            "be cut short; save it again."
        ) from None
    store.part.notes = ("JSON",)
    read_nested(documents[0] if len(documents) == 1 else documents, (), store)
    return True
