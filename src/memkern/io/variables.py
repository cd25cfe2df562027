"""Arrays with names, whatever kind of file they came from."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.units import si_unit
from memkern.errors import InputError
from memkern.io.headers import Meaning, read_name, tidy
from memkern.io.options import Options, listing
from memkern.io.signals import signal_name

# The attributes in which netCDF, Quantify, QCoDeS and plottr put a name or a unit.
_TITLE_KEYS = ("name", "long_name", "label", "standard_name")
_UNIT_KEYS = ("units", "unit", "Units", "Unit")
ATTRIBUTES = (
    *_TITLE_KEYS,
    *_UNIT_KEYS,
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates"),
)
_NO_UNIT = ("", "1", "-", "none", "dimensionless")
_NETCDF_FILL = 9.9e36  # netCDF leaves 9.97e36 in entries that were never written
_COMPLEX_FIELDS = (("r", "i"), ("re", "im"), ("real", "imag"))


@dataclass(frozen=True, eq=False)
class Variable:
    """An array, with what its file says about it.

    `group` is the path of the structure or HDF5 group that holds it. `dims` names its axes, if
    the file does. `titles` are further names, and `swept` marks a setting, as opposed to a result.
    """

    name: str
    values: Array
    group: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    unit: str | None = None
    swept: bool = False

    @property
    def path(self) -> str:
        return ".".join((*self.group, self.name))

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "biufc"

    @property
    def aliases(self) -> tuple[str, ...]:
        """Everything by which a user may call it."""
        return (self.name, self.path, "/".join((*self.group, self.name)), *self.titles)

    @cached_property
    def heading(self) -> str:
        """The name, with the unit, that it would have as a column: the first that has a meaning."""
        # Here x, y0 and so on are places on a plot, not Bloch components.
        placeholder = re.fullmatch(r"[xyz][0-9]*|data|values?", self.name)
        names = [*self.titles, self.name] if placeholder else [self.name, *self.titles]
        headings = [tidy(f"{name} ({self.unit})" if self.unit else name) for name in names]
        known = [one for one in headings if read_name(one) or (signal_name(one) and not self.swept)]
        if self.unit and si_unit(self.unit) is None and not signal_name(headings[0]):
            # A unit such as "probability" must not hide a name such as P1.
            known += [n for n in names if getattr(read_name(n), "role", "time") != "time"]
        return (known or headings)[0]

    def meaning(self, options: Options) -> Meaning | None:
        """What it holds, by the option `columns` or else by its name."""
        if isinstance(options.columns, Mapping):
            for alias in (*self.aliases, self.heading):
                if (stated := options.columns.get(alias)) is not None:
                    raw = Meaning("value") if signal_name(str(stated)) else Meaning("ignore")
                    return read_name(str(stated)) or raw
        meaning = read_name(self.heading)
        return None if self.swept and meaning and meaning.role == "value" else meaning

    def role(self, options: Options) -> str | None:
        meaning = self.meaning(options)
        return meaning.role if meaning else None

    def is_generic(self, options: Options) -> bool:
        """Whether it has no name with a meaning, or one such as ``value`` that needs a basis."""
        meaning = self.meaning(options)
        if meaning is None:
            return True
        return meaning.role == "value" and getattr(meaning.quantity, "pauli", "") == "?"

    @property
    def is_swept_time(self) -> bool:
        """Whether it is a setting in a unit of time, whatever its name."""
        return self.swept and si_unit(self.unit or "") is not None

    def is_called(self, pattern: str) -> bool:
        """Whether its name matches `pattern`, apart from letter case and word breaks."""
        return re.fullmatch(pattern, re.sub(r"[\s_-]", "", self.name.lower())) is not None

    def along(self, lengths: Mapping[str, int]) -> Array:
        """Its values, repeated and arranged to run along the named axes `lengths`."""
        order = [self.dims.index(dim) for dim in lengths if dim in self.dims]
        sizes = [length if dim in self.dims else 1 for dim, length in lengths.items()]
        return np.broadcast_to(self.values.transpose(order).reshape(sizes), tuple(lengths.values()))

    def squeezed(self) -> "Variable":
        """Without its axes of length 1."""
        dims = tuple(d for d, n in zip(self.dims, self.values.shape, strict=False) if n > 1)
        return replace(self, values=self.values.squeeze(), dims=dims)


@dataclass
class Arrays:
    """The variables of a file, or of one part of it, which `stem` names.

    `unread` gives the reason for each thing that could not be read as an array. `passed_over`
    names measurements that the reader of a format left out.
    """

    source: str
    stem: str
    variables: list[Variable] = field(default_factory=list)
    unread: dict[str, str] = field(default_factory=dict)
    matlab: bool = False
    size: int = 0
    passed_over: list[str] = field(default_factory=list)

    def reserve(self, shape: tuple[int, ...], itemsize: int) -> None:
        """Count an array against the limit, before room is made for it."""
        self.size += math.prod(shape) * max(itemsize, 8)  # every number becomes a float
        check_bytes(self.size, self.source)

    def add(self, variable: Variable) -> None:
        """Keep a variable. An array of records becomes a group, with a variable for each field."""
        if len(self.variables) >= limits.VARIABLES:
            raise InputError(
                f"{self.source} has more than {limits.VARIABLES:,} variables. Save fewer."
            )
        values = joined_complex(variable.values)
        if values.dtype.names is not None:
            group = (*variable.group, variable.name) if variable.name else variable.group
            for name in values.dtype.names:
                self.add(Variable(name, values[name], group))
        elif values.dtype.kind in "SUO":
            texts = [as_text(one) for one in values.ravel().tolist()]
            if None in texts:
                self.unread[variable.path] = "holds neither numbers nor text"
            else:
                strings = np.array(texts, dtype=str).reshape(values.shape)
                self.variables.append(replace(variable, values=strings))
        elif values.dtype.kind == "m":
            numbers, unit = durations(values)
            self.variables.append(replace(variable, values=numbers, unit=unit))
        elif values.dtype.kind in "biufc":
            self.variables.append(replace(variable, values=values))
        else:
            self.unread[variable.path] = "holds neither numbers nor text"


def check_bytes(size: int, source: str) -> None:
    """Refuse a file that would unpack to more than the limit."""
    if size > limits.ARRAY_BYTES:
        raise InputError(
            f"{source} unpacks to {size >> 20:,} MB; the limit is {limits.ARRAY_BYTES >> 20} MB. "
            "Keep fewer samples."
        )


def as_text(value: object) -> str | None:
    """A string, or bytes in UTF-8 or Latin-1, as tidy text; None for anything else."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        try:
            return tidy(value.decode())
        except UnicodeDecodeError:
            return tidy(value.decode("latin-1"))
    return tidy(value) if isinstance(value, str) else None


def joined_complex(values: Array) -> Array:
    """Records of a real and an imaginary part as complex numbers; anything else as it is."""
    names = values.dtype.names or ()
    if tuple(name.lower() for name in names) in _COMPLEX_FIELDS:
        return np.asarray(values[names[0]] + 1j * values[names[1]])
    return values


def durations(values: Array) -> tuple[Array, str]:
    """NumPy's ``timedelta64`` as numbers, and their unit."""
    unit = si_unit(np.datetime_data(values.dtype)[0]) or "s"
    return np.asarray(values / np.timedelta64(1, unit)), unit  # type: ignore[call-overload]


def described(variable: Variable, attributes: Mapping[str, object]) -> Variable:
    """`variable` with the names, unit, gaps and packing that its attributes state (CF rules)."""

    def texts(keys: tuple[str, ...]) -> Iterator[str]:
        return filter(None, (as_text(attributes.get(key)) for key in keys))

    def number(key: str, default: float) -> float:
        given = np.ravel(attributes.get(key, default))  # type: ignore[call-overload]
        return given[0] if given.size == 1 and given.dtype.kind in "iuf" else default

    values = variable.values
    if values.dtype.kind in "iuf":
        gaps = (values == number("_FillValue", np.nan)) | (
            values == number("missing_value", np.nan)
        )
        values = values.astype(float)
        gaps |= np.isfinite(values) & (values > _NETCDF_FILL)
        values = np.where(gaps, np.nan, values) * number("scale_factor", 1)
        values = np.asarray(values + number("add_offset", 0))
    unit = next((one for one in texts(_UNIT_KEYS) if one.lower() not in _NO_UNIT), None)
    if unit and " since " in unit:  # dates, not times since a preparation
        return replace(variable, name=f"{variable.name} stamp", values=values)
    titles = tuple(dict.fromkeys(texts(_TITLE_KEYS)))
    return replace(variable, values=values, titles=titles, unit=unit and (si_unit(unit) or unit))


def mark_swept(variables: list[Variable], coordinates: set[str]) -> list[Variable]:
    """Mark the variables that are named as coordinates, or that give their name to an axis."""
    return [
        replace(one, swept=True) if one.name in coordinates or one.dims == (one.name,) else one
        for one in variables
    ]


def only(found: list[Variable], what: str, source: str, remedy: str) -> Variable | None:
    """The one variable that was found to hold `what`, if any. Several are refused."""
    if len(found) > 1:
        names = listing([one.path for one in found])
        raise InputError(f"{source}: each of {names} could hold the {what}. {remedy}.")
    return found[0] if found else None
