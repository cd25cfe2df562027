"""Figures of a qubit under pulses: runs with their fit, predictions, and the two-time kernel.

Each function returns a new pyplot figure, or draws into the empty `figure` that it is given. A
*sweep* is a set of runs from one state whose sequences differ only in their times.
"""

import re
import textwrap

import numpy as np
from matplotlib.figure import Figure

from memkern._checks import Array, as_count, as_times
from memkern.analysis.basics import check_fit
from memkern.ansatz.ensemble import as_plan
from memkern.data.runs import BASES, Runs, state_label
from memkern.data.sequence import duration, parse, shape
from memkern.data.units import display_unit, inverse_unit
from memkern.errors import InputError
from memkern.learn.result import Fit
from memkern.model import Model
from memkern.plot import _panels as shared
from memkern.plot.style import COLOURS, MARKERS
from memkern.quantum import coordinate_names

_KERNEL_TIMES = 160  # along each side of an image, about half its pixels
_WIDE_GAP = 4.0  # a curve is broken where its runs lie this many times further apart than usual

# The usual names of sweeps, by a pattern for the initial state and the shape of the sequence. In a
# CPMG train the pulses rotate about the axis of the initial state.
_EXPERIMENTS = {
    r"[+-]i? t": "Ramsey",
    r"\S+ t": "free evolution",
    r"(?:[+-] \(?t X|[+-]i \(?t Y)180 t(?:\)\^1)?": "Hahn echo",
    r"[+-]i? \(?t ([XY])180 t(?:\)\^1)?": r"Hahn echo about \1",
    r"(?:[+-] \(t X|[+-]i \(t Y)180 t\)\^(\d+)": r"CPMG-\1",
}


def _experiment_name(state: str, sequence: str) -> str:
    """The usual name of a sweep, or else its `sequence`, in which t stands for each time.

    >>> [_experiment_name("+", text) for text in ("t", "t X180 t", "(t X180 t)^4", "t X90 t")]
    ['Ramsey', 'Hahn echo', 'CPMG-4', 't X90 t']
    """
    for pattern, name in _EXPERIMENTS.items():
        if match := re.fullmatch(pattern, f"{state} {sequence}"):
            return match.expand(name)
    return sequence


def _sweeps(runs: Runs, by_basis: bool = False) -> dict[str, list[int]]:
    """The rows of each sweep in order of duration, by the sweep's name."""
    bloch_vectors, state_indices = runs.preparations()
    states = [state_label(vector) for vector in bloch_vectors]
    sweeps: dict[str, list[int]] = {}
    for row, (steps, index, basis, curve) in enumerate(
        zip(runs.steps, state_indices, runs.basis, runs.curves, strict=True)
    ):
        state = states[index]
        name = _experiment_name(state, shape(steps))
        if curve:
            # A curve that was read from a file has its experiment at the end of its name already.
            source = curve.name.rsplit(", ", 1)[0] if curve.experiment else curve.name
            name = f"{source}: {'T1' if curve.experiment == 't1' else name}"
        elif len(states) > 1:
            name = f"|{state}⟩, {name}"
        sweeps.setdefault(f"{name}, ⟨{basis}⟩" if by_basis else name, []).append(row)
    durations = runs.durations
    return {name: sorted(rows, key=durations.__getitem__) for name, rows in sweeps.items()}


def _broken_at_gaps(table: Array) -> Array:
    """The rows (times, curves…) with NaN in each wide gap, so that no line is drawn across it."""
    gaps = np.diff(table[0])
    usual = np.quantile(gaps, 0.8) if gaps.size else 0.0
    return np.insert(table, np.flatnonzero(gaps > _WIDE_GAP * usual) + 1, np.nan, axis=1)


def _measured_runs(fit: Fit, given: Runs | None) -> tuple[Runs, Array]:
    """The runs `given`, or else those fitted, in the fit's unit of time, and their values."""
    check_fit(fit)
    runs = fit.data if given is None else given
    if not isinstance(runs, Runs) or runs.values is None:
        raise InputError("This figure needs Runs with results. For a plan, use plot.predictions.")
    return runs.in_unit(fit.model.scope.time_unit), runs.values


def runs(
    fit: Fit, data: Runs | None = None, *, most: int = 8, figure: Figure | None = None
) -> Figure:
    """Measured runs against their duration, with the fit's predictions and 95% confidence bands.

    Each panel is a sweep: runs from one state and one curve that differ only in their times. Up to
    `most` of the longest are shown, the worst fitted among them. `data` are the runs that were
    fitted unless others are given.
    """
    data, values = _measured_runs(fit, data)
    band = fit.predict_band(data)
    durations = data.durations
    table = np.array([durations, band.centre, band.lower, band.upper])
    sweeps = _sweeps(data)
    longest = max(map(len, sweeps.values()))
    names = [name for name, rows in sweeps.items() if len(rows) >= longest / 3]
    squares = (values - band.centre) ** 2
    worst = max(names, key=lambda name: squares[sweeps[name]].mean())
    count = min(as_count(most, "most"), len(names))
    chosen = [names[index] for index in np.linspace(0, len(names) - 1, count, dtype=int)]
    if worst not in chosen:
        chosen[-1] = worst
    handles = {}
    with shared.panels(figure, count, 1 if count < 4 else 2, height=1.75) as (figure, axes):
        for ax, name in zip(axes, chosen, strict=True):
            sweep = np.array(sweeps[name])
            bases = data.axes[sweep]
            for basis in np.unique(bases):
                rows = sweep[bases == basis]
                handles[f"⟨{BASES[basis]}⟩"] = shared.draw_points(
                    ax, durations[rows], values[rows], basis, sweep.size
                )
                times, centre, lower, upper = _broken_at_gaps(table[:, rows])
                shared.draw_band(ax, times, centre, lower, upper, COLOURS[basis])
            ax.set_title(
                textwrap.shorten(name, 34, placeholder=" …"), size="small", parse_math=False
            )
            shared.set_range(ax, values, least=0.2)
            shared.label_axis(ax.yaxis, "")
            end = durations[sweep].max() or 1.0
            shared.time_axes([ax], end, end, data.time_unit, "duration")
        is_raw = any(curve and curve.raw_zero is not None for curve in data.curves)
        figure.supylabel("signal, rescaled" if is_raw else "expectation value", size="medium")
        shared.legend(figure, list(handles.values()), list(handles))
    return figure


def run_residuals(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """Every run's measured minus fitted value against its duration, in standard errors if known."""
    data, _ = _measured_runs(fit, None)
    residuals = fit.residuals
    if data.sigma is not None:
        # An error that was estimated from counts is far too small if all the outcomes agree.
        residuals = residuals / data.sigma.clip(np.median(data.sigma) / 2)
    bases = np.unique(data.axes)
    end = data.durations.max()
    with shared.panels(figure, 1, height=1.4) as (figure, axes):
        (ax,) = axes
        handles = []
        for basis in bases:
            rows = data.axes == basis
            handles.append(
                shared.draw_points(ax, data.durations[rows], residuals[rows], basis, rows.size)
            )
        shared.residual_axes(figure, axes, data.sigma is not None)
        shared.time_axes(axes, end, end, data.time_unit, "duration")
        shared.legend(figure, handles, [f"⟨{BASES[basis]}⟩" for basis in bases])
    return figure


def predictions(fit: Fit, plan: Runs, *, figure: Figure | None = None) -> Figure:
    """Predictions with 95% confidence bands against duration, for each sweep in `plan`."""
    scope = fit.model.scope
    plan = as_plan(plan).in_unit(scope.time_unit)
    basis, *other_bases = set(plan.basis)
    sweeps = _sweeps(plan, by_basis=bool(other_bases))
    if len(sweeps) > len(COLOURS):
        raise InputError(f"The plan holds {len(sweeps)} sweeps. Select at most {len(COLOURS)}.")
    band = fit.predict_band(plan)
    table = np.array([plan.durations, band.centre, band.lower, band.upper])
    end = plan.durations.max() or 1.0
    with shared.panels(figure, 1, height=1.8) as (figure, axes):
        (ax,) = axes
        curves = []
        for rows, colour, marker in zip(sweeps.values(), COLOURS, MARKERS, strict=False):
            times, centre, lower, upper = table[:, rows]
            curve = shared.draw_band(
                ax, times, centre, lower, upper, colour, marker=marker, markevery=0.15
            )
            curves.append(curve)
        shared.label_axis(ax.yaxis, "expectation value" if other_bases else f"⟨{basis}⟩")
        shared.time_axes(axes, end, scope.window or end, plan.time_unit, "duration")
        labels = [textwrap.shorten(name, 50, placeholder=" …") for name in sweeps]
        shared.legend(figure, curves, labels)
    return figure


def driven_kernel(
    model: Model | Fit,
    sequence: str,
    until: float | None = None,
    *,
    entries: int = 2,
    figure: Figure | None = None,
) -> Figure:
    """The largest `entries` of B(t, s) during `sequence`, up to its end or `until`.

    The panel "Y → X" shows how Y at the time s drives X at the time t. Without pulses, each panel
    is constant along its diagonals.
    """
    model = model.model if isinstance(model, Fit) else model
    steps = parse(sequence, model.scope.time_unit)
    end = duration(steps) if until is None else as_times(until, "until")[0]
    if not end:
        raise InputError("The sequence takes no time. Add a wait, or give until.")
    size, unit = display_unit(end, model.scope.time_unit)
    kernel = model.real_driven_kernel(steps, np.linspace(0, end, _KERNEL_TIMES)) * size**2
    shown = shared.largest_entries(np.linalg.norm(kernel, axis=(0, 1)), entries)
    names = coordinate_names(model.dimension)
    largest = np.abs(kernel).max() or 1.0
    causal = np.tri(_KERNEL_TIMES, dtype=bool)  # s ≤ t
    extent = (0, end / size, 0, end / size)
    with shared.panels(figure, len(shown), 2, 1.3 if len(shown) < 3 else 2.3) as (figure, axes):
        for ax, (row, column) in zip(axes, shown, strict=True):
            values = np.where(causal, kernel[:, :, row, column], np.nan)
            image = ax.imshow(
                values.T, "RdBu_r", vmin=-largest, vmax=largest, origin="lower", extent=extent
            )
            ax.grid(False)
            ax.set_title(f"{names[column]} → {names[row]}", size="small")
            shared.label_axis(ax.xaxis, "time t", unit)
        for ax in axes[::2]:
            shared.label_axis(ax.yaxis, "earlier time s", unit)
        colour_bar = figure.colorbar(image, ax=axes, shrink=0.8)
        shared.label_axis(colour_bar.ax.yaxis, "B(t, s)", inverse_unit(unit, 2))
    return figure
