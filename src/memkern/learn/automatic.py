"""The default: exponentials, or a small Lindblad model where the data alone decide too little."""

from concurrent.futures import Executor
from dataclasses import replace

from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import usual_structures
from memkern.data.trajectories import Trajectories
from memkern.learn.embedding.learner import EmbeddingSearch, conclude_embedding
from memkern.learn.embedding.starts import Trial
from memkern.learn.exponential.learner import conclude_exponential, select_exponential
from memkern.learn.exponential.positivity import kernel_grows
from memkern.learn.result import Fit
from memkern.learn.selection import QUIET, rank_entries

_STARTS = 12
_SLACK = 5  # the misfit forgiven a physical model, as the price of so many parameters
_CAPACITY = 12  # the exponentials in the kernel of a qubit with a two-level ancilla


def _small_embeddings(search: EmbeddingSearch, imposed: bool) -> list[Trial]:
    """Lindblad models worth comparing with the exponential fit, the most promising last."""
    data, guide = search.data, search.guide.winner
    unmeasured = int((~data.seen[1:]).sum())
    noisy = guide.noise > QUIET
    if data.dimension != 2 or (guide.complete and not unmeasured) or guide.order > _CAPACITY:
        return []
    trials = []
    # What looks like memory may be no more than a rotation through an unmeasured component.
    if 0 < guide.order <= unmeasured and not imposed:
        trials = [min(map(search.markov, usual_structures(2)), key=lambda trial: trial.score)]
    if noisy and not (trials and search.good_enough(trials[0])):
        trials.append(search.markov(guide.structure))
        if guide.order and not search.good_enough(trials[-1]):
            trials.append(search.consensus(trials[-1], 2, _STARTS, _SLACK))
    return trials


def fit_automatic(
    data: Trajectories,
    ansatz: Exponential,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit exponentials, and fall back on complete positivity for what incomplete data leave open.

    With too few initial states or components, exponentials fill the gaps arbitrarily and leave slow
    rates loose. A Lindblad model that fits as well fills them physically, and usually forecasts
    better, so it is preferred whatever its count of parameters.
    """
    imposed = ansatz.structure is not None
    selection = select_exponential(data, ansatz, executor, progress)
    search = EmbeddingSearch(data, selection, seed, executor)
    trials = _small_embeddings(search, imposed) if ansatz.order is None else []
    entries = [trial.entry() for trial in trials]
    if trials and search.good_enough(trials[-1], _SLACK if trials[-1].family.levels > 1 else 3):
        winner = search.settle(trials[-1])
        if winner.status.converged and not kernel_grows(
            winner.family.model(winner.parameters), data.times[-1]
        ):
            flaw = "fits about as well, but need not be physical"
            rivals = [replace(entry, flaw=entry.flaw or flaw) for entry in selection.rivals()]
            candidates, _ = rank_entries(winner.entry(), rivals + entries[:-1])
            reason = (
                f"Chose {winner.entry().description}. The data are incomplete, and this completely "
                "positive model fits them about as well as the best sum of exponentials "
                f"({selection.winner.entry().description})."
            )
            return conclude_embedding(winner, imposed, candidates, reason)
    entries = [replace(entry, flaw="leaves larger residuals") for entry in entries]
    return conclude_exponential(data, selection, imposed, entries)
