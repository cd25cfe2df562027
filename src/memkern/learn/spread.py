"""From the posteriors of a ranking to the uncertainty that a model and its file carry."""

from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern._parallel import one_thread
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.spread import Alternative, Spread
from memkern.learn.posterior import Posterior, cost_of
from memkern.learn.ranking import Ranking
from memkern.model import Model
from memkern.quantum import complete_states, to_coordinates

# The largest change of a parameter in a nudge. The error of the difference is about this much from
# curvature, and 1e-13 over this from round-off.
_NUDGE = 3e-7
_MOST_NUMBERS = 300_000  # in all the nudged models: about 6 MB of a file
_FEWEST_DIRECTIONS = 12  # a random sketch with fewer would misjudge a band by over a fifth
_LARGEST_MODEL = 50_000  # numbers; twelve copies for each alternative would pass the file's limit


def spread_of(ranking: Ranking) -> Spread | None:
    """The uncertainty of the winner's model, or None if that is too large to keep copies of."""
    winner = ranking.winner
    if _numbers(winner.model) > _LARGEST_MODEL or not cost_of(winner).within():
        return None
    with one_thread():
        members = ranking.posteriors
        alternatives = [_alternative(share, posterior) for share, posterior in members]
    if winner.variant is not None:
        alternatives.append(Alternative(1.0, winner.variant.model, (), np.zeros(0)))
    spare = max(winner.count - winner.freedom, 1)
    return Spread(winner.model, alternatives, spare, float(np.sqrt(2) * members[0][1].noise))


def _numbers(model: Model) -> int:
    return sum(map(_size, model.fields().values()))


def _size(value: object) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return value.size * (1 + np.iscomplexobj(value)) if isinstance(value, np.ndarray) else 1


def _alternative(share: float, posterior: Posterior) -> Alternative:
    trial, extension = posterior.trial, posterior.extension
    family, parameters = trial.family, trial.point.parameters
    # A model need not be smooth across a bound, so the nudges start a little inside.
    lower, upper = trial.objective.limits
    inside = np.clip(parameters, np.add(lower, 2 * _NUDGE), np.subtract(upper, 2 * _NUDGE))
    model = trial.model if np.array_equal(inside, parameters) else family.model(inside)
    changes, parameters = posterior.shared[:, : family.size], inside
    changes, last = (changes, None) if extension is None else (changes[:-1], changes[-1])
    # Noise in the apparatus and the preparations adds rows, but no further directions.
    changes = np.asarray(np.linalg.qr(changes, "r"))
    most = max(int(share * _MOST_NUMBERS / _numbers(trial.model)), _FEWEST_DIRECTIONS)
    if len(changes) > most:
        changes = _condensed(posterior, changes, most)
    changes = changes[np.abs(changes).max(axis=1) > 0]
    # A nudge longer than one standard deviation is fine, and keeps clear of round-off.
    steps = _NUDGE / np.abs(changes).max(axis=1)
    nudged = [family.model(parameters + move) for move in steps[:, None] * changes]
    alternative = Alternative(share, model, tuple(nudged), steps)
    if extension is None or last is None:
        return alternative
    step = _NUDGE / max(np.abs(last).max(), np.abs(posterior.amounts).max(), _NUDGE)
    moved, system = (
        family.model(parameters + step * last),
        extension.system(step * posterior.amounts),
    )
    assert isinstance(moved, ExponentialModel)
    system[: len(moved.system), : len(moved.system)] = moved.system
    extended = ExponentialModel(system, family.dimension)
    return replace(alternative, nudged=(*nudged, extended), steps=np.append(steps, step))


def _condensed(posterior: Posterior, changes: Array, count: int) -> Array:
    """`count` combinations of the changes that give nearly the same variances.

    Half are those that move forecasts most. The others are random mixtures of the rest, which keep
    its variance on average.
    """
    trial = posterior.trial
    times = np.linspace(0.2, 2, 10) * trial.observations.times[-1]
    states = to_coordinates(complete_states(trial.family.dimension))
    slopes = trial.family.states_jacobian(trial.point.parameters, times, states)
    moved = np.nan_to_num(changes @ slopes.reshape(len(slopes), -1))
    ordered = np.linalg.eigh(moved @ moved.T)[1].T[::-1] @ changes
    leading, rest = np.split(ordered, [count // 2])
    mixing = np.random.default_rng(0).choice([-1.0, 1.0], (count - len(leading), len(rest)))
    return np.vstack([leading, mixing @ rest / np.sqrt(len(mixing))])
