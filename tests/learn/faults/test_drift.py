import numpy as np
import pytest

from memkern import Trajectories, quantum
from memkern.ansatz import Structure
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.learn.faults.drift import Drift, DriftingObservations, drift_shapes
from memkern.learn.faults.explanations import readout_of
from memkern.learn.objective import FitObjective

TIMES = np.linspace(0, 6, 15)
ABOUT_Z = quantum.to_real(quantum.liouvillian(np.diag([0.5, -0.5]), []))[None]


def test_a_drift_turns_each_sample_by_its_phase(precession):
    drift, amounts = Drift(ABOUT_Z, drift_shapes(TIMES, 3)), np.arange(12.0).reshape(1, 4, 3) / 9
    shifts = (amounts[0] @ drift.shapes) / np.maximum(TIMES, 1e-9)
    turned = drift.rotations(amounts)[..., 1:, 1:] @ precession(TIMES, noise=0)[..., None]
    assert turned[..., 0] == pytest.approx(precession(TIMES, shifts, noise=0))


def test_the_slopes_match_finite_differences(precession):
    data = Trajectories.from_bloch(TIMES, precession(TIMES), 0.02)
    seen = DriftingObservations(
        data, readout_of(data, True), Drift(ABOUT_Z, drift_shapes(TIMES, 3))
    )
    objective = FitObjective(EmbeddingFamily(Structure("general"), (0,), 1.0), seen, 0.01)
    x, step = 0.3 * np.random.default_rng(0).normal(size=(2, len(objective.centre)))
    change = objective.residuals(x + 1e-6 * step) - objective.residuals(x - 1e-6 * step)
    assert objective.jacobian(x) @ step == pytest.approx(change / 2e-6, abs=1e-6)
