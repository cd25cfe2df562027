"""The role of each column of a table, from the names of all of them and from the options."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from memkern.data.sequence import has_pulses, parse, written_units
from memkern.data.units import SECONDS
from memkern.errors import InputError
from memkern.io.channels import choose_signal
from memkern.io.numerals import is_number
from memkern.io.options import Options, listing
from memkern.io.parts import Part
from memkern.io.quantities import Quantity
from memkern.io.repeats import codes
from memkern.io.variables import Variable
from memkern.io.vocabulary import SPREAD_ROLES, UNKNOWN, Meaning, read_name

_HOW = (
    'Say what a column holds with columns={"its name": "X"} (--column "its name=X"), using a name '
    "such as t_us, state, X, P_X, P0, re_rho01, X_err, shots, signal or ignore. Or name all of "
    "them in order with columns= (--columns)."
)
_MOST_LABELS = 10  # a column with more different fractions than this does not label trajectories
# Beside a column for the basis, these name the outcomes +1 and −1, whatever the basis is.
_OUTCOME = re.compile(r"(?i)(?:counts?|cts|n|(p|prob))?[ _(]*(?:(plus|\+1?|up)|minus|-1?|down)\)?")
_IGNORE = Meaning("ignore")
_KINDS = {"expectations": "mean", "probabilities": "plus"}


@dataclass
class Roles:
    """The columns to read. `errors` and `shots` map a column of values to its companion."""

    time: Variable | None
    sequence: Variable | None
    state: Variable | None
    basis: Variable | None
    values: dict[Variable, Quantity] = field(default_factory=dict)
    errors: dict[Variable, Variable] = field(default_factory=dict)
    shots: dict[Variable, Variable] = field(default_factory=dict)


def _stated(name: str) -> Meaning:
    meaning = _IGNORE if name in ("", "-", "_") else read_name(str(name))
    signal = meaning.signal
    if meaning.role:
        return replace(meaning, or_error=False)
    if signal.part and not signal.channel:
        return Meaning(signal.role, Quantity(signal.part), signal=signal)
    raise InputError(f"columns: {name!r} is not something that a column can hold. {_HOW}")


def with_stated(part: Part, options: Options) -> Part:
    """A copy of `part`, whose variables have the meanings that the option `columns` names."""
    stated = {v: _stated(meant) for name, meant in options.named.items() for v in part.find(name)}
    copies = [replace(v, stated=stated.get(v, v.stated)) for v in part.variables]
    return replace(part, variables=copies)


def name_columns(table: Part, options: Options) -> Part:
    """A copy of a table, with the option `columns` applied and checked."""
    table = with_stated(table, options)
    width = len(table.variables)
    if options.listed is not None:
        if len(options.listed) != width:
            raise InputError(
                f"{table.source} has {width} columns, but columns names {len(options.listed)}."
            )
        for column, meant in zip(table.variables, options.listed, strict=True):
            column.stated = _stated(meant)
    elif table.headless:
        raise InputError(
            f"{table.source} has no header, so its {width} columns could mean many things. Name "
            "them in order, as in columns='t_us,X,Y,Z' (--columns t_us,X,Y,Z)."
        )
    for name in options.named:
        if not table.find(name):
            raise InputError(f"{table.source} has no column {name!r}, only {table.headings}.")
    return table


def _settle(table: Part, rivals: list[Variable], role: str) -> Variable | None:
    """Give a role to the only one of `rivals`, and leave the other columns of its name unread."""
    chosen = table.only(rivals, f"be the {role}", _HOW)
    for column in table.having(role):
        if column is not chosen:
            column.meaning = UNKNOWN
    return chosen


def _only(table: Part, role: str) -> Variable | None:
    """The only column with this role. Several will do if they say the same."""
    rivals = [column for column in table.having(role) if role == "time" or column.examples]
    rivals = [column for column in rivals if column.stated] or rivals
    if len(rivals) > 1 and role == "time":  # a constant, or a time of day, is no rival
        rivals = [column for column in rivals if column.varies] or rivals
        times = [table.numbers(c) * SECONDS.get(c.meaning.unit or "", 1) for c in rivals]
        rivals = rivals[:1] if np.allclose(times, times[0], 1e-6, 0, equal_nan=True) else rivals
    elif len(rivals) > 1:
        rivals = [column for column in rivals if column.keys.any()] or rivals
        groups = codes(*(column.keys for column in rivals)).max()
        rivals = rivals[:1] if all(column.keys.max() == groups for column in rivals) else rivals
    return _settle(table, rivals, role)


def _plays(text: str) -> bool:
    try:
        return has_pulses(parse(text, "s"))
    except InputError:  # a mere name, such as "XY8", unless it has both a pulse and a wait
        return bool(re.match(r"(?i)(?=.*\b[xyz][+-]?[0-9])(?=.*(?<![\w./+-])[0-9])", text))


def _find_sequence(table: Part, timed: bool) -> Variable | None:
    """The column of pulse sequences. Beside times, one without pulses is a label or a number."""
    columns = table.having("sequence")
    pulsed = [column for column in columns if any(map(_plays, set(column.texts)))]
    if not pulsed and not timed:
        timelike = any(column.meaning.timelike and column.varies for column in table.variables)
        pulsed = [
            column
            for column in columns
            if not timelike or any(unit for text in column.examples for unit in written_units(text))
        ]
    return _settle(table, pulsed, "sequence")


def _unusual_time(table: Part) -> Variable:
    """The only column left unread that is named like a time and holds varying numbers."""
    candidates = [column for column in table.variables if column.meaning.timelike and column.varies]
    candidates = [column for column in candidates if column.swept] or candidates
    if len(candidates) != 1:
        raise InputError(
            f"{table.source}: none of the columns ({table.headings}) is a known name for the "
            f"time. {_HOW} If the times are elsewhere, give times= (--times) or "
            "time_step= (--time-step). A sweep of an amplitude or a frequency is not read."
        )
    (column,) = candidates
    column.meaning = replace(column.meaning, role="time")
    if not (column.swept and column.meaning.unit):  # else the file says that this time was swept
        table.doubt(
            f"no column has a usual name for the time, so {column} was taken for it. To say so, "
            f'give columns={{"{column.heading}": "t"}} (--column "{column.heading}=t").'
        )
    return column


def _is_readout(column: Variable, table: Part) -> bool:
    """Whether a column called state holds outcomes 0 and 1, or their means, and no labels."""
    cells = column.examples
    if column.swept or column.heading.lower() != "state" or not all(map(is_number, cells)):
        return False
    alone = all(other.role or other.swept for other in table.variables)
    if len(cells) <= _MOST_LABELS:
        return alone and cells <= {"0", "1"}
    numbers = table.numbers(column)
    return np.array_equal(numbers.clip(0, 1), numbers, equal_nan=True)


def _choose_values(table: Part, based: bool) -> dict[Variable, Quantity]:
    """The columns that name calibrated quantities, one for each quantity."""
    named = {column: q for column in table.having("value") if (q := column.meaning.quantity)}
    plain = {quantity.pauli for column, quantity in named.items() if not column.meaning.or_error}
    same: dict[Quantity, list[Variable]] = {}
    for column, quantity in named.items():
        if quantity.is_raw:  # as the option `columns` says
            return {}
        if (
            column.meaning.or_error
            and quantity.pauli in plain
            and not (table.numbers(column) < 0).any()
        ):
            column.meaning = Meaning("std", quantity)
        elif based or not column.meaning.needs_basis:
            same.setdefault(quantity, []).append(column)
    values = {}
    for quantity, columns in same.items():
        first, *others = [
            column for column in columns if column.meaning.form != "counts"
        ] or columns
        for other in others:
            own, rival = (table.numbers(column, real=False) for column in (first, other))
            if not np.array_equal(own, rival, equal_nan=True):
                raise InputError(
                    f"{table.source}: the columns {first}, {other} all name {quantity}, but "
                    f"differ. {_HOW}"
                )
        values[first] = quantity
    return values


def _covers(named: Quantity, quantity: Quantity) -> bool:
    """Whether an error that is named for one quantity also serves another, as X_err does P_X."""
    if named.pauli or quantity.pauli:
        return named.pauli == quantity.pauli
    return named.entry == quantity.entry and (named.kind == "entry" or named.is_population)


def _attach(table: Part, values: dict[Variable, Quantity], *roles: str) -> dict[Variable, Variable]:
    """For each column of values, its most specific companion with one of these roles."""
    claims: dict[Variable, dict[tuple[bool, int], list[Variable]]] = {}
    previous = []
    for column in table.variables:
        if column in values:
            previous = [column]
        if column.role not in roles:
            continue
        named = column.meaning.quantity
        if named:
            owners = [owner for owner, quantity in values.items() if quantity == named]
            owners = owners or [o for o, quantity in values.items() if _covers(named, quantity)]
        else:  # a lone "err" serves all columns, and each of several the one before it
            bare = sum(not other.meaning.quantity for other in table.having(column.role))
            owners = list(values) if bare == 1 else previous
        rank = (not named, roles.index(column.role))
        for owner in owners:
            claims.setdefault(owner, {}).setdefault(rank, []).append(column)
    return {
        owner: companion
        for owner, ranks in claims.items()
        if (companion := table.only(ranks[min(ranks)], f"give the {roles[0]} of {owner}", _HOW))
    }


def _renumber(table: Part, values: dict[Variable, Quantity], options: Options) -> None:
    """Count the levels from 0 if the names count them from 1, as in rho11, rho12, rho22."""
    entries = {c: q for c, q in values.items() if not (q.pauli or q.qubits or q.is_raw)}
    levels = {level for quantity in entries.values() for level in quantity.entry}
    if 0 in levels or len(levels) < 2 or options.levels not in (None, max(levels)):
        return
    if not options.levels:
        if all(quantity.is_population for quantity in entries.values()):
            return
        table.doubt(
            "no entry has the index 0, so the levels were taken to be numbered from 1. To say so, "
            "or the opposite, give the number of levels with levels= (--levels)."
        )
    for column, quantity in entries.items():
        i, j = quantity.entry
        values[column] = replace(quantity, entry=(i - 1, j - 1))


def _find_values(table: Part, roles: Roles, options: Options) -> dict[Variable, Quantity]:
    for column in table.variables if roles.basis else ():
        if not column.stated and (match := _OUTCOME.fullmatch(column.heading)):
            column.meaning = read_name(f"{'P' if match[1] else 'counts'}_{0 if match[2] else 1}")
    if roles.state and not table.having("value") and _is_readout(roles.state, table):
        roles.state.meaning = read_name("P1")
        roles.state = None
        table.doubt(
            "'state' holds readout results and no labels, so it was read as P1. To say so, give "
            'columns={"state": "P1"} (--column state=P1).'
        )
    values = _choose_values(table, based=roles.basis is not None)
    if values and table.word != "line" and options.variable and not table.find(options.variable):
        raise InputError(
            f"{table.source} has no sheet, array or column {options.variable!r}, only the columns "
            f"{table.headings}."
        )
    if values and not (roles.sequence or any(column.varies for column in values)):
        unread = [column for column in table.having("") if column.varies and not column.swept]
        if unread:
            table.doubt(
                f"all that was read ({listing(values)}) is the same in every row, while "
                f"{listing(unread)} varies and was not read. {_HOW}"
            )
    return values or choose_signal(table, options)


def assign_roles(table: Part, options: Options, timed: bool) -> Roles:
    """Decide what each column holds, or refuse if that takes a guess.

    `timed` says whether the times may come from outside the table.
    """
    time, state, basis = (_only(table, role) for role in ("time", "state", "basis"))
    timed = timed or time is not None
    sequence = _find_sequence(table, timed)
    roles = Roles(time if timed or sequence else _unusual_time(table), sequence, state, basis)
    roles.values = values = _find_values(table, roles, options)
    if not values:
        raise InputError(
            f"{table.source}: none of the columns ({table.headings}) is a known measured quantity, "
            f"or a raw signal that varies. {_HOW}"
        )
    roles.errors = _attach(table, values, *SPREAD_ROLES)
    roles.shots = _attach(table, values, "shots")
    _renumber(table, values, options)
    for column, quantity in values.items():
        if options.values and quantity.kind in ("mean", "plus"):
            values[column] = replace(quantity, kind=_KINDS[options.values])
    return roles
