"""Which samples a fit sets aside.

Suspects come cheaply from jumps in the data or in a fit's residuals, so sound data cost no extra
fit. A suspect is condemned only by a pilot fit of free exponentials to the other samples, which
follows any smooth curve, whatever ansatz the user chose.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError
from memkern.learn.faults.excluded import without
from memkern.learn.faults.jumps import (
    FAR,
    HARMLESS,
    lone_limit,
    lone_values,
    runs_of,
    spread,
    suspects,
)
from memkern.learn.observations import relative_weights
from memkern.learn.ranking import Ranking
from memkern.learn.residuals import INVISIBLE
from memkern.learn.terms import free_terms
from memkern.learn.trial import Trial, information

Fitter = Callable[[Trajectories], Ranking]

_ROUNDS = 3  # of pilot fits; each uncovers the bad values that larger ones had hidden
_MOST = 0.4  # of a trajectory; with more than this astray, it is the model that is wrong
_FEW_LEVELS = 10  # means of fewer shots than this are far from Gaussian, and none is an outlier
_IN_RUN = 2.5  # standard deviations, from which a sample continues a run that others have proved
_LOST = 1.3  # times the largest coordinate of any state or sample
_BRIEF = 12  # samples; a term that dies within these may be there only to follow a fault
_LONE_START = 2  # samples; so few at the start cannot show whether they lie on a smooth curve
_RUN_PRICE = 3  # a run costs the criterion at most three parameters: its start, end and level


def noise_of(data: Trajectories, residuals: Array) -> Array:
    """The standard deviation (K, N, d²) of each residual, judged from the bulk of them all."""
    if data.errors is None:
        own = np.apply_along_axis(spread, 1, residuals)[:, None]
        return np.broadcast_to(np.maximum(own, max(spread(residuals), 1e-15)), residuals.shape)
    # An error estimated from a unanimous count is too small, so none may be far below the median.
    errors = np.maximum(data.errors, np.nanmedian(data.errors[data.measured]) / 2)
    return errors * max(spread(residuals / errors), 1.0)


def astray(data: Trajectories, residuals: Array, level: bool = True) -> Array:
    """A mask of the residuals (K, N, d²) that are lone and large, or cut off by jumps.

    `level` says that the fit follows the data, so that even a small shift of the residuals counts.
    """
    noise = noise_of(data, residuals)
    return lone_values(residuals, noise) | suspects(data.times, residuals, noise, level)


def _residuals(data: Trajectories, trial: Trial) -> Array:
    return np.where(data.measured, data.coordinates - trial.trajectories(data.times), np.nan)


def _followed_start(data: Trajectories, trial: Trial, noise: Array) -> Array:
    """A mask of the first samples, if the model has large terms that live only there.

    Exponentials can bend to a fault at the start, which then leaves no trace in the residuals.
    """
    poles, amplitudes = free_terms(trial)
    head = data.times[: min(_BRIEF, len(data.times) // 4) + 1]
    brief = -poles.real * np.ptp(head) > 2  # down to a seventh
    waves = np.exp(np.outer(head, poles[brief]))
    sizes = np.abs(np.einsum("nm,mkc->knc", waves, amplitudes[brief]).real)
    pulls = np.where(data.measured[:, : len(head)], sizes / noise[:, : len(head)], 0).max(axis=2)
    mask = np.zeros(data.measured.shape, dtype=bool)
    for k in np.flatnonzero((pulls.max(axis=1) > FAR) & (sizes.max(axis=(1, 2)) > HARMLESS)):
        mask[k, : np.flatnonzero(pulls[k] > _IN_RUN)[-1] + 1] = True
    return mask & data.measured


def _condemned(data: Trajectories, residuals: Array, suspect: Array) -> Array:
    """The suspects that a fit to the other samples fails to predict."""
    noise = noise_of(data, np.where(suspect, np.nan, residuals))
    pulls = np.nan_to_num(residuals / noise)
    far = suspect & (np.abs(pulls) > FAR) & (np.abs(residuals) > HARMLESS)
    lone = far & (np.abs(pulls) > lone_limit(pulls.size))
    # A pilot that runs beyond every state in the gap has lost its way, and proves nothing.
    reach = max(np.nanmax(np.abs(data.coordinates)), np.sqrt(1 - 1 / data.dimension))
    lost = (np.abs(data.coordinates - residuals) > _LOST * reach).any(axis=2)
    bad = np.zeros_like(far)
    for k in np.flatnonzero(far.any(axis=(1, 2))):
        places = np.flatnonzero(data.measured[k].any(axis=1))
        for stretch in runs_of(suspect[k, places].any(axis=1)):
            inside = places[stretch]
            if far[k, inside].any() and not lost[k, inside].any():
                part = inside[_between_jumps(pulls[k, places], stretch)]
                off = np.abs(pulls[k, part]).max(axis=1) > _IN_RUN
                is_run = far[k, part].any(axis=1).sum() > 1 and off.mean() > 0.5
                bad[k, part] = suspect[k, part] if is_run else lone[k, part]
    return bad


def _like_noise(pulls: Array) -> bool:
    """Whether some samples (K, N, d²), in units of their noise, have nothing wrong with them."""
    count = np.sum(~np.isnan(pulls), axis=1).clip(1)
    # The mean square of n Gaussian values scatters by √(2/n) about 1.
    plain = np.nansum(pulls**2, axis=1) / count < 1 + FAR * np.sqrt(2 / count)
    return bool(plain.all() and np.abs(np.nan_to_num(pulls)).max() < FAR)


def _between_jumps(pulls: Array, stretch: slice) -> slice:
    """The part of a stretch of suspects that jumps in the pulls (N, d²) mark off.

    Where the pilot merely extrapolates badly, its residuals grow with no jump.
    """
    first = max(stretch.start - 1, 0)
    steps = np.abs(np.diff(pulls[first : stretch.stop + 1], axis=0)).max(axis=1)
    sizes = np.abs(pulls[stretch]).max(axis=1)
    jumps = np.flatnonzero(steps > max(FAR, sizes.max() / 3)) + first + 1 - stretch.start
    if not len(jumps):
        return slice(0)
    off = np.flatnonzero(sizes > _IN_RUN)
    start = max(jumps[0], off[0]) if stretch.stop == len(pulls) else off[0]
    stop = min(jumps[-1], off[-1] + 1) if stretch.start == 0 else off[-1] + 1
    return slice(start, stop)


def _widened(data: Trajectories, suspect: Array) -> Array:
    """The suspects, with every value at the delays of their runs and at a suspect first delay.

    Such faults often strike all trajectories at once, but show plainly only in some.
    """
    samples = np.asarray(suspect.any(axis=2))
    in_runs = samples[:, 1:] & samples[:, :-1]
    delays = np.append(samples[:, 0].any(), in_runs.any(axis=0))
    delays[:-1] |= in_runs.any(axis=0)
    wide = suspect | delays[:, None] & data.measured
    return wide if _few(data, wide).all() else suspect & _few(data, suspect)


def _few(data: Trajectories, mask: Array) -> Array:
    """Whether the mask leaves most of each trajectory, (K, 1, 1)."""
    return (mask.sum(axis=(1, 2)) <= _MOST * data.measured.sum(axis=(1, 2)))[:, None, None]


def _leading(data: Trajectories, mask: Array) -> Array:
    """The part of a mask that comes before the first kept value of its series."""
    return mask & ~np.logical_or.accumulate(data.measured & ~mask, axis=1)


@dataclass
class Screening:
    """The suspects of one data set that have been `heard`, and those found `bad`, as masks.

    `jumped` is what jumps in the data themselves cut off.
    """

    data: Trajectories
    pilot: Fitter
    jumped: Array
    heard: Array = field(init=False)
    bad: Array = field(init=False)

    def __post_init__(self) -> None:
        self.heard, self.bad = np.zeros((2, *self.data.measured.shape), dtype=bool)

    def hear(self, suspect: Array) -> bool:
        """Decide on the new suspects. Returns whether that changed what is bad."""
        before, suspect = self.bad, self._new(suspect) | self.bad
        if not (suspect & ~self.heard).any():
            return False
        try:
            self.bad = self.without_smooth_runs(self._decide(suspect))
        except FitError:  # with no pilot there is no evidence against any sample
            return False
        return not np.array_equal(before, self.bad)

    @cached_property
    def _whole(self) -> Array:
        """The residuals of a pilot fit to every sample."""
        return _residuals(self.data, self.pilot(self.data).winner)

    def without_smooth_runs(self, mask: Array, residuals: Array | None = None) -> Array:
        """Clear the runs that a smooth curve through all the data passes through as well.

        That curve leaves `residuals`, and is by default a pilot's. One fitted across a long gap can
        go astray, so its miss alone proves nothing. Only at the start can exponentials bend to a
        real fault, so there a jump in the data themselves still counts.
        """
        mask, places = mask.copy(), np.flatnonzero(self.data.measured.any(axis=(0, 2)))
        for stretch in runs_of(mask[:, places].sum(axis=(0, 2)) > 0):
            inside = places[stretch]
            brief, jumps = len(inside) <= _LONE_START, self.jumped[:, inside].any()
            if len(inside) == 1 or (stretch.start == 0 and (brief or jumps)):
                continue
            left = self._whole if residuals is None else residuals
            pulls = np.where(mask, left / noise_of(self.data, left), np.nan)[:, inside]
            if _like_noise(pulls):
                mask[:, inside] = False
        return mask

    def _new(self, suspect: Array) -> Array:
        return _widened(self.data, suspect & ~self.heard)

    def _decide(self, suspect: Array) -> Array:
        data = self.data
        for _ in range(_ROUNDS):
            self.heard |= suspect
            trial = self.pilot(without(data, suspect)).winner
            residuals = _residuals(data, trial)
            bad = _condemned(data, residuals, suspect)
            rest = np.where(suspect, np.nan, residuals)
            more = astray(data, rest) | _followed_start(data, trial, noise_of(data, rest))
            suspect = self._new(more) | bad
            if not (suspect & ~self.heard).any():
                break
        leading = _leading(data, bad)
        if leading.any() and self._transient(trial, residuals, bad, leading):
            return bad & ~leading
        return bad

    def _transient(self, trial: Trial, residuals: Array, bad: Array, leading: Array) -> bool:
        """Whether a fast term explains the first samples at a lower price than a fault does."""
        rival = self.pilot(without(self.data, bad & ~leading)).winner
        if rival.rms < INVISIBLE:  # a simulation has no faults
            return True
        delays = min(int(leading.any(axis=(0, 2)).sum()), _RUN_PRICE)
        kept = without(self.data, bad)  # the pilot also answers for the suspects that were cleared
        weighted = (relative_weights(kept) * residuals)[kept.measured]
        squares = float(np.mean(weighted**2)) * rival.count
        return rival.score < information(squares, rival.count, trial.freedom + delays)


def fit_screened(data: Trajectories, fit: Fitter, pilot: Fitter) -> tuple[Ranking, Array]:
    """The ranking that `fit` gives without the bad values, and their mask (K, N, d²)."""
    values = np.where(data.measured, data.coordinates, np.nan)
    if len(np.unique(values[data.measured])) <= _FEW_LEVELS < data.measured.sum() / 2:
        return fit(data), np.zeros(values.shape, dtype=bool)
    screening = Screening(data, pilot, suspects(data.times, values, data.errors))
    screening.hear(screening.jumped)
    kept = without(data, screening.bad)
    ranking = fit(kept)
    residuals = _residuals(kept, ranking.winner)
    if ranking.winner.rms >= INVISIBLE:
        start = _followed_start(kept, ranking.winner, noise_of(kept, residuals))
        # A longer transient with no jump in the data is real.
        start &= (start.any(axis=2).sum(axis=1) <= _LONE_START)[:, None, None]
        suspect = screening.without_smooth_runs(astray(kept, residuals) | start, residuals)
        if screening.hear(suspect):
            ranking = fit(without(data, screening.bad))
    return ranking, screening.bad
