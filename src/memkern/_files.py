"""Reading within a limit, and writing so that a failure leaves earlier files whole."""

import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path

from memkern.errors import InputError

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            large = os.fstat(file.fileno()).st_size > limit
            content = b"" if large else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name and folder.") from None
    except OSError as error:
        reason = "it is a folder. Name the files in it" if path.is_dir() else error.strerror
        raise InputError(f"{path} cannot be read: {reason}.") from None
    if large or len(content) > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit >> 20} MB. Check that it is the right "
            "file, or keep fewer samples."
        )
    return content


def write_files(contents: Mapping[Path, str]) -> None:
    """Write each text beside its destination, and move them into place once all are complete."""
    staged: dict[Path, Path] = {}
    try:
        for path, text in contents.items():
            if path.exists() and not path.is_file():
                raise InputError(f"{path} exists and is not a file. Choose another name.")
            target = path.resolve()
            staged[target] = target.with_name(f".memkern-{secrets.token_hex(6)}.tmp")
            with staged[target].open("xb") as file:
                file.write(text.encode("utf-8", "replace"))
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, staged[target])
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Close any program that has it open, or "
            "choose a folder that exists and has room."
        ) from None
    finally:
        for temporary in staged.values():
            if os.path.lexists(temporary):
                temporary.unlink()
