"""A published figure beside ours, and the rule by which the two are compared."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from memkern.errors import InputError

__all__ = ["Claim"]

Kind = Literal["error", "gain", "size", "value", "margin"]

_FACTOR = 3.0
_ROUGH_FACTOR = 10.0
_TOLERANCE = 0.1


@dataclass(frozen=True)
class Claim:
    """One quantitative statement of the paper.

    Attributes
    ----------
    text : str
        What is measured.
    published, ours : float
        The two values. `ours` is None if the paper does not say enough to repeat the measurement.
    kind : {"error", "gain", "size", "value", "margin"}
        An error is better when smaller, a gain when larger, and a size is neither; all three agree
        within a factor of 3. A value agrees within 10%. A margin, such as the least eigenvalue
        over random states, agrees if it has the same sign.
    rough : bool
        The paper gives only an order of magnitude, so the factor is 10.
    note : int, optional
        The entry of the replication report that discusses it.

    Examples
    --------
    >>> [Claim("risk", 1e-4, ours, "error").verdict for ours in (1e-6, 2e-4, 1e-3)]
    ['better', 'reproduced', 'differs']
    """

    text: str
    published: float
    ours: float | None
    kind: Kind
    rough: bool = False
    note: int | None = None

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise InputError(f"kind must be one of {get_args(Kind)}, but is {self.kind!r}.")
        if self.ours is not None and math.isnan(self.ours):
            raise InputError(f"Our value for {self.text!r} is NaN. Pass None if it is untested.")

    @property
    def verdict(self) -> str:
        """One of ``"reproduced"``, ``"better"``, ``"differs"`` and ``"untested"``."""
        if self.ours is None:
            return "untested"
        ratio = self.ours / self.published
        factor = _ROUGH_FACTOR if self.rough else _FACTOR
        if self.kind == "margin":
            agrees = ratio > 0
        elif self.kind == "value":
            agrees = abs(ratio - 1) <= _TOLERANCE
        else:
            agrees = 1 / factor <= ratio <= factor
        if agrees:
            return "reproduced"
        better = {"error": 0 <= ratio < 1, "gain": ratio > 1, "margin": self.ours > 0}
        return "better" if better.get(self.kind) else "differs"
