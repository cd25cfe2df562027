"""Models as versioned JSON. A file holds numbers and names only, so reading one runs no code."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from memkern import __version__
from memkern._document import FORMAT, TYPE, checksum, decode
from memkern._files import PathLike, read_bytes, write_files
from memkern.ansatz.ensemble import Ensemble, Estimate, Member
from memkern.errors import InputError
from memkern.model import KINDS, Model, Scope, model_text

__all__ = ["load_model", "save_model"]

_LARGEST_FILE = 64 << 20  # bytes; far above the few megabytes of any model that can be fitted
# No unit of time makes a rate, a kernel or a window larger than this, and products of such numbers
# are still finite.
_LARGEST_NUMBER = 1e100
_MOST_SPARE = 1e9  # degrees of freedom; Student's t distribution is then the normal one
_REMEDY = "Restore it from a copy, or fit again."
# What decoding raises when a part of the file has the wrong type, shape or size.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


def save_model(model: Model, path: PathLike) -> None:
    """Write `model` to `path`. If that fails, an earlier file there stays whole."""
    write_files({Path(path): model_text(model)})


def load_model(path: PathLike) -> Model:
    """Read a model that :meth:`Model.save` or ``memkern fit`` wrote. It predicts exactly as before.

    A file that is damaged, or in a format newer than this version knows, raises
    :class:`~memkern.errors.InputError`.
    """
    document = _read_document(path)
    try:
        if "checksum" in document and document["checksum"] != checksum(document):
            raise ValueError("its values do not match its checksum, which an edit must remove")
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            model = _decode_model(document)
            model.scope = _decode_scope(document["scope"], model)
            if "uncertainty" in document:
                model.uncertainty = _decode_ensemble(document["uncertainty"], model)
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {cause}. {_REMEDY}") from None
    return model


def _read_document(path: PathLike) -> dict[str, Any]:
    """The JSON of a model file, checked to be of a format and a kind that this version knows."""
    content = read_bytes(path, _LARGEST_FILE)
    try:
        document = json.loads(content, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or not a model file: it is not valid JSON ({error}). {_REMEDY}"
        ) from None
    if not isinstance(document, dict) or document.get("type") != TYPE:
        raise InputError(
            f"{path} is not a memkern model file. Name the model.json that a fit wrote."
        )
    version = document.get("format")
    kind = document.get("kind")
    if type(version) is not int or version < 1 or (version <= FORMAT and type(kind) is not str):
        raise InputError(f"{path} is damaged: its format or its kind is missing. {_REMEDY}")
    if version > FORMAT or kind not in KINDS:
        what = f"is in format {version}" if version > FORMAT else f"holds a model of kind {kind!r}"
        raise InputError(
            f"{path} {what}, which memkern {__version__} does not know "
            f"(it reads formats up to {FORMAT}). A newer version wrote it: upgrade memkern."
        )
    return document


def _refuse_constant(name: str) -> None:
    """Refuse NaN and Infinity, which Python's JSON parser would otherwise accept."""
    raise ValueError(f"it holds {name}")


def _positive(value: Any, name: str) -> Any:
    """Return `value` if it is a positive number that is neither tiny nor huge."""
    if type(value) not in (int, float) or not 1 / _LARGEST_NUMBER < value < _LARGEST_NUMBER:
        raise ValueError(f"{name} is not a positive number of a sensible size")
    return value


def _decode_model(encoded: dict[str, Any], dimension: int | None = None) -> Model:
    """The model with this ``kind`` and these ``fields``. It must have any `dimension` given."""
    fields = {name: decode(value) for name, value in encoded["fields"].items()}
    for name, value in fields.items():
        numeric = isinstance(value, np.ndarray | int | float)
        if numeric and not np.all(np.abs(value) < _LARGEST_NUMBER):
            raise ValueError(f"{name} holds a number beyond {_LARGEST_NUMBER:g}")
    model = KINDS[encoded["kind"]](**fields)
    if model.dimension < 2:
        raise ValueError("the model has fewer than two levels")
    if dimension not in (None, model.dimension):
        raise ValueError("the models in its uncertainty have other numbers of levels")
    return model


def _decode_scope(encoded: dict[str, Any], model: Model) -> Scope:
    """What the data behind `model` covered, from the ``scope`` of its file."""
    window = encoded["window"]
    if window is not None:
        _positive(window, "the window")

    unit = encoded["time_unit"]
    unmeasured = encoded["unmeasured"]
    names = [*unmeasured, unit or ""]
    if not isinstance(unmeasured, list) or not all(isinstance(name, str) for name in names):
        raise ValueError("the unit and the unmeasured components must be text")

    span = decode(encoded["span"])
    n = model.dimension**2
    if span is not None:
        has_shape = isinstance(span, np.ndarray) and span.shape[1:] == (n,) and 0 < len(span) <= n
        if not (has_shape and np.allclose(span @ span.T, np.eye(len(span)))):
            raise ValueError(f"the span is not a set of orthonormal rows of length {n}")

    driven = encoded.get("driven", False)  # format 1 lacks it
    if not isinstance(driven, bool):
        raise ValueError("driven must be true or false")
    if driven and not model._follows_pulses:
        raise ValueError("its scope speaks of pulses, which this model cannot follow")

    probed = encoded.get("probed")  # earlier files lack it
    if probed is not None:
        lowest, highest = (_positive(edge, "a probed frequency") for edge in probed)
        if lowest > highest or not model._follows_pulses:
            raise ValueError("the probed frequencies are no range, or do not suit this model")
        probed = (lowest, highest)
    return Scope(window, unit, span, tuple(unmeasured), driven, probed)


def _decode_ensemble(encoded: dict[str, Any], model: Model) -> Ensemble:
    """The ensemble behind the bands of `model`, from the ``uncertainty`` of its file."""
    members = []
    for member in encoded["alternatives"]:
        weight = _positive(member["share"], "the share of an alternative")
        own = model if member["model"] is None else _decode_model(member["model"], model.dimension)
        if len(member["steps"]) != len(member["nudged"]):
            raise ValueError("its uncertainty needs a step for each nudged model")
        nudged = [
            (Estimate(_decode_model(copy, model.dimension)), _positive(step, "a step"))
            for copy, step in zip(member["nudged"], member["steps"], strict=True)
        ]
        members.append(Member(weight, Estimate(own), nudged))
    if not any(member.estimate.model.kind == model.kind for member in members):
        raise ValueError("its uncertainty holds no model of its own kind")
    spare = _positive(encoded["spare"], "the number of spare values")
    noise = _positive(encoded["noise"], "the noise")
    spare = math.ceil(min(spare, _MOST_SPARE))
    recurrence_rate = encoded.get("recurrence_rate", 0.0)
    if recurrence_rate != 0:
        _positive(recurrence_rate, "the recurrence rate")
    return Ensemble(Estimate(model), members, spare, noise, recurrence_rate)
