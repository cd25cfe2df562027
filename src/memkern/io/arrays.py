"""From named arrays to blocks of samples: which is which, and what the main one holds."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memkern._checks import Array, as_array, as_times
from memkern.errors import InputError
from memkern.io.axes import spread_over
from memkern.io.groups import HINTS, is_hinted, is_raw
from memkern.io.headers import read_name
from memkern.io.layouts import MAPS, Layout, find_layout
from memkern.io.matrices import matrix_blocks
from memkern.io.options import Account, Options, listing, option
from memkern.io.preparations import label_key, stated_states
from memkern.io.quantities import Block
from memkern.io.samples import given_times, table_blocks
from memkern.io.series import matrix_table, series_table
from memkern.io.table import Table
from memkern.io.variables import Arrays, Variable

_INITIAL = r"(?:initial|init)(?:states?)?|rho0s?"
_LEAST_TIMES = 3


def _only(found: list[Variable], what: str, source: str, remedy: str) -> Variable | None:
    if len(found) > 1:
        names = listing([one.path for one in found])
        raise InputError(f"{source}: each of {names} could hold the {what}. {remedy}.")
    return found[0] if found else None


def _is_time(column: Array) -> bool:
    """Whether a column rises from zero or above, as times do."""
    steps = np.diff(column.real)
    rising = (steps >= 0).all() and np.count_nonzero(steps) > len(steps) / 10
    return bool(not column.imag.any() and column[0].real >= 0 and rising)


def _is_matrices(variable: Variable, options: Options) -> bool:
    """Whether a name such as ``state`` stands for states here, and not for readout or labels."""
    if not is_hinted(variable) or variable.role(options) in ("value", "ignore"):
        return False
    shape = variable.values.shape
    square = len(shape) > 2 and len(set(shape)) < len(shape)
    readout = variable.is_called("state") and variable.dims and not square
    return not (is_raw(variable) or (readout and not np.iscomplexobj(variable.values)))


def find_results(arrays: Arrays, options: Options) -> tuple[list[Variable], bool]:
    """The variables that may hold the measurements, and whether each is a series of one quantity.

    Otherwise each is an array of states or maps, or a table without a header.
    """
    numeric = [one for one in arrays.variables if one.numeric and one.values.size >= _LEAST_TIMES]
    if chosen := [one for one in numeric if options.variable in one.aliases]:
        numeric = chosen[:1]
    numeric = [one for one in numeric if not one.swept or one in chosen]
    flat = [one for one in numeric if one.dims or one.values.ndim <= 2]
    rest = [one for one in numeric if one.role(options) is None and not one.is_called(_INITIAL)]
    listed = options.columns is not None and not isinstance(options.columns, Mapping)
    tiers = (
        ([one for one in numeric if _is_matrices(one, options)], False),
        ([one for one in flat if one.role(options) == "value"], True),
        ([one for one in flat if is_raw(one) or one.is_called("state")], True),
        (
            [
                one
                for one in rest
                if one.values.ndim > (2 if one.dims and not options.layout else 1)
            ],
            False,
        ),
        (rest or chosen, True),
    )
    found, series = next((tier for tier in tiers if tier[0]), tiers[-1])
    return found, series and not (listed and len(options.columns or ()) != _width(arrays, found))


def _width(arrays: Arrays, results: list[Variable]) -> int:
    """The number of columns in the table of the series `results`."""
    return (
        sum(one.values.shape == results[0].values.shape for one in arrays.variables)
        if results
        else 0
    )


def _refuse_empty(arrays: Arrays, options: Options) -> InputError:
    names = listing([one.path for one in arrays.variables], 20) or "nothing"
    if arrays.unread:
        name = next((n for n in arrays.unread if n == options.variable), next(iter(arrays.unread)))
        return InputError(f"{arrays.source}: {name} {arrays.unread[name]}.")
    if options.variable is not None:
        return InputError(f"{arrays.source} has no array {options.variable!r}, only {names}.")
    return InputError(f"{arrays.source} holds no array of measurements, only {names}.")


def _time_step(arrays: Arrays, options: Options, account: Account) -> Options:
    """The options, with the step that a variable such as ``dt`` gives if there are no times."""
    timed = any(one.role(options) == "time" or one.swept for one in arrays.variables)
    if timed or options.times is not None or options.time_step is not None:
        return options
    for one in arrays.variables:
        if one.is_called("dt|timestep") and one.values.size == 1 and one.values.dtype.kind in "iuf":
            account.doubt(
                f"{arrays.source} has no times, so they were taken to run from 0 in steps of "
                f"{one.path} = {one.values.item():g}. If only some steps were saved, give "
                f"{option('time_step')}."
            )
            return replace(options, time_step=float(one.values.item()))
    return options


def select_entries(arrays: Arrays, options: Options, account: Account) -> Arrays:
    """The entries that `where` asks for, along axes that have coordinates."""
    for name, wanted in (options.where or {}).items():
        axis = next((v for v in arrays.variables if name in v.aliases and len(v.dims) == 1), None)
        if axis is None:
            continue
        labels = [f"{one:.15g}" if axis.numeric else one for one in axis.values.tolist()]
        kept = [i for i, one in enumerate(labels) if label_key(one) == label_key(str(wanted))]
        if not kept:
            raise InputError(
                f"where: {name} in {arrays.source} is {listing(labels)}, not {wanted}."
            )
        (dim,) = axis.dims
        variables = [
            replace(one, values=one.values.take(kept, one.dims.index(dim)))
            if dim in one.dims
            else one
            for one in arrays.variables
        ]
        arrays = replace(arrays, variables=[one.squeezed() for one in variables])
        account.say(f"  kept the entries with {name} = {wanted}")
    return arrays


def _add_details(blocks: list[Block], variables: list[Variable], account: Account) -> set[str]:
    """Take labels, initial states and the unit from their variables, and return their paths."""
    used = set()
    for one in variables:
        array, text = one.values, not one.numeric
        labelling = one.is_called("labels?|states?|names") or one.role(Options()) == "state"
        if text and array.size == len(blocks) and labelling and blocks[0].initial is None:
            for block, label in zip(blocks, array.ravel().tolist(), strict=True):
                block.label = block.name = label
            what = "labels of the trajectories"
        elif text and array.size == 1 and one.is_called("(?:time|t)?units?"):
            meaning = read_name(f"t ({array.item()})")
            for block in blocks:
                block.unit = block.unit or (meaning.unit if meaning else None)
            what = "unit of time"
        elif one.is_called(_INITIAL) and blocks[0].initial is None:
            d = max(quantity.levels for quantity in blocks[0].quantities)
            try:
                states = stated_states(array.ravel().tolist() if text else array, len(blocks), d)
            except InputError:
                continue
            for block, state in zip(blocks, states, strict=True):
                block.initial = state
            what = "initial states"
        else:
            continue
        account.say(f"  {one.path}  {what}")
        used.add(one.path)
    return used


def _per_value(
    variable: Variable, main: Variable, layout: Layout, source: str, account: Account
) -> Array:
    """Errors or shots, repeated to the shape (K, N, ...) of the arranged data."""
    values = as_array(variable.values, f"{source}: {variable.path}", real=True, missing=True)
    shape = layout.arrange(main.values).shape
    entries = layout.name not in ("kets", *MAPS)  # whether the numbers are those that are fitted
    if variable.dims and set(variable.dims) <= set(main.dims):
        order = [variable.dims.index(dim) for dim in main.dims if dim in variable.dims]
        sizes = [n if d in variable.dims else 1 for d, n in zip(main.dims, main.values.shape)]  # noqa: B905
        values = np.broadcast_to(values.transpose(order).reshape(sizes), main.values.shape)
    if values.shape == main.values.shape:
        ways = [layout.arrange(values)]
    else:
        ways = spread_over(values, shape)
    if (values < 0).any() or not ways:
        raise InputError(
            f"{source}: {variable.path} must hold numbers that are not negative: one, one for each "
            f"time, or one for each value of shape {main.values.shape}. It has shape "
            f'{values.shape}. To leave it out, give columns={{"{variable.path}": "ignore"}}.'
        )
    if any(not np.array_equal(way, ways[0], equal_nan=True) for way in ways[1:]):
        account.doubt(
            f"{source}: {variable.path} fits the data in more than one way, and was taken to run "
            f"along the times. To be sure, give it the shape {main.values.shape}."
        )
    if entries:
        return layout.matrices(ways[0])
    # A state is a product of kets, or a sum over a map's entries, so it takes their mean.
    typical = ways[0].reshape(*shape[:2], -1).mean(axis=-1)
    return typical[..., None, None]


def _clock(arrays: Arrays, main: Variable, options: Options) -> Variable | None:
    if options.times is not None or options.time_step is not None:
        return None
    others = [one for one in arrays.variables if one is not main and one.numeric]
    clocks = [one for one in others if one.role(options) == "time"]
    clocks = clocks or [
        one
        for one in others
        if one.swept and read_name(f"t ({one.unit})") and (one.unit or "").endswith("s")
    ]
    clock = _only(
        clocks, "times", arrays.source, 'Leave one out with columns={"its name": "ignore"}'
    )
    if clock is not None and clock.values.ndim == 2:  # a copy for each trajectory
        for grid in (clock.values, clock.values.T):
            if (grid == grid[0]).all():
                return replace(clock, values=grid[0], dims=())
    return clock


def _state_blocks(
    arrays: Arrays, main: Variable, options: Options, account: Account
) -> tuple[list[Block], set[str]]:
    source, times, unit = arrays.source, options.times, None
    array = as_array(main.values, f"{source}: {main.path or 'the array'}", missing=True)
    used = {main.path}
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
        blocks = table_blocks(table, replace(options, times=times), account)
        return [replace(block, unit=block.unit or unit) for block in blocks], used
    shape = array.shape
    if times is None and options.time_step is None:
        turned = array.ndim == 2 and shape[0] < shape[1] and _is_time(array[0])
        array = array.T if turned else array
        if array.ndim != 2 or not _is_time(array[:, 0]):
            raise InputError(
                f"{source}: the array of shape {shape} comes without times. Give {option('times')} "
                f"or {option('time_step')}, or if it is a table, {option('columns')}."
            )
        times, array = array[:, 0].real, array[:, 1:]
        options = replace(options, time_axis=0)
        account.say(f"  first {'row' if turned else 'column'}  time")
    hint = next((kind for kind, words in HINTS.items() if main.is_called(words)), None)
    layout, array = find_layout(array, times, hint, arrays, options, account)
    main = replace(main, values=array)
    account.say(f"  {main.path or 'array'} {array.shape}  {layout.describe()}")
    if times is None:
        times = given_times(options, layout.arrange(array).shape[1], source)
    stem = re.escape(re.sub(r"[\s_-]", "", main.name.lower()))
    others = [one for one in arrays.variables if one.numeric and one.role(options) != "ignore"]
    found = {
        "standard errors": [
            one
            for one in others
            if one.is_called(rf"(?:{stem})?(?:sigma|std|stderr|sem|errors?|err)")
        ],
        "number of shots": [one for one in others if one.role(options) == "shots"],
    }
    companions: list[Array | float] = [np.nan, options.shots or np.nan]
    for i, (what, candidates) in enumerate(found.items()):
        if (one := _only(candidates, what, source, "Save only one of them")) is not None:
            companions[i] = _per_value(one, main, layout, source, account)
            account.say(f"  {one.path}  {what}")
            used.add(one.path)
    blocks = matrix_blocks(layout, array, times, arrays, *companions)
    return [replace(block, unit=unit) for block in blocks], used


def as_table(arrays: Arrays, options: Options, account: Account) -> tuple[Table, set[str]] | None:
    """The table of a file with one array for each quantity, and the variables in it; else None."""
    results, series = find_results(arrays, options)
    if not series or not results or (len(arrays.variables) == 1 and not results[0].name):
        return None
    if options.variable in results[0].aliases:  # its rivals are left out
        rivals = find_results(arrays, replace(options, variable=None))[0]
        kept = [one for one in arrays.variables if one not in rivals or one in results]
        arrays = replace(arrays, variables=kept)
    return series_table(arrays, results, options, account)


def array_blocks(whole: Arrays, options: Options, account: Account) -> list[Block]:
    """Read the samples in the arrays of one file."""
    arrays = replace(whole, variables=[one.squeezed() for one in whole.variables])
    options = _time_step(arrays, options, account)
    if (tabled := as_table(arrays, options, account)) is not None:
        blocks, used = table_blocks(tabled[0], options, account), tabled[1]
    else:
        arrays = select_entries(arrays, options, account)
        results = find_results(arrays, options)[0]
        main = _only(results, "data", arrays.source, f"Choose one with {option('variable')}")
        if main is None or options.variable not in (None, *main.aliases):
            raise _refuse_empty(arrays, options)
        if main.values.ndim < 2 and options.columns is None:
            raise InputError(
                f"{arrays.source} holds one series. Say what it is, as in "
                f"{option('columns', 'Z')}, or for raw values {option('columns', 'signal')}."
            )
        stored = next(one.values for one in whole.variables if one.path == main.path)
        if stored.ndim == 4 and options.layout == "kraus":
            main = replace(main, values=stored, dims=())  # a single Kraus operator keeps its axis
        elif options.time_axis is not None:
            before = stored.shape[: options.time_axis % stored.ndim]
            options = replace(options, time_axis=sum(n > 1 for n in before))
        blocks, used = _state_blocks(arrays, main, options, account)
    for name, reason in arrays.unread.items():
        # Only what is named like a measurement is missed; settings are often stored in odd ways.
        if getattr(read_name(name.rpartition(".")[2]), "role", None) not in (
            None,
            "time",
            "ignore",
        ):
            account.doubt(f"{arrays.source}: {name} was not read. It {reason}.")
    used |= _add_details(blocks, [one for one in arrays.variables if one.path not in used], account)
    if rest := [one.path for one in arrays.variables if one.path not in used] + list(arrays.unread):
        account.say(f"  {listing(rest, 20)}  not read")
    return blocks
