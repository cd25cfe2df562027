"""What :func:`memkern.solve` returns."""

from dataclasses import dataclass, field

from memkern._checks import Array


@dataclass(frozen=True, eq=False)
class Solution:
    """The solution of a Volterra equation at the times that were asked for.

    Attributes
    ----------
    times : (N,)
    values : (N, n), or (N, n, K) when x0 is (n, K)
    method : str
        The scheme that gave the values: ``"galerkin"``, ``"gregory"``, ``"crank-nicolson"`` or
        ``"crank-nicolson-direct"``.
    error_estimate : float or None
        The largest error of any entry, relative to the largest size that its trajectory has reached
        by then. It usually errs on the high side. Crank–Nicolson gives none.
    steps : int
        The number of steps, or of polynomial panels, in the finest mesh used.
    """

    times: Array = field(repr=False)
    values: Array = field(repr=False)
    method: str
    error_estimate: float | None
    steps: int
