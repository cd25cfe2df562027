"""The options of :func:`memkern.load`, and the account that it keeps."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from memkern._checks import as_count
from memkern.data import limits
from memkern.data.experiments import DELAYS, UNCLEAR, experiment_in
from memkern.data.units import si_unit
from memkern.errors import InputError

LAYOUTS = ("states", "kets", "bloch", "vectors", "maps", "choi", "kraus")
ORDERS = ("diagonal", "row", "column", "pauli")
VALUES = ("expectations", "probabilities")
_CHOICES = {"layout": LAYOUTS, "order": ORDERS, "values": VALUES, "delay": DELAYS}
# The least value of each whole number. A NumPy array has at most 64 axes.
_LEAST = {"shots": 1, "levels": 2, "calibration_points": 0, "time_axis": -64}
_MOST_MESSAGES = 12  # as many as a person will read


@dataclass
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
    experiment: Mapping[Any, str] | str | None = None
    delay: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"{name} must be one of {', '.join(allowed)}, but is {given!r}.")
        if isinstance(self.shots, float) and self.shots.is_integer():
            self.shots = int(self.shots)
        for name, least in _LEAST.items():
            if (given := getattr(self, name)) is not None:
                as_count(given, name, least)
        limits.check_size(1, 1, self.levels or 2, "levels")
        step = self.time_step
        if step is not None:
            if not (isinstance(step, int | float) and 0 < step < math.inf):
                raise InputError(f"time_step must be a positive number, but is {step!r}.")
            if self.times is not None:
                raise InputError("Give either times or time_step, not both.")
        if not isinstance(self.where, Mapping | None):
            raise InputError("where must map a column's name to the value to keep.")
        if isinstance(self.columns, str):
            self.columns = [name.strip() for name in self.columns.split(",")]
        if self.time_unit is not None:
            self.time_unit = si_unit(self.time_unit) or self.time_unit or None
        for name in self.experiments.values():
            if (
                name not in ("free", "xy")
                and getattr(experiment_in(str(name)), "kind", UNCLEAR) == UNCLEAR
            ):
                raise InputError(
                    "experiment must be t1, ramsey, echo, cpmg, cpmg8 or the like, xy, xy8 or the "
                    f"like, rabi, spin-lock or free, but is {name!r}."
                )

    @property
    def experiments(self) -> Mapping[Any, str]:
        """The option `experiment` by file. The key None stands for all other files."""
        if isinstance(self.experiment, Mapping):
            return self.experiment
        return {} if self.experiment is None else {None: self.experiment}

    def experiment_of(self, file: str) -> str | None:
        """What the option `experiment` says about a file."""
        own = (name for key, name in self.experiments.items() if names_file(key, file))
        return next(own, self.experiments.get(None))

    @property
    def listed(self) -> Sequence[str] | None:
        """The option `columns`, if it names all columns in order."""
        return None if isinstance(self.columns, Mapping) else self.columns

    @property
    def named(self) -> Mapping[str, str]:
        """The option `columns`, if it says what some columns hold."""
        return self.columns if isinstance(self.columns, Mapping) else {}

    @classmethod
    def check(cls, given: dict[str, Any]) -> "Options":
        """The options in `given`, with a clear error for one that does not exist."""
        names = cls.__annotations__
        for name in given:
            if name not in names:
                raise InputError(f"There is no option {name!r}. Use {', '.join(names)}.")
        return cls(**given)


def names_file(key: object, file: object) -> bool:
    """Whether `key` is the path of a file, or its name with or without the suffix."""
    path = Path(str(file))
    return str(key) in (str(file), path.name, path.stem)


Messages = dict[str, dict[str, None]]  # each text, with the sources that it is about, in order


@dataclass
class Account:
    """What was done while reading, and the assumptions that deserve a warning.

    A message is kept apart from its source and worded last, so that it is given once however many
    files it holds for.
    """

    notes: Messages = field(default_factory=dict)
    cautions: Messages = field(default_factory=dict)

    def say(self, text: str, source: str = "") -> None:
        self.notes.setdefault(text, {})[source] = None

    def doubt(self, text: str, source: str = "") -> None:
        self.cautions.setdefault(text, {})[source] = None

    @property
    def doubts(self) -> list[str]:
        """The text of each warning."""
        return _worded(self.cautions)

    def __str__(self) -> str:
        text = "\n".join([*_worded(self.notes), *(f"Caution: {doubt}" for doubt in self.doubts)])
        return "\n".join(map(printable, text.split("\n")))


def _worded(messages: Messages) -> list[str]:
    """Each message after its sources. Of those about files, only the first few are kept."""
    general = [text for text, sources in messages.items() if "" in sources]
    particular = [
        f"{listing(sources, 3)}: {text}" for text, sources in messages.items() if "" not in sources
    ]
    if (omitted := len(particular) - _MOST_MESSAGES) > 0:
        particular[_MOST_MESSAGES:] = [f"And {omitted} more. Load fewer files to see them all."]
    return particular + general


def printable(text: str) -> str:
    """`text` without control characters, which a terminal would act on."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, separated by commas."""
    remaining = iter(items)
    shown = ", ".join(f"{item!s:.200}" for item in islice(remaining, most))
    more = sum(1 for _ in remaining)
    return f"{shown} and {more} more" if more else shown
