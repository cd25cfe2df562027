"""Pulse sequences to train on and to predict, and their exact outcomes in an environment."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from benchmarks.environments import PAULI
from memkern import Runs
from memkern.data.sequence import parse, unrolled
from memkern.quantum import to_bloch

STATES = ("0", "1", "+", "-", "+i", "-i")
CUTS = 24
SHOTS = 1000
_PAULI = np.array([sigma.full() for sigma in PAULI])


def in_all_bases(pairs):
    """A plan that measures X, Y and Z after each (state, sequence)."""
    states, texts = zip(*pairs, strict=True)
    return Runs(np.repeat(texts, 3), np.repeat(states, 3), list("XYZ") * len(texts))


def cut_short(pulses, end):
    """The text of the timed `pulses` that come before `end`, with the waits between them."""
    words, now = [], 0.0
    for time, pulse in pulses:
        if time < end:
            words += [f"{time - now:.12g}", pulse]
            now = time
    return " ".join([*words, f"{end - now:.12g}"])


def random_pulses(window, rng):
    """One to four pulses about X or Y, at random times."""
    times = np.sort(rng.uniform(0, 0.8 * window, rng.integers(1, 5)))
    return [(time, f"{rng.choice(list('XY'))}{rng.choice([90, -90, 180])}") for time in times]


def drive(axis, rate, time):
    return f"{axis}{np.degrees(rate * time):.12g}:{time:.12g}"


def free_plan(window):
    """Free evolution from six states: 432 settings."""
    ends = window * np.arange(1, CUTS + 1) / CUTS
    return in_all_bases([(state, f"{end:.12g}") for state in STATES for end in ends])


def training_plan(window, rng):
    """Free evolution, twelve sequences of random pulses and two drives: 1,440 settings."""
    ends, pairs = window * np.arange(1, CUTS + 1) / CUTS, []
    for _ in range(12):
        state, pulses = rng.choice(STATES), random_pulses(window, rng)
        pairs += [(state, cut_short(pulses, end)) for end in ends]
    for axis in "XY":
        state, rate = rng.choice(STATES), rng.uniform(0.5, 3)
        pairs += [(state, drive(axis, rate, end)) for end in ends]
    return Runs.join(free_plan(window), in_all_bases(pairs))


def unseen_plan(window, rng):
    """An echo, CPMG and XY trains of up to 16 pulses, and two new drives: 300 settings."""
    pairs = []
    for total in window * np.array([0.2, 0.4, 0.6, 0.8, 1.0]):
        texts = []
        for count in (1, 2, 4, 8, 16):
            half = f"{total / (2 * count):.12g}"
            texts.append(f"({half} X180 {half})^{count}")
            if count >= 4:
                texts.append(f"({half} X180 {half} {half} Y180 {half})^{count // 2}")
        texts += [drive(axis, rng.uniform(0.5, 3), total) for axis in "XY"]
        pairs += [(state, text) for text in texts for state in ("+", rng.choice(["0", "+i"]))]
    return in_all_bases(pairs)


def exact(environment, plan, over_rotation=0.0, readout_error=0.0):
    """The mean outcome of each run. A readout takes 1 for 0 more often than the reverse."""
    vectors, which = plan.preparations()
    first = [int(np.argmax(which == k)) for k in range(len(vectors))]
    joint = {(): environment.prepare(plan.initial[first])}

    size, latest = len(environment.rest) * 4, {}
    values, modes = np.linalg.eig(environment.joint.toarray())
    inverse = np.linalg.inv(modes)

    @cache
    def pulse(angles):
        turn = (1 + over_rotation) * np.tensordot(angles, _PAULI, axes=1) / 2
        return environment.rotate(sparse.eye_array(size, format="csr"), expm(-1j * turn))

    def wait(state, time):
        return modes @ (np.exp(values * time)[:, None] * (inverse @ state))

    # Eigenvectors are far quicker than integrating, but a deep hierarchy has none to rely on.
    check = environment.evolve(joint[()], 1.0)
    reliable = np.abs(wait(joint[()], 1.0) - check).max() < 1e-7

    def reach(segments):
        """The joint state from every preparation. A drive goes on from the longest known part."""
        if segments not in joint:
            head, (time, angles) = segments[:-1], segments[-1]
            if not time:
                joint[segments] = pulse(angles) @ reach(head)
            elif reliable and not any(angles):
                joint[segments] = wait(reach(head), time)
            else:
                turn = (1 + over_rotation) * np.tensordot(angles, _PAULI, axes=1) / 2
                rate = (head, *np.round(np.divide(angles, time), 9))
                start, state = latest.get(rate, (np.inf, None))
                start, state = (start, state) if start <= time else (0.0, reach(head))
                joint[segments] = environment.evolve(state, time - start, turn / time)
                latest[rate] = time, joint[segments]
        return joint[segments]

    ends = {text: reach(tuple(unrolled(parse(text)))) for text in dict.fromkeys(plan.sequences)}
    bloch = {text: to_bloch(environment.reduce(state)) for text, state in ends.items()}
    rows = zip(plan.sequences, which, plan.axes, strict=True)
    values = np.array([bloch[text][k, axis] for text, k, axis in rows])
    return (1 - 2 * readout_error) * values + 0.4 * readout_error


def measured(plan, means, rng, shots=SHOTS):
    """The plan with counts drawn about `means`."""
    plus = rng.binomial(shots, np.clip((1 + means) / 2, 0, 1))
    counts = np.column_stack([plus, shots - plus])
    return Runs(plan.sequences, plan.initial, plan.basis, counts=counts)
