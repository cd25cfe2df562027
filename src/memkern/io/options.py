"""The options of :func:`memkern.load`, and the account that it keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from memkern._checks import Array, as_count
from memkern.data import limits
from memkern.errors import InputError

LAYOUTS = ("states", "kets", "bloch", "vectors", "maps", "choi", "kraus")
ORDERS = ("diagonal", "row", "column", "pauli")
VALUES = ("expectations", "probabilities")
_MOST_AXES = 64  # of a NumPy array


@dataclass(frozen=True)
class Options:
    """How to read; :func:`memkern.load` describes each field."""

    columns: Mapping[str, str] | Sequence[str] | None = None
    values: str | None = None
    where: Mapping[str, Any] | None = None
    shots: int | None = None
    initial: Any = None
    levels: int | None = None
    combine: bool = False
    times: Any = None
    time_step: float | None = None
    time_unit: str | None = None
    layout: str | None = None
    order: str | None = None
    variable: str | None = None
    time_axis: int | None = None
    calibration_points: int | None = None
    delimiter: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("layout", LAYOUTS), ("order", ORDERS), ("values", VALUES)):
            if (given := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"{name} must be one of {', '.join(allowed)}, but is {given!r}.")
        if self.shots is not None:
            whole = isinstance(self.shots, float) and self.shots % 1 == 0
            as_count(int(self.shots) if whole else self.shots, "shots")
        if self.levels is not None:
            limits.check_size(1, 1, as_count(self.levels, "levels", 2), "levels")
        if self.calibration_points is not None:
            as_count(self.calibration_points, "calibration_points", 0)
        if self.time_axis is not None:
            as_count(self.time_axis, "time_axis", -_MOST_AXES)
        step = self.time_step
        if step is not None and not (isinstance(step, int | float) and 0 < step < float("inf")):
            raise InputError(f"time_step must be a positive number, but is {step!r}.")
        if step is not None and self.times is not None:
            raise InputError("Give either times or time_step, not both.")
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InputError("where must map a column's name to the value to keep.")
        if isinstance(self.columns, str):
            object.__setattr__(self, "columns", [name.strip() for name in self.columns.split(",")])

    @classmethod
    def check(cls, given: dict[str, Any]) -> "Options":
        """The options in `given`, with a clear error for one that does not exist."""
        names = [one.name for one in fields(cls)]
        if unknown := sorted(set(given) - set(names)):
            raise InputError(f"There is no option {unknown[0]!r}. Use {', '.join(names)}.")
        return cls(**given)


@dataclass
class Account:
    """What was done while reading. `doubts` are the assumptions that deserve a warning."""

    lines: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def say(self, text: str) -> None:
        self.lines.append(text)

    def doubt(self, text: str) -> None:
        if text not in self.doubts:
            self.doubts.append(text)

    def __str__(self) -> str:
        lines = [*self.lines, *(f"Caution: {text}" for text in self.doubts)]
        return "\n".join(printable(line) for line in lines)


def printable(text: str) -> str:
    """`text` without control characters, which a terminal would act on."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def option(name: str, value: str | int | None = None) -> str:
    """An option as it is written in Python and on the command line, for a message."""
    flag = "--" + {"order": "entry_order"}.get(name, name).replace("_", "-")
    return f"{name}= ({flag})" if value is None else f"{name}={value!r} ({flag} {value})"


def listing(items: Sequence[Any] | Array, most: int = 8) -> str:
    """The first few items, separated by commas."""
    shown = ", ".join(str(item)[:200] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
