"""The record of the samples that a fit set aside."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.data.units import time_text
from memkern.learn.faults.jumps import runs_of

_LONE = "far from the curve that its neighbours follow"
_RUN = "in a run that jumps away from the curve, as failed preparations do"
_NAMED = 3  # places in a sentence; fit.excluded has them all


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


def with_coordinates(data: Trajectories, coordinates: Array) -> Trajectories:
    """A copy of the data with other values. It keeps the labels, the errors and any account."""
    changed = copy.copy(data)
    changed.coordinates = coordinates
    coordinates.flags.writeable = False
    return changed


def without(data: Trajectories, mask: Array) -> Trajectories:
    """The data with gaps in place of the values in `mask` (K, N, d²)."""
    return with_coordinates(data, np.where(mask, np.nan, data.coordinates)) if mask.any() else data


def restored(data: Trajectories, excluded: Sequence[Excluded]) -> Trajectories:
    """The data as they were given, with the excluded values back in their gaps."""
    coordinates = data.coordinates.copy()
    for one in excluded:
        sample = coordinates[one.trajectory, one.index]
        sample[:] = np.where(np.isnan(one.coordinates), sample, one.coordinates)
    return with_coordinates(data, coordinates)


def record(data: Trajectories, mask: Array) -> tuple[Excluded, ...]:
    """The samples that have a value in `mask` (K, N, d²)."""
    names, found = np.array(data.names), []
    for k in np.flatnonzero(mask.any(axis=(1, 2))).tolist():
        for run in runs_of(mask[k].any(axis=1)):
            reason = _LONE if run.stop - run.start == 1 else _RUN
            for n in range(run.start, run.stop):
                values = tuple(np.where(mask[k, n], data.coordinates[k, n], np.nan).tolist())
                components = tuple(names[mask[k, n]].tolist())
                found.append(Excluded(k, n, float(data.times[n]), components, reason, values))
    return tuple(found)


def places_text(data: Trajectories, excluded: Sequence[Excluded]) -> str:
    """Where the samples are, in a few words."""
    places: dict[str, list[str]] = {}
    # Along a run, the index rises in step with the place in the list.
    for _, group in groupby(enumerate(excluded), lambda p: (p[1].trajectory, p[1].index - p[0])):
        run = [one for _, one in group]
        first, last = (time_text(one.time, data.time_unit) for one in (run[0], run[-1]))
        place = f"at t = {first}" if len(run) == 1 else f"from t = {first} to {last}"
        whose = repr(data.labels[run[0].trajectory]) if len(data) > 1 else ""
        if len(run) == 1 and len(run[0].components) < data.seen.sum():
            whose = " of ".join(filter(None, [" and ".join(run[0].components), whose]))
        places.setdefault(place, []).append(whose)
    texts = [
        f"{owners[0] if len(owners) == 1 else f'{len(owners)} trajectories'} {place}".strip()
        for place, owners in places.items()
    ]
    more = [f"{len(texts) - _NAMED} more places"] if len(texts) > _NAMED else []
    return "; ".join(texts[:_NAMED] + more)


def excluded_text(data: Trajectories, excluded: Sequence[Excluded]) -> str:
    """What was set aside, why, and how to keep it."""
    count = sum(len(one.components) for one in excluded)
    why = f"{'It lies' if count == 1 else 'They lie'} far from the curve that the rest follow"
    if any(one.reason == _RUN for one in excluded):
        why = "The data jump away from their curve there, as they do when a preparation fails"
    return (
        f"{'One value was' if count == 1 else f'{count} values were'} set aside "
        f"({places_text(data, excluded)}). {why}. To fit every value, pass keep_all=True "
        "(--keep-all)."
    )
