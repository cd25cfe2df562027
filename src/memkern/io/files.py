"""From a file, or an object in memory, to its parts."""

import io
import os
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

from memkern._files import read_bytes
from memkern.data import limits
from memkern.errors import InputError
from memkern.io.formats import memory
from memkern.io.formats.matlab import read_matlab, read_matlab_hdf5
from memkern.io.formats.netcdf import read_netcdf
from memkern.io.formats.npy import read_npy, read_npz
from memkern.io.formats.store import Store
from memkern.io.formats.text import decode, read_text
from memkern.io.formats.workbook import read_workbook
from memkern.io.groups import split_groups
from memkern.io.options import Options
from memkern.io.parts import Part

BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".ddh5", ".nc", ".xlsx", ".xlsm")
_HDF5 = b"\x89HDF\r\n\x1a\n"
# HDF5 may follow a block of the user's, of 512 bytes or a power of two more.
_HDF5_STARTS = (0, *(2**power for power in range(9, 21)))
_HEAD_BYTES = 2 << 20  # enough to hold all of those
_EXPORT = "Export the numbers as CSV, .xlsx, .npz or HDF5"
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        f"a pickle, which is never opened, as that can run code. {_EXPORT}"
    ),
    (
        b"\xd0\xcf\x11\xe0",
    ): "an old or encrypted Excel workbook. Save it as .xlsx, with no password",
    (b"\x1f\x8b",): "compressed with gzip. Unpack it first",
    (b"CDF\x05",): "netCDF with 64-bit data, which is not read. Save it as netCDF-4",
    (b"SQLite format",): "a database. From QCoDeS, export the run with dataset.export('netcdf')",
    (b"%PDF",): f"a PDF file, which is not read. {_EXPORT}",
    (b"PAR1",): "a Parquet file. Read it with pandas, and pass the DataFrame to memkern.load",
}
# A reader fills the store with arrays, or returns the tables that it finds.
Reader = Callable[[IO[bytes], Store], list[Part] | None]


def _read_hdf5(stream: IO[bytes], store: Store) -> None:
    from memkern.io.formats.hdf5 import read_hdf5  # h5py is slow to import

    read_hdf5(stream, store)


def _read_archive(stream: IO[bytes], store: Store) -> list[Part] | None:
    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return read_workbook(stream, archive, store)
        if not any(name.endswith(".npy") for name in names):
            raise InputError(
                f"{store.part.file} is an archive without arrays. If it is a workbook, save it as "
                ".xlsx. Otherwise unpack it, and name its files."
            )
        read_npz(archive, store)
    return None


def _read_text(stream: IO[bytes], store: Store) -> list[Part] | None:
    text = decode(stream.read(), store.part, store.options.encoding)
    return None if memory.read_json(text, store) else [read_text(text, store.part, store.options)]


_READERS: dict[tuple[bytes, ...], Reader] = {
    (b"MATLAB 5",): read_matlab,
    (b"MATLAB 7.3",): read_matlab_hdf5,
    (b"\x93NUMPY",): read_npy,
    (b"CDF\x01", b"CDF\x02"): read_netcdf,
    (b"PK\x03\x04", b"PK\x05\x06"): _read_archive,
}


def _choose_reader(head: bytes, file: str, suffix: str) -> Reader:
    """The reader for a file, by its first bytes and never by its name."""
    for marks, kind in _REFUSED.items():
        if head.startswith(marks):
            raise InputError(f"{file} is {kind}.")
    for marks, reader in _READERS.items():
        if head.startswith(marks):
            return reader
    if any(head.startswith(_HDF5, start) for start in _HDF5_STARTS):
        return _read_hdf5
    if suffix in BINARY_SUFFIXES:
        remedy = "with save(..., '-v7')" if suffix == ".mat" else "again"
        raise InputError(
            f"{file} does not start as a {suffix} file does. Save it {remedy}, or if it is text, "
            "rename it to .txt."
        )
    return _read_text


def open_object(value: object, name: str, options: Options) -> list[Part]:
    """The parts of a pandas or xarray object, a dict of arrays or an array of records."""
    store = Store(Part(name, name, name, notes=("in memory",)), options)
    if memory.is_frame(value):
        return [memory.frame_table(value, store.part)]
    memory.read_nested(value, (), store)
    return split_groups(store.part, options)


def open_file(file: str, options: Options) -> list[Part]:
    """The parts of a file that hold data."""
    path = Path(file)
    suffix = path.suffix.lower()
    # Arrays are read one by one, so a file of them may be larger than the limit.
    direct = suffix in BINARY_SUFFIXES and path.is_file() and os.access(path, os.R_OK)
    with path.open("rb") if direct else io.BytesIO(read_bytes(path, limits.TEXT_BYTES)) as stream:
        reader = _choose_reader(stream.read(_HEAD_BYTES), file, suffix)
        part = Part(file, path.stem, file, notes=("arrays",))
        store = Store(part, options, packed=stream.seek(0, os.SEEK_END))
        stream.seek(0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about old headers, styles and repeated names
                tables = reader(stream, store)
        except (InputError, ImportError, MemoryError):
            raise
        except Exception as error:  # other libraries report damage in a dozen ways
            raise InputError(f"{file} is damaged or cut short ({error}). Save it again.") from None
    return tables or split_groups(part, options)
