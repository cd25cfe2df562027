"""The exceptions and warnings that memkern raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType

__all__ = [
    "AccuracyWarning",
    "DataWarning",
    "FitError",
    "FitWarning",
    "InputError",
    "MemkernWarning",
    "PoleWarning",
    "SolverError",
    "UndeterminedWarning",
]


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """The equation could not be solved, for instance because the solution overflows."""


class FitError(RuntimeError):
    """No start of the optimiser led to a usable model."""


class WorkerError(RuntimeError):
    """A worker process of the command line died in the middle of a job."""


class MemkernWarning(UserWarning):
    """Base of every warning that memkern gives."""


class AccuracyWarning(MemkernWarning):
    """A solution may be less accurate than was asked."""


class DataWarning(MemkernWarning):
    """The data were usable only after an adjustment, which the message describes."""


class FitWarning(MemkernWarning):
    """The optimiser did not converge, the model does not fit, or its forecast is unphysical.

    It also points out outliers, and times that seem to hold an offset.
    """


class PoleWarning(MemkernWarning):
    """A rational kernel has a pole among the lags in use."""


class UndeterminedWarning(MemkernWarning):
    """The answer depends on something that the data do not determine."""


def warn(message: str, category: type[MemkernWarning]) -> None:
    """Give a warning that points at the first caller outside memkern."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def explain(error: BaseException) -> str:
    """Why a step failed, in a sentence for the user.

    >>> explain(KeyError("x"))
    "An unexpected error occurred (KeyError: 'x')."
    """
    if isinstance(error, KeyboardInterrupt):
        return "It was interrupted."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer times, trajectories or levels."
    if isinstance(error, InputError | FitError | SolverError | WorkerError):
        return str(error)
    return f"An unexpected error occurred ({type(error).__name__}: {error})."
