"""The blocks that a page is made of, and their conversion to HTML.

All markup is in the templates, and Jinja escapes every text that goes into them.
"""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from memkern import __version__
from memkern._markup import Rows
from memkern.io.options import printable
from memkern.plot import style_context

_MOST_ROWS = 100  # of a table; nobody reads more
_DPI = 150  # half as many pixels again as the page shows, for dense screens

_TEMPLATES = Environment(
    loader=PackageLoader("memkern.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class FigureBlock:
    """A figure: a PNG in base 64, a description for those who cannot see it, and a caption."""

    png: str
    alt: str
    caption: str
    kind = "figure"


@dataclass(frozen=True)
class TableBlock:
    """A table, whose first row is its header. A `folded` one shows only its `title` at first."""

    rows: Rows
    title: str = ""
    folded: bool = False
    kind = "table"


Block = str | FigureBlock | TableBlock
"""A piece of a section. A string is a paragraph."""


def figure_block(
    draw: Callable[..., Figure], *arguments: Any, alt: str, caption: str
) -> FigureBlock:
    """The figure that ``draw(*arguments, figure=...)`` makes."""
    figure = Figure(dpi=_DPI)
    buffer = io.BytesIO()
    # Titles at a fixed height shorten Matplotlib's layout by a quarter.
    with style_context(), mpl.rc_context({"axes.titley": 1.0}):
        draw(*arguments, figure=figure)
        FigureCanvasAgg(figure).print_png(buffer)
    return FigureBlock(base64.b64encode(buffer.getvalue()).decode(), alt, caption)


def render(template: str, subject: str, **values: Any) -> str:
    """The web page on `subject` that results from filling the `template` with the `values`."""
    return _TEMPLATES.get_template(template).render(
        subject=printable(subject), version=__version__, most_rows=_MOST_ROWS, **values
    )
