"""MATLAB files, of version 5 to 7 and of version 7.3, which is HDF5.

Both become the same nest of values: a dict for a structure, an array of objects for a cell array
or a structure array, and an array for numbers or text. `_add` turns that into variables.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from memkern._checks import Array
from memkern.io.formats.store import Store, joined_complex, unpacked_size
from memkern.io.variables import Variable, as_label
from memkern.io.vocabulary import read_name

if TYPE_CHECKING:
    import h5py

Nest = dict[str, "Nest"] | Array | None  # None stands for an object of a MATLAB class

_OPAQUE = (
    "is a MATLAB object, such as a table or a string. Convert it with table2struct(..., "
    "'ToScalar', true) or cellstr"
)
_COMPRESSED = 15  # the tag of a compressed variable
_OBJECT_BYTES = 1024  # counted for each object, since cells can name one many times


def _objects(items: list[Nest], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, dtype=object).reshape(shape)


def _is_cells(value: Nest) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.hasobject


def _unpacked_sizes(stream: IO[bytes]) -> Iterator[int]:
    """The size of each variable in a version 5 file once unpacked, from its tag."""
    tag = "<II" if stream.read(128).endswith(b"IM") else ">II"
    while len(start := stream.read(8)) == 8:
        kind, size = struct.unpack(tag, start)
        end = stream.tell() + size
        if kind == _COMPRESSED:
            _, size = struct.unpack(tag, zlib.decompressobj().decompress(stream.read(4096), 8))
        yield size
        stream.seek(end)


def _from_scipy(value: Array, store: Store) -> Nest:
    if hasattr(value, "toarray"):  # sparse
        store.reserve(unpacked_size(value.shape, value.dtype))
        return value.toarray()
    if type(value) is not np.ndarray:
        return None
    if fields := value.dtype.names:
        records = [{name: _from_scipy(item[name], store) for name in fields} for item in value.flat]
        return _objects([*records], value.shape)
    if value.dtype.hasobject:
        return _objects([_from_scipy(item, store) for item in value.flat], value.shape)
    # Small whole numbers are stored as single bytes, and the tags have counted only those.
    store.reserve(unpacked_size(value.shape, value.dtype) - value.nbytes)
    return value


def _from_hdf5(node: "h5py.HLObject", path: tuple[str, ...], store: Store) -> Nest:
    import h5py
    from scipy.sparse import csc_array

    from memkern.io.formats.hdf5 import dataset_size, members

    store.reserve(_OBJECT_BYTES)
    if "MATLAB_object_decode" in node.attrs:
        return None
    if isinstance(node, h5py.Group):
        children = {name: child for name, child in members(node, path, store) if name[0] != "#"}
        fields = {name: _from_hdf5(child, (*path, name), store) for name, child in children.items()}
        if "MATLAB_sparse" in node.attrs:
            entries, rows, starts = (np.ravel(fields.get(key, [])) for key in ("data", "ir", "jc"))  # type: ignore[arg-type]
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            matrix = csc_array((entries, rows, starts), shape)
            matrix.check_format()  # indices out of range would be used unchecked
            return _from_scipy(matrix, store)
        # A structure array keeps each field as references, which have no class of their own.
        lists = [field for field in fields.values() if _is_cells(field)]
        bare = not any("MATLAB_class" in child.attrs for child in children.values())
        if fields and bare and len(lists) == len(fields):
            items = zip(*map(np.ravel, lists), strict=True)  # type: ignore[arg-type]
            records = [dict(zip(fields, item, strict=True)) for item in items]
            return _objects([*records], np.shape(lists[0]))  # type: ignore[arg-type]
        return fields
    # A reference can lead to a dataset that `members` has not seen.
    if "MATLAB_empty" in node.attrs or node.is_virtual or node.external or not node.size:
        return np.empty(0)
    store.reserve(dataset_size(node))
    values = joined_complex(np.transpose(node[()]))  # MATLAB's first axis is HDF5's last
    if values.dtype.hasobject:
        cells = [_from_hdf5(node.file[reference], path, store) for reference in values.flat]
        return _objects(cells, values.shape)
    if as_label(node.attrs.get("MATLAB_class")) == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    return values


def _stacked(cells: Array, store: Store) -> Array | None:
    """Cells of equal shape as one array, with the axes of the cells first; else None.

    Lists of matrices may differ in length, and tables of them may have empty cells, as those of
    Kraus operators do. Both are filled up with zeros.
    """
    filled = {}
    for place, cell in np.ndenumerate(cells):
        item = _stacked(cell.ravel(), store) if _is_cells(cell) else np.squeeze(cell)
        if item is None or item.dtype.hasobject:
            return None
        if item.size:
            filled[place] = item
    shapes = {item.shape for item in filled.values()}
    dtypes = {item.dtype for item in filled.values()}
    shape = max(shapes, default=())
    lists = len(shape) == 3 and all(map(_is_cells, cells.flat))
    alike = (
        len({own[lists:] for own in shapes}) == len({dtype.kind == "U" for dtype in dtypes}) == 1
    )
    if not alike or not (len(filled) == cells.size or cells.ndim == len(shape) == 2):
        return None
    dtype = np.result_type(*dtypes)
    store.reserve(unpacked_size((*cells.shape, *shape), dtype))
    stack = np.zeros((*cells.shape, *shape), dtype)
    for place, item in filled.items():
        stack[(*place, *map(slice, item.shape))] = item
    return stack


def _by_trajectory(fields: dict[str, Nest]) -> dict[str, Nest]:
    """Regroup cells such as t{k} and rho{k}, with times of their own, as one structure each."""
    cells = {name: np.ravel(field) for name, field in fields.items() if _is_cells(field)}  # type: ignore[arg-type]
    for name, clocks in cells.items():
        if read_name(name).is_time and clocks.size > 1 and min(map(np.size, clocks)) > 1:
            alike = {key: field for key, field in cells.items() if field.size == clocks.size}
            rest = {key: field for key, field in fields.items() if key not in alike}
            items = enumerate(zip(*alike.values(), strict=True), 1)
            return rest | {f"cell {k}": dict(zip(alike, item, strict=True)) for k, item in items}
    return fields


def _add(value: Nest, path: tuple[str, ...], store: Store) -> None:
    if value is None:
        store.part.unread[".".join(path)] = _OPAQUE
    elif isinstance(value, dict):
        for key, field in _by_trajectory(value).items():
            _add(field, (*path, key), store)
    elif not value.dtype.hasobject:
        store.add(Variable.at(path, value))
    elif value.size == 1:
        _add(value.item(), path, store)
    elif (stack := _stacked(value.squeeze(), store)) is not None:
        _add(stack, path, store)
    else:
        *group, name = path
        for number, element in enumerate(value.T.flat, 1):
            _add(element, (*group, f"{name}({number})"), store)


def read_matlab(stream: IO[bytes], store: Store) -> None:
    """Store the variables of a file of version 5 to 7. Each structure becomes a group."""
    from scipy.io import loadmat, whosmat

    store.part.matlab = True
    sizes = list(_unpacked_sizes(stream))
    variables = [Variable(name, np.empty(0)) for name, _, _ in whosmat(stream)]
    names = [variable.name for variable in store.admit(dict(zip(variables, sizes, strict=True)))]
    contents = loadmat(stream, variable_names=names).items()
    _add({name: _from_scipy(value, store) for name, value in contents if name[0] != "_"}, (), store)


def read_matlab_hdf5(stream: IO[bytes], store: Store) -> None:
    """Store the variables of a file of version 7.3."""
    import h5py

    store.part.matlab = True
    with h5py.File(stream, "r") as file:
        _add(_from_hdf5(file, (), store), (), store)
