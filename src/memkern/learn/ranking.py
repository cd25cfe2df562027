"""The one ranking: which trial wins, why, and how much doubt the others leave."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern.learn.posterior import Posterior
from memkern.learn.thresholds import SMALL, STRONG
from memkern.learn.trial import Trial

_AS_GOOD = 2.0  # a lead below this is "not worth more than a bare mention" (Kass and Raftery)
_SAME_MISFIT = 1.1  # sums of squares within this factor look the same in a plot
_DOUBT_PRICE = 2.0  # of a parameter, in units of χ²
_MOST_AVERAGED = 4  # each costs a Jacobian
_AFFORDABLE = 3e6  # entries of one, beyond which the rivals would add several seconds
_LEAST_ODDS = 0.02  # a rival less likely than this cannot move a 95% band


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

    @cached_property
    def plausible(self) -> list[tuple[float, Trial]]:
        """The winner and the rivals that fit about as well, each with its share of the belief.

        The criterion picks one model, and so prices a parameter high enough to keep out noise.
        Asked whether a dropped term may be real, it is overconfident. The shares are therefore
        Akaike's weights, with no rival counted above the winner.
        """
        winner = self.winner
        if winner.noise < SMALL:  # the misfit is truncation, and says nothing about odds
            return [(1.0, winner)]
        odds = {winner: 1.0}
        for trial in self.rivals:
            lag = (trial.squares - winner.squares) / winner.noise**2
            if any(_same_fit(trial, other) for other in odds):
                continue
            lag += _DOUBT_PRICE * (trial.freedom - winner.freedom)
            odds[trial] = float(np.exp(-max(lag, 0.0) / 2))
        most = _MOST_AVERAGED if winner.family.size * winner.count < _AFFORDABLE else 1
        kept = sorted(odds, key=lambda trial: -odds[trial])[:most]
        kept = [trial for trial in kept if odds[trial] > _LEAST_ODDS]
        return [(odds[trial] / sum(map(odds.__getitem__, kept)), trial) for trial in kept]

    @cached_property
    def posteriors(self) -> list[tuple[float, Posterior]]:
        """Those of the :attr:`plausible` trials, with their shares."""
        return [(share, Posterior(trial)) for share, trial in self.plausible]


def _same_fit(one: Trial, other: Trial) -> bool:
    """Whether two starts, or two learners, have reached the same model."""
    return one.freedom == other.freedom and abs(one.squares - other.squares) < 0.01 * one.noise**2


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
