"""The scale of a raw signal: from calibration points, reference columns, or its own range."""

import re
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.data.signal import Signal, scale_signal
from memkern.errors import InputError
from memkern.io.options import Account, Options, listing
from memkern.io.parts import Part
from memkern.io.quantities import Quantity
from memkern.io.repeats import codes
from memkern.io.samples import Curve
from memkern.io.variables import Variable
from memkern.io.vocabulary import Meaning

# The names of the columns that hold the signal of |0>, and of |1>, beside each result.
_REFERENCE = (
    r"(?i)^(?!.*(?:err|std)).*(?<![a-z])(?:{}|(?:ref|reference|cal)[ _]?(?:{})(?![a-z0-9]))"
)
_REFERENCES = (_REFERENCE.format("bright", "0|g|ground"), _REFERENCE.format("dark", "1|e|excited"))
_TAILS = (4, 2)  # PycQED measures |0> and |1> twice each after a sweep, and Quantify once
_MEMORY = 4  # earlier samples that predict the next: enough for a fringe on a decay
_LEAST_SAMPLES = 15  # with fewer, that prediction fits the noise
_BREAK = 5.0  # standard deviations by which calibration points must miss the prediction
_OVERSHOOT = 0.3  # of the distance between |0> and |1>, by which a trace may stray past them


def _ends_in_calibration(trace: Array, count: int) -> bool:
    """Whether the last `count` samples are the two ends of the range, and break with the rest."""
    end = len(trace) - count
    if end < _LEAST_SAMPLES:
        return False
    zero, one = trace[end:].reshape(2, -1).mean(axis=1)
    if zero == one:
        return False
    along = ((trace - zero) / (one - zero)).real  # 0 and 1 at the two supposed states
    low, high = np.percentile(along[:end], [2, 98])
    apart = np.abs(along[end:] - np.repeat([0, 1], count // 2)).max()
    if max(-low, high - 1, apart) > _OVERSHOOT:
        return False
    *earlier, following = np.lib.stride_tricks.sliding_window_view(along, _MEMORY + 1).T
    design = np.column_stack([np.ones_like(following), *earlier])
    body = end - _MEMORY
    weights, *_ = np.linalg.lstsq(design[:body], following[:body])
    residuals, tail = np.split(following - design @ weights, [body])
    noise = np.linalg.norm(residuals) / np.sqrt(body - weights.size)
    return bool(np.abs(tail).max() > max(_BREAK * noise, _OVERSHOOT / 2))


def without_calibration(settings: Array, signal: Array, part: Part, options: Options) -> Array:
    """Mask of all but the calibration points: as many as are stated, or else as are found.

    `settings` (N,) rise along the sweep, and `signal` (N,) is real, or I + iQ.
    """
    count = options.calibration_points
    # The last few points of a single sweep may carry any time.
    single = (np.diff(settings[: -max(_TAILS)]) > 0).all()
    place = np.arange(settings.size) if single else codes(settings)
    if count is None:
        i, q, repeats = (np.bincount(place, terms) for terms in (signal.real, signal.imag, None))
        trace = (i + 1j * q) / repeats
        count = next((n for n in _TAILS if _ends_in_calibration(trace, n)), 0)
        if count:
            part.doubt(
                f"the last {count} points break with the trace and lie at the two ends of its "
                "range, so they were taken for calibration points and left out. To keep them, "
                "give calibration_points=0 (--calibration-points 0)."
            )
    elif count:
        part.say(f"left out, as calibration: the last {count} points")
    if count > place.max():
        raise InputError(f"{part.source}: {count} calibration points leave nothing of the trace.")
    return place <= place.max() - count


def calibration_levels(signal: Array) -> tuple[Any, Any] | None:
    """The signals of |0> and of |1>, if these calibration points measure one and then the other."""
    return tuple(signal.reshape(2, -1).mean(axis=1)) if signal.size in _TAILS else None


def find_references(table: Part) -> list[Variable]:
    """The bright and the dark column, if a raw signal has both beside it. They are set aside."""
    references = [c for name in _REFERENCES for c in table.having("") if re.search(name, c.heading)]
    if len(references) != 2 or all(c in references for c in table.variables if c.is_raw):
        return []
    for column in references:
        column.meaning = Meaning("ignore")
    return references


def calibrated(numbers: Array, zero: Array, one: Array) -> Array:
    """The values, errors and shots (3, 1, N) of a raw signal, as Z: 1 at `zero`, −1 at `one`."""
    values, errors, _ = numbers
    z = 1 - 2 * ((values - zero) / (one - zero)).real
    return np.array([z, 2 * errors.real / np.abs(one - zero), z * np.nan])


def with_references(numbers: Array, references: list[Variable], table: Part) -> Array:
    """A raw signal as Z, by the references in the same row, which cancels any common drift."""
    bright, dark = map(table.numbers, references)
    first, _ = references
    fault = "equals the dark reference. Empty the cell, or name both references 'ignore'"
    table.refuse(bright == dark, first, fault)
    for column in references:
        column.note = "reference: the signal is scaled to run from bright, 1, to dark, −1"
    z, errors, shots = calibrated(numbers, bright, dark)
    if first.varies:  # measured references are about as noisy as the signal
        errors = errors * np.sqrt((3 + z**2) / 2)
    return np.array([z, errors, shots])


def signal_as_z(curves: list[Curve], account: Account) -> Signal | None:
    """Turn raw curves into curves of Z, all scaled alike, and say how. None if none is raw."""
    kinds = {c.signal and (c.numbers.dtype, c.signal[1]): c.part.source for c in curves}
    if len(kinds) > 1:
        raise InputError(
            f"{listing(kinds.values())} do not hold the same kind of raw signal, in the same unit, "
            "so they have no common scale. Load one kind at a time; variable= (--variable) "
            "chooses a part of a file."
        )
    first, *_ = curves
    if first.signal is None:
        return None
    (values,), (errors,), _ = np.concatenate([curve.numbers for curve in curves], axis=2)
    z, signal = scale_signal(values, *first.signal)
    if signal.angle is not None:
        of_q = np.where(errors.imag, errors.imag, errors.real)
        errors = np.hypot(errors.real * np.cos(signal.angle), of_q * np.sin(signal.angle))
        account.say(
            "I and Q were projected on the line along which they vary, at "
            f"{np.degrees(signal.angle):.0f} degrees."
        )
    account.say("The signal is taken to be linear in Z, with an unknown offset and gain.")
    # The errors of a raw signal are not binomial, so its shots are left unknown.
    numbers = np.array([[z], [errors / signal.gain], [z * np.nan]])
    for curve in curves:
        curve.numbers, numbers = np.split(numbers, [curve.times.size], axis=2)
        curve.quantities = [Quantity("mean", "Z")]
    return signal
