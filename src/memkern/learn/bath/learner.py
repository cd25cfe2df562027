"""The bath learner: one term first, then more terms, baths or damping for as long as they pay."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from memkern.ansatz.bath.model import Baths
from memkern.ansatz.exponential import Exponential
from memkern.errors import AccuracyWarning, FitError, InputError
from memkern.learn.bath import starts
from memkern.learn.bath.fitting import Fitter, family_of, sketch_of
from memkern.learn.bath.ladder import Ladder
from memkern.learn.cautions import Caution, Code
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.search import Learner, Search
from memkern.learn.thresholds import SMALL, STRONG
from memkern.learn.trial import Trial

_MOST_LEVELS = 4  # the rows of a hierarchy grow as the square of this
# The most rows, where baths compete with other models and where they were asked for. An iteration
# then takes a quarter of a second, or a second.
_CONTESTED_ROWS, _MOST_ROWS = 300, 500
_CONTESTED_VALUES = 100_000  # so many fix free exponentials as well as a bath's constraints would
_CONTESTED_TERMS, _MOST_TERMS = 2, 4
_CONTESTED_BUDGET, _BUDGET = 700.0, 6000.0  # about two seconds, and twenty

# Errors of truncation, as a share of the residuals. The first moves the winner's parameters by less
# than their standard errors, and the second earns a caution.
_HARMLESS, _HARMFUL = 0.07, 0.5
_JUST_TOO_FAST = 3.0  # a decay this many times faster than the system is nearly white to it


@dataclass(frozen=True)
class BathLearner(Learner):
    """Fits a Hamiltonian, Gaussian baths and, if the data ask for them, Lindblad terms."""

    ansatz: Baths

    takes_pulses = True

    def guides(self) -> Sequence[Learner]:
        return [ExponentialLearner(Exponential(None, self.ansatz.structure))]

    def check(self, dimension: int) -> None:
        if dimension > _MOST_LEVELS:
            raise InputError(
                f"A bath can be fitted to at most {_MOST_LEVELS} levels, but the data have "
                f"{dimension}. Use ansatz='exponential'."
            )

    def trials(self, search: Search) -> list[Trial]:
        d = search.observations.dimension
        # A bath of one term may still beat an ancilla that fits, having fewer parameters.
        rival = any(trial.settings.get("ansatz") == "cp" for trial in search.trials)
        if search.contested and ((search.settled() and not rival) or d > _MOST_LEVELS):
            return []
        large = d == _MOST_LEVELS or search.observations.count > _CONTESTED_VALUES
        if search.contested and search.hints.guide and large:
            search.remarks.append("A bath was not tried, to save time. Ask for ansatz='bath'.")
            return []
        most = _CONTESTED_TERMS + (search.hints.guide is None) if search.contested else _MOST_TERMS
        most = self.ansatz.terms or max(most, self.ansatz.baths or 1)
        found = Ladder(_fitter(search), self.ansatz, most).trials()
        if not found:
            raise FitError("No model with so many baths and terms could be fitted. Ask for fewer.")
        return found

    def finish(self, trial: Trial, search: Search) -> Trial:
        fitter = _fitter(search)
        winner = _strongest_first(fitter.converge(trial, _HARMLESS, 60), fitter)
        with suppress(*BREAKDOWNS):  # the bands can do without it
            winner.variant = _with_white_resolved(winner, fitter)
        winner.cautions = tuple(_cautions(winner, fitter))
        if self.ansatz.structure is not None:
            winner.assumed = family_of(winner).structure.basis
        return winner


def _strongest_first(trial: Trial, fitter: Fitter) -> Trial:
    """The same model, with the strongest bath first."""
    family, sketch = family_of(trial), sketch_of(trial)
    baths = family.baths(trial.point.parameters)
    order = np.argsort([-np.abs([bath.emission, bath.absorption]).sum() for bath in baths])
    if np.all(np.diff(order) > 0):
        return trial
    sketch = replace(sketch, couplings=tuple(sketch.couplings[i] for i in order))
    return replace(fitter.trial(sketch, family.structure, trial, family.depth), status=trial.status)


def _with_white_resolved(trial: Trial, fitter: Fitter) -> Trial | None:
    """A refit in which the largest white noise is a fast decay, if the data allow that.

    White noise acts through A. But no real bath is white, and its fast part is in the kernel.
    The data cannot tell the two apart, so the bands must cover both.
    """
    family, sketch = family_of(trial), sketch_of(trial)
    whites = [bath.white / family.rate for bath in family.baths(trial.point.parameters)]
    index = int(np.argmax(whites))
    if not whites[index] or trial.noise < SMALL:
        return None
    slow = [np.exp(values[0]) for _, values in sketch.couplings[index].terms]
    rate = _JUST_TOO_FAST * max(*slow, np.ptp(np.linalg.eigvalsh(sketch.hamiltonian)))
    for _ in range(2):
        resolved = starts.with_white_resolved(sketch, index, rate, whites[index])
        start = fitter.trial(resolved, family.structure, trial, family.depth)
        # The new term is held as it is, and the old ones make room for it.
        before = sum(len(one.terms) for one in sketch.couplings[: index + 1])
        new = np.flatnonzero(family_of(start).names == "log_decay")[before]
        lower, upper = (np.array(limit) for limit in start.objective.limits)
        lower[new : new + 4] = upper[new : new + 4] = start.x[new : new + 4]
        start.objective = replace(start.objective, limits=(lower, upper))
        variant = start.descend(3, 1 / trial.count)
        if variant.squares < trial.squares + 2 * STRONG * trial.noise**2:
            return variant
        rate *= 2
    return None


def _cautions(trial: Trial, fitter: Fitter) -> list[Caution]:
    """One if the truncation still matters, which only the limit on size can have caused."""
    family = family_of(trial)
    other = fitter.deeper(trial) or fitter.trial(
        sketch_of(trial), family.structure, trial, max(family.depth - 1, 1)
    )
    # The step from a shallower hierarchy is several times the error that is left.
    change = trial.distance(other) / (1 if family_of(other).depth > family.depth else 4)
    if change <= _HARMFUL * max(trial.rms, SMALL):
        return []
    text = (
        f"The bath's hierarchy is cut at depth {family.depth}, which still moves the fitted values "
        f"by about {change:.1g}. The model fits as it stands, but its baths are not reliable. "
    )
    text += (
        "Fit with ansatz='bath', which goes deeper."
        if fitter.search.contested
        else "Ask for fewer terms."
    )
    return [Caution(Code.UNRESOLVED, text, None if fitter.search.contested else AccuracyWarning)]


def _fitter(search: Search) -> Fitter:
    if not search.contested:
        return Fitter(search, _MOST_ROWS, _BUDGET)
    # Without a guide nothing else is likely to fit, so the baths get more time.
    return Fitter(search, _CONTESTED_ROWS, _CONTESTED_BUDGET * (1 if search.hints.guide else 2))
