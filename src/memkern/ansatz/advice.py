"""Which runs to measure next, and the warning that names them.

Both work on deviations (D, M): D independent changes of one standard deviation in M predictions.
The covariance of the predictions is ``deviations.T @ deviations``.
"""

from collections.abc import Callable, Sequence

import numpy as np

from memkern._checks import Array
from memkern.ansatz.trains import Trains
from memkern.data.runs import BASES, Runs, state_label
from memkern.data.sequence import Segment, Steps, cpmg, interrupts, to_text
from memkern.errors import UndeterminedWarning, warn
from memkern.model import FREE_ONLY, Scope
from memkern.quantum import named_state, to_bloch

STANDARD_ERRORS_95 = 1.96
"""The half-width of a 95% interval of a normal distribution, in standard deviations."""

_UNDETERMINED = 0.2  # a prediction with a wider 95% half-width is too vague to rank sequences
_MOST_TARGETS = 90  # an even selection of this many predictions stands for a longer plan
_DIGITS = 6  # of the times and angles in a suggestion
_LONGEST_TEXT = 70  # characters of a sequence in a warning: about one line


def tomography(sequences: Sequence[str], states: Array, time_unit: str | None) -> Runs:
    """The 3M runs that measure X, Y and Z after each of M sequences, from `states` (M, 2, 2)."""
    return Runs(
        np.repeat(sequences, len(BASES)),
        np.repeat(states, len(BASES), axis=0),
        list(BASES) * len(sequences),
        time_unit=time_unit,
    )


def _standard_sequences(window: float) -> list[Steps]:
    """Free decay, echoes, π/2 pulses half way and Rabi drives, lasting up to about `window`."""
    window = float(f"{window:.1g}")  # round times are easier to read and to set
    # A segment is a duration, and the angles of its rotation about x, y and z.
    x180 = Segment(0.0, (np.pi, 0.0, 0.0))
    x90 = Segment(0.0, (np.pi / 2, 0.0, 0.0))
    y90 = Segment(0.0, (0.0, np.pi / 2, 0.0))
    sequences: list[Steps] = []
    for duration in (window / 4, window / 2, window):
        sequences.append((Segment(duration),))
        half_wait = Segment(duration / 2)
        sequences += [(half_wait, pulse, half_wait) for pulse in (x180, x90, y90)]
        for pulses in (2, 5):
            sequences.append(cpmg(pulses, duration))
        for cycles_per_window in (1, 3):
            angle = 2 * np.pi * cycles_per_window * duration / window
            sequences.append((Segment(duration, (angle, 0.0, 0.0)),))
    return sequences


def _candidate_runs(targets: Runs, scope: Scope) -> Runs:
    """The runs to choose from: tomography after the targets' sequences, and after standard ones.

    `targets` are the runs whose predictions should be narrowed. `scope` says what the fitted data
    covered: their unit of time, their last time (`window`), and whether they had pulses (`driven`).
    Experiments that agree to a few digits are listed once.
    """
    unit = scope.time_unit
    standard = _standard_sequences(scope.window or targets.durations.max())
    if scope.driven and Trains.of(targets.steps):
        # Trains of π pulses are best learnt from other trains, which may also have a closed form.
        standard = [steps for steps in standard if Trains.of([steps])]
    experiments = list(zip(targets.steps_in(unit), targets.initial, strict=True))
    experiments += [(steps, named_state(name)) for steps in standard for name in ("+", "+i", "0")]
    distinct = {}
    for steps, state in experiments:
        text = to_text(steps, unit, _DIGITS)
        distinct[text, state.round(_DIGITS).tobytes()] = state
    return tomography([text for text, _ in distinct], np.array(list(distinct.values())), unit)


def suggest(
    deviations_of: Callable[[Runs], Array], plan: Runs, scope: Scope, noise: float, count: int
) -> Runs:
    """The `count` runs that would most lower the summed variance of the predictions for `plan`.

    Measuring a candidate c lowers the variance of a target t by cov(t, c)² / (var(c) + noise²).
    The runs are chosen greedily by this gain, each given those before it.

    The targets are an even selection of the runs in `plan`. Deviations are D independent changes of
    one standard deviation in the predictions, so the covariance is ``deviations.T @ deviations``.

    Parameters
    ----------
    deviations_of : callable
        Gives the deviations (D, M) of the predictions for any M runs.
    scope : Scope
        What the data behind the model covered.
    noise : float
        The standard error with which each run would be measured.
    """
    targets = plan.select(slice(None, None, len(plan) // _MOST_TARGETS + 1))
    candidates = _candidate_runs(targets, scope)
    # The targets are rewritten in the model's unit of time, so that they can join the candidates.
    texts = [to_text(steps, scope.time_unit) for steps in targets.steps_in(scope.time_unit)]
    targets = Runs(texts, targets.initial, targets.basis, time_unit=scope.time_unit)
    deviations = deviations_of(Runs.join(candidates, targets))
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        of_candidates, of_targets = np.split(deviations, [len(candidates)], axis=1)
        variances = np.sum(of_candidates**2, axis=0) + noise**2
        gains = np.sum((of_targets.T @ of_candidates) ** 2, axis=0) / variances
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        # Condition the deviations on that measurement, by Potter's square-root update.
        direction = of_candidates[:, best]
        denominator = variances[best] + noise * np.sqrt(variances[best])
        deviations = deviations - np.outer(direction, direction @ deviations) / denominator
    return candidates.select(chosen)


def _run_text(plan: Runs, row: int) -> str:
    """One run in words, such as: X after "2 X180 2" from |+>."""
    sequence = to_text(plan.steps[row], plan.time_unit, _DIGITS)
    if len(sequence) > _LONGEST_TEXT:
        sequence = sequence[:_LONGEST_TEXT] + "…"
    state = state_label(to_bloch(plan.initial[row]))
    return f'{plan.basis[row]} after "{sequence}" from |{state}>'


def warn_if_undetermined(
    plan: Runs, deviations: Array, scope: Scope, suggest_runs: Callable[[Runs, int], Runs]
) -> None:
    """Warn if the data leave any prediction for `plan` open, and name three runs to measure.

    A prediction is open if its band is wide, or if it has pulses and the data had none.

    Parameters
    ----------
    deviations : (D, M) array
        Those of the predictions for the M runs of `plan`.
    suggest_runs : callable
        Takes a plan and a count, and gives that many runs which would narrow its predictions.
    """
    # Each row of the deviations is one independent error, so a column's norm is a standard error.
    # `scope.driven` says whether the data had pulses, and `interrupts` finds one in mid-evolution.
    half_widths = STANDARD_ERRORS_95 * np.linalg.norm(deviations, axis=0)
    untested = np.array([not scope.driven and interrupts(steps) for steps in plan.steps])
    undetermined = untested | (half_widths > _UNDETERMINED)
    if not undetermined.any():
        return
    suggested = suggest_runs(plan.select(undetermined), 3)
    remedy = "; ".join(_run_text(suggested, row) for row in range(len(suggested)))
    worst = int(np.argmax(half_widths * undetermined))
    size = f"±{half_widths[worst]:.2g}" if half_widths[worst] < 1 else "its whole range"
    opening = f"{FREE_ONLY} At the least," if untested.any() else "At 95%,"
    warn(
        f"The data do not determine {undetermined.sum()} of these {len(plan)} values. {opening} "
        f"{_run_text(plan, worst)} is uncertain by {size}. To narrow them most, measure {remedy}.",
        UndeterminedWarning,
    )
