"""The measured values in a table, with their errors and shots, as fractions and real numbers."""

import re
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.columns import Roles
from memkern.io.options import Options, listing
from memkern.io.parts import Part
from memkern.io.quantities import Quantity
from memkern.io.variables import Variable

# Margins beyond a quantity's bounds, as fractions of its range.
_REFUSED = 0.3  # no noise or readout correction carries a value this far
_SUSPECT = 0.02  # readout correction often carries one this far
_SUSPECT_FRACTION = 0.1  # of the values; fewer are bad samples, which the fit deals with
_TINY = 0.02  # a state that stays this close to zero throughout is more likely volts
_FULL_TURN = 6.284  # 2π, rounded up as a file might
_NEPERS = np.log(10) / 20  # in a decibel of amplitude
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
# Two units that differ only in their prefixes, such as "mV Volts".
_CONVERTIBLE = re.compile(r"([kmuμnp]?)(.+?)(?:olts?)? ([kmuμnp]?)(?i:\2)(?:olts?)?")
_AS_SIGNAL = (
    "If it is a raw signal, such as volts or a fluorescence ratio, name the column signal with "
    'columns={"its name": "signal"} (--column "its name=signal")'
)
_FORMS = {"counts": ", as counts", "percent": ", in per cent", "": ""}


def unit_of(column: Variable) -> str:
    """The unit of a raw signal, as the option `columns` or else the file gives it."""
    return column.meaning.signal.unit or column.own.signal.unit or ""


def _factor(column: Variable, reference: Variable, table: Part) -> float:
    """What takes a column to the unit of `reference`. A column that names no unit has that one."""
    own, wanted = map(unit_of, (column, reference))
    if own in ("", wanted) or not wanted:
        return 1.0
    if match := _CONVERTIBLE.fullmatch(f"{own} {wanted}"):
        own, _, wanted = match.groups()
        return _PREFIXES[own] / _PREFIXES[wanted]
    raise InputError(
        f"{table.source}: {column} and {reference} have different units. Convert one of them."
    )


def _fractions(table: Part, column: Variable, numbers: Array, form: str, shots: Array) -> Array:
    """Counts or per cent as fractions. Cells with their own per cent signs are those already."""
    if not form or "%" in "".join(column.examples):
        return numbers
    return numbers / (shots if form == "counts" else 100)


def _counts(
    table: Part, roles: Roles, column: Variable, shots: Array, options: Options
) -> tuple[Array, Array]:
    """A column of counts and their shots, which are the sum of all outcomes if all are given."""
    quantity = roles.values[column]
    outcomes = {
        other: table.numbers(other)
        for other, named in roles.values.items()
        if other.meaning.form == "counts" and named.pauli == quantity.pauli
    }
    counts = outcomes[column]
    unknown = np.isnan(shots)
    if quantity.is_raw:  # counts of photons need no total
        return counts, np.fmax(shots, 1) if unknown.all() else shots
    if len(outcomes) > 1:
        total = np.nansum([*outcomes.values()], axis=0)
        levels = max(options.levels or 2, *(roles.values[other].levels for other in outcomes))
        complete = len(outcomes) >= (2 if quantity.pauli else levels)
        strict = sum(outcomes.values())  # NaN if any outcome is missing
        differing = complete & (np.abs(strict - shots) > 0.5)
        if differing.any():
            table.doubt(
                f"{table.place(differing)}: {listing(outcomes)} do not add up to the shots, as "
                "after post-selection, so their sum was used. If the other shots found a further "
                "level, give levels= (--levels)."
            )
        # Qiskit leaves out an outcome that never came, and then the others make the usual total.
        usual = np.fmin.reduce(strict, initial=total.max())
        table.refuse(
            unknown & np.isnan(counts) & (total > 0) & (total < usual),
            column,
            "leaves a count out, and the row has fewer shots than the others. Fill it in, with 0 "
            "if that outcome never came, or empty the whole row",
        )
        counts = np.where(unknown, np.nan_to_num(counts), counts)
        return counts, np.where(unknown | differing, np.where(total > 0, total, np.nan), shots)
    fault = "is a count, but its number of shots is unknown. Give shots= (--shots)"
    table.refuse(np.isfinite(counts) & unknown, column, fault)
    return counts, shots


def _is_single_shot(values: Array, spread: Array, quantity: Quantity) -> bool:
    """Whether `spread` is within 15% of the standard deviation of single shots."""
    low, high = quantity.bounds
    binomial = np.sqrt(np.maximum((values - low) * (high - values), 0))
    known = (binomial > 0.1 * (high - low)) & np.isfinite(spread)
    return bool(known.any() and 0.85 < np.median(spread[known] / binomial[known]) < 1.15)


def _read_column(table: Part, roles: Roles, column: Variable, options: Options) -> list[Array]:
    """The values in a column, their errors and their shots."""
    quantity = roles.values[column]
    form = column.meaning.form
    values = table.numbers(column, real=quantity.kind not in ("entry", "signal", "ratio"))
    described = quantity.in_basis("?") if roles.basis else quantity
    column.note = f"{described.describe()}{_FORMS[form]}"
    there = np.isfinite(values)
    errors = np.full(there.shape, np.nan)
    shots = np.full(there.shape, options.shots or np.nan)
    if companion := roles.shots.get(column):
        shots = table.numbers(companion)
        table.refuse((shots < 1) & there, companion, "is no number of shots")
    if form == "counts":
        values, shots = _counts(table, roles, column, shots, options)
    values = _fractions(table, column, values, form, shots)
    if companion := roles.errors.get(column):
        spread = table.numbers(companion)
        table.refuse((spread < 0) & there, companion, "is a negative error. Correct it")
        if companion.role == "variance":
            spread = np.sqrt(np.abs(spread))
        elif quantity.is_raw:
            spread *= _factor(companion, column, table)
        errors = _fractions(table, companion, spread, companion.meaning.form or form, shots)
        if (
            companion.role != "error"
            and not quantity.is_raw
            and _is_single_shot(values.real, errors, quantity)
        ):
            fault = (
                "is the spread of single shots, not the error of their mean. Give their number "
                "with shots= (--shots)"
            )
            table.refuse(np.isnan(shots) & there, companion, fault)
            table.say(f"{companion} is the spread of single shots: errors follow from shots")
            errors *= np.nan
    return [values, errors, shots]


def _check_range(
    table: Part, column: Variable, quantity: Quantity, values: Array, errors: Array
) -> None:
    """Refuse a value far outside its quantity's range, and doubt many that lie a little outside."""
    low, high = quantity.bounds
    span = high - low
    bounds = f"{low:g} to {high:g}, the range of {quantity}"
    excess = np.abs(values - low - span / 2) - span / 2
    outside = excess > span * _SUSPECT
    if not outside.any():
        return
    signed = "If these are expectation values, give values='expectations' (--values expectations). "
    table.refuse(
        excess > span * _REFUSED + 3 * np.nan_to_num(errors).clip(0, _REFUSED),
        column,
        f"is far outside {bounds}. {signed if quantity.kind == 'plus' else ''}Name a column of "
        "counts or per cent so, as counts_X or 'P_X (%)', and leave the cell of a missing value "
        f"empty. {_AS_SIGNAL}",
    )
    # Where no error is stated, the scatter from one row to the next stands in for it.
    known = values[np.isfinite(values)]
    noise = np.where(errors > 0, errors, np.median(np.abs(np.diff(known, prepend=0))))
    if (outside & (excess > 3 * noise)).sum() >= max(3, _SUSPECT_FRACTION * known.size):
        table.doubt(
            f"many values in {column} lie outside {bounds}, by more than their noise. {_AS_SIGNAL}."
        )


def _complex_signal(table: Part, read: dict[Variable, list[Array]], kind: str) -> list[Array]:
    """I + iQ from a pair of columns, its errors in the same form, and its shots."""
    (first, (values, errors, shots)), (second, (others, other_errors, _)) = read.items()
    if kind == "I":
        factor = _factor(second, first, table)
        # An error given for only one of I and Q serves both.
        pair = [errors, factor * other_errors]
        of_i, of_q = np.where(np.isnan(pair), pair[::-1], pair)
        return [values + 1j * factor * others, of_i + 1j * of_q, shots]
    if is_decibel(first):
        values = np.exp(_NEPERS * values)
        errors = errors * values * _NEPERS
    unit = unit_of(second).lower()
    degrees = "rad" not in unit
    if not unit.startswith(("deg", "°", "rad")):
        degrees = np.nanmax(np.abs(others)) > _FULL_TURN
        table.doubt(
            f"{second} has no unit, and was taken to be in {'degrees' if degrees else 'radians'}. "
            f'To say which, give columns={{"{second.heading}": "phase_deg"}} or "phase_rad" '
            f'(--column "{second.heading}=phase_deg").'
        )
    return [values * np.exp(1j * (np.radians(others) if degrees else others)), errors, shots]


def is_decibel(column: Variable) -> bool:
    return unit_of(column).lower() in ("db", "dbm", "dbv")


def read_values(table: Part, roles: Roles, options: Options) -> dict[Quantity, list[Array]]:
    """Each quantity with its values, errors and shots (N,), which are NaN where not known.

    Only a raw signal may be complex. If its errors are real, they hold for both I and Q.
    """
    read = {column: _read_column(table, roles, column, options) for column in roles.values}
    (column, first), *paired = roles.values.items()
    if first.is_raw:
        return {first: _complex_signal(table, read, first.kind) if paired else read[column]}
    measured = {}
    for column, (values, errors, shots) in read.items():
        quantity = roles.values[column]
        _check_range(table, column, quantity, values, errors)
        if quantity.kind == "entry":
            quantity, imaginary = (replace(quantity, kind=kind) for kind in ("re", "im"))
            if imaginary in roles.values.values():
                pass  # another column holds it
            elif np.iscomplexobj(values):
                measured[imaginary] = [values.imag + 0 * values.real, errors, shots]
            else:
                table.doubt(
                    f"column {column} holds real numbers, which were read as {quantity}. To say "
                    f"so, name it re_{column.heading}."
                )
        measured[quantity] = [values.real, errors, shots]
    largest = np.fmax.reduce(np.abs([values for values, _, _ in read.values()]), axis=None)
    if 0 < largest < _TINY and not (roles.shots or any(column.meaning.form for column in read)):
        table.doubt(
            f"no value in {listing(read)} exceeds {largest:.2g}, where those of a state reach "
            "about 1. If they are a raw signal, such as volts, name the column signal."
        )
    return measured
