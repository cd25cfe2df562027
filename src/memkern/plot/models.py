"""Pictures of a fitted model: its kernel, its rates and frequencies, and its positivity.

Each function returns a new pyplot figure, or draws into the empty `figure` that it is given.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from memkern._checks import Array, as_count
from memkern.analysis.basics import fitted_states, outermost
from memkern.analysis.modes import Mode, kernel_modes, leading, state_modes
from memkern.ansatz import PadeModel
from memkern.data.units import display_unit, inverse_unit
from memkern.learn.result import Fit
from memkern.plot import _panels as shared
from memkern.plot.style import COLOURS, GREY, MARKERS, style_context
from memkern.quantum import coordinate_names, least_choi_eigenvalue, least_eigenvalue


def _reach(fit: Fit) -> float:
    """The lag by which the kernel has died away, or the window if that is shorter."""
    lags = np.append(0, fit.data.times[-1] * np.geomspace(1e-3, 1, 400))
    size = np.abs(fit.model.real_kernel(lags)).max(axis=(1, 2))
    alive = lags[size >= 0.005 * size.max()]
    return float(np.clip(1.3 * alive[-1], lags[100], lags[-1]))


def leading_entries(fit: Fit, kernel: Array, most: int) -> list[tuple[int, int]]:
    """The largest entries of a kernel (N, d², d²) in the real basis, among the measured rows."""
    seen = fit.data.seen
    measured = np.abs(fit.data.from_frame(np.eye(len(seen))[seen])).sum(axis=0) > 1e-9
    sizes = np.sqrt((kernel**2).mean(axis=0)) * measured[:, None]
    if not sizes.any():
        return [(int(a), int(a)) for a in np.flatnonzero(measured)[:1]]
    order = np.argsort(-(sizes / sizes.max()).round(9), axis=None, kind="stable")[:most]
    kept = sorted(i for i in order if sizes.flat[i] > 1e-4 * sizes.max())
    return [divmod(int(i), len(sizes)) for i in kept]


def kernel(
    fit: Fit, until: float | None = None, *, entries: int = 6, figure: Figure | None = None
) -> Figure:
    """The largest `entries` of the kernel with 95% bands, up to the lag `until`.

    The basis is the real one, so for a qubit the panel "Y → X" shows how the past of Y drives X,
    and I stands for a drive that does not depend on the state.
    """
    shared.check_fit(fit)
    data, end = fit.data, _reach(fit) if until is None else shared.horizon(fit, until)
    lags = np.linspace(0, end, 300 if data.dimension < 4 else 80)  # a band costs d⁸ for each lag
    band = fit._uncertainty._real_kernel_limits(lags)
    shown = leading_entries(fit, band[0], as_count(entries, "entries"))
    names = coordinate_names(data.dimension)
    size, unit = display_unit(data.times[-1], data.time_unit)
    outside = fit.model.scope.distance(np.eye(len(names)))
    with style_context():
        figure, axes = shared.panels(figure, len(shown), min(len(shown), 2), height=1.75)
        for ax, (a, b) in zip(axes, shown, strict=True):
            centre, lower, upper = (values[:, a, b] for values in band)
            reach = np.abs(centre).max() or data.times[-1] ** -2.0
            limits = np.clip([lower, upper], -10 * reach, 10 * reach)
            ax.fill_between(lags, *limits, color=COLOURS[0], alpha=0.25, linewidth=0)
            ax.axhline(0, color=GREY, linewidth=0.8)
            ax.plot(lags, centre, color=COLOURS[0], linewidth=1.4)
            near = np.clip([lower, upper], centre - 0.3 * reach, centre + 0.3 * reach)
            shared.fit_limits(ax, np.append(near, 0), reach, 0.05)
            ax.set_title(f"{names[b]} → {names[a]}", size="small")
            ax.yaxis.set_major_locator(MaxNLocator(4))
            shared.label_axis(ax.yaxis, "", size=size**-2)
            if not centre.any():
                ax.set_title("every entry", size="small")
                shared.note(ax, "no memory: the kernel is zero")
            elif np.median(upper - lower) > 2 * reach:
                shared.note(ax, "not determined")
            elif outside[b] > 0.5:
                shared.note(ax, "depends on the ansatz")
            shared.mark_window(ax, data, end)
        per = inverse_unit(unit, 2)
        figure.supylabel(f"kernel ({per})" if per else "kernel", size="medium", parse_math=False)
        shared.time_axes(axes, data, end, "lag")
    return figure


def _draw_modes(ax: Axes, modes: list[Mode], place: int, label: str) -> None:
    if not modes:
        return
    x, y = np.array([(mode.frequency / (2 * np.pi), mode.rate) for mode in modes]).T
    weights = np.array([mode.amplitude for mode in modes])
    style: dict[str, Any] = {
        "facecolors": "none" if place else COLOURS[0],
        "marker": MARKERS[place],
    }
    areas = 20 + 110 * weights / (weights.max() or 1)
    ax.scatter(x, y, areas, edgecolors=COLOURS[place], label=label, zorder=3, **style)
    errors = np.array([(mode.frequency_error / (2 * np.pi), mode.rate_error) for mode in modes]).T
    limits = ax.dataLim.frozen()
    ax.errorbar(
        x, y, errors[1], errors[0], fmt="none", ecolor=COLOURS[place], elinewidth=0.8, alpha=0.5
    )
    ax.dataLim.set(limits)


def _draw_poles(ax: Axes, model: PadeModel, size: float, unit: str, window: float) -> None:
    poles = np.concatenate([[], *(function.poles for function in model.functions.values())])
    near = poles[np.abs(poles) < 5 * window]
    ax.plot([0, window], [0, 0], color=GREY, linewidth=4, alpha=0.5, label="lags in the data")
    ax.plot(near.real, near.imag, "x", color=COLOURS[1], markersize=7, label="poles of the kernel")
    if len(near) < len(poles):
        shared.note(ax, f"{len(poles) - len(near)} more lie further out")
    shared.fit_limits(ax, near.imag, window / 2, 0.3)
    shared.label_axis(ax.xaxis, "real part of the lag", unit, size)
    shared.label_axis(ax.yaxis, "imaginary part", unit, size)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def modes(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """Decay rate against frequency, for the leading modes of the state and of the kernel.

    The area of a marker grows with the mode's amplitude, and bars are standard errors. A Padé
    kernel is no sum of modes, so its poles are drawn, below the eigenvalues of A.
    """
    shared.check_fit(fit)
    window, model = fit.data.times[-1], fit.model
    size, unit = display_unit(window, fit.data.time_unit)
    rational = isinstance(model, PadeModel)
    with style_context():
        figure, (ax, *rest) = shared.panels(figure, 1 + rational, height=2.2 if rational else 1.6)
        found = leading(state_modes(fit), fit), leading(kernel_modes(fit), fit)
        _draw_modes(ax, found[0], 0, "eigenvalues of A" if rational else "modes of the state")
        _draw_modes(ax, found[1], 1, "modes of the kernel")
        rates = np.array([0, *(mode.rate for group in found for mode in group)])
        cycles = max([1 / window, *(m.frequency / (2 * np.pi) for group in found for m in group)])
        shared.fit_limits(ax, rates, 0.1 / window)
        ax.set_xlim(-0.05 * cycles, 1.08 * cycles)
        ax.axhline(0, color=GREY, linewidth=0.8)
        hertz = {"s": "Hz", "ms": "kHz", "µs": "MHz", "ns": "GHz", "ps": "THz"}
        shared.label_axis(ax.xaxis, "frequency ω/2π", hertz.get(unit, inverse_unit(unit)), 1 / size)
        shared.label_axis(ax.yaxis, "decay rate", inverse_unit(unit), 1 / size)
        if any(found):
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
        else:
            shared.note(ax, "nothing moves")
        if isinstance(model, PadeModel):
            _draw_poles(rest[0], model, size, unit, window)
    return figure


def positivity(fit: Fit, until: float | None = None, *, figure: Figure | None = None) -> Figure:
    """The least eigenvalue of the Choi matrix, and of the fitted states, up to `until`.

    The maps are completely positive where the first is not negative. Of very many trajectories,
    those from the purest states are followed.
    """
    shared.check_fit(fit)
    end = shared.horizon(fit, until)
    times = shared.fine_times(fit.data, end)
    curves = {
        "Choi matrix": least_choi_eigenvalue(fit.model.maps(times)),
        "fitted states": least_eigenvalue(fitted_states(fit, times, outermost(fit))).min(axis=0),
    }
    with style_context():
        figure, axes = shared.panels(figure, 2, height=1.3)
        for ax, (name, values) in zip(axes, curves.items(), strict=True):
            ax.plot(times, values, color=COLOURS[0], linewidth=1.4)
            ax.fill_between(times, np.minimum(values, 0), color=COLOURS[1], alpha=0.4, linewidth=0)
            ax.axhline(0, color=GREY, linewidth=0.8)
            shared.fit_limits(ax, np.append(values, 0), 1e-6)
            shared.mark_window(ax, fit.data, end)
            ax.set_title(name, size="small")
        figure.supylabel("least eigenvalue", size="medium")
        shared.time_axes(axes, fit.data, end)
    return figure
