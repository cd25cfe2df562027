import numpy as np
import pytest

from memkern.solver import series


def by_definition(a, b, stop):
    return np.array(
        [
            sum(a[k - j] @ b[j] for j in range(len(b)) if 0 <= k - j < len(a))
            for k in range(min(stop, len(a) + len(b) - 1))
        ]
    )


@pytest.mark.parametrize("seed", range(24))
def test_products_match_the_definition(seed):
    rng = np.random.default_rng(seed)
    n, m, k = rng.integers(1, 5, 3)
    stop = rng.integers(1, 130)
    a = rng.normal(size=(stop, n, m)) * (1j if seed % 2 else 1)
    b = rng.normal(size=(rng.integers(1, stop + 5 if seed % 4 else 3), m, k))
    start, block = rng.integers(stop), [None, 1, 7][seed % 3]
    product = series.multiply(a, b, stop, start, block)
    np.testing.assert_allclose(product, by_definition(a, b, stop)[start:], atol=1e-12)
    assert product.dtype == a.dtype


@pytest.mark.parametrize(("count", "n"), [(1, 2), (2, 120), (97, 1), (131, 3)])
def test_the_inverse_times_the_series_is_one(count, n):
    rng = np.random.default_rng(count)
    a = rng.normal(size=(count, n, n)) / (count * n)
    a[0] += np.eye(n)
    one = np.zeros_like(a)
    one[0] = np.eye(n)
    np.testing.assert_allclose(by_definition(a, series.invert(a)[0], count), one, atol=1e-13)


@pytest.mark.parametrize("count", [2, 20_000])
def test_filtering_is_a_convolution(count):
    taps, a = np.array([1.0, -3, 2, 5]), np.random.default_rng(0).normal(size=count)
    result = series.filtered(taps, a.reshape(-1, 1, 1)).ravel()
    np.testing.assert_allclose(result, np.convolve(taps, a)[:count], atol=1e-13)


@pytest.mark.parametrize("factor", [1, 1j])
def test_long_products(factor):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(9000, 3, 3)), factor * rng.normal(size=(7000, 3, 2))
    product = series.multiply(a, b, 9000, 7000)
    for k in (7000, 8191, 8999):
        np.testing.assert_allclose(product[k - 7000], (a[k - np.arange(7000)] @ b).sum(axis=0))


@pytest.mark.parametrize("ratio", [1.01, 1.1, 1.3])
def test_every_coefficient_of_a_growing_inverse_is_accurate(ratio):
    a = np.zeros((2000, 1, 1))
    a[:2, 0, 0] = 1, -ratio
    np.testing.assert_allclose(series.invert(a)[0].ravel(), ratio ** np.arange(2000), rtol=1e-10)
