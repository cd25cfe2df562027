"""Which learners compete for runs, in what order, and what each hands to the next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from memkern.ansatz.embedding import Embedding
from memkern.ansatz.structure import Structure
from memkern.errors import InputError
from memkern.learn.bath.learner import BathLearner
from memkern.learn.embedding.learner import EmbeddingLearner, MarkovLearner
from memkern.learn.registry import LEARNERS, learners_for
from memkern.learn.runs.diagnostics import add_prior_penalties
from memkern.learn.runs.lines import lines_left_by
from memkern.learn.runs.observations import RunObservations
from memkern.learn.runs.spins import NEARLY, SpinLearner
from memkern.learn.runs.trains import TrainLearner
from memkern.learn.search import Learner, Search, Start
from memkern.learn.trial import Trial
from memkern.model import NO_PULSES

_LINES = 4  # a line, its third harmonic and its third subharmonic look much alike
_EMBEDDING_PARAMETERS = 20  # about how many more a general embedding has than its rivals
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
            add_prior_penalties(found + search.trials)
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
    search.hints = replace(hints, decay=decay, rate=rate, lines=[line[:3] for line in lines])


def learners_for_runs(
    ansatz: object, options: dict[str, object], seen: RunObservations
) -> Sequence[Learner]:
    """The stages of a fit to runs. The first is always a plain Lindblad equation."""
    asked = learners_for(ansatz, options)
    able = [learner for learner in asked if learner.takes_pulses]
    if not able:
        raise InputError(f"This ansatz cannot be fitted to runs with pulses. {NO_PULSES}")
    structure = getattr(able[0].ansatz, "structure", None)
    plain = _Plain(Embedding(1, structure))
    if len(asked) == 1 and getattr(asked[0].ansatz, "ancilla", None) == 1:
        return [_Stage(asked[0] if options.get("starts") else plain)]
    # Trains from one state, read in one basis, show the dephasing and nothing else.
    trains = seen.settings.trains is not None and structure in (None, "phase-covariant")
    spectroscopy = trains and len(seen.intended) == 1 and len(set(seen.runs.basis)) == 1
    baths: list[Learner] = [TrainLearner(None)] if trains else []
    general = [one for one in able if isinstance(one, BathLearner) and not spectroscopy]
    embeddings: list[Learner] = [SpinLearner(None, spectroscopy)] if structure is None else []
    if not (spectroscopy and embeddings):
        embeddings.append(_SmallEmbedding(Embedding(2, structure), starts=4))
    if len(asked) > 1:
        # A bath of one term shows cheaply whether baths are the right kind of model at all.
        baths += [replace(one, ansatz=replace(one.ansatz, terms=1)) for one in general]
        early, late = ([_LargerBaths(one, early=when) for one in general] for when in (True, False))
        order = (plain, *baths, *early, *embeddings[:1], *late, *embeddings[1:])
        return [_Stage(learner) for learner in order]
    if asked == [LEARNERS["cp"]]:
        return [_Stage(learner) for learner in (plain, *embeddings)]
    chosen = baths + general if asked == [LEARNERS["bath"]] else asked
    return [_Stage(plain, competes=False), *(_Stage(_Alone(learner)) for learner in chosen)]


@dataclass(frozen=True)
class _Alone(_Stage):
    """A learner that the user asked for by name, so that it takes its time."""

    def trials(self, search: Search) -> list[Trial]:
        search.contested = False
        return [] if search.settled() else self.ansatz.trials(search)


@dataclass(frozen=True)
class _LargerBaths(_Stage):
    """Baths of several terms: `early` if one term nearly fits, or later if it is still ahead."""

    early: bool = True

    def trials(self, search: Search) -> list[Trial]:
        leader = min(search.trials, key=lambda trial: trial.squares)
        nearly = leader.squares < NEARLY * search.hints.squares
        if leader.settings.get("ansatz") != "bath" or nearly != self.early:
            return []
        return self.ansatz.trials(search)


@dataclass(frozen=True)
class _Plain(MarkovLearner):
    """A plain Lindblad equation. The fringe gives its frequency, so one start is enough."""

    def _memoryless_starts(self, search: Search, structure: Structure) -> Iterator[Start]:
        _, gradual = super()._memoryless_starts(search, structure)
        yield gradual


@dataclass(frozen=True)
class _SmallEmbedding(EmbeddingLearner):
    """A general ancilla of two levels. Under pulses, one more level would take minutes."""

    def trials(self, search: Search) -> list[Trial]:
        hints, least = search.hints, min(trial.squares for trial in search.trials)
        price = _EMBEDDING_PARAMETERS * np.log(search.observations.count) * hints.noise**2
        return [] if search.settled() or least < hints.squares + price else self._ladder(search, 2)
