"""The folder of each group, and the record in it by which a rerun knows what is done."""

import json
import pickle
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache
from hashlib import sha256
from pathlib import Path

import memkern
from memkern._files import write_files
from memkern.cli._common import MODEL, REPORT, SUMMARY
from memkern.data import Runs, Trajectories
from memkern.report.overview import GroupRow, GroupStatus

RECORD = SUMMARY  # the record is a few more keys in that file
_LONGEST_NAME = 40  # characters that a folder keeps, since Windows limits the length of a path
_DEVICES = re.compile(r"con|prn|aux|nul|com[0-9]|lpt[0-9]")  # no folder on Windows has these names
_PROGRAM = Path(memkern.__file__).parent


def _digest(content: object) -> str:
    return sha256(pickle.dumps(content)).hexdigest()


def folder_names(names: Sequence[str]) -> dict[str, str]:
    """A different folder for each name, safe on every system. A plain name is its own folder.

    >>> list(folder_names(["q7", "../a b"]).values())
    ['q7', 'a_b~...']
    """
    spellings = Counter(name.lower() for name in names)  # some file systems ignore letter case
    folders = {}
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:_LONGEST_NAME]
        lower = name.lower()
        if name and plain == name and spellings[lower] == 1 and not _DEVICES.fullmatch(lower):
            folders[name] = name
        else:
            suffix = sha256(name.encode("utf-8", "backslashreplace")).hexdigest()
            folders[name] = f"{plain or 'group'}~{suffix:.10}"
    return folders


@cache
def _program_digest(package: Path) -> str:
    """A digest of memkern's own files. These change with every upgrade, as its version may not."""
    paths = [path for path in package.rglob("*") if path.suffix in (".py", ".html", ".css")]
    return _digest([path.read_bytes() for path in sorted(paths)])


def fingerprint(data: Trajectories | Runs, settings: object) -> str:
    """A digest of all that decides a group's results: its data, the `settings` and the program."""
    # The account of the reading changes with the file, even if this group's values do not.
    content = vars(data) | {"account": None}
    return _digest([content, settings, _program_digest(_PROGRAM)])


def _results_digest(folder: Path) -> str:
    return _digest([(folder / name).read_bytes() for name in (MODEL, REPORT)])


def write_record(folder: Path, row: GroupRow, inputs: str) -> None:
    """Record that the results in `folder` are complete, and have the fingerprint `inputs`.

    The record is added to the summary that is there.
    """
    # JSON has no infinity, so the decay time goes as text.
    decay_time = None if row.decay_time is None else repr(row.decay_time)
    record = json.loads((folder / RECORD).read_bytes()) | {
        "inputs": inputs,
        "model": _results_digest(folder),
        "row": asdict(row) | {"decay_time": decay_time},
    }
    write_files({folder / RECORD: json.dumps(record, indent=1) + "\n"})


def recorded_row(folder: Path, inputs: str) -> GroupRow | None:
    """The row of the results in `folder`, if they are complete and came from the same inputs."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        if (record["inputs"], record["model"]) != (inputs, _results_digest(folder)):
            return None
        row = GroupRow(**record["row"])
        decay_time = None if row.decay_time is None else float(row.decay_time)
        return replace(row, status=GroupStatus(row.status), decay_time=decay_time)
    except (OSError, ValueError, KeyError, TypeError):  # no record, or a damaged one
        return None
