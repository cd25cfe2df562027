"""The states that labels, file names and the option `initial` name."""

import re
import unicodedata
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.numerals import is_number, to_number
from memkern.quantum import named_state
from memkern.quantum.states import as_states

_WORDS = {"zero": "0", "ground": "0", "g": "0", "one": "1", "excited": "1", "e": "1", "i": "+i"}
_WORDS |= {"i+": "+i", "i-": "-i"}
_LEAD = r"(?:initial|init|prepared|prep|state|psi|ket|from)"
_SIGNED = r"(?:plus|minus)(?:[ _-]?[ixyz])?|[xyz][ _-]?(?:plus|minus)"
_IN_FILE_NAME = (
    rf"(?<![a-z0-9]){_LEAD}[ _=-]?([0-9]{{1,2}}|[ge]|zero|one|\+i?)(?![a-z0-9])",
    rf"(?<![a-z0-9])({_SIGNED}|ground|excited)(?![a-z0-9])",
    r"_([+-][ixyz]?|zero|one)$",
)


def state_name(label: str) -> str:
    """A label in the spelling of :func:`memkern.quantum.named_state`, if it has one.

    >>> state_name("|Plus_i>"), state_name("x_minus"), state_name("state 0")
    ('+i', 'x-', '0')
    """
    text = re.sub(r"(?<=[a-z])-(?=[a-z0-9])|[\s_|>⟩']", "", label.casefold().replace("−", "-"))
    text = re.sub(rf"^{_LEAD}+", "", text)
    text = text.replace("plus", "+").replace("minus", "-")
    return _WORDS.get(text, text)


def label_key(label: str) -> str:
    """What labels of one trajectory or group have in common, however each was typed.

    >>> label_key("4.85e9"), label_key("4850001000.0"), label_key("01"), label_key("|Plus>")
    ('4850000000', '4850001000', '01', '+')
    """
    label = unicodedata.normalize("NFKC", label).rstrip(".")
    if not label.isdigit() and is_number(label):  # digits alone may be the states of qubits
        return f"{to_number(label):.15g}"
    name = state_name(label)
    return name if re.fullmatch(r"[01]|[+-][ixyz]?|[xyz][+-]", name) else label.casefold()


def state_in_file_name(stem: str) -> str | None:
    """The part of a file's name that clearly names a state.

    >>> [state_in_file_name(name) for name in ("ramsey_plus_i", "state_0", "run_1", "plus3_Q2")]
    ['plus_i', 'state_0', None, None]
    """
    text = stem.casefold()
    if any(find_state(text, d) is not None for d in (2, 4)):
        return text
    names = {name for pattern in _IN_FILE_NAME for name in re.findall(pattern, text)}
    return names.pop() if len(names) == 1 else None


def find_state(label: str, d: int) -> Array | None:
    """The state of d levels that `label` names. For two qubits, 01 and 0+ are products."""
    try:
        return named_state(state_name(label_key(label)), d)
    except InputError:
        return None


def _as_state(given: Any, d: int) -> Array:
    state = find_state(given, d) if isinstance(given, str) else None
    return as_states(given if state is None else state, d, "initial")


def stated_states(initial: Any, count: int, d: int) -> Array:
    """The states (K, d, d) that the option `initial` gives. One state stands for all."""
    if isinstance(initial, list | tuple) and any(isinstance(given, str) for given in initial):
        initial = np.array([_as_state(given, d) for given in initial])
    states = _as_state(initial, d).reshape(-1, d, d)
    if len(states) not in (1, count):
        raise InputError(f"initial gives {len(states)} states for {count} trajectories.")
    return np.broadcast_to(states, (count, d, d))
