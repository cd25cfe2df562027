"""What a piece of work would cost, known before it is begun.

Estimates come from sizes alone, never from a clock, so that results repeat on any machine.
"""

from dataclasses import dataclass

from memkern.data import limits
from memkern.errors import FitError

FEWER_LEVELS = "Fit a subsystem, or the few levels that are populated."

_OPERATIONS = 1e10  # in a second, on one core
_PER_ENTRY = 150  # operations' worth of time to compute and move one entry of a Jacobian
_BYTES_PER_ENTRY = 24  # three copies of a Jacobian, or of JᵀJ, in double precision
_MINUTE = 60  # seconds
_GIGABYTE = 2**30  # bytes


@dataclass(frozen=True)
class Cost:
    """The cost of `iterations` of least squares, with a Jacobian J of `rows` by `unknowns`."""

    rows: int
    unknowns: int
    iterations: int = 1

    @property
    def seconds(self) -> float:
        """The time to compute J, form JᵀJ and factorise it, in every iteration."""
        entries = self.rows * self.unknowns
        operations = entries * (_PER_ENTRY + self.unknowns) + self.unknowns**3
        return self.iterations * operations / _OPERATIONS

    @property
    def bytes(self) -> int:
        """The memory that J and JᵀJ take."""
        return _BYTES_PER_ENTRY * self.unknowns * (self.rows + self.unknowns)

    def within(self, seconds: float = limits.FIT_SECONDS) -> bool:
        """Whether the work would take at most so many `seconds`, and fit in the memory allowed."""
        return self.seconds <= seconds and self.bytes <= limits.FIT_BYTES

    def require(
        self,
        what: str,
        remedy: str,
        error: type[Exception] = FitError,
        seconds: float = limits.FIT_SECONDS,
    ) -> None:
        """Raise the `error` unless the work is :meth:`within` the limits.

        The message begins with `what`, such as "This fit", and ends with the `remedy`.
        """
        if not self.within(seconds):
            raise error(
                f"{what} would have {self.unknowns:,} unknowns, and take about "
                f"{self.seconds / _MINUTE:,.0f} min and {self.bytes / _GIGABYTE:,.1f} GB. The "
                f"limits are {seconds / _MINUTE:g} min and {limits.FIT_BYTES // _GIGABYTE} GB. "
                f"{remedy}"
            )
