"""Sorting the variables of a file: which belong together, and which make one array."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from memkern.data import limits
from memkern.io.headers import read_name
from memkern.io.options import Options
from memkern.io.signals import signal_name
from memkern.io.variables import Arrays, Variable

# The names of arrays of states or maps, by the layout that they suggest.
HINTS = {
    "states": r"states?|rhos?(?:t|list|s|sys)?|(?:reduced)?densitymatri(?:x|ces)|dms?|rdms?",
    "kets": r"kets?|psis?|statevectors?",
    "bloch": r"bloch(?:vectors?)?",
    "maps": r"(?:dynamical)?maps?|superop(?:erator)?s?|propagators?|ptms?",
    "choi": r"chois?(?:matri(?:x|ces))?",
    "kraus": r"kraus(?:ops|operators)?",
    "": r"data|trajector(?:y|ies)",
}
_MEANS = "expect.*|expvals?|values?|means?"
_SPREADS = ("error", "std", "variance")
_LEAK = 0.02  # by which a complete set of populations may miss 1
Group = tuple[str, ...]


def is_hinted(variable: Variable) -> bool:
    """Whether a variable is named and shaped like an array of states or maps."""
    return variable.values.squeeze().ndim > 1 and any(map(variable.is_called, HINTS.values()))


def is_raw(variable: Variable) -> bool:
    """Whether a variable is named like a raw signal."""
    found = signal_name(variable.heading)
    return found is not None and found.role == "value" and not variable.swept


def _lift(variable: Variable) -> Variable:
    """Name a variable such as ``sx/mean`` or ``rho/real`` by its group as well."""
    if not variable.group or not variable.is_called(
        "mean|values?|data|std|err|errors?|sem|var|real|imag|re|im"
    ):
        return variable
    parent = Variable(variable.group[-1], variable.values)
    if not (getattr(read_name(parent.name), "role", "") == "value" or is_hinted(parent)):
        return variable
    if parent.is_called("data|trajector.*"):
        return variable
    return replace(variable, name=f"{parent.name}_{variable.name}", group=variable.group[:-1])


def _join_parts(variables: list[Variable]) -> list[Variable]:
    """Join arrays of states such as ``rho_re`` and ``rho_im``, which make a complex one."""
    parts: dict[tuple[Group, str], dict[str, Variable]] = defaultdict(dict)
    for one in variables:
        front = re.fullmatch(r"(?i)(?P<part>real|imag|re|im)[\s_]?(?P<stem>.+)", one.name)
        back = re.fullmatch(r"(?i)(?P<stem>.+?)[\s_]?(?P<part>real|imag|re|im)", one.name)
        for found in filter(None, (front, back)):
            if one.numeric and is_hinted(Variable(found["stem"], one.values)):
                parts[one.group, found["stem"]][found["part"][:2].lower()] = one
    for (_, stem), pair in parts.items():
        if len(pair) == 2 and pair["re"].values.shape == pair["im"].values.shape:
            whole = replace(
                pair["re"], name=stem, values=pair["re"].values + 1j * pair["im"].values
            )
            variables = [one for one in variables if one not in pair.values()] + [whole]
    return variables


def _stack_steps(variables: list[Variable], options: Options) -> list[Variable]:
    """Stack groups that each hold one time and its state, as in ``s(n).t`` and ``s(n).rho``."""
    members: dict[Group, dict[str, Variable]] = defaultdict(dict)
    for one in variables:
        members[one.group][one.name] = one
    families: dict[tuple[Group, frozenset], list[Group]] = defaultdict(list)
    for group, found in members.items():
        clocks = [one for one in found.values() if one.role(options) == "time" and one.numeric]
        if group and clocks and all(one.values.size == 1 for one in clocks):
            shapes = frozenset((name, one.values.shape) for name, one in found.items())
            families[group[:-1], shapes].append(group)
    for (parent, _), groups in families.items():
        if len(groups) >= limits.LEAST_TIMES:
            steps = [members.pop(group) for group in groups]
            group = (*parent, re.sub(r"[\W_]*[0-9][\W0-9]*$", "", groups[0][-1]) or "steps")
            for name, one in steps[0].items():
                values = np.array([step[name].values for step in steps])
                members[group][name] = replace(one, values=values, group=group, dims=())
    return [one for found in members.values() for one in found.values()]


def _slices(variable: Variable, axis: int, names: list[str]) -> list[Variable]:
    dims = variable.dims[:axis] + variable.dims[axis + 1 :]
    return [
        replace(variable, name=name, values=values, dims=dims, titles=())
        for name, values in zip(names, np.moveaxis(variable.values, axis, 0), strict=True)
    ]


def _unstack(variables: list[Variable], options: Options) -> list[Variable]:
    """Split variables along an axis that is labelled with quantities, such as x, y, z or I, Q."""
    for axis in [one for one in variables if len(one.dims) == 1 and not one.numeric]:
        labels, (dim,) = axis.values.tolist(), axis.dims
        along = [
            v for v in variables if dim in v.dims and len(v.dims) > 1 and v.group == axis.group
        ]
        if axis.role(options) == "state" or len(set(labels)) < len(labels):
            continue
        if sorted(getattr(signal_name(label), "part", "") for label in labels) == ["I", "Q"]:
            suffixes = {one: f" {one.name}" for one in along}
        elif all(getattr(read_name(label), "role", None) == "value" for label in labels):
            # Beside an axis called basis, a name such as P says what the numbers are, and stays.
            results = [one for one in along if one.is_generic(options)]
            means = all(one.is_called(_MEANS) or one.role(options) is None for one in results)
            if len(results) != 1 or not means:
                continue
            suffixes = {v: f"_{v.role(options)}" for v in along if v.role(options) in _SPREADS}
            suffixes[results[0]] = ""
        else:
            continue
        variables = [one for one in variables if one is not axis and one not in suffixes]
        for one, suffix in suffixes.items():
            variables += _slices(one, one.dims.index(dim), [label + suffix for label in labels])
    return variables


def _split_levels(variable: Variable, variables: list[Variable]) -> list[Variable]:
    """Split populations, or counts, along the axis over which they add up to 1, or to the shots."""
    counted = variable.is_called("counts")
    named = counted or variable.is_called("pop(?:ulation)?s?|prob(?:ability|abilities|s)?")
    if not named or not variable.numeric or not np.isfinite(variable.values).all():
        return [variable]
    for axis, length in enumerate(variable.values.shape):
        totals = variable.values.sum(axis=axis)
        # Repeats of a photon count have nearly equal totals too, so these must be exact.
        complete = np.ptp(totals) == 0 if counted else np.allclose(totals, 1, 0, _LEAK)
        if 2 <= length <= 10 and totals.size > 1 and complete:
            dims = variable.dims[axis : axis + 1]
            given = [v.values.tolist() for v in variables if dims and v.dims == dims and v.swept]
            labels = [
                f"{v:g}" if isinstance(v, float) else v for v in (given or [range(length)])[0]
            ]
            names = [f"{'counts' if counted else 'P'}_{label}" for label in labels]
            if all(map(read_name, names)):
                return _slices(variable, axis, names)
    return [variable]


def _data_groups(variables: list[Variable], options: Options) -> list[Group]:
    """The groups that hold measurements. Those with telling names are preferred."""
    lengths = {n for one in variables if one.role(options) == "time" for n in one.values.shape}
    lengths = {n for n in lengths if n >= limits.LEAST_TIMES}
    series = [
        one
        for one in variables
        if one.numeric and one.values.size >= limits.LEAST_TIMES and one.role(options) != "ignore"
        if not lengths or lengths & set(one.values.shape)
    ]
    tiers = (
        [one for one in series if options.variable in one.aliases],
        [one for one in series if one.role(options) == "value" or is_hinted(one) or is_raw(one)],
        [one for one in series if one.role(options) is None and one.values.squeeze().ndim > 2],
        [one for one in series if one.role(options) is None and not one.swept],
    )
    return list(dict.fromkeys(one.group for one in next(filter(None, tiers), [])))


def split_groups(arrays: Arrays, options: Options) -> list[tuple[str | None, Arrays]]:
    """The name and the variables of each group that holds measurements.

    Each also gets what the groups without measurements hold, such as common times, unless it has
    the like itself.
    """
    variables = _join_parts([_lift(one) for one in arrays.variables if one.values.size])
    variables = _unstack(_stack_steps(variables, options), options)
    variables = [part for one in variables for part in _split_levels(one, variables)]
    groups = _data_groups(variables, options)
    if len(groups) < 2:
        name = groups[0][-1] if groups and groups[0] else None
        return [(name, replace(arrays, variables=_nearest(variables, groups, options)))]
    members: dict[Group, list[Variable]] = defaultdict(list)
    for one in variables:
        members[one.group].append(one)
    own = {group: members.pop(group) for group in groups}
    common = [one for found in members.values() for one in found]
    # Groups such as a/data and b/data are told apart by what differs in their paths.
    depth = max(map(len, groups))
    differing = [i for i in range(depth) if len({group[i : i + 1] for group in groups}) > 1]
    parts: list[tuple[str | None, Arrays]] = []
    for group, found in own.items():
        name = ".".join(group[i] for i in differing if i < len(group)) or arrays.stem
        above = [one for other in range(len(group)) for one in own.get(group[:other], ())]
        shared = common + [one for one in above if one.role(options) == "time"]
        found = _nearest(found + shared, [group], options)
        source = f"{arrays.source} [{name}]"
        parts.append((name, replace(arrays, source=source, stem=name, variables=found)))
    return parts


def _nearest(variables: list[Variable], groups: list[Group], options: Options) -> list[Variable]:
    """Of variables that play the same part, only those closest to the group with the data."""
    home = groups[0] if groups else ()

    def closeness(one: Variable) -> int:
        shared = sum(one.group[:i] == home[:i] for i in range(1, len(home) + 1))
        return 2 * shared + (one.group == home[: len(one.group)])

    def key(one: Variable) -> str:
        return "the time" if one.role(options) == "time" else one.name

    # A single number or a date called "time" is no rival to a series of times.
    clocks = [one for one in variables if key(one) == "the time"]
    if any(one.numeric and one.values.size >= limits.LEAST_TIMES for one in clocks):
        stray = {one for one in clocks if not one.numeric or one.values.size < limits.LEAST_TIMES}
        variables = [one for one in variables if one not in stray]
    # An "error" in a group of fit results or settings is not that of the data.
    shapes = {one.values.shape for one in variables if one.group == home and one.values.size > 1}
    variables = [
        one
        for one in variables
        if one.group == home[: len(one.group)]
        or one.values.shape in shapes
        or one.role(options) not in ("value", *_SPREADS)
    ]
    best: dict[str, int] = {}
    for one in variables:
        best[key(one)] = max(best.get(key(one), 0), closeness(one))
    return [one for one in variables if closeness(one) == best[key(one)]]
