"""The text of a model file: arrays and plain values as versioned JSON, with a checksum.

This module knows nothing of models. :meth:`memkern.Model.save` gives it their values, and
:mod:`memkern.modelfile` turns those back into a model.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from memkern import __version__

FORMAT = 2  # format 1 lacks the uncertainty, and whether the data had pulses
TYPE = "memkern model"


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        parts = (
            {"real": value.real, "imag": value.imag} if value.dtype.kind == "c" else {"real": value}
        )
        return {"shape": list(value.shape)} | {
            k: v.astype(float).tolist() for k, v in parts.items()
        }
    if isinstance(value, list | tuple):
        return [encode(one) for one in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(one) for one in value]
    if not isinstance(value, dict):
        return value
    real = np.array(value["real"], dtype=float).reshape(value["shape"])
    if "imag" not in value:
        return real
    array = real.astype(complex)
    array.imag = np.array(value["imag"], dtype=float).reshape(value["shape"])
    return array


def _as_floats(value: Any) -> Any:
    """The value with every number a float and no negative zero, as JSON tools may rewrite both."""
    if isinstance(value, dict):
        return {key: _as_floats(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [one + 0.0 if type(one) is float else _as_floats(one) for one in value]
    return value + 0.0 if isinstance(value, int | float) and not isinstance(value, bool) else value


def checksum(document: dict[str, Any]) -> str:
    """A digest of the model's values that ignores how the JSON is laid out."""
    keys = ["kind", "fields", "scope"] + ["uncertainty"] * ("uncertainty" in document)
    plain = _as_floats([document[key] for key in keys])
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _layout(value: Any, indent: str = "") -> str:
    """JSON with one row of a matrix to a line, and one member of a list of objects."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(one, inner)}" for key, one in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + _layout(one, inner) for one in value) + f"\n{indent}]"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        lines = [inner + json.dumps(one, allow_nan=False, separators=(",", ":")) for one in value]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def document_text(
    kind: str,
    description: str,
    scope: Mapping[str, object],
    fields: Mapping[str, object],
    uncertainty: Mapping[str, object] | None,
) -> str:
    """The content of the file for a model of this kind."""
    document = {
        "type": TYPE,
        "format": FORMAT,
        "written_by": f"memkern {__version__}",
        "kind": kind,
        "description": description,
        "scope": {name: encode(value) for name, value in scope.items()},
        "fields": {name: encode(value) for name, value in fields.items()},
    }
    # The uncertainty is long and not for reading, so it comes last.
    rest = {} if uncertainty is None else {"uncertainty": uncertainty}
    return _layout(document | {"checksum": checksum(document | rest)} | rest) + "\n"
