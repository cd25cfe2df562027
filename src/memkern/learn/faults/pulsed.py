"""The verdict on memory for runs, whose candidates all have the errors of the apparatus fitted."""

import numpy as np

from memkern.learn.faults.verdict import DECISIVE, Memory
from memkern.learn.ranking import Ranking
from memkern.learn.residuals import ResidualCheck
from memkern.learn.thresholds import STRONG

_BAD_RUNS = 3  # the runs that favour memory most are left out, in case they are faulty


def judge_runs(ranking: Ranking, check: ResidualCheck) -> Memory:
    """Compare the winner, whose residuals `check` describes, with the best Lindblad candidate."""
    winner = ranking.winner
    plain = [one for one in (winner, *ranking.rivals) if one.settings.get("ansatz") == "markov"]
    if not plain:
        return Memory(None, "Undecided. No model without memory was tried. Use the default ansatz.")
    rival = min(plain, key=lambda one: one.squares)
    own, other = (one.observations.residuals(one.family, one.point) for one in (winner, rival))
    gains = np.sort(other**2 - own**2, axis=None)[:-_BAD_RUNS]
    price = max(winner.freedom - rival.freedom, 0) * np.log(winner.count)
    lead = 0.0 if plain[0] is winner else gains.sum() / winner.noise**2 - price
    if lead >= DECISIVE:
        return Memory(
            True,
            f"Needed. The best Markovian (Lindblad) fit leaves residuals "
            f"{rival.rms / winner.rms:.2g} times as large, with the same errors of the apparatus "
            "allowed. A frequency that drifts during the runs counts as memory.",
        )
    if lead < STRONG and check.fits:
        return Memory(False, "Not needed. A Lindblad equation explains the runs.")
    return Memory(
        None,
        "Undecided. No model with memory is clearly better than a Lindblad equation, and that does "
        "not settle the matter. Measure a Ramsey fringe and an echo over the same delays.",
    )
