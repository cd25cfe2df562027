"""What more than one command needs."""

import math
import os
import re
from pathlib import Path

from memkern.data.units import SECONDS, si_unit
from memkern.errors import InputError

MODEL, REPORT = "model.json", "report.html"
PARTIAL = 3
"""The exit status if only some of the results were written."""


def parse_time(text: str, unit: str | None) -> float:
    """A positive time in `unit`, from a number that may carry a unit of its own.

    >>> parse_time("2 ms", "s"), parse_time("300", None)
    (0.002, 300.0)
    """
    found = re.fullmatch(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)\s*(.*?)\s*", text)
    if not found or not 0 < float(found[1]) < math.inf or (found[2] and not si_unit(found[2])):
        raise InputError(f"--until must be a positive time, such as 300 or 50us, but is {text!r}.")
    if not found[2]:
        return float(found[1])
    own, wanted = si_unit(found[2]), si_unit(unit or "")
    if own is None or wanted is None:
        raise InputError(
            f"The data's unit is {unit or 'unknown'}, so give --until as a bare number."
        )
    return float(found[1]) * SECONDS[own] / SECONDS[wanted]


def check_folder(folder: Path, *names: str) -> None:
    """Refuse, before any work is done, a folder where these files could not be written."""
    for path in (folder / name for name in names):
        if os.path.isdir(path):
            raise InputError(f"{path} exists and is not a file. Choose another folder.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another folder.")
