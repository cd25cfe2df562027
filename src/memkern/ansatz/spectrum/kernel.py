"""The memory kernel of a qubit in frequency noise.

In free evolution the noise multiplies the coherence by a real factor W(t). The time-local terms
commute with it, so the kernel follows from the scalar equation W′(t) = ∫₀ᵗ b(t − s) W(s) ds.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from memkern._checks import Array
from memkern.ansatz.schedule import cut_at
from memkern.ansatz.spectrum.noise import FrequencyNoise
from memkern.ansatz.spectrum.sampling import rotated
from memkern.ansatz.trains import dephasing_exponent
from memkern.data.sequence import Steps

_PATHS = 2048  # for the kernel under pulses, which then has a relative error of about 3%
_NEGLIGIBLE = 1e-5  # a coherence, or a singular value of its Hankel matrix relative to the first


def scalar_kernel(noise: FrequencyNoise, factor: Callable[[Array], Array], lags: Array) -> Array:
    """The kernel b at `lags` (N,), for the `noise` whose factor on the coherence is W = `factor`.

    On a grid of step h, the transfer tensors T_k are defined by W_n = Σ T_k W_(n−k), and
    T_(k+1) = h² b(kh) + O(h³). Richardson extrapolation from two grids removes that error. To first
    order in the noise b = −C, the correlation, which may have terms that are too fast for the grid.
    So that part is put in exactly, and only the rest, which is smooth, is taken from the grid.

    The kernel is defined by W′(t) = ∫₀ᵗ b(t − s) W(s) ds.
    """
    gaussian = noise.as_gaussian()
    exponent = partial(dephasing_exponent, gaussian.variances, gaussian.rates)
    last = lags.max() or 1.0

    def rest_from_grid(points: int) -> Array:
        """The kernel at the lags, less its first order in the noise, from `points` steps."""
        step = last / points
        grid = step * np.arange(points + 2)
        impulse = np.eye(1, len(grid))[0]
        # As power series, 1/W(z) = 1 − Σ T_k z^k, and the filter does that division. To first order
        # W = 1 − exponent, so T_2, T_3, … are minus the second differences of the exponent.
        tensors = -scipy.signal.lfilter([1], factor(grid), impulse)[2:]
        first_order = -np.diff(exponent(grid), 2)
        return np.interp(lags, grid[:-1], np.append(0, tensors - first_order) / step**2)

    # Twenty points for each radian of phase that the noise adds give an error of about 1e-3.
    phase = np.sqrt(2 * exponent(np.array([last]))[0])
    radians = phase + np.abs(noise.rates.imag).max(initial=0) * last / 4
    points = int(2 ** np.ceil(np.log2(np.clip(20 * radians, 128, 2048))))
    return 2 * rest_from_grid(2 * points) - rest_from_grid(points) - noise.correlation(lags)


def realisation(factor: Callable[[Array], Array], time_scale: float) -> Array:
    """A small matrix F for which ``expm(F t)[0, 0]`` is `factor`(t), to about 1e-4.

    This is the eigensystem realisation algorithm of Juang and Pappa: the Hankel matrix of even
    samples is truncated by its singular values, and shifting it by one sample gives expm(F h).
    The samples end where the factor has become negligible, or at 1000 times the `time_scale`.
    """
    probes = time_scale * np.geomspace(1, 1000)
    end = probes[np.abs(factor(probes)) > _NEGLIGIBLE].max(initial=time_scale)
    side = 256
    step = end / side
    samples = factor(step * np.arange(2 * side + 1))
    hankel = scipy.linalg.hankel(samples[: side + 1], samples[side:])
    # With the singular values `sizes`, sample n is outputs · shiftⁿ · inputs, and
    # F = ln(shift)/step.
    left, sizes, right = np.linalg.svd(hankel[:-1, :-1])
    kept = sizes > _NEGLIGIBLE * sizes[0]
    shift = left[:, kept].T @ hankel[1:, :-1] @ right[kept].T / sizes[kept]
    inputs = sizes[kept] * right[kept, 0]
    outputs = left[0, kept]
    # In this basis the first variable is the factor itself, and all others start at zero.
    basis = np.column_stack([inputs, scipy.linalg.null_space(outputs[None])])
    eigenvalues, vectors = np.linalg.eig(np.linalg.solve(basis, shift @ basis))
    return (vectors * np.log(eigenvalues + 0j) @ np.linalg.inv(vectors)).real / step


def _noise_paths(noise: FrequencyNoise, times: Array) -> Array:
    """Random paths (N, paths) of the noise at the rising `times`, without its white part.

    Each is a sum of Gaussian noise, drawn from the eigenvectors of its covariance matrix, and a
    telegraph signal ±coupling for each fluctuator. The seed is fixed.
    """
    rng = np.random.default_rng(0)
    gaussian = FrequencyNoise(0.0, noise.variances, noise.rates, noise.fluctuators[:0])
    eigenvalues, vectors = np.linalg.eigh(gaussian.correlation(times[:, None] - times))
    # Orthonormal variates have exactly the right covariance, which removes most of the scatter.
    variates = np.linalg.qr(rng.standard_normal((_PATHS, len(times))))[0].T
    paths = (vectors * np.sqrt(_PATHS * eigenvalues.clip(0)))[:, -len(variates) :] @ variates
    gaps = np.diff(times, prepend=-np.inf)[:, None]
    for coupling, switching_rate in noise.fluctuators:
        # The sign changes over a gap with the probability (1 − exp(−2γ·gap))/2. The first gap is
        # infinite, which makes the initial sign random.
        flips = rng.random(paths.shape) < -np.expm1(-2 * switching_rate * gaps) / 2
        paths += coupling * (-1) ** np.cumsum(flips, axis=0)
    return paths


def driven_kernel(noise: FrequencyNoise, generator: Array, steps: Steps, times: Array) -> Array:
    """The kernel B(t, s), (N, N, 4, 4), while `steps` play, for t and s among the rising `times`.

    Along one path of the noise the Bloch vector obeys r′ = (A + control + δω L) r, where L
    generates rotations about z and A is `generator`. Its departure h from the mean over paths is
    fed by δω L r and feeds back through the mean of δω L h. So B(t, s) is the mean of δω(t) L h(t),
    for the h that starts as δω(s) L and evolves along its path with the mean taken out at every
    step.
    """
    grid = np.union1d(times, np.linspace(times[0], times[-1], 128))
    paths = _noise_paths(noise, grid)
    about_z = np.cross([0, 0, 1], np.eye(3)).T
    decay_rates = generator.diagonal()[1:, None, None]
    kernel = np.zeros((len(times), len(times), 4, 4))
    hidden = np.zeros((3, 0, _PATHS))  # the columns of h for every s so far
    for index, segments in enumerate(cut_at(steps, grid)):
        # This is the detuning A[2, 1], plus each path's mean noise over the interval.
        shift = generator[2, 1] + (paths[index] + paths[index - 1]) / 2
        for duration, (x, y, z) in segments:
            hidden = rotated(hidden * np.exp(decay_rates * duration), x, y, z + shift * duration)
        hidden -= hidden.mean(axis=-1, keepdims=True)
        if grid[index] in times:
            hidden = np.concatenate([hidden, about_z[..., None] * paths[index]], axis=1)
            # Each of the `times` so far has added three columns.
            row = hidden.shape[1] // 3 - 1
            feedback = about_z @ (hidden @ paths[index]) / _PATHS
            kernel[row, : row + 1, 1:, 1:] = np.hsplit(feedback, row + 1)
    return kernel
