"""``memkern predict``."""

import argparse
import csv
import io
import sys
from pathlib import Path

import numpy as np

from memkern._checks import Array
from memkern._files import write_files
from memkern.cli._common import parse_time
from memkern.data import limits
from memkern.data.units import SECONDS, clean_unit, time_text
from memkern.errors import InputError, UndeterminedWarning, warn
from memkern.io.preparations import find_state
from memkern.modelfile import load_model
from memkern.quantum import from_bloch, named_state, to_bloch

_FAR = 10  # windows, beyond which a time is more likely a slip of units than a wish


def _state(text: str, d: int) -> Array:
    if (named := find_state(text, d)) is not None:
        return named
    if d > 2 or "," not in text:
        return named_state(text, d)  # which raises, with the names that would do
    try:
        x, y, z = map(float, text.strip("()[] ").split(","))
    except ValueError:
        raise InputError(f"A Bloch vector is three numbers, as 0.6,0,0.8, not {text!r}.") from None
    if not np.hypot(np.hypot(x, y), z) <= 1.01:
        raise InputError(f"The Bloch vector {text} is longer than 1, so is no state. Shorten it.")
    return from_bloch([x, y, z])


def _columns(states: Array) -> dict[str, Array]:
    """Named as :func:`memkern.load` would read them."""
    d = states.shape[-1]
    if d == 2:
        return dict(zip("XYZ", to_bloch(states).T, strict=True))
    columns: dict[str, Array] = {}
    for i, j in zip(*np.triu_indices(d), strict=True):
        name, entry = f"rho{i}{'_' * (d > 10)}{j}", states[:, i, j]
        columns |= (
            {name: entry.real} if i == j else {f"re_{name}": entry.real, f"im_{name}": entry.imag}
        )
    return columns


def run(options: argparse.Namespace) -> None:
    """Write the predicted trajectory as CSV."""
    path = Path(options.model)
    path = path / "model.json" if path.is_dir() else path
    if options.output is not None and Path(options.output).resolve() == path.resolve():
        raise InputError(f"-o would overwrite the model, {path}. Choose another name.")
    model = load_model(path)
    scope, unit = model.scope, clean_unit(model.scope.time_unit or "") or None
    start = _state(options.state, model.dimension)
    most = min(limits.LINES, limits.VALUES // model.dimension**4)
    if not 2 <= options.points <= most:
        raise InputError(f"--points must be from 2 to {most:,}, but is {options.points}.")
    if options.until is None and scope.window is None:
        raise InputError("This model records no window of data, so give --until.")
    end = 2 * (scope.window or 0) if options.until is None else parse_time(options.until, unit)
    if scope.window is not None and end > _FAR * scope.window:
        warn(
            f"The data end at {time_text(scope.window, unit)}, and this prediction runs "
            f"{end / scope.window:.3g} times as far."
            + (f" A bare number after --until is in {unit}." if unit else ""),
            UndeterminedWarning,
        )
    if scope.unmeasured:
        warn(
            f"The data never measured {', '.join(scope.unmeasured)}, so the values predicted there "
            "are undetermined.",
            UndeterminedWarning,
        )
    times = np.linspace(0, end, options.points)
    columns = _columns(model.predict(start, times))
    clock = "t" if not unit else f"t_{unit}" if unit in SECONDS else f"t ({unit})"
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([clock, *columns])
    table = np.column_stack([times, np.round(list(columns.values()), 14).T + 0])
    writer.writerows([f"{value:.14g}" for value in row] for row in table)
    if options.output is None:
        sys.stdout.write(text.getvalue())
    else:
        write_files({Path(options.output): text.getvalue()})
