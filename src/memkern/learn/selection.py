"""The criterion by which fits of different sizes are compared."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from memkern.learn.result import Candidate

PRECISION = 1e-9
"""Residuals below this size count as zero: an exact fit cannot be bettered by a larger one."""

SETTLED = 1e-6
"""Residuals below this size count as converged, though an optimiser could creep on for ever."""

QUIET = 1e-4
"""Residuals below this size mark simulated data, which need no help from priors."""


def information(squares: float, count: int, parameters: int) -> float:
    """The Bayesian information criterion of a fit to `count` values. Lower is better.

    The noise level is profiled out, so it need not be known, and error bars need be right only in
    proportion. The last factor raises the price of a parameter when there are few values to spare.
    """
    spare = max(count - parameters - 1, 0.5)
    price = np.log(max(count, 8)) * count / spare
    return float(count * np.log(max(squares / max(count, 1), PRECISION**2)) + parameters * price)


@dataclass(frozen=True)
class Entry:
    """A fit in the running: its size, its weighted sum of squares, and any flaw."""

    description: str
    parameters: int
    squares: float
    count: int
    flaw: str = ""

    @property
    def score(self) -> float:
        return information(self.squares, self.count, self.parameters)


def rank_entries(winner: Entry, others: Iterable[Entry]) -> tuple[list[Candidate], str]:
    """The table of candidates, the winner first, and a sentence on why it won."""
    best = {entry.description: entry for entry in sorted(others, key=lambda entry: -entry.score)}
    best.pop(winner.description, None)
    rivals = sorted(best.values(), key=lambda entry: entry.score)

    def candidate(entry: Entry) -> Candidate:
        if entry is winner:
            remark = "chosen"
        elif entry.score < winner.score:
            remark = entry.flaw or "gains too little in the parts it changes"
        elif entry.parameters > winner.parameters and entry.squares < 1.1 * winner.squares:
            remark = "its extra parameters gain too little"
        else:
            remark = "fits worse" if entry.score > winner.score + 2 else "about as good"
        rms = float(np.sqrt(2 * entry.squares / entry.count))
        score = entry.score - winner.score
        return Candidate(entry.description, entry.parameters, rms, score, entry is winner, remark)

    reason = f"Chose {winner.description} by the Bayesian information criterion"
    if behind := [entry for entry in rivals if entry.score >= winner.score]:
        lead = behind[0].score - winner.score
        reason += f", {lead:.1f} ahead of {behind[0].description} (6 or more is strong evidence)"
    return [candidate(entry) for entry in (winner, *rivals)], reason + "."
