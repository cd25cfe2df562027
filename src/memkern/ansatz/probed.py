"""The frequencies of the noise that sequences probe, and what is unknown outside their range.

A sequence of duration T whose pulses rotate the qubit by the total angle θ is most sensitive to
noise near ω = θ/T. That is πN/T for N π pulses, and the Rabi frequency for a drive. Free evolution
is sensitive up to about π/T.
"""

from collections.abc import Sequence

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.trains import _inner_part
from memkern.data.sequence import Steps, duration, total_angle
from memkern.model import Model

# A run probes the noise if scaling that by a factor of e would move its coordinates this far, which
# is 0.1 of the Bloch vector. The coherence then lies between 3% and 90%.
_SENSITIVE = 0.07
# Beyond this standard deviation of ln S, a band spans six decades, and says that nothing is known.
_WIDEST = 3.5
_TINY = 1e-30  # keeps a ratio finite, and is below any time or length that matters


class MarkovianQubit(ExponentialModel):
    """A qubit with a time-local generator alone. It has no memory, so it can follow pulses."""

    controllable = True


def probe_frequencies(sequences: Sequence[Steps]) -> Array:
    """The angular frequency (M,) of the noise to which each of M sequences is most sensitive."""
    angles = [total_angle(steps[_inner_part(steps)]) for steps in sequences]
    return np.maximum(angles, np.pi) / np.maximum(list(map(duration, sequences)), _TINY)


def noise_sensitivity(model: Model, initial: Array, sequences: Sequence[Steps]) -> Array:
    """The derivative (M, 4) of the final coordinates by the logarithm of the size of the noise.

    Frequency noise shortens the Bloch vector r by a factor exp(−χ), where χ is proportional to the
    spectrum. So the derivative is −χ r. That is exact for a train of π pulses in Gaussian noise.
    χ comes from a comparison with the same qubit without frequency noise.

    `initial` (M, 4) holds the coordinates (1, x, y, z)/√2 before the M sequences.
    """
    generator = model.real_generator.copy()
    # Without frequency noise, x and y decay at half the rate of z, so that T2 = 2 T1.
    generator[1, 1] = generator[2, 2] = generator[3, 3] / 2
    # These are the final states with and without the noise, with the trace coordinate set to zero.
    states = np.array(
        [
            qubit.real_after(initial, sequences) * [0, 1, 1, 1]
            for qubit in (model._rough(), MarkovianQubit(generator, dimension=2))
        ]
    )
    noisy_length, quiet_length = np.linalg.norm(states, axis=-1, keepdims=True) + _TINY
    return states[0] * np.log(noisy_length / quiet_length)


def probed_range(
    model: Model, initial: Array, sequences: Sequence[Steps], noise: float
) -> tuple[float, float] | None:
    """The lowest and the highest angular frequency that M runs probe, or None if they probe none.

    Only those runs count in which dephasing has a measurable effect, and has not yet finished.

    Parameters
    ----------
    initial : (M, 4) array
        The coordinates of the initial states.
    noise : float
        The standard deviation of a measured coordinate.
    """
    # This is how far each final state moves for a unit change in the logarithm of the noise power.
    sizes = np.linalg.norm(noise_sensitivity(model, initial, sequences), axis=1)
    if np.linalg.norm(sizes) <= 3 * noise:  # all runs together do not show the dephasing
        return None
    # If all runs are short, the most sensitive of them count.
    sensitive = sizes >= min(_SENSITIVE, sizes.max() / 2)
    frequencies = probe_frequencies(sequences)[sensitive].tolist()
    return min(frequencies), max(frequencies)


def extrapolation_error(w: Array | float, probed: tuple[float, float] | None) -> Array:
    """The standard deviation of ln S(ω) that comes from leaving the `probed` range.

    It is (d/5)^(3/2) at a distance d in ln ω, as if the exponent of the spectrum drifted like a
    random walk. At 95% that is a factor of 1.1 after an octave, and of 1.8 after a decade.

    S is the noise spectrum, `w` holds angular frequencies, and `probed` is the lowest and the
    highest to which the data were sensitive. With None, nothing is known at any frequency.
    """
    if probed is None:
        return np.full(np.shape(w), _WIDEST)
    w = np.abs(w) + _TINY
    distance = np.abs(np.log(w / np.clip(w, *probed)))
    return np.minimum((distance / 5) ** 1.5, _WIDEST)
