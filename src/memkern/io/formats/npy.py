"""NumPy's .npy and .npz files. Nothing is unpickled, and sizes are checked first."""

import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from memkern.io.formats.store import Store, unpacked_size
from memkern.io.variables import Variable

_PICKLED = (
    "holds Python objects, which are never unpickled, as that can run code. Save plain numbers "
    "instead; for a Qobj, its .full()"
)


def _read_arrays(streams: dict[str, IO[bytes]], store: Store) -> None:
    sizes = {}
    for name, stream in streams.items():
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        if dtype.hasobject:
            store.part.unread[name] = _PICKLED
        else:
            sizes[Variable(name, np.empty(0))] = unpacked_size(shape, dtype)
    for variable in store.admit(sizes):
        stream = streams[variable.name]
        stream.seek(0)
        store.add(Variable(variable.name, npy.read_array(stream, allow_pickle=False)))


def read_npy(stream: IO[bytes], store: Store) -> None:
    """Store the one array, which has no name."""
    _read_arrays({"": stream}, store)


def read_npz(archive: zipfile.ZipFile, store: Store) -> None:
    """Store each array of the archive."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    _read_arrays({name.removesuffix(".npy"): archive.open(name) for name in names}, store)
