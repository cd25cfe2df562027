"""Tables that programs keep in HDF5 as matrices, with the names of the columns elsewhere."""

import pickletools
import re
from itertools import count, takewhile

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.formats.attributes import Attributes, described, texts
from memkern.io.options import listing
from memkern.io.parts import Part
from memkern.io.variables import Variable, as_label

_NAME_KEYS = ("column_names", "columns", "colnames", "names", "header")
_LABBER = ("Data.Channel names.name", "Data.Channel names.info", "Data.Data")
# Each trace comes with its length (_N) and its axis (_t0dt), and all share a time stamp.
_LABBER_TRACE = re.compile(r"(?m)^Traces\.(?!Time stamp$|.*_N$|.*_t0dt$)(.+)")
_LABBER_LOG = re.compile(r"(?m)^Log_[0-9]+")
_PICKLED_CELLS = ("SHORT_BINUNICODE", "BINUNICODE", "NONE", "BINFLOAT", "BININT1", "BININT2")


def _column_names(attributes: Attributes) -> tuple[list[str], list[str]]:
    """The names of the columns, if the attributes list them, and their units."""
    for key in _NAME_KEYS:
        names = texts(attributes, key)
        names = re.split(r"\s*[,;]\s*", names[0]) if len(names) == 1 else names
        if len(names) > 1 and all(names):
            return names, texts(attributes, "units")
    keys = [  # LabRAD's Data Vault
        key
        for kind in ("Independent", "Dependent")
        for key in takewhile(
            lambda k: f"{k}.label" in attributes, map(f"{kind}{{}}".format, count())
        )
    ]
    names = [" ".join(texts(attributes, f"{key}.label", f"{key}.legend")) for key in keys]
    return names, ["".join(texts(attributes, f"{key}.unit")) for key in keys]


def split_columns(variable: Variable, attributes: Attributes) -> dict[Variable, Attributes]:
    """A variable for each column that the attributes name (PycQED, LabRAD), or else itself."""
    names, units = _column_names(attributes)
    values = variable.values
    columns = [values[field] for field in values.dtype.names or ()]
    if names and values.ndim == 2 and not columns:
        columns = list(values.T if len(values.T) == len(names) else values)
    if not names or len(columns) != len(names):
        return {variable: attributes}
    units = units if len(units) == len(names) else [""] * len(names)
    return {
        Variable(name, column, (*variable.group, variable.name)): {"units": unit}
        for name, unit, column in zip(names, units, columns, strict=True)
    }


def gather_labber(part: Part) -> None:
    """Reduce a Labber log to its channels, whose matrix is (inner step, channel, outer steps)."""
    arrays = {variable.path: variable.values for variable in part.variables}
    if any(path not in arrays for path in _LABBER):
        return
    paths = "\n".join([*arrays, *part.unread])
    others = [f"the vector trace {name!r}" for name in _LABBER_TRACE.findall(paths)]
    others += dict.fromkeys(f"the further log {log}" for log in _LABBER_LOG.findall(paths))
    if others:
        part.doubt(
            f"not read: {listing(others)}. To fit such data, export them to a file of their own, "
            "with one row for each time."
        )
    names, kinds, matrix = (arrays[path] for path in _LABBER)
    channels: dict[str, Array] = {}
    for name, kind, values in zip(names, kinds, matrix.swapaxes(0, 1), strict=True):
        factor = 1j if kind == "Imaginary" else 1
        channels[name] = channels.get(name, 0) + factor * values.T.ravel()
    listed = (arrays.get(f"Channels.{field}", ()) for field in ("name", "unitPhys"))
    units = dict(zip(*listed, strict=False))
    stepped = set(arrays.get("Step list.channel_name", ()))
    part.variables = [
        described(
            Variable(name, values, dims=("entry",), swept=name in stepped),
            {"name": name.split(" - ")[-1], "unit": units.get(name)},  # without the instrument
        )
        for name, values in channels.items()
    ]


def _pickled_cells(pickled: bytes) -> Array:
    """The strings and numbers in a pickled array. Its codes are only listed, and never run."""
    memo: list[object] = []
    cells: list[object] = []
    last: object = None
    inside = False
    for code, argument, _ in pickletools.genops(pickled):
        if code.name == "MEMOIZE":
            memo.append(last)
        elif inside and code.name in (*_PICKLED_CELLS, "BINGET", "LONG_BINGET"):
            cells.append(memo[argument] if "GET" in code.name else argument)  # type: ignore[index]
        inside = inside or code.name == "EMPTY_LIST"
        last = argument
    return np.array(cells, dtype=object)


def pandas_columns(arrays: dict[Variable, Attributes], part: Part) -> dict[Variable, Attributes]:
    """The columns that ``DataFrame.to_hdf`` keeps in blocks of one type each, and its index."""
    by_path = {variable.path: variable.values for variable in arrays}
    columns: dict[Variable, Attributes] = {}
    for variable, attributes in arrays.items():
        values = variable.values
        if "values_block_0" in (values.dtype.names or ()):
            raise InputError(
                f"{part.file} holds a table of pandas, whose column names are pickled. Read it "
                "with pandas.read_hdf, and pass the DataFrame to memkern.load."
            )
        # A block has the names of its columns beside it, and a level of an index has its codes.
        beside = by_path.get(
            re.sub(r"_values$", "_items", variable.path).replace("_level", "_label")
        )
        if re.fullmatch(r"block[0-9]+_values", variable.name) and beside is not None:
            names = list(map(as_label, beside))
        elif re.fullmatch(r"axis1(_level[0-9]+)?", variable.name) and variable.titles:
            names = [] if "N." in variable.titles else [variable.titles[0]]  # None, once pickled
            values = values if variable.name == "axis1" else values[beside]
        else:
            continue
        if values.dtype.hasobject:
            values = _pickled_cells(values[0].tobytes())
        for kind in texts(attributes, "value_type", "kind"):
            if kind.startswith("timedelta64"):
                values = values.view(kind if "[" in kind else "timedelta64[ns]")
        for name, cells in zip(names, values.reshape(-1, len(names) or 1).T, strict=False):
            columns[Variable(name, cells, variable.group)] = {}
    return columns
