"""The damped oscillations that make up the fitted trajectories."""

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialModel
from memkern.learn.trial import Trial

_LARGEST = 200  # variables; a deep hierarchy would take longer to diagonalise than a check may


def terms_of(system: Array, initial: Array) -> tuple[Array, Array]:
    """Poles λ (M,) and amplitudes a (M, K, d²) of the trajectories Σ a exp(λt) from `initial`."""
    n = initial.shape[1]
    poles, vectors = np.linalg.eig(system)
    weights = np.linalg.pinv(vectors, rcond=1e-13)[:, :n] @ initial.T
    return poles, weights[:, :, None] * vectors[:n].T[:, None, :]


def model_terms(trial: Trial) -> tuple[Array, Array]:
    """The terms of a fit. There are none unless its model is a small linear system."""
    model, initial = trial.model, trial.point.initial
    if isinstance(model, ExponentialModel) and len(model.system) <= _LARGEST:
        return terms_of(model.system, initial)
    return np.zeros(0, complex), np.zeros((0, *initial.shape), complex)


def free_terms(trial: Trial) -> tuple[Array, Array]:
    """The terms of a fit by free exponentials. Other models, which physics restrains, give none."""
    poles, amplitudes = model_terms(trial)
    count = len(poles) if trial.model.kind == ExponentialModel.kind else 0
    return poles[:count], amplitudes[:count]
