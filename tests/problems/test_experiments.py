import numpy as np
import pytest

from memkern.errors import InputError, UndeterminedWarning
from memkern.problems import Dephasing, experiments
from memkern.problems import experiments_tables as tables

SEEDS = range(2)


@pytest.mark.parametrize("p", [0.5, 1, 2])
def test_dephasing(p):
    outcome = experiments.dephasing(p).run()
    assert outcome.fit.family.size == 9
    assert outcome.fit.converged
    assert outcome.loss <= 1e-8
    assert outcome.kernel_error() < 2e-3


@pytest.mark.parametrize("seed", SEEDS)
def test_noisy_dephasing_is_fitted_down_to_its_noise(seed):
    settings = experiments.dephasing(noise=0.1, alpha=1e-4, seed=seed)
    outcome, times = settings.run(), settings.problem.times
    noise = np.abs(settings.training.states - outcome.held_out.states)[0, :, 0, 1]
    assert 1e-4 < outcome.loss / 2 < 1.1 * np.trapezoid(noise**2, times) < 1e-3
    assert outcome.risk < 2e-4
    assert outcome.kernel_error() < 0.08


@pytest.mark.parametrize("seed", SEEDS)
def test_jaynes_cummings(seed):
    outcome = experiments.jaynes_cummings(seed=seed).run()
    assert outcome.fit.family.size == 21
    assert outcome.fit.converged
    assert outcome.risk <= 2e-6
    assert outcome.kernel_error("b33") <= 2.5e-2
    assert not outcome.fit.undetermined


@pytest.mark.parametrize("seed", SEEDS)
def test_born(seed):
    outcome = experiments.born(seed=seed).run()
    assert outcome.fit.converged
    assert outcome.risk <= 1.9e-4
    assert "A" in outcome.fit.family.labels
    assert abs(outcome.fit.model.generator[2, 2] - 1j) < 0.1


@pytest.fixture(scope="module")
def rabi():
    return experiments.rabi(seed=1).run(starts=1)


def test_rabi(rabi):
    outcome = rabi
    assert outcome.fit.converged
    assert 0.3 * outcome.risk < outcome.population_risk < 0.8 * outcome.risk
    assert outcome.risk <= 1.5e-3
    assert all(np.all(one.poles < 0) for one in outcome.fit.model.functions.values())


def test_rabi_beats_the_published_risk_when_its_poles_may_be_complex():
    assert experiments.rabi(denominator="real").run(starts=1, max_iterations=80).risk <= 6.8e-4


def test_a_complete_set_of_states_recovers_the_born_kernel():
    outcome = experiments.born(sampler="complete", alpha=1e-8).run(quiet=False)
    assert outcome.kernel_error() < 0.02
    problem = outcome.experiment.problem
    nearest = outcome.fit.family.model(outcome.true_parameters)
    np.testing.assert_allclose(nearest.generator, problem.generator, atol=1e-12)
    miss = np.linalg.norm(nearest.kernel(problem.times) - problem.kernel(problem.times))
    assert miss / np.linalg.norm(problem.kernel(problem.times)) < min(outcome.kernel_error(), 5e-3)


def test_the_papers_sampler_leaves_a_direction_undetermined():
    with pytest.warns(UndeterminedWarning, match=r"\|\+>"):
        outcome = experiments.born().run(quiet=False)
    assert outcome.ball_risk > 1000 * outcome.risk


def test_settings():
    settings = experiments.born(order=(2, 4), noise=0.01, states=5, denominator="real", seed=2)
    assert (settings.ansatz.order, settings.ansatz.denominator) == ("[2/4]", "real")
    noise = settings.training.bloch - settings.changed(noise=0).training.bloch
    assert noise.shape == (5, 32, 3)
    assert not noise[:, 0].round(12).any()
    assert noise[:, 1:].std() == pytest.approx(0.01, rel=0.1)
    unseen, seen = (
        settings.changed(seed=0).held_out().bloch[:, 0],
        experiments.born().training.bloch,
    )
    assert np.linalg.norm(unseen[:, None] - seen[:, 0], axis=-1).min() > 0
    with pytest.raises(InputError, match="no setting 'gamma'"):
        experiments.rabi(gamma=1)
    with pytest.raises(InputError, match="sampler"):
        experiments.rabi(sampler="sphere")


def test_regularisation_table():
    free, chosen, heavy = tables.regularisation_table()
    assert free.risk < chosen.risk < 2e-6 < 1e-3 < heavy.risk < 1e-2
    assert heavy.least_eigenvalue < 0 < chosen.least_eigenvalue


def test_approximants_are_exact_on_their_own_kind():
    found = tables.compare_approximants(lambda t: np.exp(-t) * np.cos(2 * t))["Prony"][-1]
    assert (found.parameters, found.extrapolation < 1e-9) == (4, True)
    found = tables.compare_approximants(lambda t: (1 - t) / (1 + t * t))
    assert found["Padé"][-1].parameters == found["AAA"][-1].parameters == 5
    assert tables.compare_approximants(lambda t: 1 + t**3)["polynomial"][-1].parameters == 4


def test_approximants_of_the_ohmic_kernel_match_the_published_sizes():
    best = {k: v[-1] for k, v in tables.compare_approximants(Dephasing().correlation).items()}
    assert all(one.in_window <= 1e-6 for one in best.values())
    assert best["Padé"].parameters <= best["AAA"].parameters == 13
    assert best["polynomial"].parameters == 19
    assert best["polynomial"].condition == pytest.approx(3.0e6, rel=0.05)


def test_rabi_errors(rabi):
    outcome = rabi
    errors = tables.rabi_errors(outcome)
    assert errors.grid < 1e-12
    assert errors.truncation == pytest.approx(3.4e-7, rel=0.3)
    assert errors.learned_own_grid == pytest.approx(np.sqrt(outcome.relative_risk), rel=0.05)
    assert 1e-3 < errors.scheme < 3e-3


def test_both_ways_of_summing_and_solving_agree():
    cost = tables.history_cost(128)
    assert 0 < cost.sum_difference < 1e-13
    assert 0 < cost.solve_difference < 1e-11


def test_parameter_counts():
    counts = tables.parameter_counts(3, 2, 4)
    assert counts["unconstrained"] == 2 * 81 * (2 + 4 + 2) + 2 * 81
    assert counts["general"] == (81 - 9) * (2 + 4 + 2)


def test_an_experiment_keeps_every_sample():
    # So heavy a penalty misses the first samples by more than their noise.
    settings = experiments.born(sampler="complete", alpha=1e-3, noise=0.01, seed=1)
    assert not len(settings.run(starts=1).fit.excluded)
