"""From measured matrix entries, some of them missing, to real coordinates with errors."""

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array
from memkern.errors import DataWarning, InputError, warn
from memkern.quantum import hermitian_basis

_ROUND_OFF = 1e-14  # the "spread" of equal numbers, where real errors are a million times more
_EXACT = 1e-4  # a value with this share of the usual error is held as firmly as a fit can bear
_RANGE = (1e-30, 1e30)  # within which squares of weights stay finite


def as_errors(sigma: ArrayLike, measured: Array, leading: tuple[int, ...] = ()) -> Array:
    """Standard errors, broadcast to the shape of the mask `measured` and positive inside it.

    An array whose shape is `leading` (K, N), or (N,), gives one error for each sample.
    """
    errors = as_array(sigma, "sigma", real=True, missing=True)
    try:
        errors = np.broadcast_to(errors, measured.shape)
    except ValueError:
        if errors.shape not in (leading, leading[1:]):
            raise InputError(
                f"sigma has shape {errors.shape}, which does not match the data's "
                f"{measured.shape}. Give one number, or one standard error for each value."
            ) from None
        errors = np.expand_dims(errors, (*range(2 - measured.ndim, 0),))
    errors = np.where(measured, errors, np.nan)
    given = errors[measured]
    if np.isnan(given).any() or (given < 0).any() or not given.any():
        raise InputError(
            "sigma must be a positive standard error wherever there is a value, but is negative, "
            "NaN or zero throughout. Correct it, or leave it out to weigh all values alike."
        )
    zero = _ROUND_OFF if given.max() > 1e6 * _ROUND_OFF else 0.0
    if zeros := int((given <= zero).sum()):
        floor = np.percentile(given[given > zero], 10)
        warn(
            f"{zeros} of the standard errors are zero, as happens when all shots agree. "
            f"They were set to {floor:.2g}, the tenth percentile of the others.",
            DataWarning,
        )
        errors[errors <= zero] = floor
    usual = min(np.median(errors[measured]), 1.0)
    return np.maximum(errors, _EXACT * usual).clip(*_RANGE)


def _either(first: Array, second: Array) -> Array:
    """The mean of two estimates, or the one that is there."""
    return (np.fmin(first, second) + np.fmax(first, second)) / 2


def _check_physical(states: Array) -> None:
    trace = np.trace(states, axis1=-2, axis2=-1).real - 1
    skew = np.abs(states - states.conj().mT).max(axis=(-1, -2)) / 2
    for miss, fault, remedy in (
        (trace, "do not have trace 1", "Normalise them, or include the levels they leak into"),
        (skew, "are not Hermitian", "Check the order of the entries"),
    ):
        known = miss[~np.isnan(miss)]
        size = float(np.sqrt(np.mean(known**2))) if known.size else 0.0
        if size > 0.25:
            raise InputError(f"The states {fault} (off by {size:.2g}, rms). {remedy}.")
        if size > 0.05:
            warn(
                f"The states {fault} (off by {size:.2g}, rms), so the nearest Hermitian matrices "
                f"of trace 1 are used. If that is more than noise: {remedy.lower()}.",
                DataWarning,
            )


def _diagonal_coordinates(populations: Array) -> Array:
    """The d − 1 traceless diagonal coordinates. Number i needs the populations of levels 0 to i."""
    d = populations.shape[-1]
    missing = np.isnan(populations)
    shortfall = 1 - np.nansum(populations, axis=-1, keepdims=True)
    count = missing.sum(axis=-1, keepdims=True)
    filled = np.where(missing & (count == 1), shortfall, populations) + (count == 0) * shortfall / d
    if np.any(np.maximum.accumulate(np.isnan(filled), axis=-1) & ~np.isnan(filled)):
        warn(
            "Where two or more populations are missing, only those of the levels below the first "
            "gap are used. Number the measured levels first to use them all.",
            DataWarning,
        )
    weights = np.diagonal(hermitian_basis(d)[d * d - d + 1 :], axis1=1, axis2=2).real
    higher = 1 - np.cumsum(filled, axis=-1)[..., :-1]
    return np.diag(weights) * filled[..., :-1] + weights[:, -1] * higher


def entries_to_coordinates(states: Array, sigma: ArrayLike | None) -> tuple[Array, Array | None]:
    """Coordinates (K, N, d²) and their errors, from states (K, N, d, d) with NaN for gaps."""
    d = states.shape[-1]
    states = states.astype(complex)
    # A NaN typed into a complex array is nan + 0j, and means that the whole entry is missing.
    states[np.isnan(states.real) & (states.imag == 0)] = complex(np.nan, np.nan)
    _check_physical(states)
    i, j = np.triu_indices(d, 1)
    upper, lower = states[..., i, j], states[..., j, i]
    diagonal = d * d - d + 1
    coordinates = np.empty((*states.shape[:2], d * d))
    coordinates[..., 0] = 1 / np.sqrt(d)
    coordinates[..., 1:diagonal:2] = np.sqrt(2) * _either(upper.real, lower.real)
    coordinates[..., 2:diagonal:2] = np.sqrt(2) * _either(-upper.imag, lower.imag)
    coordinates[..., diagonal:] = _diagonal_coordinates(np.diagonal(states.real, 0, -2, -1))
    if sigma is None:
        return coordinates, None
    entry = as_errors(sigma, ~(np.isnan(states.real) & np.isnan(states.imag)), states.shape[:2])
    errors = np.full(coordinates.shape, np.nan)
    coherence = np.sqrt(2) * _either(entry[..., i, j], entry[..., j, i])
    errors[..., 1:diagonal] = np.repeat(coherence, 2, axis=-1)
    population = np.diagonal(entry, 0, -2, -1)
    known = np.isfinite(population).sum(axis=-1, keepdims=True).clip(1)
    variance = np.nansum(population**2, axis=-1, keepdims=True) / known
    errors[..., diagonal:] = np.sqrt(variance * d / (d - 1))
    return coordinates, np.where(np.isnan(coordinates), np.nan, errors)
