"""What all figures share: panels, axes, legends, and the look of points and confidence bands."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from memkern._checks import Array, as_count
from memkern.data.units import display_unit
from memkern.plot.style import COLOURS, GREY, MARKERS, style_context

MOST_POINTS = 2000
"""Of one series, about two for each pixel across a panel. More would only hide the curves."""

_WIDTH = 6.0  # inches
_MARGINS = 0.9  # inches of height for a legend and the label of an axis
_LEGEND_WIDTH = 66  # characters that fit across a figure, of which each marker takes six
_MOST_ERROR_BARS = 300  # of one series; more would merge into a strip
_INVISIBLE = 1e-4  # an entry of the kernel this much smaller than the largest gets no panel


@contextmanager
def panels(
    figure: Figure | None, count: int, columns: int | None = None, height: float = 1.55
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with `count` panels, to be drawn in memkern's style within the ``with`` block.

    Parameters
    ----------
    figure : Figure or None
        An empty figure; by default, a new one of pyplot's.
    columns : int, optional
        By default one for up to four panels, and else two.
    height : float
        Of a row of panels, in inches. A single row is taller.
    """
    columns = min(columns or (1 if count <= 4 else 2), count)
    rows = math.ceil(count / columns)
    with style_context():
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        figure.set(size_inches=(_WIDTH, _MARGINS + max(rows, 1.6) * height))
        figure.set_layout_engine("constrained")
        yield figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def thinned(times: Array, values: Array, most: int = MOST_POINTS) -> tuple[Array, Array]:
    """The values that are not NaN, with their times: every n-th, if there are more than `most`."""
    known = np.flatnonzero(~np.isnan(values))
    kept = known[:: math.ceil(known.size / most) or 1]
    return times[kept], values[kept]


def colour(series: int) -> str:
    return COLOURS[series % len(COLOURS)]


def draw_points(
    ax: Axes,
    times: Array,
    values: Array,
    series: int,
    total: int,
    errors: Array | None = None,
    **style: Any,
) -> Line2D:
    """Measured values, with error bars if `errors` are given.

    The number of the `series` selects the colour and the marker, unless `style` says otherwise.
    The markers shrink as the `total` number of points in the panel grows.
    """
    defaults: dict[str, Any] = {
        "color": colour(series),
        "marker": MARKERS[series % len(MARKERS)],
        "markersize": np.interp(total, (150, 900), (3.2, 1.6)),
        "markeredgewidth": 0,
        "linestyle": "none",
        "alpha": 0.8,
    }
    (points,) = ax.plot(*thinned(times, values), **defaults | style)
    if errors is not None and times.size <= _MOST_ERROR_BARS:
        ax.vlines(
            times, values - errors, values + errors, points.get_color(), linewidth=0.6, alpha=0.6
        )
    return points


def draw_band(
    ax: Axes, x: Array, centre: Array, lower: Array, upper: Array, color: str, **style: Any
) -> Line2D:
    """A curve inside its confidence band."""
    ax.fill_between(x, lower, upper, color=color, alpha=0.25, linewidth=0)
    (curve,) = ax.plot(x, centre, color=color, linewidth=1.3, **style)
    return curve


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.8)


def dotted_line(ax: Axes, x: float) -> None:
    ax.axvline(x, color=GREY, linestyle=":", linewidth=1.2)


def residual_axes(figure: Figure, axes: list[Axes], standardised: bool) -> None:
    """Label panels of residuals. If those are in standard errors, shade the strip within ±2."""
    for ax in axes:
        zero_line(ax)
        if standardised:
            ax.axhspan(-2, 2, color=GREY, alpha=0.14, linewidth=0)
    label = "(data − fit) / standard error" if standardised else "data − fit"
    figure.supylabel(label, size="medium")


def drawable(text: str) -> bool:
    """Whether the font has every character of the text."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return text.isprintable() and all(font.get_char_index(ord(letter)) for letter in text)


def label_axis(axis: Any, name: str, unit: str = "", size: float = 1.0) -> None:
    """Label an axis, with ticks in a unit of this `size`. The unit is the user's, so is not TeX."""
    label = f"{name} ({unit:.30})" if unit and drawable(unit) else name
    axis.set_label_text(label, parse_math=False)
    # Each tick has its whole value, because a common factor would collide with the panel's title.
    axis.set_major_formatter(lambda value, _=None: f"{value / size:z.6g}".replace("-", "−"))


def time_axes(
    axes: list[Axes], end: float, window: float, time_unit: str | None, name: str = "time"
) -> None:
    """Give the panels a common axis of time up to `end`, labelled at the foot of each column.

    If the data end before that, at the time `window`, a dotted line marks it.
    """
    size, unit = display_unit(min(end, window), time_unit)
    top = axes[0]
    columns = top.get_gridspec().ncols  # type: ignore[union-attr]
    extrapolated = end > 1.01 * window  # any less would be lost in the margin
    for ax in axes:
        ax.set_xlim(-0.01 * end, 1.01 * end)
        ax.xaxis.set_major_locator(MaxNLocator(8 // columns, steps=[1, 2, 5, 10]))
        if extrapolated:
            dotted_line(ax, window)
        if ax in axes[-columns:]:
            label_axis(ax.xaxis, name, unit, size)
        else:
            ax.tick_params(labelbottom=False)
    if extrapolated:
        above = top.get_xaxis_transform()
        top.text(window, 1.02, "end of data", transform=above, ha="center", size="x-small")


def legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str], title: str = "") -> None:
    """A legend above the panels. Labels stay text, whatever dollars or underscores they hold."""
    count = len(labels)
    most_columns = _LEGEND_WIDTH // (max(map(len, labels)) + 6)
    rows = math.ceil(count / most_columns)
    box = figure.legend(
        handles,
        ["placeholder"] * count,
        loc="outside upper center",
        ncols=math.ceil(count / rows),
        title=title or None,
        title_fontsize="small",
        handlelength=1.6,
        markerscale=1.6,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def set_range(ax: Axes, *values: ArrayLike, least: float = 0.0, margin: float = 0.05) -> None:
    """Vertical limits that hold the finite `values`, whatever else is drawn.

    They are at least `least` apart, and leave a `margin` of the values' range on each side.
    """
    numbers = np.concatenate(values, axis=None)
    finite = numbers[np.isfinite(numbers)]
    low, high = np.percentile(finite if finite.size else 0.0, [0, 100])
    middle = (low + high) / 2
    half_range = max((high - low) * (0.5 + margin), least / 2) or 1.0
    ax.set_ylim(middle - half_range, middle + half_range)


def note(ax: Axes, text: str) -> None:
    """A remark in the top right corner, with room made for it."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.2 * (high - low))
    box = {"facecolor": "white", "alpha": 0.85, "edgecolor": "none", "pad": 2}
    ax.text(0.97, 0.95, text, transform=ax.transAxes, ha="right", va="top", size="small", bbox=box)


def largest_entries(sizes: Array, most: int) -> list[tuple[int, int]]:
    """The row and column of up to `most` of the largest `sizes` (n, n), in the order of reading."""
    # Rounding keeps round-off from choosing among entries that a symmetry makes equal.
    relative = np.round(sizes / (sizes.max() or 1.0), 6)
    order = np.argsort(-relative, axis=None, kind="stable")
    count = min(as_count(most, "entries"), int(np.sum(relative > _INVISIBLE)) or 1)
    return [divmod(index, len(sizes)) for index in sorted(order[:count])]
