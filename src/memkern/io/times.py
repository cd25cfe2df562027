"""The times, or the pulse sequences, at which the rows of a part were measured."""

import re
from dataclasses import replace

import numpy as np

from memkern._checks import Array, as_times
from memkern.data.runs import common_unit
from memkern.data.sequence import duration, parse, written_units
from memkern.data.units import si_unit
from memkern.errors import InputError
from memkern.io.numerals import is_number
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.variables import Variable


def find_clock(part: Part, beside: list[Variable], options: Options) -> Variable | None:
    """The times, or their step as one number, from an option or a variable `beside` the data."""
    if options.times:
        return options.times
    if options.time_step:
        return Variable("", np.array(options.time_step))
    clocks = [variable for variable in beside if variable.is_time and variable.is_series]
    clocks = clocks or [
        variable for variable in beside if variable.is_swept_time and variable.is_series
    ]
    steps = [v for v in beside if v.topic == "time step" and v.numeric and not v.values.ndim]
    remedy = 'Leave one out with columns={"its name": "ignore"}.'
    return part.only(clocks or steps[:1], "hold the times", remedy)


def clock_times(clock: Variable, count: int | None, part: Part) -> Array:
    """The times that `clock` gives, of which there must be `count`, if that is known."""
    times = clock.values
    if not times.ndim:
        if clock.name:
            part.doubt(
                "there are no times, so they were taken to run from 0 in steps of "
                f"{clock.path} = {times:g}. If only some steps were saved, give "
                "time_step= (--time-step)."
            )
        times = times * np.arange(count or 1)
    for grid in (times, times.T) if times.ndim == 2 else ():  # a copy for each trajectory
        if (grid == grid[0]).all():
            times = grid[0]
    times = as_times(times, f"{part.source}: the times")
    if count not in (None, len(times)):
        raise InputError(f"{part.source} has {count} samples, but {len(times)} times are given.")
    return times


def time_unit(clock: Variable | None, part: Part) -> str | None:
    """The unit that `clock` gives itself, or else that of a variable such as ``time_unit``."""
    assert clock is not None
    unit = clock.meaning.unit or clock.unit
    for variable in () if unit else part.about("time unit"):
        # A plain "unit" may be that of the values, unless it is a known unit of time.
        named = re.match("[tT]", variable.name) and not variable.numeric
        units = {si_unit(text) or text for text in variable.examples if named or si_unit(text)}
        if len(units) > 1:
            raise InputError(
                f"{part.source}: {variable} gives several units of time. Convert the times to one."
            )
        if units:
            (unit,) = units
            variable.note = "unit of time"
    what = "pulse sequence" if clock.role == "sequence" else "time"
    clock.note = f"{what}, in {unit}" if unit else what
    return unit or None


def read_sequences(
    table: Part, column: Variable, used: Array, unit: str | None
) -> tuple[Array, Array, str | None]:
    """The text in each row, its duration, and the unit of time: `unit`, or the first written."""
    texts = column.texts
    fault = "is empty. Fill the sequence in, or write 0 for a measurement straight after the start"
    table.refuse((texts == "") & used, column, fault)
    # A spreadsheet writes a plain wait as a number, with its own decimal mark.
    if not column.numeric:
        plain = np.vectorize(is_number)(texts)
        waits = table.numbers(replace(column, values=np.where(plain, column.values, "")))
        texts = np.where(plain, Variable("", waits).texts, texts)
    durations = dict.fromkeys(texts, 0.0)
    written = next((named for text in durations for named in written_units(text) if named), None)
    for text in durations:
        try:
            durations[text] = duration(parse(text, unit or written))
        except InputError as error:
            place = table.place([np.argmax(texts == text)])
            raise InputError(f"{table.source}, {place}, column {column}: {error}") from None
    try:
        return texts, np.fromiter(map(durations.get, texts), float), unit or common_unit(durations)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
