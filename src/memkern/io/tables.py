"""From the columns of a table to curves, one for each experiment, preparation and basis."""

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.calibration import (
    calibration_levels,
    find_references,
    with_references,
    without_calibration,
)
from memkern.io.columns import Roles, assign_roles, name_columns
from memkern.io.evidence import Evidence
from memkern.io.options import Options, listing
from memkern.io.parts import Part
from memkern.io.preparations import label_key, state_in_file_name
from memkern.io.quantities import BELOW_ZERO, BLOCH, Quantity
from memkern.io.repeats import codes, find_copies, rows_by_code
from memkern.io.samples import Curve
from memkern.io.times import clock_times, find_clock, read_sequences, time_unit
from memkern.io.values import is_decibel, read_values, unit_of
from memkern.io.variables import Variable
from memkern.io.vocabulary import pauli_string

_MANY_REPEATS = 10  # nobody stacks this many different traces in one table without labelling them
_SHARED = 1.5  # sweeps at each time, on average, from which they count as sharing their times
_ROUGHER = 2  # pooled repeats are no rougher than each alone; this ratio leaves room for chance
_TOO_LONG = 1.17  # the squared length of a Bloch vector that noise does not explain
_COMPANION_NOTES = {"variance": "variance of", "shots": "number of shots for"}
SEPARATE = (
    "Keep one kind with where= (--where), or fit each with --each. To read them as trajectories "
    "of one system, or as repeats, name the column 'state' or 'ignore' with columns= (--column)."
)


def _check_no_other_times(table: Part, sequence: Variable, durations: Array) -> None:
    """Refuse a column of times that says something which the sequences do not."""
    distinct = sequence.keys.max()
    for clock in table.variables:
        if (clock.is_time or clock.meaning.timelike) and clock.varies:
            # A clock on the wall tells repeats apart too, but it never shows a time twice.
            wall = distinct >= limits.LEAST_TIMES and len(clock.rows) == durations.size
            telling = codes(sequence.keys, clock.keys).max() > distinct and not wall
            if telling or not durations.any():
                raise InputError(
                    f"{table.source}: {clock} gives times that {sequence} does not. Write the "
                    "waits into the sequences, as in 'X180 5us', or name one of the two columns "
                    "'ignore' with columns= (--column)."
                )


def _read_times(table: Part, time: Variable, used: Array, options: Options) -> Array:
    """The column of times. `used` loses the rows that have none."""
    if options.times or options.time_step:
        raise InputError(
            f"{table.source} has its own times, in column {time}. Leave out times and time_step, "
            "or name that column 'ignore'."
        )
    times = table.numbers(time)
    table.refuse((times < 0) & used, time, "is negative. Count time from the preparation")
    if (lost := used & np.isnan(times)).any():
        table.doubt(f"{table.place(lost)}: values without a time were left out.")
        used[lost] = False
    return times


def _trajectory_and_basis(table: Part, roles: Roles, used: Array) -> Array:
    """A code for each row, the same for those of one preparation and one basis."""
    keys = []
    for column, note in ((roles.state, "label of the trajectory"), (roles.basis, "measured basis")):
        if column:
            column.note = note
            table.refuse((column.labels == "") & used, column, "leaves the row without a label")
            limits.check_size(column.keys.max(), 1, 2, table.source)
            keys.append(column.keys)
    return codes(*keys) if keys else np.zeros(used.shape, dtype=int)


def _find_separator(table: Part, rows: Array, settings: Array, values: Array) -> Variable | None:
    """An unread column, with few different values, that splits the rows into several sweeps.

    It is refused if it acts as a setting, and doubted if the sweeps may be repeats.
    """
    by_time = np.argsort(settings, kind="stable")
    numbering = None
    for column in table.having(""):
        sweep = column.keys[rows]
        sweeps = np.unique(sweep).size
        # Sweeps of written sequences with different numbers of pulses may share a few runs.
        if column.topic == "pulses" or not 1 < sweeps <= rows.size / limits.LEAST_TIMES:
            continue
        distinct = codes(settings, sweep).max() + 1
        in_file, in_time = np.count_nonzero(np.diff([sweep, sweep[by_time]]), axis=1)
        if distinct >= _SHARED * np.unique(settings).size:
            is_setting = distinct == rows.size and column.topic != "occasion"
        elif (column.swept or in_file < sweeps) and in_time >= 2 * sweeps:
            # These sweeps have times of their own, which overlap.
            orders = [by_time, np.lexsort((settings, sweep))]
            pooled, apart = np.nansum(np.abs(np.diff(values[:, orders])), axis=(0, 2))
            is_setting = pooled > _ROUGHER * apart
        else:
            continue
        if column.topic == "repeat":
            numbering = column
        elif is_setting:
            raise InputError(
                f"{table.source} holds several curves. Let column {column} tell them apart. "
                f"{SEPARATE}"
            )
        else:
            table.doubt(f"rows that differ in column {column} were taken for repeats. {SEPARATE}")
            return column
    return numbering


def _check_not_probabilities(curves: list[Curve], table: Part) -> None:
    """Columns called X, Y, Z sometimes hold probabilities, and their values give that away."""
    series: dict[Quantity, list[Array]] = {}
    longest = 0.0
    for curve in curves:
        square = 0.0
        for quantity, values in zip(curve.quantities, curve.numbers[0], strict=True):
            if quantity in BLOCH and (known := np.isfinite(values)).any():
                series.setdefault(quantity, []).append(values[known])
                square += np.nan_to_num(values) ** 2
        longest = np.max(square, initial=longest)
    columns = map(np.concatenate, series.values())
    # The mean of a probability is seldom outside this range, and that of a component often is.
    if len(series) > 1 and all(v.min() >= BELOW_ZERO and 0.25 < v.mean() < 0.97 for v in columns):
        message = (
            f"{listing(series)} are named like expectation values, but lie between 0 and 1 like "
            "probabilities. Say which with values='probabilities' (--values probabilities) or "
            "values='expectations' (--values expectations)."
        )
        if longest > _TOO_LONG:
            raise InputError(f"{table.source}: {message}")
        table.doubt(f"{message} They were read as expectation values.")


def _in_basis(quantities: list[Quantity], basis: str, table: Part) -> list[Quantity]:
    """What the columns hold in the rows that measure `basis`."""
    if (pauli := pauli_string(basis)) is None:
        raise InputError(
            f"{table.source}: {basis!r} is no basis. Use X, Y, Z or a string such as XZ."
        )
    measured = [quantity.in_basis(pauli) for quantity in quantities]
    if unfit := set(measured).intersection(quantities):
        raise InputError(
            f"{table.source}: beside a column for the basis, a column must hold a value, P, P0 or "
            f"P1, not {listing(unfit)}. Name one of them 'ignore' with columns= (--column)."
        )
    return measured


def _signal(roles: Roles, table: Part) -> tuple[str, str | None] | None:
    """The name and the unit of the raw signal, if that is what the table holds."""
    (column, quantity), *paired = roles.values.items()
    if not quantity.is_raw:
        return None
    if roles.basis and roles.basis.keys.any():
        raise InputError(
            f"{table.source} holds a raw signal in several bases. Calibrate it to P0 or P1, or "
            "keep one basis with where= (--where)."
        )
    unit = unit_of(column) or None
    if paired:
        return "I and Q", None if is_decibel(column) else unit
    return quantity.kind if quantity.kind in ("magnitude", "phase") else "signal", unit


def _describe(roles: Roles) -> None:
    for companions in (roles.errors, roles.shots):
        for companion in companions.values():
            owners = [owner.heading for owner, own in companions.items() if own is companion]
            what = _COMPANION_NOTES.get(companion.role, "standard error of")
            companion.note = f"{what} {listing(owners)}"


def table_curves(table: Part, options: Options) -> list[Curve]:
    """The curves in a table. They share a copy of it, which has the record of its reading."""
    table = name_columns(table, options)
    clock = find_clock(table, table.metadata, options)
    reference_columns = find_references(table)
    roles = assign_roles(table, options, timed=clock is not None)
    _describe(roles)
    signal = _signal(roles, table)
    measured = read_values(table, roles, options)
    numbers = np.stack([*measured.values()], axis=1)
    referenced = signal and reference_columns
    if referenced:
        numbers = with_references(numbers, reference_columns, table)
        signal = ("signal", None)
    values, _, shots = numbers
    used = np.isfinite(values).any(axis=0)
    group = _trajectory_and_basis(table, roles, used)
    evidence = None if roles.sequence else Evidence(table, options)
    telling = evidence.columns if evidence else []
    group = codes(group, *(column.keys for column in telling))
    unit = time_unit(roles.sequence or roles.time or clock, table)
    if roles.sequence:
        sequences, times, unit = read_sequences(
            table, roles.sequence, used, unit or options.time_unit
        )
        _check_no_other_times(table, roles.sequence, times)
        settings = codes(sequences)
    elif roles.time:
        settings = times = _read_times(table, roles.time, used, options)
    elif clock:
        settings = times = np.empty(used.shape)
        for rows in rows_by_code(group):
            times[rows] = clock_times(clock, rows.size, table)
    if not used.any():
        raise InputError(f"{table.source}: no row has both a time and a value. Fill them in.")
    single_shots = bool(np.isin(np.nan_to_num(values), (-1, 0, 1)).all())
    counted = single_shots or bool(np.isfinite(shots).any())
    cells = (column.values for column in table.variables)
    copies = used & find_copies(codes(np.where(used, group, -1), settings), cells, counted)
    if copies.any():
        table.say(f"skipped, as exact copies: {table.place(copies)}")
    kept = np.flatnonzero(used & ~copies)
    curves = []
    for rows in map(kept.take, rows_by_code(group[kept])):
        own = settings[rows]
        own_values = values[:, rows]
        separator = _find_separator(table, rows, own, own_values)
        many = rows.size >= _MANY_REPEATS * np.unique(own).size
        repeats = separator.topic == "repeat" if separator else many
        label, basis = (
            column.labels[rows[0]] if column else "" for column in (roles.state, roles.basis)
        )
        references = (1.0, -1.0) if referenced else None
        if signal or options.calibration_points:
            swept = without_calibration(own, own_values[0], table, options)
            rows = rows[swept]
            if signal and not referenced:
                references = calibration_levels(own_values[0, ~swept])
        first_row = rows[0]
        experiment = evidence.experiment(first_row, unit or options.time_unit) if evidence else None
        key = ("label", label_key(label)) if label else ("file", table.source)
        curves.append(
            Curve(
                table,
                (*key, *(column.keys[first_row] for column in telling)),
                label or table.stem,
                label or state_in_file_name(table.stem),
                times[rows],
                unit,
                _in_basis([*measured], basis, table) if basis and not signal else [*measured],
                numbers.take(rows, axis=2),
                sequences[rows] if roles.sequence else None,
                signal=signal,
                separator=separator,
                scattered=single_shots or (repeats if signal else False),
                experiment=experiment,
                references=references,
            )
        )
    if not options.values:
        _check_not_probabilities(curves, table)
    return curves
