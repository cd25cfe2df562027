"""A named array, or a column of a table, with what its file says about it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import islice

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.units import SECONDS
from memkern.io.numerals import is_number
from memkern.io.preparations import label_key
from memkern.io.repeats import codes, rows_by_code
from memkern.io.vocabulary import MATRIX_TOPICS, UNKNOWN, Meaning, read_name, tidy

_EXAMPLES = 100  # different cells that show well enough what kind of column it is
_NO_LABEL = np.array([""], dtype=object)


@dataclass(eq=False)
class Variable:
    """An array of numbers, or of text as Python strings.

    Attributes
    ----------
    group : tuple of str
        The path of the structure or HDF5 group that holds it.
    dims : tuple of str
        The names of its axes, if the file gives them.
    titles : tuple of str
        Further names, from its attributes.
    swept : bool
        Whether the file calls it a setting, as opposed to a result.
    stated : Meaning or None
        What the option `columns` says that it holds.
    note : str
        How it was read, for the account. It is empty if it was not.
    stored_shape : tuple of int
        Its shape before it was `squeezed`.
    """

    name: str
    values: Array
    group: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    unit: str | None = None
    swept: bool = False
    stated: Meaning | None = None
    note: str = ""
    stored_shape: tuple[int, ...] = ()
    parsed: Array | None = field(default=None, init=False)  # text as numbers, once they are needed

    @classmethod
    def at(cls, path: tuple[str, ...], values: Array) -> "Variable":
        """The variable whose group and name make up `path`."""
        return cls("".join(path[-1:]), values, path[:-1])

    def __str__(self) -> str:
        return repr(self.heading)

    @property
    def path(self) -> str:
        return ".".join((*self.group, self.name))

    @property
    def numeric(self) -> bool:
        return not self.values.dtype.hasobject

    @cached_property
    def aliases(self) -> tuple[str, ...]:
        """Everything by which a user may call it."""
        return (
            self.name,
            self.path,
            "/".join((*self.group, self.name)),
            self.heading,
            *self.titles,
        )

    @cached_property
    def heading(self) -> str:
        """The first of its names that has a meaning, with its unit."""
        # Here x, y0 and so on are places on a plot, not Bloch components.
        placeholder = re.fullmatch(r"[xyz][0-9]*|data|values?", self.name)
        names = [*self.titles, self.name] if placeholder else [self.name, *self.titles]
        headings = [tidy(f"{name} ({self.unit})" if self.unit else name) for name in names]
        for heading in headings:
            meaning = read_name(heading)
            if meaning.role or (meaning.signal.part and not self.swept):
                return heading
        for name in names:  # a unit such as "probability" must not hide a name such as P1
            meaning = read_name(name)
            if meaning.role and (meaning.role != "time" or meaning.unit == self.unit):
                return name
        return headings[0]

    @property
    def own(self) -> Meaning:
        """What it holds by its name."""
        return read_name(self.heading)

    @cached_property
    def meaning(self) -> Meaning:
        """What it holds. The reading of a table may settle it otherwise."""
        if self.stated:
            return replace(self.stated, unit=self.stated.unit or self.own.unit)
        if self.topic == "labels" or (self.topic == "initial" and not self.numeric):
            return Meaning("state")
        # A setting called x is no result.
        return UNKNOWN if self.swept and self.own.is_value else self.own

    @property
    def role(self) -> str:
        return self.meaning.role

    @property
    def is_time(self) -> bool:
        return self.meaning.is_time

    @property
    def is_value(self) -> bool:
        return self.meaning.is_value

    @property
    def is_label(self) -> bool:
        """Whether it names the preparation of each row or trajectory."""
        return self.role == "state"

    @property
    def topic(self) -> str:
        return "" if self.stated else read_name(self.name).topic

    @property
    def is_matrices(self) -> bool:
        """Whether it is named and shaped like an array of states or maps."""
        return self.topic in MATRIX_TOPICS and self.values.ndim > 1

    @property
    def is_raw(self) -> bool:
        """Whether it is named like a raw signal."""
        return self.own.signal.part != "" and self.own.signal.role == "value" and not self.swept

    @property
    def is_generic(self) -> bool:
        """Whether its name does not say what was measured."""
        return not self.role or self.meaning.needs_basis

    @property
    def is_swept_time(self) -> bool:
        """Whether it is a setting in a unit of time, whatever its name."""
        return self.swept and self.unit in SECONDS

    @property
    def is_series(self) -> bool:
        """Whether it holds enough numbers for a trajectory."""
        return self.numeric and self.values.size >= limits.LEAST_TIMES

    @property
    def is_operator(self) -> bool:
        """Whether it is shaped like the matrix σx, which may be saved under the name sx."""
        return self.values.shape == (2, 2)

    @cached_property
    def examples(self) -> set[str]:
        """Some of the different entries, as text."""
        known = self.values[self.values == self.values].tolist()  # NaN differs from itself
        return set(map(as_label, islice(dict.fromkeys(known), _EXAMPLES))) - {""}

    @property
    def varies(self) -> bool:
        """Whether it holds several different numbers."""
        return sum(map(is_number, self.examples)) > 1

    @cached_property
    def texts(self) -> Array:
        """The entries as tidy text, in one dimension."""
        cells = self.values.ravel().tolist()
        return np.fromiter(map(cache(as_label), cells), dtype=object)

    @cached_property
    def labels(self) -> Array:
        """The `texts`, in which a label written only at the top of its rows is carried down."""
        written = self.texts != ""
        headings = self.texts[written]
        # If most rows repeat their label, a gap is a fault.
        if headings.size > max(written.size / 2, len(set(headings))):
            return self.texts
        return np.append(_NO_LABEL, headings)[np.cumsum(written)]

    @cached_property
    def keys(self) -> Array:
        """A code for each of the `labels`, the same however the label was typed."""
        return codes(np.fromiter(map(cache(label_key), self.labels), dtype=object))

    @cached_property
    def rows(self) -> dict[str, Array]:
        """The indices of the entries with each label, by :func:`label_key`."""
        return {label_key(self.labels[rows[0]]): rows for rows in rows_by_code(self.keys)}

    def along(self, lengths: Mapping[str, int]) -> Array:
        """Its values, repeated and arranged to run along the named axes `lengths`."""
        order = [self.dims.index(dim) for dim in lengths if dim in self.dims]
        sizes = [length if dim in self.dims else 1 for dim, length in lengths.items()]
        return np.broadcast_to(self.values.transpose(order).reshape(sizes), [*lengths.values()])

    def squeezed(self) -> "Variable":
        """Without its axes of length 1."""
        dims = tuple(d for d, n in zip(self.dims, self.values.shape, strict=False) if n > 1)
        return replace(
            self, values=self.values.squeeze(), dims=dims, stored_shape=self.values.shape
        )


def as_label(cell: object) -> str:
    """Text, bytes in UTF-8 or Latin-1, or a number as tidy text. A gap is empty."""
    if isinstance(cell, bytes):
        try:
            return tidy(cell.decode())
        except UnicodeDecodeError:
            return tidy(cell.decode("latin-1"))
    if cell is None or cell != cell:
        return ""
    return f"{cell:.15g}" if isinstance(cell, float) else tidy(str(cell))
