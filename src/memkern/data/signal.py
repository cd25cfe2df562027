"""Raw signals, such as volts: a qubit's Z, seen through an unknown offset and gain."""

from dataclasses import dataclass

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError

_REACH = 0.9  # the stored values span ±0.9, which leaves a fitted state room inside the sphere


@dataclass(frozen=True)
class Signal:
    """How a raw signal was stored: ``raw = offset + gain * z``, with z the stored Bloch Z.

    `offset` and `gain` only centre and scale the trace. They are no calibration: the true Z is
    another linear function of the signal, which the data alone do not fix.

    Attributes
    ----------
    name : str
        What the signal is called.
    unit : str
        The unit of `offset` and `gain`, if it is known.
    angle : float or None
        For I and Q, the direction in their plane along which they vary, in radians. The raw
        value is then ``I cos(angle) + Q sin(angle)``.
    """

    name: str
    unit: str | None
    offset: float
    gain: float
    angle: float | None = None


def main_direction(points: Array) -> float:
    """The angle, within ±π/2, of the line in the complex plane along which `points` spread most."""
    known = points[~np.isnan(points)]
    return float(np.angle(np.sum((known - known.mean()) ** 2)) / 2)


def scale_signal(values: Array, name: str, unit: str | None) -> tuple[Array, Signal]:
    """Real or complex `values`, centred and scaled all alike, and the record of how."""
    if np.isnan(values).all():
        raise InputError(f"The {name} holds only NaN.")
    angle = main_direction(values) if np.iscomplexobj(values) else None
    raw = values if angle is None else (values * np.exp(-1j * angle)).real
    low, high = float(np.nanmin(raw)), float(np.nanmax(raw))
    if low == high:
        raise InputError(f"The {name} is {low:g} at every time, so it shows no dynamics.")
    signal = Signal(name, unit, (low + high) / 2, (high - low) / (2 * _REACH), angle)
    return (raw - signal.offset) / signal.gain, signal
