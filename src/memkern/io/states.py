"""An array of states or maps, with the times, errors and shots that stand beside it."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memkern._checks import Array, as_array, as_times
from memkern.errors import InputError
from memkern.io.axes import spread_over
from memkern.io.groups import HINTS
from memkern.io.layouts import MAPS, Layout, NoLayoutError, find_layout
from memkern.io.matrices import matrix_blocks
from memkern.io.options import Account, Options, option
from memkern.io.quantities import Block
from memkern.io.samples import given_times, table_blocks
from memkern.io.series import matrix_table
from memkern.io.variables import Arrays, Variable, only


def _is_time(column: Array) -> bool:
    """Whether a column rises from zero or above, as times do."""
    steps = np.diff(column.real)
    rising = (steps >= 0).all() and np.count_nonzero(steps) > len(steps) / 10
    return bool(not column.imag.any() and column[0].real >= 0 and rising)


def _clock(arrays: Arrays, main: Variable, options: Options) -> Variable | None:
    """The variable of times, unless an option gives them."""
    if options.times is not None or options.time_step is not None:
        return None
    others = [one for one in arrays.variables if one is not main and one.numeric]
    clocks = [one for one in others if one.role(options) == "time"]
    clocks = clocks or [one for one in others if one.is_swept_time]
    remedy = 'Leave one out with columns={"its name": "ignore"}'
    clock = only(clocks, "times", arrays.source, remedy)
    if clock is not None and clock.values.ndim == 2:  # a copy for each trajectory
        for grid in (clock.values, clock.values.T):
            if (grid == grid[0]).all():
                return replace(clock, values=grid[0], dims=())
    return clock


def _split_off_times(array: Array, source: str, account: Account) -> tuple[Array, Array]:
    """The times in the first column or row of a matrix, and the rest with time first."""
    turned = array.ndim == 2 and len(array) < array.shape[1] and _is_time(array[0])
    matrix = array.T if turned else array
    if matrix.ndim != 2 or not _is_time(matrix[:, 0]):
        raise InputError(
            f"{source}: the array of shape {array.shape} comes without times. Give "
            f"{option('times')} or {option('time_step')}, or if it is a table, {option('columns')}."
        )
    account.say(f"  first {'row' if turned else 'column'}  time")
    return matrix[:, 0].real, matrix[:, 1:]


def _per_value(
    variable: Variable, main: Variable, layout: Layout, source: str, account: Account
) -> Array | None:
    """Errors or shots in a shape that broadcasts to the states (K, N, ...), if they fit."""
    values = as_array(variable.values, f"{source}: {variable.path}", real=True, missing=True)
    shape = layout.arrange(main.values).shape
    if variable.dims and set(variable.dims) <= set(main.dims):
        values = variable.along(dict(zip(main.dims, main.values.shape, strict=True)))
    whole = values.shape == main.values.shape
    ways = [layout.arrange(values)] if whole else spread_over(values, shape)
    if not ways:
        account.doubt(
            f"{source}: {variable.path} was not used. Its shape {values.shape} gives no number for "
            f"each time, each trajectory or each value of shape {main.values.shape}."
        )
        return None
    if (values < 0).any():
        raise InputError(f"{source}: {variable.path} holds negative numbers. Correct them.")
    if variable.role(Options()) == "shots" and (values < 1).any():
        raise InputError(f"{source}: {variable.path} is below 1, so it is no number of shots.")
    if any(not np.array_equal(way, ways[0], equal_nan=True) for way in ways[1:]):
        account.doubt(
            f"{source}: {variable.path} fits the data in more than one way, and was taken to run "
            f"along the times. To be sure, give it the shape {main.values.shape}."
        )
    if layout.name in ("kets", *MAPS):
        # Each entry of a state mixes several of these numbers, so it takes their mean.
        return ways[0].reshape(*shape[:2], -1).mean(axis=-1)[..., None, None]
    return layout.matrices(ways[0])


def _errors_and_shots(
    arrays: Arrays, main: Variable, layout: Layout, options: Options, account: Account
) -> tuple[list[Array | float], set[str]]:
    """The errors and the shots, NaN if unknown, and the paths of the variables that gave them."""
    stem = re.escape(re.sub(r"[\s_-]", "", main.name.lower()))
    spread = rf"(?:{stem})?(?:sigma|std|stderr|sem|errors?|err)"
    others = [one for one in arrays.variables if one.numeric and one.role(options) != "ignore"]
    candidates = {
        "standard errors": [one for one in others if one.is_called(spread)],
        "number of shots": [one for one in others if one.role(options) == "shots"],
    }
    numbers: list[Array | float] = [np.nan, options.shots or np.nan]
    used = set()
    for i, (what, found) in enumerate(candidates.items()):
        one = only(found, what, arrays.source, "Save only one of them")
        if one and (values := _per_value(one, main, layout, arrays.source, account)) is not None:
            numbers[i] = values
            account.say(f"  {one.path}  {what}")
            used.add(one.path)
    return numbers, used


def _check_assumptions(
    arrays: Arrays, main: Variable, layout: Layout, options: Options, account: Account
) -> None:
    if layout.name == "bloch" and main.role(options) == "value" and options.layout is None:
        account.doubt(
            f"{arrays.source}: the three series in {main.path} were taken for X, Y and Z, in that "
            f"order. Confirm it with {option('layout', 'bloch')}, or give {option('columns')}."
        )
    for one in arrays.variables:
        across = bool(main.dims) and one.dims == (main.dims[layout.axes[0]],)
        labels = one.role(options) == "state" or one.is_called("labels?|k|index")
        if across and one.swept and layout.axes[0] != layout.time_axis and not labels:
            account.doubt(
                f"{arrays.source}: the entries along {one.path} were read as trajectories of one "
                f"system. If they are not, keep one with {option('where')}."
            )


def state_blocks(
    arrays: Arrays, main: Variable, options: Options, account: Account
) -> tuple[list[Block], set[str]]:
    """The samples in `main`, and the paths of the variables that were read."""
    source, times, unit, used = arrays.source, options.times, None, {main.path}
    array = as_array(main.values, f"{source}: {main.path or 'the array'}", missing=True)
    if (clock := _clock(arrays, main, options)) is not None:
        times = as_times(clock.values, f"{source}: {clock.path}")
        unit = getattr(clock.meaning(options), "unit", None) or clock.unit
        account.say(f"  {clock.path}  time{f', in {unit}' if unit else ''}")
        used.add(clock.path)
        if len(clock.dims) == 1 and clock.dims[0] in main.dims:
            options = replace(options, time_axis=main.dims.index(clock.dims[0]))
    if options.columns is not None and not isinstance(options.columns, Mapping):
        if array.ndim > 2:
            raise InputError(
                f"{source}: columns names those of a table, but the array has shape {array.shape}."
            )
        table = matrix_table(array, arrays, len(options.columns))
        blocks = table_blocks(table, replace(options, times=times, variable=None), account)
        return [replace(block, unit=block.unit or unit) for block in blocks], used
    if times is None and options.time_step is None:
        times, array = _split_off_times(array, source, account)
        options, main = replace(options, time_axis=0), replace(main, dims=())
    hint = next((kind for kind, words in HINTS.items() if main.is_called(words)), None)
    try:
        layout = find_layout(array, times, hint, arrays, options, account)
    except NoLayoutError as error:
        if array.shape[-1] != 2 or array.ndim < 3 or np.iscomplexobj(array):
            raise
        array = array @ np.array([1, 1j])  # as codes in C and Fortran write complex numbers
        try:
            layout = find_layout(array, times, hint, arrays, options, account)
        except InputError:
            raise error from None
        account.say("  the last axis holds real and imaginary parts")
    main = replace(main, values=array, dims=main.dims[: array.ndim])
    account.say(f"  {main.path or 'array'} {array.shape}  {layout.describe()}")
    _check_assumptions(arrays, main, layout, options, account)
    if times is None:
        times = given_times(options, array.shape[layout.time_axis], source)
    numbers, more = _errors_and_shots(arrays, main, layout, options, account)
    blocks = matrix_blocks(layout, array, times, arrays, *numbers)
    return [replace(block, unit=unit) for block in blocks], used | more
