"""From an array of states or maps, with the times, errors and shots beside it, to curves."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from memkern._checks import Array, as_array
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.arrays import main_array
from memkern.io.axes import TIME, fitting_dims
from memkern.io.columns import with_stated
from memkern.io.layouts import MAPS, Layout, NoLayoutError, find_layout
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.preparations import state_in_file_name
from memkern.io.quantities import BLOCH, Quantity
from memkern.io.repeats import codes, find_copies
from memkern.io.samples import Curve
from memkern.io.times import clock_times, find_clock, time_unit
from memkern.io.variables import Variable
from memkern.quantum import complete_names, complete_states, unvec, vec


def _is_time(column: Array) -> bool:
    """Whether a column rises from zero or above, as times do, in at least a tenth of its steps."""
    steps = np.diff(column.real, prepend=0)
    return bool(np.isreal(column).all() and steps.min() >= 0 and np.mean(steps[1:] > 0) > 0.1)


def _split_off_times(array: Array, part: Part) -> tuple[Variable, Array]:
    """The times in the first column or row of a matrix, and the rest with time first."""
    for matrix, word in ((array.T, "row"), (array, "column")) if array.ndim == 2 else ():
        if (word == "column" or len(matrix) > len(array)) and _is_time(matrix[:, 0]):
            part.say(f"the first {word} holds the times")
            return Variable("", matrix[:, 0].real), matrix[:, 1:]
    raise InputError(
        f"{part.source}: the array of shape {array.shape} comes without times. Give times= "
        "(--times) or time_step= (--time-step). If it is a table or a single series, say what it "
        "holds, as in columns='t,Z' (--columns t,Z)."
    )


def _find_layout(main: Variable, times: Array | None, part: Part, options: Options) -> Layout:
    """The layout of `main`, whose last axis is joined if it holds real and imaginary parts."""
    hint = main.topic
    array = main.values
    try:
        return find_layout(array, times, hint, part, options)
    except NoLayoutError:
        if array.ndim > 2 and array.shape[-1] == 2 and np.isrealobj(array):
            with suppress(InputError):
                main.values = array @ [1, 1j]  # as codes in C and Fortran write complex numbers
                main.dims = main.dims[:-1]
                layout = find_layout(main.values, times, hint, part, options)
                part.say("the last axis holds real and imaginary parts")
                return layout
        raise


def _per_value(variable: Variable, main: Variable, layout: Layout, part: Part) -> Array | float:
    """Errors or shots in a shape that broadcasts to the states (K, N, ...), or NaN if none fits."""
    shape = main.values.shape
    dims = main.dims or [TIME if letter == "t" else letter for letter in layout.axes]
    lengths = dict(zip(dims, shape, strict=True))
    entries = {dim for dim, letter in zip(dims, layout.axes, strict=True) if letter in "rij"}
    # They are given for all entries of a matrix or for none. A lone one is rather an operator.
    choices = [
        choice
        for choice in fitting_dims(variable, lengths)
        if entries.isdisjoint(choice) or (entries.issubset(choice) and not variable.is_operator)
    ]
    if not choices:
        part.doubt(
            f"{variable.path} was not used. Its shape {variable.values.shape} gives no number for "
            f"each time, each trajectory or each value of shape {shape}."
        )
        return np.nan
    least, variable.note = (
        (1, "number of shots") if variable.role == "shots" else (0, "standard errors")
    )
    if (variable.values < least).any():
        raise InputError(
            f"{part.source}: {variable.path} holds numbers below {least}. Correct them."
        )
    likeliest, *others = choices
    if any(set(likeliest).difference(other) for other in others) and variable.varies:
        part.doubt(
            f"{variable.path} fits the data in more than one way, and was taken to run along the "
            f"times. To be sure, give it the shape {shape}."
        )
    arranged = layout.arrange(replace(variable, dims=likeliest).along(lengths).real)
    if layout.name in ("kets", *MAPS):
        # Each entry of a state mixes several of these numbers, so it takes their mean.
        return arranged.reshape(*arranged.shape[:2], 1, -1).mean(axis=3, keepdims=True)
    return layout.matrices(arranged).real


def _labels(part: Part, main: Variable, layout: Layout, count: int) -> list[str] | None:
    """The labels of the trajectories, if the file has them."""
    across = [(dim,) for dim, letter in zip(main.dims, layout.axes, strict=False) if letter == "k"]
    for variable in part.variables:
        labelling = variable.is_label or variable.topic == "states"
        if labelling and not variable.numeric and variable.values.size == count:
            variable.note = "labels of the trajectories"
            return list(variable.texts)
        counting = labelling or variable.name.lower() in ("k", "index")
        if variable.dims in across and variable.swept and not counting:
            part.doubt(
                f"the entries along {variable.path} were read as trajectories of one system. If "
                "they are not, keep one with where= (--where)."
            )
    return None


def _with_time_axis(
    main: Variable, clock: Variable | None, part: Part, options: Options
) -> Options:
    """The options, with the axis of time that they or the file give, counted as in `main`."""
    stored = main.stored_shape
    if len(stored) == 4 and options.layout == "kraus":  # a single Kraus operator keeps its axis
        main.values = main.values.reshape(stored)
        main.dims = ()
    elif clock and clock.dims in [(dim,) for dim in main.dims]:
        return replace(options, time_axis=main.dims.index(*clock.dims))
    elif options.time_axis is not None:
        if options.time_axis not in range(-len(stored), len(stored)):
            raise InputError(
                f"time_axis is {options.time_axis}, but the array in {part.source} has shape "
                f"{stored}."
            )
        return replace(options, time_axis=sum(n > 1 for n in stored[: options.time_axis]))
    return options


def _real_entries(states: Array, errors: Array | float, shots: Array | float) -> tuple[list, Array]:
    """The Q real quantities in states (K, N, ...), and the `numbers` (3, Q, N) of K curves."""
    if states.ndim == 3:
        return BLOCH, np.array(np.broadcast_arrays(states.real, errors, shots)).transpose(
            1, 0, 3, 2
        )
    # A NaN typed into a complex array is nan + 0j, and means that the whole entry is missing.
    imaginary = np.where(np.isnan(states.real) & np.isreal(states), np.nan, states.imag)
    numbers = {
        Quantity(kind, entry=(i, j)): [
            array[..., i, j] for array in np.broadcast_arrays(values, errors, shots)
        ]
        for kind, values in (("re", states.real), ("im", imaginary))
        for i, j in np.ndindex(states.shape[2:])
        if kind == "re" or i != j
    }
    return [*numbers], np.array([*numbers.values()]).transpose(2, 1, 0, 3)


def matrix_curves(part: Part, options: Options) -> list[Curve]:
    """A curve for each trajectory. They share a copy of `part`, with the record of its reading."""
    part = with_stated(part, options)
    main = main_array(part, options)
    main.values = as_array(main.values, f"{part.source}: {main.path or 'the array'}", missing=True)
    beside = [variable for variable in part.variables if variable is not main and variable.numeric]
    clock = find_clock(part, beside, options)
    options = _with_time_axis(main, clock, part, options)
    if clock is None or main.values.ndim < 2:
        clock, main.values = _split_off_times(main.values, part)
        main.dims = ()
        options = replace(options, time_axis=0)
    times = clock_times(clock, None, part) if clock.values.ndim else None
    layout = _find_layout(main, times, part, options)
    times = clock_times(clock, main.values.shape[layout.time_axis], part)
    unit = time_unit(clock, part)
    main.note = f"{main.values.shape}: {layout}"
    if layout.name == "bloch" and main.is_value and not options.layout:
        part.doubt(
            f"the three series in {main.path} were taken for X, Y and Z, in that order. Confirm it "
            "with layout='bloch' (--layout bloch), or give columns= (--columns)."
        )

    d = layout.levels
    arranged = layout.arrange(main.values)
    count = d * d if layout.name in MAPS else len(arranged)
    limits.check_size(count, len(times), d, part.source)
    states = layout.matrices(arranged)
    names: list[str] | None
    initial: Iterator[Array] = iter(())
    if layout.name in MAPS:
        initial = iter(prepared := complete_states(d))
        names = complete_names(d)
        states = unvec(np.einsum("nij,kj->kni", states[0], vec(prepared)))
    else:
        names = _labels(part, main, layout, count)

    spread = re.compile(
        rf"(?i)(?:{re.escape(main.name)})?[\s_-]*(?:sigma|std_?(?:err)?|sem|err(?:ors?)?)"
    )
    companions = (
        ([v for v in beside if spread.fullmatch(v.name) and v.role != "ignore"], "errors", np.nan),
        ([v for v in beside if v.role == "shots"], "shots", options.shots or np.nan),
    )
    numbers = []
    for candidates, what, default in companions:
        variable = part.only(candidates, f"hold the {what}", "Save only one of them.")
        numbers.append(_per_value(variable, main, layout, part) if variable else default)
    quantities, table = _real_entries(states, *numbers)
    curves = []
    setting = codes(times)
    for k, own in enumerate(table):
        kept = ~find_copies(setting, chain(*own), counted=np.isfinite(own[2]).any())
        label = names[k] if names else f"{part.stem} {k + 1}" if count > 1 else part.stem
        state = label if names else None if count > 1 else state_in_file_name(label)
        curve = Curve(
            part,
            ("file", part.source, k),
            label,
            state,
            times[kept],
            unit,
            quantities,
            own.compress(kept, axis=2),
        )
        curve.initial = next(initial, None)
        curves.append(curve)
    return curves
