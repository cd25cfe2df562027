"""Confidence bands: an estimate with its limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from numpy.typing import ArrayLike

from memkern._checks import Array
from memkern.data.runs import Runs
from memkern.data.sequence import Steps

LEVEL = 0.95
"""The confidence level of a band, unless the user asks for another."""


@dataclass(frozen=True, eq=False)
class Band:
    """An estimate, and limits that hold the truth with probability `level` at each point.

    For the expectation values of runs, all the arrays are real and the two sets are the same.

    Attributes
    ----------
    centre : complex array
        The estimate, shaped like the forecast or the kernel.
    lower : complex array
        The lower limits. Real and imaginary parts have their own.
    upper : complex array
        The upper limits.
    real_centre : real array
        The estimate in the basis :func:`memkern.quantum.hermitian_basis`.
    real_lower : real array
        The lower limits in that basis.
    real_upper : real array
        The upper limits in that basis.
    level : float
    """

    centre: Array
    lower: Array
    upper: Array
    real_centre: Array
    real_lower: Array
    real_upper: Array
    level: float


class Bands(Protocol):
    """The uncertainty that a fitted model carries, and its file with it: ``model.uncertainty``.

    The bands are pointwise, for an exact preparation, ideal pulses and an ideal readout.
    """

    def predict(self, rho0: ArrayLike | str, times: ArrayLike, level: float = LEVEL) -> Band:
        """A band on ``model.predict(rho0, times)``, for one initial state."""

    def after(self, rho0: ArrayLike | str, sequence: str, level: float = LEVEL) -> Band:
        """A band on ``model.after(rho0, sequence)``, for one initial state."""

    def runs(self, plan: Runs, level: float = LEVEL) -> Band:
        """A band on the expectation value (M,) of each run in `plan`."""

    def suggest(self, plan: Runs, count: int = 5) -> Runs:
        """The `count` runs whose measurement would most narrow the predictions for `plan`."""

    def check(self, initial: Array, sequences: Sequence[Steps]) -> None:
        """Warn if the data leave open where the sequences take the coordinates `initial` (M, 4)."""

    def document(self) -> dict[str, object]:
        """The part of a model file that holds this."""
