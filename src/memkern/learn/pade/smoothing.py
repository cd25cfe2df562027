"""Choosing α, the weight of the penalty, and scoring a penalised fit."""

from dataclasses import replace

import numpy as np

from memkern.errors import SolverError
from memkern.learn.pade.loss import HORIZON, Loss, descend, family_of
from memkern.learn.pade.seeds import solve_normal
from memkern.learn.trial import Trial

_LEAST_ALPHA = 1e-14  # a lighter penalty is lost in the round-off of the normal equations
_MOST_ALPHA_OF_A_MISFIT = 1e-5  # taken for noise, a misfit would smooth the kernel away
_LONGEST_STATE = 1.2  # the coordinates of a state have length up to 1; this allows for noise

_GROWTH_ODDS = 1e-6
"""The prior odds of a kernel whose forecast grows, against one whose forecast stays bounded.

The true dynamics never leave the physical states. The odds are not zero, because a kernel can be
right within the window and wrong only beyond it. They are worth about four parameters.
"""


def descend_briefly(trial: Trial) -> Trial:
    """A descent that is good enough to compare candidates: from a regression, a few steps."""
    return descend(trial, iterations=8, tolerance=0.02)


def effective_parameters(trial: Trial) -> float:
    """How many of the family's parameters the data determine, and not the penalty.

    This is ``γ = tr[(H + R)⁻¹ H]``, where H is the curvature JᵀJ of the misfit, with the initial
    states eliminated, and R is that of the penalty (MacKay, 1992).

    `trial` is a fit of a rational kernel, and the penalty is its norm, which smooths it. The result
    lies between 0 and the number of parameters, which come first among the unknowns.
    """
    size = trial.family.size
    misfit = replace(trial.objective, penalty=None)
    equations = misfit.normal_equations(trial.x, misfit.residuals(trial.x))
    reduced, _, _ = equations.eliminated(np.zeros_like(trial.x))
    curvature = reduced[:size, :size]
    penalty = trial.objective.penalty_jacobian(trial.point)[:, :size]
    return float(np.trace(solve_normal(curvature + penalty.T @ penalty, curvature)))


def residuals_are_white(trial: Trial) -> bool:
    """Whether neighbouring residuals are uncorrelated, to within two standard errors, 2/√N."""
    return bool(trial.correlation < 2 / np.sqrt(trial.count))


def with_best_alpha(trial: Trial, loss: Loss) -> Trial:
    """Refit with the α under which the data are most probable.

    The penalty is read as a Gaussian prior. By MacKay's rule its evidence is greatest when the
    penalty equals γσ², where γ counts the :func:`effective_parameters` and σ² is the variance of
    the residuals. We scale the penalty's weight α/(1 − α) to meet this, refit, and repeat.

    The objective is ``(1 − α) · misfit + α · penalty``, where the penalty is a norm of the kernel
    that smooths it. `loss` builds that objective for any α, and `trial` is the fit so far.
    """
    for _ in range(4):  # it settles in two or three rounds
        penalty = trial.objective.penalty
        assert penalty is not None
        penalty_residuals = penalty.residuals(trial.point.parameters)
        determined = max(effective_parameters(trial), 1)
        variance = trial.squares / max(trial.count - determined, 1)
        penalty_value = penalty_residuals @ penalty_residuals
        if penalty_value == 0:  # there is no kernel to smooth
            break
        factor = determined * variance / penalty_value

        alpha = trial.settings["alpha"]
        odds = factor * alpha / (1 - alpha)
        mostly_misfit = trial.correlation > 0.5  # noise has the correlation 0, and a misfit 1
        largest = _MOST_ALPHA_OF_A_MISFIT if mostly_misfit else 0.5
        best_alpha = float(np.clip(odds / (1 + odds), _LEAST_ALPHA, largest))
        if alpha / 2 < best_alpha < 2 * alpha:  # the evidence is flat over such a range
            break
        trial = descend_briefly(loss.trial(family_of(trial), best_alpha, trial.x))
    return trial


def forecast_grows(trial: Trial) -> bool:
    """Whether a fitted trajectory leaves the physical states within :data:`HORIZON` windows.

    A window is the last time in the data. The test is on the length of the state's real
    coordinates, √tr ρ², which is at most 1 for a physical state. A failure of the solver counts as
    growth.
    """
    family = family_of(trial)
    times = np.linspace(0, HORIZON * family.window)
    try:
        with np.errstate(all="ignore"):
            states = family.maps(trial.point.parameters, times) @ trial.point.initial.T
            longest = np.linalg.norm(states, axis=1).max()
    except SolverError:
        return True
    return not longest < _LONGEST_STATE  # also true for NaN


def scored(trial: Trial) -> Trial:
    """Give the trial what its score needs: its count of parameters, and −2 ln of its prior odds.

    The count is the family's :func:`effective_parameters`, plus the unknowns of the initial states
    and of the readout. The prior disfavours a kernel whose forecast grows.

    The trial (a candidate fit) is changed in place, and its score is the information criterion. The
    effective parameters are those that the data determine, and not the smoothing penalty. A family
    has `groups` of kernel entries only if it has memory, and `generator_terms` are the parameters
    of the time-local generator.
    """
    family = family_of(trial)
    parameters = effective_parameters(trial)
    if family.groups:  # however hard it is smoothed, a kernel counts for more than none
        parameters = max(parameters, len(family.generator_terms) + 1)
    states_and_readout = len(trial.x) - family.size
    trial.freedom = round(parameters) + states_and_readout
    if forecast_grows(trial):
        trial.prior_penalty = -2 * np.log(_GROWTH_ODDS)
    return trial
