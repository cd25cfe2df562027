"""Which learners compete for runs, in what order, and what each hands to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from memkern.ansatz.embedding import Embedding
from memkern.errors import InputError
from memkern.learn.embedding.learner import EmbeddingLearner, MarkovLearner
from memkern.learn.registry import LEARNERS, learners_for
from memkern.learn.runs.lines import lines_left_by
from memkern.learn.runs.spins import SpinLearner
from memkern.learn.search import Learner, Search
from memkern.learn.trial import Trial
from memkern.model import NO_PULSES

_LINES = 4  # a line, its third harmonic and its third subharmonic look much alike
_CHANCE = 2.0  # standard errors of a correlation that are put down to chance


@dataclass(frozen=True)
class _Stage(Learner):
    """Runs the learner `ansatz`, and then draws what hints it can from the trials so far.

    Unless it `competes`, its trials serve as hints alone.
    """

    ansatz: Learner
    competes: bool = True

    takes_pulses = True

    def check(self, dimension: int) -> None:
        self.ansatz.check(dimension)

    def trials(self, search: Search) -> list[Trial]:
        found = self.ansatz.trials(search)
        if found:
            _judge_noise(search, min(found + search.trials, key=lambda trial: trial.squares))
        if isinstance(self.ansatz, MarkovLearner):
            _judge_rates(search)
        return found if self.competes else []

    def finish(self, trial: Trial, search: Search) -> Trial:
        return self.ansatz.finish(trial, search)


def _judge_noise(search: Search, best: Trial) -> None:
    """Tighten the misfit that counts as adequate.

    A misfit of a third of the noise hides in the scatter of χ², yet spoils predictions. It is
    smooth, though, so it shows in the correlation of neighbouring residuals.
    """
    hints, smooth = search.hints, best.correlation - _CHANCE / np.sqrt(best.count)
    if search.observations.error is None:
        # The rough part of the residuals is the best guess at the noise.
        search.hints = replace(hints, noise=best.rms * np.sqrt(max(1 - best.correlation, 1e-3)))
    elif 0 < smooth < 0.2:  # a larger misfit is plain in χ², and is not smooth throughout
        search.hints = replace(hints, squares=min(hints.squares, best.squares * (1 - smooth)))


def _judge_rates(search: Search) -> None:
    """Take the decay from the fit without memory, and scan for the lines that it misses."""
    hints, plain = search.hints, search.hints.lindblad
    assert plain is not None
    decay = max(-np.trace(plain.model.real_generator) / 3, hints.decay / 4)
    lines = [] if search.adequate(plain) else lines_left_by(plain, _LINES)
    rate = max([hints.rate, *(line.frequency for line in lines[:1])])
    search.hints = replace(hints, decay=decay, rate=rate)


def learners_for_runs(ansatz: object, options: dict[str, object]) -> Sequence[Learner]:
    """The stages of a fit to runs. The first is always a plain Lindblad equation."""
    asked = learners_for(ansatz, options)
    able = [learner for learner in asked if learner.takes_pulses]
    if not able:
        raise InputError(f"This ansatz cannot be fitted to runs with pulses. {NO_PULSES}")
    structure = getattr(able[0].ansatz, "structure", None)
    plain = MarkovLearner(Embedding(1, structure))
    if len(asked) == 1 and getattr(asked[0].ansatz, "ancilla", None) == 1:
        return [_Stage(asked[0])]
    if len(asked) == 1 and asked != [LEARNERS["cp"]]:
        return [_Stage(plain, competes=False), _Stage(_Alone(asked[0]))]
    stages: list[Learner] = [plain]
    stages += [learner for learner in able if not isinstance(learner, EmbeddingLearner)]
    if structure is None:
        stages.append(SpinLearner(None))
    return [_Stage(stage) for stage in (*stages, _SmallEmbedding(Embedding(2, structure), 4))]


@dataclass(frozen=True)
class _Alone(_Stage):
    """A learner that the user asked for by name, so that it must not leave the field to others."""

    def trials(self, search: Search) -> list[Trial]:
        search.contested = False
        return self.ansatz.trials(search)


@dataclass(frozen=True)
class _SmallEmbedding(EmbeddingLearner):
    """A general ancilla of two levels. Under pulses, one more level would take minutes."""

    def trials(self, search: Search) -> list[Trial]:
        return [] if search.settled() else self._ladder(search, 2)
