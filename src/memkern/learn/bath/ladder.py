"""The search through shapes of bath. It is greedy: each step enlarges the result of the last."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from memkern.ansatz.bath.family import Sketch
from memkern.ansatz.bath.model import Baths
from memkern.ansatz.structure import Structure, as_structure, usual_structures
from memkern.learn.bath import starts
from memkern.learn.bath.fitting import Fitter, family_of, sketch_of
from memkern.learn.bath.scan import scan
from memkern.learn.ranking import standing
from memkern.learn.search import Start, descend_gradually, descend_roughly
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Flaw, Trial
from memkern.quantum import hermitian_basis

_TO_COMPARE = 0.2  # an error of truncation, as a share of the residuals, that still ranks rightly
_STARTING_ROWS = 80  # times the levels; most starts lead nowhere, so none may take long
_HOT_DEPTH = 10  # enough to recognise a bath whose strength equals its decay rate
_WITHIN_REACH = 30.0  # about what further descent can still gain, in the score
_STEP_ITERATIONS = 30  # with fewer than these left in the budget, a step cannot be finished
_WORTH_TRYING = 9.0  # a promised fall in χ² that noise alone gives in about one scan of twenty


class Ladder:
    """Fits baths of rising size, up to `most_terms`. `found` collects every trial."""

    def __init__(self, fitter: Fitter, ansatz: Baths, most_terms: int) -> None:
        self.fitter, self.ansatz, self.most_terms = fitter, ansatz, most_terms
        self.search = search = fitter.search
        self.hints, self.d = search.hints, search.observations.dimension
        # A symmetry that the guide cannot tell from none may still be broken, and a bath needs few
        # parameters to show it. So the search is general, and symmetries are tried at its end.
        self.structure = as_structure(ansatz.structure or "general", self.d)
        guide = self.hints.guide or self.hints.lindblad
        assert guide is not None
        self.guide = self.latest = guide
        self.empty, self.operators = starts.first_guess(guide.model, self.hints.rate)
        self.found: list[Trial] = []
        self._kept = 0  # how many of those came before the latest step

    def trials(self) -> list[Trial]:
        """Those of the size that the ansatz asks for."""
        # Each step adds a term, or one of two kinds of damping.
        steps = self.search.climb(range(self.most_terms + 2), self._step, self._finished)
        allowed = [trial for trial in steps if self._lacking(trial) == (0, 0)]
        if allowed and self.ansatz.structure is None:
            self._try_symmetries(min(allowed, key=standing))
        return [trial for trial in self.found if self._lacking(trial) == (0, 0)]

    def _lacking(self, trial: Trial) -> tuple[int, int]:
        """How many baths, and how many terms, the trial lacks of those that were asked for."""
        baths, terms = trial.settings["baths"], trial.settings["terms"]
        return (self.ansatz.baths or baths) - baths, (self.ansatz.terms or terms) - terms

    def _finished(self, steps: list[Trial]) -> bool:
        last = steps[-1]
        if self._lacking(last) != (0, 0):
            return False
        if len(steps) == 1:
            return last.rms < SMALL or self._beaten(last)
        before = steps[-2]
        if last.score >= before.score:
            return True
        # Against a smooth misfit every term gains a little, and spoils the spectrum for it. So it
        # has to gain a fifth, or half of a misfit that is too small to see.
        enough = 0.5 if before.rms < 10 * SMALL else 0.8
        trimmed = last.correlation > 0.5 and last.rms > enough * before.rms
        if trimmed and not any(self._lacking(before)):
            for trial in self.found[self._kept :]:
                trial.flaw = Flaw("only trims a smooth misfit", np.inf)
            return True
        return self.search.adequate(last) or last.rms < SMALL

    def _beaten(self, trial: Trial) -> bool:
        """Whether another physical model fits already, and this bath does not."""
        search = self.search
        return search.contested and search.settled() and not search.adequate(trial)

    def _step(self, index: int, best: Trial | None) -> Trial:
        if index == 0:
            return self._first_step()
        self._kept = len(self.found)
        spent = self.fitter.affordable(self.latest) < _STEP_ITERATIONS
        if spent and not any(self._lacking(self.latest)):
            return self.latest  # no gain ends the climb
        jobs = list(self._larger(self.latest))
        return self._race(jobs, len(jobs)) if jobs else self.latest

    def _first_step(self) -> Trial:
        """One term: from the guide's suggestions, and from afar if there is time and need."""
        first = self._race(self._first_starts(), 4 + len(self.hints.lines))
        if self.search.contested or self._promising(first) or first.rms < 10 * SMALL:
            return first
        sketches = starts.far_afield(self.empty, self.search.rng)
        trials = [self.fitter.trial(one, self.structure, None, _HOT_DEPTH) for one in sketches]
        jobs = [partial(descend_gradually, one, self.hints.rate) for one in trials]
        self.latest = min(first, self._race(jobs, len(jobs)), key=lambda trial: trial.score)
        return self.latest

    def _promising(self, trial: Trial) -> bool:
        """A shallow hierarchy may leave half as much again as the noise."""
        return trial.rms < 1.5 * self.hints.noise

    def _race(self, jobs: Iterable[Start], batch: int) -> Trial:
        """Run the starts, take the two most promising shapes further, and return the better."""
        shapes: dict[str, Trial] = {}
        for end in self.search.multistart(jobs, batch, enough=self._promising):
            shapes.setdefault(end.description, end)
            self.fitter.charge(end, end.status.iterations)
        leading = min(map(standing, self.search.trials + self.found), default=np.inf)
        hopeless = leading + _WITHIN_REACH if self.search.contested else np.inf
        trials = sorted(shapes.values(), key=lambda trial: trial.score)
        trials[0] = self.fitter.converge(trials[0], _TO_COMPARE, 8, hopeless)
        # The truncation may have flattered the first, or wronged the runner-up.
        reach = _WITHIN_REACH * (1 if self.latest is self.guide else 3)
        if trials[1:] and trials[1].score < min(trials[0].score, hopeless) + reach:
            trials[1] = self.fitter.converge(trials[1], _TO_COMPARE, 8, hopeless)
        self.found += trials
        self.latest = min(trials[:2], key=lambda trial: trial.score)
        return self.latest

    def _first_starts(self) -> Iterator[Start]:
        yield from (self._start(one, self.guide) for one in self._with_lines(self.empty))
        scatters = [0.0, 0.5, 0.7]
        if self.search.contested:
            scatters = scatters[: 1 if self.search.settled() else 2]
        for scatter in scatters:
            for sketch in starts.first_baths(
                self.empty, self.operators[0], scatter, self.search.rng
            ):
                trial = self.fitter.trial(sketch, self.structure, self.guide)
                yield partial(descend_gradually, trial, self.hints.rate)

    def _with_lines(self, sketch: Sketch) -> Iterator[Sketch]:
        """The sketch with each of the lines that the hints suspect."""
        rate = self.hints.rate
        for frequency, width, weight in self.hints.lines:
            yield starts.with_classical_line(
                sketch, frequency / rate, width / rate, weight / rate**2
            )

    def _start(self, sketch: Sketch, like: Trial, depth: int | None = None) -> Start:
        quick = replace(self.fitter, most_rows=_STARTING_ROWS * self.d)
        return partial(descend_roughly, quick.trial(sketch, self.structure, like, depth))

    def _larger(self, trial: Trial) -> Iterator[Start]:
        """Starts with damping, one more term, or one more bath, where those might pay."""
        sketch, depth = sketch_of(trial), family_of(trial).depth
        lacking, misfit = self._lacking(trial), not self.search.adequate(trial)
        if lacking == (0, 0) and (damping := self._more_damping(sketch, misfit)):
            rate = 0.03 * self.hints.decay / self.hints.rate
            yield self._start(
                starts.with_damping(sketch, damping, rate, self.search.rng), trial, depth
            )
        if misfit and lacking == (0, 0):
            yield from (self._start(one, trial, depth) for one in starts.as_drude(sketch))
        if len(sketch.terms) >= self.most_terms:
            return
        # The new term must not be spent on making up for a shallower hierarchy. But deep ones of
        # several lines are slow, so those start at depth 3.
        shared_depth = depth if depth > 6 else min(depth, 3)
        old, new = [], []
        if lacking[0] == 0 or lacking[1] > lacking[0]:
            old = [coupling.operator for coupling in sketch.couplings]
        if lacking[0] > 0 or self.ansatz.baths is None:
            new = starts.unused_operators(sketch, [*self.operators, *hermitian_basis(self.d)[1:]])
            if misfit:
                yield from (self._start(one, trial) for one in self._with_lines(sketch))
        forced = lacking != (0, 0)
        for proposal in scan(self.fitter, trial, old + new)[:2]:
            if proposal.gain > _WORTH_TRYING or forced:
                yield from (
                    self._start(one, trial, shared_depth) for one in proposal.added_to(sketch)
                )
        # A cold bath has fast terms (Matsubara's), which are too broad for the scan.
        if old and misfit and not sketch.couplings[0].rotating:
            fastest = max(float(np.exp(values[0])) for _, values in sketch.terms)
            larger = starts.with_decay(sketch, old[0], max(3 * fastest, 2.0), 0.15)
            yield self._start(larger, trial, shared_depth)

    def _more_damping(self, sketch: Sketch, misfit: bool) -> Structure | None:
        """First relaxation and dephasing in the data's basis; then, for a qubit, any jumps."""
        plain = replace(self.structure, name="phase-covariant")
        if sketch.damping is None:
            return plain if misfit or self.d == 2 else None
        can_widen = self.d == 2 and sketch.damping != self.structure
        return self.structure if misfit and can_widen else None

    def _try_symmetries(self, best: Trial) -> None:
        """Refit the best with the highest symmetry that does not plainly spoil it."""
        for structure in usual_structures(self.d)[:-1]:
            sketch = sketch_of(best)
            if sketch.damping is not None and sketch.damping.name == "general":
                sketch = replace(sketch, damping=structure)
            start = self.fitter.trial(sketch, structure, best, family_of(best).depth)
            # With few trajectories, the best can have strayed from a symmetry that the data have.
            if start.squares < 1.3 * best.squares or structure == self.hints.structure:
                self.found.append(self.fitter.descend(start, 8))
                if self.found[-1].score < best.score:
                    return
