"""Collecting the arrays of a file, within the limits on what is unpacked."""

import math
from dataclasses import dataclass, replace

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.units import si_unit
from memkern.errors import InputError
from memkern.io.options import LAYOUTS, Options
from memkern.io.parts import Part
from memkern.io.variables import Variable, as_label

_COMPLEX_FIELDS = (("r", "i"), ("re", "im"), ("real", "imag"))
_PLAIN = (str, bytes, int, float, type(None))
_STRING_BYTES = 64  # the room that Python takes for the shortest string
_EXPANSION = 200  # measured numbers pack to a tenth at best, and zeros to a thousandth
_MB = 1 << 20
_ALWAYS_ALLOWED = 32 * _MB  # bytes that are quickly unpacked, however small the file is
_BULK = 8 * _MB  # bytes from which an array may be raw traces that were saved beside the results
_LEAST_RESULT = 40  # bytes; fewer than five numbers may be a setting or an operator
_BULK_RATIO = 100  # such traces hold at least this many samples for each result


@dataclass
class Store:
    """Takes the arrays of a file into `part`.

    `packed` is the size of the file in bytes, and `unpacked` that of what was taken so far.
    Beyond `allowed` bytes, a file may unpack to at most `expansion` times its size.
    """

    part: Part
    options: Options
    packed: float = math.inf
    unpacked: int = 0
    allowed: int = _ALWAYS_ALLOWED
    expansion: int = _EXPANSION

    def _excess(self, size: int) -> str:
        """Why `size` more bytes are too many, or nothing if they are not."""
        total = self.unpacked + size
        limit = min(limits.ARRAY_BYTES, max(self.allowed, self.expansion * self.packed))
        if total <= limit:
            return ""
        return (
            f"unpacks to {total // _MB:,} MB; the limit for a file of this size is "
            f"{limit // _MB:.0f} MB. Keep fewer samples"
        )

    def reserve(self, size: int) -> None:
        """Count bytes against the limit, before room is made for them."""
        if excess := self._excess(size):
            raise InputError(f"{self.part.file} {excess}.")
        self.unpacked += size

    def admit(self, sizes: dict[Variable, int]) -> list[Variable]:
        """The variables worth unpacking, of those that would take these numbers of bytes.

        Only their names are looked at. Beside a result, a variable that is no calibrated result
        itself is left unread if it is far larger, as raw traces are, or too large for the limit.
        """
        series = {v: n for v, n in sizes.items() if n >= _LEAST_RESULT and v.name not in v.dims}
        calibrated = [v for v in series if (v.is_value and not v.is_generic) or v.topic in LAYOUTS]
        raw = min((size for variable, size in series.items() if variable.is_raw), default=0)
        result = max(map(sizes.__getitem__, calibrated), default=raw)
        asked = {self.options.variable, *self.options.named}
        for variable in sorted(sizes, key=sizes.__getitem__):
            size = sizes[variable]
            bulky = size > max(_BULK, _BULK_RATIO * result)
            reason = "is far larger than the results" if bulky else self._excess(size)
            optional = variable not in calibrated if calibrated else raw and variable.is_generic
            if reason and optional and asked.isdisjoint([*variable.aliases, *variable.group]):
                self.part.unread[variable.path] = reason
                if not calibrated:  # it may be the better signal
                    self.part.doubt(
                        f"{variable.path} was not read. To read it, give variable= (--variable)."
                    )
            else:
                self.reserve(size)
        return [variable for variable in sizes if variable.path not in self.part.unread]

    def add(self, variable: Variable) -> None:
        """Keep a variable. An array of records becomes a group, with a variable for each field."""
        check_count(len(self.part.variables), self.part)
        values = joined_complex(variable.values)
        kind = values.dtype.kind
        if values.dtype.names is not None:
            group = (*variable.group, variable.name) if variable.name else variable.group
            for name in values.dtype.names:
                self.add(Variable(name, values[name], group))
        elif kind == "m":
            unit = si_unit(np.datetime_data(values.dtype)[0]) or "s"
            numbers = np.asarray(values / np.timedelta64(1, unit))  # type: ignore[call-overload]
            self.add(replace(variable, values=numbers, unit=unit))
        elif kind in "biufc":
            numbers = values.astype(int) if kind == "b" else values
            self.part.variables.append(replace(variable, values=numbers))
        elif kind in "SUO" and all(isinstance(cell, _PLAIN) for cell in values.flat):
            if any(isinstance(cell, str | bytes) for cell in values.flat):
                values = np.asarray(np.frompyfunc(as_label, 1, 1)(values), dtype=object)
            else:  # numbers, with None in the gaps
                values = values.astype(float)
            self.part.variables.append(replace(variable, values=values))
        else:
            self.part.unread[variable.path] = "holds neither numbers nor text"


def unpacked_size(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """The bytes that an array takes once it is read. Every number becomes a float."""
    least = _STRING_BYTES if dtype.kind in "SUO" else 8
    return math.prod(shape) * max(dtype.itemsize, least)


def check_count(count: int, part: Part) -> None:
    """Refuse a file with too many variables or groups."""
    if count > limits.VARIABLES:
        raise InputError(
            f"{part.file} has more than the limit of {limits.VARIABLES:,} variables. Save fewer."
        )


def joined_complex(values: Array) -> Array:
    """Records of a real and an imaginary part as complex numbers; anything else as it is."""
    names = values.dtype.names or ()
    if tuple(map(str.lower, names)) in _COMPLEX_FIELDS:
        real, imaginary = names
        return np.asarray(values[real] + 1j * values[imaginary])
    return values
