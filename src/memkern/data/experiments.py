"""The experiments that labs know by name: how they are spelled, and which sequences they play."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from memkern._checks import Array
from memkern.data.sequence import Repeat, Segment, Steps

DELAYS = ("total", "spacing", "half-spacing")
"""What the delay of an echo or a train may mean."""
TRAINS = ("echo", "cpmg", "xy")
WAITS = ("t1", "ramsey")
DRIVES = ("rabi", "spin-lock")
UNCLEAR = "unclear"
"""The kind of a name such as T2, which labs use for a Ramsey fringe and for an echo."""

# The title of each kind, the state that it prepares, and the axis that it measures.
_KINDS = {
    "t1": ("T1", "1", "Z"),
    "ramsey": ("Ramsey", "+", "X"),
    "echo": ("Hahn echo", "+", "X"),
    "cpmg": ("CPMG", "+", "X"),
    "xy": ("XY train", "+", "X"),
    "rabi": ("Rabi", "0", "Z"),
    "spin-lock": ("spin locking", "+", "X"),
}
# A number of pulses has no leading zero, and does not begin a date or a quantity such as 20 mK.
_COUNT = r"(?:~n?~=?~(?P<count>[1-9][0-9]{0,3})(?![0-9]|[-.][0-9]|~(?:[munk]?[skvt]|.?hz)\b))?"
# A tilde stands for an optional separator. Where two spellings overlap, the earlier one counts.
_SPELLINGS = {
    "spin-lock": r"t~1~(?:rho|ρ)|spin~lock(?:ing|ed)?",
    "xy": r"xy~(?P<block>4|8|16|32)(?:-(?P<blocks>[1-9][0-9]{0,2}))?(?![0-9])",
    "cpmg": rf"(?:t~2~)?(?:cpmg|carr~purcell){_COUNT}",
    "echo": r"(?:t~2~|ramsey~)?(?:(?:spin|hahn)?~echo(?:e?s)?|hahn)|t~2~[eh]",
    "ramsey": r"(?:t~2~)?ramsey|t~2~(?:\*|star|r|s)|fid|free~induction",
    "t1": r"t~1(?![0-9])|relaxation|inversion~recovery|energy~decay",
    "rabi": r"rabi|nutation",
    UNCLEAR: r"t~2(?![0-9])",
}
_WORD = r"(?<![^\W_])(?:{})(?![^\W\d_])"
_PATTERNS = {
    kind: re.compile(_WORD.format(spelling).replace("~", "[ -]?"), re.I)
    for kind, spelling in _SPELLINGS.items()
}
_OVERSAMPLING = 40  # trial frequencies to one cycle in the window, which fixes the phase to 5°


@dataclass(frozen=True)
class NamedExperiment:
    """A sweep of one delay.

    Attributes
    ----------
    kind : str
        One of `WAITS`, `TRAINS` or `DRIVES`, or else `UNCLEAR`.
    pulses : int or None
        The number of π pulses in a train, if it is known.
    rabi_frequency : float or None
        That of a drive, in cycles per unit of time, if it is known.
    """

    kind: str
    pulses: int | None = None
    rabi_frequency: float | None = None

    @property
    def state(self) -> str:
        """The name of the state in which the delay usually begins."""
        return _KINDS[self.kind][1]

    @property
    def basis(self) -> str:
        """The axis that the readout measures, after any closing pulse."""
        return _KINDS[self.kind][2]

    def with_pulses(self, pulses: int) -> "NamedExperiment":
        """The train of this many π pulses. With none it is a Ramsey fringe, with one an echo."""
        train = "xy" if self.kind == "xy" else "cpmg"
        return replace(self, kind={0: "ramsey", 1: "echo"}.get(pulses, train), pulses=pulses)

    def total_times(self, delays: Array, meaning: str) -> Array:
        """The durations of a train whose `delays` have this `meaning`, which is one of `DELAYS`."""
        if meaning == "total" or not self.pulses:
            return delays
        return delays * self.pulses * (2 if meaning == "half-spacing" else 1)

    def steps(self, time: float) -> Steps:
        """The sequence that lasts `time`, without the pulses that open and close it."""
        if self.rabi_frequency:
            return (Segment(time, (math.tau * self.rabi_frequency * time, 0.0, 0.0)),)
        if not self.pulses:
            return (Segment(time),)
        wait = Segment(time / (2 * self.pulses))
        about_x = (wait, Segment(0.0, (math.pi, 0.0, 0.0)), wait)
        about_y = (wait, Segment(0.0, (0.0, math.pi, 0.0)), wait)
        if self.kind != "xy":
            return (Repeat(about_x, self.pulses),)
        pairs, odd = divmod(self.pulses, 2)
        return (Repeat((*about_x, *about_y), pairs), *about_x * odd)

    def __str__(self) -> str:
        title, *_ = _KINDS[self.kind]
        if self.rabi_frequency:
            return f"{title} at {self.rabi_frequency:.6g} cycles per unit of time"
        return f"{title} with {self.pulses} pulses" if self.kind in ("cpmg", "xy") else title


def split_name(text: str) -> tuple[NamedExperiment | None, str]:
    """The experiment that `text` names, if any, and the rest of the text.

    Only whole words count. A text that names several experiments is `UNCLEAR`.

    >>> [str(split_name(name)[0]) for name in ("q1_T2star", "T2Hahn", "XY8-2", "fidelity")]
    ['Ramsey', 'Hahn echo', 'XY train with 16 pulses', 'None']
    """
    rest = unicodedata.normalize("NFKC", text[:200])
    rest = re.sub(r"_|(?<=[a-z0-9])(?=[A-Z][a-z0-9])", " ", rest)  # as in Q1T2Hahn
    named = {}
    for kind, pattern in _PATTERNS.items():
        if match := pattern.search(rest):
            numbers = [int(number) for number in match.groups() if number]
            pulses = math.prod(numbers) if numbers or kind == "echo" else None
            named[kind] = NamedExperiment(kind, pulses)
            rest = pattern.sub("", rest)
    if "xy" in named or "cpmg" in named:  # a train is a kind of echo
        named.pop("echo", None)
    if len(named) > 1 and "t1" not in named:  # T2 is then only the result of the experiment
        named.pop(UNCLEAR, None)
    experiment = NamedExperiment(UNCLEAR) if len(named) > 1 else next(iter(named.values()), None)
    return experiment, rest.strip(" -.,:")


def strongest_frequency(times: Array, values: Array) -> float:
    """The peak of the periodogram of a curve that starts at an extreme, in cycles per unit of time.

    The phase at t = 0 is known, which makes the peak sharper, and its place insensitive to decay.
    """
    distinct, place = np.unique(times, return_inverse=True)
    sums = np.bincount(place, values - values.mean())
    step = 1 / (_OVERSAMPLING * distinct[-1])
    nyquist = 0.5 / np.median(np.diff(distinct))
    frequencies = np.arange(step, min(nyquist, step * _OVERSAMPLING * distinct.size), step)
    heights = [abs(np.cos(math.tau * frequency * distinct) @ sums) for frequency in frequencies]
    return float(frequencies[np.argmax(heights)])
