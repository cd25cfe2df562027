"""The names of raw signals: volts, I and Q, magnitude and phase, fluorescence."""

import re
import unicodedata
from dataclasses import dataclass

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
_ANY_SIGNAL = "|" + _WORDS["signal"]  # or no word at all
_FILLERS = "avg|mean|average|averaged|data|raw|part|list|values?"
_VOLTS = r"[mμun]?V"
_UNITS = rf"{_VOLTS}|deg|degrees?|rad|dBm?|k?cps"
_LOCK_IN = {"x": "I", "y": "Q", "r": "magnitude"}  # the outputs of a lock-in amplifier


@dataclass(frozen=True)
class SignalName:
    """A name such as ``I_q1_err (mV)``, read as that of a raw signal.

    `words` are those of the name, without its `unit` and without a word for a spread. That word
    gives the `role`, which is otherwise ``"value"``. `part` is a key of `_WORDS`, or empty if the
    name is not that of a signal. `channel` tells the signals of different qubits apart.
    """

    words: tuple[str, ...] = ()
    unit: str | None = None
    role: str = "value"
    part: str = ""
    channel: str = ""


def _split_unit(name: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.+?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]", name) or re.fullmatch(
        rf"(.+?)(?:\s+in)?[\s_/]+((?i:{_UNITS}))", name
    )
    # The brackets in "Signal (real)" or "Re(S21)" hold a part of the name.
    no_unit = (
        rf"(?i)(?!(?:counts?|cts|volts?)$)(?:{'|'.join(_WORDS.values())}|{_NOT_MEASURED}|q\d+)"
    )
    if match is None or re.fullmatch(no_unit, match[2]):
        return name, None
    return match[1], match[2] or None


def _part_and_channel(words: list[str], unit: str | None) -> tuple[str, list[str]]:
    """The part of a signal that the words name, and the words that are left for its channel."""
    for part, spellings in _WORDS.items():
        for place, word in enumerate(words):
            match = re.fullmatch(rf"(?:{spellings})([0-9]*)", word)
            # Beside other words, q1 names a qubit.
            if match and not (len(words) > 1 and re.fullmatch("q[0-9]+", word)):
                return part, [*words[:place], match[1], *words[place + 1 :]]
    if not re.fullmatch(_VOLTS, unit or "", re.I):
        return ("signal" if words == ["v"] else ""), words
    output = _LOCK_IN.get(" ".join(words))
    return (output, []) if output else ("signal", words)


def signal_name(name: str) -> SignalName:
    """What raw signal a column called `name` would hold.

    >>> signal_name("Voltage Q q1 std (mV)")
    SignalName(words=('voltage', 'q', 'q1'), unit='mV', role='std', part='Q', channel='q1')
    """
    # Labber puts the name of the instrument in front.
    text, unit = _split_unit(unicodedata.normalize("NFKC", name[:200].rpartition(" - ")[2]))
    words = re.findall(r"[^\W_]+", re.sub(r"in[\s_-]phase", "inphase", text.casefold()))
    roles = (role for role, spellings in _SPREADS.items() if _without(spellings, words) != words)
    role = next(roles, "value")
    words = _without("|".join(_SPREADS.values()), words)
    if _without(_NOT_MEASURED, words) != words:
        return SignalName(tuple(words), unit, role)
    part, rest = _part_and_channel(_without(_FILLERS, words), unit)
    return SignalName(tuple(words), unit, role, part, " ".join(_without(_ANY_SIGNAL, rest)))


def _without(pattern: str, words: list[str]) -> list[str]:
    return [word for word in words if not re.fullmatch(pattern, word)]
