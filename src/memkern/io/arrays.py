"""From named arrays to a table, with a row for each sample, unless they are states or maps."""

import re
from dataclasses import replace

import numpy as np

from memkern.errors import InputError
from memkern.io.axes import TIME, TRAJECTORY, choose_time_axis, fitting_dims
from memkern.io.formats.grid import check_cells
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.variables import Variable
from memkern.io.vocabulary import SPREAD_ROLES

_COMPANIONS = (*SPREAD_ROLES, "shots", "state", "basis", "sequence")


def _holds_matrices(variable: Variable) -> bool:
    """Whether a name such as ``state`` stands for states here, and not for readout or labels."""
    shape = variable.values.shape
    square = len(shape) > max(len(set(shape)), 2) or np.iscomplexobj(variable.values)
    readout = variable.is_label and variable.dims and not square
    return variable.is_matrices and not (variable.is_value or variable.is_raw or readout)


def find_results(part: Part, options: Options) -> tuple[list[Variable], bool]:
    """The variables that may hold the measurements, and whether each is a series of one quantity.

    Otherwise each is an array of states or maps, or a table without a header.
    """
    runs = part.having("sequence") and not part.having("time")  # of which there may be just one
    numeric = [
        variable
        for variable in part.variables
        if (variable.numeric if runs else variable.is_series)
        if not variable.is_operator
    ]
    chosen = [variable for variable in numeric if options.variable in variable.aliases][:1]
    numeric = chosen or [variable for variable in numeric if not variable.swept]
    unnamed = [
        variable for variable in numeric if variable.is_generic and variable.topic != "initial"
    ]
    flat = [variable for variable in numeric if variable.dims or variable.values.ndim <= 2]
    based = part.having("basis")
    # The first of these that the file has is taken: the more a name says, the earlier it comes.
    tiers = (
        (list(filter(_holds_matrices, numeric)), False),
        ([v for v in flat if v.is_value and (based or not v.is_generic)], True),
        ([v for v in flat if v.is_raw or v.name.lower() == "state"], True),
        (
            [v for v in unnamed if v.values.ndim > (2 if v.dims and not options.layout else 1)],
            False,
        ),
        ([v for v in unnamed or chosen if v in flat], True),
    )
    results, series = next((tier for tier in tiers if tier[0]), (chosen, False))
    if results and options.listed:  # it names either all the series, or the columns of one array
        alike = sum(v.values.shape == results[0].values.shape for v in part.variables)
        series = series and alike == len(options.listed) > 1
    return results, series and results[0].name != ""


def main_array(part: Part, options: Options) -> Variable:
    """The one array of states, of maps or of unnamed columns."""
    results, _ = find_results(part, options)
    main = part.only(results, "hold the data", "Choose one with variable= (--variable).")
    if main and options.variable in (None, *main.aliases):
        return main
    causes = [f"{name or 'Its array'} {reason}." for name, reason in part.unread.items()]
    wanted = repr(options.variable) if options.variable else "of measured numbers"
    remarks = " ".join([*causes[:3], *part.doubts])
    raise InputError(f"{part.source} has no array {wanted}, only: {part.headings}. {remarks}")


def _lead_dims(lead: Variable, clocks: list[Variable], part: Part, options: Options) -> tuple:
    """Names for the axes of the largest result, if the file gives none."""
    if lead.values.ndim < 2:
        return (TIME,) * lead.values.ndim
    times = next((c.values for c in (*clocks, options.times) if c and c.values.ndim == 1), None)
    grids = [c.values for c in clocks if c.numeric and c.values.shape == lead.values.shape]
    axes = [axis for axis in (1, 0) if times is None or lead.values.shape[axis] == len(times)]
    if grids:
        axis = max((0, 1), key=lambda axis: np.nansum(np.abs(np.diff(grids[0], axis=axis))))
    elif options.time_axis is not None:
        axis = options.time_axis % 2
    else:
        axis = choose_time_axis(lead.values, axes or [1], times, part)
    return (TRAJECTORY, TIME) if axis else (TIME, TRAJECTORY)


def _is_column(variable: Variable, dims: tuple[str, ...], time_dim: str, options: Options) -> bool:
    """Whether a variable along `dims` belongs in the table. A fitted amplitude, say, does not."""
    is_setting = variable.topic in ("qubit", "pulses", "rabi frequency")
    labelling = variable.swept or not variable.numeric or is_setting
    asked = variable.name in (options.where or ())
    return time_dim in dims or variable.role in _COMPANIONS or bool(dims and (labelling or asked))


def _flatten(part: Part, results: list[Variable], options: Options) -> Part:
    """The table of `results` and of the variables along their axes. The rest is its metadata."""
    clocks = part.having("time") or [v for v in part.variables if v.is_swept_time]
    clocks = clocks or part.having("sequence")
    marks = {mark for clock in clocks for mark in clock.dims or clock.values.shape}
    timed = [v for v in results if marks.intersection((*v.dims, *v.values.shape))]
    lead = max(timed or results, key=lambda variable: variable.values.size)
    dims = lead.dims or _lead_dims(lead, clocks, part, options)
    lengths = dict(zip(dims, lead.values.shape, strict=True))
    of_time = [(TIME,), *(clock.dims for clock in clocks)]
    time_dim = next((dim for dim in dims if (dim,) in of_time), "".join(dims[-1:]))
    columns = []
    metadata = []
    for variable in part.variables:
        fitting = fitting_dims(variable, lengths)[:1]
        if own := [d for d in fitting if not dims or _is_column(variable, d, time_dim, options)]:
            columns.append(replace(variable, dims=own[0]))
        elif (
            fitting or variable.dims or variable.is_operator or variable.own.role in ("", "ignore")
        ):
            metadata.append(variable)
        else:
            raise InputError(
                f"{part.source}: {variable.path} has shape {variable.values.shape}, but "
                f"{lead.path} has {lead.values.shape}."
            )
    # Numbers take less room than the cells of a text, so four columns count as one.
    check_cells(lead.values.size, len(columns) // 4 or 1, part.source)
    labelled = [(time_dim,), *(v.dims for v in columns if v.swept or v.is_label)]
    for dim, length in lengths.items():
        if (dim,) not in labelled:
            index = Variable(dim, np.arange(length), dims=(dim,), swept=True)
            if re.match(r"(?:phony_)?dim(?:\b|_)", dim):  # an axis that the file does not name
                index.name = "state"
                index.values = np.array([f"{part.stem} {k + 1}" for k in index.values], object)
            columns.append(index)
    lengths = dict(sorted(lengths.items(), key=lambda item: item[0] == time_dim))
    columns = [replace(column, values=column.along(lengths).ravel()) for column in columns]
    lines = np.arange(lead.values.size) + 1
    return replace(part, variables=columns, metadata=metadata, lines=lines, word="entry")


def bare_columns(part: Part, options: Options) -> Part:
    """The main array as a table without a header, turned if that fits the option `columns`."""
    main = main_array(part, options)
    if main.values.ndim > 2:
        raise InputError(
            f"{part.source}: columns names those of a table, but the array has shape "
            f"{main.values.shape}."
        )
    columns = np.atleast_2d(main.values.T)
    columns = columns.T if len(columns) != len(options.listed or ()) == len(columns.T) else columns
    width, length = columns.shape
    check_cells(length, width, part.source)
    metadata = [variable for variable in part.variables if variable is not main]
    return replace(part.with_columns(list(columns)), metadata=metadata, word="row")


def as_table(part: Part, options: Options) -> Part:
    """`part` as a table, unless it holds an array of states or maps. A table stays as it is."""
    if part.is_table:
        return part
    results, series = find_results(part, options)
    if not series:
        return bare_columns(part, options) if options.listed else part
    rivals, _ = find_results(part, replace(options, variable=None))
    chosen = options.variable in results[0].aliases
    left_out = set(rivals).difference(results) if chosen else ()
    kept = [variable for variable in part.variables if variable not in left_out]
    return _flatten(replace(part, variables=kept), results, options)
