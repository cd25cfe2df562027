"""Checks on arguments, shared by every entrance to the library."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memkern.errors import InputError

Array = NDArray[Any]


def as_array(value: ArrayLike, name: str, *, real: bool = False, missing: bool = False) -> Array:
    """Return a float or complex copy of `value`, free of infinities and, unless `missing`, NaN."""
    if value is None:
        raise InputError(f"{name} must be an array of numbers, but is None.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "M":
            raise TypeError("these are dates: subtract the time of the preparation")
        array = array.astype(complex if array.dtype.kind in "cO" else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error}).") from None
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = (
            complex(np.nan, np.nan) if array.dtype.kind == "c" else np.nan
        )
    if real and array.dtype.kind == "c":
        if np.any(np.abs(array.imag) > 1e-12 * np.abs(array.real).max(initial=0.0)):
            raise InputError(f"{name} must be real, but has imaginary parts. Pass its real part.")
        array = array.real.copy()
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        remedy = "Mark a missing value with NaN." if missing else "Remove or correct that entry."
        raise InputError(
            f"{name} must be finite, but holds {np.atleast_1d(array)[index]} at index "
            f"{list(index)}. {remedy}"
        )
    return array


def as_times(value: ArrayLike, name: str = "times", *, increasing: bool = False) -> Array:
    """Return non-negative times as a 1-D array; a single number becomes one time."""
    times = np.atleast_1d(as_array(value, name, real=True))
    if times.ndim != 1 or times.size == 0:
        raise InputError(f"{name} must be a 1-D array with entries, but has shape {times.shape}.")
    if times.min() < 0:
        raise InputError(
            f"{name} must not be negative, but reach {times.min():g}. The initial state applies "
            "at t = 0, so measure time from the preparation."
        )
    if increasing and np.any(np.diff(times) <= 0):
        i = int(np.argmax(np.diff(times) <= 0))
        raise InputError(
            f"{name} must be strictly increasing, but {name}[{i + 1}] = {times[i + 1]:g} follows "
            f"{times[i]:g}. Sort the samples by time and average repeated ones."
        )
    return times


def as_count(value: object, name: str, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def as_square(value: ArrayLike, name: str, *, missing: bool = False) -> Array:
    """Return a square matrix, or a stack of them."""
    array = as_array(value, name, missing=missing)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise InputError(f"{name} must have shape (..., n, n), but has shape {array.shape}.")
    return array


def levels(size: int, name: str) -> int:
    """Return the number of levels d of an object that is d² long."""
    d = round(size**0.5)
    if d < 1 or d * d != size:
        raise InputError(f"{name} must have d² entries a side (4 for a qubit), but has {size}.")
    return d
