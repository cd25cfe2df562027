"""The names of raw signals: volts, I and Q, magnitude and phase, fluorescence."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

# The first kind with a word in the name is taken, so "Voltage I" is I and not a plain signal.
_WORDS = {
    "phase": "phase|phases|phi|angle|arg|theta",
    "I": "i|inphase|real|re",
    "Q": "q|quadrature|imag|imaginary|im",
    "magnitude": "magnitude|magn|mag|mags|abs|amplitude|amplitudes|ampl|amp|amps",
    "ratio": "ratio|contrast|normalized|normalised|norm",
    "signal": "signal|signals|sig|voltage|voltages|volts|volt|fluorescence|fluor|pl|"
    "photoluminescence|photons|photon|intensity|counts|count|cts|iq|s21|transmission|homodyne",
}
_SPREADS = {
    "error": "err|errs|error|errors|stderr|sem|se|unc|uncertainty",
    "std": "std|stdev|stddev|sd|sigma",
    "variance": "var|variance",
}
# A name with one of these is a setting, a reference or a fitted curve, not the result.
_NOT_MEASURED = (
    "fit|fitted|model|theory|residuals?|ref|reference|bg|background|drive|bias|flux|gate|pulse|"
    "pump|rho[0-9]*|ρ[0-9]*|shots?"
)
_FILLERS = "avg|mean|average|averaged|data|raw|part|list|values?"
_VOLTS = r"[mμun]?V"
_UNITS = rf"{_VOLTS}|deg|degrees?|rad|dBm?|k?cps"


@dataclass(frozen=True)
class SignalName:
    """The reading of a name such as ``I_q1_err (mV)``.

    `part` is a key of the words above. `channel` is the rest of the name, which tells the signals
    of different qubits apart, and `role` is ``"value"`` or a kind of spread.
    """

    part: str
    channel: str
    unit: str | None
    role: str


def split_name(name: str) -> tuple[list[str], str | None, str]:
    """The words of a name, its unit, and the role that a word such as ``err`` gives it.

    >>> split_name("Signal_std (mV)")
    (['signal'], 'mV', 'std')
    """
    text = unicodedata.normalize("NFKC", name).strip()
    found = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", text) or re.fullmatch(
        rf"(.+?)(?:\s+in)?[\s_/]+((?i:{_UNITS}))", text
    )
    text, unit = (found[1], found[2].strip() or None) if found else (text, None)
    words_not_units = rf"(?i){'|'.join(_WORDS.values())}|{_NOT_MEASURED}|q[0-9]+"
    if (
        unit
        and re.fullmatch(words_not_units, unit)
        and not re.fullmatch("(?i)counts?|cts|volts?", unit)
    ):
        # As in "Signal (real)" or "Re(S21)".
        text, unit = f"{text} {unit}", None
    words = re.findall(r"[^\W_]+", re.sub(r"in[\s_-]phase", "inphase", text.casefold()))
    for role, spellings in _SPREADS.items():
        if any(re.fullmatch(spellings, word) for word in words):
            spread = "|".join(_SPREADS.values())
            return [word for word in words if not re.fullmatch(spread, word)], unit, role
    return words, unit, "value"


@lru_cache(maxsize=4096)
def signal_name(name: str) -> SignalName | None:
    """What raw signal a column called `name` would hold, or None.

    >>> signal_name("Voltage Q q1 (mV)")
    SignalName(part='Q', channel='q1', unit='mV', role='value')
    """
    words, unit, role = split_name(name[:200].rpartition(" - ")[2])
    if any(re.fullmatch(_NOT_MEASURED, word) for word in words):
        return None
    words = [word for word in words if not re.fullmatch(_FILLERS, word)]
    volts = re.fullmatch(_VOLTS, unit or "", re.I) is not None

    def reading(part: str, others: list[str]) -> SignalName:
        rest = [word for word in others if word and not re.fullmatch(_WORDS["signal"], word)]
        return SignalName(part, " ".join(rest), unit, role)

    for part, spellings in _WORDS.items():
        for i, word in enumerate(words):
            found = re.fullmatch(rf"(?:{spellings})([0-9]*)", word)
            # Beside other words, q1 names a qubit.
            qubit = re.fullmatch("q[0-9]+", word) and len(words) > 1
            if found and not qubit:
                return reading(part, [*words[:i], found[1], *words[i + 1 :]])
    if volts and words in (["x"], ["y"], ["r"]):  # the outputs of a lock-in amplifier
        return reading({"x": "I", "y": "Q", "r": "magnitude"}[words[0]], [])
    return reading("signal", words) if volts or words == ["v"] else None
