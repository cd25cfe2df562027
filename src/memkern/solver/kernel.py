"""Calling a user's kernel, whether or not it was written for arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError

Kernel = Callable[[Array], Array]


def matrices(value: Any) -> Any:
    """`value` with a QuTiP ``Qobj``, or each in a list of them, replaced by its matrix."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "full"):
        return [matrices(one) for one in value]
    return value.full() if hasattr(value, "full") else value


def _pointwise(function: Callable[[Any], Any], lags: Array, n: int) -> Array:
    values = []
    for lag in lags:
        value = np.asarray(matrices(function(lag)))
        if value.shape not in ((n, n), (1, n, n)) and not value.size == n == 1:
            raise InputError(
                f"A is {n} × {n}, so B must take lags (...) to an array (..., {n}, {n}), but for "
                f"one lag it gave shape {value.shape}."
            )
        values.append(value.reshape(n, n))
    return np.array(values)


def as_kernel(function: Callable[[Any], Any], n: int) -> Kernel:
    """Wrap `function` so that it takes lags (L,) to finite values (L, n, n).

    A function that cannot take an array of lags is called with one lag at a time.
    """

    def kernel(lags: Array) -> Array:
        count = len(lags)
        if count == n > 1:  # A result (n, n, L) could pass for (L, n, n).
            return kernel(np.append(lags, lags[-1]))[:-1]
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(matrices(function(lags.copy())))
            except (TypeError, ValueError, IndexError):
                values = np.empty(0)
            if values.shape != (count, n, n) and not (n == 1 and values.size == count):
                values = _pointwise(function, lags, n)
        try:
            values = np.asarray(values, complex if values.dtype.kind in "cO" else float)
        except (TypeError, ValueError) as error:
            raise InputError(f"B must return numbers ({error}).") from None
        values = values.reshape(count, n, n)
        if not np.isfinite(values).all():
            lag = lags[~np.isfinite(values).all(axis=(1, 2))].min()
            raise InputError(
                f"B must be finite, but is not at lag {lag:g}. Give it its limit there, or end "
                "the times before that lag."
            )
        return values

    return kernel
