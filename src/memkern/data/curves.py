"""The curves into which runs can be grouped: the sweeps of a lab's named experiments."""

from dataclasses import dataclass

import numpy as np

from memkern._checks import Array

# The decay rates, times the longest delay, and the exponents of the shapes that are tried.
_DECAY_RATES = np.geomspace(0.1, 30, 300)
_EXPONENTS = (1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4)
_NEEDED = 9  # the gain in χ² for which an offset is needed: three standard errors


@dataclass(frozen=True)
class CurveLabel:
    """A set of runs that were recorded together, and so share their readout.

    A fit gives each curve its own contrast, offset and polarity where the data need them, and a
    Ramsey fringe its own phase.

    Attributes
    ----------
    name : str
        Where the runs came from, such as the name of a file.
    experiment : str
        ``"t1"``, ``"ramsey"``, ``"echo"``, ``"cpmg"``, ``"xy"``, ``"rabi"`` or ``"spin-lock"``. It
        is empty if the sequences were written out.
    raw_zero : float or None
        None if the values are calibrated expectation values. Otherwise they are a raw signal, such
        as a voltage, that was shifted and scaled to span about ±0.9, and this is the value that a
        signal of zero would have.
    is_envelope : bool
        Whether it is a raw signal that decays to `raw_zero`, with no fringe and no offset.
    """

    name: str
    experiment: str = ""
    raw_zero: float | None = None
    is_envelope: bool = False


def decays_to_zero(times: Array, values: Array) -> bool:
    """Whether a stretched exponential explains the curve, and an offset would add nothing to it.

    It must explain a third of the variance, which it cannot do for a fringe.
    """
    scaled = np.outer(_DECAY_RATES, times / times.max())
    shapes = np.exp(-np.vstack([scaled**exponent for exponent in _EXPONENTS]))
    centred = values - values.mean()
    plain = _least_squares(shapes, values)
    with_offset = _least_squares(shapes - shapes.mean(axis=1, keepdims=True), centred)
    return bool(plain < min(with_offset * (1 + _NEEDED / values.size), centred @ centred / 1.5))


def _least_squares(shapes: Array, values: Array) -> float:
    """The least sum of squared residuals that a multiple of one of the `shapes` (S, N) leaves."""
    lengths = np.linalg.norm(shapes, axis=1)
    return values @ values - np.max(shapes @ values / (lengths + 1e-100)) ** 2
