"""What the name of a column or an array means, in every format."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

from memkern.data.units import si_unit
from memkern.io.quantities import Quantity
from memkern.io.signals import SignalName, signal_name

_TIME = (
    r"(?:(?:evolution|evol|idle|wait|waiting|delay|dark|free|hold|elapsed|ramsey|echo|sim|interaction)[\s_.-]*)?"
    r"(?:time[\s_-]*delay|times?|tlist|tspan|taus|t[\s_]?(?:vec|arr|grid|vals|points)|time[\s_]?(?:list|points|steps|axis|grid|vec)|"
    r"t[\s_](?:list|wait|delay)|tau|τ|delays?|wait|duration|t)"
)
_TIMED = re.compile(
    rf"(?i)(?:((?:pulse[\s_-]*)?sequences?)|ts$|{_TIME})"
    r"(?:[\s_]*[(\[]\s*(?:in )?(.+?)\s*[)\]]|[\s_]*/\s*(.+)|[\s_.,:-]*(?:in[\s_]+)?(.+?)??\.?)"
)
_ATTACHED_UNIT = re.compile("(?i)au|dt")
_SET_OFF_UNIT = re.compile(r"(?!(?:[mμun]?K|°?C|[kMG]?Hz|m?[VAT])$).*")
_STATE = (
    r"(?:(?:initial|init|input|prepared|prep|start)(?:state)?|state|preparation|label|trajectory|"
    r"traj|psi0|ψ0|ket)(?:label|name|id|index|prep|init|initial)?"
)
_BASIS = r"(?:meas|measurement|measured)?(?:basis|axis|observable|operator|component|pauli)"
_SHOTS = r"(?:n|num|numberof|total)?shots|shotcount"
_MEAN = (
    r"mean|average|avg|ave|expectationvalue|expectation|expected|expect|expval|exp|ev|values?|val|"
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
_OUTCOMES = {"+": "x+", "-": "x-", "+i": "y+", "-i": "y-", **_LEVELS}
_SYMBOLS = str.maketrans({"σ": "sigma", "ρ": "rho", "−": "-", "δ": "delta", "±": "err"})
_ROLES = {"state": _STATE, "basis": _BASIS, "ignore": "ignore|skip"}
_PULSES = r"(?:pi|π|180|dd|refocusing)?pulses?|pis?|π|echo(?:e?s)?|cpmg|dd|xy[0-9]*"
# What else a name can speak of. The first six are layouts of arrays, and "data" may be any of them.
_TOPICS = {
    "states": r"states?|rhos?(?:t|list|s|sys)?|(?:reduced)?densitymatri(?:x|ces)|dms?|rdms?",
    "kets": r"kets?|psis?|statevectors?",
    "bloch": r"bloch(?:vectors?)?",
    "maps": r"(?:dynamical)?maps?|superop(?:erator)?s?|propagators?|ptms?",
    "choi": r"chois?(?:matri(?:x|ces))?",
    "kraus": r"kraus(?:ops|operators)?",
    "data": r"data|trajector(?:y|ies)",
    "counts": r"counts",
    "populations": r"pop(?:ulation)?s?|prob(?:ability|abilities|s)?",
    "labels": r"labels|names",
    "initial": r"(?:initial|init)(?:states?)?|rho0s?",
    "time unit": r"(?:time|t)?units?",
    "time step": r"dt|timestep",
    "qubit": r"(?:qubit|qb)(?:id|idx|index|name|label|no|number)?",
    "pulses": rf"(?:n|no|nr|num|number)(?:of)?(?:{_PULSES})|(?:{_PULSES})(?:count|number|order|n)|"
    r"(?:pi|π)?pulses|echoes",
    "rabi frequency": r"(?:(?:rabi|(?:spin)?lock(?:ing)?)(?:freq(?:uency)?|rate|(?=.?hz))|frabi)"
    r"(?:in)?(?:[kmg]?hz)?",
    "repeat": r"n?(?:run|rep|repeat|repetition|trial|sweep|shot|iteration|average|avg)s?"
    r"(?:id|idx|index|no|number)?",
    # What changes between repeats without being set.
    "occasion": r".*(?:day|date|hour|stamp|clock|seed|batch|block|scan|cycle|pass|round|session|job"
    r"|file|dataset|series|take|rep|run|trial|iter|loop|direction|temp|fridge|note|comment"
    r"|part|section|segment|range|grid).*"
    r"|(?:measurement|meas|set|copy)?(?:id|idx|index|no|nr|number)?|time.*|t[mμu]?k|[ijk]",
}
MATRIX_TOPICS = ("states", "kets", "bloch", "maps", "choi", "kraus", "data")
_NO_SIGNAL = SignalName()
SPREAD_ROLES = ("error", "std", "variance")  # the most useful first


@dataclass(frozen=True)
class Meaning:
    """The reading of a name.

    Attributes
    ----------
    role : str
        ``"time"``, ``"sequence"``, ``"state"``, ``"basis"``, ``"value"``, ``"shots"``,
        ``"ignore"`` or one of `SPREAD_ROLES`. It is empty for any other name.
    quantity : Quantity or None
        What is measured. One whose Pauli string is ``"?"`` takes it from the basis column.
    unit : str or None
        The unit of time.
    form : str
        ``"counts"`` or ``"percent"``, for values that need dividing.
    or_error : bool
        Marks a name such as ``sigma_x``, which beside a column ``x`` is its error.
    timelike : bool
        Marks an unusual name that holds a word for time, or ends in a unit of time.
    topic : str
        A key of `_TOPICS`, or empty.
    signal : SignalName
        The reading as a raw signal, which counts where nothing calibrated is there.
    """

    role: str = ""
    quantity: Quantity | None = None
    unit: str | None = None
    form: str = ""
    or_error: bool = False
    timelike: bool = False
    topic: str = ""
    signal: SignalName = _NO_SIGNAL

    @property
    def is_time(self) -> bool:
        return self.role == "time"

    @property
    def is_value(self) -> bool:
        return self.role == "value"

    @property
    def needs_basis(self) -> bool:
        """Whether it is a name such as ``value`` or ``P``, which does not say what was measured."""
        return self.is_value and getattr(self.quantity, "pauli", "") == "?"


UNKNOWN = Meaning()


def tidy(name: str) -> str:
    """`name` without invisible characters, and with runs of blanks as single spaces."""
    visible = [c for c in unicodedata.normalize("NFC", name) if c.isprintable() or c.isspace()]
    return " ".join("".join(visible).split())


def _squash(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).casefold().translate(_SYMBOLS)
    text = re.sub(r"\\(?:mathrm|text|rm|langle|rangle|left|right|hat|otimes)", "", text)
    text = re.sub(r"[(\[]\s*(?:t|%|a\.?\s?u\.?|arb[^)\]]*|-|norm\.?)\s*[)\]]", "", text)
    text = re.sub(r"^e(?=\[)", "mean", text)
    text = re.sub(r"(?<=\w)-(?=\w)|[\s_.,:()\[\]{}<>⟨⟩〈〉$\\|⊗]", "", text)
    return text.replace("plus", "+").replace("minus", "-").replace("+/-", "err")


def _time(name: str) -> Meaning | None:
    """The reading of a usual name for times or for pulse sequences, with the unit that it gives."""
    match = _TIMED.fullmatch(re.sub(r"[$\\{}]", "", unicodedata.normalize("NFKC", name)).strip())
    if match is None:
        return None
    sequence, bracketed, slashed, attached = match.groups("")
    text = bracketed or slashed or attached
    unit = si_unit(text)
    if sequence:
        return Meaning("sequence", unit=unit) if unit or not text else None
    # A unit that is set off from the name may be any but that of a temperature, a field and so on.
    possible = _ATTACHED_UNIT if attached else _SET_OFF_UNIT
    return Meaning("time", unit=unit or text or None) if unit or possible.fullmatch(text) else None


def _unusual(name: str) -> Meaning:
    """The reading of a name that has no role, but may be `timelike`."""
    text = " ".join(re.findall(r"[^\W_]+|[/^]", unicodedata.normalize("NFKC", name).casefold()))
    if re.search(r"[/^]|\bper\b|stamp|clock|date|rate", text):
        return UNKNOWN
    start, _, last = text.rpartition(" ")
    unit = si_unit(last) if start else None
    # T1 and T2 are results, not clocks.
    if re.search(r"\b(?:times?|delay|tau)\b", text) or (unit and not re.match("t[12]", text)):
        return Meaning(unit=unit, timelike=True)
    return UNKNOWN


def _without(words: str, text: str) -> list[str]:
    """What is left of `text` after one of `words` is taken from its end or its start."""
    matches = (
        re.fullmatch(form, text) for form in (f"(.*?)(?:{words})", f"(?:{words})(?:of)?(.*)")
    )
    return [match[1] for match in matches if match]


def pauli_string(name: str) -> str | None:
    """The Pauli string that `name` spells, as ``"X"`` for ``sx`` or ``<σ_x>``."""
    text = re.sub(r"(?:sigma|sig|pauli)(?=[ixyz])", "", _squash(name))
    match = re.fullmatch(r"[smr][xyz]|[ixyz]{1,4}", text)
    letters = match[0].lstrip("smr").upper() if match else ""
    return letters if letters.strip("I") else None


def _outcome(text: str) -> Quantity | None:
    """The probability of the outcome that `text` names: a level, or an eigenstate of a Pauli."""
    text = re.sub(r"^state(?=.)|(?<=.)state$", "", text)
    text = _OUTCOMES.get(text, text)
    if re.fullmatch(r"[01]{2,4}|[0-9]", text):
        qubits = len(text) if len(text) > 1 else 0
        level = int(text, 2 if qubits else 10)
        return Quantity("re", entry=(level, level), qubits=qubits)
    if re.fullmatch(r"[xyz](?:=?[+-]1?|[01])|[01+-][xyz]", text):
        kind = "minus" if re.search(r"-|(?<!\+)1", text) else "plus"
        return Quantity(kind, text.strip("=+-01").upper())
    pauli = pauli_string(text) if text else "?"
    return Quantity("plus", pauli) if pauli else None


def _entry(text: str, kind: str) -> Quantity | None:
    match = re.fullmatch(r"(?:rho|r)(?:([01]{4})|([0-9gef]{2}))", text)
    if match is None:
        return None
    bits, digits = match.groups()
    if bits:
        row, column = divmod(int(bits, 2), 4)
    else:
        row, column = (int(_LEVELS.get(level, level)) for level in digits)
    kind = "re" if kind == "entry" and row == column else kind
    return Quantity(kind, entry=(row, column), qubits=2 if bits else 0)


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


def _role(name: str) -> Meaning | None:
    if len(name) > 80 or re.search(r"\|[^>⟩]*\|", name):  # a sentence, or a modulus
        return None
    if time := _time(name):
        return time
    text, percent = re.subn(r"%|percent|pct", "", _squash(name))
    form = "percent" if percent or "%" in name else ""
    if role := _first_match(_ROLES, text):
        return Meaning(role)
    if value := _value(text):
        return replace(value, form=value.form or form)
    rests = [(role, rest) for role, words in _SPREADS.items() for rest in _without(words, text)]
    for role, rest in rests + [("std", rest) for rest in re.findall("^(?:delta|d)(.+)", text)]:
        # pandas renames a second column "err" to "err.1"
        if rest == "" or (rest.isdigit() and name.endswith(f".{rest}")):
            return Meaning(role, form=form)
        if value := _value(rest):
            return Meaning(role, value.quantity, form=value.form or form)
    return None


def _first_match(patterns: dict[str, str], text: str) -> str:
    return next((key for key, pattern in patterns.items() if re.fullmatch(pattern, text)), "")


@lru_cache(maxsize=4096)
def read_name(name: str) -> Meaning:
    """What a column or an array called `name` holds.

    >>> read_name("time (ns)").unit, read_name("Pulse sequence (us)").role
    ('ns', 'sequence')
    >>> read_name("pulse_length_ns").timelike, read_name("T1 (us)").timelike
    (True, False)
    >>> meaning = read_name("P_X_err")
    >>> meaning.role, str(meaning.quantity)
    ('error', 'P(X = +1)')
    """
    name = tidy(name)
    topic = _first_match(_TOPICS, re.sub(r"[\W_]", "", name.lower()))
    return replace(_role(name) or _unusual(name), topic=topic, signal=signal_name(name))
