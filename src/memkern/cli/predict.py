"""``memkern predict``."""

import argparse
import csv
import io
import sys
from pathlib import Path

import numpy as np

from memkern._checks import Array
from memkern._files import write_files
from memkern.band import Band
from memkern.cli._common import parse_time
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


def _limits(band: Band, d: int) -> dict[str, Array]:
    """The lower and the upper limit of each column."""
    if d == 2:
        lower, upper = (
            np.sqrt(2) * np.atleast_2d(v)[:, 1:].T for v in (band.real_lower, band.real_upper)
        )
        # A band is cut off where states end, unless the prediction itself has left them.
        end = np.abs(lower + upper).clip(2) / 2
        low, high = (dict(zip("XYZ", v.clip(-end, end), strict=True)) for v in (lower, upper))
    else:
        low, high = (_columns(v.reshape(-1, d, d)) for v in (band.lower, band.upper))
    return {f"{k}_{side}": v[k] for k in low for side, v in (("lower", low), ("upper", high))}


def _table(model: Model, found: Array | Band) -> dict[str, Array]:
    d = model.dimension
    if isinstance(found, Band):
        return _columns(found.centre.reshape(-1, d, d)) | _limits(found, d)
    return _columns(found.reshape(-1, d, d))


def _warn_if_far(end: float, scope: Scope, unit: str | None, where: str) -> None:
    if scope.window is not None and end > _FAR * scope.window:
        warn(
            f"The data end at {time_text(scope.window, unit)}, and this prediction runs "
            f"{end / scope.window:.3g} times as far."
            + (f" A bare number {where} is in {unit}." if unit else ""),
            UndeterminedWarning,
        )


def _times(options: argparse.Namespace, model: Model, unit: str | None) -> Array:
    window, most = model.scope.window, min(limits.LINES, limits.VALUES // model.dimension**4)
    points = options.points
    if not 2 <= points <= most:
        raise InputError(f"--points must be from 2 to {most:,}, but is {points}.")
    if options.until is None and window is None:
        raise InputError("This model records no window of data, so give --until.")
    end = 2 * (window or 0) if options.until is None else parse_time(options.until, unit)
    return np.linspace(0, end, points)


def run(options: argparse.Namespace) -> None:
    """Write the predicted trajectory, or the state after each sequence, as CSV."""
    path = Path(options.model)
    path = path / "model.json" if path.is_dir() else path
    if options.output is not None and Path(options.output).resolve() == path.resolve():
        raise InputError(f"-o would overwrite the model, {path}. Choose another name.")
    if options.sequence and (options.until is not None or options.points != POINTS):
        raise InputError("A --sequence sets its own length, so leave out --until and --points.")
    model = load_model(path)
    scope, unit = model.scope, clean_unit(model.scope.time_unit or "") or None
    start, bands = (
        _state(options.state, model.dimension),
        model.uncertainty if options.bands else None,
    )
    if options.bands and bands is None:
        raise InputError(
            f"{path} holds no uncertainty: an older version wrote it, no fit made it, or the model "
            "is too large. Fit again, or leave out --bands."
        )
    if scope.unmeasured:
        warn(
            f"The data never measured {', '.join(scope.unmeasured)}, so the values predicted there "
            "are undetermined.",
            UndeterminedWarning,
        )
    if options.sequence:
        times = np.array([duration(parse(text, scope.time_unit)) for text in options.sequence])
        _warn_if_far(times.max(), scope, unit, "in --sequence")
        rows = [_table(model, (bands or model).after(start, text)) for text in options.sequence]
        columns = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    else:
        times = _times(options, model, unit)
        _warn_if_far(times[-1], scope, unit, "after --until")
        columns = _table(model, (bands or model).predict(start, times))
    clock = "t" if not unit else f"t_{unit}" if unit in SECONDS else f"t ({unit})"
    table = np.column_stack([times, np.round(list(columns.values()), 14).T + 0])
    lines = [[clock, *columns], *([f"{value:.14g}" for value in row] for row in table)]
    if options.sequence:
        heads = [("sequence", "state"), *((text, options.state) for text in options.sequence)]
        lines = [[*head, *line] for head, line in zip(heads, lines, strict=True)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    if options.output is None:
        sys.stdout.write(text.getvalue())
    else:
        write_files({Path(options.output): text.getvalue()})
