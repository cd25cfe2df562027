"""From named arrays to blocks of samples: which is which, and what the main one holds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memkern.data import limits
from memkern.errors import InputError
from memkern.io.groups import is_hinted, is_raw
from memkern.io.headers import read_name
from memkern.io.options import Account, Options, listing, option
from memkern.io.preparations import label_key, stated_states
from memkern.io.quantities import Block
from memkern.io.samples import table_blocks
from memkern.io.series import is_operator, series_table
from memkern.io.states import state_blocks
from memkern.io.table import Table
from memkern.io.variables import Arrays, Variable, only

_INITIAL = r"(?:initial|init)(?:states?)?|rho0s?"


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
    numeric = [one for one in arrays.variables if one.numeric and not is_operator(one)]
    numeric = [one for one in numeric if one.values.size >= limits.LEAST_TIMES]
    chosen = [one for one in numeric if options.variable in one.aliases][:1]
    numeric = chosen or [one for one in numeric if not one.swept]
    has_basis = any(one.role(options) == "basis" for one in arrays.variables)
    unnamed = [one for one in numeric if one.is_generic(options) and not one.is_called(_INITIAL)]
    flat = [one for one in numeric if one.dims or one.values.ndim <= 2]
    values = [one for one in flat if one.role(options) == "value"]
    most_axes = 2 if numeric and numeric[0].dims and not options.layout else 1  # of a mere series
    # The first of these that the file has is taken: the more a name says, the earlier it comes.
    tiers = (
        ([one for one in numeric if _is_matrices(one, options)], False),
        ([one for one in values if has_basis or one not in unnamed], True),
        ([one for one in flat if is_raw(one) or one.is_called("state")], True),
        ([one for one in unnamed if one.values.ndim > most_axes], False),
        ([one for one in unnamed or chosen if one in flat], True),
        (chosen, False),
    )
    found, series = next((tier for tier in tiers if tier[0]), tiers[-1])
    if found and options.columns is not None and not isinstance(options.columns, Mapping):
        # A list names either all the series, or the columns of one array.
        alike = sum(one.values.shape == found[0].values.shape for one in arrays.variables)
        series = series and alike == len(options.columns) > 1
    return found, series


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
        main = only(results, "data", arrays.source, f"Choose one with {option('variable')}")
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
            if not -stored.ndim <= options.time_axis < stored.ndim:
                raise InputError(
                    f"time_axis is {options.time_axis}, but the array in {arrays.source} has "
                    f"shape {stored.shape}."
                )
            before = stored.shape[: options.time_axis]
            options = replace(options, time_axis=sum(n > 1 for n in before))
        blocks, used = state_blocks(arrays, main, options, account)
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
