"""From named arrays to blocks of samples: which is which, and what the main one holds."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from memkern._checks import Array, as_array, as_times
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.headers import read_name
from memkern.io.layouts import MAPS, Layout, find_layout
from memkern.io.options import Account, Options, listing, option
from memkern.io.preparations import state_in_file_name, stated_states
from memkern.io.quantities import Block, Quantity
from memkern.io.samples import given_times, table_blocks
from memkern.io.table import Table
from memkern.quantum import complete_names, complete_states, unvec, vec

_HINTS = {
    "states": r"states?|rhos?(?:t|list)?|densitymatri(?:x|ces)|dms?",
    "kets": r"kets?|psis?|statevectors?",
    "bloch": r"bloch(?:vectors?)?",
    "maps": r"(?:dynamical)?maps?|superop(?:erator)?s?|propagators?|ptms?",
    "choi": r"chois?(?:matri(?:x|ces))?",
    "kraus": r"kraus(?:ops|operators)?",
    "": r"data|trajector(?:y|ies)",
}
_INITIAL = r"(?:initial|init)(?:states?)?|rho0s?"


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def _matches(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, re.sub(r"[\s_-]", "", _short(name).lower())) is not None


def _role(name: str, options: Options) -> str | None:
    renamed = options.columns.get(name) if isinstance(options.columns, Mapping) else None
    meaning = read_name(renamed or _short(name))
    return meaning.role if meaning else None


def _only(names: list[str], what: str, source: str, remedy: str) -> str | None:
    if len(names) > 1:
        raise InputError(f"{source}: each of {listing(names)} could hold the {what}. {remedy}.")
    return names[0] if names else None


def _is_time(column: Array) -> bool:
    """Whether a column rises from zero or above, as times do."""
    steps = np.diff(column.real)
    rising = (steps >= 0).all() and np.count_nonzero(steps) > len(steps) / 10
    return bool(not column.imag.any() and column[0].real >= 0 and rising)


def _without_copies(block: Block) -> Block:
    """The block with each sample that is an exact copy of another left out."""
    if len(np.unique(block.times)) == len(block.times):
        return block
    rows = np.nan_to_num(np.column_stack([block.times, block.values, block.errors]), nan=-9.0)
    kept = np.unique(rows, axis=0, return_index=True)[1]
    parts = ("times", "values", "errors", "shots")
    return replace(block, **{name: getattr(block, name)[kept] for name in parts})


def matrix_table(array: Array, source: str, width: int | None = None) -> Table:
    """A 1-D or 2-D array as a table without a header, turned if that gives it `width` columns."""
    matrix = array[:, None] if array.ndim == 1 else array
    matrix = matrix.T if matrix.shape[1] != width == len(matrix) else matrix
    if matrix.shape[1] > limits.COLUMNS:
        raise InputError(
            f"{source} has {matrix.shape[1]:,} columns; the limit is {limits.COLUMNS:,}."
        )
    return Table(source, None, list(matrix.T), np.arange(1, len(matrix) + 1), "row")


def _series_table(arrays: dict[str, Array], source: str, options: Options) -> Table:
    """Arrays with the names of columns, each (N,) or (K, N), as one long table."""
    roles = {name: _role(name, options) for name in arrays}
    shape = max((a.shape for name, a in arrays.items() if roles[name] == "value"), key=np.prod)
    count = next((a.size for n, a in arrays.items() if roles[n] == "time" and a.ndim == 1), None)
    turned = len(shape) == 2 and shape[1] != count == shape[0]
    shape = shape[::-1] if turned else shape
    names, columns = [], []
    for name, array in arrays.items():
        labels = len(shape) == 2 and (roles[name] == "state" or _matches("labels", name))
        if roles[name] is None and not labels:
            continue
        array = array.reshape(-1, 1) if labels else array.T if turned else array
        try:
            cells = np.broadcast_to(array, shape).ravel()
        except ValueError:
            raise InputError(
                f"{source}: {name} has shape {arrays[name].shape}, but the other series {shape}."
            ) from None
        names.append(
            "state" if labels else name if name in (options.columns or ()) else _short(name)
        )
        columns.append(cells if cells.dtype.kind in "iufc" else cells.astype(str).tolist())
    if len(shape) == 2 and "state" not in names:
        names.append("state")
        columns.append(
            [f"{Path(source).stem} {k + 1}" for k in range(shape[0]) for _ in range(shape[1])]
        )
    return Table(source, names, columns, np.arange(1, np.prod(shape) + 1), "entry")


def _main_name(arrays: dict[str, Array], source: str, options: Options) -> str | None:
    """The array of states or maps, or None if the file holds one series for each quantity."""
    if options.variable is not None:
        found = [name for name in arrays if options.variable in (name, _short(name))]
        if not found:
            raise InputError(
                f"{source} has no array {options.variable!r}, only {listing(list(arrays))}."
            )
        return found[0]
    numeric = [name for name, a in arrays.items() if a.dtype.kind in "iufc" and a.size >= 3]
    named = [
        n for n in numeric if arrays[n].ndim > 1 and any(_matches(p, n) for p in _HINTS.values())
    ]
    series = [n for n in numeric if _role(n, options) == "value" and arrays[n].ndim <= 2]
    if not named and series:
        return None
    rest = [n for n in numeric if _role(n, options) is None and not _matches(_INITIAL, n)]
    found = named or [name for name in rest if arrays[name].ndim > 1] or rest
    if not found:
        raise InputError(
            f"{source} holds no array of states, only {listing(list(arrays)) or 'nothing'}."
        )
    return _only(found, "data", source, f"Choose one with {option('variable')}")


def _blocks(
    layout: Layout, array: Array, sigma: Array | None, times: Array, unit: str | None, source: str
) -> list[Block]:
    arranged = layout.arrange(array)
    side = 2 if layout.name == "bloch" else arranged.shape[-1]
    d = round(side**0.5) if layout.name in ("vectors", "maps", "choi") else side
    limits.check_size(d * d if layout.name in MAPS else len(arranged), len(times), d, source)
    matrices, stem = layout.matrices(arranged), Path(source).stem
    labels = [stem] if len(matrices) == 1 else [f"{stem} {k + 1}" for k in range(len(matrices))]
    initial = None
    if layout.name in MAPS:
        initial, labels = complete_states(d), complete_names(d)
        matrices = unvec(np.einsum("nij,kj->kni", matrices[0], vec(initial)))
    if sigma is None or (sigma.ndim and layout.name in ("kets", *MAPS)):
        errors = np.full(matrices.shape, np.nan)
    elif sigma.ndim == 0:
        errors = np.full(matrices.shape, sigma)
    else:
        errors = layout.matrices(layout.arrange(sigma))
    if layout.name == "bloch":
        quantities, values = [Quantity("mean", axis) for axis in "XYZ"], matrices.real
    else:
        entries = [(i, j) for i in range(d) for j in range(d)]
        quantities = [Quantity(kind, entry=entry) for kind in ("re", "im") for entry in entries]
        flat = matrices.reshape(*matrices.shape[:2], -1)
        imaginary = np.where(np.isnan(flat.real) & (flat.imag == 0), np.nan, flat.imag)
        values = np.concatenate([flat.real, imaginary], axis=-1)
        errors = np.tile(errors.reshape(flat.shape), 2)
    return [
        Block(
            source,
            ("file", source, k),
            label,
            state_in_file_name(stem) if len(labels) == 1 else None,
            times,
            unit,
            quantities,
            values[k],
            errors[k],
            np.full(values[k].shape, np.nan),
            None if initial is None else initial[k],
        )
        for k, label in enumerate(labels)
    ]


def _add_details(
    blocks: list[Block], arrays: dict[str, Array], options: Options, account: Account
) -> set[str]:
    """Take labels, initial states, shots and the unit from their arrays, and return their names."""
    used = set()
    for name, array in arrays.items():
        text = array.dtype.kind in "US"
        if text and array.size == len(blocks) and _matches("labels?|states?|names", name):
            for block, label in zip(blocks, array.astype(str).ravel(), strict=True):
                block.label = block.name = label.strip()
            what = "labels of the trajectories"
        elif text and array.size == 1 and _matches("(?:time|t)?units?", name):
            meaning = read_name(f"t ({array.astype(str).item()})")
            for block in blocks:
                block.unit = block.unit or (meaning.unit if meaning else None)
            what = "unit of time"
        elif _matches(_INITIAL, name) and blocks[0].initial is None:
            given = [s.strip() for s in array.astype(str).ravel()] if text else array
            d = max(quantity.levels for quantity in blocks[0].quantities)
            try:
                states = stated_states(given, len(blocks), d)
            except InputError:
                continue
            for block, state in zip(blocks, states, strict=True):
                block.initial = state
            what = "initial states"
        elif not text and array.size == 1 and _role(name, options) == "shots" and array.real >= 1:
            for block in blocks:
                block.shots = np.full(block.shots.shape, float(array.real.item()))
            what = "number of shots"
        else:
            continue
        account.say(f"  {name}  {what}")
        used.add(name)
    return used


def _state_blocks(
    arrays: dict[str, Array], main: str, source: str, options: Options, account: Account
) -> tuple[list[Block], set[str]]:
    array = as_array(arrays[main], f"{source}: {main or 'the array'}", missing=True)
    others = [name for name in arrays if name != main and arrays[name].dtype.kind in "iufc"]
    clocks = [name for name in others if _role(name, options) == "time"]
    clock = _only(clocks, "times", source, 'Leave one out with columns={"its name": "ignore"}')
    times, unit = options.times, None
    if times is not None or options.time_step is not None:
        clock = None
    elif clock is not None:
        times = as_times(arrays[clock], f"{source}: {clock}")
        unit = getattr(read_name(_short(clock)), "unit", None)
        account.say(f"  {clock}  time{f', in {unit}' if unit else ''}")
    if options.columns is not None and not isinstance(options.columns, Mapping):
        if array.ndim > 2:
            raise InputError(
                f"{source}: columns names those of a table, but the array has shape {array.shape}."
            )
        table = matrix_table(array, source, len(options.columns))
        blocks = table_blocks(table, replace(options, times=times), account)
        return [replace(block, unit=block.unit or unit) for block in blocks], {main, clock or main}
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
        account.say(f"  first {'row' if turned else 'column'}  time")
    if array.ndim < 2:
        raise InputError(
            f"{source} holds one series. Say what it is, as in {option('columns', 'Z')}."
        )
    hint = next((kind for kind, words in _HINTS.items() if _matches(words, main)), None)
    layout = find_layout(array, times, hint, source, options, account)
    account.say(f"  {main or 'array'} {array.shape}  {layout.describe()}")
    if times is None:
        times = given_times(options, layout.arrange(array).shape[1], source)
    stem = re.escape(_short(main).lower().replace("_", ""))
    spreads = [
        name
        for name in others
        if _matches(
            rf"(?:{stem})?(?:sigma|std|stderr|errors?|err)",
            name,
        )
        and (
            arrays[name].shape == ()
            or (arrays[name].shape == array.shape and layout.name not in ("kets", *MAPS))
        )
    ]
    spread = _only(spreads, "errors", source, "Save only one of them")
    sigma = None
    if spread is not None:
        sigma = as_array(arrays[spread], f"{source}: {spread}", real=True, missing=True)
        if (sigma < 0).any():
            raise InputError(f"{source}: {spread} holds negative errors. Correct them.")
        account.say(f"  {spread}  standard errors")
    blocks = list(map(_without_copies, _blocks(layout, array, sigma, times, unit, source)))
    for block in blocks:
        block.shots[:] = options.shots or np.nan
    return blocks, {main, clock or main, spread or main}


def array_blocks(
    found: Mapping[str, Array | None], source: str, options: Options, account: Account
) -> list[Block]:
    """Read the samples in the arrays of one file."""
    arrays = {n: a.squeeze() for n, a in found.items() if a is not None and a.size}
    pickled = [name or "its array" for name, array in found.items() if array is None]
    try:
        main = _main_name(arrays, source, options)
    except InputError:
        if not pickled:
            raise
        raise InputError(
            f"{source}: {listing(pickled)} holds Python objects, which are never unpickled, "
            "as that can run code. Save plain numbers instead; for a Qobj, its .full()."
        ) from None
    if main is None:
        blocks = table_blocks(_series_table(arrays, source, options), options, account)
        used = {name for name in arrays if _role(name, options) or _matches("labels", name)}
    else:
        if (whole := found[main]) is not None and whole.ndim == 4 and options.layout == "kraus":
            arrays[main] = whole  # a single Kraus operator keeps its axis
        blocks, used = _state_blocks(arrays, main, source, options, account)
    used |= _add_details(
        blocks, {n: a for n, a in arrays.items() if n not in used}, options, account
    )
    if rest := [name for name in found if name not in used]:
        account.say(f"  {listing(rest, 20)}  not read")
    return blocks
