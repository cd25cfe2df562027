"""From the columns of a table to blocks of samples, one for each trajectory and basis."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.columns import Plan, describe_columns, find_column, plan_columns
from memkern.io.headers import pauli_string
from memkern.io.options import Account, Options, listing, option
from memkern.io.preparations import label_key, state_in_file_name
from memkern.io.quantities import Block, Quantity
from memkern.io.table import Table

_FOOTER = re.compile(r"(?i)(?:grand )?(?:totals?|sum|mean|average|median|std\w*|min|max|count)\b.*")
_REPEAT = re.compile(
    r"(?i)(?:run|rep|repeat|repetition|trial|sweep|shot)\W*(?:id|index|no|number)?"
)


def given_times(options: Options, count: int, source: str) -> Array:
    """The times of `count` samples, from the options."""
    if options.times is None:
        return (options.time_step or np.nan) * np.arange(count)
    if len(options.times) != count:
        raise InputError(f"{source} has {count} samples, but {len(options.times)} times are given.")
    return options.times


def _filter(table: Table, options: Options, account: Account) -> Table:
    """The rows that `where` asks for, without the totals that a spreadsheet adds at the end."""
    keep = np.ones(len(table.lines), dtype=bool)
    for name, wanted in (options.where or {}).items():
        if (column := find_column(table, name)) is None:
            raise InputError(f"where: {table.source} has no column {name!r}.")
        texts = table.texts(column)
        keys = {text: label_key(text) for text in texts}
        keep &= [keys[text] == label_key(str(wanted)) for text in texts]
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
    return table.take(keep)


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


def _read_values(table: Table, plan: Plan, options: Options, account: Account) -> tuple[Array, ...]:
    """Values (complex), errors and shots, each (N, C), with probabilities as fractions."""
    columns = list(plan.values)
    values = np.column_stack(
        [table.numbers(i, real=plan.values[i].kind != "entry") for i in columns]
    ).astype(complex)
    errors = np.full(values.shape, np.nan)
    shots = np.full(values.shape, np.nan if options.shots is None else float(options.shots))
    counted = [c for c, i in enumerate(columns) if plan.meaning(i).form == "counts"]
    outcomes = [c for c in counted if not plan.values[columns[c]].pauli]
    totals = values.real.copy()
    for c, i in enumerate(columns):
        quantity, there = plan.values[i], ~np.isnan(values[:, c])
        rivals = [k for k in counted if plan.values[columns[k]].pauli == quantity.pauli]
        if i in plan.shots:
            shots[:, c] = table.numbers(plan.shots[i])
            table.require(~(shots[:, c] < 1) | ~there, plan.shots[i], "is no number of shots")
        elif c in counted and options.shots is None and len(rivals) > 1:
            shots[:, c] = totals[:, outcomes if c in outcomes else rivals].sum(axis=1)
        if c in counted:
            table.require(
                (shots[:, c] > 0) | ~there,
                i,
                f"is a count, but its number of shots is unknown. Give {option('shots')}",
            )
        scales = {"counts": np.where(there, shots[:, c], 1.0), "percent": 100.0, "": 1.0}
        form = plan.meaning(i).form
        values[:, c] /= _scale(table, i, scales[form])
        if i in plan.errors:
            j, meaning = plan.errors[i], plan.meaning(plan.errors[i])
            spread = table.numbers(j)
            table.require(~(spread < 0) | ~there, j, "is a negative error. Correct it")
            spread = np.sqrt(np.abs(spread)) if meaning.role == "variance" else spread
            errors[:, c] = spread / _scale(table, j, scales[meaning.form or form])
            if meaning.role != "error" and _is_single_shot(values[:, c], errors[:, c], quantity):
                if np.isnan(shots[there, c]).any():
                    raise InputError(
                        f"{table.source}: column {plan.names[j]!r} is the spread of single shots, "
                        f"not the error of their mean. Give their number with {option('shots')}."
                    )
                errors[:, c] = np.nan
                account.say(
                    f"  {plan.names[j]} is the spread of single shots: errors follow from shots"
                )
    return values, errors, shots


def _scale(table: Table, column: int, scale: object) -> object:
    """`scale`, unless the cells carry their own per cent signs and are fractions already."""
    cells = table.columns[column]
    return 1.0 if isinstance(cells, list) and any("%" in cell for cell in cells[:50]) else scale


def _is_single_shot(values: Array, spread: Array, quantity: Quantity) -> bool:
    low, high = quantity.bounds
    binomial = np.sqrt(np.clip((values.real - low) * (high - values.real), 0, None))
    known = (binomial > 0.1 * (high - low)) & ~np.isnan(spread)
    return bool(known.any() and abs(np.median(spread[known] / binomial[known]) - 1) < 0.15)


def _check_ranges(table: Table, plan: Plan, values: Array, errors: Array) -> None:
    for c, (i, quantity) in enumerate(plan.values.items()):
        low, high = quantity.bounds
        margin = (high - low) * 0.3 + 3 * np.minimum(np.nan_to_num(errors[:, c]), 0.3)
        signed = quantity.kind == "plus" and np.abs(np.nan_to_num(values[:, c])).max() < 1.5
        remedy = (
            f"If these are expectation values, give {option('values', 'expectations')}"
            if signed
            else "Name a column of counts or per cent so, as counts_X or 'P_X (%)', and leave the "
            "cell of a missing value empty"
        )
        outside = np.abs(values[:, c] - (low + high) / 2) > (high - low) / 2 + margin
        what = "a probability" if quantity.is_probability else "this quantity"
        table.require(
            ~outside, i, f"is far outside {low:g} to {high:g}, the range of {what}. {remedy}"
        )


def _check_not_probabilities(blocks: list[Block], source: str, account: Account) -> None:
    """Columns called X, Y, Z sometimes hold probabilities, and their values give that away."""
    series: dict[str, list[Array]] = {}
    longest = 0.0
    for block in blocks:
        means = [c for c, q in enumerate(block.quantities) if q.kind == "mean" and q.levels == 2]
        longest = max(longest, np.nansum(block.values[:, means] ** 2, axis=1).max() ** 0.5)
        for c in means:
            series.setdefault(block.quantities[c].pauli, []).append(block.values[:, c])
    found = [v[~np.isnan(v)] for v in map(np.concatenate, series.values())]
    found = [v for v in found if v.size]
    if len(found) < 2 or any(v.min() < -0.03 or not 0.25 < v.mean() < 0.97 for v in found):
        return
    message = (
        f"{source}: {', '.join(series)} are named like expectation values, but lie between 0 and 1 "
        f"like probabilities. Say which with {option('values', 'probabilities')} or "
        f"{option('values', 'expectations')}."
    )
    if longest > 1.08:
        raise InputError(message)
    account.doubt(f"{message} They were read as expectation values.")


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
    for i, name in enumerate(plan.names):
        if distinct < len(rows) and plan.meanings[i] is None:
            cells = [table.columns[i][row] for row in rows]
            pairs = len(set(zip(times, cells, strict=True)))
            if len(set(cells)) <= len(rows) / 3 and pairs >= 1.5 * distinct:
                return name
    return None


def _distinct(table: Table, values: Array) -> Array:
    """Mask of the rows that are not exact copies of earlier ones. Single shots are all kept."""
    if np.isin(values[~np.isnan(values)], (-1, 0, 1)).all():
        return np.ones(len(values), dtype=bool)
    first: dict[tuple[str, ...], int] = {}
    cells = (c if isinstance(c, list) else c.astype(str) for c in table.columns)
    return np.array([first.setdefault(r, i) == i for i, r in enumerate(zip(*cells, strict=True))])


def table_blocks(table: Table, options: Options, account: Account) -> list[Block]:
    """Read the samples in a table."""
    table = _filter(table, options, account)
    plan = plan_columns(table, options, account)
    describe_columns(plan, account)
    values, errors, shots = _read_values(table, plan, options, account)
    _check_ranges(table, plan, values, errors)
    used = np.asarray(~np.isnan(values).all(axis=1))
    if not used.any():
        raise InputError(f"{table.source}: the columns {plan.quoted(list(plan.values))} are empty.")
    labels, bases = (
        [""] * len(used) if column is None else _labels(table, column, used, account)
        for column in (plan.state, plan.basis)
    )
    if plan.time is None:
        times, unit = np.full(len(used), np.nan), None
    else:
        if options.times is not None or options.time_step is not None:
            raise InputError(
                f"{table.source} has its own times, in column {plan.names[plan.time]!r}. Leave out "
                "times and time_step, or name that column 'ignore'."
            )
        times, unit = table.numbers(plan.time), plan.meaning(plan.time).unit
        table.require(
            ~(times < 0) | ~used, plan.time, "is negative. Count time from the preparation"
        )
        if np.isnan(times[used]).all():
            raise InputError(f"{table.source}: no row with values has a time. Fill the times in.")
        if (lost := used & np.isnan(times)).any():
            account.doubt(
                f"{table.source}, {table.word} {listing(table.lines[lost])}: values without a time "
                "were left out."
            )
        copies = used & ~lost & ~_distinct(table, values)
        if copies.any():
            account.say(f"  skipped, as exact copies: {table.word} {listing(table.lines[copies])}")
        used &= ~lost & ~copies
    keys = {label: label_key(label) for label in set(labels)}
    limits.check_size(len(keys), 1, 2, table.source)
    paulis = {basis: pauli_string(basis) or "" for basis in set(bases)}
    if plan.basis is not None:
        known = np.array([bool(paulis[basis]) for basis in bases])
        table.require(known | ~used, plan.basis, "is no basis. Use X, Y, Z or a string such as XZ")
    groups: dict[tuple[str, str], list[int]] = {}
    for row in np.flatnonzero(used | (plan.time is None)):
        groups.setdefault((keys[labels[row]], paulis[bases[row]]), []).append(int(row))
    quantities, parts = _split_entries(table, plan, values, account)
    flat = np.column_stack([getattr(values[:, c], part) for c, part in parts])
    flat[np.isnan(values)[:, [c for c, _ in parts]]] = np.nan
    stem, blocks = Path(table.source).stem, []
    for (key, basis), members in groups.items():
        rows = np.array(members)
        cells = np.ix_(rows, np.array([c for c, _ in parts]))
        when = given_times(options, len(rows), table.source) if plan.time is None else times[rows]
        label = labels[rows[0]]
        blocks.append(
            Block(
                table.source,
                ("label", key) if label else ("file", table.source),
                label or stem,
                label or state_in_file_name(stem),
                when,
                unit,
                [_in_basis(q, basis) if basis else q for q in quantities],
                flat[rows],
                errors[cells],
                shots[cells],
                separator=_separator(table, plan, rows, when),
            )
        )
    for name in {block.separator for block in blocks if block.separator is not None}:
        if not _REPEAT.fullmatch(name):
            account.doubt(
                f"{table.source}: rows that differ in column {name!r} were averaged as repeats. If "
                f"they are not, keep one kind with {option('where')}, or name the column 'state'."
            )
    if options.values is None:
        _check_not_probabilities(blocks, table.source, account)
    return blocks


def _split_entries(
    table: Table, plan: Plan, values: Array, account: Account
) -> tuple[list[Quantity], list[tuple[int, str]]]:
    """Real quantities, each with the column of `values` and the part of it that holds them."""
    quantities, parts = [], []
    for c, (i, quantity) in enumerate(plan.values.items()):
        quantities.append(replace(quantity, kind="re") if quantity.kind == "entry" else quantity)
        parts.append((c, "real"))
        imaginary = replace(quantity, kind="im")
        if quantity.kind != "entry" or imaginary in plan.values.values():
            continue
        if np.iscomplexobj(table.numbers(i, real=False)):
            quantities.append(imaginary)
            parts.append((c, "imag"))
        else:
            account.doubt(
                f"{table.source}: column {plan.names[i]!r} holds real numbers, which were read as "
                f"{quantities[-1]}. To say so, name it re_{plan.names[i]}."
            )
    return quantities, parts
