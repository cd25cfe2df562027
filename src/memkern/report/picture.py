"""A figure as a PNG, quickly.

Matplotlib's constrained layout measures every tick several times over, which takes as long as all
the rest. A plain grid of panels is laid out here from the lengths of its labels instead.
"""

import io
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from PIL import Image

from memkern.plot.style import style_context

_DPI = 190  # twice the density at which a page shows the figure
_NEARLY_WHITE = 253
# In inches, for the fonts of memkern's style.
_EDGE = 0.07
_LINE = 0.23  # a line of text, with its padding
_TICK = 0.1  # a tick, and the gap before its label
_OVERHANG = 0.17  # of the last tick's label, beyond the right of its panel
_WIDTHS = {".": 0.047, "−": 0.123}
_DIGIT = 0.093


def _tick_room(ax: Axes) -> float:
    """The width of the ticks of the y axis, with their labels."""
    low, high = sorted(ax.get_ylim())
    ticks = ax.yaxis.get_major_locator()()
    labels = ax.yaxis.get_major_formatter().format_ticks(list(ticks))
    shown = [label for label, tick in zip(labels, ticks, strict=True) if low <= tick <= high]
    if ax.get_title("left"):  # a common factor makes way for the title, and heads the labels
        shown.append(ax.yaxis.get_major_formatter().get_offset())
        ax.yaxis.get_offset_text().set(x=-0.01, ha="right")
    widths = [sum(_WIDTHS.get(letter, _DIGIT) for letter in label) for label in shown]
    return _TICK + max(widths, default=0.0)


def _room_above(ax: Axes) -> float:
    offset = ax.yaxis.get_major_formatter().get_offset()
    legend = ax.get_legend()
    outside = 0.0
    if legend is not None and legend.get_bbox_to_anchor().y0 >= ax.bbox.y1 - 1:
        outside = legend.get_window_extent().height / _DPI + _EDGE
    return max(_LINE * bool(ax.get_title("left") or offset), outside)


def _room_below(ax: Axes) -> float:
    numbered = ax.xaxis.majorTicks[0].label1.get_visible()
    return _EDGE + _LINE * (numbered + bool(ax.get_xlabel()))


def _lay_out(figure: Figure) -> None:
    """Set the margins of a grid of panels, and the places of their labels."""
    axes, (width, height) = figure.axes, figure.get_size_inches()
    rows, columns = axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    legends = sum(one.get_window_extent().height / _DPI + _EDGE for one in figure.legends)
    shared_label = _LINE + _EDGE if figure.get_supylabel() else 0.0
    # The ticks depend on the height of a panel, and their room on the ticks, so it takes two turns.
    for _ in range(2):
        ticks = max(map(_tick_room, axes))
        beside = ticks + _LINE * any(ax.get_ylabel() for ax in axes)
        above = max(map(_room_above, axes)) + _EDGE
        labelled = max(map(_room_below, axes)) + _EDGE / 2
        between = above + max(map(_room_below, axes[:-columns]), default=0.0)
        left, top, gap = _EDGE + shared_label + beside, legends + above, beside + _OVERHANG
        figure.subplots_adjust(
            left=left / width,
            right=1 - _OVERHANG / width,
            bottom=labelled / height,
            top=1 - top / height,
            wspace=gap * columns / (width - left - _OVERHANG - gap * (columns - 1)),
            hspace=between * rows / (height - top - labelled - between * (rows - 1)),
        )
    for ax in axes:
        box = ax.get_position()
        ax.yaxis.set_label_coords(-(ticks + 0.04) / (box.width * width), 0.5)
        ax.xaxis.set_label_coords(0.5, -(_TICK + 0.85 * _LINE) / (box.height * height))
    if shared_label:
        figure.texts[0].set_x(_EDGE / width)


def _is_plain_grid(figure: Figure) -> bool:
    grids = {grid.get_geometry() if (grid := ax.get_gridspec()) else None for ax in figure.axes}
    linear = all(ax.get_xscale() == ax.get_yscale() == "linear" for ax in figure.axes)
    unshared = len(figure.texts) == bool(figure.get_supylabel())
    return len(grids) == 1 and None not in grids and linear and unshared


def png(draw: Callable[..., Figure], *arguments: Any) -> tuple[bytes, int, int]:
    """The picture that ``draw(*arguments, figure=...)`` makes, with its width and height."""
    figure = Figure(dpi=_DPI)
    canvas = FigureCanvasAgg(figure)
    # A title at a fixed height spares another measurement of the ticks.
    with style_context(), mpl.rc_context({"axes.titley": 1.0}):
        draw(*arguments, figure=figure)
        if _is_plain_grid(figure):
            with mpl.rc_context(
                {"figure.constrained_layout.use": False, "figure.autolayout": False}
            ):
                figure.set_layout_engine(None)
            for ax in figure.axes:
                for axis in (ax.xaxis, ax.yaxis):
                    if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
                        formatter.set_useMathText(False)
            _lay_out(figure)
        canvas.draw()
    width, height = canvas.get_width_height()
    image, buffer = Image.frombuffer("RGBA", (width, height), canvas.buffer_rgba()), io.BytesIO()
    # With a palette it is packed in a third of the time, into a third of the room.
    packed = image.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
    # Each colour is the mean of those it stands for, which would turn the background grey.
    packed.putpalette(
        [255 if level >= _NEARLY_WHITE else level for level in packed.getpalette() or ()]
    )
    packed.save(buffer, "png", compress_level=3)
    return buffer.getvalue(), width, height
