"""Models as versioned JSON. A file holds numbers and names only, so reading one runs no code."""

import hashlib
import json
import math
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from memkern import __version__
from memkern._files import PathLike, read_bytes, write_files
from memkern.errors import InputError
from memkern.model import Model, Scope

__all__ = ["load_model", "save_model"]

FORMAT = 1
_TYPE = "memkern model"
_LARGEST = 64 << 20
_CLASSES = {"exponential": "ExponentialModel", "lindblad": "LindbladModel", "pade": "PadeModel"}


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        parts = (
            {"real": value.real, "imag": value.imag} if value.dtype.kind == "c" else {"real": value}
        )
        return {"shape": list(value.shape)} | {
            k: v.astype(float).tolist() for k, v in parts.items()
        }
    if isinstance(value, list | tuple):
        return [_encode(one) for one in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    real = np.array(value["real"], dtype=float).reshape(value["shape"])
    if "imag" not in value:
        return real
    array = real.astype(complex)
    array.imag = np.array(value["imag"], dtype=float).reshape(value["shape"])
    return array


def _checksum(document: dict[str, Any]) -> str:
    """A digest of the model's values that ignores how the JSON is laid out."""
    values = json.dumps([document[key] for key in ("kind", "fields", "scope")])
    plain = json.loads(values, parse_int=lambda x: float(x) + 0, parse_float=lambda x: float(x) + 0)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _layout(value: Any, indent: str = "") -> str:
    """JSON with one row of a matrix to a line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(one, inner)}" for key, one in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + _layout(one, inner) for one in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def model_text(model: Model) -> str:
    """The content of the file for `model`."""
    if not isinstance(model, Model) or getattr(model, "kind", None) not in _CLASSES:
        raise InputError(
            f"Only memkern's own models can be saved, such as fit.model, not {model!r}."
        )
    names = ("window", "time_unit", "span", "unmeasured")
    document = {
        "type": _TYPE,
        "format": FORMAT,
        "written_by": f"memkern {__version__}",
        "kind": model.kind,
        "description": model.describe(),
        "scope": {name: _encode(getattr(model.scope, name)) for name in names},
        "fields": {name: _encode(value) for name, value in model.fields().items()},
    }
    return _layout(document | {"checksum": _checksum(document)}) + "\n"


def save_model(model: Model, path: PathLike) -> None:
    """Write `model` to `path`. If that fails, an earlier file there stays whole."""
    write_files({Path(path): model_text(model)})


def _scope(given: dict[str, Any], n: int) -> Scope:
    window, unit, span = given["window"], given["time_unit"], _decode(given["span"])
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
    if not isinstance(document, dict) or document.get("type") != _TYPE:
        raise InputError(
            f"{path} is not a memkern model file. Name the model.json that a fit wrote."
        )
    version, kind = document.get("format"), document.get("kind")
    if type(version) is not int or version < 1 or (version == FORMAT and type(kind) is not str):
        raise InputError(f"{path} is damaged: its format or its kind is missing. {remedy}")
    if version > FORMAT or kind not in _CLASSES:
        what = f"is in format {version}" if version > FORMAT else f"holds a model of kind {kind!r}"
        raise InputError(
            f"{path} {what}, which memkern {__version__} does not know (it reads format {FORMAT}). "
            "A newer version wrote it: upgrade memkern."
        )
    try:
        if "checksum" in document and document["checksum"] != _checksum(document):
            raise ValueError("its values do not match its checksum, which an edit must remove")
        fields = {name: _decode(value) for name, value in document["fields"].items()}
        model: Model = getattr(import_module("memkern.ansatz"), _CLASSES[kind])(**fields)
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
