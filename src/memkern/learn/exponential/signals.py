"""The part of the data that belongs to one sector."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from memkern._checks import Array
from memkern.ansatz.structure import Sector
from memkern.learn.condense import MANY, over_trajectories
from memkern.learn.observations import PREPARATION_ERROR, TrajectoryObservations
from memkern.quantum import to_coordinates

_LONGEST_GRID = 1500  # of a Hankel estimate, which is only a start
_STENCIL = 7  # samples; their difference cancels any quintic, and so a well-sampled curve
_ENOUGH_DIFFERENCES = 20_000  # they give the noise to a per cent
_MOST_SPLINES = 300  # with more patterns of gaps, the many series average out what lines miss
_USUAL_NOISE = 0.02  # of a thousand shots; assumed where the series are too short to show theirs
_VISIBLE = 0.01  # a smaller breach of a symmetry is left to the criterion


@dataclass(frozen=True, eq=False)
class Signals:
    """Real series ``values[a, k]`` for the outputs a of the trajectories k.

    The trajectories are combinations of r independent responses, with the coefficients `mixing`
    (K, r). In a driven sector the first coefficient is 1, the trace. A rotating sector has complex
    outputs and coefficients: it lists the real parts of all trajectories and then the imaginary
    parts, as further trajectories with −i times the coefficients.

    Sample 0 is no measurement. It is a prior on the state at t = 0, and its weight is still to be
    multiplied by the noise level. The others stand for `count` measured values, and `rest` is the
    part of their sum of squares that no model can reach. `roughness` is an upper estimate of the
    noise, and `fastest` the largest decay rate allowed, per sampling interval. At the default, a
    mode keeps a twelfth of its size from sample to sample.
    """

    sector: Sector
    times: Array
    values: Array
    weights: Array
    mixing: Array
    roughness: float
    count: int
    rest: float = 0.0
    fastest: float = 2.5

    @cached_property
    def lengths(self) -> Array:
        """The number of samples in each series."""
        return np.count_nonzero(self.weights[..., 1:], axis=-1)

    @property
    def rank(self) -> int:
        return self.mixing.shape[1]

    @cached_property
    def seen(self) -> Array:
        """Which outputs were ever measured."""
        return np.asarray(self.weights[..., 1:].any(axis=(1, 2)))

    @cached_property
    def step(self) -> float:
        """The sampling interval that limits rates and frequencies: the typical or the early one."""
        # On a logarithmic axis the first few gaps show modes far faster than the typical one does.
        gaps = np.diff(self.times[1:])
        return float(min(np.median(gaps), 2 * np.median(gaps[:8])))

    @cached_property
    def highest_frequency(self) -> float:
        """The limit on angular frequencies. Random times see past that of their typical gap."""
        gaps = np.diff(self.times[1:])
        short = float(np.quantile(gaps, 0.25))
        # Between random times, the lower quartile of the gaps is 0.42 of their median. Gaps that
        # shrink or grow steadily, or come in a fixed pattern, offer no such view.
        random = 0.2 < short / np.median(gaps) < 0.65 and np.diff(gaps).std() > gaps.std()
        return np.pi / (min(short, self.step) if random else self.step)

    @cached_property
    def regular(self) -> bool:
        """Whether the data are already on an even grid, without gaps."""
        gaps = np.diff(self.times[1:])
        return bool(np.ptp(gaps) < 1e-9 * gaps[0] and self.weights[self.seen, :, 1:].all())

    def join(self, stacked: Array) -> Array:
        """Undo the split into real and imaginary parts along the second axis."""
        if not self.sector.rotating:
            return stacked
        real, imaginary = np.split(stacked, 2, axis=1)
        return real + 1j * imaginary

    @property
    def coefficients(self) -> Array:
        """`mixing` with one row for each real trajectory."""
        return self.mixing[: len(self.mixing) // 2] if self.sector.rotating else self.mixing.real

    def mixed_by(self, coefficients: Array) -> "Signals":
        parts = [coefficients, -1j * coefficients] if self.sector.rotating else [coefficients]
        return replace(self, mixing=np.ascontiguousarray(np.vstack(parts), dtype=complex))

    @cached_property
    def compressed(self) -> "Signals":
        """The same problem with as few trajectories as responses, where the weights allow it."""
        columns = self.mixing.view(float) if self.sector.rotating else self.mixing.real
        shared = np.all(self.weights == self.weights[:, :1])
        if len(columns) <= columns.shape[1] * (1 if shared else MANY) or not self.rank:
            return self
        basis, upper = np.linalg.qr(columns)
        parts = over_trajectories(basis, self.values.swapaxes(0, 1), self.weights.swapaxes(0, 1))
        values, weights, left = (np.ascontiguousarray(part.swapaxes(0, 1)) for part in parts)
        mixing = upper.copy().view(complex) if self.sector.rotating else upper.astype(complex)
        rest = self.rest + float(np.sum(left[..., 1:] ** 2))
        return replace(self, values=values, weights=weights, mixing=mixing, rest=rest)

    @cached_property
    def grid(self) -> Array:
        """Even times across the data."""
        length = np.clip(self.lengths.max(), 3, _LONGEST_GRID)
        return np.linspace(self.times[1], self.times[-1], length)

    def resample(self, series: Array) -> Array:
        """Interpolate values given at the measured samples onto :attr:`grid`."""
        if self.regular and len(self.grid) == len(self.times) - 1:
            return series[..., 1:] * self.seen[:, None, None]
        rows = series[..., 1:].reshape(-1, len(self.times) - 1)
        even, alike = np.zeros((len(rows), len(self.grid))), dict[bytes, list[int]]()
        known = self.weights[..., 1:].reshape(rows.shape) > 0
        for row in np.flatnonzero(known.any(axis=1)).tolist():
            alike.setdefault(known[row].tobytes(), []).append(row)
        for group in alike.values():  # the series with the same gaps
            times, values = self.times[1:][known[group[0]]], rows[group][:, known[group[0]]]
            splines = len(alike) <= _MOST_SPLINES and not self._nearly_on_grid(times)
            even[group] = _interpolate(times, values, self.grid, splines)
        return even.reshape(*series.shape[:2], -1)

    def _nearly_on_grid(self, times: Array) -> bool:
        """Whether the times miss the grid by less than noise would show, as rounded ones do."""
        step = self.grid[1] - self.grid[0]
        # In one step a value changes by about one at most.
        return len(times) == len(self.grid) and abs(times - self.grid).max() < self.roughness * step

    @property
    def asymmetry(self) -> float:
        """The share of signal in what no combination of the sector's responses can follow.

        It is zero if that part is invisible, or could be noise.
        """
        complete = np.flatnonzero(self.weights[self.seen, :, 1:].all(axis=(0, 1))) + 1
        series = self.join(self.values[self.seen][..., complete])
        left = series - self.coefficients @ (np.linalg.pinv(self.coefficients) @ series)
        power = float(np.vdot(left, left).real)
        if power <= left.size * max(self.roughness, _VISIBLE) ** 2:
            return 0.0
        share = float(np.vdot(left[..., 1:], left[..., :-1]).real / power)
        return share if share > 5 / np.sqrt(left.size) else 0.0  # five standard errors


def _roughness(times: Array, values: Array, weights: Array) -> float:
    """An upper estimate of the noise in series (..., N), from their divided differences."""
    values, known = values.reshape(-1, len(times)), weights.reshape(-1, len(times)) > 0
    usable = np.flatnonzero(known.sum(axis=1) > _STENCIL)
    parts = []
    for row in usable[:: 1 + known.sum() // _ENOUGH_DIFFERENCES]:
        windows = sliding_window_view(np.flatnonzero(known[row]), _STENCIL)
        near = times[windows] / (times[windows[:, -1:]] - times[windows[:, :1]])
        stencil = 1 / (near[:, :, None] - near[:, None, :] + np.eye(_STENCIL)).prod(axis=2)
        stencil /= np.linalg.norm(stencil, axis=1, keepdims=True)
        parts.append(np.sum(stencil * values[row][windows], axis=1))
    # The median size of a Gaussian value is its standard deviation over 1.48.
    return float(1.48 * np.median(np.abs(np.concatenate(parts)))) if parts else _USUAL_NOISE


def _interpolate(times: Array, values: Array, grid: Array, splines: bool) -> Array:
    """Series (S, N) on the grid: by quintic splines where those are safe, or by straight lines."""

    def straight(at: Array, kept: slice) -> Array:
        return np.array([np.interp(at, times[kept], row[kept]) for row in values])

    def curved(at: Array, kept: slice) -> Array:
        spline = scipy.interpolate.make_interp_spline(times[kept], values[:, kept], k=5, axis=1)
        return np.asarray(spline(at))

    even, every = straight(grid, slice(None)), slice(None)
    if not splines or len(times) < 2 * _STENCIL:
        return even
    # A spline must predict every second sample twice as well as lines do, and not overshoot.
    kept, left = slice(0, None, 2), slice(1, -1, 2)
    misses = [np.abs(way(times[left], kept) - values[:, left]) for way in (curved, straight)]
    if (better := np.median(misses[0], axis=1) < 0.5 * np.median(misses[1], axis=1)).any():
        smooth = curved(np.clip(grid, times[0], times[-1]), every)
        better &= np.abs(smooth).max(axis=1) < 1.5 * np.abs(values).max(axis=1)
        even[better] = smooth[better]
    return even


def gather(seen: TrajectoryObservations, sector: Sector) -> Signals:
    """The signals of `sector`, as yet without responses: :func:`with_rank` finds those."""
    data, samples = seen.data, seen.samples
    columns, signs = np.array(sector.indices), np.array(sector.signs)
    weights, values = samples.weights[..., columns - 1], samples.values[..., columns - 1] * signs
    prior = np.zeros((len(data), len(columns)))
    if data.initial is not None:
        prior = data.to_frame(to_coordinates(data.initial))[:, columns] * signs
    # An intended state is trusted only where no measurement at t = 0 can speak for itself.
    trusted = data.initial is not None and data.times[0] > 0
    firmness = data.seen[columns] / (PREPARATION_ERROR if trusted else 1.0)

    def arrange(first: Array, rest: Array) -> Array:
        series = np.concatenate([np.broadcast_to(first, prior.shape)[:, None], rest], axis=1)
        series = series.transpose(2, 0, 1)
        return np.hstack([series[0::2], series[1::2]]) if sector.rotating else series.copy()

    times = np.insert(samples.times / data.times[-1], 0, 0.0)
    values, weights = arrange(prior, values), arrange(firmness, weights)
    roughness = _roughness(times[1:], values[..., 1:], weights[..., 1:])
    count, rest = int(samples.counts[columns - 1].sum()), float(samples.rest[columns - 1].sum())
    mixing = np.zeros((values.shape[1], 0))
    return Signals(sector, times, values, weights, mixing, roughness, count, rest)


def with_rank(signals: Signals, noise: float) -> Signals:
    """Reduce the trajectories to the independent responses that stand out from `noise`.

    A linear equation gives as many responses as there are independent initial states, so the count
    is limited both by the whole trajectories and, where they were measured, by their starts.
    """
    driven = signals.sector.driven
    even = signals.join(signals.resample(signals.values))
    outputs, count, _ = even.shape
    even = even - even.mean(axis=1, keepdims=True) if driven else even
    noise *= np.sqrt(1 + signals.sector.rotating)
    flat = even.swapaxes(0, 1).reshape(count, -1)
    directions, sizes, _ = np.linalg.svd(flat, full_matrices=False)
    # A third above the largest singular value of pure noise, or of round-off.
    level = 1.3 * max(noise, 1e-8) * (np.sqrt(count) + np.sqrt(flat.shape[1]))
    rank = min(int(np.sum(sizes > level)), outputs, count - driven)
    if signals.times[1] < signals.step / 2:
        at_start = np.all(signals.weights[..., 1] > 0, axis=1)
        sizes = np.linalg.svd(even[at_start, :, 0], compute_uv=False)
        # Likewise, but starts a thousandth apart are the same, and a fifth apart always differ.
        level = max(1.5 * noise * (np.sqrt(count) + np.sqrt(outputs)), 1e-3)
        rank = min(rank, int(np.sum(sizes > min(level, 0.2 * np.sqrt(count))) + np.sum(~at_start)))
    columns = [np.ones((count, int(driven))), directions[:, :rank] * np.sqrt(count)]
    return signals.mixed_by(np.hstack(columns))
