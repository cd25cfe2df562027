"""What more than one command needs."""

import math
import os
import re
from pathlib import Path

from memkern.data.units import SECONDS, si_unit
from memkern.errors import InputError

MODEL = "model.json"
REPORT = "report.html"
SUMMARY = "summary.json"
PARTIAL = 3
"""The exit status if only some of the results were written."""

_TIME = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)\s*(.*?)\s*")


def parse_time(text: str, unit: str | None) -> float:
    """A positive time in `unit`, from a number that may carry a unit of its own.

    >>> parse_time("2 ms", "s"), parse_time("300", None)
    (0.002, 300.0)
    """
    match = _TIME.fullmatch(text)
    number, suffix = match.groups() if match else ("0", "")
    time = float(number)
    given_unit = si_unit(suffix)
    if not 0 < time < math.inf or (suffix and not given_unit):
        raise InputError(f"--until must be a positive time, such as 300 or 50us, but is {text!r}.")
    if not given_unit:
        return time
    data_unit = si_unit(unit or "")
    if not data_unit:
        raise InputError(
            f"The data's unit is {unit or 'unknown'}, so give --until as a bare number."
        )
    return time * SECONDS[given_unit] / SECONDS[data_unit]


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
