"""Keeping the rows, the entries or the parts that the option `where` asks for."""

import re
from dataclasses import replace

from memkern.errors import InputError
from memkern.io.options import Options, listing
from memkern.io.parts import Part
from memkern.io.preparations import label_key
from memkern.io.variables import Variable, as_label

_TOTAL = re.compile(r"(?i)(?:grand )?(?:totals?|sum|mean|average|median|std\w*|min|max|count)\b.*")


def without_totals(part: Part) -> Part:
    """A table without the rows of totals that a spreadsheet adds at the end."""
    first = part.variables[0].values
    end = first.size
    for cell in reversed(first[1:]):
        if not _TOTAL.fullmatch(str(cell)) or (first == cell).sum() > 1:
            break
        end -= 1
        part.say(f"skipped, as a summary: {part.place([end])}")
    return part.take(slice(end))


def find_column(part: Part, name: str) -> Variable | None:
    """The column, the coordinate of an axis or the single value that is called `name`."""
    for variable in part.find(name):
        selects = variable in part.variables if part.is_table else len(variable.dims) == 1
        if selects or not variable.values.ndim:
            return variable
    return None


def _keep(part: Part, column: Variable, key: str) -> Part:
    rows = column.rows[key]
    if not column.values.ndim:
        return replace(part)
    if part.is_table:
        return part.take(rows)
    (dim,) = column.dims
    variables = [
        replace(v, values=v.values.take(rows, v.dims.index(dim))).squeezed() if dim in v.dims else v
        for v in part.variables
    ]
    return replace(part, variables=variables)


def select(parts: list[Part], options: Options, required: bool = True) -> list[Part]:
    """What is left of the parts. One with no such row is left out, but some row is `required`."""
    for name, wanted in (options.where or {}).items():
        key = label_key(as_label(wanted))
        columns = []
        for part in parts:
            if (column := find_column(part, name)) is None:
                raise InputError(
                    f"where: {part.source} has no column {name!r}, only {part.headings}."
                )
            columns.append((part, column))
        parts = [_keep(part, column, key) for part, column in columns if key in column.rows]
        if required and not parts:
            labels = dict.fromkeys(label for _, column in columns for label in column.labels)
            raise InputError(
                f"where: no row of {part.source} has {name} = {wanted}. That column holds "
                f"{listing(labels)}."
            )
        for part in parts:
            part.say(f"kept only what has {name} = {wanted}")
    return parts
