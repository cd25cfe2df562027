"""The fitted errors of the apparatus, and which of them the data determine."""

from dataclasses import dataclass

import numpy as np

from memkern.data.runs import state_label
from memkern.learn.posterior import Posterior
from memkern.learn.runs.observations import LOSS, OFFSET, RunObservations

_INFORMED = (
    0.7  # the data speak if they narrow an error to this share of its prior, halving its variance
)
_SIGNIFICANT = 3.0  # standard errors, for a preparation to be named in a summary


@dataclass(frozen=True)
class FittedError:
    """One error of the apparatus.

    Attributes
    ----------
    value : float
        The estimate.
    error : float
        Its standard error.
    determined : bool
        False if the data hardly bear on it. Both numbers then reflect the prior.
    """

    value: float
    error: float
    determined: bool

    def text(self, percent: bool = False) -> str:
        """The estimate with its error, to the error's first two digits at most."""
        scale, sign = (100, "%") if percent else (1, "")
        digits = int(np.clip(1 - np.floor(np.log10(3 * scale * self.error + 1e-300)), 0, 6))
        value = round(scale * self.value, digits) + 0.0
        return f"{value:.{digits}f} ± {scale * self.error:.{digits}f}{sign}"


@dataclass(frozen=True)
class Apparatus:
    """How the experiment departs from its description.

    Attributes
    ----------
    over_rotation : FittedError
        X and Y pulses turn by (1 + this) times their angle.
    z_over_rotation : FittedError
        Likewise for Z pulses.
    contrast : FittedError
        A loss of purity that all preparations share cannot be told from a loss of contrast, and is
        counted here.
    offset : FittedError
        The readout reports contrast · mean + offset.
    preparations : dict
        For each initial state, the errors of the x, y and z of its Bloch vector. It is empty if
        there are too many states to fit them.
    """

    over_rotation: FittedError
    z_over_rotation: FittedError
    contrast: FittedError
    offset: FittedError
    preparations: dict[str, tuple[FittedError, ...]]

    def rows(self) -> list[tuple[str, FittedError, bool]]:
        """Each error of pulses and readout, with its name and whether it is shown in per cent."""
        return [
            ("over-rotation", self.over_rotation, True),
            ("over-rotation of Z pulses", self.z_over_rotation, True),
            ("readout contrast", self.contrast, False),
            ("readout offset", self.offset, False),
        ]

    def __str__(self) -> str:
        parts = [
            f"{name} {one.text(percent)}" for name, one, percent in self.rows() if one.determined
        ]
        for name, errors in self.preparations.items():
            for axis, one in zip("xyz", errors, strict=True):
                if abs(one.value) > _SIGNIFICANT * one.error:
                    parts.append(f"|{name}> off by {one.text()} in {axis}")
        return ", ".join(parts) or "its errors are not determined by these runs"


def _fitted(value: float, error: float, width: float) -> FittedError:
    return FittedError(float(value), float(error), bool(error < _INFORMED * width))


def apparatus_of(posterior: Posterior) -> Apparatus:
    trial, seen = posterior.trial, posterior.trial.observations
    assert isinstance(seen, RunObservations)
    values = trial.point.apparatus.copy()
    values[LOSS] = 1 - values[LOSS]
    errors = np.linalg.norm(posterior.shared[:, trial.family.size :], axis=0)
    fitted = list(map(_fitted, values, errors, seen.apparatus_widths))
    preparations = {}
    if seen.fits_preparations:
        misses = np.sqrt(2) * (trial.point.initial - seen.intended)[:, 1:]
        spreads = np.sqrt(2) * np.linalg.norm(posterior.initial, axis=0)[:, 1:]
        for k, state in enumerate(np.sqrt(2) * seen.intended[:, 1:]):
            widths = np.sqrt(2) * seen.preparation_widths[k]
            preparations[state_label(state)] = tuple(map(_fitted, misses[k], spreads[k], widths))
    return Apparatus(fitted[0], fitted[1], fitted[LOSS], fitted[OFFSET], preparations)
