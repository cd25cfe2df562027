"""Classic netCDF files (version 3). Version 4 is HDF5."""

from typing import IO

from memkern.io.formats.attributes import add_described, add_details
from memkern.io.formats.store import Store
from memkern.io.variables import Variable

# What netCDF leaves in 16-bit and 32-bit integers that were never written.
_DEFAULT_FILL = {"h": -32767, "i": -2147483647}


def read_netcdf(stream: IO[bytes], store: Store) -> None:
    """Store each variable. Nothing is compressed, so together they are as large as the file."""
    from scipy.io import netcdf_file

    store.reserve(int(store.packed))
    with netcdf_file(stream, mmap=False) as file:
        arrays = {
            Variable(name, stored.data, dims=stored.dimensions): {
                "_FillValue": _DEFAULT_FILL.get(stored.typecode(), []),
                **stored._attributes,
            }
            for name, stored in file.variables.items()
        }
        add_details(file._attributes, (), store)
        add_described(arrays, store)
