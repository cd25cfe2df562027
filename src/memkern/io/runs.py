"""Tables of runs: those with a column called sequence.

The reader of trajectories does most of the work. Each distinct sequence is given a number, which
stands in for the time, so labels, bases, counts, errors and copies are all read in the usual way.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.data.runs import BASES, Runs, common_unit
from memkern.data.sequence import has_pulses, parse, written_units
from memkern.data.units import si_unit
from memkern.errors import InputError
from memkern.io.headers import read_name, sequence_name
from memkern.io.merge import complete_errors, shot_error
from memkern.io.numerals import is_number
from memkern.io.options import Account, Options, listing, option
from memkern.io.preparations import find_state, stated_states
from memkern.io.quantities import Block, Quantity
from memkern.io.samples import filter_rows, table_blocks
from memkern.io.table import Table
from memkern.io.variables import Arrays

# Beside a column for the basis, these name the outcomes +1 and −1, whatever the basis is.
_OUTCOME = re.compile(
    r"(?i)(?:(counts?|cts|n)|(p|prob))?[ _(]*(?:(plus|\+1?|up)|minus|-1?|down)\)?"
)
_ROUNDING = 5e-5  # of a probability that was written with four decimals


class LoadedRuns(Runs):
    """Runs that :func:`memkern.load` read from files.

    Attributes
    ----------
    account : str
        How each file and column was read, and what was assumed.
    """

    account: str = ""


def _names(table: Table, options: Options) -> list[str]:
    """The name of each column, or what the option `columns` says that it holds."""
    if options.columns is not None and not isinstance(options.columns, Mapping):
        return list(options.columns) if len(options.columns) == len(table.columns) else []
    stated = {table.find(name): str(meant) for name, meant in (options.columns or {}).items()}
    return [stated.get(column, name) for column, name in enumerate(table.names or ())]


def _plays(text: str) -> bool:
    try:
        return has_pulses(parse(text, "s"))
    except InputError:
        return False


def runs_table(content: Table | Arrays, options: Options) -> Table | None:
    """The content as a table, if it holds runs.

    Beside a column of times, a column called sequence may be a mere label, such as "Ramsey" or a
    number. It then counts only if it holds pulses.
    """
    if isinstance(content, Arrays):
        texts = [one for one in content.variables if sequence_name(one.name) and not one.numeric]
        if not texts:
            return None
        count = texts[0].values.size
        kept = {
            one.heading: one.values.ravel() for one in content.variables if one.values.size == count
        }
        for one in content.variables:
            if one.name == "counts" and one.values.shape == (count, 2):
                kept |= {"counts_0": one.values[:, 0], "counts_1": one.values[:, 1]}
        columns = [
            cells if cells.dtype.kind in "iufc" else list(map(str, cells))
            for cells in kept.values()
        ]
        content = Table(
            content.source, content.stem, list(kept), columns, np.arange(1, count + 1), "entry"
        )
    names = _names(content, options)
    found = [column for column, name in enumerate(names) if sequence_name(name)]
    timed = any(getattr(read_name(name), "role", None) == "time" for name in names)
    if timed or options.times is not None or options.time_step is not None:
        return (
            content if any(_plays(text) for i in found for text in set(content.texts(i))) else None
        )
    return content if found else None


def _sequences(table: Table, column: int, unit: str | None) -> tuple[list[str], str | None]:
    """The text in each row, checked, and the unit of time."""
    texts = table.texts(column)
    # A spreadsheet writes a plain wait as a number, with its own decimal mark.
    if (plain := np.flatnonzero([is_number(text) for text in texts])).size:
        for row, wait in zip(plain.tolist(), table.take(plain).numbers(column), strict=True):
            texts[row] = f"{wait:.15g}"
    first = {text: row for row, text in reversed(list(enumerate(texts)))}
    written = next((one for text in texts for one in written_units(text) if one), None)
    for text, row in sorted(first.items(), key=lambda item: item[1]):
        try:
            parse(text, unit or written)
        except InputError as error:
            raise InputError(f"{table.place(row, column)}: {error}") from None
    try:
        return texts, unit or common_unit(texts)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None


def _numbered(
    table: Table, names: list[str], column: int, codes: Array
) -> tuple[Table, dict[str, str]]:
    """The table with `codes` in place of the sequences, and how to read its columns."""
    own = table.names or [f"column {i + 1}" for i in range(len(names))]
    meanings = {mine: meant for mine, meant in zip(own, names, strict=True) if mine != meant}
    based = any(getattr(read_name(name), "role", None) == "basis" for name in names)
    for mine, name in zip(own, names, strict=True):
        if based and (found := _OUTCOME.fullmatch(name)):
            meanings[mine] = ("P" if found[2] else "counts_") + ("0" if found[3] else "1")
    meanings[own[column]] = "t"
    columns = [codes if i == column else cells for i, cells in enumerate(table.columns)]
    return replace(table, names=own, columns=columns), meanings


def _along(quantity: Quantity, source: str) -> tuple[str, float, float]:
    """The basis of a quantity, and the a and b for which its expectation value is a·value + b."""
    scales = {"mean": (1.0, 0.0), "plus": (2.0, -1.0), "minus": (-2.0, 1.0)}
    if quantity.pauli in tuple(BASES) and quantity.kind in scales:
        return quantity.pauli, *scales[quantity.kind]
    if quantity.kind == "re" and quantity.entry in ((0, 0), (1, 1)) and not quantity.qubits:
        return "Z", *scales["minus" if quantity.entry[0] else "plus"]
    raise InputError(
        f"{source}: runs hold one qubit's X, Y or Z, as values, probabilities or counts, and not "
        f"{'a raw signal' if quantity.is_raw else quantity}. Convert that column, or name it "
        "'ignore'."
    )


def _initial(block: Block, options: Options, count: int, index: int) -> Array:
    if options.initial is not None and options.initial is not False:
        return np.asarray(stated_states(options.initial, count, 2)[index])
    if (state := find_state(block.name or "", 2)) is None:
        cause = (
            f"{block.name!r} names no state" if block.name else "nothing names the initial state"
        )
        raise InputError(
            f"{block.source}: {cause}. Put 0, 1, +, -, +i or -i in a column called state, or give "
            f"{option('initial', '+')}."
        )
    return state


def _block_runs(
    block: Block, texts: list[str], state: Array, weighted: bool, unit: str | None
) -> list[Runs]:
    """The runs in a block. Of two columns for one basis, such as P0 and P1, one is enough."""
    parts, taken = [], {letter: np.zeros(len(block.times), bool) for letter in BASES}
    for c, quantity in enumerate(block.quantities):
        basis, slope, offset = _along(quantity, block.source)
        rows = ~np.isnan(block.values[:, c]) & ~taken[basis]
        taken[basis] |= rows
        if not rows.any():
            continue
        found, errors, shots = (one[rows, c] for one in (block.values, block.errors, block.shots))
        values, sequences = slope * found + offset, [texts[round(k)] for k in block.times[rows]]
        sigma = abs(slope) * np.where(errors > 0, errors, shot_error(found, shots, quantity))
        runs = Runs(
            sequences,
            state,
            basis,
            values=values,
            sigma=sigma if weighted else None,
            time_unit=unit,
        )
        # Shots and a value that is a whole count of them have the likelihood of counts.
        plus = shots * (1 + values) / 2
        whole = (
            (np.abs(plus - plus.round()) <= _ROUNDING * shots)
            & (np.abs(values) <= 1)
            & ~(errors > 0)
        )
        if (whole := whole & (shots % 1 == 0)).any():
            counts = np.column_stack([plus.round(), shots - plus.round()])
            runs = runs.with_counts(np.where(whole[:, None], counts, np.nan))
        parts.append(runs)
    return parts


def table_runs(table: Table, options: Options, account: Account) -> Runs:
    """The runs in a table, grouped by initial state and basis."""
    table = filter_rows(table, options, account)
    names = _names(table, options)
    found = [i for i, name in enumerate(names) if sequence_name(name)]
    column, *rivals = [i for i in found if any(map(_plays, set(table.texts(i))))] or found
    if rivals:
        raise InputError(
            f"{table.source}: the columns {listing([i + 1 for i in (column, *rivals)])} could each "
            "hold the sequences. Keep one."
        )
    own, stated = getattr(sequence_name(names[column]), "unit", None), options.time_unit
    stated = stated and (si_unit(stated) or stated)
    texts, unit = _sequences(table, column, own or stated)
    distinct = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    codes = np.array([distinct[text] for text in texts], dtype=float)
    numbered, meanings = _numbered(table, names, column, codes)
    told = Account(doubts=account.doubts)
    plain = replace(options, columns=meanings, where=None, times=None, time_step=None)
    unread = dict.fromkeys((n for n in options.where or () if read_name(n) is None), "ignore")
    blocks = table_blocks(numbered, replace(plain, columns=unread | meanings), told)
    if "" in distinct and any((block.times == distinct[""]).any() for block in blocks):
        raise InputError(
            f"{table.place(texts.index(''), column)}: the sequence is empty. Fill it in, or write "
            "0 for a measurement straight after the preparation."
        )
    for line in told.lines:
        line = re.sub(
            r"  time(, in \S+)?$", "  pulse sequence" + (f", times in {unit}" if unit else ""), line
        )
        if any("basis of the" in one for one in told.lines):
            line = line.replace("population ρ00", "outcome +1").replace(
                "population ρ11", "outcome −1"
            )
        account.say(line.replace("label of the trajectory", "initial state"))
    told = Account(doubts=account.doubts)
    weighted, keys = complete_errors(blocks, told), list(dict.fromkeys(b.key for b in blocks))
    parts: list[Runs] = []
    for block in blocks:
        state = _initial(block, options, len(keys), keys.index(block.key))
        parts += _block_runs(block, list(distinct), state, weighted, unit)
    runs = Runs.join(*parts)
    counted = runs.counts is not None and not np.isnan(runs.counts).any()
    account.lines += ["The counts are fitted by their own likelihood."] if counted else told.lines
    return runs.in_unit(stated) if stated else runs
