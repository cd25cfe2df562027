"""The bath learner: one term first, then more terms, baths or damping for as long as they pay."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from memkern._checks import Array
from memkern.ansatz.bath.family import Sketch
from memkern.ansatz.bath.model import Baths
from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import Structure, as_structure, usual_structures
from memkern.errors import AccuracyWarning, FitError, InputError
from memkern.learn.bath import starts
from memkern.learn.bath.fitting import Fitter, family_of, sketch_of
from memkern.learn.cautions import Caution, Code
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.ranking import standing
from memkern.learn.search import Learner, Search, Start, descend_gradually, descend_roughly
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial

_MOST_LEVELS = 4  # the rows of a hierarchy grow as the square of this
# The most rows, where baths compete with other models and where they were asked for. An iteration
# then takes a quarter of a second, or two seconds.
_CONTESTED_ROWS, _MOST_ROWS = 300, 700
_CONTESTED_TERMS, _MOST_TERMS = 2, 4
_CONTESTED_BUDGET, _BUDGET = 700.0, 20_000.0  # about two seconds, and a minute

# The error of truncation that is accepted, as a share of the residuals. The first ranks candidates
# rightly. The second moves the winner's parameters by less than their standard errors.
_TO_COMPARE, _TO_FINISH = 0.2, 0.05
_TRUNCATED = 0.5  # an error above this share earns a caution

_STEP_ITERATIONS = 40  # with fewer than these left, a further step cannot be finished
_WITHIN_REACH = 30.0  # about what further descent can still gain, in the score


@dataclass(frozen=True)
class BathLearner(Learner):
    """Fits a Hamiltonian, Gaussian baths and, if the data ask for them, Lindblad terms."""

    ansatz: Baths

    takes_pulses = True

    def guides(self) -> Sequence[Learner]:
        return [ExponentialLearner(Exponential(None, self.ansatz.structure))]

    def trials(self, search: Search) -> list[Trial]:
        d = search.observations.dimension
        if search.contested and (search.settled() or d > _MOST_LEVELS):
            return []
        if d > _MOST_LEVELS:
            raise InputError(
                f"A bath can be fitted to at most {_MOST_LEVELS} levels, but the data have {d}. "
                "Use ansatz='exponential'."
            )
        found = _Ladder(search, self.ansatz).trials()
        wanted = (self.ansatz.baths, self.ansatz.terms)
        found = [
            trial
            for trial in found
            if wanted[0] in (None, trial.settings["baths"])
            and wanted[1] in (None, trial.settings["terms"])
        ]
        if not found:
            raise FitError("No model with so many baths and terms could be fitted. Ask for fewer.")
        return found

    def finish(self, trial: Trial, search: Search) -> Trial:
        fitter = _fitter(search)
        winner = fitter.converge(trial, _TO_FINISH, 60)
        winner.cautions = tuple(_cautions(winner, fitter))
        if self.ansatz.structure is not None:
            winner.assumed = family_of(winner).structure.basis
        return winner


def _cautions(trial: Trial, fitter: Fitter) -> list[Caution]:
    """One if the truncation still matters, which only the limit on size can have caused."""
    family = family_of(trial)
    other = fitter.deeper(trial) or fitter.trial(
        sketch_of(trial), family.structure, trial, max(family.depth - 1, 1)
    )
    # The step from a shallower hierarchy is several times the error that is left.
    change = trial.distance(other) / (1 if family_of(other).depth > family.depth else 4)
    if change <= _TRUNCATED * max(trial.rms, SMALL):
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


class _Ladder:
    """The search through shapes of bath. It is greedy: each step enlarges the best so far."""

    def __init__(self, search: Search, ansatz: Baths) -> None:
        self.search, self.ansatz, self.fitter = search, ansatz, _fitter(search)
        self.rng, self.hints, d = search.rng, search.hints, search.observations.dimension
        # A symmetry that the guide cannot tell from none may still be broken, and a bath needs few
        # parameters to show it. So the search is general, and symmetries are tried at its end.
        self.structure = as_structure(ansatz.structure or "general", d)
        guide = self.hints.guide or self.hints.lindblad
        assert guide is not None
        self.guide = guide
        self.empty, self.operators = starts.first_guess(guide.model, self.hints.rate)
        self.found: list[Trial] = []

    def trials(self) -> list[Trial]:
        most = self.ansatz.terms or max(
            _CONTESTED_TERMS + (self.hints.guide is None) if self.search.contested else _MOST_TERMS,
            self.ansatz.baths or 1,
        )
        self.most_terms = most
        self.search.climb(range(most + 2), self._step, self._finished)
        if self.ansatz.structure is None:
            self._try_symmetries(min(self._allowed(self.found), key=lambda trial: trial.score))
        return self.found

    def _short_of(self, trial: Trial) -> tuple[int, int]:
        """How many baths, and how many terms, the trial lacks of those that were asked for."""
        baths, terms = trial.settings["baths"], trial.settings["terms"]
        return (self.ansatz.baths or baths) - baths, (self.ansatz.terms or terms) - terms

    def _allowed(self, trials: list[Trial]) -> list[Trial]:
        return [trial for trial in trials if self._short_of(trial) == (0, 0)] or trials[-1:]

    def _finished(self, steps: list[Trial]) -> bool:
        last = steps[-1]
        if self._short_of(last) != (0, 0):
            return False
        if (
            self.fitter.affordable(last) < _STEP_ITERATIONS
            or self.search.adequate(last)
            or last.rms < SMALL / 3
        ):
            return True
        if len(steps) == 1:
            return False
        # Against a plain misfit every term gains a little, so it has to gain a fifth.
        enough = 0.8 if last.correlation > 0.5 else 1.0
        return last.score > steps[-2].score or last.rms > enough * steps[-2].rms

    def _step(self, index: int, best: Trial | None) -> Trial | None:
        if best is None:
            return self._race(self._first_starts(), batch=4 + len(self.hints.lines))
        jobs = list(self._larger(self.latest))
        return self._race(iter(jobs), len(jobs)) if jobs else None

    def _race(self, jobs: Iterator[Start], batch: int) -> Trial:
        """Run the starts, take the most promising shapes further, and return the best."""
        shapes: dict[str, Trial] = {}
        for end in self.search.multistart(jobs, batch, enough=self._promising):
            shapes.setdefault(end.description, end)
            self.fitter.charge(end, end.status.iterations)
        first, *others = sorted(shapes.values(), key=lambda trial: trial.score)
        leading = min(map(standing, self.search.trials + self.found), default=np.inf)
        hopeless = leading + _WITHIN_REACH if self.search.contested else np.inf
        best = self.fitter.converge(first, _TO_COMPARE, 8, hopeless)
        self.found.append(best)
        for trial in others:
            # The truncation may have flattered the first, or wronged the runner-up.
            if trial is others[0] and trial.score < min(best.score, hopeless) + _WITHIN_REACH:
                trial = self.fitter.converge(trial, _TO_COMPARE, 8, hopeless)
                best = min(best, trial, key=lambda one: one.score)
            self.found.append(trial)
        self.latest = best
        return best

    def _promising(self, trial: Trial) -> bool:
        return trial.rms < 1.5 * self.hints.noise

    def _start(self, sketch: Sketch, like: Trial, structure: Structure | None = None) -> Start:
        if like is self.guide:
            trial = self.fitter.trial(sketch, structure or self.structure, like)
            return partial(descend_gradually, trial, self.hints.rate)
        depth = None
        if max(family_of(like).caps) > 6:  # a hot bath is not itself on a shallow hierarchy
            depth = family_of(like).depth
        return partial(
            descend_roughly, self.fitter.trial(sketch, structure or self.structure, like, depth)
        )

    def _new_baths(
        self, sketch: Sketch, like: Trial, operator: Array, scatter: float
    ) -> Iterator[Start]:
        for one in starts.with_new_bath(sketch, operator, self.rng, scatter):
            yield self._start(one, like)
        strength = float(np.linalg.norm(operator) / np.sqrt(len(operator)))
        structure = self.structure
        if not sketch.couplings and self.hints.structure.name == "phase-covariant":
            structure = self.hints.structure
        if sketch.couplings and self.hints.structure.name != "phase-covariant":
            return
        yield self._start(starts.with_rotating_bath(sketch, strength, self.rng), like, structure)

    def _lines(self, sketch: Sketch, like: Trial) -> Iterator[Start]:
        rate = self.hints.rate
        for frequency, width, strength in self.hints.lines:
            one = starts.with_line(sketch, frequency / rate, width / rate, strength / rate**2)
            yield partial(descend_roughly, self.fitter.trial(one, self.structure, like))

    def _first_starts(self) -> Iterator[Start]:
        yield from self._lines(self.empty, self.guide)
        for scatter in (0.0, 0.5) if self.search.contested else (0.0, 0.5, 0.7):
            yield from self._new_baths(self.empty, self.guide, self.operators[0], scatter)

    def _larger(self, trial: Trial) -> Iterator[Start]:
        """Starts with one more term, one more bath, or damping."""
        sketch, d = sketch_of(trial), self.structure.dimension
        baths, terms = self._short_of(trial)
        if (baths, terms) == (0, 0) and (
            sketch.damping is None or (d == 2 and sketch.damping != self.structure)
        ):
            structure = (
                Structure("phase-covariant", d) if sketch.damping is None else self.structure
            )
            if self.structure.name == "phase-covariant":
                structure = self.structure
            rate = 0.3 * self.hints.decay / self.hints.rate
            damped = starts.with_damping(sketch, structure, rate, self.rng)
            own = family_of(trial)
            yield partial(
                descend_roughly, self.fitter.trial(damped, self.structure, trial, own.depth)
            )
        if len(sketch.terms) >= self.most_terms:
            return
        yield from self._lines(sketch, trial)
        if baths > 0 or self.ansatz.baths is None:
            for operator in self._other_operators(sketch):
                yield from self._new_baths(sketch, trial, operator, 0.2)
        if baths == 0 or terms > baths:
            for one in starts.with_new_term(sketch, self.rng):
                yield self._start(one, trial)

    def _other_operators(self, sketch: Sketch) -> list[Array]:
        """What the sketch's operators leave of the strongest ones that the guide shows."""
        left = []
        for operator in self.operators:
            for coupling in sketch.couplings:
                used = coupling.operator / np.linalg.norm(coupling.operator)
                operator = operator - used * np.vdot(used, operator)
            left.append((operator + operator.conj().T) / 2)
        return [max(left, key=lambda operator: float(np.linalg.norm(operator)))]

    def _try_symmetries(self, best: Trial) -> None:
        """Refit the best with each symmetry that does not plainly spoil it."""
        family = family_of(best)
        for structure in usual_structures(family.dimension)[:-1]:
            if structure == family.structure:
                return
            sketch = sketch_of(best)
            if sketch.damping is not None and sketch.damping.name == "general":
                sketch = replace(sketch, damping=structure)
            start = self.fitter.trial(sketch, structure, best, family.depth)
            if start.squares < 1.3 * best.squares:
                self.found.append(self.search.converge(start, 10))
                if self.found[-1].score < best.score:
                    return
