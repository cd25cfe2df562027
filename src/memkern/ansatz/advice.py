"""Which runs to measure next, and the warning that names them.

Both work on deviations: rows of independent one-sigma changes, with a column for each prediction.
"""

from typing import Protocol

import numpy as np

from memkern._checks import Array
from memkern.ansatz.trains import Trains
from memkern.data.runs import BASES, Runs, state_label
from memkern.data.sequence import Repeat, Segment, Steps, interrupts, to_text
from memkern.errors import UndeterminedWarning, warn
from memkern.model import FREE_ONLY, Scope
from memkern.quantum import named_state, to_bloch


class Deviations(Protocol):
    def __call__(self, plan: Runs, rough: bool = False) -> Array:
        """The deviations (D, M) of the predictions for M runs. Rough ones serve to rank runs."""


MINOR_SHARE = 0.2
"""Rough deviations leave out the noise of a rival model with less than this share."""

UNDETERMINED = 0.2
"""A prediction whose 95% band reaches further than this cannot rank sequences, so it warns."""

_MOST_TARGETS = 90  # an even selection of this many predictions stands for a longer plan
_DIGITS = 6  # of the times and angles in a suggestion
_NAMED = 3  # runs in a warning


def _standard_sequences(window: float) -> list[Steps]:
    """Free decay, an echo, trains, a quarter turn half way, and drives, at three lengths."""
    half_turn = Segment(0.0, (np.pi, 0.0, 0.0))
    found: list[Steps] = []
    window = float(f"{window:.1g}")
    rates = 2 * np.pi * np.array([1, 3]) / window  # each costs an exponential, so there are few
    for share in (0.25, 0.5, 1.0):
        total = share * window
        wait = Segment(total / 2)
        found += [(Segment(total),), (wait, half_turn, wait)]
        found += [
            (wait, Segment(0.0, turn), wait) for turn in ((np.pi / 2, 0, 0), (0, np.pi / 2, 0))
        ]
        for count in (2, 5):
            gap = Segment(total / (2 * count))
            found.append((Repeat((gap, half_turn, gap), count),))
        found += [(Segment(total, (rate * total, 0.0, 0.0)),) for rate in rates]
    return found


def suggest(deviations: Deviations, plan: Runs, scope: Scope, noise: float, count: int) -> Runs:
    """The `count` runs that would most lower the summed variance of the predictions for `plan`.

    They are chosen one by one, each given those before it, from the plan's own settings and some
    standard ones. `noise` is the standard error that each would be measured with.
    """
    targets = plan.select(slice(None, None, len(plan) // _MOST_TARGETS + 1))
    unit = scope.time_unit
    texts_of_targets = [to_text(steps, unit, _DIGITS) for steps in targets.steps_in(unit)]
    pairs = list(zip(texts_of_targets, targets.initial, strict=True))
    standard = _standard_sequences(scope.window or plan.durations.max())
    if scope.driven and Trains.of(targets.steps):
        # Trains are best learnt from trains, which may also have a closed form.
        standard = [steps for steps in standard if Trains.of([steps])]
    for steps in standard:
        pairs += [(to_text(steps, unit), named_state(k)) for k in ("+", "+i", "0")]
    distinct = {(text, state.round(12).tobytes()): (text, state) for text, state in pairs}
    texts, states = zip(*distinct.values(), strict=True)
    pool = Runs(
        np.repeat(texts, 3),
        np.repeat(states, 3, axis=0),
        list(BASES) * len(texts),
        time_unit=unit,
    )
    together = deviations(
        Runs.join(pool, Runs(texts_of_targets, targets.initial, targets.basis, time_unit=unit)),
        rough=True,
    )
    offered, wanted = np.split(together, [len(pool)], axis=1)
    chosen: list[int] = []
    for _ in range(min(count, len(pool))):
        variances = np.sum(offered**2, axis=0) + noise**2
        gains = np.sum((wanted.T @ offered) ** 2, axis=0) / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        # The measurement shrinks one direction of the deviations (Potter's square-root update).
        direction = offered[:, best].copy()
        shrink = 1 / (variances[best] + noise * np.sqrt(variances[best]))
        wanted, offered = (
            one - shrink * np.outer(direction, direction @ one) for one in (wanted, offered)
        )
    return pool.select(chosen)


def run_text(plan: Runs, row: int) -> str:
    """One setting in words."""
    text = to_text(plan.steps[row], plan.time_unit, _DIGITS)
    state = state_label(to_bloch(plan.initial[row]))
    return f'{plan.basis[row]} after "{text[:70]}{"…" * (len(text) > 70)}" from |{state}>'


def warn_if_undetermined(
    deviations: Deviations, found: Array, plan: Runs, scope: Scope, noise: float
) -> None:
    """Warn if the data leave any prediction for `plan` open. `found` are its deviations."""
    reach = 1.96 * np.linalg.norm(found, axis=0)
    unseen = np.array([not scope.driven and interrupts(steps) for steps in plan.steps])
    if not (doubtful := unseen | (reach > UNDETERMINED)).any():
        return
    advice = suggest(deviations, plan.select(doubtful), scope, noise, _NAMED)
    worst = int(np.argmax(reach * doubtful))
    size = f"±{reach[worst]:.2g}" if reach[worst] < 1 else "its whole range"
    cause = f"{FREE_ONLY} At the least, " if unseen.any() else "At 95%, "
    warn(
        f"The data do not determine {doubtful.sum()} of these {len(plan)} values. {cause}"
        f"{run_text(plan, worst)} is uncertain by {size}. To narrow them most, measure "
        f"{'; '.join(run_text(advice, row) for row in range(len(advice)))}.",
        UndeterminedWarning,
    )
