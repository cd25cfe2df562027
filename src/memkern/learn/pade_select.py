"""Choosing the order, the structure and α of a Padé fit without knowing the noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from memkern.data.trajectories import Trajectories
from memkern.errors import SolverError
from memkern.learn.objective import statistical_weights
from memkern.learn.pade_starts import Trial, glide
from memkern.learn.residuals import autocorrelation
from memkern.learn.result import Candidate

NOISE_FLOOR = 3e-6
"""Residuals count as no smaller than this, so that clean data do not ask for endless orders."""
HORIZON = 4.0
"""The number of windows over which an automatic fit penalises the kernel and checks for growth."""
_SMOOTHING_PRICE = 3.0  # per effective parameter, in choosing α; Akaike's 2 smooths too little
_ALPHA_RANGE = (1e-15, 0.99)


@dataclass(frozen=True, eq=False)
class Scored:
    """A trial with what is needed to compare it with others."""

    trial: Trial
    description: str
    effective: float
    rms: float
    score: float
    settled: bool
    grows: bool


def _smoothing(trial: Trial, data: Trajectories, choose: bool) -> tuple[float, float]:
    """The best α in the problem linearised at `trial`, and the effective parameters it leaves.

    One generalised eigenproblem diagonalises the curvatures of misfit and penalty together, after
    which the residuals and the trace of the influence matrix are known for every α.
    """
    setup, x, count = trial.setup, trial.x, int(data.measured.sum())
    bare, size = setup(data, False), setup.family.size
    residuals = bare.residuals(x)
    curvature, slope = bare.normal_equations(x, residuals)
    penalty = setup.penalty(setup.penalty_weight(data))
    rough, total, pull = penalty.jacobian(x[:size]), curvature.copy(), np.zeros(len(x))
    total[:size, :size] += rough.T @ rough
    pull[:size] = rough.T @ penalty.residuals(x[:size])
    scale = np.sqrt(np.maximum(np.diag(total), 1e-24 * np.diag(total).max() + 1e-300))
    outer = np.outer(scale, scale)
    shares, vectors = eigh(curvature / outer, total / outer + 1e-12 * np.eye(len(x)))
    shares = np.clip(shares, 0, 1)
    slope, pull = (slope / scale) @ vectors, (pull / scale) @ vectors
    odds = setup.alpha / (1 - setup.alpha) * (np.logspace(-3, 3, 25) if choose else np.ones(1))
    alphas = np.clip(odds / (1 + odds), *_ALPHA_RANGE)
    ratios = (alphas / (1 - alphas) * (1 - setup.alpha) / setup.alpha)[:, None] if choose else 1.0
    stiffness = np.atleast_2d(shares + ratios * (1 - shares))
    steps = -(slope + ratios * pull) / stiffness
    misfit = np.maximum(residuals @ residuals + 2 * steps @ slope + steps**2 @ shares, 0)
    effective = (shares / stiffness).sum(axis=1)
    floor = NOISE_FLOOR**2 * np.sum(setup.weights(data)[data.measured] ** 2)
    prices = _SMOOTHING_PRICE * _corrected(effective, count)
    best = int(np.argmin(count * np.log(misfit + floor) + prices))
    return float(alphas[best]) if choose else setup.alpha, float(effective[best])


def _corrected(effective: np.ndarray, count: int) -> np.ndarray:
    """The number of parameters, made to count for more as it nears the number of values."""
    return effective * count / np.maximum(count - effective - 1, 1e-3)


def scored(
    trial: Trial, data: Trajectories, choose_alpha: bool, iterations: int, tolerance: float
) -> Scored:
    """Tune α if asked, and rate the result by Schwarz's criterion on its effective parameters."""
    choose_alpha = choose_alpha and bool(trial.setup.family.groups)
    for _ in range(4):
        alpha, effective = _smoothing(trial, data, choose_alpha)
        change = abs(np.log10(alpha / trial.setup.alpha)) if choose_alpha else 0
        if change > 0:
            setup = replace(trial.setup, alpha=alpha)
            trial = glide(setup, data, trial.x, iterations, tolerance)
        if change < 1.6:
            break
    family, measured = trial.setup.family, data.measured
    initial = trial.initial(data)
    fitted = np.einsum("nij,kj->kni", family.maps(trial.parameters, data.times), initial)
    residuals = np.where(measured, data.coordinates - fitted, np.nan)
    weights, count = statistical_weights(data), int(measured.sum())
    variance = np.nansum((weights * residuals) ** 2) / np.sum(weights**2)
    price = np.log(max(count, 8)) * float(_corrected(np.array(effective), count))
    white = autocorrelation(weights * residuals) < 2 / np.sqrt(count)
    try:
        with np.errstate(all="ignore"):
            later = family.maps(trial.parameters, np.linspace(0, HORIZON * family.window, 97))
            grows = not np.linalg.norm(later @ initial.T, axis=1).max() < 1.25
    except SolverError:
        grows = True
    memory = f"[{family.q}/{family.r}]" if family.groups else "no memory"
    return Scored(
        trial,
        f"{memory}, {family.ansatz.structure}",
        effective,
        float(np.sqrt(2 * np.nanmean(residuals**2))),
        float(count * np.log(variance + NOISE_FLOOR**2) + price),
        bool(white or variance < (2 * NOISE_FLOOR) ** 2),
        grows,
    )


def climb(
    rungs: Sequence[int], attempt: Callable[[int, Scored | None], Scored | None]
) -> list[Scored]:
    """Try the orders in turn, each from the best so far, until higher ones stop paying."""
    found: list[Scored] = []
    idle = 0
    for rung in rungs:
        best = min(found, key=lambda one: one.score, default=None)
        if (one := attempt(rung, best)) is None:
            continue
        found.append(one)
        gained = best is None or (one.score < best.score and one.rms < 0.95 * best.rms)
        idle = 0 if gained else idle + 1
        if one.rms < 2 * NOISE_FLOOR or idle >= (1 if best and best.settled else 3):
            break
    return found


def choose(found: Sequence[Scored], alpha_chosen: bool) -> tuple[Scored, list[Candidate], str]:
    """The winner, the table of candidates, and the reason for the choice."""
    first = min(found, key=lambda one: one.score)
    bounded = [one for one in found if not one.grows and one.rms <= 1.25 * first.rms]
    winner = min(bounded, key=lambda one: one.score, default=first)
    table = []
    for one in found:
        if one is winner:
            remark = "best balance of fit and size"
        elif one.score < winner.score:
            remark = "its forecast grows"
        elif one.rms > 1.02 * winner.rms:
            remark = "fits worse"
        else:
            remark = "its extra parameters do not pay"
        alpha = f", α = {one.trial.setup.alpha:.1g}" if one.trial.setup.family.groups else ""
        count, lead = round(one.effective), one.score - winner.score
        table.append(
            Candidate(one.description + alpha, count, one.rms, lead, one is winner, remark)
        )
    sentences = []
    if len(found) > 1:
        among = " whose forecast stays bounded" if winner is not first else ""
        sentences.append(
            f"Of {len(found)} candidates, this one ({winner.description}) has the lowest Bayesian "
            f"information criterion{' among those' + among if among else ''}."
        )
    if not winner.trial.setup.family.groups:
        sentences.append("The data need no memory.")
    elif alpha_chosen:
        sentences.append(
            f"The weight α = {winner.trial.setup.alpha:.1g} gives the least estimated prediction "
            f"error, and leaves {winner.effective:.0f} effective parameters."
        )
    return winner, table, " ".join(sentences)
