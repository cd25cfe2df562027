"""From the columns of a table to blocks of samples, one for each trajectory and basis."""

import re
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.columns import plan_columns
from memkern.io.headers import pauli_string
from memkern.io.options import Account, Options, listing, option
from memkern.io.plan import Plan, describe_columns
from memkern.io.preparations import label_key, state_in_file_name
from memkern.io.quantities import Block, Quantity
from memkern.io.ranges import check_not_probabilities
from memkern.io.repeats import codes, find_copies, rows_by_code
from memkern.io.table import Table
from memkern.io.traces import drop_calibration
from memkern.io.values import read_values

_FOOTER = re.compile(r"(?i)(?:grand )?(?:totals?|sum|mean|average|median|std\w*|min|max|count)\b.*")
_REPEAT = re.compile(
    r"(?i)(?:n[\W_]?)?(?:run|rep|repeat|repetition|trial|sweep|shot|iteration|average|avg)s?[\W_]*"
    r"(?:id|idx|index|no|number)?"
)
_MANY_REPEATS = 10  # nobody stacks this many different traces in one table without labelling them


def given_times(options: Options, count: int, source: str) -> Array:
    """The times of `count` samples, from the options."""
    if options.times is None:
        return (options.time_step or np.nan) * np.arange(count)
    if len(options.times) != count:
        raise InputError(f"{source} has {count} samples, but {len(options.times)} times are given.")
    return options.times


def filter_rows(table: Table, options: Options, account: Account) -> Table:
    """The rows that `where` asks for, without the totals that a spreadsheet adds at the end."""
    keep = np.ones(len(table.lines), dtype=bool)
    for name, wanted in (options.where or {}).items():
        if (column := table.find(name)) is None:
            raise InputError(f"where: {table.source} has no column {name!r}.")
        texts = table.texts(column)
        keys, key = {text: label_key(text) for text in dict.fromkeys(texts)}, label_key(str(wanted))
        keep &= [keys[text] == key for text in texts]
        if not keep.any():
            raise InputError(
                f"where: no row of {table.source} has {name} = {wanted}. That column holds "
                f"{listing(list(keys))}."
            )
        account.say(f"  kept the {keep.sum()} rows with {name} = {wanted}")
    first = table.columns[0]
    for row in range(len(first) - 1, max(len(first) - 6, 0), -1):
        if not (isinstance(first, list) and _FOOTER.fullmatch(first[row])):
            break
        if first.count(first[row]) == 1:
            keep[row] = False
            account.say(f"  skipped, as a summary: {table.word} {table.lines[row]}")
    return table.take(np.flatnonzero(keep))


def _labels(table: Table, column: int, used: Array, account: Account) -> list[str]:
    """A column of labels. A label written once, at the top of its rows, is carried down."""
    labels = table.texts(column)
    gaps = np.array([label == "" for label in labels]) & used
    if gaps.any():
        written = [label for label in labels if label]
        once = len(written) == len(set(written)) and not gaps[np.argmax(used)]
        table.require(~gaps | once, column, "leaves the row without a label. Fill it in")
        for row in range(1, len(labels)):
            labels[row] = labels[row] or labels[row - 1]
        account.say("  empty labels were filled in from above")
    return labels


def _in_basis(quantity: Quantity, basis: str) -> Quantity:
    """What a column holds in a row whose measurement is the Pauli string `basis`."""
    if quantity.pauli == "?":
        return replace(quantity, pauli=basis)
    if quantity.kind == "re" and quantity.entry in ((0, 0), (1, 1)) and not quantity.qubits:
        return Quantity("minus" if quantity.entry[0] else "plus", basis)
    raise InputError(
        f"Beside a column for the basis, a column must hold a value, P, P0 or P1, not {quantity}. "
        'Leave one of them out with columns={"its name": "ignore"} (--column "its name=ignore").'
    )


def _separator(table: Table, plan: Plan, rows: Array, times: Array) -> str | None:
    """An unread column, with few different values, that tells rows of equal time apart."""
    distinct = len(np.unique(times))
    found = []
    for i, name in enumerate(plan.names):
        if distinct < len(rows) and plan.meanings[i] is None:
            cells = [table.columns[i][row] for row in rows]
            pairs = len(set(zip(times, cells, strict=True)))
            if len(set(cells)) <= len(rows) / 3 and pairs >= 1.5 * distinct:
                found.append(name)
    return min(found, key=lambda name: bool(_REPEAT.fullmatch(name)), default=None)


def _read_times(table: Table, plan: Plan, used: Array, options: Options, account: Account) -> Array:
    """The column of times. `used` loses the rows that have none."""
    assert plan.time is not None
    if options.times is not None or options.time_step is not None:
        raise InputError(
            f"{table.source} has its own times, in column {plan.names[plan.time]!r}. Leave out "
            "times and time_step, or name that column 'ignore'."
        )
    times = table.numbers(plan.time)
    table.require(~(times < 0) | ~used, plan.time, "is negative. Count time from the preparation")
    if np.isnan(times[used]).all():
        raise InputError(f"{table.source}: no row with values has a time. Fill the times in.")
    if (lost := used & np.isnan(times)).any():
        account.doubt(
            f"{table.source}, {table.word} {listing(table.lines[lost])}: values without a time "
            "were left out."
        )
    used &= ~lost
    return times


def _group_rows(
    table: Table, plan: Plan, used: Array, account: Account
) -> tuple[list[str], list[str], Array]:
    """For each row its label, its basis as a Pauli string, and a code for the pair."""
    labels, bases = (
        [""] * len(used) if column is None else _labels(table, column, used, account)
        for column in (plan.state, plan.basis)
    )
    keys = {label: label_key(label) for label in set(labels)}
    limits.check_size(len(keys), 1, 2, table.source)
    paulis = {basis: pauli_string(basis) or "" for basis in set(bases)}
    bases = [paulis[basis] for basis in bases]
    if plan.basis is not None:
        known = np.array(bases, dtype=bool) | ~used
        table.require(known, plan.basis, "is no basis. Use X, Y, Z or a string such as XZ")
        if plan.raw and len(set(bases) - {""}) > 1:
            raise InputError(
                f"{table.source} holds a raw signal in several bases. Calibrate it to P0 or P1, or "
                f"keep one basis with {option('where')}."
            )
    return labels, bases, codes([keys[one] for one in labels]) * len(paulis) + codes(bases)


def table_blocks(table: Table, options: Options, account: Account) -> list[Block]:
    """Read the samples in a table."""
    table = filter_rows(table, options, account)
    plan = plan_columns(table, options, account)
    describe_columns(plan, account)
    quantities, values, errors, shots = read_values(table, plan, options, account)
    used = np.asarray(~np.isnan(values).all(axis=1))
    if not used.any():
        raise InputError(f"{table.source}: the columns {plan.quoted(list(plan.values))} are empty.")
    labels, bases, groups = _group_rows(table, plan, used, account)
    if plan.time is None:
        times, unit, used = None, None, np.ones_like(used)
    else:
        times, unit = _read_times(table, plan, used, options, account), plan.meaning(plan.time).unit
        counted = (shots > 0).any() or np.isin(values[~np.isnan(values)], (-1, 0, 1)).all()
        copies = find_copies(np.where(used, groups, -1), times, table.columns, bool(counted)) & used
        if copies.any():
            account.say(f"  skipped, as exact copies: {table.word} {listing(table.lines[copies])}")
        used &= ~copies
    blocks = []
    for rows in rows_by_code(groups[used], np.flatnonzero(used)):
        when = given_times(options, len(rows), table.source) if times is None else times[rows]
        label, basis = labels[rows[0]], "" if plan.raw else bases[rows[0]]
        separator = _separator(table, plan, rows, when)
        many = len(rows) >= _MANY_REPEATS * len(np.unique(when))
        block = Block(
            table.source,
            ("label", label_key(label)) if label else ("file", table.source),
            label or table.stem,
            label or state_in_file_name(table.stem),
            when,
            unit,
            [_in_basis(q, basis) if basis else q for q in quantities],
            values[rows],
            errors[rows],
            shots[rows],
            separator=separator,
            raw=plan.raw,
            scattered=bool(plan.raw and (_REPEAT.fullmatch(separator) if separator else many)),
        )
        blocks.append(drop_calibration(block, options, account))
    for name in {block.separator for block in blocks if block.separator is not None}:
        if not _REPEAT.fullmatch(name):
            account.doubt(
                f"{table.source}: rows that differ in column {name!r} were averaged as repeats. If "
                f"they are not, keep one kind with {option('where')}, or name the column 'state'."
            )
    if options.values is None:
        check_not_probabilities(blocks, table.source, account)
    return blocks
