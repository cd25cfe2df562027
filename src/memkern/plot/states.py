"""Figures of trajectories: the data, a fit to them, its residuals and its forecast.

Each function returns a new pyplot figure, or draws into the empty `figure` that it is given.
`trajectories` selects by index or label; by default up to six are shown, the worst fitted among
them. `components` selects by name, such as ``"X"`` or ``"Re ρ01"``; by default, those measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from memkern._checks import Array
from memkern.analysis.baseline import markov_baseline
from memkern.analysis.basics import check_fit, fitted_states, forecast_end, trajectory_rms
from memkern.band import Band
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.faults.excluded import restored
from memkern.learn.faults.verdict import WorstMatch
from memkern.learn.result import Fit
from memkern.plot import _panels as shared
from memkern.plot.style import COLOURS, INK
from memkern.quantum import hermitian_basis, to_coordinates

Names = Sequence[str] | None

_MOST_PANELS = 16  # all the components of two qubits
_LONGEST_LABEL = 24  # characters, so that two fit across a legend
_BAND_DERIVATIVES = 3_000_000  # values × parameters, which take a fraction of a second
_LEAST_BAND_TIMES = 40  # the width of a band is smooth
_CROSS: dict[str, Any] = {"marker": "x", "markeredgewidth": 1.3, "linestyle": "none"}


@dataclass(frozen=True, eq=False)
class _Component:
    """A real number to plot: a Bloch component of a qubit, or else a part of a matrix entry.

    Attributes
    ----------
    weights : (d²,) array
        The component is ``weights @ coordinates``.
    entry, part
        Beyond a qubit, its row and column in the density matrix, and "real" or "imag".
    centre, scale
        For any state, it lies within `scale` of `centre`.
    """

    name: str
    weights: Array
    entry: tuple[int, int] | None = None
    part: str = "real"
    centre: float = 0.0
    scale: float = 1.0

    def of(self, coordinates: Array) -> Array:
        """Its values, which are NaN only where a coordinate that it needs is."""
        needed = self.weights != 0
        return coordinates[..., needed] @ self.weights[needed]

    def errors(self, data: Trajectories) -> Any:
        """Its standard errors (K, N), for independent coordinates, or None for each trajectory."""
        if data.errors is None:
            return [None] * len(data)
        needed = np.flatnonzero(self.weights[1:]) + 1  # the trace has no error
        return np.linalg.norm(data.errors[..., needed] * self.weights[needed], axis=2)

    def limits(self, band: Band) -> list[Array]:
        """Its lower and upper limit in a band on states."""
        if self.entry is None:
            return [self.of(limit) for limit in (band.real_lower, band.real_upper)]
        return [getattr(limit[..., *self.entry], self.part) for limit in (band.lower, band.upper)]

    def clipped(self, values: ArrayLike, factor: float) -> Array:
        """The values, held within `factor` times the range of a state."""
        half_range = factor * self.scale
        return np.clip(values, self.centre - half_range, self.centre + half_range)


def _all_components(data: Trajectories) -> list[_Component]:
    d = data.dimension
    if data.frame is not None:
        return [_Component(name, weights) for name, weights in data.frame.readings.items()]
    if d == 2:
        return list(map(_Component, "XYZ", np.sqrt(2) * np.eye(3, 4, k=1)))
    basis = hermitian_basis(d)
    populations = [_Component(f"ρ{i}{i}", basis[:, i, i].real, (i, i)) for i in range(d)]
    coherences = [
        _Component(f"{word} ρ{i}{j}", getattr(basis[:, i, j], part), (i, j), part)
        for i, j in combinations(range(d), 2)
        for word, part in (("Re", "real"), ("Im", "imag"))
    ]
    return [*populations, *coherences]


def _chosen_components(data: Trajectories, names: Names) -> list[_Component]:
    """The components called `names`; by default the measured ones, or those that vary most."""
    components = _all_components(data)
    if names is not None:
        by_name = {component.name: component for component in components}
        wanted = [names] if isinstance(names, str) else list(names)
        if not wanted or wanted - by_name.keys():
            raise InputError(f"components must be among {', '.join(by_name)}, but is {names!r}.")
        return [by_name[name] for name in wanted]
    if (signal := data.signal) is not None:
        # The trace is constant, so its coordinate carries the offset.
        weights = np.multiply(np.sqrt(2), [signal.offset, 0, 0, signal.gain])
        name = f"{signal.name} ({signal.unit})" if signal.unit else signal.name
        name = f"{name:.40}" if shared.drawable(name) else "signal"
        return [_Component(name, weights, centre=signal.offset, scale=signal.gain)]
    ranges = {}
    for component in components:
        values = component.of(data.coordinates)
        if np.isfinite(values).any():
            ranges[component] = np.nanmax(values) - np.nanmin(values)
    widest = sorted(ranges, key=ranges.__getitem__, reverse=True)[:_MOST_PANELS]
    return sorted(widest, key=components.index) or components[:_MOST_PANELS]


def _chosen_rows(data: Trajectories, fit: Fit | None, wanted: Any) -> list[int]:
    """The indices of the trajectories `wanted`.

    By default there is one for each colour: the worst fitted, one with an outlier, and others that
    are evenly spaced.
    """
    indices = range(len(data))
    if wanted is None:
        preferred = []
        if fit is not None:
            preferred = [int(trajectory_rms(fit).argmax())]
            preferred += [sample.trajectory for sample in fit.excluded[:1]]
        spaced = np.linspace(0, indices[-1], len(COLOURS), dtype=int).tolist()
        distinct = list(dict.fromkeys([*preferred, *spaced]))
        return sorted(distinct[: len(COLOURS)])
    keys = [wanted] if isinstance(wanted, (str, int, np.integer)) else list(wanted)
    try:
        rows = [data.labels.index(key) if isinstance(key, str) else indices[key] for key in keys]
    except (ValueError, IndexError, TypeError):
        rows = []
    if not rows:
        raise InputError(
            f"trajectories must be labels, or indices below {len(data)}, but is {wanted!r}."
        )
    return rows


def fine_times(data: Trajectories, end: float) -> Array:
    """Times from 0 to `end` for smooth curves: three for each sample, within limits."""
    samples = data.times.size * end / data.times[-1]
    return np.linspace(0, end, int(np.clip(3 * samples, 300, 1500)))


def _fitted(fit: Fit, times: Array, rows: Sequence[int]) -> Array:
    """The fitted trajectories `rows`, (R, N, d²), in the coordinates of the data."""
    return fit.data.to_frame(to_coordinates(fitted_states(fit, times, rows)))


def _label(data: Trajectories, row: int) -> str:
    """A trajectory's label, cut to fit a legend, or its number if the font cannot draw it."""
    label = data.labels[row]
    if not label.strip() or not shared.drawable(label):
        return f"trajectory {row + 1}"
    return label if len(label) <= _LONGEST_LABEL else f"{label:.11}…{label[-12:]}"


def _draw_outliers(ax: Axes, times: Array, kept: Array, given: Array, series: int) -> None:
    """Crosses at the values (N,) that were `given`, and are NaN among those `kept` for the fit."""
    outliers = np.isnan(kept) & np.isfinite(given)
    if outliers.any():
        ax.plot(times[outliers], given[outliers], color=shared.colour(series), **_CROSS)


def _finish(
    figure: Figure,
    data: Trajectories,
    fit: Fit | None,
    rows: list[int],
    handles: list[Line2D],
    end: float,
) -> None:
    """Add the axis of time, and a legend that names the `handles` and says what was left out."""
    shared.time_axes(figure.axes, end, data.times[-1], data.time_unit)
    labels = [_label(data, row) for row in rows]
    if fit is not None and any(sample.trajectory in rows for sample in fit.excluded):
        handles.append(Line2D([], [], color=INK, **_CROSS))
        labels.append("set aside")
    omissions = []
    if len(rows) < len(data):
        omissions.append(f"{len(rows)} of {len(data)} trajectories")
    if data.times.size > shared.MOST_POINTS:
        omissions.append(f"at most {shared.MOST_POINTS:,} of the times")
    shared.legend(figure, handles, labels, ", ".join(omissions))


def _draw_trajectories(
    data: Trajectories,
    fit: Fit | None,
    wanted: Any,
    names: Names,
    figure: Figure | None,
    until: float | None = None,
) -> Figure:
    """The data and any fit. Given `until`, the curves go on to that time, inside their bands."""
    rows = _chosen_rows(data, fit, wanted)
    components = _chosen_components(data, names)
    end = until or data.times[-1]
    times = fine_times(data, end)
    total = len(rows) * data.times.size
    if fit is not None:
        curves = _fitted(fit, times, rows)
        given = restored(data, fit.excluded).coordinates
    if fit is not None and until:
        # A band covers every trajectory, so for a large fit its width is found at fewer times.
        affordable = _BAND_DERIVATIVES // (data.coordinates[:, 0].size * fit.family.size)
        band_times = np.linspace(0, end, np.clip(affordable, _LEAST_BAND_TIMES, times.size))
        band = fit.forecast_band(band_times)
    with shared.panels(figure, len(components)) as (figure, axes):
        for ax, component in zip(axes, components, strict=True):
            values = component.of(data.coordinates)
            errors = component.errors(data)
            handles = []
            for series, row in enumerate(rows):
                handles.append(
                    shared.draw_points(ax, data.times, values[row], series, total, errors[row])
                )
                if fit is None:
                    continue
                curve = component.of(curves[series])
                colour = shared.colour(series)
                if until:
                    offsets = np.subtract(component.limits(band), component.of(band.real_centre))
                    widths = [np.interp(times, band_times, side) for side in offsets[:, row]]
                    # A band that is wider than the set of states must not set the scale.
                    lower, upper = component.clipped(curve + widths, 1.1)
                    shared.draw_band(ax, times, curve, lower, upper, colour)
                else:
                    ax.plot(times, curve, color=colour, linewidth=1.1)
                _draw_outliers(ax, data.times, values[row], component.of(given[row]), series)
            drawn = ax.dataLim.intervaly
            if until:  # nor must a forecast that diverges
                drawn = component.clipped(drawn, 2)
            shared.set_range(ax, values[rows], drawn, least=0.02 * component.scale)
            shared.label_axis(ax.yaxis, component.name)
        _finish(figure, data, fit, rows, handles, end)
    return figure


def trajectories(
    source: Fit | Trajectories,
    *,
    trajectories: Any = None,
    components: Names = None,
    figure: Figure | None = None,
) -> Figure:
    """The data as points with their error bars, and, given a fit, its curves through them.

    Values that the fit set aside are crosses.
    """
    fit = source if isinstance(source, Fit) else None
    data = source if fit is None else fit.data
    if not isinstance(data, Trajectories):
        raise InputError(
            f"source must be a Fit or Trajectories, not {type(source).__name__}. This figure "
            "needs free trajectories; for runs, use plot.runs."
        )
    return _draw_trajectories(data, fit, trajectories, components, figure)


def forecast(
    fit: Fit,
    until: float | None = None,
    *,
    trajectories: Any = None,
    components: Names = None,
    figure: Figure | None = None,
) -> Figure:
    """The fitted trajectories up to `until` (twice the window), with 95% confidence bands."""
    check_fit(fit)
    end = forecast_end(fit, until)
    return _draw_trajectories(fit.data, fit, trajectories, components, figure, end)


def residuals(
    fit: Fit, *, trajectories: Any = None, components: Names = None, figure: Figure | None = None
) -> Figure:
    """Data minus fit: in standard errors, with ±2 shaded, if the data have errors.

    Trajectories that are not selected appear in grey. Values that the fit set aside are crosses,
    at the edge of the panel if they lie beyond it.
    """
    check_fit(fit)
    data = fit.data
    rows = _chosen_rows(data, fit, trajectories)
    shown = _chosen_components(data, components)
    standardised = data.errors is not None

    def by_component(differences: Array) -> Array:
        """From (K, N, d²) to (components, K, N)."""
        differences = np.insert(differences[..., 1:], 0, 0, axis=2)  # the trace has no residual
        values = np.array([component.of(differences) for component in shown])
        return values / [component.errors(data) for component in shown] if standardised else values

    kept = by_component(fit.residuals)
    given = kept
    if fit.excluded:
        differences = restored(data, fit.excluded).coordinates.copy()
        differences[rows] -= _fitted(fit, data.times, rows)  # only these rows are drawn
        given = by_component(differences)
    largest = np.nanmax(np.abs(kept), initial=3 if standardised else 1e-16)
    given = given.clip(-largest, largest)
    total = len(rows) * data.times.size
    with shared.panels(figure, len(shown), height=1.25) as (figure, axes):
        for ax, component, values, with_outliers in zip(axes, shown, kept, given, strict=True):
            others = np.delete(values, rows, axis=0).ravel()
            other_times = np.resize(data.times, others.size)
            grey_points = shared.thinned(other_times, others, 5 * shared.MOST_POINTS)
            ax.plot(*grey_points, ".", color="#BBBBBB", markersize=2)
            handles = []
            for series, row in enumerate(rows):
                handles.append(shared.draw_points(ax, data.times, values[row], series, total))
                _draw_outliers(ax, data.times, values[row], with_outliers[row], series)
            shared.set_range(ax, 0, least=2.2 * largest)
            shared.label_axis(ax.yaxis, component.name)
        shared.residual_axes(figure, axes, standardised)
        _finish(figure, data, fit, rows, handles, data.times[-1])
    return figure


def markov_comparison(
    fit: Fit,
    markov: Fit | None = None,
    *,
    trajectory: int | str | None = None,
    components: Names = None,
    figure: Figure | None = None,
) -> Figure:
    """The fit beside the best one without memory, on the trajectory where that one does worst.

    `markov` is ``memkern.fit(fit.data, ansatz="markov")``, which is run if it is not given.
    """
    check_fit(fit)
    markov = markov_baseline(fit, markov)
    wanted = trajectory_rms(markov).argmax() if trajectory is None else trajectory
    row, *_ = _chosen_rows(fit.data, fit, wanted)
    times = fine_times(fit.data, fit.data.times[-1])
    (markovian,) = _fitted(markov, times, [row])
    return _draw_comparison(fit, row, times, markovian, components, figure)


def verdict_comparison(fit: Fit, worst: WorstMatch, *, figure: Figure | None = None) -> Figure:
    """As :func:`markov_comparison`, with the plainest model that the verdict on memory tried."""
    times = fine_times(fit.data, fit.data.times[-1])
    markovian = worst.trial.trajectories(times)[worst.row]
    return _draw_comparison(fit, worst.index, times, markovian, None, figure)


def _draw_comparison(
    fit: Fit, row: int, times: Array, markovian: Array, names: Names, figure: Figure | None
) -> Figure:
    """One trajectory with its fit, and with the coordinates `markovian` (N, d²) at `times`."""
    data = fit.data.select(row)
    components = _chosen_components(data, names)
    (fitted,) = _fitted(fit, times, [row])
    with shared.panels(figure, len(components)) as (figure, axes):
        for ax, component in zip(axes, components, strict=True):
            (values,) = component.of(data.coordinates)
            (errors,) = component.errors(data)
            shared.draw_points(ax, data.times, values, 0, values.size, errors, color=INK)
            ax.plot(times, component.of(fitted), linewidth=1.3)
            ax.plot(times, component.of(markovian), "--", linewidth=1.3)
            shared.label_axis(ax.yaxis, component.name)
        widest = max(ax.dataLim.height for ax in axes)
        for ax in axes:  # so that the noise in a flat component is not mistaken for a signal
            shared.set_range(ax, ax.dataLim.intervaly, least=widest / 3)
        window = times[-1]
        shared.time_axes(axes, window, window, data.time_unit)
        shared.legend(figure, ax.lines, [_label(fit.data, row), "this fit", "Markovian fit"])
    return figure
