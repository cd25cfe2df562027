"""The part of the data that belongs to one symmetry sector."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz.structure import Sector
from memkern.data.noise import noise_level
from memkern.learn.condense import MANY, over_trajectories
from memkern.learn.observations import PREPARATION_ERROR, TrajectoryObservations, autocorrelation
from memkern.learn.thresholds import EXACT
from memkern.quantum import to_coordinates

_LONGEST_GRID = 1500  # points; the even grid serves only for starts, which need no more


@dataclass(frozen=True, eq=False)
class Signals:
    """The measured series of one sector: C outputs of K trajectories at N times.

    The equation of motion is linear, so the trajectories are combinations of r independent
    *responses*: ``values[a, k] ≈ Re Σ_q mixing[k, q] · response[a, q]``.

    In a rotating sector the outputs are complex. Their real parts are stored first. The imaginary
    parts follow as further trajectories, whose rows of `mixing` are multiplied by −i.

    Attributes
    ----------
    sector : Sector
    times : (N,) array
        In units of the window. Sample 0 is not a measurement, but a prior on the state at t = 0.
    values, weights : (C, K, N) arrays
        A weight is a factor on the residual, and zero for a gap.
    mixing : (K, r) complex array
        In a driven sector the first column is 1, the trace of the state.
    noise : float
        An upper estimate of the noise, made without a model.
    count : int
        The number of measured values that the samples stand for.
    rest : float
        The part of the sum of squares that was removed by condensing a long record.
    """

    sector: Sector
    times: Array
    values: Array
    weights: Array
    mixing: Array
    noise: float
    count: int
    rest: float

    @property
    def rank(self) -> int:
        """The number r of independent responses."""
        return self.mixing.shape[1]

    @cached_property
    def measured(self) -> Array:
        """(C, K, N − 1): which of the samples after the prior were measured."""
        return self.weights[..., 1:] > 0

    @cached_property
    def seen(self) -> Array:
        """(C,): which outputs were measured at all."""
        return np.asarray(self.measured.any(axis=(1, 2)))

    @cached_property
    def step(self) -> float:
        """The sampling interval that limits the rates and frequencies of the modes.

        Random times resolve more than their typical gap does, so this is the lower quartile of the
        gaps. On a logarithmic axis the first few gaps are shorter still, and set the limit.
        """
        gaps = np.diff(self.times[1:])
        return float(min(np.quantile(gaps, 0.25), 2 * np.median(gaps[:8])))

    @cached_property
    def grid(self) -> Array:
        """Even times across the data, as many as the longest series has samples."""
        longest = self.measured.sum(axis=-1).max()
        return np.linspace(self.times[1], self.times[-1], np.clip(longest, 3, _LONGEST_GRID))

    @property
    def on_grid(self) -> bool:
        """Whether every series was measured at exactly the times of :attr:`grid`."""
        spacing = np.ptp(np.diff(self.times[1:]))
        return bool(spacing < EXACT and self.measured[self.seen].all())

    def interpolate(self, series: Array) -> Array:
        """`series` (C, K, N) on :attr:`grid`, by straight lines between the measured samples.

        The axes are C components, K trajectories and N times. The grid is evenly spaced, and
        replaces the last axis. Sample 0 is a prior and is not used, and a series with no
        measurement gives zeros.
        """
        on_grid = np.zeros((*series.shape[:2], len(self.grid)))
        for output, trajectory in np.argwhere(self.measured.any(axis=-1)):
            samples = 1 + np.flatnonzero(self.measured[output, trajectory])
            values = series[output, trajectory, samples]
            on_grid[output, trajectory] = np.interp(self.grid, self.times[samples], values)
        return on_grid

    def weights_with_prior(self, noise: float) -> Array:
        """The weights, with the prior at t = 0 weighed against residuals of the size `noise`.

        The weights (C, K, N) multiply the residuals of each component, trajectory and time. Sample
        0 is no measurement, but a Gaussian prior on the initial state, whose weight is 1/width.
        """
        weights = self.weights.copy()
        weights[..., 0] *= noise
        return weights

    def as_complex(self, series: Array) -> Array:
        """`series` (C, K, ...) with the real and imaginary parts of a rotating sector rejoined.

        A sector (a block of coordinates) is rotating if they pair up as complex numbers. Axis 1
        then holds the real parts of all trajectories and after them the imaginary parts, so it is
        halved.
        """
        if not self.sector.rotating:
            return series
        real, imaginary = np.split(series, 2, axis=1)
        return real + 1j * imaginary

    @property
    def coefficients(self) -> Array:
        """`mixing` without the rows that a rotating sector adds for the imaginary parts."""
        if self.sector.rotating:
            return self.mixing[: len(self.mixing) // 2]
        return self.mixing.real

    def with_coefficients(self, coefficients: Array) -> "Signals":
        """The same signals with other :attr:`coefficients`."""
        if self.sector.rotating:
            coefficients = np.vstack([coefficients, -1j * coefficients])
        return replace(self, mixing=np.ascontiguousarray(coefficients, dtype=complex))

    def responses(self, series: Array) -> Array:
        """The responses (C, r, ...) whose combinations best match `series` (C, K, ...)."""
        return np.linalg.pinv(self.coefficients) @ self.as_complex(series)

    @cached_property
    def compressed(self) -> "Signals":
        """The same least-squares problem, with many trajectories replaced by r combinations.

        With ``mixing = Q R``, the combinations are ``Qᵀ values`` and their mixing is R. What is
        orthogonal to Q is the same for every model, and is added to `rest`.

        Each trajectory is a combination of r independent responses, with the coefficients in its
        row of `mixing` (K, r). Complex coefficients, those of a rotating sector, count as two real
        columns. `rest` is a constant in the sum of squares. With few trajectories nothing is
        changed.
        """
        real_mixing = self.mixing.view(float) if self.sector.rotating else self.mixing.real
        trajectories, columns = real_mixing.shape
        if not columns or trajectories <= MANY * columns:
            return self
        basis, triangle = np.linalg.qr(real_mixing)
        values, weights, orthogonal = over_trajectories(
            basis, self.values.swapaxes(0, 1), self.weights.swapaxes(0, 1)
        )
        return replace(
            self,
            values=values.swapaxes(0, 1),
            weights=weights.swapaxes(0, 1),
            mixing=triangle.copy().view(complex) if self.sector.rotating else triangle,
            rest=self.rest + np.sum(orthogonal[..., 1:] ** 2),
        )


def sector_signals(observations: TrajectoryObservations, sector: Sector) -> Signals:
    """The signals of `sector`. They have no responses until :func:`find_responses` adds them.

    A sector is a block of the state's real coordinates that evolves by itself under a symmetry. Its
    signals are the values and weights (C, K, N) of C components, K trajectories and N times, with
    time scaled to end at 1. An extra sample at t = 0 holds a prior on the initial state. In a
    rotating sector the coordinates pair up as complex numbers, whose imaginary parts are stored as
    further trajectories. The responses are the independent solutions that the trajectories combine.
    """
    data = observations.data
    samples = observations.samples
    coordinates = np.array(sector.indices)
    columns = coordinates - 1  # the samples leave out coordinate 0, the trace

    # The prior at t = 0 has a width of one, the size of any state. It is narrowed about the
    # intended state only where no measurement at t = 0 can speak for itself.
    prior_values = np.zeros((len(data), 1, len(columns)))
    prior_weights = prior_values + data.seen[coordinates]
    if data.initial is not None:
        prior_values[:, 0] = data.to_frame(to_coordinates(data.initial))[:, coordinates]
        if data.times[0] > 0:
            prior_weights /= PREPARATION_ERROR

    def arrange(series: Array) -> Array:
        """From (trajectories, times, coordinates) to the layout of :class:`Signals`."""
        series = series.transpose(2, 0, 1)
        return np.hstack([series[0::2], series[1::2]]) if sector.rotating else series.copy()

    times = np.append(0.0, samples.times / data.times[-1])
    values = arrange(np.hstack([prior_values, samples.values[..., columns]]) * sector.signs)
    weights = arrange(np.hstack([prior_weights, samples.weights[..., columns]]))
    return Signals(
        sector,
        times,
        values,
        weights,
        mixing=np.zeros((0, 0)),
        noise=noise_level(times[1:], np.where(weights > 0, values, np.nan)[..., 1:]),
        count=int(samples.counts[columns].sum()),
        rest=samples.rest[columns].sum(),
    )


def _singular_value_of_noise(matrix: Array, noise: float) -> float:
    """A bound on the singular values of a matrix of this shape that holds only `noise`.

    For m × n entries the largest is about ``noise · (√m + √n)``. A third more allows for chance.
    """
    return float(4 / 3 * noise * np.sqrt(matrix.shape).sum())


def find_responses(signals: Signals, noise: float) -> Signals:
    """The signals with their `mixing` set, from a singular value decomposition of the trajectories.

    A response counts if it stands out from `noise`, the standard deviation of one value. A linear
    equation has only as many responses as independent initial states, so where the states at t = 0
    were measured, their rank is a limit too.

    The responses are the r independent solutions of which the K trajectories are combinations, and
    `mixing` (K, r) holds the coefficients, scaled to an rms of one. If the sector (the block of
    coordinates) is driven by the trace, the first column is all ones.
    """
    driven = signals.sector.driven
    series = signals.as_complex(signals.interpolate(signals.values))
    outputs, trajectories, _ = series.shape
    if driven:  # the mean trajectory is the response to the trace, which always counts
        series = series - series.mean(axis=1, keepdims=True)
    if signals.sector.rotating:  # a complex value has noise on both its parts
        noise = np.sqrt(2) * noise

    matrix = series.swapaxes(0, 1).reshape(trajectories, -1)
    directions, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    threshold = _singular_value_of_noise(matrix, max(noise, 10 * EXACT))
    rank = min(np.sum(singular_values > threshold), outputs, trajectories - driven)

    if signals.times[1] < signals.step / 2:  # the first sample is as good as at t = 0
        # Each component that was not measured then may hide one more independent state.
        known = signals.measured[..., 0].all(axis=1)
        initial = series[known, :, 0]
        # States a thousandth apart are the same, and states a fifth apart differ in any noise.
        threshold = _singular_value_of_noise(initial, noise)
        threshold = np.clip(threshold, 1e-3, 0.2 * np.sqrt(trajectories))
        rank = min(rank, np.linalg.matrix_rank(initial, tol=threshold) + np.sum(~known))

    trace = np.ones((trajectories, int(driven)))
    return signals.with_coefficients(
        np.hstack([trace, directions[:, :rank] * np.sqrt(trajectories)])
    )


def _outside_responses(signals: Signals) -> Array:
    """What no combination of the responses can follow, at the times that have no gap, flattened.

    The responses are the independent solutions of which each trajectory should be a combination,
    with the coefficients `mixing`. This is the residual of that projection, in the measured
    components and without sample 0, which is a prior.
    """
    without_gaps = signals.measured[signals.seen].all(axis=(0, 1))
    series = signals.values[signals.seen, :, 1:][..., without_gaps]
    return np.ravel(series - (signals.mixing @ signals.responses(series)).real)


def has_exact_symmetry(signals: Signals) -> bool:
    """Whether the `signals` of a sector are combinations of its responses, to round-off."""
    return bool(signals.measured.all() and np.abs(_outside_responses(signals)).max() <= EXACT)


def breaks_symmetry(signals: Signals) -> bool:
    """Whether the data plainly lack the symmetry that makes these `signals` a sector.

    A sector has at most one response for each of its outputs and the trace. So the test is whether
    what no combination of the responses can follow is more signal than noise. It must exceed the
    noise and 0.01, and its correlation from sample to sample must exceed one half and five standard
    errors. A weaker breach of the symmetry is left to the information criterion.

    A sector is a block of coordinates that evolves by itself under the symmetry, and its outputs
    are those coordinates. The responses are the independent solutions that its trajectories
    combine.
    """
    unexplained = _outside_responses(find_responses(signals, signals.noise))
    if unexplained @ unexplained <= unexplained.size * max(signals.noise, 0.01) ** 2:
        return False
    return bool(autocorrelation(unexplained) > max(0.5, 5 / np.sqrt(unexplained.size)))
