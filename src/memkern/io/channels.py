"""Which columns of a table hold a raw signal, where none holds a calibrated quantity."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from memkern.errors import InputError
from memkern.io.options import Options, listing
from memkern.io.parts import Part
from memkern.io.quantities import Quantity
from memkern.io.variables import Variable
from memkern.io.vocabulary import Meaning

# The columns that make a signal, the most processed first. Each is linear in the state, except a
# magnitude or phase alone, which nearly is.
_FORMS = (
    ("ratio",),
    ("signal",),
    ("I", "Q"),
    ("magnitude", "phase"),
    ("magnitude",),
    ("I",),
    ("Q",),
    ("phase",),
)
Channel = dict[str, Variable]  # the column of each part of a signal


def _free_columns(table: Part) -> list[Variable]:
    """The varying columns that have no other role, and that the file does not call settings."""
    return [
        column
        for column in table.having("", "value")
        if column.name and column.own.signal.role == "value" and column.varies and not column.swept
    ]


def _is_measured(column: Variable, table: Part) -> bool:
    """Whether a column holds numbers that do not just count the rows."""
    with suppress(InputError):
        numbers = table.numbers(column, real=False)
        return bool((np.diff(numbers[np.isfinite(numbers)]) != 1).any())
    return False


def find_channels(table: Part) -> dict[str, Channel]:
    """Each raw signal in the table, by the name of its channel."""
    named: dict[str, Channel] = {}
    for column in _free_columns(table):
        signal = column.own.signal
        if named.setdefault(signal.channel, {}).setdefault(signal.part, column) is not column:
            named[column.heading] = {signal.part: column}
    for form in _FORMS:
        channels = {
            name: {part: columns[part] for part in form}
            for name, columns in named.items()
            if set(form).issubset(columns)
            # Alone, I and Q are also names for an index and a qubit.
            if form not in (("I",), ("Q",)) or _is_measured(columns[form[0]], table)
        }
        if channels:
            return channels
    return {}


def _choose_channel(table: Part, wanted: str | None) -> Channel:
    channels = find_channels(table)
    if wanted:
        asked = table.find(wanted)
        for name, channel in channels.items():
            if name == wanted.casefold() or any(column in asked for column in channel.values()):
                return channel
        for column in asked if channels else ():
            return {column.own.signal.part or "signal": column}
    elif len(channels) == 1:
        (channel,) = channels.values()
        return channel
    elif plain := channels.pop("", None):
        others = [column for channel in channels.values() for column in channel.values()]
        table.doubt(
            f"{listing(plain.values())} was read, and {listing(others)} was not. To read another, "
            "give variable= (--variable)."
        )
        return plain
    if channels:
        names = map(repr, channels)
        raise InputError(
            f"{table.source} holds the raw signals {listing(names)}. Choose one with "
            "variable= (--variable)."
        )
    # Reading the only column of measurements as a raw signal assumes the least about it.
    measured = [column for column in _free_columns(table) if _is_measured(column, table)]
    if len(measured) != 1:
        return {}
    (column,) = measured
    table.doubt(
        f"{column} does not name a known quantity, so it was read as a raw signal, of unknown "
        "offset and gain. If it is calibrated, say what it is, as in "
        f'columns={{"{column.heading}": "P1"}} (--column "{column.heading}=P1").'
    )
    return {"signal": column}


def choose_signal(table: Part, options: Options) -> dict[Variable, Quantity]:
    """The columns of the raw signal that the table was said or is found to hold, in order."""
    stated = {c: q.kind for c in table.having("value") if (q := c.meaning.quantity) and q.is_raw}
    columns = sorted(stated, key=stated.__getitem__)  # the parts of each form are in this order
    channel = {stated[column]: column for column in columns}
    if stated and tuple(map(stated.get, columns)) not in _FORMS:
        raise InputError(
            f"{table.source}: {listing(stated)} do not make one signal. "
            "Name one column signal, or two I and Q, or magnitude and phase."
        )
    values = {}
    for part, column in (channel or _choose_channel(table, options.variable)).items():
        values[column] = quantity = Quantity(part)
        column.meaning = replace(column.meaning, role="value")
        for other in table.variables:
            signal = other.own.signal
            spread = signal.role != "value" and signal.words in ((), column.own.signal.words)
            if spread and other.role not in ("shots", "ignore"):
                other.meaning = Meaning(
                    signal.role, quantity if signal.words else None, form=column.meaning.form
                )
    return values
