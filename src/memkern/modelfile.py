"""Models as versioned JSON. A file holds numbers and names only, so reading one runs no code."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from memkern import __version__
from memkern._document import FORMAT, TYPE, checksum, decode
from memkern._files import PathLike, read_bytes, write_files
from memkern.ansatz.spread import Alternative, Spread
from memkern.errors import InputError
from memkern.model import KINDS, Model, Scope, model_text

__all__ = ["load_model", "save_model"]

_LARGEST = 64 << 20  # bytes; far above the few megabytes of the largest model that can be fitted
# No unit of time makes a rate, a kernel or a window larger than this, and products of such numbers
# are still finite.
_LARGEST_NUMBER = 1e100


def save_model(model: Model, path: PathLike) -> None:
    """Write `model` to `path`. If that fails, an earlier file there stays whole."""
    write_files({Path(path): model_text(model)})


def _scope(given: dict[str, Any], n: int) -> Scope:
    window, unit, span = given["window"], given["time_unit"], decode(given["span"])
    if window is not None and not _is_size(window):
        raise ValueError("the window is not a positive number of a sensible size")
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
    if not isinstance(driven := given.get("driven", False), bool):
        raise ValueError("driven must be true or false")
    return Scope(window, unit, span, tuple(unmeasured), driven)


def _is_size(value: object) -> bool:
    number = isinstance(value, int | float) and not isinstance(value, bool)
    return number and 1 / _LARGEST_NUMBER < value < _LARGEST_NUMBER  # type: ignore[operator]


def _model(given: dict[str, Any]) -> Model:
    fields = {name: decode(value) for name, value in given["fields"].items()}
    for name, value in fields.items():
        numeric = isinstance(value, np.ndarray | int | float)
        if numeric and not np.all(np.abs(value) < _LARGEST_NUMBER):
            raise ValueError(f"{name} holds a number beyond {_LARGEST_NUMBER:g}")
    model = KINDS[given["kind"]](**fields)
    if model.dimension < 2:
        raise ValueError("the model has fewer than two levels")
    return model


def _spread(given: dict[str, Any], model: Model) -> Spread:
    alternatives = []
    for one in given["alternatives"]:
        own = model if one["model"] is None else _model(one["model"])
        nudged = tuple(map(_model, one["nudged"]))
        if any(other.dimension != model.dimension for other in (own, *nudged)):
            raise ValueError("the models in its uncertainty have other numbers of levels")
        if len(one["steps"]) != len(nudged) or not all(
            map(_is_size, [one["share"], *one["steps"]])
        ):
            raise ValueError("its uncertainty needs a positive share and a step for each model")
        alternatives.append(Alternative(one["share"], own, nudged, np.array(one["steps"], float)))
    if not any(one.model.kind == model.kind for one in alternatives):
        raise ValueError("its uncertainty holds no model of its own kind")
    if not (_is_size(given["noise"]) and _is_size(given["spare"]) and given["spare"] >= 1):
        raise ValueError("its uncertainty needs a positive noise and number of spare values")
    return Spread(model, alternatives, int(min(given["spare"], 1e9)), given["noise"])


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
    if type(version) is not int or version < 1 or (version <= FORMAT and type(kind) is not str):
        raise InputError(f"{path} is damaged: its format or its kind is missing. {remedy}")
    if version > FORMAT or kind not in KINDS:
        what = f"is in format {version}" if version > FORMAT else f"holds a model of kind {kind!r}"
        raise InputError(
            f"{path} {what}, which memkern {__version__} does not know "
            f"(it reads formats up to {FORMAT}). A newer version wrote it: upgrade memkern."
        )
    try:
        if "checksum" in document and document["checksum"] != checksum(document):
            raise ValueError("its values do not match its checksum, which an edit must remove")
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            model = _model(document)
            model.scope = _scope(document["scope"], model.dimension**2)
            if model.scope.driven and not (model.controllable and model.dimension == 2):
                raise ValueError("its scope speaks of pulses, which this model cannot follow")
            if "uncertainty" in document:
                model.uncertainty = _spread(document["uncertainty"], model)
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
