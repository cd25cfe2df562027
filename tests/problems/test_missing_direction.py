"""What initial states with Re ρ01 = 0 hide, and what a complete set recovers."""

import numpy as np
import pytest

import memkern
from memkern import quantum
from memkern.problems import Born, Rabi, experiments


@pytest.mark.parametrize("problem", [Born(points=401), Rabi(window=4, points=401)], ids=repr)
def test_twin_kernels_agree_on_the_papers_states_and_on_no_others(problem):
    times, kernel = problem.times, problem.kernel(problem.times)
    c = 2 * problem.evolve("-i")[0, :, 0, 1]
    twin = kernel.copy()
    twin[:, 2, 2:] += (0.3 - 0.4j) * np.column_stack([c.conj(), -c])
    twin[:, 3, 2:] = twin[:, 2, :1:-1].conj()
    change = memkern.solve(problem.generator, twin, np.eye(4), times).values - problem.maps()
    assert np.abs(change @ quantum.vec(quantum.sample_states(20, "paper")).T).max() < 1e-9
    assert np.abs(change @ quantum.vec(quantum.named_state("+"))).max() > 0.1


@pytest.mark.parametrize(("sampler", "seed"), [("complete", 0), ("ball", 1)])
def test_born_kernel_is_recovered_to_two_per_cent_from_a_complete_set(sampler, seed):
    assert experiments.born(sampler=sampler, seed=seed, alpha=1e-8).run().kernel_error() < 0.02


def test_the_papers_states_leave_the_born_coherence_kernel_wrong():
    outcome = experiments.born().run()
    assert outcome.kernel_error(["b33", "b34"]) > 0.5
    assert outcome.ball_risk > 100 * outcome.risk
    assert "|+>" in outcome.fit.undetermined[0]
