"""Figures of a fitted model: its kernel, its rates and frequencies, and its positivity.

Each function returns a new pyplot figure, or draws into the empty `figure` that it is given.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from memkern._checks import Array
from memkern.analysis.basics import check_fit, fitted_states, forecast_end, purest_trajectories
from memkern.analysis.modes import Mode, kernel_modes, leading, state_modes
from memkern.ansatz import PadeModel
from memkern.data.units import display_unit, inverse_unit
from memkern.learn.result import Fit
from memkern.plot import _panels as shared
from memkern.plot.states import fine_times
from memkern.plot.style import COLOURS, GREY, MARKERS
from memkern.quantum import coordinate_names, least_choi_eigenvalue, least_eigenvalue

_DECAYED = 0.005  # of its peak, below which the kernel is within a line's width of zero
_FURTHEST_POLE = 5  # windows; a pole further out would shrink the measured lags to a dot
_FREQUENCY_UNITS = {"s": "Hz", "ms": "kHz", "µs": "MHz", "ns": "GHz", "ps": "THz"}
_BLUE, _RED, *_ = COLOURS


def _memory_span(fit: Fit, window: float) -> float:
    """A little beyond the lag at which the kernel has decayed, but at most the window."""
    lags = np.geomspace(window / 300, window, 400)
    sizes = np.abs(fit.model.real_kernel(lags)).max(axis=(1, 2))
    last_visible = lags[sizes >= _DECAYED * sizes.max()].max()
    return min(1.3 * last_visible, window)


def _leading_entries(fit: Fit, kernel: Array, most: int) -> list[tuple[int, int]]:
    """The largest entries of a kernel (N, d², d²) in the real basis, among the measured rows."""
    seen = fit.data.seen
    measured = np.abs(fit.data.from_frame(np.diag(seen * 1.0))).sum(axis=0) > 1e-9
    sizes = np.linalg.norm(kernel, axis=0) * measured[:, None]
    if not sizes.any():
        first = int(measured.argmax())
        return [(first, first)]
    return shared.largest_entries(sizes, most)


def kernel(
    fit: Fit, until: float | None = None, *, entries: int = 6, figure: Figure | None = None
) -> Figure:
    """The largest `entries` of the kernel with 95% confidence bands, up to the lag `until`.

    The basis is the real one, so for a qubit the panel "Y → X" shows how the past of Y drives X,
    and I stands for a drive that does not depend on the state.
    """
    check_fit(fit)
    data = fit.data
    window = data.times[-1]
    end = _memory_span(fit, window) if until is None else forecast_end(fit, until)
    lags = np.linspace(0, end, 300 if data.dimension < 4 else 80)  # a band costs d⁸ for each lag
    band = fit.kernel_band(lags)
    curves = np.array([band.real_centre, band.real_lower, band.real_upper])
    shown = _leading_entries(fit, band.real_centre, entries)
    names = coordinate_names(data.dimension)
    size, unit = display_unit(window, data.time_unit)
    # How far each basis element lies from the span of the initial states.
    distances = fit.model.scope.distance(np.eye(len(names)))
    with shared.panels(figure, len(shown), 2, height=1.75) as (figure, axes):
        for ax, (row, column) in zip(axes, shown, strict=True):
            centre, lower, upper = curves[:, :, row, column]
            peak = np.abs(centre).max()
            scale = peak or window**-2.0
            # A wide band neither sets the range, nor runs so far off it that it cannot be drawn.
            deviations = np.subtract([lower, upper], centre) / scale
            drawn_lower, drawn_upper = centre + scale * deviations.clip(-10, 10)
            shared.zero_line(ax)
            shared.draw_band(ax, lags, centre, drawn_lower, drawn_upper, _BLUE)
            shared.set_range(ax, centre + scale * deviations.clip(-0.3, 0.3), 0, least=scale)
            title = f"{names[column]} → {names[row]}" if peak else "every entry"
            ax.set_title(title, size="small")
            ax.locator_params("y", nbins=4)
            shared.label_axis(ax.yaxis, "", size=size**-2)
            if not peak:
                shared.note(ax, "no memory: the kernel is zero")
            elif np.median(upper - lower) > 2 * peak:
                shared.note(ax, "not determined")
            elif distances[column] > 0.5:
                shared.note(ax, "depends on the ansatz")
        label = f"kernel ({inverse_unit(unit, 2)})" if unit else "kernel"
        figure.supylabel(label, size="medium", parse_math=False)
        shared.time_axes(axes, end, window, data.time_unit, "lag")
    return figure


def _draw_modes(ax: Axes, modes: list[Mode], series: int, label: str) -> None:
    """Markers at (ω/2π, decay rate). The first series is filled, and any other is hollow."""
    if not modes:
        return
    frequencies = [mode.frequency / math.tau for mode in modes]
    rates = [mode.rate for mode in modes]
    largest = max(mode.amplitude for mode in modes)
    colour = COLOURS[series]
    ax.scatter(
        frequencies,
        rates,
        [20 + 110 * mode.amplitude / largest for mode in modes],
        marker=MARKERS[series],
        facecolors="none" if series else colour,
        edgecolors=colour,
        label=label,
        zorder=3,
    )
    ax.errorbar(
        frequencies,
        rates,
        xerr=[mode.frequency_error / math.tau for mode in modes],
        yerr=[mode.rate_error for mode in modes],
        fmt="none",
        ecolor=colour,
        elinewidth=0.8,
        alpha=0.5,
    )


def _draw_poles(ax: Axes, model: PadeModel, size: float, unit: str, window: float) -> None:
    poles = np.array([pole for entry in model.functions.values() for pole in entry.poles])
    near = poles[np.abs(poles) < _FURTHEST_POLE * window]
    ax.plot([0, window], [0, 0], color=GREY, linewidth=4, alpha=0.5, label="lags in the data")
    ax.plot(near.real, near.imag, "x", color=_RED, markersize=7, label="poles of the kernel")
    shared.set_range(ax, near.imag, least=window / 2, margin=0.3)
    if omitted := poles.size - near.size:
        shared.note(ax, f"{omitted} more lie further out")
    shared.label_axis(ax.xaxis, "real part of the lag", unit, size)
    shared.label_axis(ax.yaxis, "imaginary part", unit, size)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def modes(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """Decay rate against frequency, for the leading modes of the state and of the kernel.

    The area of a marker grows with the mode's amplitude, and bars are standard errors. A Padé
    kernel is no sum of modes, so its poles are drawn, below the eigenvalues of A.
    """
    check_fit(fit)
    window = fit.data.times[-1]
    size, unit = display_unit(window, fit.data.time_unit)
    rate_unit = inverse_unit(unit)
    pade = fit.model if isinstance(fit.model, PadeModel) else None
    of_state = leading(state_modes(fit), fit)
    of_kernel = leading(kernel_modes(fit), fit)
    shown = [*of_state, *of_kernel]
    highest = max([1 / window, *(mode.frequency / math.tau for mode in shown)])
    with shared.panels(figure, 2 if pade else 1, height=2.2 if pade else 1.6) as (figure, axes):
        ax = axes[0]
        _draw_modes(ax, of_state, 0, "eigenvalues of A" if pade else "modes of the state")
        _draw_modes(ax, of_kernel, 1, "modes of the kernel")
        shared.set_range(ax, [mode.rate for mode in shown], 0, least=0.1 / window, margin=0.1)
        ax.set_xlim(-0.05 * highest, 1.08 * highest)
        shared.zero_line(ax)
        frequency_unit = _FREQUENCY_UNITS.get(unit, rate_unit)
        shared.label_axis(ax.xaxis, "frequency ω/2π", frequency_unit, 1 / size)
        shared.label_axis(ax.yaxis, "decay rate", rate_unit, 1 / size)
        if shown:
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
        else:
            shared.note(ax, "the state is constant")
        if pade:
            _draw_poles(axes[1], pade, size, unit, window)
    return figure


def positivity(fit: Fit, until: float | None = None, *, figure: Figure | None = None) -> Figure:
    """The least eigenvalue of the Choi matrix, and of the fitted states, up to `until`.

    The maps are completely positive where the first is not negative. Of very many trajectories,
    those from the purest states are followed.
    """
    check_fit(fit)
    end = forecast_end(fit, until)
    times = fine_times(fit.data, end)
    states = fitted_states(fit, times, purest_trajectories(fit))
    curves = (
        ("Choi matrix", least_choi_eigenvalue(fit.model.maps(times))),
        ("fitted states", least_eigenvalue(states).min(axis=0)),
    )
    with shared.panels(figure, 2, height=1.3) as (figure, axes):
        for ax, (title, values) in zip(axes, curves, strict=True):
            ax.plot(times, values, linewidth=1.4)
            ax.fill_between(times, np.minimum(values, 0), color=_RED, alpha=0.4, linewidth=0)
            shared.zero_line(ax)
            shared.set_range(ax, values, 0, least=1e-6, margin=0.1)  # which hides round-off
            shared.label_axis(ax.yaxis, "")
            ax.set_title(title, size="small")
        figure.supylabel("least eigenvalue", size="medium")
        shared.time_axes(axes, end, fit.data.times[-1], fit.data.time_unit)
    return figure
