"""The folder of each group, and the record in it by which a rerun knows what is done."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from hashlib import sha256
from pathlib import Path

import numpy as np

from memkern import __version__
from memkern.cli._common import MODEL, REPORT
from memkern.data import Runs, Trajectories
from memkern.report.overview import Row, Status

RECORD = "summary.json"
_LONGEST = 40  # letters of a name that its folder keeps
_DEVICES = re.compile(r"con|prn|aux|nul|com[0-9]|lpt[0-9]")  # no folder on Windows has these names


def _digest(text: str) -> str:
    return sha256(text.encode("utf-8", "backslashreplace")).hexdigest()


def folder_names(names: Sequence[str]) -> dict[str, str]:
    """A different folder for each name, safe on every system. A plain name is its own folder.

    >>> list(folder_names(["q7", "../a b"]).values())
    ['q7', 'a_b~...']
    """
    spellings, folders = Counter(name.lower() for name in names), {}
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:_LONGEST]
        unique = spellings[name.lower()] == 1  # also where letter case does not count
        safe = name and plain == name and unique and not _DEVICES.fullmatch(name.lower())
        folders[name] = name if safe else f"{plain or 'group'}~{_digest(name)[:10]}"
    return folders


def fingerprint(data: Trajectories | Runs, settings: object) -> str:
    """A digest of all that decides a group's results: its data, the `settings` and the version."""
    if isinstance(data, Runs):
        arrays = [data.values, data.sigma, data.counts, data.axes, *data.preparations()]
        texts: list[object] = [list(data.sequences)]
    else:
        arrays = [data.times, data.coordinates, data.errors, data.initial]
        texts = [data.labels, data.names, data.signal]
    for array in arrays:
        # Every NaN is given the same bits.
        content = b"" if array is None else np.where(np.isnan(array), np.nan, array).tobytes()
        texts.append((np.shape(array), sha256(content).hexdigest()))  # type: ignore[arg-type]
    return _digest(repr([texts, data.time_unit, settings, __version__]))


def record_text(row: Row, stamp: str, model: str) -> str:
    """The record of finished results, from the data's fingerprint and the text of the model."""
    # JSON has no infinity, so the decay time goes as text.
    decay = None if row.decay_time is None else repr(row.decay_time)
    content = {"inputs": stamp, "model": _digest(model), "row": asdict(row) | {"decay_time": decay}}
    return json.dumps(content, indent=1) + "\n"


def finished_row(folder: Path, stamp: str) -> Row | None:
    """The row of the results in `folder`, if they are whole and came from the same inputs."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        model = (folder / MODEL).read_text("utf-8")
        if (record["inputs"], record["model"]) != (stamp, _digest(model)):
            return None
        row = Row(**record["row"])
        decay = None if row.decay_time is None else float(row.decay_time)
        row = replace(row, status=Status(row.status), decay_time=decay)
    except (OSError, ValueError, KeyError, TypeError):  # no record, or a damaged one
        return None
    return row if (folder / REPORT).is_file() else None
