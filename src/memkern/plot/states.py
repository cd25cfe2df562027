"""Pictures of trajectories: the data, a fit to them, its residuals and its forecast.

Each function returns a new pyplot figure, or draws into the empty `figure` that it is given.
`trajectories` selects by index or label; by default up to six are shown, the worst fitted among
them. `components` selects by name, such as ``"X"`` or ``"Re ρ01"``; by default, those measured.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from memkern._checks import Array
from memkern.analysis.baseline import markov_baseline
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.faults.excluded import restored
from memkern.learn.faults.verdict import WorstMatch
from memkern.learn.result import Fit
from memkern.plot import _panels as shared
from memkern.plot._panels import Component
from memkern.plot.style import COLOURS, GREY, INK, style_context

Names = Sequence[str] | None

_BAND_SLOPES = 3_000_000  # values × parameters, which take a fraction of a second
_LEAST_BAND_TIMES = 40

_CROSS: dict[str, Any] = {
    "marker": "x",
    "markersize": 6,
    "markeredgewidth": 1.3,
    "linestyle": "none",
}


def _draw_data(ax: Axes, data: Trajectories, k: int, component: Component, **style: Any) -> None:
    values = component.of(data.coordinates[k])
    ax.plot(*shared.thinned(data.times, values), **style)
    if data.errors is not None and len(data.times) <= 300:
        error = component.error(data.errors[k])
        ax.vlines(
            data.times, values - error, values + error, color=style["color"], lw=0.6, alpha=0.6
        )


def _draw_excluded(ax: Axes, fit: Fit, k: int, component: Component, colour: str) -> None:
    """Mark the values of one trajectory that the fit set aside."""
    given = component.of(restored(fit.data, fit.excluded).coordinates[k])
    aside = np.isnan(component.of(fit.data.coordinates[k])) & ~np.isnan(given)
    if aside.any():
        ax.plot(fit.data.times[aside], given[aside], **_CROSS, color=colour)


def _any_excluded(fit: Fit | None, rows: Iterable[int]) -> bool:
    return fit is not None and not {one.trajectory for one in fit.excluded}.isdisjoint(rows)


def _legend(
    figure: Figure, data: Trajectories, rows: list[int], line: bool, crosses: bool = False
) -> None:
    larger: dict[str, Any] = {"linestyle": "-" if line else "none", "markersize": 5}
    handles = [Line2D([], [], **shared.look(place, 0) | larger) for place in range(len(rows))]
    title = f"{len(rows)} of {len(data)} trajectories" if len(rows) < len(data) else ""
    if data.measured[rows].sum(axis=1).max() > shared.MOST_POINTS:
        title = ", ".join(filter(None, [title, f"{shared.MOST_POINTS:,} of the times"]))
    labels = [shared.short_label(data, k) for k in rows]
    if crosses:
        handles, labels = [*handles, Line2D([], [], **_CROSS, color=INK)], [*labels, "set aside"]
    shared.legend(figure, handles, labels, title)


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
    fit, data = (source, source.data) if isinstance(source, Fit) else (None, source)
    if not isinstance(data, Trajectories):
        raise InputError(
            f"source must be a Fit or Trajectories, not {type(source).__name__}. This picture "
            "needs free trajectories; for runs, use plot.runs."
        )
    rows = shared.chosen_trajectories(data, fit, trajectories)
    shown, times = (
        shared.measured_components(data, components),
        shared.fine_times(data, data.times[-1]),
    )
    curves = None if fit is None else shared.curves(fit, times, rows)
    with style_context():
        figure, axes = shared.panels(figure, len(shown))
        for ax, component in zip(axes, shown, strict=True):
            for place, k in enumerate(rows):
                style = shared.look(place, len(rows) * len(data.times))
                _draw_data(ax, data, k, component, **style, alpha=0.8)
                if curves is not None:
                    ax.plot(times, component.of(curves[place]), color=style["color"], linewidth=1.1)
                if fit is not None and fit.excluded:
                    _draw_excluded(ax, fit, k, component, style["color"])
            shared.fit_limits(
                ax,
                np.append(component.of(data.coordinates[rows]), ax.dataLim.intervaly),
                0.02 * component.scale,
                0.05,
            )
            ax.set_ylabel(component.name)
        shared.time_axes(axes, data, data.times[-1])
        _legend(figure, data, rows, fit is not None, _any_excluded(fit, rows))
    return figure


def residuals(
    fit: Fit, *, trajectories: Any = None, components: Names = None, figure: Figure | None = None
) -> Figure:
    """Data minus fit: in standard errors, with ±2 shaded, if the data have errors.

    Trajectories that are not selected appear in grey. Values that the fit set aside are crosses,
    at the edge of the panel if they lie beyond it.
    """
    shared.check_fit(fit)
    data = fit.data
    rows, shown = (
        shared.chosen_trajectories(data, fit, trajectories),
        shared.measured_components(data, components),
    )

    def scaled(misses: Array) -> list[Array]:
        misses = np.where(np.arange(misses.shape[-1]) == 0, 0, misses)
        return [
            one.of(misses) / (1 if data.errors is None else one.error(data.errors)) for one in shown
        ]

    series = scaled(fit.residuals)
    every = series
    if fit.excluded:
        misses = restored(data, fit.excluded).coordinates.copy()
        misses[rows] -= shared.curves(fit, data.times, rows)  # only these rows are read
        every = scaled(misses)
    reach = 1.1 * max(np.abs(np.nan_to_num(series)).max(), 1e-16 if data.errors is None else 3)
    others = np.setdiff1d(np.arange(len(data)), rows)
    with style_context():
        figure, axes = shared.panels(figure, len(shown), height=1.25)
        for ax, component, values, whole in zip(axes, shown, series, every, strict=True):
            if data.errors is not None:
                ax.axhspan(-2, 2, color=GREY, alpha=0.14, linewidth=0)
            ax.axhline(0, color=GREY, linewidth=0.8)
            rest = np.tile(data.times, len(others)), values[others].ravel()
            ax.plot(*shared.thinned(*rest, 5 * shared.MOST_POINTS), ".", color="#BBBBBB", ms=2)
            for place, k in enumerate(rows):
                style = shared.look(place, len(rows) * len(data.times))
                ax.plot(*shared.thinned(data.times, values[k]), **style)
                if (aside := np.isnan(values[k]) & ~np.isnan(whole[k])).any():
                    held = np.clip(whole[k, aside], -0.92 * reach, 0.92 * reach)
                    ax.plot(data.times[aside], held, **_CROSS, color=style["color"])
            ax.set(ylabel=component.name, ylim=(-reach, reach))
            ax.ticklabel_format(axis="y", scilimits=(-3, 4))
        figure.supylabel(
            "data − fit" + ("" if data.errors is None else ", in standard errors"), size="medium"
        )
        shared.time_axes(axes, data, data.times[-1])
        _legend(figure, data, rows, False, _any_excluded(fit, rows))
    return figure


def forecast(
    fit: Fit,
    until: float | None = None,
    *,
    trajectories: Any = None,
    components: Names = None,
    figure: Figure | None = None,
) -> Figure:
    """The fitted trajectories continued to `until` (twice the window), with 95% bands."""
    shared.check_fit(fit)
    data, end = fit.data, shared.horizon(fit, until)
    rows, shown = (
        shared.chosen_trajectories(data, fit, trajectories),
        shared.measured_components(data, components),
    )
    times = shared.fine_times(data, end)
    # A band covers every trajectory, so for a large fit its width is found at fewer times.
    count = max(_BAND_SLOPES // (data.coordinates[:, 0].size * fit.family.size), _LEAST_BAND_TIMES)
    coarse = times if count >= len(times) else np.linspace(0, end, count)
    band, curves = fit.forecast_band(coarse), shared.curves(fit, times, rows)
    with style_context():
        figure, axes = shared.panels(figure, len(shown))
        for ax, component in zip(axes, shown, strict=True):
            centre, middle = component.of(curves), component.of(band.real_centre)
            lower, upper = (
                centre + [np.interp(times, coarse, limit[k] - middle[k]) for k in rows]
                for limit in component.limits(band)
            )
            points = component.of(data.coordinates)
            for place, k in enumerate(rows):
                style = shared.look(place, len(rows) * len(data.times))
                limits = component.clipped([lower[place], upper[place]], 10)
                ax.fill_between(times, *limits, color=style["color"], alpha=0.25, linewidth=0)
                ax.plot(*shared.thinned(data.times, points[k]), **style, alpha=0.45)
                ax.plot(times, centre[place], color=style["color"], linewidth=1.1)
            # A state cannot leave ±1, so neither a wide band nor a runaway curve sets the scale.
            extent = (
                component.clipped([lower, upper], 1),
                component.clipped(centre, 2),
                points[rows],
            )
            shared.fit_limits(ax, np.concatenate(extent, axis=None), 0.02 * component.scale, 0.05)
            shared.mark_window(ax, data, end)
            ax.set_ylabel(component.name)
        shared.time_axes(axes, data, end)
        _legend(figure, data, rows, True)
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
    shared.check_fit(fit)
    data, markov = fit.data, markov_baseline(fit, markov)
    worst = int(shared.trajectory_rms(markov).argmax())
    k = shared.chosen_trajectories(data, fit, worst if trajectory is None else trajectory)[0]
    times = shared.fine_times(data, data.times[-1])
    return _compare(fit, k, times, shared.curves(markov, times, [k])[0], components, figure)


def verdict_comparison(fit: Fit, worst: WorstMatch, *, figure: Figure | None = None) -> Figure:
    """As :func:`markov_comparison`, with the plainest model that the verdict on memory tried."""
    times = shared.fine_times(fit.data, fit.data.times[-1])
    return _compare(
        fit, worst.index, times, worst.trial.trajectories(times)[worst.row], None, figure
    )


def _compare(
    fit: Fit, k: int, times: Array, rival: Array, components: Names, figure: Figure | None
) -> Figure:
    data = fit.data
    shown = shared.measured_components(data.select(k), components)
    curves = [shared.curves(fit, times, [k])[0], rival]
    with style_context():
        figure, axes = shared.panels(figure, len(shown))
        for ax, component in zip(axes, shown, strict=True):
            _draw_data(
                ax,
                data,
                k,
                component,
                **shared.look(0, len(data.times)) | {"color": INK},
                alpha=0.7,
            )
            ax.plot(times, component.of(curves[0]), color=COLOURS[0], linewidth=1.3)
            ax.plot(times, component.of(curves[1]), "--", color=COLOURS[1], linewidth=1.3)
            ax.set_ylabel(component.name)
        widest = max(ax.dataLim.height for ax in axes)
        for ax in axes:  # so that the noise in a flat component does not pass for a signal
            shared.fit_limits(ax, ax.dataLim.intervaly, widest / 3, 0.05)
        shared.time_axes(axes, data, data.times[-1])
        shared.legend(
            figure, axes[0].lines, [shared.short_label(data, k), "this fit", "Markovian fit"]
        )
    return figure
