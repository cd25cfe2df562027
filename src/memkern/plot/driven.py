"""Pictures of a qubit under pulses: runs with their fit, predictions, and the two-time kernel.

Each function returns a new pyplot figure, or draws into the empty `figure` that it is given.
"""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from memkern._checks import Array, as_count, as_times
from memkern.ansatz.spread import as_plan
from memkern.data.runs import BASES, Runs, state_label
from memkern.data.sequence import duration, parse, shape
from memkern.data.units import display_unit, inverse_unit
from memkern.errors import InputError
from memkern.learn.result import Fit
from memkern.model import Model
from memkern.plot import _panels as shared
from memkern.plot.style import COLOURS, GREY, INK, MARKERS, style_context
from memkern.quantum import coordinate_names

_KERNEL_TIMES = 160
_GAP = 4.0  # a curve is broken where its runs lie this many times further apart than usual


def _sweeps(runs: Runs, by_basis: bool = False) -> dict[str, Array]:
    """The rows of each sweep in order of duration, by a name for it."""
    bloch, starts = runs.preparations()
    states = [f"|{state_label(vector)}⟩" for vector in bloch]
    found: dict[str, list[int]] = {}
    for row, steps in enumerate(runs.steps):
        name = f"{states[starts[row]]}  " * (len(states) > 1) + shape(steps)
        found.setdefault(name + f"  → {runs.basis[row]}" * by_basis, []).append(row)
    times = runs.durations
    return {name: np.array(rows)[np.argsort(times[rows])] for name, rows in found.items()}


def _broken(times: Array, *curves: Array) -> list[Array]:
    """The times and curves with NaN in each wide gap, so that no line is drawn across it."""
    gaps = np.diff(times)
    wide = (
        np.flatnonzero(gaps > _GAP * np.quantile(gaps, 0.8)) + 1
        if gaps.any()
        else gaps[:0].astype(int)
    )
    return [np.insert(values, wide, np.nan) for values in (times, *curves)]


def _time_label(ax: Axes, end: float, unit: str | None, name: str) -> None:
    size, shown = display_unit(end, unit)
    shared.label_axis(ax.xaxis, name, shown if name else "", size)


def _runs_of(fit: Fit, given: Runs | None) -> Runs:
    if not isinstance(fit, Fit):
        raise InputError(f"This picture needs the Fit that memkern.fit returns, not {fit!r}.")
    runs = fit.data if given is None else given
    if not isinstance(runs, Runs) or runs.values is None:
        raise InputError("This picture needs Runs with results. For a plan, use plot.predictions.")
    return runs.in_unit(fit.model.scope.time_unit)


def runs(
    fit: Fit, data: Runs | None = None, *, most: int = 8, figure: Figure | None = None
) -> Figure:
    """Measured runs against their duration, with the fit's predictions and 95% bands.

    Each panel is a sweep: runs from one state that differ only in their times, written t. Up to
    `most` of the longest are shown, the worst fitted among them. `data` are the runs that were
    fitted unless others are given.
    """
    shown = _runs_of(fit, data)
    assert shown.values is not None
    band, times, sweeps = fit.predict_band(shown), shown.durations, _sweeps(shown)
    longest = max(map(len, sweeps.values()))
    names = [name for name, rows in sweeps.items() if len(rows) >= longest / 3]
    worst = max(names, key=lambda name: np.mean((shown.values - band.centre)[sweeps[name]] ** 2))
    even = np.linspace(0, len(names) - 1, min(as_count(most, "most"), len(names))).round()
    chosen = [names[int(place)] for place in even]
    chosen[-1] = chosen[-1] if worst in chosen else worst
    with style_context():
        figure, axes = shared.panels(figure, len(chosen), min(len(chosen), 2))
        for place, (ax, name) in enumerate(zip(axes, chosen, strict=True)):
            for axis in range(3):
                rows = sweeps[name][shown.axes[sweeps[name]] == axis]
                x, *curves = _broken(
                    times[rows], *(v[rows] for v in (band.centre, band.lower, band.upper))
                )
                ax.fill_between(
                    x, curves[1], curves[2], color=COLOURS[axis], alpha=0.25, linewidth=0
                )
                ax.plot(times[rows], shown.values[rows], **shared.look(axis, len(sweeps[name])))
                ax.plot(
                    x,
                    curves[0],
                    color=COLOURS[axis] if len(set(shown.basis)) > 1 else INK,
                    linewidth=1.1,
                )
            ax.set_title(
                textwrap.shorten(name, 34, placeholder=" …"), size="small", parse_math=False
            )
            ax.xaxis.set_major_locator(MaxNLocator(4))
            shared.fit_limits(ax, shown.values, 0.2, 0.05)
            _time_label(ax, times.max(), shown.time_unit, "duration" * (place >= len(axes) - 2))
        measured = np.unique(shown.axes)
        handles = [
            Line2D([], [], color=COLOURS[axis], marker=MARKERS[axis], linestyle="none")
            for axis in measured
        ]
        shared.legend(figure, handles, [BASES[axis] for axis in measured])
    return figure


def run_residuals(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """Every run's measured minus fitted value against its duration, in standard errors if known."""
    data = _runs_of(fit, None)
    misses = (
        fit.residuals
        if data.sigma is None
        else fit.residuals / data.sigma.clip(np.median(data.sigma) / 2)
    )
    with style_context():
        figure, (ax,) = shared.panels(figure, 1, height=1.4)
        if data.sigma is not None:
            ax.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        for axis in np.unique(data.axes):
            rows = data.axes == axis
            ax.plot(
                data.durations[rows],
                misses[rows],
                label=BASES[axis],
                **shared.look(axis, len(data) // 3),
            )
        ax.set_ylabel("data − fit" + ("" if data.sigma is None else ", in errors"))
        _time_label(ax, data.durations.max(), data.time_unit, "duration")
        figure.legend(loc="outside upper center", ncols=3, markerscale=2)
    return figure


def predictions(fit: Fit, plan: Runs, *, figure: Figure | None = None) -> Figure:
    """Predictions with 95% bands against duration, with one curve for each sweep in `plan`."""
    plan = as_plan(plan).in_unit(fit.model.scope.time_unit)
    sweeps, times = _sweeps(plan, by_basis=len(set(plan.basis)) > 1), plan.durations
    if len(sweeps) > len(COLOURS):
        raise InputError(f"The plan holds {len(sweeps)} sweeps. Select at most {len(COLOURS)}.")
    band = fit.predict_band(plan)
    with style_context():
        figure, (ax,) = shared.panels(figure, 1, height=1.8)
        lines = []
        for place, rows in enumerate(sweeps.values()):
            ax.fill_between(
                times[rows],
                band.lower[rows],
                band.upper[rows],
                color=COLOURS[place],
                alpha=0.2,
                linewidth=0,
            )
            lines += ax.plot(
                times[rows],
                band.centre[rows],
                color=COLOURS[place],
                marker=MARKERS[place],
                markevery=0.15,
            )
        if (window := fit.model.scope.window) and times.max() > 1.01 * window:
            ax.axvline(window, color=GREY, linestyle=":", linewidth=1.2)
        ax.set_ylabel(f"⟨{plan.basis[0]}⟩" if len(set(plan.basis)) == 1 else "expectation value")
        _time_label(ax, times.max(), plan.time_unit, "duration")
        shared.legend(
            figure, lines, [textwrap.shorten(name, 50, placeholder=" …") for name in sweeps]
        )
    return figure


def driven_kernel(
    model: Model | Fit,
    sequence: str,
    until: float | None = None,
    *,
    entries: int = 2,
    figure: Figure | None = None,
) -> Figure:
    """The largest `entries` of B(t, s) while `sequence` plays, up to its end or `until`.

    The panel "Y → X" shows how Y at the time s drives X at the time t. Without pulses, each panel
    is constant along its diagonals.
    """
    model = model.model if isinstance(model, Fit) else model
    steps, time_unit = parse(sequence, model.scope.time_unit), model.scope.time_unit
    end = duration(steps) if until is None else as_times(until, "until")[0]
    if not end:
        raise InputError("The sequence takes no time. Add a wait, or give until.")
    times, (size, unit) = np.linspace(0, end, _KERNEL_TIMES), display_unit(end, time_unit)
    kernel = model.real_driven_kernel(steps, times) * size**2
    strengths = np.linalg.norm(kernel, axis=(0, 1))
    order = np.argsort(-(strengths / (strengths.max() or 1)).round(6), axis=None, kind="stable")
    shown = sorted(order[: as_count(entries, "entries")])
    names, limit = coordinate_names(model.dimension), np.abs(kernel).max() or 1.0
    with style_context():
        figure, axes = shared.panels(
            figure, len(shown), min(len(shown), 2), height=1.3 if len(shown) < 3 else 2.3
        )
        for place, (ax, index) in enumerate(zip(axes, shown, strict=True)):
            a, b = divmod(int(index), len(names))
            values = np.where(times[:, None] >= times, kernel[:, :, a, b], np.nan)
            box = (0, end / size, 0, end / size)
            image = ax.imshow(
                values.T, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=box
            )
            ax.grid(False)
            ax.set_title(f"{names[b]} → {names[a]}", size="small")
            shared.label_axis(ax.xaxis, "time t", unit)
            if place % 2 == 0:
                shared.label_axis(ax.yaxis, "earlier time s", unit)
        bar = figure.colorbar(image, ax=axes, shrink=0.8)
        shared.label_axis(bar.ax.yaxis, "B(t, s)", inverse_unit(unit, 2))
    return figure
