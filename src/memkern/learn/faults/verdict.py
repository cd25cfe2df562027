"""Whether the data need memory: only if every dull explanation has been fitted and has lost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from memkern.data.trajectories import Trajectories
from memkern.learn.cost import FEWER_LEVELS, Cost
from memkern.learn.faults.drift import DriftingObservations
from memkern.learn.faults.excluded import Excluded, places_text, record, without
from memkern.learn.faults.explanations import Attempt, Explainer, Fault
from memkern.learn.faults.reference import Reference
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.residuals import Residuals, check_residuals
from memkern.learn.thresholds import STRONG
from memkern.learn.trial import Trial

DECISIVE = 3 * STRONG
"""The lead for a claim of memory. The margin is for faults that are not quite as modelled."""

_CHANCE = 2.0  # standard deviations of the χ² that surplus unknowns absorb

_ADVICE = {
    Fault.READOUT: "Calibrate the readout to be sure.",
    Fault.RUNS: "Interleave the preparations to be sure.",
    Fault.DELAYS: "Take the delays in shuffled order to be sure.",
    Fault.JITTER: "Sweep the delays quickly, many times over, to be sure.",
}
_ITERATIONS, _MOST_SECONDS = 150, 180  # of all explanations together; a summary waits for them


@dataclass(frozen=True)
class Explanation:
    """A model without memory that was fitted to the data.

    Attributes
    ----------
    allows : str
        The fault that it allows, besides those of the explanations before it.
    rms : float
        Root mean square of its residuals, scaled like Bloch components.
    lead : float
        How far the fit is ahead of it in χ², beyond what chance and the count of parameters would
        give. Below 6 it does as well as the fit.
    residuals : str
        What its residuals look like; see :attr:`ResidualCheck.code <memkern.learn.ResidualCheck>`.
    passed_over : tuple of Excluded
        The few samples that it fits worst, which count neither for it nor for the fit.
    """

    allows: str
    rms: float
    lead: float
    residuals: Residuals
    passed_over: tuple[Excluded, ...] = ()


@dataclass(frozen=True)
class Memory:
    """The verdict on memory.

    Attributes
    ----------
    needed : bool or None
        None if the data do not decide.
    reason : str
        The verdict and its grounds in sentences, with what to measure if it is open.
    explanations : tuple of Explanation
        Those fitted, from the plainest. The list ends where one suffices.
    """

    needed: bool | None
    reason: str
    explanations: tuple[Explanation, ...] = ()

    def __str__(self) -> str:
        return self.reason


@dataclass(frozen=True, eq=False)
class WorstMatch:
    """The trajectory that the plainest explanation matches worst, which a report draws.

    It has the `index` in the data, and is number `row` of those that the `trial` was fitted to.
    """

    trial: Trial
    index: int
    row: int


class Verdict(NamedTuple):
    memory: Memory
    worst: WorstMatch | None = None


def _assess(reference: Reference, attempt: Attempt) -> Explanation:
    trial, data = attempt.trial, reference.data
    kept = without(data, attempt.aside)
    check = check_residuals(kept, np.where(kept.measured, attempt.residuals, np.nan), trial.freedom)
    # Unknowns that only the fit has cost it the criterion's price. Those that only the explanation
    # has cost what they absorb by chance, or more if the faults must be implausibly large.
    surplus = trial.freedom - reference.freedom
    faults = trial.point.apparatus
    implausible = max(float(faults @ faults) - 2 * len(faults), 0.0)
    if isinstance(trial.observations, DriftingObservations):
        # A large skew and a large drift together can imitate much, and seldom come together.
        readout = trial.observations.split(faults)[0]
        implausible += float(readout @ readout)
    if surplus > 0:
        absorbed = (surplus - _CHANCE * np.sqrt(2 * surplus)) * min(
            trial.noise, reference.noise
        ) ** 2
    else:
        absorbed = 0.0
    price = max(-surplus, 0) * np.log(trial.count)
    lead = reference.lead(attempt.residuals, attempt.aside, absorbed) - price + implausible
    aside = record(data, attempt.aside)
    return Explanation(attempt.fault.value, check.rms, float(lead), check.code, aside)


def judge(trial: Trial, data: Trajectories, excluded: Sequence[Excluded] = ()) -> Verdict:
    """The verdict on the `data`, which `trial` is the fit to, once `excluded` were set aside."""
    reference, found, worst = Reference.of(trial, data), [], None
    cost = Cost(int(reference.data.measured.sum()), data.dimension**4, _ITERATIONS)
    needed: bool | None
    try:
        cost.require("They", FEWER_LEVELS, seconds=_MOST_SECONDS)
        for attempt in Explainer(reference).attempts():
            worst = worst or _worst_match(reference, attempt)
            found.append(last := _assess(reference, attempt))
            if last.lead < STRONG and last.residuals.acceptable:
                needed, text = False, _not_needed(last, reference.data, excluded)
                break
        else:
            needed, text = _weigh(found, reference, excluded)
    except BREAKDOWNS as error:
        text = f"Undecided. The models without memory could not be fitted. {error}"
        return Verdict(Memory(None, text, tuple(found)), worst)
    if len(reference.data.times) < len(data.times):  # so its rms is below that of the summary
        text += " Neighbouring times were averaged for this comparison."
    return Verdict(Memory(needed, text, tuple(found)), worst)


def _worst_match(reference: Reference, attempt: Attempt) -> WorstMatch:
    row = int(np.nanmean(attempt.residuals**2, axis=(1, 2)).argmax())
    return WorstMatch(attempt.trial, int(reference.rows[row]), row)


def _weigh(
    found: list[Explanation], reference: Reference, excluded: Sequence[Excluded]
) -> tuple[bool | None, str]:
    """The verdict when no explanation both matches the fit and leaves mere noise."""
    data = reference.data
    for one in found:
        if one.lead < STRONG and one.residuals is Residuals.LARGE:
            return False, _not_needed(one, data, excluded)
    best = min(found, key=lambda one: one.lead)
    own = reference.check
    sizes = f"rms {found[0].rms:.2g}, against {own.rms:.2g} for this fit"
    if not reference.trial.model.real_kernel(np.linspace(0, data.times[-1], 7)).any():
        if own.code is Residuals.PATTERN:
            return None, (
                "Undecided. This fit has no memory, and no fault of the apparatus explains what it "
                "misses. If you chose the ansatz, fit with the default one; if not, repeat the "
                "measurement and see whether the pattern returns."
            )
        if best.lead >= STRONG:
            return None, (
                "Undecided. A constant generator describes the data, but no Lindblad equation does "
                f"({sizes}). Calibrate the readout, and measure every component from more states."
            )
    if best.lead >= DECISIVE:
        return True, (
            f"Needed. The best Markovian (Lindblad) fit leaves {sizes}. Bad samples, errors of "
            "preparation and readout, a drifting frequency and understated errors do not close "
            "the gap."
        )
    if best.lead >= STRONG:
        return None, (
            f"Undecided. This fit is only a little better than a Lindblad equation with "
            f"{best.allows}. {_more_data(data)}"
        )
    return None, (
        f"Undecided. A Lindblad equation with {best.allows} does as well as this fit, but leaves a "
        "pattern. Repeat the measurement with the delays in shuffled order: memory would return "
        "unchanged, and drift would not."
    )


def _more_data(data: Trajectories) -> str:
    wanted = ["four times the shots", "the delays in shuffled order"]
    if len(data) < data.dimension**2:
        wanted.insert(1, "more initial states")
    if not data.seen[1:].all():
        wanted.insert(1, "every component")
    return f"To decide, measure with {', '.join(wanted[:-1])} and {wanted[-1]}."


def _not_needed(one: Explanation, data: Trajectories, excluded: Sequence[Excluded]) -> str:
    allowed = [] if one.allows in (Fault.NONE, Fault.SAMPLES) else [one.allows]
    if one.passed_over:
        allowed.append(f"{Fault.SAMPLES} ({places_text(data, one.passed_over)})")
    elif excluded:
        allowed.append("the bad samples that were set aside")
    if one.residuals is Residuals.LARGE:
        allowed.append("errors larger than those stated")
    name = "A Lindblad equation" if data.dimension == 2 else "An equation without memory"
    given = f", allowing for {' and '.join(allowed)}" if allowed else ""
    sentences = [f"Not needed. {name} explains the data (rms {one.rms:.2g}){given}."]
    if one.allows in _ADVICE:
        sentences.append(f"Weak memory could pass for that. {_ADVICE[Fault(one.allows)]}")
    if not data.seen[1:].all():
        sentences.append("The unmeasured components could still show memory.")
    return " ".join(sentences)
