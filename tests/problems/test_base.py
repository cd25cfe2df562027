import pickle

import numpy as np
import pytest

import memkern
from memkern import InputError, quantum
from memkern.problems import Born, Dephasing, JaynesCummings, Rabi

PROBLEMS = [Dephasing(p=0.5), JaynesCummings(), Born(), Born(derived=True), Rabi()]


@pytest.mark.parametrize("problem", PROBLEMS, ids=repr)
def test_maps_satisfy_the_memory_equation(problem):
    t, h = 1.3, 1e-4
    nodes, weights = np.polynomial.legendre.leggauss(40)
    s = t * (1 + nodes) / 2
    before, now, after = problem.maps([t - h, t, t + h])
    memory = np.einsum("n,nij,njk", weights * t / 2, problem.kernel(t - s), problem.maps(s))
    np.testing.assert_allclose(
        (after - before) / (2 * h), problem.generator @ now + memory, atol=1e-7
    )


@pytest.mark.parametrize("problem", PROBLEMS, ids=repr)
def test_crank_nicolson_data_converge_at_second_order(problem):
    grids = [np.linspace(0, 3, n) for n in (65, 129)]
    coarse, fine = (
        np.abs(problem.maps(t, method="crank-nicolson") - problem.maps(t)).max() for t in grids
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("problem", PROBLEMS, ids=repr)
def test_times_and_lags_may_come_in_any_order(problem):
    times = np.array([2.0, 0.0, 0.4, 2.0])
    one_by_one = [problem.maps(t)[0] for t in times]
    np.testing.assert_allclose(problem.maps(times), one_by_one, atol=1e-9)
    np.testing.assert_allclose(problem.maps(0)[0], np.eye(4), atol=1e-12)
    assert problem.kernel(times.reshape(2, 2)).shape == (2, 2, 4, 4)
    np.testing.assert_allclose(problem.kernel(0.4), problem.kernel(times)[2], atol=1e-14)
    assert pickle.loads(pickle.dumps(problem)) == problem


def test_trajectories_start_from_a_complete_set_on_the_papers_grid():
    data = Rabi().trajectories()
    assert isinstance(data, memkern.Trajectories)
    np.testing.assert_allclose(data.times, np.linspace(0, 12, 120))
    np.testing.assert_allclose(data.states[:, 0], quantum.complete_states(), atol=1e-14)


def test_noise_is_gaussian_on_each_bloch_component_and_seeded():
    problem = JaynesCummings()
    clean, noisy, again, other = (
        quantum.to_bloch(problem.trajectories(noise=noise, seed=seed).states)
        for noise, seed in [(0, 0), (0.01, 1), (0.01, 1), (0.01, 2)]
    )
    np.testing.assert_allclose((noisy - clean).std(axis=(0, 1)), 0.01, rtol=0.1)
    assert np.array_equal(noisy, again)
    assert not np.array_equal(noisy, other)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Dephasing(p=0), "p must be positive"),
        (lambda: Born(temperature=-1), "temperature must be non-negative"),
        (lambda: Rabi(photons=1), "photons must be a whole number"),
        (lambda: Rabi(g=np.nan), "g must be finite"),
        (lambda: JaynesCummings(kappa=[1, 2]), "kappa must be one number"),
        (lambda: JaynesCummings(points=1), "points must be a whole number"),
        (lambda: JaynesCummings().kernel(-1), "lags must not be negative"),
        (lambda: JaynesCummings().maps(method="euler"), "method must be"),
        (lambda: JaynesCummings().trajectories(noise=-1), "noise must be non-negative"),
        (lambda: JaynesCummings().trajectories(np.eye(3) / 3), "states must be a 2 × 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
