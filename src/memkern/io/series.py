"""From arrays that each hold one quantity to a long table, with a row for each sample."""

import re
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.axes import choose_time_axis
from memkern.io.options import Account, Options
from memkern.io.table import Table
from memkern.io.variables import Arrays, Variable

_TIME, _TRAJECTORY = "dim time", "dim trajectory"  # for axes that the file does not name
_COMPANIONS = ("error", "std", "variance", "shots", "state", "basis")


def matrix_table(array: Array, arrays: Arrays, width: int | None = None) -> Table:
    """A 1-D or 2-D array as a table without a header, turned if that gives it `width` columns."""
    matrix = array[:, None] if array.ndim == 1 else array
    matrix = matrix.T if matrix.shape[1] != width == len(matrix) else matrix
    if matrix.shape[1] > limits.COLUMNS:
        raise InputError(
            f"{arrays.source} has {matrix.shape[1]:,} columns; the limit is {limits.COLUMNS:,}."
        )
    lines = np.arange(1, len(matrix) + 1)
    return Table(arrays.source, arrays.stem, None, list(matrix.T), lines, "row")


def is_operator(variable: Variable) -> bool:
    """Whether a variable is shaped like the matrix σx, which may be saved under the name sx."""
    return variable.values.shape == (2, 2)


def _is_labels(variable: Variable, options: Options) -> bool:
    return variable.role(options) == "state" or variable.is_called("labels|names|initialstates")


def _name_axes(
    variables: list[Variable], lead: Variable, source: str, options: Options, account: Account
) -> list[Variable]:
    """Name the axes of variables from a file that does not, by their lengths."""
    shape = lead.values.shape
    dims: tuple[str, ...] = lead.dims or (_TIME,)
    if len(shape) == 2 and not lead.dims:
        clocks = [one.values for one in variables if one.role(options) == "time" and one.numeric]
        times = next((one for one in clocks if one.ndim == 1), options.times)
        axes = [axis for axis in (1, 0) if times is None or shape[axis] == len(times)] or [1]
        if grids := [one for one in clocks if one.shape == shape]:
            axes = [int(np.argmax([np.nansum(np.abs(np.diff(grids[0], axis=a))) for a in (0, 1)]))]
        elif options.time_axis is not None:
            axes = [options.time_axis % 2]
        fitting = times if len(axes) > 1 else None
        last = choose_time_axis(lead.values, axes, fitting, source, account) == 1
        dims = (_TRAJECTORY, _TIME) if last else (_TIME, _TRAJECTORY)
    lengths = dict(zip(dims, shape, strict=True))
    named = []
    for one in variables:
        order = (_TRAJECTORY, _TIME) if _is_labels(one, options) else (_TIME, _TRAJECTORY)
        choices = [dims, dims[::-1], *((dim,) for dim in (*order, *dims) if dim in dims), ()]
        own = next((c for c in choices if tuple(lengths[d] for d in c) == one.values.shape), None)
        if one.dims or own is not None:
            named.append(replace(one, dims=one.dims or own or ()))
        elif one.role(options) in ("time", "value", *_COMPANIONS) and not is_operator(one):
            raise InputError(
                f"{source}: {one.path} has shape {one.values.shape}, but {lead.path} has {shape}."
            )
    return named


def _spread(variable: Variable, lengths: dict[str, int]) -> list[str] | Array:
    """The column of a variable in the table whose rows run over the axes `lengths`."""
    cells = variable.along(lengths).ravel()
    return cells + 0 if variable.numeric else cells.tolist()


def _time_dim(variables: list[Variable], lead: Variable, options: Options) -> str:
    """The axis of the clock, or else of a setting in a unit of time, or else the last."""
    lines = [one for one in variables if len(one.dims) == 1 and one.dims[0] in lead.dims]
    clocks = [one for one in lines if one.role(options) == "time"]
    clocks += [one for one in lines if one.is_swept_time]
    if _TIME in lead.dims or not clocks:
        return _TIME if _TIME in lead.dims else lead.dims[-1]
    return clocks[0].dims[0]


def series_table(
    arrays: Arrays, results: list[Variable], options: Options, account: Account
) -> tuple[Table, set[str]]:
    """The table of `results` and of the variables along their axes, and the paths of all those."""
    variables = arrays.variables
    clock_dims = {dim for one in variables if one.role(options) == "time" for dim in one.dims}
    counts = {n for one in variables if one.role(options) == "time" for n in one.values.shape}

    def is_timed(one: Variable) -> bool:
        return bool(clock_dims & set(one.dims) if one.dims else counts & set(one.values.shape))

    lead = max(results, key=lambda one: (is_timed(one), one.values.size))
    if lead.values.size > limits.VALUES:
        raise InputError(f"{arrays.source}: {lead.path} has more than {limits.VALUES:,} values.")
    variables = _name_axes(variables, lead, arrays.source, options, account)
    lead = next(one for one in variables if one.path == lead.path)
    clock = _time_dim(variables, lead, options)
    sizes = dict(zip(lead.dims, lead.values.shape, strict=True))
    lengths = {dim: sizes[dim] for dim in sorted(sizes, key=lambda dim: dim == clock)}
    kept = []
    for one in variables:
        along = [lengths.get(dim) for dim in one.dims] == list(one.values.shape)
        # A result without the axis of time, such as a fitted amplitude, is no series.
        describes = one.role(options) in _COMPANIONS or _is_labels(one, options)
        describes |= one.swept or one.name in (options.where or ())
        if along and len(set(one.dims)) == len(one.dims) and (clock in one.dims or describes):
            kept.append(one)
    if len(kept) > limits.COLUMNS or len(kept) * lead.values.size > limits.ARRAY_BYTES // 8:
        raise InputError(
            f"{arrays.source}: {len(kept):,} variables of {lead.values.size:,} values each are too "
            "many for a table. Keep fewer."
        )
    used = {one.path for one in kept}
    for dim, length in lengths.items():
        anonymous = re.match(r"(?:phony_)?dim\b|(?:phony_)?dim_", dim)
        if dim == clock or any(
            one.dims == (dim,) and (one.swept or _is_labels(one, options)) for one in kept
        ):
            continue
        labels = np.array([f"{arrays.stem} {k + 1}" for k in range(length)])
        index = Variable("state", labels) if anonymous else Variable(dim, np.arange(length))
        kept.append(replace(index, dims=(dim,), swept=True))
    table = Table(
        arrays.source,
        arrays.stem,
        ["label" if one.is_called("labels|names|initialstates") else one.heading for one in kept],
        [_spread(one, lengths) for one in kept],
        np.arange(1, lead.values.size + 1),
        "entry",
        aliases=[one.aliases for one in kept],
        swept=frozenset(i for i, one in enumerate(kept) if one.swept),
    )
    return table, used
