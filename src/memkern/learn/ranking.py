"""The one ranking: which trial wins, and why."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from memkern.learn.thresholds import STRONG
from memkern.learn.trial import Trial

_AS_GOOD = 2.0  # a lead below this is "not worth more than a bare mention" (Kass and Raftery)
_SAME_MISFIT = 1.1  # sums of squares within this factor look the same in a plot


@dataclass(frozen=True)
class Candidate:
    """One model that an automatic fit considered.

    Attributes
    ----------
    description : str
    parameters : int
        How many numbers the data had to determine.
    rms : float
        Root mean square of the residuals, scaled like Bloch components.
    score : float
        The selection criterion, counted from the winner's. Lower is better.
    chosen : bool
    remark : str
        Why it won or lost.
    """

    description: str
    parameters: int
    rms: float
    score: float
    chosen: bool = False
    remark: str = ""


@dataclass(frozen=True, eq=False)
class Ranking:
    """The winner, its rivals by rising score, their table, and the reason for the choice."""

    winner: Trial
    rivals: tuple[Trial, ...] = ()
    candidates: tuple[Candidate, ...] = ()
    reason: str = ""


def _remark(trial: Trial, winner: Trial) -> str:
    if trial is winner:
        return "chosen"
    if trial.freedom > winner.freedom and trial.squares < _SAME_MISFIT * winner.squares:
        return "its extra parameters gain too little"
    return "fits worse" if trial.score > winner.score + _AS_GOOD else "about as good"


def rank(winner: Trial, others: Sequence[Trial], remarks: Sequence[str] = ()) -> Ranking:
    """Set the finished winner beside the others. `remarks` end the reason."""
    rivals = tuple(sorted(others, key=lambda trial: trial.score))
    listed = {winner.description: winner}
    for trial in rivals:
        listed.setdefault(trial.description, trial)
    if len(listed) == 1:
        return Ranking(winner, rivals, (), " ".join(remarks))
    candidates = tuple(
        Candidate(
            trial.description,
            trial.freedom,
            float(np.sqrt(2)) * trial.rms,
            trial.score - winner.score,
            trial is winner,
            _remark(trial, winner),
        )
        for trial in listed.values()
    )
    reason = f"Chose {winner.description} by the Bayesian information criterion"
    if behind := [one for one in candidates[1:] if one.score >= 0]:
        reason += (
            f", {behind[0].score:.1f} ahead of {behind[0].description} "
            f"({STRONG:g} or more is strong evidence)"
        )
    return Ranking(winner, rivals, candidates, " ".join([reason + ".", *remarks]))
