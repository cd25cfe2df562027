import math
import warnings

import numpy as np
import pytest
from scipy.linalg import expm

from memkern import solve
from memkern.errors import AccuracyWarning, InputError, SolverError

TIMES = np.linspace(0, 5, 41)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shape", [(3,), (3, 1), (3, 40)])
@pytest.mark.parametrize("times", [TIMES, [0.0], 2.5, [0.3, 7.0, 40.0]])
def test_shapes_types_and_values(embedding, real, shape, times):
    system, x0 = embedding(3, real), np.random.default_rng(0).normal(size=shape)
    solution = solve(system.A, system.kernel, x0, times)
    np.testing.assert_allclose(solution.values, system.maps(np.atleast_1d(times)) @ x0, atol=3e-9)
    assert np.isrealobj(solution.values) == real


def test_each_state_has_its_own_scale(embedding):
    system, scales = embedding(3), np.array([1e-200, 0, 1e200])
    values = solve(system.A, system.kernel, np.diag(scales), TIMES).values
    exact = system.maps(TIMES)
    np.testing.assert_allclose(values[..., ::2] / scales[::2], exact[..., ::2], atol=1e-9)
    assert not values[..., 1].any()


def test_sixteen_variables(embedding):
    system = embedding(16)
    values = solve(system.A, system.kernel, np.eye(16), TIMES, tol=1e-10).values
    np.testing.assert_allclose(values, system.maps(TIMES), atol=1e-10)


@pytest.mark.parametrize(
    "B", [None, 0, np.zeros((2, 2)), np.zeros((41, 2, 2)), lambda t: np.zeros((*t.shape, 2, 2))]
)
def test_no_memory_is_a_matrix_exponential(B):
    A = np.array([[-0.1, 2], [-1, 0.3j]])
    values = solve(A, B, np.eye(2), TIMES, tol=1e-10).values
    np.testing.assert_allclose(values, expm(TIMES[:, None, None] * A), atol=1e-9)


@pytest.mark.parametrize(
    "B",
    [
        lambda t: -2 * np.exp(-2 * t),
        lambda t: -2 * math.exp(-2 * t),
        lambda t: [[-2 * np.exp(-2 * t)]],
        lambda t: -2 * np.exp(-2 * t)[..., None, None],
        lambda t: -2 * np.exp(-2 * t) if t >= 0 else 0,
        -2 * np.exp(-2 * TIMES),
    ],
)
def test_ways_to_write_a_scalar_kernel(B):
    exact = np.exp(-TIMES) * (np.cos(TIMES) + np.sin(TIMES))
    np.testing.assert_allclose(solve(0, B, 2, TIMES).values, 2 * exact[:, None], atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "crank-nicolson"])
@pytest.mark.parametrize(
    "B",
    [
        lambda t: np.exp(-t) * np.array([[1, 2], [3, 4]]),
        lambda t: np.array([[np.exp(-t), 2 * np.exp(-t)], [3 * np.exp(-t), 4 * np.exp(-t)]]),
    ],
)
def test_a_matrix_kernel_written_for_one_lag_is_not_misread(B, method):
    def vectorised(t):
        return np.multiply.outer(np.exp(-t), [[1, 2], [3, 4]])

    got, wanted = (solve(-np.eye(2), f, [1, 0], [0, 0.2], method=method) for f in (B, vectorised))
    np.testing.assert_allclose(got.values, wanted.values, rtol=1e-12)


def spike(t, width):
    return -(np.maximum(0, 1 - ((t - 1.23456) / width) ** 2) ** 2) * (15 / 16 / width)


def test_a_peak_too_narrow_for_the_scan_can_be_named():
    # With B = −1 + spike, x = cos t − (cos ∗ cos)(d) at d = t − delay, which is exact
    # before the second echo. The convolution is (sin d + d cos d)/2.
    d = 2 - 1.23456
    exact = np.cos(2) - (np.sin(d) + d * np.cos(d)) / 2
    for width, option in [(1e-6, {"breakpoints": [1.23456]}), (2e-5, {"scan": 100_000})]:
        values = solve(0, lambda t, w=width: spike(t, w) - 1, 1, 2, tol=1e-8, **option).values
        assert values.item() == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("offset", [0.5, 0.37])
def test_a_gaussian_a_tenth_as_wide_as_the_scan_is_found(n, offset):
    spacing = 2 / (2400 if n == 1 else 1200)
    delay, width = 1.3 + offset * spacing, spacing / 10

    def B(t):
        peak = np.exp(-(((t - delay) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)
        return np.multiply.outer(-1 - peak, np.eye(n))

    d = 2 - delay
    values = solve(np.zeros((n, n)), B, np.ones(n), 2, tol=1e-6).values
    np.testing.assert_allclose(values, np.cos(2) - (np.sin(d) + d * np.cos(d)) / 2, atol=1e-6)


def test_a_kernel_that_looks_empty_is_scanned_more_closely():
    values = solve(0, lambda t: spike(t, 3e-5), 1, 2).values
    assert values.item() == pytest.approx(1 - (2 - 1.23456), abs=1e-9)


def test_a_kernel_that_loses_its_digits_near_lag_zero():
    naive = solve(0, lambda t: (np.cos(t) - 1) / t**2, 1, TIMES, tol=1e-6).values
    sound = solve(0, lambda t: -(np.sinc(t / 2 / np.pi) ** 2) / 2, 1, TIMES).values
    np.testing.assert_allclose(naive, sound, atol=1e-6)


def test_a_noisy_kernel_warns_only_when_the_noise_matters():
    def single(t):
        return (-2 * np.exp(-2 * t)).astype(np.float32)

    exact = np.exp(-TIMES) * (np.cos(TIMES) + np.sin(TIMES))
    np.testing.assert_allclose(solve(0, single, 1, TIMES, tol=1e-6).values[:, 0], exact, atol=1e-6)
    with pytest.warns(AccuracyWarning, match="above tol = 1e-11"):
        solution = solve(0, single, 1, TIMES, tol=1e-11)
    assert np.abs(solution.values[:, 0] - exact).max() <= solution.error_estimate < 1e-6


def test_a_decaying_state_of_an_unstable_system_warns():
    with pytest.warns(AccuracyWarning):
        solve([[0, 1], [1, 0]], None, [1, -1], [40.0])


def test_a_tolerance_below_round_off_warns_at_the_caller():
    with pytest.warns(AccuracyWarning, match="estimated error") as caught:
        solution = solve(0, -1, 1, TIMES, tol=1e-18)
    np.testing.assert_allclose(solution.values[:, 0], np.cos(TIMES), atol=1e-13)
    assert caught[0].filename == __file__


def test_too_many_oscillations_warn(monkeypatch):
    monkeypatch.setattr("memkern.solver.adaptive._MOST_PANELS", 64)
    with pytest.warns(AccuracyWarning):
        solve(1e9j, None, 1, TIMES)


def test_a_kernel_that_is_not_integrable_warns():
    with pytest.warns(AccuracyWarning):
        solve(0, lambda t: -1 / t, 1, [1.0], tol=1e-6)


@pytest.mark.parametrize(("A", "B"), [(1e3, None), (1e7, None), (0, 1e8)])
def test_overflow_raises(A, B):
    with pytest.raises(SolverError, match="overflows"):
        solve(A, B, 1, TIMES)


def test_samples_are_solved_to_high_order_with_an_honest_estimate(embedding):
    system, errors = embedding(4), []
    for count in (100, 141):
        times = np.linspace(0, 40, 8 * count + 1)
        solution = solve(system.A, system.kernel(times), np.eye(4), times)
        errors.append(np.abs(solution.values - system.maps(times)).max())
        assert solution.method == "gregory"
        assert errors[-1] <= solution.error_estimate <= 1e3 * errors[-1]
    assert np.log2(errors[0] / errors[1]) * 2 > 9


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-9])
def test_smooth_samples_on_a_short_window_are_one_polynomial(embedding, noise):
    system, times = embedding(4), np.linspace(0, 5, 120)
    samples = system.kernel(times) + np.random.default_rng(0).normal(0, noise, (120, 4, 4))
    solution = solve(system.A, samples, np.eye(4), times)
    error = np.abs(solution.values - system.maps(times)).max()
    assert solution.method == ("galerkin" if noise < 1e-10 else "gregory")
    assert error <= solution.error_estimate < max(1e-9, 100 * noise)


def test_uneven_samples(embedding):
    system, times = embedding(2), 5 * np.linspace(0, 1, 150) ** 1.5
    solution = solve(system.A, system.kernel(times), np.eye(2), times)
    assert np.abs(solution.values - system.maps(times)).max() <= solution.error_estimate < 1e-7


@pytest.mark.parametrize("rate", [-30, -1e6, 300j])
def test_samples_too_coarse_for_a_but_not_for_b(embedding, rate):
    system, times = embedding(2), np.linspace(0, 5, 201)
    system.joint[0, 0] = rate
    values = solve(system.A, system.kernel(times), np.eye(2), times, tol=1e-8).values
    np.testing.assert_allclose(values, system.maps(times), atol=1e-8)


@pytest.mark.parametrize("count", [2, 3, 6, 9, 14, 30, 100, 1000])
@pytest.mark.parametrize("shape", ["kink", "jump", "wave"])
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_samples_meet_the_tolerance_or_warn(count, shape, tol):
    B = {
        "kink": lambda t: -np.maximum(0, 1.3 - t),
        "jump": lambda t: -1.0 * (t < 1.3),
        "wave": lambda t: -np.cos(3 * t) * np.exp(-t / 3),
    }[shape]
    times = np.linspace(0, 4, count)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        values = solve(-0.1, B(times), 1, times, tol=tol).values
    error = np.abs(values - solve(-0.1, B, 1, times, tol=1e-8).values).max()
    assert caught or error <= 10 * tol
    assert not (caught and shape == "wave" and count >= 100)


def test_coarse_samples_warn_with_no_tolerance():
    times = np.linspace(0, 10, 12)
    with pytest.warns(AccuracyWarning, match="Sample the kernel more finely"):
        solve(0, -np.cos(3 * times), 1, times)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"A": [[np.nan, 0], [0, 0]]}, "A must be finite"),
        ({"x0": np.ones((3, 2))}, "a state in each column"),
        ({"A": np.eye(4), "x0": np.eye(2)}, "Flatten a density matrix"),
        ({"times": [0, 2, 1]}, "increasing"),
        ({"times": [-1, 1]}, "negative"),
        ({"times": []}, "with entries"),
        ({"B": np.ones((7, 2, 2))}, r"samples of shape \(41, 2, 2\)"),
        ({"B": 3.0}, "must be a function"),
        ({"B": "exp"}, "numbers"),
        ({"B": np.ones((2, 2, 2)), "times": [1, 2]}, "start at lag 0"),
        ({"B": np.exp}, "for one lag it gave shape"),
        ({"B": lambda t: np.multiply.outer(np.sqrt(1 - t), np.eye(2))}, "not at lag 1.0"),
        ({"tol": 0}, "between 0 and 1"),
        ({"tol": "1e-8"}, "between 0 and 1"),
        ({"scan": 0}, "scan"),
        ({"breakpoints": [-1]}, "breakpoints"),
        ({"method": "euler"}, "must be one of"),
        ({"method": "crank-nicolson", "tol": 1e-8}, "takes no tol"),
        ({"method": "crank-nicolson", "times": [0, 1, 3]}, "evenly from 0"),
        ({"method": "crank-nicolson", "times": [1, 2, 3]}, "evenly from 0"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(InputError, match=words):
        solve(**({"A": -np.eye(2), "B": None, "x0": [1, 0], "times": TIMES} | change))
