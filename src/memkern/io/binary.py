"""The arrays in .npy, .npz and .mat files. Nothing is unpickled, and sizes are checked first."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from memkern._checks import Array
from memkern.data import limits
from memkern.errors import InputError

_EXPORT = "Export the numbers as CSV, .npy, .npz or .mat."
_FOREIGN = {
    b"\x80\x02": "a pickle",
    b"\x80\x03": "a pickle",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
    b"\x89HDF": "an HDF5 file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF file",
    b"PAR1": "a Parquet file",
}


def is_binary(start: bytes, source: str) -> bool:
    """Whether a file that starts so holds arrays. Formats that are not read are refused."""
    for mark, kind in _FOREIGN.items():
        if start.startswith(mark):
            why = "is never opened, as that can run code" if "pickle" in kind else "is not read"
            raise InputError(f"{source} is {kind}, which {why}. {_EXPORT}")
    if start.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source} is a MATLAB 7.3 (HDF5) file. Save it with save(..., '-v7').")
    return start.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06", b"MATLAB 5"))


def _check_bytes(size: int, source: str) -> None:
    if size > limits.ARRAY_BYTES:
        raise InputError(
            f"{source} unpacks to {size >> 20:,} MB; the limit is {limits.ARRAY_BYTES >> 20} MB. "
            "Keep fewer samples."
        )


def _read_npy(file: IO[bytes], source: str) -> Array | None:
    """The array in `file`, or None if it holds Python objects."""
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return None
    _check_bytes(math.prod(shape) * max(dtype.itemsize, 8), source)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_npz(content: bytes, source: str) -> dict[str, Array | None]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
        if not members:
            sheet = any(name.startswith(("xl/", "content.xml")) for name in archive.namelist())
            kind = "a spreadsheet workbook" if sheet else "an archive without arrays"
            raise InputError(f"{source} is {kind}, which is not read. {_EXPORT}")
        _check_bytes(sum(member.file_size for member in members), source)
        arrays = {}
        for member in members:
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = _read_npy(file, source)
        return arrays


def _mat_bytes(content: bytes) -> int:
    """The unpacked size of a MATLAB file, from the tag of each variable."""
    tag, position, total = "<II" if content[126:128] == b"IM" else ">II", 128, 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(tag, content, position)
        start = content[position + 8 : position + 8 + min(size, 4096)]
        total += (
            struct.unpack(tag, zlib.decompressobj().decompress(start, 8))[1] if kind == 15 else size
        )
        position += 8 + size
    return total


def _flatten(value: Any, name: str, arrays: dict[str, Array | None]) -> None:
    """Put MATLAB's structures and cell arrays into `arrays`, as ``parent.field``."""
    if isinstance(value, dict):
        for key, field in value.items():
            if not key.startswith("__"):
                _flatten(field, f"{name}.{key}".lstrip("."), arrays)
        return
    try:
        array = np.asarray(value)
        arrays[name] = np.array(array.tolist()) if array.dtype.hasobject else array
    except ValueError:
        return
    if (kept := arrays[name]) is not None and kept.dtype.hasobject:
        del arrays[name]


def read_arrays(content: bytes, source: str) -> dict[str, Array | None]:
    """The arrays in a file, by name. One that could be read only by unpickling is None."""
    arrays: dict[str, Array | None] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about old headers and repeated names
            if content.startswith(b"PK"):
                arrays = _read_npz(content, source)
            elif content.startswith(b"MATLAB"):
                from scipy.io import loadmat

                _check_bytes(_mat_bytes(content), source)
                _flatten(loadmat(io.BytesIO(content), simplify_cells=True), "", arrays)
            else:
                arrays = {"": _read_npy(io.BytesIO(content), source)}
    except InputError:
        raise
    except Exception as error:  # NumPy, SciPy and zipfile report damage in a dozen ways
        raise InputError(f"{source} is damaged or cut short ({error}). Save it again.") from None
    for name, array in list(arrays.items()):
        if array is not None and array.dtype.names:
            del arrays[name]
            arrays.update({field: array[field] for field in array.dtype.names})
    return arrays
