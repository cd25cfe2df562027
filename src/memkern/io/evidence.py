"""Which experiment a table holds, by the options, its columns, its names and its metadata."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from memkern.data.experiments import (
    DRIVES,
    TRAINS,
    UNCLEAR,
    NamedExperiment,
    experiment_in,
)
from memkern.data.units import HERTZ, SECONDS
from memkern.errors import InputError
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
# A folder with more than three words in its name is that of a project, not of one measurement.
_PROJECT = re.compile(r"(?:(?<![^\W_])[^\W\d_]+(?![^\W_]).*?){4}")
# Only the opening words of a title count: "T1 = 50 us" and "tuned by a Rabi sweep" are remarks.
_TITLE = re.compile(r"\A\s*([^\s=:]+(?: [^\s=:]+)?)(?![^\n]*[=:])")
_FREQUENCY = re.compile(r"(?i)([0-9]*[.,]?[0-9]+(?:e[+-]?[0-9]+)?) ?(?:[kmg]?hz)?")
_PULSES = re.compile(r"([0-9]{1,8})(?:[.,]0*)?")


def _settings(part: Part) -> list[Variable]:
    """The variables of a part, and what its attributes and comments such as ``N = 8`` state."""
    stated = [*part.attributes.items(), *_SETTING.findall(part.attributes.get("comments", ""))]
    own = (
        Variable(key.removeprefix(f"{part.name}."), np.array(text, object)) for key, text in stated
    )
    return [*part.everything, *own]


def _names_experiments(variable: Variable) -> bool:
    """Whether a variable is there to name experiments, and does."""
    is_text = not variable.stated and _NAMING.fullmatch(variable.name)
    return bool(is_text and any(map(experiment_in, variable.examples)))


def named_experiment(part: Part, options: Options) -> NamedExperiment | None:
    """The experiment of a whole part, if anything names one. The surest name counts."""
    if stated := options.experiment_of(part.file):
        return NamedExperiment("xy", "the option") if stated == "xy" else experiment_in(stated)
    path = Path(part.file).absolute()
    metadata = [v for v in filter(_names_experiments, _settings(part)) if not v.values.ndim]
    names = {
        "the name of its sheet or group": [part.name or ""],
        "its name": [path.stem],
        "its metadata": [text for variable in metadata for text in variable.examples],
        "its title": _TITLE.findall(part.attributes.get("comments", "")),
    }
    # Tomography from named states is complete as it is, wherever it is kept.
    has_states = part.having("state") or state_in_file_name(part.stem)
    if path.exists() and not (has_states or _PROJECT.search(path.parent.name)):
        names["its folder"] = [path.parent.name]
    named = (experiment_in(text, origin) for origin, texts in names.items() for text in texts)
    # A clear name comes before one such as T2, wherever each stands.
    return min(filter(None, named), key=lambda named: named.kind == UNCLEAR, default=None)


def qubit_name(part: Part) -> str | None:
    """The qubit in the name of the sheet, group, file or folder, spelled as there."""
    path = Path(part.file)
    match = _QUBIT.search(f"{part.name} {path.stem} {path.parent.name}")
    return match[0] if match else None


class Evidence:
    """What a table says about the experiment in each of its rows.

    Attributes
    ----------
    columns : list of Variable
        Those that tell experiments apart: by name, number of pulses or Rabi frequency.
    """

    def __init__(self, table: Part, options: Options) -> None:
        self._table = table
        self._whole = named_experiment(table, options)
        stated = options.experiment_of(table.file)
        settings = [] if stated == "free" else reversed(_settings(table))  # so columns win
        by_topic = {
            v.topic or v.name.lower(): v
            for v in settings
            if not v.role and v.examples and (v in table.variables or v.values.size == 1)
        }
        self._names = None if stated else next(filter(_names_experiments, table.variables), None)
        self._rabi = by_topic.get("rabi frequency")
        self._pulses = by_topic.get("pulses")
        if self._whole and self._whole.kind == "cpmg":
            self._pulses = self._pulses or by_topic.get("n")
        telling = (self._names, self._pulses, self._whole and self._rabi)
        self.columns = [v for v in table.variables if v in telling and v.keys.any()]

    def experiment(self, row: int, unit: str | None) -> NamedExperiment | None:
        """The experiment in a row whose times are in `unit`."""
        experiment = self._whole
        if self._names:
            origin = f"column {self._names}"
            self._names.note = "name of the experiment"
            experiment = experiment_in(self._names.labels[row], origin)
            experiment = experiment or NamedExperiment(UNCLEAR, origin)
        named = experiment or NamedExperiment("cpmg", f"the number in {self._pulses}")
        if self._rabi and named.kind in DRIVES:
            return replace(named, rabi_frequency=self._frequency(self._rabi, row, unit))
        # Beside another name, one number of pulses counts those that open and close the delay.
        if self._pulses and (
            named.kind in (*TRAINS, UNCLEAR) or (self._pulses.varies and not self._names)
        ):
            pulses = int(self._read(self._pulses, row, _PULSES, "number of π pulses")[1])
            # A column such as xy8_order counts blocks of eight pulses.
            block = experiment_in(self._pulses.name, named.origin)
            if block and block.kind == "xy":
                return block.with_pulses(pulses * (block.pulses or 1))
            return named.with_pulses(pulses)
        return experiment

    def _read(self, variable: Variable, row: int, form: re.Pattern[str], what: str) -> re.Match:
        """The value of a setting in a row, which must have this `form`."""
        text = variable.labels[row if variable in self.columns else 0]
        if match := form.fullmatch(text):
            variable.note = what
            return match
        raise InputError(
            f"{self._table.source}: {variable} holds {text!r:.42}, which is no {what}. Correct "
            "it, or name that column 'ignore' with columns= (--column)."
        )

    def _frequency(self, variable: Variable, row: int, unit: str | None) -> float:
        """A Rabi frequency in cycles per `unit`. Its own unit is in its name or its text."""
        match = self._read(variable, row, _FREQUENCY, "Rabi frequency")
        frequency = float(match[1].replace(",", "."))
        described = f"{variable.heading} {match.string}".lower()
        sizes = [size for name, size in HERTZ.items() if name.lower() in described]
        if sizes and unit in SECONDS:
            return frequency * max(sizes) * SECONDS[unit]
        self._table.doubt(
            f"{variable} or the times have no unit, so it was taken to be in cycles per unit of "
            "time. Name both units, as in rabi_frequency_MHz and delay_us."
        )
        return frequency
