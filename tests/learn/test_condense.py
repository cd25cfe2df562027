"""Condensed observations, against the sums of squares and the fits of the whole data."""

import numpy as np
import pytest

import memkern
from memkern import Trajectories, quantum
from memkern.ansatz import LindbladModel
from memkern.learn.condense import WeightedSamples, over_times, over_trajectories

TIMES = np.linspace(0, 10, 20_000)
LOWER, ONE = np.array([[0.0, 1.0], [0.0, 0.0]]), np.eye(2)
SWAP = np.kron(LOWER.T, LOWER)
DEFECT = LindbladModel(
    np.kron(np.diag([0, 1.0]), ONE) + 0.5 * (SWAP + SWAP.T),
    [0.7 * np.kron(ONE, LOWER)],
    np.diag([1.0, 0.0]),
)


def ringing(times, frequency=9.0):
    return np.exp(-0.3 * times) * np.cos(frequency * times)


CURVES = {
    "smooth": ringing,
    "a brief transient": lambda t: ringing(t) + 0.5 * np.exp(-200 * t),
    "a weak fast line": lambda t: ringing(t) + 0.002 * np.cos(150 * t),
}


def samples_of(curve, times=TIMES, noise=0.01, weights=1.0):
    weights = np.broadcast_to(weights, times.shape)
    scatter = noise * np.random.default_rng(0).normal(size=len(times))
    values = curve(times) + scatter / np.where(weights > 0, weights, 1)
    return WeightedSamples(
        times, values[None, :, None], weights[None, :, None], np.ones(1), np.zeros(1)
    )


def squares(samples, curve):
    misses = samples.weights * (samples.values - curve(samples.times)[:, None])
    return np.sum(misses**2) + samples.rest.sum()


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("grid", ["even", "random", "gaps", "weighted"])
def test_few_times_keep_the_misfit_of_the_truth_and_of_a_rival(name, grid):
    times = np.sort(np.random.default_rng(1).uniform(0, 10, 20_000)) if grid == "random" else TIMES
    weights = {"gaps": 1.0 * (abs(times - 4) > 0.5), "weighted": 1 + np.exp(-times)}.get(grid, 1.0)
    whole = samples_of(CURVES[name], times, weights=weights)
    few = over_times(whole)
    assert len(few.times) < len(times) / 6
    truth = squares(whole, CURVES[name])
    # The nodes are not quite independent, which moves a χ² of 20,000 by chance.
    assert squares(few, CURVES[name]) == pytest.approx(truth, abs=40 * 0.01**2)

    def rival(t):
        return ringing(t, 9.003)

    lead = squares(few, rival) - squares(few, CURVES[name])
    assert lead == pytest.approx(squares(whole, rival) - truth, rel=0.03)


def test_exact_data_stay_exact():
    few = over_times(samples_of(ringing, noise=0.0))
    assert len(few.times) < 3000
    assert np.abs(few.values.ravel() - ringing(few.times)).max() < 1e-9


def test_a_record_that_needs_its_samples_keeps_them():
    whole = samples_of(lambda t: ringing(t, 2000.0))
    assert over_times(whole) is whole


@pytest.mark.parametrize(("spread", "tolerance"), [(0.0, 1e-12), (0.5, 0.03)])
def test_combinations_keep_the_misfit_of_a_linear_model(spread, tolerance):
    rng = np.random.default_rng(2)
    basis = np.linalg.qr(rng.normal(size=(500, 4)))[0]
    values = basis @ rng.normal(size=(4, 30)) + 0.01 * rng.normal(size=(500, 30))
    weights, model = 1 + spread * rng.uniform(-1, 1, values.shape), rng.normal(size=(4, 30))
    inside, sizes, left = over_trajectories(basis, values, weights)
    found = np.sum((sizes * (inside - model)) ** 2) + np.sum(left**2)
    assert found == pytest.approx(np.sum((weights * (values - basis @ model)) ** 2), rel=tolerance)


def measured(states, count, noise=0.01):
    starts = np.concatenate([quantum.complete_states(), quantum.sample_states(states, "ball")])
    times = np.linspace(0, 8, count)
    values = np.inner(quantum.to_coordinates(starts[:states]), DEFECT.real_maps(times))
    values[..., 1:] += np.random.default_rng(3).normal(0, noise, values[..., 1:].shape)
    return Trajectories.from_coordinates(times, values)


@pytest.mark.parametrize("shape", [(4, 10_000), (400, 40)], ids=["long", "wide"])
def test_much_data_are_fitted_as_well_as_by_the_truth(shape):
    data, exact = measured(*shape), measured(*shape, noise=0.0)
    fit = memkern.fit(data, "exponential", keep_all=True)
    misses = (data.coordinates - fit.residuals - exact.coordinates)[..., 1:]
    # Each unknown absorbs the variance of one value, and a dropped term costs a few dozen more.
    assert np.sum(misses**2) / 0.01**2 < 1.1 * fit.degrees_of_freedom + 60
    assert fit.check.fits and fit._ranking.winner.noise == pytest.approx(0.01, rel=0.02)
