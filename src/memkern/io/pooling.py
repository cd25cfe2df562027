"""The errors of the rows of the long table, and the means of rows that repeat a measurement."""

import numpy as np

from memkern._checks import Array
from memkern.io.options import Account
from memkern.io.samples import Samples


def shot_error(values: Array, shots: Array, low: Array, span: Array) -> Array:
    """The binomial error of values in a range, kept above zero by half a count for each outcome."""
    p = (np.clip((values - low) / span, 0, 1) * shots + 0.5) / (shots + 1)
    return span * np.sqrt(p * (1 - p) / shots)


def standard_errors(samples: Samples, account: Account) -> Array | None:
    """The error of each row, or None if no row has an error or a number of shots.

    Rows that have neither are given an error in `samples`, from those of the others.
    """
    given = samples.error > 0
    errors = samples.error
    if np.isfinite(samples.shots[~given]).any():
        account.say("Errors that are not given follow from the shots, as binomial errors.")
        binomial = shot_error(samples.value, samples.shots, *samples.ranges)
        errors = np.where(given, errors, np.fmax(errors, binomial))
    known = errors > 0
    if known.all():
        return errors
    if not known.any():
        return None
    _, span = samples.ranges
    small, large = np.percentile((errors / span)[known], [10, 90])
    zero = errors == 0
    if zero.any():
        account.say(
            "Errors of zero, as when all shots agree, were raised to the tenth percentile of the "
            "others."
        )
    for number, index in np.unique(
        np.array([samples.curve, samples.quantity]).T[np.isnan(errors)], axis=0
    ):
        samples.curves[number].part.doubt(
            f"values of {samples.quantities[index]} in it lack errors, which others have. They "
            "were given the ninetieth percentile of those."
        )
    filled = np.where(zero, small, large) * span
    samples.error = np.where(known, samples.error, filled)
    return np.where(known, errors, filled)


def pool(samples: Samples, rows: Array, cell: Array, weighted: bool) -> tuple[Array, Array, Array]:
    """For each of `rows`, the mean of all in its `cell`, the error of that, and its own excess.

    The excess is the squared deviation from the mean, less that of two standard errors, over the
    squared range. Shots are pooled before their error is taken, which would otherwise favour the
    more extreme values.
    """
    columns = (samples.value, samples.error, samples.shots, *samples.ranges)
    values, errors, shots, low, span = (column[rows] for column in columns)

    def total(terms: Array) -> Array:
        return np.bincount(cell, terms)[cell]

    weights = np.ones_like(values)
    repeats = total(weights)
    if weighted:
        shots = np.fmax(shots, 1)
        all_shots = total(shots)
        pooled = shot_error(total(shots * values) / all_shots, all_shots, low, span)
        variances = np.where(errors > 0, errors**2, pooled**2 * all_shots / shots)
        weights = 1 / variances.clip(1e-200, 1e200)
    weight = total(weights)
    mean = total(weights / weight * values)
    scatter = (values - mean) ** 2 * repeats / (repeats - 1)
    return mean, weight**-0.5, (scatter - weighted * 4 / weights) / span**2
