"""NumPy's .npy and .npz files. Nothing is unpickled, and sizes are checked first."""

import io
import zipfile
from typing import IO

from numpy.lib import format as npy

from memkern.io.variables import Arrays, Variable, check_bytes

_PICKLED = (
    "holds Python objects, which are never unpickled, as that can run code. Save plain numbers "
    "instead; for a Qobj, its .full()"
)


def _read_array(file: IO[bytes], name: str, arrays: Arrays) -> None:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        arrays.unread[name or "its array"] = _PICKLED
        return
    arrays.reserve(shape, dtype.itemsize)
    file.seek(0)
    arrays.add(Variable(name, npy.read_array(file, allow_pickle=False)))


def read_npy(content: bytes, arrays: Arrays) -> None:
    """Add the one array, which has no name, to `arrays`."""
    _read_array(io.BytesIO(content), "", arrays)


def read_npz(content: bytes, arrays: Arrays) -> None:
    """Add each array of the archive to `arrays`."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
        check_bytes(sum(member.file_size for member in members), arrays.source)
        for member in members:
            with archive.open(member) as file:
                _read_array(file, member.filename.removesuffix(".npy"), arrays)
