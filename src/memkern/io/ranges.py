"""Checks that the values in a table are what their names say."""

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.options import Account, option
from memkern.io.plan import Plan
from memkern.io.quantities import Block
from memkern.io.table import Table

# Margins beyond a quantity's bounds, as shares of its range.
_REFUSED = 0.3  # no noise or readout correction carries a value this far
_SUSPECT = 0.02  # readout correction often carries one this far
_SUSPECT_SHARE = 0.1  # of the values; fewer are bad samples, which the fit deals with
_TINY = 0.02  # a state that stays this close to zero throughout is more likely volts


def _as_signal(name: str) -> str:
    return (
        f'If it is a raw signal, such as volts or a fluorescence ratio, give columns={{"{name}": '
        f'"signal"}} (--column "{name}=signal")'
    )


def _noise(values: Array, errors: Array) -> Array:
    """The stated errors, or where there are none, the scatter from one row to the next."""
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    return np.where(errors > 0, errors, np.median(steps) if steps.size else 0.0)


def check_ranges(table: Table, plan: Plan, values: Array, errors: Array, account: Account) -> None:
    """Refuse a value far outside its quantity's range, and doubt many that lie a little outside."""
    for c, (i, quantity) in enumerate(plan.values.items()):
        low, high = quantity.bounds
        name = plan.names[i] if table.names else None
        as_signal = _as_signal(name) if name else "If it is a raw signal, name the column signal"
        signed = quantity.kind == "plus" and np.abs(np.nan_to_num(values[:, c])).max() < 1.5
        remedy = (
            f"If these are expectation values, give {option('values', 'expectations')}"
            if signed
            else "Name a column of counts or per cent so, as counts_X or 'P_X (%)', and leave the "
            "cell of a missing value empty"
        )
        excess = np.abs(values[:, c] - (low + high) / 2) - (high - low) / 2
        margin = (high - low) * _REFUSED + 3 * np.minimum(np.nan_to_num(errors[:, c]), _REFUSED)
        what = "a probability" if quantity.is_probability else "this quantity"
        bounds = f"{low:g} to {high:g}, the range of {what}"
        table.require(~(excess > margin), i, f"is far outside {bounds}. {remedy}. {as_signal}")
        margin = np.maximum((high - low) * _SUSPECT, 3 * _noise(values[:, c], errors[:, c]))
        count, known = np.sum(excess > margin), np.sum(~np.isnan(excess))
        if count >= max(3, _SUSPECT_SHARE * known):
            account.doubt(
                f"{table.source}: {count} of the {known} values in {plan.names[i]!r} lie outside "
                f"{bounds}, by more than their noise. {as_signal}."
            )
    largest = np.abs(np.nan_to_num(values)).max()
    counted = any(plan.meaning(i).form for i in plan.values) or plan.shots
    if 0 < largest < _TINY and not counted:
        account.doubt(
            f"{table.source}: no value in {plan.quoted(list(plan.values))} exceeds {largest:.2g}, "
            "where those of a state reach about 1. If they are a raw signal, such as volts, name "
            "the column signal."
        )


def check_not_probabilities(blocks: list[Block], source: str, account: Account) -> None:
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
