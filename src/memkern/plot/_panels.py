"""What the pictures of a fit share: their panels, axes, legends and choice of series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from memkern._checks import Array
from memkern.analysis.basics import check_fit as check_fit
from memkern.analysis.basics import fitted_states
from memkern.analysis.basics import horizon as horizon
from memkern.analysis.basics import trajectory_rms as trajectory_rms
from memkern.data.trajectories import Trajectories
from memkern.data.units import display_unit
from memkern.errors import InputError
from memkern.learn.result import Fit
from memkern.plot.style import COLOURS, GREY, MARKERS
from memkern.quantum import hermitian_basis, to_coordinates

_MOST_PANELS = 16
MOST_POINTS = 2000
"""Of one series, about two for each pixel across a panel. More would only hide the curves."""


@dataclass(frozen=True, eq=False)
class Component:
    """A real number to plot: a Bloch component of a qubit, or else a part of a matrix entry.

    It is ``weights @ coordinates``. `entry` and `part` locate it in a matrix, beyond a qubit.
    A raw signal ranges by `scale` about `centre`.
    """

    name: str
    weights: Array
    entry: tuple[int, int] | None = None
    part: str = "real"
    centre: float = 0.0
    scale: float = 1.0

    def clipped(self, values: ArrayLike, reach: float) -> Array:
        """The values, held within `reach` times the range of a state."""
        return np.clip(values, self.centre - reach * self.scale, self.centre + reach * self.scale)

    def of(self, coordinates: Array) -> Array:
        """Its values, which are NaN only where a coordinate that it needs is."""
        needed = self.weights != 0
        return coordinates[..., needed] @ self.weights[needed]

    def error(self, errors: Array) -> Array:
        """Its standard error, for independent errors of the coordinates."""
        needed = np.flatnonzero(self.weights[1:]) + 1
        return np.sqrt(errors[..., needed] ** 2 @ self.weights[needed] ** 2)

    def limits(self, band: Any) -> tuple[Array, Array]:
        """Its lower and upper limit in a band on states."""
        if self.entry is None:
            return self.of(band.real_lower), self.of(band.real_upper)
        lower, upper = (getattr(m[..., *self.entry], self.part) for m in (band.lower, band.upper))
        return lower, upper


def measured_components(data: Trajectories, names: Sequence[str] | None = None) -> list[Component]:
    """The components called `names`; by default the measured ones, or those that vary most."""
    d = data.dimension
    if (signal := data.signal) is not None and names is None:
        # The trace is constant, so its coordinate carries the offset.
        weights = np.sqrt(2) * np.array([signal.offset, 0, 0, signal.gain])
        name = f"{signal.name} ({signal.unit})" if signal.unit else signal.name
        name = name.replace("$", "")[:40] if _drawable(name) else "signal"
        return [Component(name, weights, centre=signal.offset, scale=signal.gain)]
    if data.frame is not None:
        known = [Component(name, weights) for name, weights in data.frame.readings.items()]
    elif d == 2:
        known = [Component(name, np.sqrt(2) * np.eye(4)[a + 1]) for a, name in enumerate("XYZ")]
    else:
        basis = hermitian_basis(d)
        known = [Component(f"ρ{i}{i}", basis[:, i, i].real, (i, i)) for i in range(d)] + [
            Component(f"{word} ρ{i}{j}", getattr(basis[:, i, j], part), (i, j), part)
            for i in range(d)
            for j in range(i + 1, d)
            for word, part in (("Re", "real"), ("Im", "imag"))
        ]
    if names is not None:
        by_name = {one.name: one for one in known}
        wanted = [names] if isinstance(names, str) else list(names)
        if not wanted or set(wanted) - set(by_name):
            raise InputError(f"components must be among {', '.join(by_name)}, but is {names!r}.")
        return [by_name[name] for name in wanted]
    seen = [one for one in known if not np.isnan(one.of(data.coordinates)).all()] or known
    spread = [np.ptp(np.nan_to_num(one.of(data.coordinates))) for one in seen]
    return [seen[i] for i in sorted(np.argsort(spread)[-_MOST_PANELS:])]


def curves(fit: Fit, times: Array, rows: Sequence[int]) -> Array:
    """The fitted trajectories `rows`, (R, N, d²), in the coordinates of the data."""
    return fit.data.to_frame(to_coordinates(fitted_states(fit, times, rows)))


def thinned(times: Array, values: Array, most: int = MOST_POINTS) -> tuple[Array, Array]:
    """An even selection of `most` of the measured values, if there are more, with their times."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) <= most:
        return times, values
    kept = known[np.linspace(0, len(known) - 1, most).round().astype(int)]
    return times[kept], values[kept]


def chosen_trajectories(data: Trajectories, fit: Fit | None, wanted: Any) -> list[int]:
    """The indices `wanted`; by default one for each colour, the worst fitted among them."""
    if wanted is not None:
        items = [wanted] if isinstance(wanted, str | int | np.integer) else list(wanted)
        try:
            rows = [
                data.labels.index(k) if isinstance(k, str) else range(len(data))[k] for k in items
            ]
        except (ValueError, IndexError, TypeError):
            rows = []
        if not rows:
            raise InputError(
                f"trajectories must be labels, or indices below {len(data)}, but is {wanted!r}."
            )
        return rows
    rows = np.unique(np.linspace(0, len(data) - 1, len(COLOURS)).round().astype(int)).tolist()
    if fit is not None and fit.excluded and fit.excluded[0].trajectory not in rows:
        rows[0] = fit.excluded[0].trajectory
    if fit is not None and (worst := int(trajectory_rms(fit).argmax())) not in rows:
        rows[-1] = worst
    return sorted(rows)


def fine_times(data: Trajectories, end: float) -> Array:
    """Times from 0 to `end`, close enough for smooth curves."""
    return np.linspace(0, end, int(np.clip(3 * len(data.times) * end / data.times[-1], 300, 1500)))


def panels(
    figure: Figure | None, count: int, columns: int | None = None, height: float = 1.55
) -> tuple[Figure, list[Axes]]:
    """`count` panels in a figure six inches wide, which is a new one of pyplot's if not given."""
    columns = columns or (1 if count <= 4 else 2)
    rows = -(-count // columns)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(6, 0.9 + rows * height * (1.6 if rows == 1 else 1))
    figure.set_layout_engine("constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _drawable(text: str) -> bool:
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return text.isprintable() and all(font.get_char_index(ord(letter)) for letter in text)


def label_axis(axis: Any, name: str, unit: str = "", size: float = 1.0) -> None:
    """Label an axis, with ticks in a unit of this `size`. The unit is the user's, so is not TeX."""
    axis.set_label_text(
        f"{name} ({unit[:30]})" if unit and _drawable(unit) else name, parse_math=False
    )
    if size != 1:
        axis.set_major_formatter(
            FuncFormatter(lambda x, _: f"{x / size + 0:.6g}".replace("-", "−"))
        )


def time_axes(axes: list[Axes], data: Trajectories, end: float, name: str = "time") -> None:
    """Give the panels a common axis of time, labelled at the foot of each column."""
    size, unit = display_unit(min(end, data.times[-1]), data.time_unit)
    columns = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    for i, ax in enumerate(axes):
        ax.set_xlim(-0.01 * end, 1.01 * end)
        ax.xaxis.set_major_locator(MaxNLocator(7 if columns == 1 else 4, steps=[1, 2, 5, 10]))
        if i >= len(axes) - columns:
            label_axis(ax.xaxis, name, unit, size)
        else:
            ax.tick_params(labelbottom=False)


def look(place: int, count: int) -> dict[str, Any]:
    """Colour and marker for the trajectory in this place, among `count` points in a panel."""
    return {
        "color": COLOURS[place % len(COLOURS)],
        "marker": MARKERS[place % len(MARKERS)],
        "markersize": 3.2 if count <= 150 else 2.4 if count <= 600 else 1.6,
        "markeredgewidth": 0,
        "linestyle": "none",
    }


def short_label(data: Trajectories, k: int) -> str:
    """A trajectory's label, cut to fit a legend, or its number if the font cannot draw it."""
    label = data.labels[k]
    if not label.strip() or not _drawable(label):
        return f"trajectory {k + 1}"
    return label if len(label) <= 24 else f"{label[:11]}…{label[-12:]}"


def legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str], title: str = "") -> None:
    """A legend above the panels. Labels stay text, whatever dollars or underscores they hold."""
    widths = sorted((len(label) + 6 for label in labels), reverse=True)
    rows = -(-len(labels) // max(int((np.cumsum(widths) <= 66).sum()), 1))
    columns = -(-len(labels) // rows)
    box = figure.legend(
        handles,
        ["x"] * len(labels),
        loc="outside upper center",
        ncols=columns,
        title=title or None,
        handlelength=1.6,
        title_fontsize="small",
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def mark_window(ax: Axes, data: Trajectories, end: float) -> None:
    """A line where the data end, if the panel goes further."""
    if end > data.times[-1]:
        ax.axvline(data.times[-1], color=GREY, linestyle=":", linewidth=1.2)


def fit_limits(ax: Axes, values: Array, least: float = 0.0, margin: float = 0.1) -> None:
    """Vertical limits that hold `values`, whatever bands are drawn, and span at least `least`."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    half = max((high - low) * (0.5 + margin), least / 2) or 1.0
    ax.set_ylim((low + high) / 2 - half, (low + high) / 2 + half)


def note(ax: Axes, text: str) -> None:
    """A remark in the top right corner, with room made for it."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.2 * (high - low))
    box = {"facecolor": "white", "alpha": 0.85, "edgecolor": "none", "pad": 2}
    ax.text(0.97, 0.95, text, transform=ax.transAxes, ha="right", va="top", size="small", bbox=box)
