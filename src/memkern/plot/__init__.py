"""Figures and tables, in one style."""

from memkern.plot.style import COLOURS, GREY, INK, MARKERS, style_context, use_style
from memkern.plot.tables import Table, number

__all__ = [
    "COLOURS",
    "GREY",
    "INK",
    "MARKERS",
    "Table",
    "number",
    "style_context",
    "use_style",
]
