"""From a ranking to the ensemble of models that represents its uncertainty.

The posterior is a mixture over the plausible trials. Each contributes the Gaussian approximation to
its objective at the minimum, with the covariance σ² (JᵀJ)⁻¹ for the Jacobian J and the noise σ.
"""

import pickle
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from memkern._checks import Array
from memkern._parallel import one_thread
from memkern.ansatz.ensemble import Ensemble, Estimate, Member
from memkern.learn.cost import FEWER_LEVELS, Cost
from memkern.learn.objective import FitObjective
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.ranking import Ranking
from memkern.learn.thresholds import EXACT, SMALL
from memkern.learn.trial import Trial
from memkern.model import Model

# Linearising, and choosing a model by the same data, make error bars a little too short. Without
# this factor, 95% bands on the forecasts of simulated environments hold 91% of the true values.
_MARGIN = 1.15
# The largest change of an unknown in a nudge. The finite difference then has a relative error of
# about this size from curvature, and of 1e-13 divided by it from round-off.
_NUDGE = 3e-7
_LEAST_ODDS = 0.02  # a rival less likely than this cannot move a 95% band
_MOST_MODELS = 6  # each costs a Jacobian, and further ones hardly change the coverage
_AFFORDABLE = 3e6  # entries of a Jacobian, beyond which the rivals would add several seconds
_MOST_LEVELS = 8  # beyond, one band takes minutes, as its work grows like the sixth power of this
_MOST_DIRECTIONS = 200  # in all; so many random directions give the width of a band to 5%
_FEWEST_DIRECTIONS = 12  # of one model; fewer would misjudge its part of a band by over a fifth
_MOST_BYTES = 2.4e6  # of all the nudged models in memory, which makes a file of about 6 MB
# The recurrence rate per window, for a backtest error of one. It was set on simulated spins.
_RECURRENCE_SPEED = 32
# A backtest counts at least this many later values. With fewer, even one oscillation would fail it.
_FEWEST_LATER_VALUES = 150


def has_ensemble(winner: Trial) -> bool:
    """Whether the posterior of a fit is cheap enough to be computed without being asked for."""
    return winner.family.dimension <= _MOST_LEVELS and _cost(winner).within()


def ensemble_of(ranking: Ranking) -> Ensemble:
    """The uncertainty of the winner: the plausible trials, each with its nudged copies.

    The winner is the chosen fit of the `ranking`, and a trial is any fitted model in it. A nudged
    copy is displaced slightly along one direction of the posterior, so that the error of any
    quantity follows from finite differences.
    """
    winner = ranking.winner
    _cost(winner).require("The uncertainty of this fit", FEWER_LEVELS)
    with one_thread():
        members = [_member(trial, weight) for trial, weight in model_weights(ranking).items()]
        recurrence_rate = _recurrence_rate(winner) if _may_recur(ranking) else 0.0
    # A variant is a fit that the data cannot tell from the winner. Its distance widens the bands.
    if winner.variant is not None:
        members.append(Member(1.0, estimate_of(winner.variant)))
    spare = max(winner.count - winner.freedom, 1)
    # An expectation value is √2 times a coordinate.
    noise = float(np.sqrt(2)) * effective_noise(winner)
    return Ensemble(estimate_of(winner), members, spare, noise, recurrence_rate)


def ensemble_to_save(ranking: Ranking) -> Ensemble | None:
    """The ensemble that the winner's model carries, or None if it is too large for a file.

    The winner is the chosen fit of the `ranking`. Its ensemble holds many slightly displaced copies
    of it and of its rivals, from which confidence bands are computed.
    """
    winner = ranking.winner
    # Even the fewest copies of a model this large take twice the usual room.
    too_large = _FEWEST_DIRECTIONS * _bytes(winner.model) > 2 * _MOST_BYTES
    if has_ensemble(winner) and not too_large:
        return ensemble_of(ranking)
    return None


def estimate_of(trial: Trial) -> Estimate:
    """The fitted model, apparatus and prepared states of a trial."""
    return Estimate(trial.model, trial.point.apparatus, trial.point.initial)


def model_weights(ranking: Ranking) -> dict[Trial, float]:
    """The winner and its plausible rivals, with probabilities that sum to one.

    The criterion that chose the winner penalises parameters heavily, to keep noise out of it. As a
    probability that a dropped term is absent, it is overconfident. So the odds of a rival are
    Akaike's, exp(−(Δχ² + 2 Δk)/2) for Δk more parameters, but never above the winner's.

    The winner is the chosen fit of the `ranking`, and the rivals are the other fitted models.
    """
    winner = ranking.winner
    # The residuals of exact data come from truncation and not from noise, so χ² gives no odds.
    if winner.noise < SMALL or winner.family.size * winner.count > _AFFORDABLE:
        return {winner: 1.0}
    odds = {winner: 1.0}
    for trial in ranking.rivals:
        if any(_same_fit(trial, other) for other in odds):
            continue
        excess = (trial.squares - winner.squares) / winner.noise**2
        excess += 2 * (trial.freedom - winner.freedom)
        odds[trial] = float(np.exp(-max(excess, 0.0) / 2))
    likeliest = sorted(odds, key=lambda trial: -odds[trial])[:_MOST_MODELS]
    kept = [trial for trial in likeliest if odds[trial] > _LEAST_ODDS]
    total = sum(odds[trial] for trial in kept)
    return {trial: odds[trial] / total for trial in kept}


def _same_fit(first: Trial, second: Trial) -> bool:
    """Whether two trials have reached the same model, to judge by their sizes and their χ²."""
    chi2_difference = abs(first.squares - second.squares) / first.noise**2
    return first.freedom == second.freedom and chi2_difference < 0.01


def effective_noise(trial: Trial) -> float:
    """The standard deviation of a residual, for the purpose of error bars.

    It is never taken below the stated errors. If neighbouring residuals have the correlation r,
    they carry less information than their number suggests, and it is raised by √((1 + r)/(1 − r)).
    """
    noise = max(trial.noise, trial.observations.error or 0.0, EXACT)
    # Two standard errors of the correlation are put down to chance. The cap keeps this finite.
    correlation = np.clip(trial.correlation - 2 / np.sqrt(trial.count), 0, 0.95)
    return float(_MARGIN * noise * np.sqrt((1 + correlation) / (1 - correlation)))


def posterior_directions(trial: Trial, most: int) -> tuple[Array, Array]:
    """Independent changes of one standard deviation in the unknowns of a trial.

    The variance of a quantity is the sum of the squares of its changes along these directions.
    The last m directions move each of the m free coordinates of all K prepared states at once. So
    the sum is right for a quantity of any one trajectory, but not for a sum over trajectories.

    Parameters
    ----------
    most : int
        If the model and the apparatus have more unknowns than this, they get this many random
        combinations of their directions, which have the same covariance on average.

    Returns
    -------
    shared : (D, P + R) array
        The changes of the family's parameters and of the apparatus.
    local : (D, K, m) array
        The changes of the free coordinates of the prepared states.
    """
    noise = effective_noise(trial)
    precision, local_inverses, couplings = _reduced_normal_equations(trial, noise)
    size = len(precision)
    # With precision = L Lᵀ, the rows of L⁻¹ have the covariance precision⁻¹.
    shared = noise * solve_triangular(np.linalg.cholesky(precision), np.eye(size), lower=True)
    # The factor √(size/most) makes up for the variance that a random projection leaves out.
    if size > most:
        gaussian = np.random.default_rng(0).standard_normal((size, most))
        orthonormal = np.linalg.qr(gaussian)[0]
        shared = np.sqrt(size / most) * orthonormal.T @ shared
    # Each prepared state follows the shared unknowns, and has an uncertainty of its own besides.
    following = -np.tensordot(shared, couplings, (1, 1))
    own = noise * np.linalg.cholesky(local_inverses).transpose(2, 0, 1)
    return np.pad(shared, ((0, len(own)), (0, 0))), np.concatenate([following, own])


def _reduced_normal_equations(trial: Trial, noise: float) -> tuple[Array, Array, Array]:
    """JᵀJ of the residuals and the priors of a fit, with the prepared states eliminated.

    The priors of the `trial` are weighed against residuals of the size `noise`. JᵀJ has the block H
    for the S unknowns of model and apparatus, a block L for the m free coordinates of each of the K
    prepared states, and a block C between the two.

    Returns
    -------
    precision : (S, S) array
        H − Σ C L⁻¹ Cᵀ. The covariance of those unknowns is noise² times its inverse.
    local_inverses : (K, m, m) array
        Each L⁻¹.
    couplings : (K, S, m) array
        Each C L⁻¹.
    """
    fitted = trial.objective
    # A broad prior keeps the variance finite, and visibly large, where the data determine nothing.
    broad_widths = 2 + 2 * np.abs(trial.point.parameters)
    widths = 1 / np.hypot(1 / fitted.widths, 1 / broad_widths)
    objective = FitObjective(trial.family, trial.observations, noise, widths)
    equations = objective.normal_equations(trial.x, objective.residuals(trial.x))
    # Round-off in JᵀJ must not leave it with a negative eigenvalue.
    ridge = np.finfo(float).eps * 4 * len(equations.shared) * equations.diagonal
    precision, local_inverses, couplings = equations.eliminated(ridge)
    # The fit may have multiplied its residuals by weights in time, whose rms is the emphasis. They
    # are absent here, so the penalty is divided by it to keep its relative strength.
    penalty = fitted.penalty_jacobian(trial.point) / fitted.observations.emphasis
    return precision + penalty.T @ penalty, local_inverses, couplings


def _member(trial: Trial, weight: float) -> Member:
    """A trial as a member of an ensemble, with one nudged copy for each posterior direction.

    The `trial` is a fitted model, and `weight` its probability. Each copy moves all unknowns a tiny
    `step`, counted in standard deviations, along one independent direction of the posterior. The
    error of any quantity then follows from finite differences. A likelier model gets more
    directions, within a limit on memory.
    """
    family = trial.family
    point = trial.point
    # A model need not be smooth across a bound, so the nudges start a little inside.
    lower, upper = trial.objective.limits
    parameters = np.clip(point.parameters, lower + 2 * _NUDGE, upper - 2 * _NUDGE)
    model = family.model(parameters)

    affordable = min(_MOST_DIRECTIONS, _MOST_BYTES / _bytes(model))
    most = max(int(weight * affordable), _FEWEST_DIRECTIONS)
    nudged = []
    for shared, local in zip(*posterior_directions(trial, most), strict=True):
        step = float(_NUDGE / np.abs(np.append(shared, local)).max())
        model_change, apparatus_change = np.split(step * shared, [family.size])
        initial = point.initial.copy()
        if local.size:  # the trace, which is the first coordinate, is never free
            initial[:, 1:] += step * local
        estimate = Estimate(
            family.model(parameters + model_change) if model_change.any() else model,
            point.apparatus + apparatus_change,
            initial,
        )
        nudged.append((estimate, step))
    return Member(weight, Estimate(model, point.apparatus, point.initial), nudged)


def _may_recur(ranking: Ranking) -> bool:
    """Whether the bands of a fit should allow for a revival after the end of its trajectories.

    A user who names an ansatz assumes that it describes the system. Where baths or spectra competed
    with other forms, as in the default fit, nothing is assumed about the environment. It may be a
    few spins, whose beats the winner imitates by damping. Exact data are never described in full,
    because terms are added only until the window is matched.
    """
    winner = ranking.winner
    if not isinstance(winner.observations, TrajectoryObservations):
        return False
    forms = {trial.settings.get("ansatz") for trial in (winner, *ranking.rivals)}
    return winner.noise < SMALL or (len(forms) > 1 and not forms.isdisjoint({"bath", "spectrum"}))


def _recurrence_rate(winner: Trial) -> float:
    """How fast the truth may leave the forecast beyond the window, in the inverse unit of time.

    This is a backtest. With the normal matrices H of all the data and H₁ of the first half of the
    window, that half alone would predict the N₂ later values with a mean variance of

        σ² tr(H₁⁻¹ (H − H₁)) / N₂.

    If that is below the noise σ², the model was settled early and the later data confirmed it, so
    the rate is zero. Otherwise the fit was still finding new features when the data ended, and more
    are to be expected. The rate is then proportional to the root of the excess.

    `winner` is the chosen fit, and the window is the duration of its data.
    """
    observations = winner.observations
    window = observations.times[-1]
    first_half = observations.until(window / 2)
    early = replace(winner, objective=replace(winner.objective, observations=first_half))
    noise = effective_noise(winner)
    precision, _, _ = _reduced_normal_equations(winner, noise)
    early_precision, _, _ = _reduced_normal_equations(early, noise)
    information = np.trace(np.linalg.solve(early_precision, precision - early_precision))
    later_values = max(observations.count - first_half.count, _FEWEST_LATER_VALUES)
    excess = noise * np.sqrt(max(information / later_values - 1, 0))
    # A coordinate varies by about 1/4 over the window, so a larger error means no more than that.
    return float(_RECURRENCE_SPEED * min(excess, 1 / 4) / window)


def _cost(trial: Trial) -> Cost:
    """The cost of a trial's posterior, which is that of one iteration of its fit."""
    return Cost(trial.observations.load, trial.family.size)


def _bytes(model: Model) -> int:
    """The size of the values that define a model."""
    return len(pickle.dumps(model.fields()))
