"""The objective and the posterior, against finite differences and dense linear algebra."""

import numpy as np
import pytest

from memkern import quantum
from memkern.ansatz import Structure
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.learn.faults.drift import Drift, DriftingObservations, drift_shapes
from memkern.learn.objective import FitObjective
from memkern.learn.observations import Point, Readout, TrajectoryObservations
from memkern.learn.posterior import effective_noise, ensemble_of
from memkern.learn.ranking import Ranking
from memkern.learn.trial import Trial
from memkern.problems import JaynesCummings

FAMILY = EmbeddingFamily(Structure("parity"), (0,), 1.0)
STATES = quantum.from_bloch(np.random.default_rng(0).uniform(-0.5, 0.5, (6, 3)))
DATA = JaynesCummings(gamma0=0.1, points=12).trajectories(STATES, noise=0.02)
READOUT = Readout(np.eye(16).reshape(16, 4, 4)[[6, 12, 15]], np.full(3, 0.1))


CROWD = JaynesCummings(gamma0=0.1, points=6).trajectories(
    quantum.sample_states(35, "ball"), noise=0.02
)
KINDS = {
    "plain": (DATA, {}),
    "readout": (DATA, {"readout": READOUT}),
    "pinned": (DATA, {"pinned": True}),
    "many trajectories": (CROWD, {"readout": READOUT}),
}


@pytest.fixture(params=KINDS)
def trial(request):
    data, options = KINDS[request.param]
    objective = FitObjective(FAMILY, TrajectoryObservations(data, **options), 0.02, widths=2.0)
    rng = np.random.default_rng(1)
    return Trial(objective, objective.centre + 0.2 * rng.normal(size=len(objective.centre)))


def test_the_jacobian_is_exact(trial):
    objective, x = trial.objective, trial.x
    steps = 1e-6 * np.eye(len(x))
    slopes = [(objective.residuals(x + h) - objective.residuals(x - h)) / 2e-6 for h in steps]
    assert np.allclose(objective.jacobian(x), np.transpose(slopes), atol=1e-7)


def test_eliminating_the_preparations_changes_no_result(trial):
    objective, x = trial.objective, trial.x
    jacobian, residuals = objective.jacobian(x), objective.residuals(x)
    equations, dense = objective.normal_equations(x, residuals), jacobian.T @ jacobian
    assert np.allclose(equations.gradient, residuals @ jacobian)
    assert np.allclose(equations.times(x), dense @ x)
    shift, free = np.linspace(0.1, 1, len(x)), np.arange(len(x)) != 2
    step = equations.solver(shift, ~free[: len(equations.shared)])(x)
    expected = np.linalg.solve((dense + np.diag(shift))[np.ix_(free, free)], x[free])
    assert np.allclose(step[free], expected) and step[2] == 0
    values = np.linalg.eigvalsh(dense)
    assert equations.determined(0.01) == pytest.approx(np.sum(values / (values + 0.01)))


def test_the_posterior_has_the_textbook_variance(trial):
    x, times, noise = trial.x, np.array([0.0, 2.0, 9.0]), effective_noise(trial)
    widths = 1 / np.hypot(1 / 2, 1 / (2 + 2 * np.abs(trial.point.parameters)))
    jacobian = FitObjective(FAMILY, trial.observations, noise, widths).jacobian(x)
    covariance = noise**2 * np.linalg.inv(jacobian.T @ jacobian)
    slopes = np.array(
        [
            Trial(trial.objective, x + h).trajectories(times) - trial.trajectories(times)
            for h in 1e-7 * np.eye(len(x))
        ]
    )
    variance = np.einsum("pkni,pq,qkni->kni", slopes, covariance, slopes) / 1e-14

    def trajectories(estimate):
        point = Point(trial.point.parameters, estimate.apparatus, estimate.initial)
        return trial.observations.predict(estimate.model.real_maps(times), point)

    errors = ensemble_of(Ranking(trial)).without_rivals().standard_error(trajectories)
    assert np.allclose(errors**2, variance, rtol=1e-4)


def test_a_drift_has_the_normal_equations_of_its_dense_jacobian():
    turns = np.zeros((2, 4, 4))
    turns[:, 1, 2], turns[:, 2, 1] = (1, 0.5), (-1, -0.5)
    seen = DriftingObservations(DATA, READOUT, Drift(turns, drift_shapes(DATA.times, 3)))
    objective = FitObjective(FAMILY, seen, 0.02, widths=2.0)
    x = objective.centre + 0.2 * np.random.default_rng(1).normal(size=len(objective.centre))
    test_the_jacobian_is_exact(Trial(objective, x))
    test_eliminating_the_preparations_changes_no_result(Trial(objective, x))
