"""Classic netCDF files (version 3). Version 4 is HDF5."""

import io

import numpy as np

from memkern.io.variables import ATTRIBUTES, Arrays, Variable, as_text, described, mark_swept


def joined_characters(variable: Variable) -> Variable:
    """netCDF stores strings as characters along a last axis. Join them."""
    values = variable.values
    if values.dtype != "S1" or not variable.dims or not values.size:
        return variable
    strings = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    return Variable(variable.name, strings, variable.group, variable.dims[:-1])


def read_netcdf(content: bytes, arrays: Arrays) -> None:
    """Add each variable to `arrays`. Nothing is compressed, so none is larger than the file."""
    from scipy.io import netcdf_file

    coordinates: set[str] = set()
    with netcdf_file(io.BytesIO(content), mmap=False) as file:
        for name, stored in file.variables.items():
            arrays.reserve(stored.data.shape, stored.data.itemsize)
            attributes = {key: getattr(stored, key) for key in ATTRIBUTES if hasattr(stored, key)}
            coordinates |= set((as_text(attributes.get("coordinates")) or "").split())
            variable = Variable(name, np.array(stored.data), dims=stored.dimensions)
            arrays.add(described(joined_characters(variable), attributes))
    arrays.variables = mark_swept(arrays.variables, coordinates)
