"""Numbers and tables as a reader would have them in a notebook."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from memkern._markup import text_table
from memkern.errors import InputError

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 2) -> str:
    """`value` to `digits` significant figures, with a power of ten if it is large or small.

    >>> [number(x) for x in (1.84e-6, -0.0351, 0.999, 2240.0, 3.1e8, 0.0)]
    ['1.8×10⁻⁶', '−0.035', '1.0', '2200', '3.1×10⁸', '0']
    """
    rounded = f"{value:.{digits - 1}e}"
    mantissa, _, exponent = rounded.partition("e")
    if not value or not exponent:  # zero, infinite or NaN
        text = f"{value:zg}".replace("inf", "∞")
    elif -2 <= (power := int(exponent)) <= 3:
        text = f"{float(rounded):.{max(digits - 1 - power, 0)}f}"
    else:
        text = f"{mantissa}×10{str(power).translate(_SUPERSCRIPTS)}"
    return text.replace("-", "−")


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
        return text_table(self._lines, indent="")

    def _repr_markdown_(self) -> str:
        header, *rows = ([cell.replace("|", r"\|") for cell in line] for line in self._lines)
        lines = [header, [":--"] * len(header), *rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)
