"""The role of each column of a table, from the names of all of them and from the options."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from memkern.data.units import SECONDS
from memkern.errors import InputError
from memkern.io.channels import plan_signal, raw_meaning
from memkern.io.headers import Meaning, likely_time, read_name
from memkern.io.numerals import is_number
from memkern.io.options import Account, Options, listing, option
from memkern.io.plan import Plan
from memkern.io.signals import signal_name
from memkern.io.table import Table

_HOW = (
    'Say what a column holds with columns={"its name": "X"} (--column "its name=X"), using a name '
    "such as t_us, state, X, P_X, P0, re_rho01, X_err, shots, signal or ignore. Or name all of "
    "them in order with columns= (--columns)."
)
_MOST_LABELS = 10  # a column with more different fractions than this does not label trajectories
_SPREADS = ("error", "std", "variance")


def _stated(name: str) -> Meaning:
    meaning = Meaning("ignore") if name in ("", "-", "_") else read_name(str(name))
    if meaning is None and (raw := signal_name(str(name))) and not raw.channel:
        meaning = raw_meaning(raw)
    if meaning is None:
        raise InputError(f"columns: {name!r} is not something that a column can hold. {_HOW}")
    return replace(meaning, or_error=False)


def name_columns(table: Table, options: Options) -> Plan:
    """What each column holds by its own name, or by the option `columns`."""
    width, given = len(table.columns), options.columns
    names = table.names or [f"column {i + 1}" for i in range(width)]
    if given is not None and not isinstance(given, Mapping):
        if len(given) != width:
            raise InputError(f"{table.source} has {width} columns, but columns names {len(given)}.")
        return Plan(names, [_stated(name) for name in given])
    if table.names is None:
        raise InputError(
            f"{table.source} has no header, so its {width} columns could mean many things. Name "
            f"them in order, as in {option('columns', 't_us,X,Y,Z')}."
        )
    plan = Plan(names, [read_name(name) for name in names])
    for setting in table.swept & set(plan.having("value")):  # one called x is no result
        plan.meanings[setting] = None
    for name, meant in (given or {}).items():
        if (column := table.find(name)) is None:
            raise InputError(f"{table.source} has no column {name!r}, only {listing(names, 20)}.")
        stated = _stated(meant)
        if stated.role in ("time", "state"):
            for other in plan.having(stated.role):
                plan.meanings[other] = None
            own = read_name(names[column]) or likely_time(names[column])
            stated = replace(stated, unit=stated.unit or (own.unit if own else None))
        plan.meanings[column] = stated
    for name in options.where or ():
        column = table.find(name)
        if column is not None and plan.meanings[column] is None:
            plan.meanings[column] = Meaning("ignore")
    return plan


def _one(plan: Plan, role: str, table: Table) -> int | None:
    """The only column with this role. Several will do if they say the same."""
    found = plan.having(role)
    if role != "time":
        found = [i for i in found if any(table.texts(i))]
    if len(found) > 1:  # a constant, or a time of day, is no rival
        cells = {i: set(table.texts(i)) - {""} for i in found}
        numeric = [i for i in found if role != "time" or any(map(is_number, cells[i]))]
        found = [i for i in numeric if len(cells[i]) > 1] or found
    if role == "time" and len(found) > 1:
        scales = [SECONDS.get(plan.meaning(i).unit or "", 1.0) for i in found]
        times = np.array([table.numbers(i) * scale for i, scale in zip(found, scales, strict=True)])
        found = found[:1] if np.allclose(times, times[0], 1e-6, 0, equal_nan=True) else found
    elif len(found) > 1:
        texts = [table.texts(i) for i in found]
        groups = len(set(zip(*texts, strict=True)))
        found = found[:1] if all(len(set(one)) == groups for one in texts) else found
    if len(found) > 1:
        raise InputError(
            f"{table.source}: each of the columns {plan.quoted(found)} could be the {role}. {_HOW}"
        )
    return found[0] if found else None


def _find_readout(plan: Plan, table: Table, account: Account) -> None:
    """Read a column called state as P1 if it holds fractions: the mean of outcomes 0 and 1."""
    column = plan.state
    if column is None or column in table.swept or plan.having("value"):
        return
    cells = set(table.texts(column)) - {""}
    if not all(map(is_number, list(cells)[:100])):
        return
    values = table.numbers(column)
    fractions = len(cells) > _MOST_LABELS and np.nanmin(values) >= 0 and np.nanmax(values) <= 1
    alone = all(plan.meanings[i] or i in table.swept for i in range(len(plan.names)))
    if plan.names[column].casefold() == "state" and (fractions or (alone and cells <= {"0", "1"})):
        plan.state, plan.meanings[column] = None, _stated("P1")
        account.doubt(
            f"{table.source}: 'state' holds readout results and no labels, so it was read as P1. "
            'To say so, give columns={"state": "P1"} (--column state=P1).'
        )


def _choose_values(plan: Plan, table: Table) -> None:
    """Choose among the columns that name calibrated quantities."""
    found = {i: q for i in plan.having("value") if (q := plan.meaning(i).quantity)}
    if any(quantity.is_raw for quantity in found.values()):
        return
    for i, quantity in list(found.items()):
        meaning = plan.meaning(i)
        others = [q.pauli for j, q in found.items() if j != i and not plan.meaning(j).or_error]
        if meaning.or_error and quantity.pauli in others and not (table.numbers(i) < 0).any():
            plan.meanings[i] = Meaning("std", quantity)
        elif plan.basis is not None or quantity.pauli != "?":
            plan.values[i] = quantity
    for quantity in set(plan.values.values()):
        same = [i for i, one in plan.values.items() if one == quantity]
        measured = [i for i in same if plan.meaning(i).form != "counts"] or same
        first = table.numbers(measured[0], real=False) if len(measured) > 1 else 0
        if any(not np.array_equal(table.numbers(i, real=False), first, True) for i in measured[1:]):
            raise InputError(
                f"{table.source}: the columns {plan.quoted(measured)} all name {quantity}, but "
                f"differ. {_HOW}"
            )
        plan.values = {i: q for i, q in plan.values.items() if q != quantity or i == measured[0]}


def _owners(plan: Plan, column: int, bare: int) -> list[int]:
    """The columns of values to which a column of errors or shots belongs."""
    quantity = plan.meaning(column).quantity
    if quantity is None:
        before = [i for i in plan.values if i < column]
        return list(plan.values) if bare == 1 else before[-1:]
    exact = [i for i, one in plan.values.items() if one == quantity]
    whole = not quantity.pauli and (quantity.kind == "entry" or quantity.is_probability)
    return exact or [
        i
        for i, one in plan.values.items()
        if (quantity.pauli and one.pauli == quantity.pauli)
        or (whole and not one.pauli and one.entry == quantity.entry)
    ]


def _attach(plan: Plan, roles: tuple[str, ...], table: Table) -> dict[int, int]:
    """For each column of values, its most specific companion with one of these roles."""
    best: dict[int, tuple[tuple[bool, int], int]] = {}
    for column in plan.having(*roles):
        meaning = plan.meaning(column)
        bare = sum(plan.meaning(i).quantity is None for i in plan.having(meaning.role))
        rank = (meaning.quantity is None, roles.index(meaning.role))
        for owner in _owners(plan, column, bare):
            if owner in best and best[owner][0] == rank:
                raise InputError(
                    f"{table.source}: both of {plan.quoted([best[owner][1], column])} could give "
                    f"the {meaning.role} of {plan.names[owner]!r}. {_HOW}"
                )
            best[owner] = min(best.get(owner, (rank, column)), (rank, column))
    return {owner: column for owner, (_, column) in best.items()}


def _renumber(plan: Plan, source: str, options: Options, account: Account) -> None:
    """Count the levels from 0 if the names count them from 1, as in rho11, rho12, rho22."""
    entries = [
        q.entry for q in plan.values.values() if not q.pauli and not q.qubits and not q.is_raw
    ]
    levels = {level for entry in entries for level in entry}
    if 0 in levels or len(levels) < 2 or options.levels not in (None, max(levels)):
        return
    if options.levels is None:
        if all(i == j for i, j in entries):
            return
        account.doubt(
            f"{source}: no entry has the index 0, so the levels were taken to be numbered from 1. "
            f"To say so, or the opposite, give the number of levels with {option('levels')}."
        )
    for i, quantity in plan.values.items():
        if not quantity.pauli:
            plan.values[i] = replace(quantity, entry=(quantity.entry[0] - 1, quantity.entry[1] - 1))


def _unusual_time(plan: Plan, table: Table, account: Account) -> int | None:
    """The only column left unread that is named like a time and holds varying numbers."""
    found = {}
    for i, name in enumerate(plan.names):
        meaning = None if plan.meanings[i] else likely_time(name)
        if meaning and len(list(islice(filter(is_number, set(table.texts(i))), 2))) > 1:
            found[i] = meaning
    found = {i: one for i, one in found.items() if i in table.swept} or found
    if len(found) != 1:
        return None
    column = next(iter(found))
    plan.meanings[column] = found[column]
    name = plan.names[column]
    if column in table.swept and found[column].unit:  # the file says that this time was swept
        return column
    account.doubt(
        f"{table.source}: no column has a usual name for the time, so {name!r} was taken for it. "
        f'To say so, give columns={{"{name}": "t"}} (--column "{name}=t").'
    )
    return column


def plan_columns(table: Table, options: Options, account: Account) -> Plan:
    """Decide what each column holds, or refuse if that takes a guess."""
    plan = name_columns(table, options)
    plan.time, plan.state, plan.basis = (_one(plan, r, table) for r in ("time", "state", "basis"))
    elsewhere = options.times is not None or options.time_step is not None
    if plan.time is None and not elsewhere:
        plan.time = _unusual_time(plan, table, account)
    if plan.time is None and not elsewhere:
        raise InputError(
            f"{table.source}: none of the columns ({listing(plan.names, 20)}) is a known name for "
            f"the time. {_HOW} If the times are elsewhere, give {option('times')} or "
            f"{option('time_step')}."
        )
    _find_readout(plan, table, account)
    _choose_values(plan, table)
    if (
        plan.values
        and table.word != "line"
        and options.variable is not None
        and table.find(options.variable) is None
    ):
        raise InputError(
            f"{table.source} has no sheet, array or column {options.variable!r}, only the columns "
            f"{listing(plan.names, 20)}."
        )
    if not plan.values:
        plan_signal(plan, table, options, account)
    if not plan.values:
        raise InputError(
            f"{table.source}: none of the columns ({listing(plan.names, 20)}) is a known measured "
            f"quantity. {_HOW}"
        )
    plan.errors, plan.shots = _attach(plan, _SPREADS, table), _attach(plan, ("shots",), table)
    _renumber(plan, table.source, options, account)
    if options.values is not None:
        kind = "mean" if options.values == "expectations" else "plus"
        for i, quantity in plan.values.items():
            if quantity.kind in ("mean", "plus"):
                plan.values[i] = replace(quantity, kind=kind)
    return plan
