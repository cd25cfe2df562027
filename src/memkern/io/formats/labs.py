"""Tables that measurement programs keep in HDF5 as one matrix, with the names elsewhere."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.data.units import si_unit
from memkern.io.variables import Variable, as_text, described

TABLE_ATTRIBUTES = ("column_names", "columns", "colnames", "names", "header")


def _column_names(attributes: Mapping[str, object]) -> list[tuple[str, object]]:
    """The name and the unit of each column, if the attributes list them."""
    for key in TABLE_ATTRIBUTES:
        names = [as_text(one) or "" for one in np.ravel(attributes.get(key, []))]  # type: ignore[call-overload]
        names = re.split(r"\s*[,;]\s*", names[0]) if len(names) == 1 else names
        if len(names) > 1 and all(names):
            units = list(np.ravel(attributes.get("units", [])))  # type: ignore[call-overload]
            units = units if len(units) == len(names) else [None] * len(names)
            return list(zip(names, units, strict=True))
    found = []
    for kind in ("Independent", "Dependent"):  # LabRAD's Data Vault
        number = 0
        while (key := f"{kind}{number}") + ".label" in attributes:
            words = (as_text(attributes.get(f"{key}.{part}")) for part in ("label", "legend"))
            found.append((" ".join(filter(None, words)), attributes.get(f"{key}.unit")))
            number += 1
    return found


def split_columns(variable: Variable, attributes: Mapping[str, object]) -> list[Variable]:
    """A variable for each column that the attributes name (PycQED, LabRAD), or else itself."""
    named, values = _column_names(attributes), variable.values
    if values.dtype.names:
        columns = [values[field] for field in values.dtype.names]
    elif values.ndim == 2:
        columns = list(values.T if values.shape[1] == len(named) else values)
    else:
        columns = []
    if not named or len(columns) != len(named):
        return [variable]
    group = (*variable.group, variable.name)
    return [
        described(Variable(name, column, group), {"units": unit})
        for (name, unit), column in zip(named, columns, strict=True)
    ]


def _labber(found: dict[str, Array]) -> list[Variable]:
    """The channels of a Labber log, whose matrix is (inner step, channel, outer steps)."""
    units = dict(
        zip(found.get("Channels.name", ()), found.get("Channels.unitPhys", ()), strict=False)
    )
    stepped = set(found.get("Step list.channel_name", ()))
    channels: dict[str, Array] = {}
    names, parts = found["Data.Channel names.name"], found["Data.Channel names.info"]
    for name, part, values in zip(names, parts, found["Data.Data"].swapaxes(0, 1), strict=True):
        channels[name] = channels.get(name, 0) + values.T.ravel() * (
            1j if part == "Imaginary" else 1
        )
    variables = []
    for name, values in channels.items():
        unit = str(units.get(name, ""))
        title = str(name).rpartition(" - ")[2]  # what follows the instrument's name
        variable = Variable(str(name), values, dims=("entry",), titles=(title,))
        variables.append(
            replace(variable, unit=si_unit(unit) or unit or None, swept=name in stepped)
        )
    return variables


def _labber_leftovers(variables: list[Variable]) -> list[str]:
    """What a Labber file holds besides the scalar channels of its first log."""
    tops = dict.fromkeys(one.group[0] for one in variables if one.group)
    # Each trace comes with its length (_N) and its axis (_t0dt), and all share a time stamp.
    traces = [
        f"the vector trace {one.name!r}"
        for one in variables
        if one.group == ("Traces",) and not re.search(r"_N$|_t0dt$|^Time stamp$", one.name)
    ]
    return traces + [f"the further log {top}" for top in tops if re.fullmatch(r"Log_[0-9]+", top)]


def _pandas_frames(variables: list[Variable]) -> list[Variable]:
    """The columns that ``DataFrame.to_hdf`` keeps in blocks of one type each."""
    found = {(one.group, one.name): one for one in variables}
    columns = []
    for one in variables:
        items = found.get((one.group, one.name.replace("_values", "_items")))
        if re.fullmatch(r"block[0-9]+_values", one.name) and items and one.values.ndim == 2:
            pairs = zip(items.values, one.values.T, strict=True)
            columns += [Variable(str(name), values, one.group) for name, values in pairs]
        elif one.name == "axis1" and one.titles and one.titles != ("N.",):  # a named index
            columns.append(replace(one, name=one.titles[0], titles=()))
    return columns


def gather_tables(variables: list[Variable], passed_over: list[str]) -> list[Variable]:
    """The columns of a file from Labber or pandas; the variables of any other as they are.

    Measurements that are left out are added to `passed_over`.
    """
    found = {one.path: one.values for one in variables}
    if {"Data.Data", "Data.Channel names.name", "Data.Channel names.info"} <= set(found):
        passed_over += _labber_leftovers(variables)
        return _labber(found)
    if any(one.name == "block0_items" for one in variables):
        return _pandas_frames(variables)
    return variables
