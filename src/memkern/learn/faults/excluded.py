"""The record of the samples that a fit set aside."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from scipy import ndimage

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.data.units import time_text

_LONE = "far from the curve that its neighbours follow"
_CONSECUTIVE = "in a stretch that jumps away from the curve, as failed preparations do"
_MOST_PLACES = 3  # named in a sentence; fit.excluded has them all


@dataclass(frozen=True)
class Excluded:
    """A sample, or some components of it, that a fit set aside.

    Attributes
    ----------
    trajectory : int
    index : int
        Its place in the data, as in ``data.coordinates[trajectory, index]``.
    time : float
    components : tuple of str
        Those set aside, such as ``("X",)``.
    reason : str
    coordinates : tuple of float
        Their values among the d² real coordinates, with NaN for the others.
    """

    trajectory: int
    index: int
    time: float
    components: tuple[str, ...]
    reason: str
    coordinates: tuple[float, ...] = field(repr=False, compare=False)


def _with_coordinates(data: Trajectories, coordinates: Array) -> Trajectories:
    """A copy of the data with other values. It keeps the labels, the errors and all else."""
    changed = copy.copy(data)
    changed.coordinates = coordinates
    coordinates.flags.writeable = False
    return changed


def without(data: Trajectories, mask: Array) -> Trajectories:
    """The data with gaps in place of the values in `mask` (K, N, d²)."""
    if not mask.any():
        return data
    return _with_coordinates(data, np.where(mask, np.nan, data.coordinates))


def restored(data: Trajectories, excluded: Sequence[Excluded]) -> Trajectories:
    """The data as they were given, with the `excluded` values back in their gaps.

    Each entry holds the d² coordinates of one sample, with NaN for those that were never removed.
    """
    coordinates = data.coordinates.copy()
    for sample in excluded:
        values = coordinates[sample.trajectory, sample.index]
        np.copyto(values, sample.coordinates, where=~np.isnan(sample.coordinates))
    return _with_coordinates(data, coordinates)


def record(data: Trajectories, mask: Array) -> tuple[Excluded, ...]:
    """An entry for each sample of the `data` that has a value in `mask` (K, N, d²).

    The mask marks the values that are set aside, by trajectory, time and component. The reason
    given depends on whether the sample stands alone or is next in time to another masked one.
    """
    masked_samples = mask.any(axis=2)
    has_masked_neighbour = ndimage.convolve1d(masked_samples, [1, 0, 1], mode="constant")
    masked_values = np.where(mask, data.coordinates, np.nan)
    entries = []
    for trajectory, index in np.argwhere(masked_samples).tolist():
        sample = (trajectory, index)
        components = tuple(compress(data.names, mask[sample]))
        reason = _CONSECUTIVE if has_masked_neighbour[sample] else _LONE
        values = tuple(masked_values[sample].tolist())
        time = float(data.times[index])
        entries.append(Excluded(trajectory, index, time, components, reason, coordinates=values))
    return tuple(entries)


def places_text(data: Trajectories, excluded: Sequence[Excluded]) -> str:
    """Where the samples are, as in "X of 'a' at t = 2 ns; 3 trajectories from t = 5 ns to 7 ns".

    `excluded` lists samples of the `data` that were set aside. Those at consecutive times make one
    place. The first few places are named, and the rest are counted.
    """
    masked_times = np.zeros(len(data.times), dtype=bool)
    masked_times[[sample.index for sample in excluded]] = True
    labels, count = ndimage.label(masked_times)  # numbers each stretch of consecutive times

    places = []
    for (stretch,) in ndimage.find_objects(labels, min(count, _MOST_PLACES)):
        samples = [sample for sample in excluded if stretch.start <= sample.index < stretch.stop]
        first = time_text(data.times[stretch.start], data.time_unit)
        last = time_text(data.times[stretch.stop - 1], data.time_unit)
        when = f"at t = {first}" if first == last else f"from t = {first} to {last}"
        places.append(f"{_series_text(data, samples)} {when}".strip())
    if count > _MOST_PLACES:
        places.append(f"{count - _MOST_PLACES} more places")
    return "; ".join(places)


def _series_text(data: Trajectories, samples: Sequence[Excluded]) -> str:
    """Which series the samples are in, as in "X of 'a'". It is empty if the data have only one.

    A series is one component of one trajectory. The components are named only if some measured one
    is not among them, and the trajectory only if the data have several.
    """
    trajectories = {sample.trajectory for sample in samples}
    if len(trajectories) > 1:
        return f"{len(trajectories)} trajectories"
    parts = []
    components = sorted({name for sample in samples for name in sample.components})
    if len(components) < data.seen.sum():
        parts.append(" and ".join(components))
    if len(data) > 1:
        parts.append(repr(data.labels[trajectories.pop()]))
    return " of ".join(parts)


def excluded_text(data: Trajectories, excluded: Sequence[Excluded]) -> str:
    """Sentences on the `excluded` samples of the `data`: where, why, and how to keep them."""
    count = sum(len(sample.components) for sample in excluded)
    subject = "One value was" if count == 1 else f"{count} values were"
    why = f"{'It lies' if count == 1 else 'They lie'} far from the curve that the rest follow"
    if any(sample.reason == _CONSECUTIVE for sample in excluded):
        why = "The data jump away from their curve there, as they do when a preparation fails"
    return (
        f"{subject} set aside ({places_text(data, excluded)}). {why}. To fit every value, pass "
        "keep_all=True (--keep-all)."
    )
