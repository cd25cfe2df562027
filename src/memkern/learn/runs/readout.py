"""The errors of the apparatus that records runs, as unknowns of a fit.

The apparatus reports ``contrast · mean + offset``. Its unknowns are, in order:

- the relative errors of the X and Y angles, and of the Z angles;
- the loss of contrast and the offset that all runs share;
- for each curve of the data, a relative change of contrast, a change of offset, and a phase by
  which its initial state is rotated about z.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from memkern._checks import Array
from memkern.data.curves import CurveLabel

ANGLES = slice(0, 2)
LOSS = 2
OFFSET = 3
SHARED = 4
"""The number of unknowns that belong to no curve."""

# The widths of the priors. Pulses are calibrated to a few per cent. A readout may be far worse, and
# its wide prior lets it take up the loss of contrast that all preparations share.
_SHARED_WIDTHS = (0.03, 0.03, 0.2, 0.1)
_CURVE_WIDTHS = (0.5, 1.0)
_PHASE_WIDTH = 1.0
_ALIKE = 0.01  # the width for a curve that shows no readout of its own: what drifts within a day
_ENVELOPE_WIDTHS = (3.0, _ALIKE, _ALIKE)  # its height may be several times the range that it shows


class Readouts(NamedTuple):
    """The readout of each curve, and last that of runs which belong to none. All are (C + 1,)."""

    contrasts: Array
    offsets: Array
    phases: Array


@dataclass(frozen=True, eq=False)
class Calibration:
    """How the unknowns of the apparatus set the readout of each of C curves.

    Attributes
    ----------
    curves : tuple of CurveLabel
    centres : (C, 3) array
        For each curve, its polarity ±1, and its offset and phase when its own unknowns are zero.
    widths : (4 + 3C,) array
        Of the prior on each unknown.
    """

    curves: tuple[CurveLabel, ...]
    centres: Array
    widths: Array

    @classmethod
    def of(cls, curves: tuple[CurveLabel, ...], centres: Array) -> Self:
        """The calibration in which every curve may have a readout of its own.

        A curve is a set of runs that were recorded together. `centres` (C, 3) holds the first
        estimate of the polarity, offset and phase of each.
        """
        own = [
            _ENVELOPE_WIDTHS
            if curve.is_envelope
            else (*_CURVE_WIDTHS, _PHASE_WIDTH if curve.experiment == "ramsey" else _ALIKE)
            for curve in curves
        ]
        return cls(curves, centres, np.append(_SHARED_WIDTHS, own))

    @property
    def is_raw(self) -> Array:
        """A mask (C,) of the curves that hold a raw signal."""
        return np.array([curve.raw_zero is not None for curve in self.curves], dtype=bool)

    @property
    def is_own(self) -> Array:
        """A mask (C, 3) of the contrasts, offsets and phases that curves have of their own."""
        return self.widths[SHARED:].reshape(-1, 3) > _ALIKE

    def index(self, curves: tuple[CurveLabel | None, ...]) -> Array:
        """The place of each of `curves` in the arrays of :class:`Readouts`."""
        places = {curve: place for place, curve in enumerate(self.curves)}
        return np.array([places.get(curve, len(places)) for curve in curves])  # type: ignore[arg-type]

    def readouts(self, apparatus: Array) -> Readouts:
        """The contrasts, offsets and phases for these values of the unknowns.

        A raw signal has nothing in common with the others. Any other has a contrast of at most one.

        The detector reports ``contrast · mean + offset``. `apparatus` holds the unknowns that all
        runs share, and then three for each curve (a set of runs recorded together): changes of its
        contrast, offset and phase. Each result has a last entry for the runs of no curve.
        """
        gains, shifts, phase_shifts = apparatus[SHARED:].reshape(-1, 3).T
        polarities, offsets, phases = self.centres.T
        shared_contrast = 1 - apparatus[LOSS]
        contrasts = np.where(self.is_raw, 1 + gains, np.minimum(shared_contrast * (1 + gains), 1))
        offsets = offsets + shifts + ~self.is_raw * apparatus[OFFSET]
        return Readouts(
            np.append(polarities * contrasts, shared_contrast),
            np.append(offsets, apparatus[OFFSET]),
            np.append(phases + phase_shifts, 0.0),
        )

    def narrowed(self, apparatus: Array, covariance: Array, threshold: float) -> tuple[Self, Array]:
        """The calibration in which curves keep only those own unknowns that the data need.

        This is backward elimination. The own contrast, offset or phase that is least significant
        is put at its plain value: that of the shared readout, no offset, or no phase.
        The others are conditioned on that, and the step is repeated while any has a squared z-score
        below `threshold`. An unknown that is eliminated keeps a narrow prior.

        A curve is a set of runs that were recorded together. The unknowns are those that all runs
        share, and then three for each curve, which are counted from its `centres`.

        Parameters
        ----------
        apparatus : (R,) array
        covariance : (R, R) array
            The estimate of the unknowns, and its covariance.

        Returns
        -------
        calibration : Calibration
        apparatus : (R,) array
            A start for the unknowns under it.
        """
        # A fringe of either polarity has a phase of 0 or π. Whether a raw signal decays to zero
        # was decided when it was read; here its plain offset is midway between its references.
        _, offsets, phases = self.centres.T
        plain = np.column_stack([0 * offsets, -offsets, np.pi * np.round(phases / np.pi) - phases])
        optional = self.is_own
        # The columns are the contrast, which a raw signal always needs, the offset and the phase.
        optional &= [(curve.raw_zero is None, not curve.raw_zero, True) for curve in self.curves]
        plain = np.append(np.zeros(SHARED), plain)
        candidates = list(SHARED + np.flatnonzero(optional))

        eliminated = np.zeros(len(apparatus), dtype=bool)
        while candidates:
            scores = (apparatus - plain)[candidates] ** 2 / covariance.diagonal()[candidates]
            if scores.min() > threshold:
                break
            weakest = candidates.pop(scores.argmin())
            regression = covariance[weakest] / covariance[weakest, weakest]
            apparatus = apparatus - regression * (apparatus - plain)[weakest]
            covariance = covariance - np.outer(regression, covariance[weakest])
            eliminated[weakest] = True
        moved = eliminated * plain
        centres = self.centres + moved[SHARED:].reshape(-1, 3)
        widths = np.where(eliminated, _ALIKE, self.widths)
        return replace(self, centres=centres, widths=widths), apparatus - moved


def with_phases(initial: Array, phases: Array) -> Array:
    """The coordinates `initial` (K, 4), each rotated about z by one of `phases` (K,)."""
    coherences = (initial[:, 1] + 1j * initial[:, 2]) * np.exp(1j * phases)
    return np.column_stack([initial[:, 0], coherences.real, coherences.imag, initial[:, 3]])
