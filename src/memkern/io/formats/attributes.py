"""What attributes say about an array, by the CF conventions of netCDF and by common habit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.data.units import si_unit
from memkern.io.formats.store import Store
from memkern.io.variables import Variable, as_label
from memkern.io.vocabulary import read_name

Attributes = Mapping[str, Any]

# The attributes in which netCDF, Quantify, QCoDeS and plottr put a name or a unit.
_TITLE_KEYS = ("name", "long_name", "label", "standard_name")
_UNIT_KEYS = ("units", "unit", "Units", "Unit")
_NO_UNIT = ("", "1", "-", "none", "dimensionless")
# The attributes that pack numbers and mark gaps, each with the value that has no effect.
_PACKING: dict[str, Any] = {
    "scale_factor": 1,
    "add_offset": 0,
    "_FillValue": [],
    "missing_value": [],
    "valid_min": -np.inf,
    "valid_max": np.inf,
    "valid_range": [-np.inf, np.inf],
}
_FLOAT_FILL = 9.9e36  # netCDF leaves 9.97e36 in entries that were never written
# Attributes of a file or a group that say what a variable of that name would.
_DETAILS = {
    "time",
    "shots",
    "time unit",
    "time step",
    "initial",
    "qubit",
    "pulses",
    "rabi frequency",
}


def texts(attributes: Attributes, *keys: str) -> list[str]:
    """The entries of these attributes, as text."""
    return [as_label(entry) for key in keys for entry in np.ravel(attributes.get(key, []))]


def _words(attributes: Attributes, *keys: str) -> list[str]:
    return [word for text in texts(attributes, *keys) for word in text.split()]


def described(variable: Variable, attributes: Attributes) -> Variable:
    """`variable` with the names and the unit that its attributes give."""
    units = (unit for unit in texts(attributes, *_UNIT_KEYS) if unit.lower() not in _NO_UNIT)
    unit = next(units, "")
    if " since " in unit:  # dates, not times since a preparation
        return replace(variable, name=f"{variable.name} stamp")
    titles = tuple(title for title in texts(attributes, *_TITLE_KEYS) if title)
    return replace(variable, titles=titles, unit=si_unit(unit) or unit or None)


def _unpacked(stored: Array, attributes: Attributes) -> Array:
    """The numbers that the `stored` ones stand for, with NaN in the gaps."""
    given = {key: np.ravel(attributes.get(key, default)) for key, default in _PACKING.items()}
    numbers = (n if n.dtype.kind in "iuf" else np.ravel(_PACKING[key]) for key, n in given.items())
    (scale,), (offset,), *marks = numbers
    if stored.dtype.kind == "f":  # the marks may have been written with more digits
        marks = [mark.astype(stored.dtype) for mark in marks]
    elif "true" in map(str.lower, texts(attributes, "_Unsigned")):
        modulus = 256.0**stored.itemsize
        stored, *marks = (
            np.where(np.isfinite(n) & (n < 0), n + modulus, n) for n in (stored, *marks)
        )
    fill, missing, (least,), (most,), (low, high) = marks
    gaps = (
        np.isin(stored, [*fill, *missing]) | (stored < max(least, low)) | (stored > min(most, high))
    )
    gaps |= np.isfinite(stored) & (stored > _FLOAT_FILL)
    if gaps.any() or (scale, offset) != (1, 0):
        return np.where(gaps, np.nan, stored * float(scale) + offset)
    return stored


def _decoded(variable: Variable, attributes: Attributes) -> Variable:
    values = variable.values
    if values.dtype == "S1" and variable.dims and values.size:  # characters along the last axis
        strings = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        return replace(variable, values=strings, dims=variable.dims[:-1])
    if values.dtype.kind in "iuf":
        return replace(variable, values=_unpacked(values, attributes))
    return variable


def add_described(arrays: Mapping[Variable, Attributes], store: Store) -> None:
    """Store variables as their attributes describe them, and mark those that are settings."""
    variables = {stored: _decoded(stored, attributes) for stored, attributes in arrays.items()}
    coordinates = set()
    for stored, attributes in arrays.items():
        coordinates.update(_words(attributes, "axes", "coordinates"))
        if "True" in texts(attributes, "is_setpoint"):
            coordinates.add(stored.name)
        # Points off a grid are stored as their flat indices in one (CF 8.2), as by QCoDeS.
        names = _words(attributes, "compress")
        axes = [variables[v] for name in names for v in arrays if v.name == name]
        if axes:
            indices = np.unravel_index(stored.values, [axis.values.size for axis in axes])
            for axis, index in zip(axes, indices, strict=True):
                axis.values = axis.values[index]
                axis.dims = stored.dims
            coordinates.update(names)
            del variables[stored]
    for stored, variable in variables.items():
        variable.swept |= variable.name in coordinates or variable.dims == (variable.name,)
        store.add(described(variable, arrays[stored]))


def add_details(attributes: Attributes, group: tuple[str, ...], store: Store) -> None:
    """Store the attributes of a file or a group, as variables if they bear on the reading."""
    for key, value in attributes.items():
        meaning = read_name(str(key))
        if _DETAILS.intersection((meaning.role, meaning.topic)):
            store.add(Variable(key, np.asarray(value), group))
        elif isinstance(value, str | bytes):
            store.part.attributes[".".join((*group, str(key)))] = as_label(value)
