"""Which columns of a table hold a raw signal, where none holds a calibrated quantity."""

import re
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.headers import Meaning
from memkern.io.options import Account, Options, listing, option
from memkern.io.plan import Plan
from memkern.io.quantities import Quantity, RawName
from memkern.io.signals import SignalName, signal_name, split_name
from memkern.io.table import Table

# The columns that make a signal, the most processed first. Each is linear in the state, except a
# magnitude or phase alone, which nearly is.
_FORMS = (
    ("ratio",),
    ("signal",),
    ("I", "Q"),
    ("magnitude", "phase"),
    ("magnitude",),
    ("I",),
    ("Q",),
    ("phase",),
)
_FULL_TURN = 2 * np.pi + 1e-3


def _numbers(table: Table, column: int) -> Array | None:
    """A column's numbers, or None if it holds text, a constant or a count of the rows."""
    try:
        numbers = table.numbers(column, real=False)
    except InputError:
        return None
    known = numbers[~np.isnan(numbers)]
    steps = np.diff(known)
    return None if not steps.any() or (steps == 1).all() else numbers


def _free_columns(plan: Plan, table: Table) -> list[int]:
    """The columns that nothing else has claimed, and that the file does not call settings."""
    unclaimed = [i for i, one in enumerate(plan.meanings) if one is None or one.role == "value"]
    return [i for i in unclaimed if i not in table.swept and plan.names[i]]


def find_channels(plan: Plan, table: Table) -> dict[str, list[int]]:
    """The columns of each raw signal in the table, by the name of its channel."""
    named: dict[str, dict[str, int]] = {}
    for i in _free_columns(plan, table):
        found = signal_name(plan.names[i])
        if found is None or found.role != "value":
            continue
        # I and Q are also names for an index and a qubit; in volts, or in a pair, they are not.
        if found.part in ("ratio", "signal") or len(set(table.texts(i)[:1000])) > 1:
            parts = named.setdefault(found.channel, {})
            if parts.setdefault(found.part, i) != i:
                named[plan.names[i]] = {found.part: i}
    for form in _FORMS:
        complete = {name: parts for name, parts in named.items() if set(form) <= set(parts)}
        channels = {name: [parts[part] for part in form] for name, parts in complete.items()}
        if form in (("I",), ("Q",)):
            channels = {n: c for n, c in channels.items() if _numbers(table, c[0]) is not None}
        if channels:
            return channels
    return {}


def _choose_channel(plan: Plan, table: Table, options: Options, account: Account) -> list[int]:
    channels = find_channels(plan, table)
    wanted = (options.variable or "").casefold()
    for name, columns in channels.items():
        if (wanted == name or table.find(wanted) in columns) if wanted else len(channels) == 1:
            return columns
    if wanted and (column := table.find(wanted)) is not None:
        return [column] if channels else []
    others = [i for name, columns in channels.items() if name for i in columns]
    if "" in channels and not wanted:
        account.doubt(
            f"{table.source}: {plan.quoted(channels[''])} was read, and {plan.quoted(others)} was "
            f"not. To read another, give {option('variable')}."
        )
        return channels[""]
    if channels:
        names = [
            plan.names[columns[0]] if len(columns) == 1 or not name else name
            for name, columns in channels.items()
        ]
        raise InputError(
            f"{table.source} holds the raw signals {listing([repr(name) for name in names])}. "
            f"Choose one with {option('variable')}."
        )
    return []


def _lone_column(plan: Plan, table: Table, account: Account) -> list[int]:
    """The only column of measurements. Reading it as a raw signal assumes the least about it."""
    found = [
        i
        for i in _free_columns(plan, table)
        if split_name(plan.names[i])[2] == "value" and _numbers(table, i) is not None
    ]
    if len(found) != 1:
        return []
    name = plan.names[found[0]]
    account.doubt(
        f"{table.source}: {name!r} does not name a known quantity, so it was read as a raw signal, "
        f"of unknown offset and gain. If it is calibrated, say what it is, as in "
        f'columns={{"{name}": "P1"}} (--column "{name}=P1").'
    )
    return found


def raw_meaning(name: SignalName) -> Meaning:
    """The meaning of a column that holds a part of a raw signal, or the spread of one."""
    return Meaning(name.role, Quantity("signal" if name.part == "ratio" else name.part), name.unit)


def plan_signal(plan: Plan, table: Table, options: Options, account: Account) -> None:
    """Give `plan` the columns of a raw signal as its values, if it was told of or finds one."""
    stated = {
        i: q.kind for i in plan.having("value") if (q := plan.meaning(i).quantity) and q.is_raw
    }
    if stated:
        columns = sorted(stated, key=lambda i: stated[i] in ("Q", "phase"))
        if tuple(stated[i] for i in columns) not in _FORMS:
            raise InputError(
                f"{table.source}: {plan.quoted(columns)} do not make one signal. Name one column "
                "signal, or two I and Q, or magnitude and phase."
            )
    else:
        columns = _choose_channel(plan, table, options, account)
        columns = columns or _lone_column(plan, table, account)
    plan.values = {}
    for i in columns:
        words, unit, _ = split_name(plan.names[i])
        own = signal_name(plan.names[i]) or SignalName("signal", "", unit, "value")
        meaning = (
            plan.meaning(i) if stated else replace(raw_meaning(own), form=plan.meaning(i).form)
        )
        plan.meanings[i] = meaning = replace(meaning, unit=meaning.unit or unit)
        plan.values[i] = meaning.quantity or Quantity("signal")
        for j, name in enumerate(plan.names):
            other, _, role = split_name(name)
            claimed = plan.meanings[j] and plan.meaning(j).role in ("shots", "ignore")
            if role != "value" and other == words and not claimed:
                plan.meanings[j] = Meaning(role, meaning.quantity, form=meaning.form)
    if columns:
        kind = plan.values[columns[0]].kind
        title = "I and Q" if len(columns) == 2 else "signal" if kind in ("I", "Q") else kind
        unit = plan.meaning(columns[0]).unit
        plan.raw = RawName(title, None if len(columns) == 2 and _is_decibel(unit) else unit)


def _is_decibel(unit: str | None) -> bool:
    return re.fullmatch(r"(?i)dB[mV]?", unit or "") is not None


def quadratures(
    table: Table, plan: Plan, values: Array, errors: Array, account: Account
) -> tuple[Array, Array]:
    """A raw signal and its errors as real columns (N, 1), or (N, 2) for I and Q."""
    first, *others = plan.values
    if not others:
        if not np.iscomplexobj(table.numbers(first, real=False)):
            return values.real, errors
        return np.column_stack([values.real, values.imag]), np.tile(errors, 2)
    if plan.values[first].kind == "I":
        return values.real, errors
    magnitude, phase = values.real.T
    error, unit = errors[:, 0], (plan.meaning(others[0]).unit or "").lower()
    if _is_decibel(plan.meaning(first).unit):
        magnitude = 10 ** (magnitude / 20)
        error = error * magnitude * np.log(10) / 20
    degrees = unit.startswith(("deg", "°"))
    if not degrees and not unit.startswith("rad"):
        degrees = bool(np.abs(np.nan_to_num(phase)).max() > _FULL_TURN)
        name = plan.names[others[0]]
        account.doubt(
            f"{table.source}: {name!r} has no unit, and was taken to be in "
            f'{"degrees" if degrees else "radians"}. To say which, give columns={{"{name}": '
            f'"phase_deg"}} or "phase_rad" (--column "{name}=phase_deg").'
        )
    phase = np.radians(phase) if degrees else phase
    parts = magnitude[:, None] * np.column_stack([np.cos(phase), np.sin(phase)])
    return parts, np.column_stack([error, error])
