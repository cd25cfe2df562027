"""``memkern predict``."""

import argparse
import csv
import io
import math
import sys
from collections.abc import Iterable
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from memkern._checks import Array
from memkern._files import write_files
from memkern.band import Band
from memkern.cli._common import MODEL, parse_time
from memkern.cli.parser import POINTS
from memkern.data import limits
from memkern.data.sequence import duration, parse
from memkern.data.units import SECONDS, clean_unit, time_text
from memkern.errors import InputError, UndeterminedWarning, warn
from memkern.io.preparations import find_state
from memkern.model import Model, Scope
from memkern.modelfile import load_model
from memkern.quantum import from_bloch, named_state, to_bloch

_FAR = 10  # windows, beyond which a time is more likely a slip of units than a wish
_LONGEST_BLOCH = 1.01  # allows for components that were rounded to two digits
_FULL_DIGITS = 14  # all but round-off, for a file or a pipe
_TERMINAL_DIGITS = 6  # for a person


def _initial_state(text: str, d: int) -> Array:
    """The density matrix that `text` names, or whose Bloch vector it gives."""
    if (named := find_state(text, d)) is not None:
        return named
    if d > 2 or "," not in text:
        return named_state(text, d)  # which raises, with the names that would do
    try:
        x, y, z = map(float, text.strip("()[] ").split(","))
    except ValueError:
        raise InputError(f"A Bloch vector is three numbers, as 0.6,0,0.8, not {text!r}.") from None
    if not math.hypot(x, y, z) <= _LONGEST_BLOCH:
        raise InputError(f"The Bloch vector {text} is longer than 1, so is no state. Shorten it.")
    return from_bloch([x, y, z])


def _state_columns(states: Array, d: int) -> dict[str, Array]:
    """One or several density matrices as columns, named as :func:`memkern.load` reads them."""
    states = states.reshape(-1, d, d)
    if d == 2:
        return dict(zip("XYZ", to_bloch(states).T, strict=True))
    separator = "_" if d > 10 else ""
    columns = {}
    for i, j in combinations_with_replacement(range(d), 2):
        name = f"rho{i}{separator}{j}"
        entry = states[:, i, j]
        if i == j:
            columns[name] = entry.real
        else:
            columns |= {f"re_{name}": entry.real, f"im_{name}": entry.imag}
    return columns


def _columns(prediction: Array | Band, d: int) -> dict[str, Array]:
    """The columns of the predicted states and, of a band, then the limits of each."""
    if not isinstance(prediction, Band):
        return _state_columns(prediction, d)
    if d == 2:
        coordinates = np.reshape([prediction.real_lower, prediction.real_upper], (2, -1, 4))
        bloch = np.sqrt(2) * coordinates[..., 1:]
        # A band is cut off at ±1, where states end, unless the prediction itself is beyond that.
        end = np.abs(bloch.mean(axis=0)).clip(1)
        lower, upper = (dict(zip("XYZ", limit.T, strict=True)) for limit in bloch.clip(-end, end))
    else:
        lower, upper = (_state_columns(limit, d) for limit in (prediction.lower, prediction.upper))
    columns = _state_columns(prediction.centre, d)
    for name in lower:
        columns |= {f"{name}_lower": lower[name], f"{name}_upper": upper[name]}
    return columns


def _times(options: argparse.Namespace, model: Model, unit: str) -> Array:
    """The duration of each --sequence, or else an even grid up to --until."""
    window = model.scope.window
    if options.sequence:
        if options.until is not None or options.points != POINTS:
            raise InputError("A --sequence sets its own length, so leave out --until and --points.")
        return np.array([duration(parse(text, model.scope.time_unit)) for text in options.sequence])
    most = min(limits.LINES, limits.VALUES // model.dimension**4)
    if not 2 <= options.points <= most:
        raise InputError(f"--points must be from 2 to {most:,}, but is {options.points}.")
    if options.until is not None:
        end = parse_time(options.until, unit)
    elif window is not None:
        end = 2 * window
    else:
        raise InputError("This model records no window of data, so give --until.")
    return np.linspace(0, end, options.points)


def _warn_of_extrapolation(scope: Scope, end: float, unit: str, option: str) -> None:
    """Warn of components that were never measured, and of a time `end` far beyond the data."""
    if scope.unmeasured:
        warn(
            f"The data never measured {', '.join(scope.unmeasured)}, so the values predicted there "
            "are undetermined.",
            UndeterminedWarning,
        )
    if scope.window is not None and end > _FAR * scope.window:
        hint = f" A number without a unit in {option} is in {unit}." if unit else ""
        warn(
            f"The data end at {time_text(scope.window, unit)}, and this prediction runs "
            f"{end / scope.window:.3g} times as far.{hint}",
            UndeterminedWarning,
        )


def _csv_text(columns: dict[str, Iterable[str]]) -> str:
    text = io.StringIO()
    rows = zip(*columns.values(), strict=True)
    csv.writer(text, lineterminator="\n").writerows([columns, *rows])
    return text.getvalue()


def run(options: argparse.Namespace) -> None:
    """Write the predicted trajectory, or the state after each sequence, as CSV."""
    path = Path(options.model)
    if path.is_dir():
        path /= MODEL
    output = options.output and Path(options.output)
    if output and output.resolve() == path.resolve():
        raise InputError(f"-o would overwrite the model, {path}. Choose another name.")
    model = load_model(path)
    d = model.dimension
    unit = clean_unit(model.scope.time_unit or "")
    start = _initial_state(options.state, d)
    predictor = model.uncertainty if options.bands else model
    if predictor is None:
        raise InputError(
            f"{path} holds no uncertainty: an older version wrote it, no fit made it, or the model "
            "is too large. Fit again, or leave out --bands."
        )
    times = _times(options, model, unit)
    sequences = options.sequence
    _warn_of_extrapolation(model.scope, times.max(), unit, "--sequence" if sequences else "--until")
    cells: dict[str, Iterable[str]] = {}
    if sequences:
        cells = {"sequence": sequences, "state": [options.state] * len(sequences)}
        blocks = [_columns(predictor.after(start, text), d) for text in sequences]
    else:
        blocks = [_columns(predictor.predict(start, times), d)]

    digits = _TERMINAL_DIGITS if not output and sys.stdout.isatty() else _FULL_DIGITS
    time_heading = f"t_{unit}" if unit in SECONDS else f"t ({unit})" if unit else "t"
    cells[time_heading] = [f"{time:.{digits}g}" for time in times]
    for name in blocks[0]:
        values = np.concatenate([block[name] for block in blocks]).round(digits)
        cells[name] = [f"{value:z.{digits}g}" for value in values]
    text = _csv_text(cells)
    if output:
        write_files({output: text})
    else:
        sys.stdout.write(text)
