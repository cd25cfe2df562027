"""A qubit in frequency noise under any pulse sequence, as an average over paths of the noise.

A hierarchy for 1/f noise would need many deep terms at once. Instead, a sequence of duration T is
cut into steps, and the Gaussian noise is split at the frequency c = 8π/T:

- The slow part is strong, and is treated exactly. A fixed quasi-random set of its paths is drawn,
  and along each the Bloch vector is rotated step by step. A line is split likewise, about its own
  frequency.
- The fast part forgets its past many times within T, so the second-order cumulant describes it.
  That gives one damping matrix for each step, which all paths share. It also holds the white noise
  and the relaxation.
- A fluctuator has two states, so each path carries a Bloch vector for either state.

The paths are the same at every call, so the result is a smooth function of the model.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np
import scipy

from memkern._checks import Array
from memkern.ansatz.schedule import rotations
from memkern.ansatz.spectrum.noise import FrequencyNoise
from memkern.data.sequence import Steps, count_steps, unrolled
from memkern.errors import AccuracyWarning, InputError, warn

_CUTOFF = 8 * np.pi  # c·T; the cumulant then errs by under 0.003 even in strong noise
_MODES = 32  # cosines on [0, T] that make a slow path; they reach four times the cutoff
_FEWEST_STEPS = 32  # one for each cosine. An average over many paths gets four times as many.
_STEPS_PER_RADIAN = 4  # of a line or a fluctuator; the error is then about 0.5% of its effect
_MOST_STEPS = 2**15  # each takes a millisecond
_CHUNK = 2**22  # the number of sequences, times steps, times paths, that are held at once
_Z = np.array([0.0, 0.0, 1.0])


def average_over_paths(
    noise: FrequencyNoise,
    generator: Array,
    sequences: Sequence[Steps],
    start: Array,
    gains: Array,
    paths: int,
) -> Array:
    """The Bloch vectors (S, 3) after S sequences.

    The slow part of the frequency `noise` is averaged over sampled paths, each of which adds phases
    about z. Its fast part enters as a damping of every step, in the second-order cumulant.

    Parameters
    ----------
    generator : (4, 4) array
        The time-local part A of the model, which holds the detuning, relaxation and white noise.
    start : (S, 3) array
        The Bloch vectors before the sequences.
    gains : (3,) array
        The factors by which the apparatus multiplies the angles about x, y and z.
    paths : int
        A power of two. The error is about 0.02 for 128 paths, and 0.003 for 4096.
    """
    end = np.empty_like(start)
    for rows, durations, angles in _batches(noise, sequences, paths):
        # The detuning A[2, 1] adds a rotation about z to each step.
        angles = angles * gains + generator[2, 1] * durations[..., None] * _Z
        phases, variances, rates = _split(noise, durations, paths)
        damping = _damping(generator, variances, rates, durations, angles)
        end[rows] = _follow(start[rows], durations, angles, phases, damping, noise.fluctuators)
    return end


def _batches(
    noise: FrequencyNoise, sequences: Sequence[Steps], paths: int
) -> Iterator[tuple[list[int], Array, Array]]:
    """The sequences cut into steps, in batches of one length n. Shorter ones are padded with zeros.

    Yields the indices of S sequences, the durations (S, n) of their steps and the angles (S, n, 3).
    """
    # The steps must resolve each line's frequency, and twice each fluctuator's switching rate.
    fastest = np.abs([0, *noise.rates.imag, *(2 * noise.fluctuators[:, 1])]).max()
    by_length = defaultdict(list)
    for row, steps in enumerate(sequences):
        table = _cut_into_steps(
            steps, _STEPS_PER_RADIAN * fastest, max(paths // _MODES, _FEWEST_STEPS)
        )
        # The length is rounded up to a multiple of `_FEWEST_STEPS`, so that batches are few.
        length = -(-len(table) // _FEWEST_STEPS) * _FEWEST_STEPS
        by_length[length].append((row, np.pad(table, ((0, length - len(table)), (0, 0)))))
    for length, members in by_length.items():
        size = max(_CHUNK // (length * paths), 1)
        for first in range(0, len(members), size):
            rows, tables = zip(*members[first : first + size], strict=True)
            stacked = np.array(tables)
            # Column 0 of a table is the duration, and the other three are the angles.
            yield list(rows), stacked[..., 0], stacked[..., 1:]


def _cut_into_steps(steps: Steps, density: float, fewest: int) -> Array:
    """A table (n, 4) of durations and angles, with about `density` rows or more per unit of time.

    The number of rows in the whole duration is at least `fewest`. It is rounded up to a power of
    two, so that a small change of the model seldom changes it.
    """
    if count_steps(steps) > _MOST_STEPS:
        raise InputError(
            f"Under a noise spectrum, a sequence may have at most {_MOST_STEPS:,} steps unless it "
            "is a train of instant π pulses. Shorten it, or write its pulses without a length."
        )
    table = np.array([(duration, *angles) for duration, angles in unrolled(steps)])
    total = table[:, 0].sum()
    wanted = 2 ** np.ceil(np.log2(max(density * total, fewest)))
    if wanted > _MOST_STEPS:
        warn(
            "A line or a fluctuator of the noise is too fast to be followed through so long a "
            "sequence, so its effect may be misjudged. Shorten the sequence.",
            AccuracyWarning,
        )
    # Each segment is cut into equal pieces in proportion to its duration. An instant pulse is one.
    pieces = np.maximum(np.round(min(wanted, _MOST_STEPS) * table[:, 0] / total), 1).astype(int)
    return np.repeat(table / pieces[:, None], pieces, axis=0)


@cache
def _normal_variates(paths: int, processes: int) -> Array:
    """Quasi-random standard normal numbers (processes, modes, paths), best for the first modes."""
    uniform = scipy.stats.qmc.Sobol(_MODES * processes, rng=0).random(paths)
    return scipy.special.ndtri(uniform).reshape(paths, _MODES, processes).T


def _split(noise: FrequencyNoise, durations: Array, paths: int) -> tuple[Array, Array, Array]:
    """Split the Gaussian noise into slow paths and a fast remainder, for steps of `durations`.

    The filter 1/(1 + ω²/c²) takes the correlation a·exp(−γt) of a term, or of a line's envelope, to

        a c²/(c² − γ²) · (exp(−γt) − (γ/c) exp(−ct)).

    That is the slow part. The remainder is the difference, which is again a sum of exponentials.

    Returns
    -------
    phases : (S, n, paths) array
        The rotation about z that each slow path adds in each step.
    variances, rates : (S, K) arrays
        The terms of the remainder. Some variances are negative.
    """
    # `durations` (S, n) holds the n steps of each of S sequences. The cutoff c is 8π over the
    # total.
    totals = durations.sum(axis=1, keepdims=True)
    midpoints = np.cumsum(durations, axis=1) - durations / 2
    cutoff = _CUTOFF / totals
    decays = noise.rates.real
    at_own_rate = noise.variances * cutoff**2 / (cutoff**2 - decays**2)
    at_cutoff = -at_own_rate * decays / cutoff

    # A slow path is a sum of cosines, whose amplitudes have the covariance that the path implies.
    grid = (np.arange(2 * _MODES) + 0.5) / (2 * _MODES)
    to_modes = scipy.fft.dct(np.eye(len(grid)), axis=0)[:_MODES] / len(grid)
    to_modes[0] /= 2
    cosines = np.cos(np.pi * (midpoints / totals)[..., None] * np.arange(_MODES))
    lags = (totals * (grid - grid[0]))[..., None]
    envelopes = at_own_rate[:, None] * np.exp(-decays * lags)
    envelopes += at_cutoff[:, None] * np.exp(-cutoff[..., None] * lags)

    # The terms at one frequency share an envelope. A line needs two independent envelopes, which
    # multiply the cosine and the sine of its carrier.
    frequencies = np.unique(noise.rates.imag)
    variates = iter(_normal_variates(paths, 2 * len(frequencies) + 1))
    shifts = np.zeros((*durations.shape, paths))
    for frequency in frequencies:
        correlation = envelopes[..., noise.rates.imag == frequency].sum(axis=-1)
        covariance = to_modes @ scipy.linalg.toeplitz(correlation) @ to_modes.T
        # Quasi-static noise has one mode only, so the covariance needs a ridge to be definite.
        ridge = 1e-9 * correlation[:, :1, None] + np.finfo(float).tiny
        shapes = cosines @ np.linalg.cholesky(covariance + ridge * np.eye(_MODES))
        for carrier in (np.cos, np.sin) if frequency else (np.cos,):
            shifts += (carrier(frequency * midpoints)[..., None] * shapes) @ next(variates)

    variances = np.hstack([noise.variances - at_own_rate, -at_cutoff])
    own_rates = np.broadcast_to(noise.rates, at_cutoff.shape)
    rates = np.hstack([own_rates, cutoff + 1j * noise.rates.imag])
    return shifts * durations[..., None], variances, rates


def _mean_exponential(exponent: Array) -> Array:
    """The mean of exp(exponent · u) over u from 0 to 1."""
    safe = np.where(exponent == 0, np.finfo(float).eps, exponent)
    return np.expm1(safe) / safe


def _damping(
    generator: Array, variances: Array, rates: Array, durations: Array, angles: Array
) -> Array:
    """The affine maps (S, n, 4, 4) by which fast noise and relaxation act in each step.

    Seen from the start of a step, the z axis is n(t) = Σ e_m exp(μ_m t/τ), where τ is the step's
    duration and μ is 0 or ±i times its angle. Noise with the correlation C then gives the cumulant

        K = Dᵀ − tr D,  with D = ∫ dt n(t) ∫ ds C(t − s) n(s)ᵀ,

    where t runs over the step and s over all earlier times. The map is exp K, with the time-local
    terms of `generator` added to K. `variances` and `rates` (S, K) are the terms of C, and
    `durations` (S, n) and `angles` (S, n, 3) are those of the steps.
    """
    size = np.linalg.norm(angles, axis=-1, keepdims=True)
    axis = angles / np.where(size > 0, size, 1)
    along = axis * axis[..., 2:]
    circling = (_Z - along + 1j * np.cross(axis, _Z)) / 2
    vectors = np.stack([along, circling, circling.conj()], axis=-2)  # e_m, (S, n, 3, 3)
    exponents = size * [0, 1j, -1j]  # μ_m, (S, n, 3)

    # For one term exp(−νt), the inner integral is a steady part Σ_m response_m e_m exp(μ_m t/τ),
    # and a transient that decays from its value at the start of the step.
    decays = durations[..., None] * rates[:, None]  # ν τ, (S, n, K)
    sums = decays[..., None] + exponents[:, :, None]
    responses = durations[..., None, None] / np.where(sums == 0, 1, sums)  # (S, n, K, 3)
    steady_at_start = responses @ vectors
    steady_at_end = (responses * np.exp(exponents)[:, :, None]) @ vectors
    step_rotations = rotations(angles)[..., 1:, 1:]
    transients = np.empty_like(steady_at_start)
    integral = np.zeros_like(transients[:, 0])
    for step in range(durations.shape[1]):
        transients[:, step] = integral - steady_at_start[:, step]
        at_end = np.exp(-decays[:, step, :, None]) * transients[:, step] + steady_at_end[:, step]
        integral = at_end @ step_rotations[:, step].mT

    weights = variances[:, None, None]
    overlaps = _mean_exponential(exponents[..., None] + exponents[..., None, :])
    transient_part = (
        weights * _mean_exponential(exponents[..., None] - decays[:, :, None])
    ) @ transients
    steady_part = (overlaps * (weights @ responses)) @ vectors
    double = (vectors.mT @ (transient_part + steady_part)).real  # D/τ
    mean_projector = (vectors.mT @ overlaps @ vectors).real  # the mean of n nᵀ

    # These are −1/T2 and −1/T1. With the pumping of z, A[3, 0], they act along the moving axis
    # n(t), and are averaged over the step.
    transverse, longitudinal = generator[1, 1], generator[3, 3]
    cumulant = np.zeros((*durations.shape, 4, 4))
    cumulant[..., 1:, 0] = generator[3, 0] * (overlaps[..., :1, :] @ vectors)[..., 0, :].real
    cumulant[..., 1:, 1:] = (
        double.mT
        + (longitudinal - transverse) * mean_projector
        + (transverse - np.trace(double, axis1=-2, axis2=-1))[..., None, None] * np.eye(3)
    )
    # exp K as (1 + K/m + K²/2m²)^m, which is far quicker than SciPy's for many small matrices.
    cumulant *= durations[..., None, None]
    _, binary_exponent = np.frexp(np.abs(cumulant).max())
    power = 2 ** (5 + max(int(binary_exponent), 0))
    scaled = cumulant / float(power)
    return np.linalg.matrix_power(np.eye(4) + scaled + scaled @ scaled / 2, power)


def rotated(vectors: Array, x: Array | float, y: Array | float, z: Array) -> Array:
    """The `vectors` (3, ...) after rotations by the angles θ = (x, y, z), which broadcast.

    This is Rodrigues' formula: v + s (θ × v) + c θ × (θ × v), with s = sin|θ|/|θ| and
    c = (1 − cos|θ|)/θ².
    """

    def cross(v: Array) -> Array:
        return np.array([y * v[2] - z * v[1], z * v[0] - x * v[2], x * v[1] - y * v[0]])

    half_angle = np.sqrt(x * x + y * y + z * z) / 2 + np.finfo(float).tiny
    sinc = np.sin(half_angle) / half_angle
    once = cross(vectors)
    return vectors + sinc * (np.cos(half_angle) * once + sinc / 2 * cross(once))


def _follow(
    start: Array, durations: Array, angles: Array, phases: Array, damping: Array, fluctuators: Array
) -> Array:
    """The mean Bloch vectors (S, 3) after all steps, from `start` (S, 3).

    The other arguments are as in :func:`_split` and :func:`_damping`. The fluctuators switch
    between the steps, with the probability that they have from one midpoint to the next.

    For n steps, `durations` is (S, n), `angles` (S, n, 3) holds the rotations by the control and
    the detuning, `phases` (S, n, paths) those about z by each path of the slow noise, and `damping`
    (S, n, 4, 4) the affine maps of fast noise and relaxation. `fluctuators` (F, 2) holds couplings
    and switching rates. A vector is kept for each path and each configuration of the fluctuators'
    signs.
    """
    couplings, switching_rates = fluctuators.T
    signs = np.array(list(product((1, -1), repeat=len(fluctuators))))  # (configurations, F)
    shifts = signs @ couplings
    differs = signs[:, None] != signs
    gaps = (durations + np.roll(durations, 1, axis=1)) / 2
    flips = -np.expm1(-2 * switching_rates * gaps[..., None, None, None]) / 2
    transitions = np.where(differs, flips, 1 - flips).prod(axis=-1)

    sequences, steps, paths = phases.shape
    vectors = np.broadcast_to(start.T[:, :, None, None], (3, sequences, len(signs), paths))
    for step in range(steps):
        if len(fluctuators):
            vectors = transitions[:, step] @ vectors
        affine = damping[:, step, 1:]
        flat = vectors.swapaxes(0, 1).reshape(sequences, 3, -1)
        damped = (affine[..., 1:] @ flat + affine[..., :1]).swapaxes(0, 1).reshape(vectors.shape)
        x, y, z = angles[:, step].T[..., None, None]
        z = z + phases[:, step, None] + (durations[:, step, None] * shifts)[..., None]
        vectors = rotated(damped, x, y, z)
    return vectors.mean(axis=(2, 3)).T
