"""From the long table to trajectories on common times."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import compress, groupby
from operator import attrgetter
from os.path import commonprefix
from pathlib import Path, PurePosixPath

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.signal import Signal, scale_signal
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.io.coordinates import frame_for, solve_coordinates
from memkern.io.options import Account, Options, listing
from memkern.io.pooling import pool, standard_errors
from memkern.io.preparations import find_state, label_key, state_name, stated_states
from memkern.io.repeats import codes, first_rows
from memkern.io.samples import Curve, Samples
from memkern.io.tables import SEPARATE
from memkern.quantum import to_coordinates

_SAME_TIME = 1e-11  # relative; far above the rounding of a change of unit
# Mean squared excess of repeats over their noise, in units of their range, to doubt or to refuse.
_DOUBTFUL = 0.0064  # 8% of the range
_REFUSED = 0.04  # 20%
# A squared distance of coordinates: 0.5 between Bloch vectors, where named states lie 1.41 apart.
_CONTRADICTION = 0.125
_START = 1e-3  # of the window; a state changes little in so short a time


class LoadedTrajectories(Trajectories):
    """Trajectories that :func:`memkern.load` read from files.

    Attributes
    ----------
    account : str
        How each file and column was read, and what was assumed.
    """

    account: str = ""


def _group(curves: list[Curve], options: Options, account: Account) -> tuple[list[Curve], Array]:
    """The first curve of each trajectory, with a label of its own, and each curve's trajectory."""
    keys = (c.key[2:] if options.combine and c.key[0] == "file" else c.key for c in curves)
    trajectory = codes(np.fromiter(keys, dtype=object))
    heads = [curves[first] for first in first_rows(trajectory)]
    if len({curve.part for curve in curves}) > 1:
        if not trajectory.any():
            start = commonprefix([curve.label for curve in curves])  # noqa: RUF071 (no paths)
            heads[0].label = start.strip("_- .") or "combined"
            account.say("The files were combined into one trajectory.")
        elif not set.intersection(*(set(curve.quantities) for curve in curves)):
            account.say("If the files are parts of one trajectory, give combine= (--combine).")
    choices = (
        [head.label for head in heads],
        [PurePosixPath(Path(head.part.file).parent.name, head.label) for head in heads],
        [f"{head.label} ({k})" for k, head in enumerate(heads, 1)],
    )
    labels = next(labels for labels in choices if len(set(labels)) == len(heads))
    for head, label in zip(heads, labels, strict=True):
        head.label = str(label)
    return heads, trajectory


def _count_levels(curves: list[Curve], options: Options) -> int:
    """The number of levels that the quantities need."""
    sources = {quantity: curve.part.source for curve in curves for quantity in curve.quantities}
    d = options.levels or max(quantity.levels for quantity in sources)
    for quantity, source in sources.items():
        if quantity.levels > d or (quantity.pauli and quantity.levels != d):
            raise InputError(
                f"{quantity} in {source} belongs to {quantity.levels} levels, but the data have "
                f"{d}. Load one system at a time, or name the odd column 'ignore'."
            )
    return d


def _check_repeats(head: Curve, excess: float, account: Account) -> None:
    """Doubt or refuse a trajectory whose repeats differ by `excess` more than their noise."""
    column = f"column {head.separator}" if head.separator else "a column"
    message = (
        f"samples of {head.label!r} at equal times differ by more than noise would explain. If "
        f"they are different trajectories, let {column} tell them apart. {SEPARATE}"
    )
    if excess > (_DOUBTFUL if head.separator else _REFUSED):
        raise InputError(f"{head.part.source}: {message} Or give the errors or the shots.")
    if excess > _DOUBTFUL:
        account.doubt(f"{message} They were averaged.", head.part.source)


def _on_grid(
    samples: Samples, heads: list[Curve], trajectory: Array, times: Array, account: Account
) -> tuple[Array, Array, bool]:
    """Values and errors (K, N, Q) with the repeats pooled, and whether the errors are known."""
    errors = standard_errors(samples, account)
    owner = trajectory[samples.curve]
    shape = (len(heads), times.size, len(samples.quantities))
    # This finds the index of each time, more quickly than a search where they come in order.
    moment = np.interp(samples.time, times, np.arange(times.size)).astype(int)
    cell = np.ravel_multi_index((owner, moment, samples.quantity), shape)
    values, sigma = np.full((2, *shape), np.nan)
    values.put(cell, samples.value)
    sigma.put(cell, 1 if errors is None else errors)
    repeated = (np.bincount(cell) > 1)[cell]
    if repeated.any():
        account.say("Samples at equal times were averaged.")
        cell = cell[repeated]
        mean, error, excess = pool(samples, repeated, cell, errors is not None)
        values.put(cell, mean)
        sigma.put(cell, error)
        scattered = np.array([curve.scattered for curve in samples.curves])[samples.curve[repeated]]
        owner = owner[repeated]
        excesses = np.bincount(owner, excess * ~scattered) / np.bincount(owner).clip(1)
        for head, mean_excess in zip(heads, excesses, strict=False):
            _check_repeats(head, mean_excess, account)
    return values, sigma, errors is not None


def given_states(heads: list[Curve], d: int, options: Options) -> Array | None:
    """The initial states (K, d, d) that the option `initial` gives, or else the files."""
    if options.initial is not None and options.initial is not False:
        return stated_states(options.initial, len(heads), d)
    for part, group in groupby(heads, attrgetter("part")):
        own = [head for head in group if head.initial is None]
        for variable in [variable for variable in part.about("initial") if not variable.note]:
            with suppress(InputError):
                states = stated_states(variable.values.tolist(), len(own), d)
                for head, state in zip(own, states, strict=True):
                    head.initial = state
                    variable.note = "initial states"
    known = [head.initial for head in heads if head.initial is not None]
    return np.array(known) if len(known) == len(heads) else None


def _contradicted(states: Array, coordinates: Array, latest: float, times: Array) -> Array:
    """Mask of the trajectories whose first sample, if no later than `latest`, is another state."""
    first = np.isfinite(coordinates).any(axis=2).argmax(axis=1)
    gap = coordinates[range(first.size), first] - to_coordinates(states)
    return (np.nansum(gap**2, axis=1) > _CONTRADICTION) & (times[first] <= latest)


def _initial_states(
    heads: list[Curve], times: Array, coordinates: Array, d: int, options: Options, account: Account
) -> Array | None:
    """The initial states, if they are given, or if the names are states and the data agree."""
    states = given_states(heads, d, options)
    start = _START * times.max()
    if heads[0].signal:  # its sign and scale can neither confirm nor contradict a state
        return states
    if states is not None:
        for head in compress(heads, _contradicted(states, coordinates, start, times)):
            account.doubt(
                "the sample at t = 0 is far from its initial state. Check the order of the states, "
                "the signs (|0> has Z = +1), and that time starts at the preparation.",
                head.label,
            )
        return states
    names = [head.state or "" for head in heads]
    named = [find_state(name, d) for name in names]
    if any(state is None for state in named):
        return None
    states = np.array(named)
    # Bare numbers may only count the trajectories, so even a late first sample must vouch for them.
    numbered = all(re.fullmatch(r"[^|+-]*[0-9]", name) for name in names)
    for head in compress(
        heads, _contradicted(states, coordinates, np.inf if numbered else start, times)
    ):
        if not numbered:
            account.doubt(
                f"The first sample of {head.label!r} is far from the state of that name, so the "
                "names were not taken as initial states. Check the signs of the columns (|0> has "
                "Z = +1), or give initial= (--initial)."
            )
        return None
    kets = [f"|{state_name(label_key(name))}>" for name in names]
    account.say(f"Initial states, taken from the names: {listing(kets, 16)}.")
    return states


def make_trajectories(
    samples: Samples, signal: Signal | None, options: Options, account: Account
) -> LoadedTrajectories:
    """The trajectories in a long table. `signal` says how it was scaled, if it was raw."""
    heads, trajectory = _group(samples.curves, options, account)
    d = _count_levels(samples.curves, options)
    times = np.unique(samples.time)
    times = times[np.diff(times, prepend=-np.inf) > _SAME_TIME * times] + 0.0
    limits.check_size(len(heads), times.size, d)
    if times.size < limits.LEAST_TIMES:
        raise InputError(
            f"{heads[0].part.source}: too few points. A trajectory needs at least "
            f"{limits.LEAST_TIMES} times with values, but has {times.size}."
        )
    values, sigma, weighted = _on_grid(samples, heads, trajectory, times, account)
    if signal:  # averaging repeats has narrowed its range, so it is scaled once more
        values, again = scale_signal(signal.offset + signal.gain * values, signal.name, signal.unit)
        sigma *= signal.gain / again.gain
        signal = replace(again, angle=signal.angle)
    known = np.isfinite(values)
    frame = frame_for([q for c, q in enumerate(samples.quantities) if known[..., c].any()], d)
    solved = []
    counts = known.any(axis=2).sum(axis=1)
    for head, count, own, own_sigma in zip(heads, counts, values, sigma, strict=True):
        source = head.part.source
        if not count:
            raise InputError(f"{source}: {head.label!r} holds no values. Leave it out.")
        if count < limits.LEAST_TIMES:
            account.doubt("fewer than 3 samples have this label. Check its spelling.", head.label)
        if count < times.size:
            account.say(f"The trajectories differ in their times; together they have {times.size}.")
        solved.append(
            solve_coordinates(samples.quantities, own, own_sigma, d, frame, source, account)
        )
    coordinates, errors = np.stack(solved, axis=1)
    initial = None
    if options.initial is not False:
        entries = frame.entries(coordinates) if frame else coordinates
        initial = _initial_states(heads, times, entries, d, options, account)
    return LoadedTrajectories.from_coordinates(
        times,
        coordinates,
        errors if weighted else None,
        initial=initial,
        labels=[head.label for head in heads],
        time_unit=heads[0].unit,
        signal=signal,
        frame=frame,
    )
