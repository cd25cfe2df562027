"""The experiments that labs know by name: how they are spelled, and which sequences they play."""

import math
import re
import unicodedata
from dataclasses import dataclass, field, replace

import numpy as np

from memkern._checks import Array
from memkern.data.sequence import Repeat, Segment, Steps, cpmg, parse

DELAYS = ("total", "spacing", "half-spacing")
"""What the delay of an echo or a train may mean."""
TRAINS = ("echo", "cpmg", "xy")
WAITS = ("t1", "ramsey")
DRIVES = ("rabi", "spin-lock")
UNCLEAR = "t2"
"""The kind of a name such as T2, which labs use for a Ramsey fringe and for an echo."""

_TITLES = {
    UNCLEAR: "T2",
    "t1": "T1",
    "ramsey": "Ramsey",
    "echo": "Hahn echo",
    "cpmg": "CPMG with {pulses} pulses",
    "xy": "XY train with {pulses} pulses",
    "rabi": "Rabi at {frequency:.6g} cycles per unit of time",
    "spin-lock": "spin locking at {frequency:.6g} cycles per unit of time",
}
_POLES = {"t1": "1", "rabi": "0"}  # the other experiments begin in |+>, and measure X
# A number of pulses has no leading zero, and does not begin a date or a quantity such as 20 mK.
_NOT_A_COUNT = r"[0-9]|[-.][0-9]|~(?:[munk]?[skvt]|.?hz)\b"
_COUNT = rf"(?:~n?~=?~(?P<count>[1-9][0-9]{{0,3}})(?!{_NOT_A_COUNT})(?:~pulses?)?)?"
# A tilde stands for an optional separator. Where two spellings overlap, the earlier one counts.
_SPELLINGS = {
    "lock": r"t~1~(?:rho|ρ)|spin~lock(?:ing|ed)?",
    "xy": r"xy~(?P<block>4|8|16|32)(?:-(?P<blocks>[1-9][0-9]{0,2}))?(?![0-9])",
    "cpmg": rf"(?:t~2~|echo~)?(?:cpmg|carr~purcell){_COUNT}(?:~echo(?:e?s)?)?",
    "echo": r"(?:t~2~|ramsey~)?(?:(?:spin~|hahn~)?echo(?:e?s)?|hahn)|t~2~[eh]",
    "ramsey": r"(?:t~2~)?ramsey|t~2~(?:\*|star|r|s)|fid|free~induction",
    "t1": r"t~1(?![0-9])|relaxation|inversion~recovery|energy~decay",
    "rabi": r"rabi|nutation",
    UNCLEAR: r"t~2(?![0-9])",
}
_ANY = "|".join(f"(?P<{kind}>{spelling})" for kind, spelling in _SPELLINGS.items())
_NAME = re.compile(rf"(?i)(?<![^\W_])(?:{_ANY})(?![^\W\d_])".replace("~", "[ -]?"))
_OVERSAMPLING = 40  # trial frequencies to one cycle in the window, which fixes the phase to 5°


@dataclass(frozen=True)
class NamedExperiment:
    """A sweep of one delay.

    Attributes
    ----------
    kind : str
        One of `WAITS`, `TRAINS` or `DRIVES`, or else `UNCLEAR`.
    origin : str
        What names it, for a message.
    pulses : int
        The number of π pulses in a train, or zero if it is not known.
    rabi_frequency : float
        That of a drive, in cycles per unit of time, or zero if it is not known.
    """

    kind: str
    origin: str = field(compare=False)
    pulses: int = 0
    rabi_frequency: float = 0.0

    @property
    def state(self) -> str:
        """The name of the state in which the delay usually begins."""
        return _POLES.get(self.kind, "+")

    def with_pulses(self, pulses: int) -> "NamedExperiment":
        """The train of this many π pulses. With none it is a Ramsey fringe, with one an echo."""
        train = "xy" if self.kind == "xy" else "cpmg"
        return replace(self, kind={0: "ramsey", 1: "echo"}.get(pulses, train), pulses=pulses)

    def steps(self, time: float) -> Steps:
        """The sequence that lasts `time`, without the pulses that open and close it."""
        if self.rabi_frequency:
            return (Segment(time, (math.tau * self.rabi_frequency * time, 0.0, 0.0)),)
        if self.kind != "xy":
            return cpmg(self.pulses, time)
        wait = Segment(time / (2 * self.pulses))
        about_x, about_y = ((wait, pulse, wait) for pulse in parse("X180 Y180"))
        pairs, odd = divmod(self.pulses, 2)
        return (Repeat((*about_x, *about_y), pairs), *about_x * odd)

    def __str__(self) -> str:
        return _TITLES[self.kind].format(pulses=self.pulses, frequency=self.rabi_frequency)


def _words(text: str) -> str:
    """`text` with spaces for underscores, and between words that run together, as in Q1T2Hahn."""
    return re.sub(
        r"_|(?<=[a-z0-9])(?=[A-Z][a-z0-9])|(?<=[a-z]{2})(?=[A-Z])",
        " ",
        unicodedata.normalize("NFKC", text),
    )


def experiment_in(text: str, origin: str = "the option") -> NamedExperiment | None:
    """The experiment that whole words of `text` name, if any. If they name several, it is unclear.

    >>> [str(experiment_in(name)) for name in ("q1_T2star", "T2Hahn", "XY8-2", "fidelity")]
    ['Ramsey', 'Hahn echo', 'XY train with 16 pulses', 'None']
    """
    matches = {match.lastgroup: match for match in _NAME.finditer(_words(text))}
    if matches.keys() - {"t1", "t2"}:  # then T2 is only the result of the experiment
        matches.pop("t2", None)
    if len(matches) > 1:
        return NamedExperiment(UNCLEAR, origin)
    for group, match in matches.items():
        kind = "spin-lock" if group == "lock" else str(group)
        numbers = [int(number) for number in match.group("count", "block", "blocks") if number]
        return NamedExperiment(kind, origin, math.prod(numbers) if numbers or kind == "echo" else 0)
    return None


def without_experiment(text: str) -> str:
    """What is left of `text` without the names of experiments."""
    return _NAME.sub("", _words(text)).strip(" -.,:")


def strongest_frequency(times: Array, values: Array) -> float:
    """The peak of the periodogram of a curve that starts at an extreme, in cycles per unit of time.

    The phase at t = 0 is known, which makes the peak sharper, and its place insensitive to decay.
    """
    # Half a cycle between neighbouring times is the most that an even grid can show.
    cycles = np.arange(1, _OVERSAMPLING * np.unique(times).size // 2) / _OVERSAMPLING
    frequencies = cycles / times.max()
    centred = values - values.mean()
    heights = [abs(np.cos(math.tau * frequency * times) @ centred) for frequency in frequencies]
    return float(frequencies[np.argmax(heights)])
