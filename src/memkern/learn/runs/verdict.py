"""The verdict on memory for runs: only if neither a Lindblad equation nor faulty gates will do."""

import math
from typing import Any

import numpy as np

from memkern._checks import Array
from memkern.learn.cautions import Caution, Code
from memkern.learn.faults.explanations import Fault
from memkern.learn.faults.outliers import worst_times
from memkern.learn.faults.verdict import DECISIVE, Explanation, Memory, Verdict, lead_over
from memkern.learn.ranking import Ranking
from memkern.learn.residuals import ResidualCheck, Residuals, check_runs
from memkern.learn.runs.gates import (
    WIDTH,
    GateFamily,
    distinct_pulses,
    fit_gate_errors,
    gate_errors_text,
)
from memkern.learn.search import by_score, is_memoryless, simplest
from memkern.learn.thresholds import EXACT, STRONG
from memkern.learn.trial import Trial

_MEASURE = "Measure a Ramsey fringe and an echo over the same delays, with more shots."


def check_fit(trial: Trial, residuals: Array | None = None) -> ResidualCheck:
    """Say whether the `residuals` (M,) of a fit to runs look like noise. By default, its own.

    `trial` is the fit. Runs with stated errors are judged by Pearson's χ², and others against the
    noise that their repeats or neighbours show, if that is known.
    """
    observations: Any = trial.observations
    if residuals is None:
        residuals = observations.ordered.values - observations.means(trial.family, trial.point)
    pearson = observations.pearson(trial.family, trial.point) if observations.error else None
    noise = observations.noise if observations.noise_is_known else None
    return check_runs(trial, residuals, pearson, noise)


def judge_runs(ranking: Ranking, check: ResidualCheck) -> Verdict:
    """The verdict on memory for runs, whose best fit has the residuals that `check` describes.

    The first rival is the best Lindblad equation in the `ranking`, which has the same errors of the
    apparatus as the winner. Unless that settles the matter, it is refitted with faulty gates.

    The winner is the chosen fit. Its lead over a rival is its advantage in χ², after allowing for
    their numbers of unknowns. A rival suffices if that lead is small and it leaves only noise.
    """
    winner = ranking.winner
    candidates = (winner, *ranking.rivals)
    lindblads = [*filter(is_memoryless, candidates)]
    if len(lindblads) in (0, len(candidates)):
        kind = "with" if lindblads else "without"
        reason = f"Undecided. No model {kind} memory was tried. Ask for ansatz='auto' or 'bath'."
        return Verdict(Memory(needed=None, reason=reason))

    plain = min(
        (_compare(winner, rival=trial, lindblad=trial) for trial in lindblads), key=_by_lead
    )
    has_memory = winner not in lindblads
    observations: Any = winner.observations
    pulses = distinct_pulses(observations.runs.steps)
    if _suffices(plain) or not pulses:
        return Verdict(_verdict_without_gates((plain,), check, has_memory))

    # An equation without symmetry may have been bent to imitate the gates, so try the simplest too.
    fits: dict[Explanation, Trial] = {}
    complete = True
    for lindblad in dict.fromkeys([simplest(lindblads), min(lindblads, key=by_score)]):
        gates, finished = fit_gate_errors(lindblad, pulses)
        fits[_compare(winner, rival=gates, lindblad=lindblad)] = gates
        complete &= finished
    best = min(fits, key=_by_lead)
    # Faulty gates also count if they tie with the winner and are decisively better than none.
    if _suffices(best) or best.lead < min(STRONG, plain.lead - DECISIVE):
        return _verdict_on_gates(fits[best], (plain, best), check, has_memory)
    return Verdict(_verdict_without_gates((plain, best), check, has_memory, complete))


def _by_lead(explanation: Explanation) -> float:
    return explanation.lead


def _suffices(explanation: Explanation) -> bool:
    """Whether it does as well as the fit, and is known to leave nothing but noise."""
    return explanation.lead < STRONG and explanation.residuals in (Residuals.NOISE, Residuals.SMALL)


def _compare(winner: Trial, rival: Trial, lindblad: Trial) -> Explanation:
    """Compare a `rival` without memory with the chosen fit to runs, the `winner`.

    The rival is the Lindblad equation `lindblad`, or that with faulty gates added. The main result
    is the lead: how much lower the winner's χ² is, after allowing for the numbers of unknowns. Up
    to three runs that the rival fits worst count for neither.

    Each unknown that `lindblad` has beyond the winner's adds ln(runs) to the lead, as in the
    Bayesian information criterion. It adds 4 more, for prior odds of e⁻² or about 1 to 7, because
    enough such unknowns imitate any few curves. Errors of gates are expected, so they are allowed
    for only by what they would gain by chance, unless they are implausibly large.
    """
    # The runs are in the order of their sweeps, and are treated as the times of one series. So
    # each set of residuals has the shape (1 trajectory, runs, 1 component).
    own, other = np.reshape([winner.data_residuals, rival.data_residuals], (2, 1, -1, 1))
    kept = ~worst_times(np.abs(other) / (rival.noise + EXACT))
    lindblad_excess = max(lindblad.freedom - winner.freedom, 0)
    # That excess is penalised separately below, so it is taken out of the rival's count here.
    extra_unknowns = winner.freedom - (rival.freedom - lindblad_excess)
    lead = lead_over(
        own=kept * own,
        rival=kept * other,
        noise=winner.noise,
        extra_unknowns=extra_unknowns,
        count=winner.count,
    )
    lead += lindblad_excess * (math.log(winner.count) + 4)
    fault = Fault.APPARATUS
    if isinstance(rival.family, GateFamily):
        fault = Fault.GATES
        # In units of the prior's width, squares that average more than two are implausible.
        errors = rival.family.errors(rival.point.parameters) / WIDTH
        lead += max(np.vdot(errors, errors) - 2 * errors.size, 0)
    check = check_fit(rival)
    return Explanation(allows=fault.value, rms=check.rms, lead=lead, residuals=check.code)


def _verdict_on_gates(
    gates: Trial, explanations: tuple[Explanation, ...], check: ResidualCheck, has_memory: bool
) -> Verdict:
    """The verdict when the fit with faulty `gates`, the last explanation, matches the winner.

    The winner is the chosen fit. `check` describes its residuals, and `has_memory` says whether its
    model has any. The `explanations` compare it with a Lindblad equation, without and then with
    errors of the gates. Memory is not needed if the second leaves only noise, and is otherwise
    undecided. Either way, a caution gives the fitted errors.
    """
    rival = f"A Lindblad equation with {Fault.GATES}"
    _, explanation = explanations
    rms = f"rms {explanation.rms:.2g}, against {check.rms:.2g} for this fit"
    family: Any = gates.family
    sizes = gate_errors_text(family, gates.point.parameters)
    if _suffices(explanation):
        memory = Memory(False, f"Not needed. {rival} explains the runs ({rms}).", explanations)
    else:
        reason = f"Undecided. {rival} does no worse ({rms}). {check_fit(gates).verdict}"
        memory = Memory(None, reason, explanations)
    doubt = "The model's memory may only imitate" if has_memory else "The model leaves out"
    text = f"{doubt} errors of the gates ({sizes}). Calibrate the gates, and measure again."
    return Verdict(memory, cautions=(Caution(Code.GATE_ERRORS, text),))


def _verdict_without_gates(
    explanations: tuple[Explanation, ...],
    check: ResidualCheck,
    has_memory: bool,
    complete: bool = True,
) -> Memory:
    """The verdict when errors of the gates do not explain the runs.

    `complete` says whether the fit of the gates' errors reached its minimum.

    The `explanations` compare the chosen fit with Lindblad equations. The `lead` of each is the
    fit's advantage in χ², after allowing for the numbers of unknowns. `check` describes the fit's
    residuals, and `has_memory` says whether its model has any. `needed` is None for undecided.
    """
    best = min(explanations, key=_by_lead)
    advice = _MEASURE if check.code is Residuals.NOISE else check.verdict
    needed = None
    if not has_memory and _suffices(best):
        needed = False
        reason = "Not needed. A Lindblad equation explains the runs, and no memory does better."
    elif not has_memory:
        reason = f"Undecided. No model with memory does better than this one. {advice}"
    elif best.lead < DECISIVE:
        reason = (
            "Undecided. This model with memory is not clearly better than a Lindblad equation "
            f"with {best.allows}. {advice}"
        )
    elif not complete:
        reason = (
            "Undecided. This fit is better than a Lindblad equation, but errors of the gates could "
            "not be ruled out within the budget of work. Fit fewer or shorter sequences."
        )
    else:
        needed = True
        reason = (
            f"Needed. No Markovian (Lindblad) model does as well for its number of parameters "
            f"(rms {best.rms:.2g}, against {check.rms:.2g} for this fit), even with "
            "faulty pulses. A frequency that drifts during the runs counts as memory."
            + " This model does not describe the runs in full either."
            * (not check.fits)
        )
    return Memory(needed, reason, explanations)
