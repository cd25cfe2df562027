"""Which experiment a table holds, by the options, its columns, its names and its metadata."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from memkern.data.experiments import DRIVES, TRAINS, UNCLEAR, NamedExperiment, split_name
from memkern.data.units import HERTZ, SECONDS
from memkern.errors import InputError
from memkern.io.numerals import to_number
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.preparations import state_in_file_name
from memkern.io.variables import Variable

HOW_TO_NAME = (
    "Say which experiment it is with experiment= (--experiment NAME, or FILE=NAME): t1, ramsey, "
    "echo, cpmg8, xy8, rabi, spin-lock, or free for plain free evolution."
)
# The names of columns and of metadata whose text may name the experiment.
_NAMING = re.compile(
    r"(?i)(?:exp(?:t|eriment)?|meas(?:urement)?|(?:pulse.?)?seq(?:uence)?|protocol|analysis|curve|"
    r"data.?set|scan|series|log)?[\W_]*(?:name|type|kind|title|label|class)?"
)
_SETTING = re.compile(r"(?m)^[\s#]*([^:=\n]{1,40}?)\s*[:=][\s,;]*(.+?)[\s,;]*$")
_QUBIT = re.compile(r"(?i)(?<![a-z0-9])(?:q|qb|qubit)[ _-]?([0-9]+)(?![0-9])")
_FOLDER_WORDS = 3  # a folder with a longer name is that of a project, and not of one measurement


def _settings(part: Part) -> list[Variable]:
    """The variables of a part, and what its attributes and comments such as ``N = 8`` state."""
    stated = _SETTING.findall(part.attributes.get("comments", ""))
    paths = [variable.path for variable in part.variables]
    for key, text in part.attributes.items():
        group, _, name = key.rpartition(".")
        if not group or any(path.startswith(f"{group}.") for path in paths):
            stated.append((name, text))
    return [*part.everything, *(Variable(name, np.array(text, object)) for name, text in stated)]


def _naming(variables: list[Variable]) -> list[Variable]:
    """Those of the variables that are there to name experiments, and do."""
    return [
        variable
        for variable in variables
        if not variable.numeric and not variable.stated and _NAMING.fullmatch(variable.name)
        if any(split_name(text)[0] for text in variable.examples)
    ]


def _names(part: Part) -> dict[str, str]:
    """The texts that may name the experiment of a whole part, by their origin, the surest first."""
    metadata = [v for v in _naming(_settings(part)) if v not in part.variables or not v.values.ndim]
    title, *_ = part.attributes.get("comments", "").strip().split("\n")
    headings = [variable.heading for variable in part.having("time", "value")]
    folder = Path(os.path.abspath(part.file)).parent.name if os.path.isfile(part.file) else ""
    words = [word for word in re.split(r"[\W_]+", folder) if word.isalpha()]
    # Only the opening words of a title count: "T1 = 50 us" and "tuned by a Rabi sweep" are remarks.
    opening = "" if re.search("[=:]", title) else " ".join(title.split()[:2])
    return {
        "the name of its sheet or group": part.name or "",
        "its name": Path(part.file).stem,
        "its metadata": ", ".join(text for variable in metadata for text in variable.examples),
        "its title": opening,
        "the names of its columns": ", ".join(headings),
        "its folder": folder if len(words) <= _FOLDER_WORDS else "",
    }


def named_experiment(part: Part, options: Options) -> tuple[NamedExperiment | None, str]:
    """The experiment of a whole part, if anything names one, and what names it."""
    if stated := options.experiment_of(part.file):
        return NamedExperiment("xy") if stated == "xy" else split_name(stated)[0], "the option"
    named = {
        origin: experiment
        for origin, text in _names(part).items()
        if (experiment := split_name(text)[0])
    }
    # A clear name comes before one such as T2, wherever each stands.
    origin = min(named, key=lambda origin: named[origin].kind == UNCLEAR, default="")
    experiment = named.get(origin)
    if origin == "its folder" and (part.having("state") or state_in_file_name(part.stem)):
        # Tomography from named states is complete as it is, wherever it is kept.
        if named[origin].kind in (*TRAINS, *DRIVES):
            part.doubt(f"it was read as free evolution, despite its folder's name. {HOW_TO_NAME}")
        return None, ""
    rival = named.get("its metadata")
    if rival and origin == "its name" and rival.kind not in (UNCLEAR, named[origin].kind):
        part.doubt(f"its name and its metadata differ, and the name was believed. {HOW_TO_NAME}")
    return experiment, origin


def qubit_name(part: Part) -> str | None:
    """The qubit in the name of the sheet, group, file or folder, spelled as there."""
    path = Path(part.file)
    match = _QUBIT.search(f"{part.name} {path.stem} {path.parent.name}")
    return match[0] if match else None


def split_by_headings(part: Part) -> list[Part]:
    """A part for each experiment, if they stand side by side, as in ``delay, T1, echo``."""
    members: dict[NamedExperiment | None, list[Variable]] = {}
    for variable in part.variables:
        experiment, _ = split_name(variable.name)
        measured = experiment and not variable.topic and variable.varies
        members.setdefault(experiment if measured else None, []).append(variable)
    common = members.pop(None, [])
    if len(members) < 2 or any(v.is_value or v.is_raw or v.is_matrices for v in common):
        return [part]
    parts = []
    for own in members.values():
        renamed = [replace(v, name=split_name(v.name)[1]) for v in own]
        for variable in renamed:
            if not re.match(r"\w", variable.name):  # nothing is left, or only a unit
                variable.name = f"signal {variable.name}".strip()
        # Of several columns of times, each serves the columns that follow it.
        earlier = part.variables[: part.variables.index(own[0])]
        clocks = [v for v in (*earlier, *renamed) if v.is_time and v not in own][-1:]
        others = [v for v in (*common, *renamed) if not (clocks and v.is_time)]
        name = own[0].name
        source = f"{part.source} [{name}]"
        parts.append(replace(part, name=name, source=source, variables=[*clocks, *others]))
    return parts


class Evidence:
    """What a table says about the experiment in each of its rows.

    Attributes
    ----------
    columns : list of Variable
        Those that tell experiments apart: by name, number of pulses or Rabi frequency.
    """

    def __init__(self, table: Part, options: Options) -> None:
        self._table = table
        self._whole, self._origin = named_experiment(table, options)
        self._stated = options.experiment_of(table.file)
        self._names = next(iter(_naming(table.variables)), None)
        settings = [v for v in _settings(table) if not v.role and v.examples]
        settings = [v for v in settings if v in table.variables or len(v.examples) == 1]
        kind = self._whole.kind if self._whole else ""
        counts = [v for v in settings if v.topic == "pulses"]
        if kind in ("cpmg", "xy") or self._names:
            counts += [v for v in settings if v.name.lower() in ("n", "order")]
        self._pulses = next(iter(counts), None)
        self._rabi = next((v for v in settings if v.topic == "rabi frequency"), None)
        telling = (self._names, self._pulses, self._rabi if kind in DRIVES or self._names else None)
        self.columns = [v for v in table.variables if v in telling and self._stated != "free"]

    def experiment(self, row: int, unit: str | None) -> tuple[NamedExperiment | None, str]:
        """The experiment in a row whose times are in `unit`, and what names it."""
        experiment = self._whole
        origin = self._origin
        if self._names and not self._stated:
            experiment = split_name(self._names.labels[row])[0] or NamedExperiment(UNCLEAR)
            origin = f"column {self._names}"
            self._names.note = self._names.note or "name of the experiment"
        kind = experiment.kind if experiment else UNCLEAR
        if experiment and kind in DRIVES and self._rabi:
            frequency = self._frequency(self._rabi, row, unit)
            return replace(experiment, rabi_frequency=frequency), origin
        # Beside any other name, one number of pulses counts those that open and close the delay.
        counts = None if self._stated == "free" else self._pulses
        if counts and (
            kind in (*TRAINS, UNCLEAR) or (kind == "ramsey" and counts.varies and not self._names)
        ):
            experiment = self._train(experiment or NamedExperiment("cpmg"), counts, row)
            origin = origin or str(counts)
        return experiment, origin

    def _cell(self, variable: Variable, row: int) -> str:
        return variable.labels[row] if variable in self.columns else min(variable.examples)

    def _train(self, named: NamedExperiment, counts: Variable, row: int) -> NamedExperiment:
        text = self._cell(counts, row)
        if not text and named.pulses:  # as for the echo in a table of several experiments
            return named
        if not re.fullmatch(r"[0-9]{1,8}(?:[.,]0*)?", text):
            raise InputError(
                f"{self._table.source}: {counts} holds {text!r:.42}, which is no number of pulses. "
                "Correct it, or name that column 'ignore' with columns= (--column)."
            )
        counts.note = "number of π pulses"
        pulses = int(re.split("[.,]", text)[0])
        # The order of an XY8 train counts its blocks of eight pulses.
        counts_blocks = re.search("(?i)order|xy", counts.name) and "puls" not in counts.name.lower()
        block, _ = split_name(counts.name)
        if counts.name.lower() == "n" and named.kind == "xy" and pulses % (named.pulses or 1):
            raise InputError(
                f"{self._table.source}: {counts} could count pulses or blocks of them. Call it "
                "n_pulses, or xy8_order."
            )
        if counts_blocks and (block or named).kind == "xy":
            named = block or named
            pulses *= named.pulses or 1
        return named.with_pulses(pulses)

    def _frequency(self, variable: Variable, row: int, unit: str | None) -> float:
        """A Rabi frequency in cycles per `unit`. Its own unit is in its name or its text."""
        text = self._cell(variable, row)
        number = re.sub(r"(?i)\s*[kmg]?hz$", "", text)
        frequency = to_number(number, "," if "," in number else ".")
        described = f"{variable.heading} {text}".lower()
        sizes = [size for name, size in HERTZ.items() if name.lower() in described]
        if not isinstance(frequency, float) or not frequency > 0 or (sizes and unit not in SECONDS):
            raise InputError(
                f"{self._table.source}: {variable} holds {text!r:.42}. A Rabi frequency must be a "
                "positive number, and one in hertz needs a unit of time, time_unit= (--time-unit)."
            )
        variable.note = "Rabi frequency"
        if sizes:
            return frequency * max(sizes) * SECONDS[str(unit)]
        self._table.doubt(
            f"{variable} has no unit, and was taken to be in cycles per {unit or 'unit of time'}. "
            "Name its unit, as in rabi_frequency_MHz."
        )
        return frequency
