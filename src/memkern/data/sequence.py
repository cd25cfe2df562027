"""Pulse sequences as text, read left to right in time, in the frame of the data.

====================== ======================================================================
``1.5``, ``1.5us``     a wait
``X180``, ``Z-45``     the instant rotation exp(−iθσ/2), with θ in degrees
``X180:0.04``          the same turn at a constant rate over that time
``X90+Z20:0.04``       a turn about a tilted axis, given by its components
``(2us X180 2us)^8``   a repeat, which may be nested
====================== ======================================================================
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import as_array
from memkern.data.units import SECONDS, si_unit
from memkern.errors import InputError

LONGEST_TEXT = 200_000
"""Characters in one sequence: room for a shaped pulse of 2,000 samples on three axes."""
DEEPEST_NESTING = 16
"""Brackets inside brackets."""
MOST_STEPS = 10**9
"""Steps with the repeats written out. Round-off grows in proportion, to 1e-7 at this limit."""
_LARGEST_NUMBER = 1e30  # products of a few such numbers stay finite
_LARGEST_ANGLE = 1e9  # degrees; beyond this a float no longer holds the angle within a turn

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TIME = re.compile(rf"({_NUMBER})(?:([^\W\d_]+)|\s+([munpfµμ]?s)\b)?")
_TURN = re.compile(rf"([XYZxyz])([+-]?{_NUMBER})(°)?")
# The usual angles in radians, from π/4 to 2π, to two decimals or more.
_RADIANS = re.compile(
    r"[+-]?(?:0?\.785(?:[34][0-9]*)?|1\.57(?:1|0[78][0-9]*|0)?|3\.14(?:2|1[56][0-9]*|1)?"
    r"|4\.71(?:2(?:[34][0-9]*)?)?|6\.28(?:3(?:[12][0-9]*)?)?)"
)
# A count beside a bracket, as in 8(…) or (…)x8. A usual angle after X is a pulse.
_COUNT_BEFORE = re.compile(r"(?<![^\s(])([0-9]+)(\s*)$")
_COUNT_AFTER = re.compile(
    r"(?:x|\s*(?![xX](?:45|90|135|180|270|360)\b)[xX×*])\s*([0-9]+)(?![^\s()])"
)
_COUNT = re.compile(r"\s*\^\s*([0-9]{1,30}(?![0-9.]))?")
_SPACE = re.compile(r"\s*")
_MINUS_SIGNS = str.maketrans("−–‐", "---")
_EXAMPLE = "Write a wait as 1.5us, a pulse as X180 or Y90:0.04us, and a repeat as (2us X180 2us)^8"

Angles = tuple[float, float, float]
NO_TURN: Angles = (0.0, 0.0, 0.0)


class Segment(NamedTuple):
    """A turn by `angles` (radians about x, y, z) at a constant rate over `duration`.

    It is a wait if the angles are zero, and an instant pulse if the duration is.
    """

    duration: float
    angles: Angles = NO_TURN


class Repeat(NamedTuple):
    """The steps of `body`, `times` times over."""

    body: "Steps"
    times: int


Steps = tuple[Segment | Repeat, ...]


@dataclass
class _Parser:
    text: str
    unit: str | None
    place: int = 0

    def fail(self, fault: str, place: int | None = None) -> NoReturn:
        """Raise an error that shows the text around `place`, with a mark under it."""
        place = self.place if place is None else place
        start = max(place - 40, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.text[start : place + 30])
        lead, rest = "…" * (start > 0), "…" * (place + 30 < len(self.text))
        raise InputError(
            f"At character {place + 1} of the sequence, {fault}.\n"
            f"    {lead}{shown}{rest}\n    {' ' * (len(lead) + place - start)}^"
        )

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.text, self.place):
            self.place = found.end()
        return found

    @property
    def next(self) -> str:
        return self.text[self.place : self.place + 1]

    def steps(self, depth: int = 0) -> Steps:
        """Read up to the end of the text, or up to a closing bracket."""
        steps: list[Segment | Repeat] = []
        while self.take(_SPACE) and self.next not in ("", ")"):
            if self.next == "(":
                steps += self.repeat(depth + 1)
            elif (segment := self.segment()) != Segment(0.0):
                steps.append(segment)
        if self.next and not depth:
            self.fail("this bracket closes nothing. Remove it, or add its partner")
        return tuple(steps)

    def repeat(self, depth: int) -> Steps:
        start = self.place
        if depth > DEEPEST_NESTING:
            self.fail(f"brackets are nested more than {DEEPEST_NESTING} deep. Merge some repeats")
        self.place += 1
        body = self.steps(depth)
        if not self.next:
            self.fail("this bracket is never closed. Add a )", start)
        self.place += 1
        power = self.take(_COUNT)
        if power and not power[1]:
            self.fail("a whole number of repeats must follow ^, as in (2us X180 2us)^8")
        if not power and self.next.isdigit():
            self.fail("a number touches the bracket. Put ^ before a count, a space before a wait")
        if not power:
            self.refuse_other_counts(start, body)
        times = int(power[1]) if power else 1
        if times * count_steps(body) > MOST_STEPS:
            self.fail(f"this repeat makes more than {MOST_STEPS:,} steps. Shorten it", start)
        return (Repeat(body, times),) if body and times > 1 else body * min(times, 1)

    def refuse_other_counts(self, start: int, body: Steps) -> None:
        """Refuse a number beside the bracket at `start` that may be meant as its count."""
        before = _COUNT_BEFORE.search(self.text, max(start - 30, 0), start)
        after = _COUNT_AFTER.match(self.text, self.place)
        # Brackets round a lone pulse, as in "100 (X180) 100", only set it off from the waits.
        if count := after or (before if before and (duration(body) or not before[2]) else None):
            self.fail(
                f"{count[1]} could be a count or a step. Write a repeat as (…)^{count[1]}, or "
                "leave the brackets out",
                count.start(1),
            )

    def segment(self) -> Segment:
        if self.next.upper() in ("X", "Y", "Z"):
            angles, duration = self.angles(), 0.0
            if self.next == ":":
                self.place += 1
                duration = self.time()
        else:
            angles, duration = NO_TURN, self.time()
        if self.next == "^":
            self.fail("only a bracket can be repeated, as in (X180)^4")
        if self.next == ",":
            self.fail("there is a comma. Part steps with spaces, and write decimals with a point")
        if self.next not in ("", "(", ")") and not self.next.isspace():
            self.fail(f"{self.next!r} cannot follow a step without a space. {_EXAMPLE}")
        return Segment(duration, angles)

    def angles(self) -> Angles:
        degrees: dict[str, float] = {}
        while True:
            start = self.place
            if not (turn := self.take(_TURN)):
                self.fail("a pulse needs an axis and an angle in degrees, as in X180 or Z-45")
            if turn[1].upper() in degrees:
                self.fail("this axis appears twice in one pulse. Add its angles up", start)
            if abs(float(turn[2])) > _LARGEST_ANGLE:
                self.fail(f"the angle is more than {_LARGEST_ANGLE:g} degrees. Correct it", start)
            if not turn[3] and _RADIANS.fullmatch(turn[2]):
                meant = f"{turn[1]}{math.degrees(float(turn[2])):.0f}"
                self.fail(
                    f"the angle looks like radians, but angles are in degrees. Write {meant}, or "
                    f"{turn[0]}° if degrees are meant",
                    start,
                )
            degrees[turn[1].upper()] = float(turn[2])
            if self.next != "+":
                x, y, z = (math.radians(degrees.get(axis, 0.0)) + 0.0 for axis in "XYZ")
                return x, y, z
            self.place += 1

    def time(self) -> float:
        start = self.place
        if self.next == "-":
            self.fail("a time is negative. Times run forwards from the preparation")
        if not (found := self.take(_TIME)):
            self.fail(f"{repr(self.next) if self.next else 'the end'} is no time. {_EXAMPLE}")
        time, written = float(found[1]), found[2] or found[3]
        if time and not 1 / _LARGEST_NUMBER < time < _LARGEST_NUMBER:
            self.fail("the time is out of all range. Correct it", start)
        if written is None or written == self.unit:
            return time
        given, wanted = si_unit(written), si_unit(self.unit or "")
        if given is None:
            self.fail(
                f"{written!r} is no unit of time. Use {', '.join(SECONDS)}, and put a space "
                "between steps",
                found.end(1),
            )
        if wanted is None:
            known = f"the data are in {self.unit!r}" if self.unit else "the data have no unit"
            self.fail(f"the time is in {written}, but {known}. Leave the unit out", found.end(1))
        return time * (SECONDS[given] / SECONDS[wanted])


def parse(text: str, unit: str | None = None) -> Steps:
    """The steps that `text` describes, with times in `unit`, as are those written without one.

    >>> parse("(500ns X180)^2", "us")
    (Repeat(body=(Segment(duration=0.5, angles=(0.0, 0.0, 0.0)), Segment(...)), times=2),)
    """
    if not isinstance(text, str):
        raise InputError(f"A sequence must be text, such as '2us X180 2us', but is {text!r:.60}.")
    if len(text) > LONGEST_TEXT:
        raise InputError(
            f"The sequence has {len(text):,} characters, and the limit is {LONGEST_TEXT:,}. "
            "Write its repeats as ( … )^n, or sample its shaped pulses more coarsely."
        )
    parser = _Parser(text.translate(_MINUS_SIGNS), unit)
    steps = parser.steps()
    if count_steps(steps) > MOST_STEPS:
        parser.fail(f"the repeats add up to more than {MOST_STEPS:,} steps. Shorten them", 0)
    return steps


def written_units(text: str) -> list[str | None]:
    """The unit of each time in `text` that is not zero: a key of `SECONDS`, or None if bare."""
    times = _TIME.findall(_COUNT.sub(" ", _TURN.sub(" ", text.translate(_MINUS_SIGNS))))
    return [si_unit(joined or apart) for number, joined, apart in times if float(number)]


def tally(steps: Steps, times: int = 1) -> Iterator[tuple[Segment, int]]:
    """Each segment as it is written, with the number of times that it is played."""
    for step in steps:
        if isinstance(step, Repeat):
            yield from tally(step.body, times * step.times)
        else:
            yield step, times


def count_steps(steps: Steps) -> int:
    """The number of segments, with the repeats written out."""
    return sum(times for _, times in tally(steps))


def duration(steps: Steps) -> float:
    """The time from the preparation to the measurement."""
    return math.fsum(segment.duration * times for segment, times in tally(steps))


def has_pulses(steps: Steps) -> bool:
    """Whether there is anything but waiting."""
    return any(segment.angles != NO_TURN for segment, _ in tally(steps))


def interrupts(steps: Steps) -> bool:
    """Whether a pulse comes while time passes. At either end it only changes state or basis."""
    timed = [index for index, step in enumerate(steps) if duration((step,))]
    return bool(timed) and has_pulses(steps[timed[0] : timed[-1] + 1])


def shape(steps: Steps) -> str:
    """The sequence without its times, which the runs of one sweep have in common.

    >>> shape(parse("Y90 (2 X180 2)^8 X720:1.5"))
    'Y90 (t X180 t)^8 X:t'
    """
    words = []
    for step in steps:
        if isinstance(step, Repeat):
            words.append(f"({shape(step.body)})^{step.times}")
        elif not step.duration:
            words.append(to_text((step,), digits=4))
        else:
            axes = "+".join(axis for axis, angle in zip("XYZ", step.angles, strict=True) if angle)
            words.append(f"{axes}:t" if axes else "t")
    return " ".join(words) or "t"


def unrolled(steps: Steps) -> Iterator[Segment]:
    """The segments in order of time, with the repeats written out."""
    for step in steps:
        if isinstance(step, Repeat):
            for _ in range(step.times):
                yield from unrolled(step.body)
        else:
            yield step


def to_text(steps: Steps, unit: str | None = None, digits: int = 15) -> str:
    """Text that :func:`parse` reads as `steps`, to this many significant digits."""
    words = []
    for step in steps:
        if isinstance(step, Repeat):
            words.append(f"({to_text(step.body, unit, digits)})^{step.times}")
            continue
        parts = zip("XYZ", step.angles, strict=True)
        angles = {axis: f"{math.degrees(angle):.{digits}g}" for axis, angle in parts if angle}
        turn = "+".join(
            f"{axis}{angle}{'°' if _RADIANS.fullmatch(angle) else ''}"
            for axis, angle in angles.items()
        )
        time = f"{step.duration:.{digits}g}{si_unit(unit or '') or ''}"
        words.append(f"{turn}:{time}" if turn and step.duration else turn or time)
    return " ".join(words) or "0"


def shaped_pulse(
    duration: float,
    x: ArrayLike = 0.0,
    y: ArrayLike = 0.0,
    z: ArrayLike = 0.0,
    *,
    time_unit: str | None = None,
) -> str:
    """The text of a pulse with H(t) = (x σx + y σy + z σz)/2, to be used in any sequence.

    `x`, `y` and `z` are Rabi rates in radians per unit of time: arrays of equally long samples
    that fill `duration`, or constants.

    >>> shaped_pulse(0.5, x=[np.pi, 3 * np.pi], time_unit="us")
    'X45:0.25us X135:0.25us'
    """
    length = as_array(duration, "duration", real=True)
    if length.ndim or length <= 0:
        raise InputError(f"duration must be one positive number, but is {duration!r}.")
    named = zip((x, y, z), "xyz", strict=True)
    rates = [np.atleast_1d(as_array(samples, name, real=True)) for samples, name in named]
    shapes = {rate.shape for rate in rates} - {(1,)}
    if len(shapes) > 1 or any(len(shape) > 1 or not shape[0] for shape in shapes):
        raise InputError(
            "x, y and z must be numbers, or 1-D arrays of one length, but have shapes "
            f"{', '.join(str(rate.shape) for rate in rates)}."
        )
    samples = np.column_stack(np.broadcast_arrays(*rates))
    step = float(length) / len(samples)
    return to_text(tuple(Segment(step, tuple(row)) for row in (samples * step).tolist()), time_unit)


def total_angle(steps: Steps) -> float:
    """The sum of the angles of all rotations about axes in the equator, in radians."""
    return math.fsum(math.hypot(*segment.angles[:2]) * times for segment, times in tally(steps))


def cpmg(pulses: int, total: float) -> Steps:
    """A train of π pulses about X that lasts the time `total`. With no pulses it is a wait."""
    wait = Segment(total / (2 * pulses or 1))
    period = (wait, Segment(0.0, (math.pi, 0.0, 0.0)), wait)
    return (Repeat(period, pulses),) if pulses else (wait,)
