"""Choosing α, the weight of the penalty, without knowing the noise."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from memkern.errors import SolverError
from memkern.learn.pade.loss import HORIZON, Loss, family_of
from memkern.learn.pade.starts import descend_quickly
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial

CLOSE_ENOUGH = SMALL / 10
"""The residual at which an automatic fit stops, or exact data would ask for endless orders."""

_VALUES_EACH = 12  # smooth residuals count as at least this many values for each parameter
_LEAST_ALPHA = 1e-14  # a lighter penalty is lost in the round-off of the normal equations
_MOST_ALPHA_OF_A_MISFIT = 1e-5  # taken for noise, a misfit would smooth the kernel away


def descend_briefly(trial: Trial) -> Trial:
    """A descent that is good enough to compare candidates."""
    return descend_quickly(trial, 8, 2e-2)


def _evidence(trial: Trial, choose: bool) -> tuple[float, float]:
    """The α that the data support best, if `choose`, and the effective parameters it leaves.

    The penalty is read as a Gaussian prior. By MacKay's rule its evidence is greatest when the
    penalty equals the noise variance times the number of parameters that the data determine.
    Smooth residuals count as fewer values with more variance. One generalised eigenproblem gives
    all these quantities, for every α, in the problem linearised at `trial`.
    """
    x, count, size, penalty = trial.x, trial.count, trial.family.size, trial.objective.penalty
    bare, alpha = replace(trial.objective, penalty=None), trial.settings["alpha"]
    residuals = bare.residuals(x)
    equations = bare.normal_equations(x, residuals)
    curvature = equations.eliminated(np.zeros(len(x)))[0][:size, :size]
    rough = np.zeros((1, size)) if penalty is None else penalty.jacobian(x[:size])
    roughness = np.zeros(1) if penalty is None else penalty.residuals(x[:size])
    total = curvature + rough.T @ rough
    # The two small additions keep the pencil definite where a parameter has no effect at all.
    scale = np.sqrt(np.maximum(np.diag(total), 1e-24 * np.diag(total).max() + 1e-300))
    outer = np.outer(scale, scale)
    shares, vectors = eigh(curvature / outer, total / outer + 1e-12 * np.eye(size))
    shares = np.clip(shares, 0, 1)  # how much of each direction's stiffness comes from the data
    slope, pull = np.array([equations.gradient[:size], roughness @ rough]) / scale @ vectors
    floor = count * (CLOSE_ENOUGH / 10) ** 2
    correlation = max(trial.correlation, 0)
    most = 0.99 if correlation < 0.5 else _MOST_ALPHA_OF_A_MISFIT
    ratio, odds = 1.0, alpha / (1 - alpha)
    for _ in range(12 if choose else 0):  # a fixed point, which settles in a few rounds
        stiffness = shares + ratio * (1 - shares)
        step = -(slope + ratio * pull) / stiffness
        misfit = max(residuals @ residuals + 2 * step @ slope + step**2 @ shares, floor)
        bumps = max(roughness @ roughness + 2 * step @ pull + step**2 @ (1 - shares), 1e-300)
        determined = max(np.sum(shares / stiffness), 1)
        independent = max(count * (1 - correlation) / (1 + correlation), _VALUES_EACH * determined)
        spare = max(min(independent, count - determined), 1)
        # The linearisation is not trusted beyond a factor of a thousand.
        wanted = odds * np.clip(determined * misfit / spare / bumps, 1e-3, 1e3)
        alpha = float(np.clip(wanted / (1 + wanted), _LEAST_ALPHA, most))
        ratio = alpha / (1 - alpha) / odds
    return alpha, float(np.sum(shares / (shares + ratio * (1 - shares))))


def forecast_grows(trial: Trial) -> bool:
    """Whether a forecast goes well outside the states, whose coordinates have length up to 1."""
    family, point = family_of(trial), trial.point
    try:
        with np.errstate(all="ignore"):
            later = family.maps(point.parameters, np.linspace(0, HORIZON * family.window, 97))
            return not np.linalg.norm(later @ point.initial.T, axis=1).max() < 1.2
    except SolverError:
        return True


def nothing_left(trial: Trial) -> bool:
    """Whether nothing seems left to fit: the residuals are tiny, or look like noise."""
    return bool(trial.correlation < 2 / np.sqrt(trial.count) or trial.rms < CLOSE_ENOUGH)


def scored(trial: Trial, effective: float | None = None) -> Trial:
    """Count the trial's effective parameters, and mark it if its forecast grows."""
    family = family_of(trial)
    effective = _evidence(trial, False)[1] if effective is None else effective
    if family.groups:  # however hard it is smoothed, a kernel costs more than none
        effective = max(effective, len(family.local) + 1)
    trial.freedom = round(effective) + len(trial.x) - family.size
    if forecast_grows(trial):
        # A bounded forecast is worth residuals a tenth above the noise, or twice a plain misfit,
        # or any that are small.
        ratio = max(1.1 if nothing_left(trial) else 2, 3 * SMALL / trial.rms)
        trial.prior_penalty = 2 * trial.count * np.log(ratio)
    return trial


def with_best_alpha(trial: Trial, loss: Loss) -> Trial:
    """Refit with the α that the data support best, until that α stays put."""
    for _ in range(3):
        alpha, effective = _evidence(trial, True)
        decades = abs(np.log10(alpha / trial.settings["alpha"]))
        if decades > 0.1:
            trial = descend_briefly(loss.trial(family_of(trial), alpha, trial.x))
        if decades < 2:  # near enough for the linearisation to have held
            break
    return scored(trial, effective)
