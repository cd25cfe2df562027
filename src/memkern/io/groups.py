"""Sorting the variables of a file: joining, splitting, and grouping them into parts."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import compress, zip_longest
from os.path import commonprefix

import numpy as np

from memkern.data import limits
from memkern.io.columns import with_stated
from memkern.io.options import Options
from memkern.io.parts import Part
from memkern.io.variables import Variable
from memkern.io.vocabulary import MATRIX_TOPICS, SPREAD_ROLES, read_name

Group = tuple[str, ...]

_MEMBER = re.compile(
    r"(?i)mean|values?|data|std|err|errors?|sem|var|real|imag|re|im|(?:0x)?([0-9]+)"
)
_COMPLEX_PART = re.compile(r"(?i)^(re|im)(?:al|ag)?[\s_]?(?=.)|(?<=.)[\s_]?(re|im)(?:al|ag)?$")
_MEANS = re.compile("(?i)expect.*|exp_?vals?|values?|means?")
_LEAK = 0.02  # by which a complete set of populations may miss 1
_MOST_OUTCOMES = 10  # a longer axis holds times or repeats


def _lift(variable: Variable) -> Variable:
    """Name a variable such as ``sx/mean``, ``rho/real`` or ``counts/0`` by its group as well."""
    *group, parent = variable.group or ("",)
    member = _MEMBER.fullmatch(variable.name)
    meaning = read_name(parent)
    matrices = meaning.topic in MATRIX_TOPICS and variable.values.ndim > 1
    if meaning.is_time and variable.name in ("values", "data"):
        return replace(variable, name=parent, group=tuple(group))
    if not member or meaning.topic == "data" or not (meaning.is_value or matrices):
        return variable
    name = f"{parent}_{member[1] or variable.name}"
    # Numbered members are outcomes only if that gives them a meaning.
    if member[1] and read_name(name).role != "value":
        return variable
    return replace(variable, name=name, group=tuple(group))


def _join_parts(variables: list[Variable]) -> list[Variable]:
    """Join arrays of states such as ``rho_re`` and ``rho_im``, which make a complex one."""
    pairs: dict[tuple, list[Variable]] = defaultdict(list)
    for variable in variables:
        stem = _COMPLEX_PART.sub("", variable.name, 1)
        if stem != variable.name and variable.numeric and replace(variable, name=stem).is_matrices:
            pairs[stem, variable.group, variable.values.shape].append(variable)
    for (stem, *_), pair in pairs.items():
        if len(pair) == 2:
            imaginary, real = sorted(pair, key=lambda part: part.name.lower())  # "im" before "re"
            whole = replace(real, name=stem, values=real.values + 1j * imaginary.values)
            variables = [*(other for other in variables if other not in pair), whole]
    return variables


def _by_group(variables: list[Variable]) -> dict[Group, list[Variable]]:
    members = defaultdict(list)
    for variable in variables:
        members[variable.group].append(variable)
    return members


def _stack_steps(variables: list[Variable]) -> list[Variable]:
    """Stack groups that each hold one time and its state, as in ``s(n).t`` and ``s(n).rho``."""
    members = _by_group(variables)
    families: dict[tuple, list[Group]] = defaultdict(list)
    for group, held in members.items():
        if group and {v.values.size for v in held if v.is_time and v.numeric} == {1}:
            families[group[:-1], *((v.name, v.values.shape) for v in held)].append(group)
    for (parent, *_), groups in families.items():
        if len(groups) >= limits.LEAST_TIMES:
            group = (*parent, re.sub(r"[\W_]*[0-9][\W0-9]*$", "", groups[0][-1]) or "steps")
            members[group] += [
                replace(steps[0], values=np.array([v.values for v in steps]), group=group, dims=())
                for steps in zip(*map(members.pop, groups), strict=True)
            ]
    return [variable for held in members.values() for variable in held]


def _slices(variable: Variable, axis: int, names: list[str]) -> list[Variable]:
    dims = tuple(dim for place, dim in enumerate(variable.dims) if place != axis)
    return [
        replace(variable, name=name, values=values, dims=dims, titles=())
        for name, values in zip(names, np.moveaxis(variable.values, axis, 0), strict=True)
    ]


def _unstack(variables: list[Variable], axis: Variable) -> list[Variable]:
    """Split variables along `axis`, if its labels are quantities, such as x, y, z or I, Q."""
    (dim,) = axis.dims
    meanings = list(map(read_name, axis.values))
    along = [v for v in variables if dim in v.dims and len(v.dims) > 1 and v.group == axis.group]
    results = [variable for variable in along if variable.is_generic]
    # Beside an axis called basis, a name such as P says what the numbers are, and stays.
    means = len(results) == 1 and all(not v.role or _MEANS.fullmatch(v.name) for v in results)
    if sorted(meaning.signal.part for meaning in meanings) == ["I", "Q"]:
        suffixes = {variable: f" {variable.name}" for variable in along}
    elif means and all(meaning.is_value for meaning in meanings):
        suffixes = {v: f"_{v.role}" for v in along if v.role in SPREAD_ROLES} | {results[0]: ""}
    else:
        return variables
    variables = [variable for variable in variables if variable not in (axis, *suffixes)]
    for variable, suffix in suffixes.items():
        names = [f"{label}{suffix}" for label in axis.values]
        variables += _slices(variable, variable.dims.index(dim), names)
    return variables


def _split_levels(variable: Variable, variables: list[Variable]) -> list[Variable]:
    """Split populations, or counts, along the axis over which they add up to 1, or to the shots."""
    counted = variable.topic == "counts"
    if not variable.numeric or not (counted or variable.topic == "populations"):
        return [variable]
    runs = {other.values.shape for other in variables if other.role == "sequence"}
    for axis, length in enumerate(variable.values.shape):
        totals = variable.values.sum(axis=axis)
        # Repeats of a photon count have nearly equal totals too, so these must be exact.
        complete = np.ptp(totals) == 0 if counted else np.allclose(totals, 1, 0, _LEAK)
        of_runs = length == 2 and variable.values.shape[:axis] in runs
        if length <= _MOST_OUTCOMES and (of_runs if runs and not variable.dims else complete):
            dims = variable.dims[axis : axis + 1]
            given = (other.texts for other in variables if other.dims == dims and other.swept)
            names = [f"{'counts' if counted else 'P'}_{n}" for n in next(given, range(length))]
            if (totals.ndim or runs) and all(read_name(name).role for name in names):
                return _slices(variable, axis, names)
    return [variable]


def _data_groups(variables: list[Variable], options: Options) -> list[Group]:
    """The groups that hold measurements. Those with telling names are preferred."""
    lengths = {n for v in variables if v.is_time and v.is_series for n in v.values.shape}
    series = [
        variable
        for variable in variables
        if variable.is_series and variable.role != "ignore"
        if not lengths or lengths.intersection(variable.values.shape)
    ]
    unnamed = [variable for variable in series if not variable.role and not variable.swept]
    results = (
        [v for v in series if options.variable in v.aliases]
        or [v for v in series if v.is_value or v.is_matrices or v.is_raw]
        or [v for v in unnamed if v.values.ndim > 2]
        or unnamed
        or [v for v in variables if v.is_value]  # a few runs are enough
    )
    return list(_by_group(results)) or [()]


def _nearest(variables: list[Variable], home: Group) -> list[Variable]:
    """Of variables that play the same part, only those closest to the group with the data."""
    # A single number or a date called "time" is no rival to a series of times.
    timed = any(variable.is_time and variable.is_series for variable in variables)
    shapes = {v.values.shape for v in variables if v.group == home and v.values.ndim}
    ranked = []
    best: dict[str, tuple[int, bool]] = {}
    for variable in variables:
        shared = len(commonprefix([variable.group, home]))  # noqa: RUF071 (whole names are compared)
        above = shared == len(variable.group)
        is_time = variable.is_time
        # An "error" in a group of fit results or settings is not that of the data.
        foreign = variable.role in ("value", *SPREAD_ROLES) and variable.values.shape not in shapes
        if (above or not foreign) and (variable.is_series or not (is_time and timed)):
            key = "the time" if is_time else variable.name
            closeness = (shared, above)
            best[key] = max(best.get(key, closeness), closeness)
            ranked.append((variable, key, closeness))
    return [variable for variable, key, closeness in ranked if closeness == best[key]]


def split_groups(whole: Part, options: Options) -> list[Part]:
    """A part for each group that holds measurements.

    Each also gets what the groups without measurements hold, such as common times, unless it has
    the like itself.
    """
    variables = [_lift(variable.squeezed()) for variable in whole.variables if variable.values.size]
    variables = with_stated(replace(whole, variables=_join_parts(variables)), options).variables
    variables = _stack_steps(variables)
    for axis in [v for v in variables if len(v.dims) == 1 and not v.numeric and v.role != "state"]:
        if len(axis.examples) == axis.values.size:
            variables = _unstack(variables, axis)
    variables = [piece for variable in variables for piece in _split_levels(variable, variables)]
    groups = _data_groups(variables, options)
    members = _by_group(variables)
    own = {group: members.pop(group, []) for group in groups}
    common = [variable for held in members.values() for variable in held]
    # Groups such as a/data and b/data are told apart by what differs in their paths.
    differing = [len(set(level)) > 1 for level in zip_longest(*groups)]
    parts = []
    for group, held in own.items():
        above = [v for n in range(len(group)) for v in own.get(group[:n], ()) if v.is_time]
        part = replace(whole, variables=_nearest([*held, *common, *above], group))
        part.name = "".join(group[-1:]) or None
        if any(differing):
            part.stem = part.name = ".".join(compress(group, differing)) or whole.stem
            part.source = f"{whole.file} [{part.name}]"
        parts.append(part)
    return parts
