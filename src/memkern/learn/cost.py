"""What a piece of work would cost, known before it is begun.

Estimates come from sizes alone, never from a clock, so that results repeat on any machine.
"""

from dataclasses import dataclass

from memkern.data import limits
from memkern.errors import FitError

FEWER_LEVELS = "Fit a subsystem, or the few levels that are populated."

_OPERATIONS = 1e10  # in a second, on one core
_PER_ENTRY = 150  # operations' worth of time to compute and move one entry of a Jacobian
_COPIES = 3  # of a Jacobian, or of JᵀJ, held at once


@dataclass(frozen=True)
class Cost:
    """Of `iterations` of least squares, with a Jacobian of this many rows and unknowns."""

    rows: int
    unknowns: int
    iterations: int = 1

    @property
    def seconds(self) -> float:
        each = self.rows * (self.unknowns + _PER_ENTRY) + self.unknowns**2
        return self.iterations * self.unknowns * each / _OPERATIONS

    @property
    def bytes(self) -> int:
        return 8 * _COPIES * self.unknowns * (self.rows + self.unknowns)

    def within(self, seconds: float = limits.FIT_SECONDS) -> bool:
        return self.seconds <= seconds and self.bytes <= limits.FIT_BYTES

    def require(
        self,
        what: str,
        remedy: str,
        error: type[Exception] = FitError,
        seconds: float = limits.FIT_SECONDS,
    ) -> None:
        """Raise the `error` unless the work is :meth:`within` the limits."""
        if not self.within(seconds):
            raise error(
                f"{what} would have {self.unknowns:,} unknowns, and take about "
                f"{self.seconds / 60:,.0f} min and {self.bytes / 2**30:,.1f} GB. The limits are "
                f"{seconds / 60:g} min and {limits.FIT_BYTES >> 30} GB. {remedy}"
            )
