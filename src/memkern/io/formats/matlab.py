"""MATLAB files, of version 5 to 7 and of version 7.3, which is HDF5.

Both become the same nest of values: a dict for a structure, an array of objects for a cell array
or a structure array, and an array for numbers or text. `_add` turns that into variables.
"""

import io
import struct
import zlib
from typing import TYPE_CHECKING

import numpy as np

from memkern._checks import Array
from memkern.io.headers import read_name
from memkern.io.variables import Arrays, Variable, as_text, check_bytes, joined_complex

if TYPE_CHECKING:
    import h5py

Nest = dict[str, "Nest"] | Array | None  # None stands for an object of a MATLAB class

_OPAQUE = (
    "is a MATLAB object, such as a table or a string. Convert it with table2struct(..., "
    "'ToScalar', true) or cellstr"
)
_COMPRESSED = 15  # the tag of a compressed variable


def _objects(items: list[Nest], shape: tuple[int, ...]) -> Array:
    cells = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        cells[i] = item
    return cells.reshape(shape)


def _unpacked_size(content: bytes) -> int:
    """The size of a version 5 file once unpacked, from the tag of each variable."""
    tag, position, total = "<II" if content[126:128] == b"IM" else ">II", 128, 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(tag, content, position)
        if kind == _COMPRESSED:
            start = content[position + 8 : position + 8 + min(size, 4096)]
            total += struct.unpack(tag, zlib.decompressobj().decompress(start, 8))[1]
        else:
            total += size
        position += 8 + size
    return total


def _from_scipy(value: Array, arrays: Arrays) -> Nest:
    if hasattr(value, "toarray"):  # sparse
        arrays.reserve(value.shape, value.dtype.itemsize)
        return value.toarray()
    if type(value) is not np.ndarray:
        return None
    if fields := value.dtype.names:
        records = [{f: _from_scipy(one[f], arrays) for f in fields} for one in value.ravel()]
        return _objects(list(records), value.shape)
    if value.dtype.hasobject:
        return _objects([_from_scipy(one, arrays) for one in value.ravel()], value.shape)
    arrays.reserve(value.shape, value.dtype.itemsize)
    return value


def _from_hdf5(node: "h5py.HLObject", path: tuple[str, ...], arrays: Arrays) -> Nest:
    import h5py

    from memkern.io.formats.hdf5 import members, stored_values

    arrays.reserve((1,), 1024)  # for the object itself, since cells can name one many times
    if "MATLAB_object_decode" in node.attrs:
        return None
    if isinstance(node, h5py.Group):
        children = {name: one for name, one in members(node, path, arrays) if name[0] != "#"}
        fields = {name: _from_hdf5(one, (*path, name), arrays) for name, one in children.items()}
        if "MATLAB_sparse" in node.attrs:
            return _dense(fields, int(node.attrs["MATLAB_sparse"]), arrays)
        # A structure array keeps each field as references, which have no class of their own.
        lists = [v for v in fields.values() if isinstance(v, np.ndarray) and v.dtype.hasobject]
        bare = not any("MATLAB_class" in one.attrs for one in children.values())
        if fields and bare and len(lists) == len(fields):
            rows = zip(*(one.ravel() for one in lists), strict=True)
            return _objects([dict(zip(fields, row, strict=True)) for row in rows], lists[0].shape)
        return fields
    values = None if "MATLAB_empty" in node.attrs else stored_values(node, path, arrays)
    if values is None:
        return np.empty(0)
    values = joined_complex(values.T)  # MATLAB's first axis is HDF5's last
    if values.dtype.hasobject:
        cells = [_from_hdf5(node.file[one], path, arrays) for one in values.ravel()]
        return _objects(cells, values.shape)
    if as_text(node.attrs.get("MATLAB_class")) == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    return values


def _dense(parts: dict[str, Nest], rows: int, arrays: Arrays) -> Array:
    """A sparse matrix, from its entries and its compressed columns."""
    entries, indices, starts = (np.ravel(parts.get(key, [])) for key in ("data", "ir", "jc"))  # type: ignore[arg-type]
    arrays.reserve((rows, len(starts) - 1), entries.itemsize)
    matrix = np.zeros((rows, len(starts) - 1), dtype=entries.dtype)
    columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts.astype(int)))
    matrix[indices.astype(int), columns] = entries
    return matrix


def _stacked(cells: Array, arrays: Arrays) -> Array | None:
    """Cells of equal shape as one array, with the axes of the cells first; else None.

    Lists of matrices may differ in length, as Kraus operators do, and are filled up with zeros.
    """
    nested = [isinstance(one, np.ndarray) and one.dtype.hasobject for one in cells.ravel()]
    items = [
        _stacked(one.ravel(), arrays) if inner else np.squeeze(one)
        for one, inner in zip(cells.ravel(), nested, strict=True)
    ]
    filled = [one for one in items if one is not None and one.size]
    if not filled or any(one is None or one.dtype.hasobject for one in items):
        return None
    if len({one.dtype.kind == "U" for one in filled}) > 1:
        return None
    shape = max(one.shape for one in filled)
    lists = all(nested) and len(shape) == 3
    if any(one.shape[lists:] != shape[lists:] for one in filled):
        return None
    if len(filled) < len(items) and not (cells.ndim == 2 and len(shape) == 2):
        return None
    dtype = np.result_type(*{one.dtype for one in filled})
    if lists or len(filled) < len(items):  # the zeros take room too
        arrays.reserve((len(items), *shape), dtype.itemsize)
    stack = np.zeros((len(items), *shape), dtype=dtype)
    for i, one in enumerate(items):
        if one is not None and one.size:
            stack[(i, slice(len(one))) if lists else i] = one
    return stack.reshape(*cells.shape, *shape)


def _by_trajectory(fields: dict[str, Nest]) -> dict[str, Nest]:
    """Regroup cells such as t{k} and rho{k}, with times of their own, as one structure each."""
    cells = {
        n: v.ravel() for n, v in fields.items() if isinstance(v, np.ndarray) and v.dtype == "O"
    }
    for name, clocks in cells.items():
        is_time = getattr(read_name(name), "role", None) == "time"
        if is_time and len(clocks) > 1 and all(np.size(one) > 1 for one in clocks):
            alike = {n: v for n, v in cells.items() if len(v) == len(clocks)}
            rest = {n: v for n, v in fields.items() if n not in alike}
            return rest | {
                f"cell {k + 1}": {n: v[k] for n, v in alike.items()} for k in range(len(clocks))
            }
    return fields


def _add(value: Nest, path: tuple[str, ...], arrays: Arrays) -> None:
    if value is None:
        arrays.unread[".".join(path)] = _OPAQUE
    elif isinstance(value, dict):
        for name, field in _by_trajectory(value).items():
            _add(field, (*path, name), arrays)
    elif not value.dtype.hasobject:
        arrays.add(Variable(path[-1], value, path[:-1]))
    elif value.size == 1:
        _add(value.ravel()[0], path, arrays)
    elif (stack := _stacked(value.squeeze(), arrays)) is not None:
        arrays.add(Variable(path[-1], stack, path[:-1]))
    else:
        for k, element in enumerate(value.ravel(order="F")):
            _add(element, (*path[:-1], f"{path[-1]}({k + 1})"), arrays)


def read_matlab(content: bytes, arrays: Arrays) -> None:
    """Add the variables to `arrays`. A structure becomes a group, and so does each of an array."""
    arrays.matlab = True
    if content.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(io.BytesIO(content), "r") as file:
            _add(_from_hdf5(file["/"], (), arrays), (), arrays)
    else:
        from scipy.io import loadmat

        check_bytes(_unpacked_size(content), arrays.source)
        found = loadmat(io.BytesIO(content))
        nest = {n: _from_scipy(v, arrays) for n, v in found.items() if not n.startswith("__")}
        _add(nest, (), arrays)
