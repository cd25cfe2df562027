"""From blocks of samples to trajectories on common times."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.frame import Frame
from memkern.data.units import SECONDS, si_unit
from memkern.errors import InputError
from memkern.io.coordinates import frame_for, solve_coordinates
from memkern.io.options import Account, Options, listing, option
from memkern.io.quantities import Block, Quantity

_SAME_TIME = 1e-11  # relative; far above the rounding of a change of unit


def common_unit(blocks: list[Block], options: Options, account: Account) -> str | None:
    """Convert the times of all blocks to one unit, and return it."""
    stated = options.time_unit and (si_unit(options.time_unit) or options.time_unit)
    unit = stated or blocks[0].unit
    said = set()
    for block in blocks:
        own = block.unit or stated or None
        if own == unit:
            continue
        if own not in SECONDS or unit not in SECONDS:
            other = "time_unit" if stated else blocks[0].source
            raise InputError(
                f"{block.source} gives its times in {own or 'no unit'}, but {other} in "
                f"{unit or 'no unit'}. Make them agree; {option('time_unit')} supplies the unit "
                "for files that name none."
            )
        block.times = block.times * (SECONDS[own] / SECONDS[unit])
        if block.source not in said:
            account.say(f"The times of {block.source} were converted from {own} to {unit}.")
            said.add(block.source)
    return unit


def group_blocks(blocks: list[Block], combine: bool) -> tuple[list[list[Block]], list[str]]:
    """The blocks of each trajectory, and a label for each."""
    groups: dict[tuple[object, ...], list[Block]] = {}
    for block in blocks:
        key = ("file", *block.key[2:]) if combine and block.key[0] == "file" else block.key
        groups.setdefault(key, []).append(block)
    heads = [group[0] for group in groups.values()]
    labels = [head.label for head in heads]
    if len(set(labels)) < len(labels):
        labels = [f"{Path(head.source).parent.name}/{head.label}".lstrip("/") for head in heads]
    if len(set(labels)) < len(labels):
        labels = [f"{head.label} ({k + 1})" for k, head in enumerate(heads)]
    return list(groups.values()), labels


def common_times(blocks: Sequence[Block]) -> Array:
    """Every time at which something was measured, in order."""
    times = np.unique(np.concatenate([b.times[~np.isnan(b.values).all(axis=1)] for b in blocks]))
    return times[np.diff(times, prepend=-np.inf) > _SAME_TIME * times] + 0.0


def count_levels(blocks: Sequence[Block], options: Options) -> int:
    """The number of levels that the quantities need."""
    sources = {q: block.source for block in blocks for q in block.quantities}
    widest = max(sources, key=lambda q: q.levels)
    d = options.levels or widest.levels
    for quantity, source in sources.items():
        if quantity.levels > d or (quantity.pauli and quantity.levels != d):
            other = f"{widest} in {sources[widest]} needs" if d == widest.levels else "levels is"
            raise InputError(
                f"{quantity} in {source} belongs to {quantity.levels} levels, but {other} {d}. "
                "Load one system at a time, or name the odd column 'ignore'."
            )
    return d


def shot_error(values: Array, shots: Array, quantity: Quantity) -> Array:
    """The binomial error, kept above zero by half a count for each outcome."""
    low, high = quantity.bounds
    p = (np.clip((values - low) / (high - low), 0, 1) * shots + 0.5) / (shots + 1)
    return (high - low) * np.sqrt(p * (1 - p) / shots)


def complete_errors(blocks: list[Block], account: Account) -> bool:
    """Give every value an error or a number of shots, if any has one. Return whether any has."""
    given = np.concatenate([b.errors[~np.isnan(b.values)] for b in blocks])
    counted = np.concatenate([b.shots[~np.isnan(b.values)] for b in blocks])
    if (~(given > 0) & (counted > 0)).any():
        account.say("Errors that are not given follow from the shots, as binomial errors.")
    sizes = []
    for block in blocks:
        for c, quantity in enumerate(block.quantities):
            errors = block.errors[:, c]
            errors = np.where(
                errors > 0, errors, shot_error(block.values[:, c], block.shots[:, c], quantity)
            )
            sizes.append(
                errors[(errors > 0) & ~np.isnan(block.values[:, c])] / np.ptp(quantity.bounds)
            )
    known = np.concatenate(sizes)
    if not known.size:
        if (given == 0).any():
            account.say("The errors are all zero, so all values weigh alike.")
        return False
    small, large = np.percentile(known, [10, 90])
    zeros, gaps = 0, []
    for block in blocks:
        ranges = np.array([np.ptp(quantity.bounds) for quantity in block.quantities])
        bare = ~np.isnan(block.values) & ~(block.shots > 0)
        zero, gap = bare & (block.errors == 0), bare & np.isnan(block.errors)
        block.errors = np.where(zero, small * ranges, np.where(gap, large * ranges, block.errors))
        zeros += int(zero.sum())
        gaps += [
            f"{block.quantities[c]} in {block.source}" for c in np.flatnonzero(gap.any(axis=0))
        ]
    if zeros:
        account.say(
            f"Errors of zero ({zeros}), as when all shots agree, were raised to the tenth "
            "percentile of the others."
        )
    if gaps:
        account.doubt(
            f"Values of {listing(list(dict.fromkeys(gaps)), 4)} lack errors, which others have. "
            "They were given the ninetieth percentile of those."
        )
    return True


def _average(
    quantity: Quantity, at: Array, samples: Array, count: int, weighted: bool
) -> tuple[Array, Array, Array]:
    """Mean and error at each of `count` times, and each repeated sample's excess deviation.

    `samples` holds values, errors and shots, and `at` the index of each one's time. Shots are
    pooled before their error is taken, which would otherwise favour the more extreme values.
    """
    values, errors, shots = samples
    repeats = np.bincount(at, minlength=count)
    if repeats.max() <= 1:  # the usual case, in which nothing is averaged
        placed = np.full((2, count), np.nan)
        errors = np.where(errors > 0, errors, shot_error(values, shots, quantity))
        placed[:, at] = values, errors if weighted else np.ones(len(at))
        return placed[0], placed[1], np.empty(0)

    def total(terms: Array) -> Array:
        return np.where(repeats > 0, np.bincount(at, terms, count), np.nan)

    weights = np.ones(len(at))
    if weighted:
        counts = np.where(shots > 0, shots, 1.0)
        pooled = (total(counts * values) / total(counts))[at]
        binomial = shot_error(pooled, total(counts)[at], quantity) * np.sqrt(
            total(counts)[at] / counts
        )
        weights = np.maximum(np.where(errors > 0, errors, binomial), 1e-100) ** -2.0
    mean = total(weights / total(weights)[at] * values)
    again = repeats[at] > 1
    scatter = (values - mean[at])[again] ** 2 * repeats[at][again] / (repeats[at][again] - 1)
    excess = (scatter - (4 / weights[again] if weighted else 0)) / np.ptp(quantity.bounds) ** 2
    return mean, total(weights) ** -0.5, excess


def average_blocks(
    group: list[Block], times: Array, weighted: bool, account: Account
) -> tuple[list[Quantity], Array, Array]:
    """The quantities of one trajectory, with their values and errors (N, Q) at `times`."""
    found: dict[Quantity, list[Array]] = {}
    for block in group:
        at = np.searchsorted(times, block.times, side="right") - 1
        for c, quantity in enumerate(block.quantities):
            rows = np.array([at, block.values[:, c], block.errors[:, c], block.shots[:, c]])
            found.setdefault(replace(quantity, qubits=0), []).append(rows[:, ~np.isnan(rows[1])])
    results = []
    for quantity, parts in found.items():
        rows = np.hstack(parts)
        results.append(_average(quantity, rows[0].astype(int), rows[1:], len(times), weighted))
    excess = np.concatenate([result[2] for result in results])
    head = group[0]
    if excess.size:
        account.say(f"{head.label}: samples at equal times were averaged.")
        single = all(np.isin(b.values[~np.isnan(b.values)], (-1, 0, 1)).all() for b in group)
        if excess.mean() > 0.08**2 and not single and not all(b.scattered for b in group):
            which = f"column {head.separator!r}" if head.separator else "a column"
            message = (
                f"{listing(list(dict.fromkeys(b.source for b in group)), 3)}: samples of "
                f"{head.label!r} at equal times differ by more than noise would explain. If they "
                f"are different trajectories, let {which} tell them apart with "
                """columns={"its name": "state"} (--column "its name=state"), or keep one kind """
                f"with {option('where')}."
            )
            if head.separator or excess.mean() > 0.2**2:
                raise InputError(f"{message} If they are repeats, give their errors or shots.")
            account.doubt(f"{message} They were averaged.")
    values, errors = (np.column_stack([result[i] for result in results]) for i in (0, 1))
    return list(found), values, errors


def merge_blocks(
    groups: list[list[Block]], options: Options, account: Account
) -> tuple[Array, Array, Array | None, Frame | None]:
    """Times (N,), coordinates (K, N, d²), their errors and their frame, for K trajectories."""
    blocks = [block for group in groups for block in group]
    d, times = count_levels(blocks, options), common_times(blocks)
    limits.check_size(len(groups), len(times), d)
    if len(times) < 3:
        raise InputError(
            f"{blocks[0].source}: too few points. A trajectory needs at least 3 times with values, "
            f"but there {'is' if len(times) == 1 else 'are'} {len(times)}."
        )
    weighted, frame = complete_errors(blocks, account), frame_for(blocks, d)
    coordinates, errors = np.empty((2, len(groups), len(times), d * d))
    for k, group in enumerate(groups):
        averaged = average_blocks(group, times, weighted, account)
        coordinates[k], errors[k] = solve_coordinates(*averaged, d, frame, group[0].source, account)
    counts = (~np.isnan(coordinates)).any(axis=-1).sum(axis=1)
    if not counts.all():
        head = groups[int(counts.argmin())][0]
        raise InputError(f"{head.source}: {head.label!r} holds no values. Leave it out.")
    if stray := [repr(g[0].label) for g, n in zip(groups, counts, strict=True) if n < 3]:
        account.doubt(f"Fewer than 3 samples have the label {listing(stray)}. Check its spelling.")
    if counts.min() < len(times):
        account.say(f"The trajectories differ in their times; together they have {len(times)}.")
    return times, coordinates, errors if weighted else None, frame
