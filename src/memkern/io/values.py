"""The measured values in a table, with their errors and shots, as fractions and real numbers."""

from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.channels import quadratures
from memkern.io.options import Account, Options, option
from memkern.io.plan import Plan
from memkern.io.quantities import Quantity
from memkern.io.ranges import check_ranges
from memkern.io.table import Table


def _read_columns(
    table: Table, plan: Plan, options: Options, account: Account
) -> tuple[Array, ...]:
    """Values (complex), errors and shots, each (N, C), with probabilities as fractions."""
    columns = list(plan.values)
    values = np.column_stack(
        [table.numbers(i, real=plan.values[i].kind not in ("entry", "signal")) for i in columns]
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
        if quantity.is_raw and np.isnan(shots[:, c]).all():
            shots[:, c] = 1  # counts of photons need no total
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
            if (
                meaning.role != "error"
                and not plan.raw
                and _is_single_shot(values[:, c], errors[:, c], quantity)
            ):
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


def read_values(
    table: Table, plan: Plan, options: Options, account: Account
) -> tuple[list[Quantity], Array, Array, Array]:
    """Q real quantities, and their values, errors and shots (N, Q), with NaN where not known."""
    values, errors, shots = _read_columns(table, plan, options, account)
    if plan.raw is not None:
        values, errors = quadratures(table, plan, values, errors, account)
        quantities = [Quantity("I"), Quantity("Q")][: values.shape[1]]
        return quantities, values, errors, np.full(values.shape, np.nan)
    check_ranges(table, plan, values, errors, account)
    quantities, parts = _split_entries(table, plan, values, account)
    columns = [c for c, _ in parts]
    real = np.column_stack([getattr(values[:, c], part) for c, part in parts])
    real[np.isnan(values)[:, columns]] = np.nan
    return quantities, real, errors[:, columns], shots[:, columns]
