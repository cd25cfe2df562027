"""The completely positive learner: a Lindblad embedding, with its ancilla sized by the data."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from memkern._checks import Array, as_count
from memkern._parallel import progress_bar, run_jobs
from memkern.ansatz.embedding import Embedding, EmbeddingFamily, describe_ancilla
from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import Structure, as_structure, usual_structures
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError, InputError
from memkern.learn.conclude import conclude
from memkern.learn.embedding_starts import (
    Trial,
    ancilla_charges,
    couple,
    descend,
    embedding_objective,
    enlarge,
    shake,
)
from memkern.learn.exponential import select_exponential
from memkern.learn.result import Fit
from memkern.learn.selection import PRECISION, Entry, rank_entries
from memkern.quantum.lindblad import nearest_lindblad

_AUTOMATIC_LEVELS = 8  # of system ⊗ ancilla; an iteration costs their eighth power
_MOST_LEVELS = 12
_BATCH = 4


class _Search:
    """Multi-start searches, guided by the exponential fit to the same data.

    That fit is free of the constraint, so it tells the noise level, the symmetry, the time scale,
    and the misfit at which further starts can gain nothing.
    """

    def __init__(
        self, data: Trajectories, ansatz: Embedding, seed: int, executor: Executor | None
    ) -> None:
        self.data, self.executor, self.rng = data, executor, np.random.default_rng(seed)
        order = 0 if ansatz.ancilla == 1 else None
        self.guide = select_exponential(data, Exponential(order, ansatz.structure), executor)
        self.rate = self.guide.winner.typical_rate / data.times[-1]
        self.noise = self.guide.winner.noise

    def good_enough(self, trial: Trial) -> bool:
        """Whether the trial is so near the guide's misfit that a larger model could not pay.

        The allowance is the price of a few parameters, and what the guide's extra ones absorb.
        """
        guide = self.guide.winner
        allowance = (
            3 * np.log(trial.count) + max(guide.parameters - trial.freedom, 0)
        ) * self.noise**2
        return trial.squares <= max(guide.squares + allowance, trial.count * PRECISION**2)

    def trial(self, family: EmbeddingFamily, parameters: Array, initial: Array) -> Trial:
        return Trial(self.data, family, parameters, initial, max(self.noise, 1e-3))

    def best(self, jobs: Sequence[tuple[Trial, bool]]) -> Trial:
        """Descend from every start, and finish the most promising."""
        trials = [trial for trial in run_jobs(descend, jobs, self.executor) if trial is not None]
        if not trials:
            raise FitError("No start led to a usable Lindblad model. Try another seed.")
        return self.finish(min(trials, key=lambda trial: trial.squares), 40)

    def finish(self, trial: Trial, iterations: int) -> Trial:
        """Descend until a step gains a small part of one unit of χ², or of the smooth misfit."""
        for _ in range(4):
            noise = max(np.sqrt(trial.squares / trial.count), self.noise)
            tolerance = 0.1 / trial.count if noise < 2 * self.noise else 3e-3
            trial = replace(trial, noise=noise).advance(iterations, tolerance)
            if trial.squares / trial.count > (noise / 3) ** 2 or noise <= PRECISION:
                break
        return trial

    def markov(self, structure: Structure) -> Trial:
        family = EmbeddingFamily(structure, (0,), self.rate)
        jobs = []
        for choice in self.guide.seeds(structure):
            model, initial = choice.model(self.data.times[-1])
            start = shake(family, *nearest_lindblad(model.generator / self.rate), self.rng)
            jobs += [(self.trial(family, start, initial), gradual) for gradual in (False, True)]
        return self.best(jobs)

    def embed(self, smaller: Trial, levels: int, starts: int) -> Trial:
        """The best embedding with this many levels, from starts in batches until one is enough."""
        structure = smaller.family.structure
        model, initial = self.guide.winner.model(self.data.times[-1])
        options = ancilla_charges(structure, levels)
        inherited = [q for q in options if q[: smaller.family.levels] == smaller.family.charges]
        found: list[Trial] = []
        for first in range(0, starts, _BATCH):
            jobs = []
            for index in range(first, min(first + _BATCH, starts)):
                if smaller.family.levels > 1 and inherited and index % 4 < 2:
                    family = EmbeddingFamily(
                        structure, inherited[index % len(inherited)], self.rate
                    )
                    jobs.append(
                        (
                            self.trial(family, enlarge(family, smaller, self.rng), smaller.initial),
                            False,
                        )
                    )
                else:
                    family = EmbeddingFamily(structure, options[index % len(options)], self.rate)
                    jobs.append(
                        (
                            self.trial(
                                family,
                                couple(family, model, self.data.times[-1], self.rng),
                                initial,
                            ),
                            True,
                        )
                    )
            found.append(self.best(jobs))
            least = sorted(trial.squares for trial in found)
            if self.good_enough(found[-1]) or (len(least) > 1 and least[1] < 1.01 * least[0]):
                break
        return min(found, key=lambda trial: trial.squares)


def _entry(trial: Trial) -> Entry:
    description = f"{trial.family.structure}, {describe_ancilla(trial.family.levels)}"
    return Entry(description, trial.freedom, trial.squares, trial.count)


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
    imposed = None if ansatz.structure is None else as_structure(ansatz.structure, d)
    largest = fixed or max(_AUTOMATIC_LEVELS // d, 1)
    with progress_bar("fitting", 1 + largest, progress) as bar:
        search = _Search(data, ansatz, seed, executor)
        bar.update()
        structures = [search.guide.winner.structure]
        if largest == 1 and imposed is None:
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
        winner = first if first.status.converged else search.finish(first, 150)
    others = [_entry(t) for t in trials if t is not first and fixed in (None, t.family.levels)]
    candidates, reason = rank_entries(_entry(winner), others)
    family = winner.family
    return conclude(
        data,
        partial(embedding_objective, family, winner.noise),
        winner.parameters,
        winner.initial,
        winner.status,
        assumed=None if imposed is None else imposed.basis,
        degrees_of_freedom=winner.freedom,
        candidates=candidates if others else (),
        reason=reason if others else "",
        settings={
            "ansatz": "markov" if fixed == 1 else "cp",
            "structure": str(family.structure),
            "ancilla": family.levels,
        },
    )
