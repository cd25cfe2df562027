"""The ranking of the trials of a fit: the table of candidates, and the reason for the choice."""

from collections.abc import Sequence
from dataclasses import dataclass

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
        The Bayesian information criterion plus −2 ln of the model's prior odds, counted from the
        winner's. Lower is better.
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
    """A few words on why `trial` won or lost against the `winner`, for the table of candidates.

    Both are fitted models. A `score` is the Bayesian information criterion plus the
    `prior_penalty`, which is −2 ln of the prior odds, and lower is better. `freedom` counts the
    parameters, and `squares` is the sum of squared residuals.
    """
    if trial is winner:
        return "chosen"
    fits_as_well = trial.squares < _SAME_MISFIT * winner.squares
    if trial.freedom > winner.freedom and fits_as_well:
        return "its extra parameters gain too little"
    deficit = trial.score - winner.score
    if deficit <= _AS_GOOD:
        return "about as good"
    if deficit <= trial.prior_penalty - winner.prior_penalty:  # it would win on equal odds
        return "has lower prior odds"
    return "fits worse"


def rank(winner: Trial, others: Sequence[Trial], remarks: Sequence[str] = ()) -> Ranking:
    """Set the finished `winner` beside the `others`, and say why it was chosen.

    The table lists the winner and then the best trial of each other description. With nothing to
    compare there is no table. `remarks` are sentences that end the reason.

    A trial is one fitted model. Its score is the Bayesian information criterion plus −2 ln of its
    prior odds, and lower is better.
    """
    rivals = tuple(sorted(others, key=lambda trial: trial.score))
    best_by_description = {winner.description: winner}
    for trial in rivals:
        best_by_description.setdefault(trial.description, trial)
    if len(best_by_description) == 1:
        return Ranking(winner, rivals, candidates=(), reason=" ".join(remarks))

    candidates = tuple(
        Candidate(
            description=trial.description,
            parameters=trial.freedom,
            rms=2**0.5 * trial.rms,  # a Bloch component is √2 times a coordinate
            score=trial.score - winner.score,
            chosen=trial is winner,
            remark=_remark(trial, winner),
        )
        for trial in best_by_description.values()
    )
    reason = (
        "By the Bayesian information criterion and the prior odds, the best model is "
        f"{winner.description}."
    )
    # Finishing can leave the winner's score a little above a rival's, which is then not named.
    for candidate in candidates[1:]:
        if candidate.score >= 0:
            reason += (
                f" It is {candidate.score:.1f} ahead of {candidate.description} "
                f"({STRONG:g} or more is strong evidence)."
            )
            break
    return Ranking(winner, rivals, candidates, " ".join([reason, *remarks]))
