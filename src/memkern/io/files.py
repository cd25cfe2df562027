"""From a file, or an object in memory, to its parts: each a table or a set of named arrays."""

import gc
import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from memkern._files import read_bytes
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.formats import memory
from memkern.io.formats.grid import is_data, sheet_table
from memkern.io.formats.matlab import read_matlab
from memkern.io.formats.netcdf import read_netcdf
from memkern.io.formats.npy import read_npy, read_npz
from memkern.io.formats.text import read_text
from memkern.io.formats.workbook import read_sheets
from memkern.io.groups import split_groups
from memkern.io.headers import likely_time, read_name
from memkern.io.options import Account, Options, listing, option
from memkern.io.signals import signal_name
from memkern.io.table import Table
from memkern.io.variables import Arrays, Variable

BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".ddh5", ".nc", ".xlsx", ".xlsm")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_EXPORT = "Export the numbers as CSV, .xlsx, .npz or HDF5"
_REFUSED = {
    **{
        bytes([0x80, protocol]): f"a pickle, which is never opened, as that can run code. {_EXPORT}"
        for protocol in range(2, 6)
    },
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx, with no password",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"CDF\x05": "netCDF with 64-bit data, which is not read. Save it as netCDF-4",
    b"SQLite format": "a database. From QCoDeS, export the run with dataset.export('netcdf')",
    b"%PDF": f"a PDF file, which is not read. {_EXPORT}",
    b"PAR1": "a Parquet file. Read it with pandas, and pass the DataFrame to memkern.load",
}


@dataclass
class Part:
    """A file, or one sheet or group of it, with the account of its reading so far."""

    content: Table | Arrays
    account: Account
    name: str | None = None  # of the sheet or group

    @property
    def file(self) -> str:
        return self.content.source.removesuffix(f" [{self.name}]")


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """Turn the dozen ways in which other libraries report a damaged file into one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about old headers, styles and repeated names
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{source} is damaged or cut short ({error}). Save it again.") from None


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the search for reference cycles, which on a million new rows doubles the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _read_hdf5(content: bytes, arrays: Arrays) -> None:
    from memkern.io.formats.hdf5 import read_hdf5  # h5py is slow to import

    read_hdf5(content, arrays)


def _array_reader(content: bytes) -> Callable[[bytes, Arrays], None] | None:
    """The reader for a file of arrays, by its first bytes and never by its name."""
    if content.startswith((b"MATLAB 5", b"MATLAB 7.3")):
        return read_matlab
    # HDF5 may follow a block of the user's, of 512 bytes or a power of two more.
    if any(content.startswith(_HDF5, start) for start in (0, *(512 << n for n in range(12)))):
        return _read_hdf5
    marks = {b"\x93NUMPY": read_npy, b"CDF\x01": read_netcdf, b"CDF\x02": read_netcdf}
    marks |= {b"PK\x03\x04": read_npz, b"PK\x05\x06": read_npz}
    return next((reader for mark, reader in marks.items() if content.startswith(mark)), None)


def _is_workbook(content: bytes, source: str) -> bool:
    with _reading(source), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names or any(name.endswith(".npy") for name in names):
        return "xl/workbook.xml" in names
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise InputError(f"{source} is a kind of workbook that is not read. Save it as .xlsx.")
    raise InputError(f"{source} is an archive without arrays. Unpack it, and name its files.")


def _promise(table: Table, options: Options) -> int:
    """How much a sheet looks like the data: a point each for times, a signal and a quantity."""
    if options.columns is not None and not isinstance(options.columns, dict):
        return int(len(table.columns) == len(options.columns))
    names = [str((options.columns or {}).get(name, name)) for name in table.names or ()]
    roles = {getattr(read_name(name), "role", None) for name in names}
    timed = "time" in roles or any(map(likely_time, names))
    return timed + (2 if "value" in roles else any(map(signal_name, names)))


def _workbook_parts(content: bytes, source: str, options: Options, shared: Account) -> list[Part]:
    with _reading(source):
        sheets, hidden = read_sheets(content, source)
    if options.variable in sheets:
        sheets = {options.variable: sheets[options.variable]}
    parts = []
    for name, sheet in sheets.items():
        account, place = Account(doubts=shared.doubts), f"{source} [{name}]"
        stem = Path(source).stem if re.fullmatch(r"(?i)sheet ?1?|data", name) else name
        if all(not any(row[1:]) for row in sheet):  # lines of CSV, pasted into the first column
            lines = "\n".join(row[0] if row else "" for row in sheet)
            if len(re.findall(r"[0-9] ?[,;\t] ?-?[0-9]", lines)) >= 3 and not is_data(
                lines.split()
            ):
                table = read_text(lines.encode(), place, replace(options, encoding=None), account)
                parts.append(Part(replace(table, stem=stem), account, name))
                continue
        if any(is_data(row) for row in sheet):
            account.say(place)
            parts.append(Part(sheet_table(sheet, place, stem, options, account), account, name))
    if not parts:
        raise InputError(f"{source} holds no rows of numbers. Check that it is the right file.")
    promise = [_promise(p.content, options) if isinstance(p.content, Table) else 0 for p in parts]
    kept = [part for part, mark in zip(parts, promise, strict=True) if mark == max(promise)]
    if timed := [p.name for p, mark in zip(parts, promise, strict=True) if 0 < mark < max(promise)]:
        shared.doubt(
            f"{source}: the sheets {listing(timed)} were not read, as they name less that is "
            f"known. To read one of them, give {option('variable')}."
        )
    if rest := [name for name in (*sheets, *hidden) if name not in {part.name for part in kept}]:
        kept[-1].account.say(f"  sheets not read: {listing(rest)}")
    if len(kept) == 1 and isinstance(only := kept[0].content, Table) and len(sheets) == 1:
        kept[0].content = replace(only, stem=Path(source).stem)
    return kept


def _array_parts(arrays: Arrays, options: Options, shared: Account) -> list[Part]:
    return [
        Part(content, Account([content.source], shared.doubts), name)
        for name, content in split_groups(arrays, options)
    ]


def open_object(value: object, source: str, options: Options, shared: Account) -> list[Part]:
    """The parts of a pandas or xarray object, a dict of arrays or an array of records."""
    if memory.is_frame(value):
        return [Part(memory.frame_table(value, source), Account([source], shared.doubts))]
    arrays = Arrays(source, source)
    if memory.is_dataset(value):
        memory.read_dataset(value, arrays)
    elif isinstance(value, np.ndarray):
        arrays.add(Variable("", value))
    else:
        memory.read_mapping(value, arrays)  # type: ignore[arg-type]
    return _array_parts(arrays, options, shared)


def open_file(path: str | os.PathLike, options: Options, shared: Account) -> list[Part]:
    """The parts of a file that hold data. Doubts are added to `shared`."""
    source = os.fspath(path)
    suffix = Path(source).suffix.lower()
    content = read_bytes(
        path, limits.ARRAY_BYTES if suffix in BINARY_SUFFIXES else limits.TEXT_BYTES
    )
    for mark, kind in _REFUSED.items():
        if content.startswith(mark):
            raise InputError(f"{source} is {kind}.")
    reader = _array_reader(content)
    if reader is read_npz and _is_workbook(content, source):
        return _workbook_parts(content, source, options, shared)
    if reader is not None:
        arrays = Arrays(source, Path(source).stem)
        with _reading(source):
            reader(content, arrays)
        if arrays.passed_over:
            shared.doubt(
                f"{source}: not read: {listing(arrays.passed_over)}. To fit such data, export "
                "them to a file of their own, with one row for each time."
            )
        return _array_parts(arrays, options, shared)
    if suffix in BINARY_SUFFIXES:
        remedy = "with save(..., '-v7')" if suffix == ".mat" else "again"
        raise InputError(
            f"{source} does not start as a {suffix} file does. Save it {remedy}, or if it is "
            "text, rename it to .txt."
        )
    account = Account(doubts=shared.doubts)
    with _no_collection():
        return [Part(read_text(content, source, options, account), account)]
