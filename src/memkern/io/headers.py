"""What the name of a column means."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

from memkern.data.units import si_unit
from memkern.io.quantities import Quantity

_TIME = (
    r"(?:(?:evolution|evol|idle|wait|waiting|delay|dark|free|hold|elapsed|ramsey|echo|sim|interaction)[\s_.-]*)?"
    r"(?:time[\s_-]*delay|times?|tlist|tspan|taus|t[\s_]?(?:vec|arr|grid|vals|points)|time[\s_]?(?:list|points|steps|axis|grid|vec)|"
    r"t[\s_](?:list|wait|delay)|tau|τ|delays?|wait|duration|t)"
)
_STATE = (
    r"(?:(?:initial|init|input|prepared|prep|start)(?:state)?|state|preparation|label|trajectory|"
    r"traj|psi0|ψ0|ket)(?:label|name|id|index|prep|init|initial)?"
)
_BASIS = r"(?:meas|measurement|measured)?(?:basis|axis|observable|operator|component|pauli)"
_SHOTS = r"(?:n|num|numberof|total)?shots|shotcount"
_MEAN = (
    r"mean|average|avg|ave|expectationvalue|expectation|expected|expect|expval|exp|ev|value|val|"
    r"measured|meas|estimate|est|bloch|corrected|mitigated|tomo|data"
)
_ONLY_QUALIFIERS = ("", "exp", "est", "meas", "bloch", "corrected", "mitigated", "tomo", "data")
_SPREADS = {
    "error": r"standarderror|stderror|stderr|errorbar|errors?|errs?|sem|se|uncertainty|unc",
    "std": r"standarddeviation|stddev|stdev|std|sd|sigma",
    "variance": r"variance|var",
    "shots": _SHOTS,
}
_PROBABILITY = r"(?:probability|prob|population|pop|pr|p)(?:of)?"
_COUNTS = r"counts?|cts|n"
_PARTS = {"re": r"real|re", "im": r"imaginary|imag|im"}
_LEVELS = {"g": "0", "ground": "0", "e": "1", "exc": "1", "excited": "1", "f": "2"}
_OUTCOMES = {"+": "x+", "-": "x-", "+i": "y+", "-i": "y-"}


@dataclass(frozen=True)
class Meaning:
    """The reading of a column's name.

    `role` is ``"time"``, ``"state"``, ``"basis"``, ``"value"``, ``"error"``, ``"std"``,
    ``"variance"``, ``"shots"`` or ``"ignore"``. A value whose Pauli string is ``"?"`` takes it from
    the basis column. `form` is ``"counts"`` or ``"percent"`` for values that need dividing.
    `or_error` marks a name such as ``sigma_x``, which beside a column ``x`` is its error.
    """

    role: str
    quantity: Quantity | None = None
    unit: str | None = None
    form: str = ""
    or_error: bool = False


def tidy(name: str) -> str:
    """`name` without invisible characters, and with runs of blanks as single spaces."""
    if name.isascii() and name.isprintable():
        return " ".join(name.split())
    visible = "".join(c for c in name if c.isspace() or unicodedata.category(c) not in ("Cf", "Cc"))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _squash(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).casefold()
    text = re.sub(r"\\(?:mathrm|text|rm|langle|rangle|left|right|hat|otimes)", "", text)
    for old, new in (("σ", "sigma"), ("ρ", "rho"), ("−", "-"), ("δ", "delta")):
        text = text.replace(old, new)
    text = re.sub(r"[(\[]\s*(?:t|%|a\.?\s?u\.?|arb[^)\]]*|-|norm\.?)\s*[)\]]", "", text)
    text = re.sub(r"(?<=\w)-(?=\w)", "", text)
    text = re.sub(r"^e(?=\[)", "mean", text)
    text = re.sub(r"[\s_.,:()\[\]{}<>⟨⟩〈〉$\\|⊗]", "", text)
    return text.replace("plus", "+").replace("minus", "-").replace("+/-", "err").replace("±", "err")


def _time(name: str) -> Meaning | None:
    text = re.sub(r"[$\\{}]", "", unicodedata.normalize("NFKC", name)).strip()
    if re.fullmatch(rf"{_TIME}|ts", text, re.I):
        return Meaning("time")
    if found := re.fullmatch(rf"{_TIME}[\s_]*(?:[(\[](.+)[)\]]|/\s*(.+))", text, re.I):
        unit = (found[1] or found[2]).strip().removeprefix("in ")
        if re.fullmatch(r"[mμun]?K|°?C|[kMG]?Hz|m?[VAT]", unit):  # T is also a temperature
            return None
        return Meaning("time", unit=si_unit(unit) or unit)
    found = re.fullmatch(rf"{_TIME}[\s_.,:-]*(?:in[\s_]+)?(.+?)\.?", text, re.I)
    if found and (si_unit(found[1]) or found[1].lower() in ("au", "dt")):
        return Meaning("time", unit=si_unit(found[1]) or found[1])
    return None


def sequence_name(name: str) -> Meaning | None:
    """The reading of a name for a column of pulse sequences, which may give their unit of time.

    >>> sequence_name("Pulse sequence (us)").unit, sequence_name("sequence_id")
    ('us', None)
    """
    found = re.fullmatch(r"(?i)(?:pulse[\s_-]*)?sequences?[\s_(\[/]*(.*?)[)\]:.]?", tidy(name))
    if found is None or (found[1] and not si_unit(found[1])):
        return None
    return Meaning("sequence", unit=si_unit(found[1]))


def likely_time(name: str) -> Meaning | None:
    """The reading of an unusual name that holds a word for time or ends in a unit of time.

    >>> likely_time("pulse_length_ns").unit, likely_time("T1 (us)")
    ('ns', None)
    """
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())
    unit = si_unit(words[-1]) if len(words) > 1 else None
    if re.search(r"[/^]|\bper\b|stamp|clock|date|rate", name.lower().replace("_", " ")):
        return None
    if {"time", "times", "delay", "tau"} & set(words):
        return Meaning("time", unit=unit)
    if unit and not re.fullmatch(r"t[12].*", words[0]):  # T1 and T2 are results, not clocks
        return Meaning("time", unit=unit)
    return None


def _without(words: str, text: str) -> list[str]:
    """What is left of `text` after one of `words` is taken from its end or its start."""
    found = (re.fullmatch(form, text) for form in (f"(.*?)(?:{words})", f"(?:{words})(?:of)?(.*)"))
    return [match[1] for match in found if match]


def pauli_string(name: str) -> str | None:
    """The Pauli string that `name` spells, as ``"X"`` for ``sx`` or ``<σ_x>``."""
    text = re.sub(r"(?:sigma|sig|pauli)(?=[ixyz])", "", _squash(name))
    found = re.fullmatch(r"[smr]([xyz])|([ixyz]{1,4})", text)
    letters = (found[1] or found[2]).upper() if found else ""
    return letters if letters.strip("I") else None


def _outcome(text: str) -> Quantity | None:
    """The probability of the outcome that `text` names: a level, or an eigenstate of a Pauli."""
    text = re.sub(r"^state(?=.)|(?<=.)state$", "", text)
    text = _OUTCOMES.get(text, _LEVELS.get(text, text))
    if re.fullmatch(r"[01]{2,4}", text):
        return Quantity("re", entry=(int(text, 2),) * 2, qubits=len(text))
    if re.fullmatch(r"[0-9]", text):
        return Quantity("re", entry=(int(text),) * 2)
    if found := re.fullmatch(r"([xyz])(?:=?([+-])1?|([01]))|([+-]|[01])([xyz])", text):
        negative = (found[2] or found[3] or found[4]) in "-1"
        return Quantity("minus" if negative else "plus", (found[1] or found[5]).upper())
    pauli = pauli_string(text) if text else "?"
    return None if pauli is None else Quantity("plus", pauli)


def _entry(text: str, kind: str) -> Quantity | None:
    if found := re.fullmatch(r"(?:rho|r)([01]{2})([01]{2})", text):
        entry, qubits = (int(found[1], 2), int(found[2], 2)), 2
    elif found := re.fullmatch(r"(?:rho|r)([0-9gef])([0-9gef])", text):
        entry, qubits = (
            (int(_LEVELS.get(found[1], found[1])), int(_LEVELS.get(found[2], found[2]))),
            0,
        )
    else:
        return None
    diagonal = kind == "entry" and entry[0] == entry[1]
    return Quantity("re" if diagonal else kind, entry=entry, qubits=qubits)


def _value(text: str) -> Meaning | None:
    text = re.sub(r"^rho(real|imag|re|im)(?=[0-9])", r"\1rho", text)
    text = re.sub(r"^([xyz])(p[01])$", r"\2\1", text)
    for core in (text, *_without(_MEAN, text)):
        if core == "" and text not in _ONLY_QUALIFIERS:
            return Meaning("value", Quantity("mean", "?"))
        if pauli := pauli_string(core):
            return Meaning("value", Quantity("mean", pauli), or_error=text.startswith("sig"))
        entries = [(core, "entry")]
        entries += [
            (rest, kind) for kind, words in _PARTS.items() for rest in _without(words, core)
        ]
        for rest, kind in entries:
            if quantity := _entry(rest, kind):
                return Meaning("value", quantity)
        for words, form in ((_PROBABILITY, ""), (_COUNTS, "counts")):
            for rest in _without(words, core):
                if core != "n" and (quantity := _outcome(rest)):
                    return Meaning("value", quantity, form=form)
    return None


@lru_cache(maxsize=4096)
def read_name(name: str) -> Meaning | None:
    """What a column called `name` holds, or None if the name is not one of the usual ones.

    >>> read_name("time (ns)").unit
    'ns'
    >>> meaning = read_name("P_X_err")
    >>> meaning.role, str(meaning.quantity)
    ('error', 'P(X = +1)')
    """
    if len(name) > 80:
        return None
    name = tidy(name)
    if re.search(r"\|[^>⟩]*\|", name):  # a modulus
        return None
    if time := _time(name):
        return time
    text = _squash(name)
    for role, words in (("state", _STATE), ("basis", _BASIS), ("ignore", "ignore|skip")):
        if re.fullmatch(words, text):
            return Meaning(role)
    form = "percent" if re.search(r"%|percent|pct", name.lower()) else ""
    text = re.sub(r"%|percent|pct", "", text)
    if value := _value(text):
        return replace(value, form=value.form or form)
    for role, words in _SPREADS.items():
        for rest in _without(words, text):
            # pandas renames a second column "err" to "err.1"
            if rest == "" or (rest.isdigit() and name.endswith(f".{rest}")):
                return Meaning(role, form=form)
            if value := _value(rest):
                return Meaning(role, value.quantity, form=value.form or form)
    if (found := re.fullmatch(r"(?:delta|d)(.+)", text)) and (value := _value(found[1])):
        return Meaning("std", value.quantity, form=value.form or form)
    return None
