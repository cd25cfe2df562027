"""Reasons to doubt a fit. Programs read the code; people read the sentence."""

from dataclasses import dataclass
from enum import StrEnum, auto

from memkern.errors import MemkernWarning


class Code(StrEnum):
    """The kinds of caution. Each compares equal to its name in lower case."""

    INCOMPLETE_STATES = auto()
    UNMEASURED = auto()
    FREE_ONLY = auto()
    NOT_CONVERGED = auto()
    MISFIT = auto()
    OUTLIERS = auto()
    EXCLUDED = auto()
    OUT_OF_RANGE = auto()
    OVERSIZED_MODES = auto()
    SAMPLING_LIMIT = auto()
    RAW_SIGNAL = auto()
    LATE_START = auto()
    KERNEL_UNCERTAIN = auto()
    KERNEL_GROWS = auto()
    FORECAST_GROWS = auto()
    POLE = auto()
    UNRESOLVED = auto()
    ORDER_EXCEEDED = auto()
    GATE_ERRORS = auto()


@dataclass(frozen=True)
class Caution:
    """One reason not to take a fit at face value.

    Attributes
    ----------
    code : str
        What kind of reason it is, such as ``"misfit"`` or ``"kernel_uncertain"``.
    text : str
        The reason and the remedy, in sentences.
    category : type or None
        The warning that the fit gave with it, if any.
    """

    code: Code
    text: str
    category: type[MemkernWarning] | None = None
