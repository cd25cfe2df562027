"""The noise level of curves whose noise is known."""

import numpy as np
import pytest

from memkern.data.noise import USUAL_NOISE, noise_level, robust_std

EVEN = np.linspace(0, 20, 400)
GRIDS = {
    "even": EVEN,
    "random": np.sort(np.random.default_rng(1).uniform(0, 20, 400)),
    "logarithmic": np.geomspace(1e-3, 20, 400),
    "partly repeated": np.sort(np.append(EVEN[:380], EVEN[:20])),
}


def curves(times, noise, count=10):
    phases = np.arange(count)[:, None]
    exact = np.exp(-0.1 * times) * np.cos(times + phases)
    return exact + np.random.default_rng(0).normal(scale=noise, size=exact.shape)


@pytest.mark.parametrize("grid", GRIDS)
def test_the_noise_is_found_on_any_grid(grid):
    times = GRIDS[grid]
    assert noise_level(times, curves(times, 0.01)) == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_exact_curves_have_next_to_no_noise_in_any_unit(unit):
    assert noise_level(EVEN * unit, curves(EVEN, 0.0)) < 1e-9


def test_gaps_and_outliers_change_little():
    values = curves(EVEN, 0.01)
    values[np.random.default_rng(2).random(values.shape) < 0.3] = np.nan
    values[:, 50::200] = 100.0
    assert noise_level(EVEN, values) == pytest.approx(0.01, rel=0.1)


def test_a_long_record_is_subsampled_without_bias():
    times = np.linspace(0, 20, 20_000)
    assert noise_level(times, curves(times, 0.01)) == pytest.approx(0.01, rel=0.03)


@pytest.mark.parametrize("count", [1, 10])
def test_curves_too_short_to_tell_get_the_usual_noise(count):
    assert noise_level(EVEN[:6], curves(EVEN[:6], 0.1, count)) == USUAL_NOISE


@pytest.mark.parametrize("quantile", [0.5, 0.8])
def test_robust_std_ignores_a_few_wild_values(quantile):
    values = np.random.default_rng(3).normal(scale=2.0, size=10_000)
    values[:50] = 1e6
    assert robust_std(values, quantile) == pytest.approx(2.0, rel=0.04)
