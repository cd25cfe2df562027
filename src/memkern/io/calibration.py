"""The calibration points at the end of a trace."""

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.repeats import codes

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
