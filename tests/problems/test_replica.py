import numpy as np
import pytest

from memkern import paper
from memkern.errors import InputError
from memkern.problems import Rabi, experiments, experiments_tables
from memkern.problems.replica import Scores, objective_of, replicate
from memkern.quantum import vec


@pytest.mark.parametrize("p", [0.5, 1, 2])
def test_dephasing(p):
    found = replicate(experiments.dephasing(p))
    assert found.loss < 1e-8 and found.kernel_error() < 2e-3


@pytest.mark.parametrize("settings", [experiments.jaynes_cummings, experiments.born])
def test_the_papers_method_and_the_library_find_the_same_minimum(settings):
    experiment = settings(seed=1)
    found, library = replicate(experiment), experiment.run()
    assert found.result.converged
    assert pytest.approx(library.fit.status.cost, rel=0.01) == found.result.J
    assert found.kernel_error() == pytest.approx(library.kernel_error(), rel=0.05)


def test_rabi_ends_within_a_factor_of_three_of_the_published_risk():
    found = replicate(experiments.rabi(seed=1, problem=Rabi(photons=4)))
    assert found.result.converged and found.risk < 3 * 6.8e-4
    assert found.ball_risk > 100 * found.risk
    errors = experiments_tables.rabi_errors(found)
    assert errors.learned_own_grid == pytest.approx(np.sqrt(found.relative_risk), rel=0.05)


def test_the_objective_and_the_scores_are_the_librarys():
    experiment = experiments.born()
    library, t = experiment.run(), experiment.problem.times
    A, B = library.fit.model.generator, library.fit.model.kernel(t)
    J = np.sum(objective_of(experiment).terms(A, B) ** 2)
    assert pytest.approx(library.fit.status.cost, rel=1e-8) == J
    scores = Scores(experiment.problem, A, B, vec(library.held_out.states))
    for name in ("risk", "population_risk", "relative_risk", "least_eigenvalue"):
        assert getattr(scores, name) == pytest.approx(getattr(library, name), rel=1e-6)
    assert scores.least_choi_eigenvalue == pytest.approx(library.least_choi_eigenvalue, rel=0.01)


def test_the_kernel_error_is_relative_and_by_entry():
    system = experiments.born().problem
    B = system.kernel(system.times)
    B[:, 2, 3] *= 1.25
    scores = Scores(system, system.generator, B, np.empty(0))
    assert scores.kernel_error("b34") == pytest.approx(0.25)
    assert scores.kernel_error(["b11", "b33"]) == 0
    with pytest.raises(InputError, match="'b11' to 'b44'"):
        scores.kernel_error("b55")


@pytest.mark.parametrize(
    "change", [{"denominator": "shared"}, {"structure": "general"}, {"generator": "parity"}]
)
def test_what_the_paper_does_not_do_is_refused(change):
    with pytest.raises(InputError, match="The paper"):
        replicate(experiments.born(**change))


@pytest.mark.parametrize("p", [0.75, 1])
def test_the_dephasing_fit_does_not_hang_on_round_off(p):
    experiment, rng = experiments.dephasing(p), np.random.default_rng(0)
    objective = objective_of(experiment)
    maps = experiment.problem.maps(method=experiment.data_method)[:, 2:3, 2:3]
    kernel = experiment.problem.kernel(objective.times)[:, 2, 2]
    for _ in range(2):
        rounded = maps * (1 + np.finfo(float).eps * rng.integers(-1, 2, maps.shape))
        seed = paper.transfer_tensor_seed(objective.ansatz, objective.times, rounded)
        result = paper.quasi_newton(objective, seed)
        assert result.converged
        assert np.linalg.norm(result.B.ravel() - kernel) < 5e-4 * np.linalg.norm(kernel)
