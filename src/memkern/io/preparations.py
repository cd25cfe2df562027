"""Initial states that labels and file names reveal."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.io.numerals import is_number, to_number
from memkern.io.options import Account, Options, listing, option
from memkern.io.quantities import Block
from memkern.quantum import named_state, to_coordinates
from memkern.quantum.states import as_states

_WORDS = {"zero": "0", "ground": "0", "g": "0", "one": "1", "excited": "1", "e": "1", "i": "+i"}
_LEAD = r"(?:initial|init|prepared|prep|state|psi|ket|from)"
_SIGNED = r"(?:plus|minus)(?:[ _-]?[ixyz])?|[xyz][ _-]?(?:plus|minus)"
_CONTRADICTION = 0.5  # as a distance between Bloch vectors; named states lie 1.41 or more apart


def state_name(label: str) -> str:
    """A label in the spelling of :func:`memkern.quantum.named_state`, if it has one.

    >>> state_name("|Plus_i>"), state_name("x_minus"), state_name("state 0")
    ('+i', 'x-', '0')
    """
    text = re.sub(r"(?<=[a-z])-(?=[a-z0-9])", "", label.casefold().replace("−", "-"))
    text = re.sub(rf"^{_LEAD}+", "", re.sub(r"[\s_|>⟩']", "", text))
    text = text.replace("plus", "+").replace("minus", "-")
    return _WORDS.get(text, {"i+": "+i", "i-": "-i"}.get(text, text))


def label_key(label: str) -> str:
    """What labels of one trajectory have in common, however each was typed."""
    label = unicodedata.normalize("NFKC", label).rstrip(".")
    if re.fullmatch(r"[0-9]+[.,]0+", label) and is_number(label):
        return f"{to_number(label):g}"
    name = state_name(label)
    return name if re.fullmatch(r"[01]|[+-][ixyz]?|[xyz][+-]", name) else label.casefold()


def state_in_file_name(stem: str) -> str | None:
    """The part of a file's name that clearly names a state.

    >>> [state_in_file_name(name) for name in ("ramsey_plus_i", "state_0", "run_1", "plus3_Q2")]
    ['plus_i', 'state_0', None, None]
    """
    text = stem.casefold()
    if find_state(text, 4) is not None or find_state(text, 2) is not None:
        return text
    start, end = r"(?<![a-z0-9])", r"(?![a-z0-9])"
    found = re.findall(rf"{start}{_LEAD}[ _=-]?([0-9]{{1,2}}|[ge]|zero|one|\+i?){end}", text)
    found += re.findall(rf"{start}({_SIGNED}|ground|excited){end}", text)
    found += re.findall(r"_([+-][ixyz]?|zero|one)$", text)
    return found[0] if len(set(found)) == 1 else None


def find_state(label: str, d: int) -> Array | None:
    """The state of d levels that `label` names. For two qubits, 01 and 0+ are products."""
    try:
        return named_state(state_name(label_key(label)), d)
    except InputError:
        return None


def stated_states(initial: Any, count: int, d: int) -> Array:
    """The states (K, d, d) that the option `initial` gives. One state stands for all."""
    if isinstance(initial, str):
        initial = [initial]
    if isinstance(initial, list | tuple) and any(isinstance(one, str) for one in initial):
        found = [find_state(one, d) if isinstance(one, str) else None for one in initial]
        initial = np.array(
            [
                as_states(a if b is None else b, d, "initial")
                for a, b in zip(initial, found, strict=True)
            ]
        )
    states = as_states(initial, d, "initial").reshape(-1, d, d)
    if len(states) not in (1, count):
        raise InputError(f"initial gives {len(states)} states for {count} trajectories.")
    return np.broadcast_to(states, (count, d, d))


def contradicted(states: Array, times: Array, coordinates: Array, *, late: bool = False) -> Array:
    """Mask of the trajectories whose sample at t = 0 (or if `late`, the first) is another state."""
    first = (~np.isnan(coordinates[..., 1:])).any(axis=-1).argmax(axis=1)
    gap = coordinates[np.arange(len(first)), first] - to_coordinates(states)
    far = np.sqrt(2 * np.nansum(gap**2, axis=-1)) > _CONTRADICTION
    return far & (late | (times[first] <= 1e-3 * times[-1]))


def named_states(
    names: Sequence[str | None], times: Array, coordinates: Array, account: Account
) -> Array | None:
    """The initial states, if every trajectory's name is that of a state and the data agree."""
    d = round(coordinates.shape[-1] ** 0.5)
    found = [None if name is None else find_state(name, d) for name in names]
    if any(state is None for state in found):
        return None
    states = np.array(found)
    # Bare numbers may only count the trajectories, so the data have to vouch for them.
    numbered = all(re.fullmatch(r"[^|+-]*[0-9]", str(name)) for name in names)
    wrong = contradicted(states, times, coordinates, late=numbered)
    if not wrong.any():
        kets = [f"|{state_name(label_key(str(name)))}>" for name in names]
        account.say(f"Initial states, taken from the names: {listing(kets, 16)}.")
        return states
    if not numbered:
        account.doubt(
            f"The first sample of {names[int(wrong.argmax())]!r} is far from the state of that "
            "name, so the names were not taken as initial states. Check the signs of the columns "
            f"(|0> has Z = +1), or give {option('initial')}."
        )
    return None


def initial_states(
    heads: list[Block], times: Array, coordinates: Array, options: Options, account: Account
) -> Array | None:
    """The initial states of the trajectories that start with these blocks, if they are known."""
    raw = heads[0].raw is not None  # its sign and scale can neither confirm nor contradict a state
    if options.initial is False:
        return None
    if options.initial is not None:
        states = stated_states(options.initial, len(heads), round(coordinates.shape[-1] ** 0.5))
    elif all(head.initial is not None for head in heads):
        states = np.array([head.initial for head in heads])
    elif raw:
        return None
    else:
        return named_states([head.name for head in heads], times, coordinates, account)
    if not raw and (wrong := contradicted(states, times, coordinates)).any():
        account.doubt(
            f"The sample at t = 0 of {heads[int(wrong.argmax())].label!r} "
            "is far from its initial state. Check the order of the states, the signs (|0> has "
            "Z = +1), and that time starts at the preparation."
        )
    return states
