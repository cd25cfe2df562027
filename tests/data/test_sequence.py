import math
import random

import numpy as np
import pytest

from memkern.data import sequence, shaped_pulse
from memkern.data.sequence import Repeat, Segment, count_steps, duration, parse, to_text, unrolled
from memkern.errors import InputError


def random_steps(rng, depth=0):
    steps = []
    for _ in range(rng.randint(1, 4)):
        kind = rng.choice(["wait", "pulse", "drive"] + ["repeat"] * (depth < 3))
        axes = rng.sample(range(3), rng.choice([1, 1, 2, 3]))
        angles = tuple(rng.uniform(-20, 20) * (axis in axes) + 0.0 for axis in range(3))
        time = 10 ** rng.uniform(-7, 3)
        if kind == "repeat":
            steps.append(Repeat(random_steps(rng, depth + 1), rng.randint(2, 4)))
        else:
            steps.append(
                Segment(time) if kind == "wait" else Segment(time * (kind == "drive"), angles)
            )
    return tuple(steps)


def flat(steps):
    return np.array([(one.duration, *one.angles) for one in unrolled(steps)]).reshape(-1, 4)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5", [[1.5, 0, 0, 0]]),
        ("1500 ns  1e-3ms 2µs", [[1.5, 0, 0, 0], [1, 0, 0, 0], [2, 0, 0, 0]]),
        ("X180 y90 Z−45", [[0, math.pi, 0, 0], [0, 0, math.pi / 2, 0], [0, 0, 0, -math.pi / 4]]),
        ("Y3600:5us", [[5, 0, 20 * math.pi, 0]]),
        ("X90+Z-180:40ns", [[0.04, math.pi / 2, 0, -math.pi]]),
        ("((1)^2 X180) ^ 2", [[1, 0, 0, 0], [1, 0, 0, 0], [0, math.pi, 0, 0]] * 2),
        ("(1 X180)^0 0 X0 ()^5", []),
        ("", []),
    ],
)
def test_meaning(text, expected):
    np.testing.assert_allclose(flat(parse(text, "us")), np.reshape(expected, (-1, 4)), rtol=1e-14)


@pytest.mark.parametrize("seed", range(40))
def test_text_round_trip_and_totals(seed):
    steps = random_steps(random.Random(seed))
    again = parse(to_text(steps, "us"), "ns")
    np.testing.assert_allclose(flat(again), flat(steps) * [1000, 1, 1, 1], rtol=1e-13)
    assert count_steps(again) == len(flat(steps))
    assert duration(steps) == pytest.approx(flat(steps)[:, 0].sum())


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        ("2us X 2us", 5, "angle in degrees"),
        ("2us Xpi", 5, "angle in degrees"),
        ("(2us X180", 1, "never closed"),
        ("2us X180)^2", 9, "closes nothing"),
        ("(2us)^2.5", 7, "whole number"),
        ("(2us)^-1", 7, "whole number"),
        ("(2us)8", 6, "touches the bracket"),
        ("X180^4", 5, "only a bracket"),
        ("1,5us", 2, "comma"),
        ("1.5.2", 4, "without a space"),
        ("2 -3", 3, "negative"),
        ("2uz", 2, "no unit of time"),
        ("X90:", 5, "the end is no time"),
        ("X90+X10", 5, "twice"),
        ("1 1e400", 3, "out of all range"),
        ("X1e999", 1, "angle is more"),
        ("1 ((1 X90)^100000)^100000", 3, "steps"),
        ("(" * 17 + "1" + ")" * 17, 17, "nested"),
    ],
)
def test_a_fault_is_pointed_at(text, place, cause):
    with pytest.raises(InputError, match=f"character {place} .*{cause}") as caught:
        parse(text, "us")
    shown, mark = str(caught.value).split("\n")[-2:]
    assert shown[mark.index("^") :] == text[place - 1 :][:30]


def test_a_unit_needs_data_with_one():
    with pytest.raises(InputError, match="the data have no unit"):
        parse("2us")
    with pytest.raises(InputError, match="limit is 200,000"):
        parse("1 " * sequence.LONGEST_TEXT)


def test_fuzzed_text_is_read_or_refused():
    rng, outcomes = random.Random(0), set()
    alphabet = [*"()^:+-.,eEXYZxus0123456789 \t\n\0²٣µ−", "1e308", "9" * 40, "nan", "inf"]
    for _ in range(3000):
        text = list(to_text(random_steps(rng), "us", digits=3))
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text) + 1)
            text[place : place + rng.randint(0, 2)] = rng.choices(alphabet, k=rng.randint(0, 2))
        try:
            sequence.written_units("".join(text))
            steps = parse("".join(text), "us")
        except InputError:
            outcomes.add("refused")
        else:
            assert 0 <= duration(steps) < math.inf
            assert count_steps(parse(to_text(steps))) == count_steps(steps)
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_shaped_pulse_integrates_its_samples():
    x = np.hanning(7) * 30
    steps = flat(parse(shaped_pulse(0.14, x=x, z=-2.0, time_unit="us"), "us"))
    np.testing.assert_allclose(steps, 0.02 * np.column_stack([x**0, x, 0 * x, -2 * x**0]))
    with pytest.raises(InputError, match="one length"):
        shaped_pulse(1, x=[1, 2], y=[1, 2, 3])


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("(1 X180 1)x8", r"\(…\)\^8"),
        ("(1 X180 1) X16", r"\(…\)\^16"),
        ("Y90 8(1 X180 1)", r"\(…\)\^8"),
        ("4 (1 X180 1)", r"\(…\)\^4"),
        ("1 X3.14159 1", "X180"),
        ("Y-1.57:0.02", "Y-90"),
    ],
)
def test_text_with_two_readings_gets_the_right_spelling(text, spelling):
    with pytest.raises(InputError, match=f"Write.* {spelling}"):
        parse(text)


@pytest.mark.parametrize("text", ["8 (1 X180 1)^2 X8", "(1 X180 1) X90", "9 (X180) 9", "X3.14°"])
def test_text_with_one_reading_survives_being_written_again(text):
    assert parse(to_text(parse(text))) == parse(text)
