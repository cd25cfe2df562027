"""Whether the data need memory: only if every explanation without it has been fitted and lost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.learn.cautions import Caution
from memkern.learn.cost import FEWER_LEVELS, Cost
from memkern.learn.faults.drift import DriftingObservations
from memkern.learn.faults.excluded import Excluded, places_text, record, without
from memkern.learn.faults.explanations import Fault, MemorylessFit, memoryless_fits
from memkern.learn.faults.reference import Reference, reference_of
from memkern.learn.observations import autocorrelation, relative_weights
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.residuals import Residuals, check_residuals, residuals_of
from memkern.learn.thresholds import STRONG
from memkern.learn.trial import Trial

DECISIVE = 3 * STRONG
"""The lead for a claim of memory. The margin is for faults that are not quite as modelled."""

_MOST_CORRELATION = 0.8  # of neighbouring residuals; it counts their variance nine times over
_ITERATIONS = 150  # of all explanations together, for an estimate of their cost
_MOST_SECONDS = 180  # for them all, since a summary waits for the verdict

_ADVICE: dict[str, str] = {
    Fault.READOUT: "Calibrate the readout to be sure.",
    Fault.TRAJECTORIES: "Interleave the preparations to be sure.",
    Fault.DELAYS: "Take the delays in shuffled order to be sure.",
    Fault.JITTER: "Sweep the delays quickly, many times over, to be sure.",
}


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
    """The verdict on memory, the trajectory that shows the need best, and cautions that follow."""

    memory: Memory
    worst: WorstMatch | None = None
    cautions: tuple[Caution, ...] = ()


def lead_over(own: Array, rival: Array, noise: float, extra_unknowns: int, count: int) -> float:
    """By how much a fit beats a rival in χ², beyond what their numbers of unknowns explain.

    The unit of χ² is the variance of the fit's residuals along the difference between the two
    curves, summed time by time (a cluster-robust variance), and raised by ``(1 + ρ) / (1 − ρ)``
    if neighbouring residuals have the correlation ρ. So errors that are understated, unequal or
    correlated do not favour the fit.

    The result is called the lead. With r the residuals, it is ``Σ (r_rival² − r_own²) / variance``,
    corrected for the unknowns, and it is positive if the fit is the better.

    Parameters
    ----------
    own, rival : (K, N, C) arrays
        The weighted residuals of the fit and of the rival, with zero for values that do not count.
    noise : float
        The size of the fit's residuals, which is the least that the unit can be.
    extra_unknowns : int
        How many more unknowns the fit has than the rival. It may be negative.
    count : int
        The number of measured values.
    """
    difference = rival - own
    if not difference.any():
        return 0.0
    overlap_by_time = np.sum(difference * own, axis=(0, 2))
    variance = max(np.sum(overlap_by_time**2) / np.sum(difference**2), noise**2)
    correlation = np.clip(autocorrelation(np.where(own != 0, own, np.nan)), 0, _MOST_CORRELATION)
    variance *= (1 + correlation) / (1 - correlation)

    gain = np.sum(rival**2 - own**2)
    if extra_unknowns >= 0:  # the fit pays the penalty of the Bayesian information criterion
        return float(gain / variance - extra_unknowns * np.log(count))
    # By chance alone, the rival's m extra unknowns lower its χ² by m ± √(2m). That is added back,
    # less two standard deviations in the rival's favour, and in units of the smaller variance.
    rival_extra = -extra_unknowns
    absorbed_chi2 = rival_extra - 2 * np.sqrt(2 * rival_extra)
    absorbed = absorbed_chi2 * min(noise**2, np.sum(rival**2) / count)
    return float((gain + absorbed) / variance)


def judge(
    trial: Trial,
    data: Trajectories,
    excluded: Sequence[Excluded],
    fit_plain: Callable[[Trajectories], Trial],
) -> Verdict:
    """The verdict on memory for trajectories.

    `trial` is the fit to the `data`, from which the `excluded` samples were set aside. `fit_plain`
    fits a model without memory or faults. More and more faults are then allowed, until one such
    model does as well as the fit and leaves mere noise.

    Each such model is an explanation. The fit's lead over it is the advantage in χ² after allowing
    for the numbers of unknowns, and a lead below `STRONG` counts as a tie. The result also names
    the trajectory that the first explanation matches worst, for a report to draw.
    """
    # The comparison is made on a few of the trajectories, with long records averaged.
    reference = reference_of(trial, data)
    value_count = int(reference.data.measured.sum())
    generator_entries = data.dimension**4
    cost = Cost(rows=value_count, unknowns=generator_entries, iterations=_ITERATIONS)
    explanations: list[Explanation] = []
    worst = None
    try:
        # If the fits would take too long, this raises "They would have … unknowns", and that
        # sentence completes the reason given below.
        cost.require(what="They", remedy=FEWER_LEVELS, seconds=_MOST_SECONDS)
        for rival in memoryless_fits(reference, fit_plain):
            residuals = residuals_of(rival.trial, reference.data)
            if worst is None:
                row = int(np.nanmean(residuals**2, axis=(1, 2)).argmax())
                # `row` counts among the few trajectories compared, and `index` among all the data.
                index = int(reference.rows[row])
                worst = WorstMatch(rival.trial, index=index, row=row)
            explanation = _compare(reference, rival, residuals)
            explanations.append(explanation)
            if explanation.lead < STRONG and explanation.residuals.acceptable:
                break
    except BREAKDOWNS as error:
        reason = f"Undecided. The models without memory could not be fitted. {error}"
        return Verdict(Memory(needed=None, reason=reason, explanations=tuple(explanations)), worst)

    # Of those that do as well as the fit, prefer one that leaves noise of the stated size.
    matching = [explanation for explanation in explanations if explanation.lead < STRONG]
    sufficient = [match for match in matching if match.residuals.acceptable]
    sufficient += [match for match in matching if match.residuals is Residuals.LARGE]
    needed: bool | None = False
    if sufficient:
        reason = _why_not_needed(sufficient[0], reference.data, excluded)
        if _has_memory(trial):
            reason += " So the memory in the fitted model is only one way to explain these data."
    else:
        needed, reason = _needed_or_undecided(explanations, trial, reference)
    if len(reference.data.times) < len(data.times):  # so its rms is below that of the summary
        reason += " Neighbouring times were averaged for this comparison."
    return Verdict(Memory(needed, reason, tuple(explanations)), worst)


def _has_memory(trial: Trial) -> bool:
    """Whether the fitted model has a kernel, to judge by four lags across the window."""
    return bool(trial.model.real_kernel(np.linspace(0, trial.observations.times[-1], 4)).any())


def _compare(reference: Reference, rival: MemorylessFit, residuals: Array) -> Explanation:
    """Compare a model without memory, the `rival`, with the fit that `reference` holds.

    `residuals` (K, N, d²) are the reference's data minus the rival. The main result is the lead:
    how much lower the fit's χ² is than the rival's, after allowing for their numbers of unknowns.
    It is raised if the rival needs implausibly large faults of the apparatus. The values that the
    rival takes for bad samples count for neither model, and are listed in the result.
    """
    trial = rival.trial
    kept = without(reference.data, rival.ignored)
    check = check_residuals(kept, np.where(rival.ignored, np.nan, residuals), trial.freedom)
    # Both models get the same weights, which are zero for the values that do not count.
    weights = relative_weights(reference.reweighted) * kept.measured
    lead = lead_over(
        own=weights * np.nan_to_num(reference.residuals),
        rival=weights * np.nan_to_num(residuals),
        noise=reference.noise,
        extra_unknowns=reference.freedom - trial.freedom,
        count=trial.count,
    )

    # The rival's errors of readout and amplitudes of drift each have a prior of width one, so their
    # squares should average one. What their sum has beyond twice that counts against the rival.
    faults = trial.point.apparatus
    lead += max(faults @ faults - 2 * len(faults), 0.0)
    if isinstance(trial.observations, DriftingObservations):
        # Misaligned measurement axes and a large drift together can imitate much, and seldom come
        # together. So a rival with drift also bears the whole χ² of its prior on the readout.
        readout_errors, _ = trial.observations.split(faults)
        lead += readout_errors @ readout_errors
    passed_over = record(reference.data, rival.ignored)
    return Explanation(
        allows=rival.fault.value,
        rms=check.rms,
        lead=float(lead),
        residuals=check.code,
        passed_over=passed_over,
    )


def _needed_or_undecided(
    explanations: list[Explanation], trial: Trial, reference: Reference
) -> tuple[bool | None, str]:
    """The verdict and its reason, when none of the `explanations` can replace the fit `trial`.

    The explanations are models without memory, from the plainest. The `lead` of each is the fit's
    advantage over it in χ², after allowing for their numbers of unknowns. `reference` describes the
    fit's residuals on the same data. The verdict is True if the fit has memory and leads them all
    decisively, and otherwise None, for undecided.
    """
    best = min(explanations, key=lambda explanation: explanation.lead)
    sizes = f"rms {explanations[0].rms:.2g}, against {reference.check.rms:.2g} for this fit"
    has_memory = _has_memory(trial)
    if not has_memory and reference.check.code is Residuals.PATTERN:
        return None, (
            "Undecided. This fit has no memory, and no fault of the apparatus explains its "
            "residuals. If you chose the ansatz, fit with the default one; if not, repeat the "
            "measurement and see whether the pattern returns."
        )
    if best.lead < STRONG:
        return None, (
            f"Undecided. A Lindblad equation with {best.allows} does as well as this fit, but "
            "leaves a pattern. Repeat the measurement with the delays in shuffled order: memory "
            "would return unchanged, and drift would not."
        )
    if not has_memory:
        return None, (
            "Undecided. A constant generator describes the data, but no Lindblad equation does "
            f"({sizes}). Calibrate the readout, and measure every component from more states."
        )
    if best.lead < DECISIVE:
        return None, (
            f"Undecided. This fit is only a little better than a Lindblad equation with "
            f"{best.allows}. To decide, measure every component from a complete set of initial "
            "states, with four times the shots and the delays in shuffled order."
        )
    return True, (
        f"Needed. The best Markovian (Lindblad) fit leaves {sizes}. Bad samples, errors of "
        "preparation and readout, a drifting frequency and understated errors do not close the gap."
    )


def _why_not_needed(
    explanation: Explanation, data: Trajectories, excluded: Sequence[Excluded]
) -> str:
    """The sentences that name a sufficient `explanation`, and what it has to allow for.

    The explanation is a model without memory that describes the `data` as well as the fit does. It
    may allow for a fault of the apparatus, and pass over a few samples of its own, besides those
    `excluded` before the fit.
    """
    allowed = []
    if explanation.allows not in (Fault.NONE, Fault.SAMPLES):
        allowed.append(explanation.allows)
    if explanation.passed_over:
        allowed.append(f"{Fault.SAMPLES} ({places_text(data, explanation.passed_over)})")
    elif excluded:
        allowed.append("the bad samples that were set aside")
    if explanation.residuals is Residuals.LARGE:
        allowed.append("errors larger than those stated")

    equation = "A Lindblad equation" if data.dimension == 2 else "An equation without memory"
    allowing = f", allowing for {' and '.join(allowed)}" if allowed else ""
    reason = f"Not needed. {equation} explains the data (rms {explanation.rms:.2g}){allowing}."
    if explanation.allows in _ADVICE:
        reason += f" Weak memory could look the same. {_ADVICE[explanation.allows]}"
    if not data.seen[1:].all():
        reason += " The unmeasured components could still show memory."
    return reason
