"""Numbers and tables as a reader would have them in a notebook."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from memkern.errors import InputError

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 2) -> str:
    """`value` to `digits` significant figures, with a power of ten if it is large or small.

    >>> [number(x) for x in (1.84e-6, -0.0351, 0.999, 2240.0, 3.1e8, 0.0)]
    ['1.8×10⁻⁶', '−0.035', '1.0', '2200', '3.1×10⁸', '0']
    """
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}".replace("inf", "∞").replace("-", "−")
    rounded = f"{value:.{digits - 1}e}"
    mantissa, power = rounded.split("e")
    if -2 <= int(power) <= 3:
        return f"{float(rounded):.{max(digits - 1 - int(power), 0)}f}".replace("-", "−")
    return f"{mantissa.replace('-', '−')}×10{str(int(power)).translate(_RAISED)}"


class Table:
    """Rows under a header, shown as Markdown in a notebook and as aligned text elsewhere.

    Floats are rounded by :func:`number`, None becomes a dash, and text may hold Markdown and math.

    >>> Table(["ansatz", "size", "error"], [("Padé", 21, 0.0141), ("Markov", 4, None)])
    ansatz  size  error
    Padé    21    0.014
    Markov  4     –
    """

    def __init__(
        self, header: Sequence[str], rows: Iterable[Iterable[object]], digits: int = 2
    ) -> None:
        def text(cell: object) -> str:
            if isinstance(cell, Real) and not isinstance(cell, Integral):
                return number(float(cell), digits)
            return "–" if cell is None else str(cell)

        self._lines = [[text(cell) for cell in row] for row in (header, *rows)]
        if any(len(line) != len(header) for line in self._lines):
            raise InputError(f"Every row must have {len(header)} cells, as the header has.")

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self._lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in self._lines)

    def _repr_markdown_(self) -> str:
        header, *rows = ([cell.replace("|", r"\|") for cell in line] for line in self._lines)
        lines = [header, [":--"] * len(header), *rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)
