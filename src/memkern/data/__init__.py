"""The data of a fit. The readers that make them from files are in `memkern.io`."""

from importlib import import_module
from typing import Any

from memkern.data import limits
from memkern.data.runs import Runs
from memkern.data.sequence import shaped_pulse
from memkern.data.signal import Signal
from memkern.data.trajectories import Trajectories

__all__ = ["Runs", "Signal", "Trajectories", "limits", "load", "shaped_pulse"]


def __getattr__(name: str) -> Any:
    # `load` lives in a higher layer, so it is fetched on first use.
    if name == "load":
        return import_module("memkern.io.reader").load
    raise AttributeError(f"module 'memkern.data' has no attribute {name!r}")
