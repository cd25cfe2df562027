"""A seeded suite of hard equations with known answers.

Each family draws its parameters from a generator and returns (A, B, times, exact maps). The promise
under test: the true error is within ten times `tol`, or there is a warning.
"""

import warnings
from math import factorial

import mpmath
import numpy as np
import pytest
from scipy.special import gammaln, j0, j1, ndtr

import memkern
from memkern.errors import AccuracyWarning


def decades(rng, low, high):
    return 10 ** rng.uniform(low, high)


def output_times(rng, window):
    kind = rng.integers(3)
    if kind == 0:
        return np.linspace(0, window, 61)
    if kind == 1:
        return np.sort(rng.uniform(0, window, 40))
    return np.geomspace(1e-7 * window, window, 40)


def embedded(A, couplings, rates, times):
    """Hidden modes: B = C exp(diag(rates) t) D, and E is a corner of a matrix exponential."""
    C, D = couplings
    n, joint = len(A), np.block([[A, C], [D, np.diag(rates)]])
    with mpmath.workdps(40):
        values, vectors = mpmath.eig(mpmath.matrix(joint.tolist()))
        left = np.array(vectors.tolist(), complex)[:n]
        right = np.array((vectors**-1).tolist(), complex)[:, :n]
    waves = np.exp(np.outer(times, np.array(values, complex)))
    exact = (left * waves[:, None]) @ right
    return A, lambda t: (C * np.exp(np.outer(t, rates))[:, None]) @ D, times, exact


def passive(rng, n, m, strength=1.0):
    H = rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
    C = strength * (rng.normal(size=(n, m)) + 1j * rng.normal(size=(n, m))) / 2
    return (H - H.conj().T) / 2, (C, -C.conj().T)


def smooth(rng):
    A, couplings = passive(rng, rng.integers(1, 5), 3)
    rates = -rng.uniform(0, 1, 3) + 3j * rng.normal(size=3)
    return embedded(A, couplings, rates, output_times(rng, decades(rng, -1, 1.3)))


def long_window(rng):
    A, couplings = passive(rng, rng.integers(1, 3), 2)
    rates = -1e-3 * rng.uniform(0, 1, 2) + 2j * rng.normal(size=2)
    return embedded(A, couplings, rates, output_times(rng, decades(rng, 2.5, 3.2)))


def stiff(rng):
    A, couplings = passive(rng, 3, 2)
    A[0, 0] -= decades(rng, 3, 8)
    A[1, 1] -= decades(rng, 0, 3)
    return embedded(A, couplings, np.array([-0.5 + 2j, -1]), output_times(rng, 10))


def fast_ringing(rng):
    """A fast mode that a coarse mesh would damp, whether or not it really dies away."""
    A, couplings = passive(rng, 2, 1)
    frequency = decades(rng, 2.5, 3.5)
    A[0, 0] = frequency * (1j - decades(rng, -4, -0.5))
    return embedded(A, couplings, np.array([-1.0]), output_times(rng, 3))


def strong_memory(rng):
    """The kernel is smooth and A is zero, but the solution is fast."""
    omega, times = decades(rng, 2, 3.7), output_times(rng, 1)
    return 0, lambda t: np.full_like(t, -(omega**2)), times, np.cos(omega * times)


def fast_kernel(rng):
    """The kernel is weak and fast, and leaves a small ripple on the solution."""
    A, couplings = passive(rng, 1, 1, decades(rng, -1, 1))
    return embedded(A, couplings, np.array([1j * decades(rng, 2, 3) - 0.1]), output_times(rng, 4))


def short_memory(rng):
    """A narrow peak at lag 0 with finite area, beside a slow term."""
    rate = decades(rng, 2, 9)
    A, (C, D) = passive(rng, 2, 2)
    C[:, 0] *= rate
    return embedded(A, (C, D), np.array([-rate, -1 + 1j]), output_times(rng, 5))


def growing(rng):
    A, couplings = passive(rng, 2, 2)
    shift = decades(rng, 0, 1.3)
    rates = np.array([-0.3 + 1j, -1]) + shift * rng.integers(2)  # The kernel may grow too.
    return embedded(A + shift * np.eye(2), couplings, rates, output_times(rng, 15))


def power_law(a, c, delay, power, times):
    """B = c e^{at} (t − delay)₊^power / power!, whose Laplace transform expands term by term."""
    exact = np.ones_like(times)
    for k in range(1, 120):
        after, degree = times > k * delay, k * (power + 2)
        exact[after] += c**k * np.exp(
            degree * np.log(times[after] - k * delay) - gammaln(degree + 1)
        )

    def kernel(t):
        shape = np.where(t > delay, np.abs(t - delay) ** power, 0)
        return c * np.exp(a * t - gammaln(power + 1)) * shape

    return a, kernel, times, exact * np.exp(a * times)


def delay_and_times(rng):
    """Half the time the echoes fall exactly on output times."""
    return (
        (1.0, np.linspace(0, 5, 51))
        if rng.integers(2)
        else (rng.uniform(0.7, 3), output_times(rng, 5))
    )


def jump(rng):
    delay, times = delay_and_times(rng)
    return power_law(-0.3 + 2j * rng.normal(), -rng.uniform(0.5, 2), delay, 0, times)


def kink(rng):
    delay, times = delay_and_times(rng)
    return power_law(
        -rng.uniform(0, 1), -rng.uniform(0.5, 2), delay, rng.choice([0.5, 1, 2]), times
    )


def singular(rng):
    return power_law(-0.2, -1.0, 0.0, rng.uniform(-0.7, 0.5), output_times(rng, 4))


def echo(rng):
    """A narrow Gaussian at a delay. Its k-th convolution power is a Gaussian again."""
    delay, times = delay_and_times(rng)
    width, area, a = decades(rng, -3.5, -1.3), -rng.uniform(0.3, 1.5), 1j * rng.normal() - 0.1
    exact = np.ones_like(times)
    for k in range(1, 12):
        gap, spread = times - k * delay, width * k**0.5
        moments = [ndtr(gap / spread)]
        density = np.exp(-((gap / spread) ** 2) / 2) / (2 * np.pi) ** 0.5
        moments.append(gap * moments[0] + spread * density)
        for j in range(2, k + 1):
            moments.append(gap * moments[-1] + (j - 1) * spread**2 * moments[-2])
        exact += area**k / factorial(k) * moments[k]

    def kernel(t):
        return area * np.exp(a * t - ((t - delay) / width) ** 2 / 2) / (width * (2 * np.pi) ** 0.5)

    return a, kernel, times, exact * np.exp(a * times)


def oscillating_tail(rng):
    times = output_times(rng, decades(rng, 1, 3.5))
    return 0, lambda t: -j1(t) / t, times, j0(times)


def algebraic_tail(rng):
    """B = −c/(1 + t)², against a numerical inverse of the Laplace transform."""
    c, window = rng.uniform(0.05, 0.2), decades(rng, 1, 6)
    times = window * np.array([1e-3, 0.1, 1])

    def transform(s):
        return 1 / (s + c * (1 - s * mpmath.exp(s) * mpmath.e1(s)))

    exact = [float(mpmath.invertlaplace(transform, t, method="dehoog", degree=30)) for t in times]
    return 0, lambda t: -c / (1 + t) ** 2, times, np.array(exact)


FAMILIES = [
    smooth,
    long_window,
    stiff,
    fast_ringing,
    strong_memory,
    fast_kernel,
    short_memory,
    growing,
    jump,
    kink,
    singular,
    echo,
    oscillating_tail,
    algebraic_tail,
]


def run(family, seed, tol):
    """The true error, the solution and whether it warned, in a random unit of time."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    A, B, times, exact = family(rng)
    n, unit = len(np.atleast_2d(A)), rng.choice([1e-9, 1.0, 1e6])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        solution = memkern.solve(
            A / unit, lambda t: B(t / unit) / unit**2, np.eye(n), times * unit, tol=tol
        )
    exact = exact.reshape(solution.values.shape)
    reached = np.maximum(1, np.maximum.accumulate(np.abs(exact).max(axis=1)))
    error = (np.abs(solution.values - exact).max(axis=1) / reached).max()
    return error, solution, bool(caught)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("seed", "tol"), [(0, 1e-4), (1, 1e-6), (2, 1e-8), (3, 1e-10)])
def test_the_tolerance_is_met_without_a_warning(family, seed, tol):
    if family is long_window:  # After 1000 barely damped cycles, rounding in B alone gives 1e-10.
        tol = max(tol, 1e-9)
    error, solution, warned = run(family, seed, tol)
    assert error <= 10 * tol
    assert solution.error_estimate <= tol
    assert not warned


@pytest.mark.parametrize("family", FAMILIES)
def test_a_tolerance_near_round_off_is_met_or_warned_of(family):
    error, solution, warned = run(family, 4, 1e-13)
    assert warned or error <= 1e-12
    assert error <= max(10 * solution.error_estimate, 1e-12)
    assert error <= 1e-8
