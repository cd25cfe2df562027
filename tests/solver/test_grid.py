import numpy as np
import pytest

import memkern
from memkern.errors import InputError, SolverError
from memkern.solver import interpolation_matrix, propagate
from memkern.solver.weights import weights

SCHEMES = ["crank-nicolson", "crank-nicolson-direct"]


def slope(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@pytest.mark.parametrize("method", SCHEMES)
def test_two_steps_worked_by_hand(method):
    # h = 1, A = −1, B = (−2, 4, 8). The implicit factor is 1 + 1/2 + 2/4 = 2, so
    # x1 = (1 + (−1 + 2)/2)/2 = 3/4, f1 = −3/4 + 2 − 3/4 = 1/2, x2 = (3/4 + (1/2 + 4 + 3)/2)/2.
    values = memkern.solve(-1, [-2, 4, 8], 1, [0, 1, 2], method=method).values
    np.testing.assert_allclose(values[:, 0], [1, 0.75, 2.25], rtol=1e-14)


@pytest.mark.parametrize("method", SCHEMES)
def test_crank_nicolson_is_of_second_order(embedding, method):
    system, counts, errors = embedding(4), [100, 200, 400], []
    for count in counts:
        times = np.linspace(0, 4, count + 1)
        values = memkern.solve(system.A, system.kernel, np.eye(4), times, method=method).values
        errors.append(np.abs(values - system.maps(times)).max())
    assert slope(counts, errors) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("count", [1, 2, 3, 25, 97, 1000])
@pytest.mark.parametrize(("n", "real", "shift"), [(1, True, 0), (4, False, 0), (3, True, 25)])
def test_fast_and_direct_agree_even_as_the_solution_grows(embedding, count, n, real, shift):
    system, times = embedding(n, real, shift), np.linspace(0, 5, count)
    fast, direct = (
        memkern.solve(system.A, system.kernel, np.eye(n), times, method=method).values
        for method in SCHEMES
    )
    reached = np.maximum.accumulate(np.abs(direct).max(axis=(1, 2)))
    assert (np.abs(fast - direct).max(axis=(1, 2)) / reached).max() < 1e-11
    assert np.isrealobj(fast) == np.isrealobj(direct) == real


def test_a_huge_late_sample_leaves_earlier_times_alone():
    times = np.linspace(0, 5, 500)
    samples = np.where(times > 4.5, 1e12, -1.0)
    samples[-48:] = 0
    fast, direct = (memkern.solve(0, samples, 1, times, method=m).values for m in SCHEMES)
    np.testing.assert_allclose(fast[:440], direct[:440], atol=1e-11)


def test_known_weights():
    np.testing.assert_allclose(weights(4).adams * 24, [9, 19, -5, 1])
    np.testing.assert_allclose(weights(4).gregory[:4], [3 / 8, 7 / 6, 23 / 24, 1])


@pytest.mark.parametrize("order", range(3, 11))
def test_each_order_is_attained(embedding, order):
    system, counts, errors = embedding(3), [100, 140], []
    for count in counts:
        times = np.linspace(0, 5, count + 1)
        maps = propagate(system.A, system.kernel(times), times[1], order).maps
        errors.append(np.abs(maps - system.maps(times)).max())
    assert slope(counts, errors) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("order", [2, 6, 8])
@pytest.mark.parametrize(
    ("n", "real", "shift", "count"),
    [(1, True, 0, 1), (2, True, 0, 5), (4, False, 0, 70), (2, True, 12, 200), (1, False, 0, 33)],
)
def test_derivatives_match_finite_differences(embedding, order, n, real, shift, count):
    system, rng, step = embedding(n, real, shift), np.random.default_rng(0), 0.02
    samples = system.kernel(step * np.arange(count))
    dA = rng.normal(size=(4, n, n))
    dB = rng.normal(size=(4, count, n, n)) * (1 if real else 1 + 2j)
    dA[1], dB[2], dA[3], dB[3] = 0, 0, 0, 0
    propagator = propagate(system.A, samples, step, order)
    exact = propagator.derivative(dA, dB)
    scale = np.maximum.accumulate(np.abs(propagator.maps).max(axis=(1, 2)))[:, None, None]
    for a, b, derivative in zip(dA, dB, exact, strict=True):
        up, down = (
            propagate(system.A + e * a, samples + e * b, step, order).maps for e in (1e-4, -1e-4)
        )
        assert (np.abs((up - down) / 2e-4 - derivative) / scale).max() < 1e-6
    assert np.isrealobj(exact) == real


def test_many_directions_give_what_each_gives_alone(embedding):
    system, rng = embedding(4), np.random.default_rng(1)
    propagator = propagate(system.A, system.kernel(np.arange(300) / 100), 0.01, 6)
    dA, dB = rng.normal(size=(30, 4, 4)), rng.normal(size=(30, 300, 4, 4))
    alone = propagator.derivative(dA[-1:], dB[-1:])
    np.testing.assert_allclose(propagator.derivative(dA, dB)[-1:], alone, atol=1e-12)
    assert propagator.derivative(dA[:0], dB[:0]).shape == (0, 300, 4, 4)
    with pytest.raises(InputError, match="dA and dB must have shapes"):
        propagator.derivative(dA, dB[:, 1:])


@pytest.mark.parametrize("method", SCHEMES)
def test_failures_raise(method):
    with pytest.raises(SolverError, match="overflows"):
        memkern.solve(1, None, 1, np.arange(2000.0), method=method)
    with pytest.raises(SolverError, match="singular"):
        memkern.solve(2, None, 1, np.arange(50.0), method=method)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((np.eye(2), np.ones((5, 3, 3)), 0.1), InputError, "shapes"),
        ((np.eye(2), np.ones((5, 2, 2)), 0), InputError, "step"),
        ((np.eye(2), np.ones((5, 2, 2)), 0.1, 1), InputError, "at least 2"),
        ((np.eye(2), np.ones((5, 2, 2)), 0.1, 11), InputError, "at most 10"),
        ((np.eye(2), np.full((5, 2, 2), np.nan), 0.1), SolverError, "not finite"),
    ],
)
def test_propagate_refuses(arguments, error, words):
    with pytest.raises(error, match=words):
        propagate(*arguments)


@pytest.mark.parametrize("order", [2, 5, 8])
def test_interpolation_is_exact_below_its_order(order):
    rng = np.random.default_rng(order)
    polynomial = np.polynomial.Polynomial(rng.normal(size=order))
    times = np.append(rng.uniform(0, 2, 50), [0, 1, 2])
    matrix = interpolation_matrix(21, 0.1, times, order)
    np.testing.assert_allclose(
        matrix @ polynomial(np.arange(21) / 10), polynomial(times), atol=1e-11
    )
    with pytest.raises(InputError, match="Extend the grid"):
        interpolation_matrix(21, 0.1, [2.01])
