"""One look for every figure: legible on a phone, and safe for colour-blind readers."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
from matplotlib.rcsetup import cycler

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""Blue, vermilion, green, purple, orange and sky blue, from Okabe and Ito's palette."""

INK = "#222222"
"""The colour of text, and of exact results."""

GREY = "#767676"
"""The colour of guides, such as a zero line or the end of the data."""

MARKERS = ("o", "s", "^", "D", "v", "P")
"""One marker for each colour, so that no series is told from another by colour alone."""

# The background is opaque, so a figure keeps its contrast on a dark page.
_SETTINGS: dict[Any, Any] = {
    "figure.figsize": (6.0, 3.6),
    "figure.dpi": 150,
    "figure.facecolor": "white",
    "figure.constrained_layout.use": True,
    "savefig.facecolor": "white",
    "savefig.transparent": False,
    "font.size": 11.5,
    "text.color": INK,
    "axes.facecolor": "white",
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.use_mathtext": True,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#EBEBEB",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 10.5,
    "ytick.labelsize": 10.5,
    "lines.linewidth": 1.8,
    "lines.markersize": 4.5,
    "legend.fontsize": 10.5,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "legend.columnspacing": 1.2,
    "image.cmap": "cividis",
}


def use_style() -> None:
    """Draw all later Matplotlib figures in memkern's style. Importing memkern changes nothing."""
    mpl.rcParams.update(_SETTINGS)


def style_context() -> AbstractContextManager[None]:
    """Use memkern's style within a ``with`` block, and restore the previous one after it."""
    return mpl.rc_context(_SETTINGS)
