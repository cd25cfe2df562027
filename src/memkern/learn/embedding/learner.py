"""The completely positive learner: a Lindblad embedding, with its ancilla sized by the data."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from memkern._checks import Array, as_count
from memkern._parallel import progress_bar, run_jobs
from memkern.ansatz.embedding import Embedding, EmbeddingFamily
from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import Structure, usual_structures
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError, InputError
from memkern.learn.conclude import conclude
from memkern.learn.embedding.starts import (
    Trial,
    ancilla_charges,
    couple,
    descend,
    embedding_objective,
    enlarge,
    shake,
)
from memkern.learn.exponential.learner import Selection, select_exponential
from memkern.learn.result import Candidate, Fit
from memkern.learn.selection import QUIET, SETTLED, rank_entries
from memkern.quantum.lindblad import nearest_lindblad

_AUTOMATIC_LEVELS = 8  # of system ⊗ ancilla; an iteration costs their eighth power
_MOST_LEVELS = 12
_BATCH = 4


class EmbeddingSearch:
    """Multi-start searches, guided by the exponential fit to the same data.

    That fit is free of the constraint, so it tells the noise level, the symmetry, the time scale,
    and the misfit at which further starts can gain nothing.
    """

    def __init__(
        self, data: Trajectories, guide: Selection, seed: int, executor: Executor | None
    ) -> None:
        self.data, self.guide = data, guide
        self.executor, self.rng = executor, np.random.default_rng(seed)
        self.rate = self.guide.winner.typical_rate / data.times[-1]
        self.noise = self.guide.winner.noise
        self.later = np.linspace(1, 3, 60) * data.times[-1]
        self.decay = 4 * self.guide.winner.typical_decay / self.guide.winner.typical_rate

    def good_enough(self, trial: Trial, slack: int = 3) -> bool:
        """Whether the trial is so near the guide's misfit that a larger model could not pay.

        The allowance is the price of `slack` parameters, and what the guide's extra ones absorb.
        """
        guide = self.guide.winner
        allowance = slack * np.log(trial.count) + max(guide.parameters - trial.freedom, 0)
        limit = guide.squares + allowance * self.noise**2
        return bool(trial.squares <= max(limit, trial.count * SETTLED**2))

    def trial(self, family: EmbeddingFamily, parameters: Array, initial: Array) -> Trial:
        return Trial(self.data, family, parameters, initial, max(self.noise, 1e-3), self.decay)

    def descend(self, jobs: Sequence[tuple[Trial, bool]]) -> list[Trial]:
        """Descend part of the way from every start. The most promising comes first."""
        trials = [trial for trial in run_jobs(descend, jobs, self.executor) if trial is not None]
        if not trials:
            raise FitError("No start led to a usable Lindblad model. Try another seed.")
        return sorted(trials, key=lambda trial: trial.cost)

    def finish(self, trial: Trial, iterations: int) -> Trial:
        """Descend until a step gains a small part of one unit of χ², or of the smooth misfit."""
        for _ in range(4):
            noise = max(np.sqrt(trial.squares / trial.count), self.noise)
            tolerance = 0.1 / trial.count if noise < 2 * self.noise else 1e-2
            trial = replace(trial, noise=noise).advance(iterations, tolerance)
            if trial.squares / trial.count > (noise / 3) ** 2 or noise <= SETTLED:
                break
        return trial

    def settle(self, trial: Trial) -> Trial:
        """Give the winner the iterations that it still needs to converge."""
        return trial if trial.status.converged else self.finish(trial, 150)

    def markov(self, structure: Structure) -> Trial:
        family = EmbeddingFamily(structure, (0,), self.rate)
        jobs = []
        for choice in self.guide.seeds(structure):
            model, initial = choice.model(self.data.times[-1])
            local = nearest_lindblad(model.generator / self.rate)
            start = self.trial(family, shake(family, *local, 0.0, self.rng), initial)
            jobs += [(start, False), (start, True)]
        # A rotation through an unmeasured component leaves no trace in the guide's A.
        for _ in range(0 if self.data.seen[1:].all() else _BATCH):
            jobs.append((self.trial(family, shake(family, *local, 1.0, self.rng), initial), True))
        return self.finish(self.descend(jobs)[0], 40)

    def _start(self, smaller: Trial, levels: int, index: int) -> tuple[Trial, bool]:
        """Start number `index`: half grow from the smaller embedding, if it has an ancilla."""
        structure, window = smaller.family.structure, self.data.times[-1]
        options = ancilla_charges(structure, levels)
        inherited = [q for q in options if q[: smaller.family.levels] == smaller.family.charges]
        if smaller.family.levels > 1 and inherited and index % 4 < 2:
            family = EmbeddingFamily(structure, inherited[index % len(inherited)], self.rate)
            return self.trial(family, enlarge(family, smaller, self.rng), smaller.initial), False
        model, initial = self.guide.winner.model(window)
        family = EmbeddingFamily(structure, options[index % len(options)], self.rate)
        return self.trial(family, couple(family, model, window, self.rng), initial), True

    def embed(self, smaller: Trial, levels: int, starts: int) -> Trial:
        """The best embedding with this many levels, from starts in batches until one is enough."""
        found: list[Trial] = []
        for first in range(0, starts, _BATCH):
            batch = range(first, min(first + _BATCH, starts))
            jobs = [self._start(smaller, levels, index) for index in batch]
            found.append(self.finish(self.descend(jobs)[0], 40))
            least = sorted(trial.squares for trial in found)
            if self.good_enough(found[-1]):
                if self._departure(found[-1]) <= self.noise:
                    break
            elif len(least) > 1 and least[1] < 1.01 * least[0]:
                break
        adequate = [trial for trial in found if self.good_enough(trial)]
        return min(adequate, key=self._departure) if adequate else min(found, key=lambda t: t.cost)

    def _ahead(self, trial: Trial) -> Array:
        return trial.family.maps(trial.parameters, self.later) @ trial.initial.T

    def _departure(self, trial: Trial) -> float:
        """The rms distance from the guide's forecast, where noisy but complete data back that.

        An ancilla can hide a slow mode that costs nothing in the window and spoils the forecast.
        """
        guide = self.guide.winner
        if self.noise < QUIET or not guide.complete:
            return 0.0
        model, initial = guide.model(self.data.times[-1])
        return float(
            np.sqrt(np.mean((self._ahead(trial) - model.real_maps(self.later) @ initial.T) ** 2))
        )

    def consensus(self, smaller: Trial, levels: int, starts: int, slack: int) -> Trial:
        """Of the embeddings that fit well enough, the one whose forecast is the most typical.

        Sparse data admit several that noise cannot tell apart. The least misfit among them is a
        matter of chance, while the one nearest their median forecast barely depends on the starts.
        """
        trials = self.descend([self._start(smaller, levels, index) for index in range(starts)])
        finished = [self.finish(trial, 30) for trial in trials]
        adequate = [trial for trial in finished if self.good_enough(trial, slack)] or finished[:1]
        forecasts = np.array([self._ahead(trial) for trial in adequate])
        distances = np.sum((forecasts - np.median(forecasts, axis=0)) ** 2, axis=(1, 2, 3))
        return adequate[int(np.argmin(distances))]


def conclude_embedding(
    winner: Trial, imposed: bool, candidates: Sequence[Candidate], reason: str
) -> Fit:
    """The :class:`Fit` of a finished trial. `imposed` says that the user chose its structure."""
    family = winner.family
    return conclude(
        winner.data,
        partial(embedding_objective, family, winner.noise, winner.decay),
        winner.parameters,
        winner.initial,
        winner.status,
        assumed=family.structure.basis if imposed else None,
        degrees_of_freedom=winner.freedom,
        candidates=candidates,
        reason=reason,
        settings={
            "ansatz": "markov" if family.levels == 1 else "cp",
            "structure": str(family.structure),
            "ancilla": family.levels,
        },
    )


def fit_embedding(
    data: Trajectories,
    ansatz: Embedding,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    starts: int | None = None,
) -> Fit:
    """Fit a Lindblad embedding, with at most `starts` starts for each size of ancilla."""
    d, fixed = data.dimension, ansatz.ancilla
    if fixed is not None and fixed > 1 and d * fixed > _MOST_LEVELS:
        raise InputError(
            f"ancilla={fixed} gives {d * fixed} levels in all, and the limit is {_MOST_LEVELS}. "
            "Use a smaller ancilla, or ansatz='exponential'."
        )
    starts = None if starts is None else as_count(starts, "starts")
    imposed = ansatz.structure is not None
    largest = fixed or max(_AUTOMATIC_LEVELS // d, 1)
    with progress_bar("fitting", 1 + largest, progress) as bar:
        guide = Exponential(0 if fixed == 1 else None, ansatz.structure)
        search = EmbeddingSearch(data, select_exponential(data, guide, executor), seed, executor)
        bar.update()
        structures = [search.guide.winner.structure]
        if largest == 1 and not imposed:
            structures = usual_structures(d)
        trials = [search.markov(structure) for structure in structures]
        for levels in range(2, largest + 1):
            bar.update()
            if fixed is None and search.good_enough(trials[-1]):
                break
            allowed = starts or (16 if d * levels <= 4 else 8 if d * levels <= 6 else 2)
            trials.append(search.embed(trials[-1], levels, allowed))
            if fixed is None and levels > 2 and trials[-1].score > trials[-2].score:
                break
        first = min((t for t in trials if fixed in (None, t.family.levels)), key=lambda t: t.score)
        winner = search.settle(first)
    others = [t.entry() for t in trials if t is not first and fixed in (None, t.family.levels)]
    candidates, reason = rank_entries(winner.entry(), others) if others else ([], "")
    return conclude_embedding(winner, imposed, candidates, reason)
