"""Models as versioned JSON. A file holds numbers and names only, so reading one runs no code."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

import memkern.ansatz  # noqa: F401  (defining a model's class registers its kind)
from memkern import __version__
from memkern._document import FORMAT, TYPE, checksum, decode
from memkern._files import PathLike, read_bytes, write_files
from memkern.errors import InputError
from memkern.model import KINDS, Model, Scope, model_text

__all__ = ["load_model", "save_model"]

_LARGEST = 64 << 20  # bytes; far above the few megabytes of the largest model that can be fitted


def save_model(model: Model, path: PathLike) -> None:
    """Write `model` to `path`. If that fails, an earlier file there stays whole."""
    write_files({Path(path): model_text(model)})


def _scope(given: dict[str, Any], n: int) -> Scope:
    window, unit, span = given["window"], given["time_unit"], decode(given["span"])
    if window is not None and not 0 < window < math.inf:
        raise ValueError("the window is not a positive number")
    unmeasured = given["unmeasured"]
    if not isinstance(unmeasured, list) or not all(
        isinstance(x, str) for x in [*unmeasured, unit or ""]
    ):
        raise ValueError("the unit and the unmeasured components must be text")
    if span is not None and not (
        isinstance(span, np.ndarray)
        and span.shape[1:] == (n,)
        and 0 < len(span) <= n
        and np.allclose(span @ span.T, np.eye(len(span)))
    ):
        raise ValueError(f"the span is not a set of orthonormal rows of length {n}")
    return Scope(window, unit, span, tuple(unmeasured))


def _refuse_constant(name: str) -> None:
    raise ValueError(f"it holds {name}")


def load_model(path: PathLike) -> Model:
    """Read a model that :meth:`Model.save` or ``memkern fit`` wrote. It predicts exactly as before.

    A file that is damaged, or in a format newer than this version knows, raises
    :class:`~memkern.errors.InputError`.
    """
    content = read_bytes(path, _LARGEST)
    remedy = "Restore it from a copy, or fit again."
    try:
        document = json.loads(content, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or not a model file: it is not valid JSON ({error}). {remedy}"
        ) from None
    if not isinstance(document, dict) or document.get("type") != TYPE:
        raise InputError(
            f"{path} is not a memkern model file. Name the model.json that a fit wrote."
        )
    version, kind = document.get("format"), document.get("kind")
    if type(version) is not int or version < 1 or (version == FORMAT and type(kind) is not str):
        raise InputError(f"{path} is damaged: its format or its kind is missing. {remedy}")
    if version > FORMAT or kind not in KINDS:
        what = f"is in format {version}" if version > FORMAT else f"holds a model of kind {kind!r}"
        raise InputError(
            f"{path} {what}, which memkern {__version__} does not know (it reads format {FORMAT}). "
            "A newer version wrote it: upgrade memkern."
        )
    try:
        if "checksum" in document and document["checksum"] != checksum(document):
            raise ValueError("its values do not match its checksum, which an edit must remove")
        fields = {name: decode(value) for name, value in document["fields"].items()}
        model: Model = KINDS[kind](**fields)
        model.scope = _scope(document["scope"], model.dimension**2)
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {cause}. {remedy}") from None
    return model
