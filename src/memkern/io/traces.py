"""Raw traces: their calibration points, and their way into the Z component of a qubit."""

from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.data.signal import Signal, scale_signal
from memkern.errors import InputError
from memkern.io.options import Account, Options, listing, option
from memkern.io.quantities import Block, Quantity

_TAILS = (4, 2)  # PycQED measures |0> and |1> twice each after a sweep, and Quantify once
_MEMORY = 4  # earlier samples that predict the next: enough for a fringe on a decay
_LEAST_SAMPLES = 15  # with fewer, that prediction fits the noise
_BREAK = 5.0  # standard deviations by which calibration points must miss the prediction
_OVERSHOOT = 0.3  # of the distance between |0> and |1>, by which a trace may stray past them


def _complex(block: Block) -> Array:
    return block.values @ np.array([1, 1j])[: len(block.quantities)]


def _ends_in_calibration(trace: Array, count: int) -> bool:
    """Whether the last `count` samples are the two ends of the range, and break with the rest."""
    body, tail = trace[:-count], trace[-count:].reshape(2, -1)
    zero, one = tail.mean(axis=1)
    if len(body) < _LEAST_SAMPLES or zero == one:
        return False
    along = ((trace - zero) / (one - zero)).real  # 0 and 1 at the two supposed states
    low, high = np.percentile(along[:-count], [2, 98])
    apart = np.abs(along[-count:] - np.repeat([0, 1], count // 2)).max()
    if max(-low, high - 1, apart) > _OVERSHOOT:
        return False
    windows = np.lib.stride_tricks.sliding_window_view(along, _MEMORY + 1)
    earlier, next_ = np.insert(windows[:, :-1], 0, 1, axis=1), windows[:, -1]
    weights = np.linalg.lstsq(earlier[:-count], next_[:-count])[0]
    misses = next_ - earlier @ weights
    noise = np.sqrt(np.sum(misses[:-count] ** 2) / (len(misses) - count - _MEMORY - 1))
    return bool(np.abs(misses[-count:]).max() > max(_BREAK * noise, _OVERSHOOT / 2))


def _sweep_positions(block: Block) -> Array:
    """For each sample, its place in the sweep. The last few may carry any time."""
    if np.all(np.diff(block.times[: -max(_TAILS)]) > 0):
        return np.arange(len(block.times))
    return np.unique(block.times, return_inverse=True)[1]


def drop_calibration(block: Block, options: Options, account: Account) -> Block:
    """`block` without the calibration points at its end: as many as stated, or as are found."""
    count = options.calibration_points
    if count == 0 or (count is None and not block.quantities[0].is_raw):
        return block
    place = _sweep_positions(block)
    if count is None:
        values = _complex(block)
        known = ~np.isnan(values)
        repeats = np.bincount(place[known], minlength=place.max() + 1)
        trace = np.zeros(len(repeats), dtype=complex)
        np.add.at(trace, place[known], values[known])
        trace = trace[repeats > 0] / repeats[repeats > 0]
        count = next((n for n in _TAILS if len(trace) > n and _ends_in_calibration(trace, n)), 0)
        if not count or not repeats[-count:].all():
            return block
        account.doubt(
            f"{block.source}: the last {count} points break with the trace and lie at the two ends "
            "of its range, so they were taken for calibration points and left out. To keep them, "
            f"give {option('calibration_points', 0)}."
        )
    else:
        account.say(f"  left out, as calibration: the last {count} points of {block.label}")
    kept = place <= place.max() - count
    if not kept.any():
        raise InputError(f"{block.source}: {count} calibration points leave nothing of the trace.")
    parts = ("times", "values", "errors", "shots")
    return replace(block, **{name: getattr(block, name)[kept] for name in parts})


def signal_as_z(blocks: list[Block], account: Account) -> Signal | None:
    """Turn raw blocks into blocks of Z, all scaled alike, and say how. None if none is raw."""
    raw = [block for block in blocks if block.raw is not None]
    if not raw:
        return None
    kinds = {(len(b.quantities), b.raw.unit) if b.raw else None: b.source for b in blocks}
    if len(kinds) > 1:
        raise InputError(
            f"{listing(list(kinds.values()))} do not hold the same kind of raw signal, in the same "
            f"unit, so they have no common scale. Load one kind at a time; {option('variable')} "
            "chooses a part of a file."
        )
    values = np.concatenate([_complex(block) for block in blocks])
    paired, first = len(blocks[0].quantities) == 2, blocks[0].raw
    assert first is not None
    try:
        scaled, signal = scale_signal(values if paired else values.real, first.name, first.unit)
    except InputError as error:
        raise InputError(f"{blocks[0].source}: {error}") from None
    shares = np.array([np.cos(signal.angle or 0), np.sin(signal.angle or 0)])[: 1 + paired]
    ends = np.cumsum([len(block.times) for block in blocks])
    for block, z in zip(blocks, np.split(scaled, ends[:-1]), strict=True):
        # An error given for only one of I and Q serves both.
        errors = np.where(np.isnan(block.errors), block.errors[:, ::-1], block.errors)
        block.errors = np.hypot.reduce(errors * shares, axis=1)[:, None] / signal.gain
        block.quantities, block.values = [Quantity("mean", "Z")], z[:, None]
        block.shots = np.full(block.values.shape, np.nan)
    if signal.angle is not None:
        account.say(
            "I and Q were projected on the line along which they vary, at "
            f"{np.degrees(signal.angle):.0f} degrees."
        )
    account.say("The signal is taken to be linear in Z, with an unknown offset and gain.")
    return signal
