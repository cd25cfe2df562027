"""Choosing the order, the structure and α of a Padé fit without knowing the noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh, orth

from memkern._checks import Array
from memkern.ansatz.structure import Structure
from memkern.data.trajectories import Trajectories
from memkern.errors import SolverError
from memkern.learn.objective import relative_weights, typical_error
from memkern.learn.pade.penalty import Setup, noise_level
from memkern.learn.pade.starts import Trial
from memkern.learn.residuals import autocorrelation
from memkern.learn.result import Candidate
from memkern.learn.selection import Entry, rank_entries

CLOSE_ENOUGH = 1e-5
"""Residuals below this end the search, so that clean data do not ask for endless orders."""
HORIZON = 4.0
"""The number of windows over which an automatic fit penalises the kernel and checks for growth."""
_SPARE = 12  # smooth residuals count as at least this many values for each parameter
_LEAST_ALPHA = 1e-14
SMALL_MISFIT = 3e-4
"""Residuals below this are always worth accepting for a forecast that stays bounded."""


@dataclass(frozen=True, eq=False)
class Scored:
    """A trial with what is needed to compare it with others.

    `settled` says that nothing seems left to fit: the residuals are tiny or look like noise.
    """

    trial: Trial
    entry: Entry
    settled: bool

    @property
    def score(self) -> float:
        return self.entry.score

    @property
    def rms(self) -> float:
        return float(np.sqrt(self.entry.squares / self.entry.count))


def _smoothing(trial: Trial, data: Trajectories, choose: bool) -> tuple[float, float]:
    """The α that the data support best, if `choose`, and the effective parameters it leaves.

    The penalty is read as a Gaussian prior. By MacKay's rule its evidence is greatest when the
    penalty equals the noise variance times the number of parameters that the data determine.
    Smooth residuals count as fewer values with more variance. One generalised eigenproblem gives
    all these quantities, for every α, in the problem linearised at `trial`.
    """
    setup, x, count = trial.setup, trial.x, int(data.measured.sum())
    bare, size = setup(data, False), setup.family.size
    residuals = bare.residuals(x)
    curvature, slope = bare.normal_equations(x, residuals)
    penalty = setup.penalty(setup.penalty_weight(data))
    rough, total, pull = penalty.jacobian(x[:size]), curvature.copy(), np.zeros(len(x))
    total[:size, :size] += rough.T @ rough
    roughness = penalty.residuals(x[:size])
    pull[:size] = rough.T @ roughness
    scale = np.sqrt(np.maximum(np.diag(total), 1e-24 * np.diag(total).max() + 1e-300))
    outer = np.outer(scale, scale)
    shares, vectors = eigh(curvature / outer, total / outer + 1e-12 * np.eye(len(x)))
    shares = np.clip(shares, 0, 1)
    slope, pull = (slope / scale) @ vectors, (pull / scale) @ vectors
    floor = (CLOSE_ENOUGH / 10) ** 2 * np.sum(setup.weights(data) ** 2)
    correlation = max(autocorrelation(_weighted_residuals(trial, data)), 0)
    # A misfit is no evidence against the kernel: taken for noise, it would smooth the kernel away.
    most = 0.99 if correlation < 0.5 else 1e-5
    ratio, alpha, odds = 1.0, setup.alpha, setup.alpha / (1 - setup.alpha)
    for _ in range(12 if choose else 0):
        stiffness = shares + ratio * (1 - shares)
        step = -(slope + ratio * pull) / stiffness
        misfit = max(residuals @ residuals + 2 * step @ slope + step**2 @ shares, floor)
        size_of_kernel = max(
            roughness @ roughness + 2 * step @ pull + step**2 @ (1 - shares), 1e-300
        )
        determined = max(np.sum(shares / stiffness) - (len(x) - size), 1)
        independent = max(count * (1 - correlation) / (1 + correlation), _SPARE * determined)
        spare = max(min(independent, count - determined), 1)
        wanted = odds * np.clip(determined * misfit / spare / size_of_kernel, 1e-3, 1e3)
        alpha = float(np.clip(wanted / (1 + wanted), _LEAST_ALPHA, most))
        ratio = alpha / (1 - alpha) / odds
    return alpha, float(np.sum(shares / (shares + ratio * (1 - shares))))


def _weighted_residuals(trial: Trial, data: Trajectories) -> Array:
    """Data minus fit, (K, N, d²), with NaN where not measured."""
    maps = trial.setup.family.maps(trial.parameters, data.times)
    misses = data.coordinates - np.einsum("nij,kj->kni", maps, trial.initial(data))
    return np.where(data.measured, relative_weights(data) * misses, np.nan)


def grows(trial: Trial, data: Trajectories) -> bool:
    """Whether a forecast goes well outside the states, whose coordinates have length up to 1."""
    family, initial = trial.setup.family, trial.initial(data)
    try:
        with np.errstate(all="ignore"):
            later = family.maps(trial.parameters, np.linspace(0, HORIZON * family.window, 97))
            return not np.linalg.norm(later @ initial.T, axis=1).max() < 1.2
    except SolverError:
        return True


def scored(trial: Trial, data: Trajectories, effective: float | None = None) -> Scored:
    """Rate a trial by the Bayesian information criterion, on its effective parameters."""
    setup, family = trial.setup, trial.setup.family
    effective = _smoothing(trial, data, False)[1] if effective is None else effective
    if family.groups:  # however hard it is smoothed, a kernel costs more than none
        effective = max(effective, len(trial.x) - family.size + len(family.local) + 1)
    residuals = _weighted_residuals(trial, data)
    count, squares = int(data.measured.sum()), float(np.nansum(residuals**2))
    name = f"{family.ansatz.order} with α = {setup.alpha:.1g}" if family.groups else "no memory"
    flaw = "its forecast grows" if grows(trial, data) else ""
    entry = Entry(f"{name}, {family.ansatz.structure}", round(effective), squares, count, flaw)
    white = autocorrelation(residuals) < 2 / np.sqrt(count)
    return Scored(trial, entry, bool(white or squares < count * CLOSE_ENOUGH**2))


def tuned(trial: Trial, data: Trajectories, again: Callable[[Setup, Array], Trial]) -> Scored:
    """Refit with the α that the data support best, until that α stays put."""
    for _ in range(3):
        alpha, effective = _smoothing(trial, data, True)
        change = abs(np.log10(alpha / trial.setup.alpha))
        if change > 0.1:
            trial = again(replace(trial.setup, alpha=alpha), trial.x)
        if change < 2:
            break
    return scored(trial, data, effective)


def tamed(one: Scored, data: Trajectories, again: Callable[[Setup, Array], Trial]) -> list[Scored]:
    """Refits with ever larger α, until the forecast stops growing or the fit is given up."""
    found = [one]
    while found[-1].entry.flaw and _acceptable(found[-1], one) and len(found) < 7:
        last = found[-1].trial
        if not 0 < last.setup.alpha < 0.01:
            break
        found.append(scored(again(replace(last.setup, alpha=30 * last.setup.alpha), last.x), data))
    return found[1:]


def _acceptable(one: Scored, best: Scored) -> bool:
    return one.rms <= max(best.rms * (1.1 if best.settled else 2), SMALL_MISFIT)


def ruled_out(data: Trajectories, structures: Sequence[Structure]) -> list[Structure]:
    """The structures that no kernel can reconcile with the data.

    The map from the first sample to each later one shares any symmetry of A and B, so it can be
    fitted at each time by itself. A structure is out if that fails where a general map succeeds.
    """
    measured = data.measured
    whole = (measured == measured.any(axis=1, keepdims=True)).all(axis=(0, 2))
    if not whole[0] or whole.sum() < 3:
        return []
    states = np.nan_to_num(data.coordinates[:, whole]).transpose(1, 2, 0)
    noise = noise_level(data)
    if data.errors is not None:
        noise = max(typical_error(data), np.sqrt(np.nanmean(data.errors[:, 0] ** 2)))
    changes = (states - states[0]).reshape(len(states), -1)

    def misfit(structure: Structure) -> float:
        reach = orth((structure.basis @ states[0]).reshape(len(structure.basis), -1).T, 1e-9)
        return float(np.sqrt(np.mean((changes - changes @ reach @ reach.T) ** 2)))

    limit = 2 * misfit(Structure("general", data.dimension)) + 3 * noise + 1e-3
    return [structure for structure in structures if misfit(structure) > limit]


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
        slowing = best is not None and best.rms / 2 < one.rms < SMALL_MISFIT
        # Low orders can all miss an oscillating kernel, so a misfit is given time to improve.
        patience = 1 if best and best.settled else 2 if rung > 10 else len(rungs)
        if one.rms < CLOSE_ENOUGH or slowing or idle >= patience:
            break
    return found


def choose(found: Sequence[Scored]) -> tuple[Scored, list[Candidate], str]:
    """The winner, the table of candidates, and the reason for the choice.

    The lowest criterion wins, unless its forecast grows and one that fits nearly as well does not.
    """
    first = min(found, key=lambda one: one.score)
    bounded = [one for one in found if not one.entry.flaw and _acceptable(one, first)]
    winner = min(bounded, key=lambda one: one.score, default=first)
    table, reason = rank_entries(winner.entry, [one.entry for one in found])
    if winner is not first:
        reason += " Candidates with a lower criterion have forecasts that grow."
    if not winner.trial.setup.family.groups:
        reason += " The data need no memory."
    return winner, table, reason
