"""Where a further term would help: a scan of its frequency, to first order in its weight.

A second, weaker line has many local minima, and a descent from a guess finds the nearest. But a
weak term changes the predictions in proportion to its weight, so what it could gain at any one
frequency follows from a linear regression.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from memkern._checks import Array
from memkern.ansatz.bath.family import Sketch
from memkern.learn.bath import starts
from memkern.learn.bath.fitting import Fitter, family_of, sketch_of
from memkern.learn.trial import Trial

# In units of the typical rate, or of the level splitting if that is larger. A line further out
# than this is too far from resonance to show, and neighbouring frequencies overlap by half.
_FREQUENCIES = np.linspace(-2.4, 2.4, 13)
_WIDTH = 0.25
_VARIED = ("frequency", "g", "asymmetry")
_PROBE = 0.01  # a strength that is well within first order, and well above round-off


@dataclass(frozen=True, eq=False)
class Proposal:
    """A line through `operator`, and the fall in χ² that it promises."""

    gain: float
    operator: Array
    frequency: float
    width: float
    strength: float

    def added_to(self, sketch: Sketch) -> Iterator[Sketch]:
        """The sketch with this line, and near zero frequency with a plain decay in its place."""
        strength = float(np.clip(self.strength, 0.03, 0.5))  # first order fails outside this
        hermitian = np.allclose(self.operator, self.operator.conj().T)
        if hermitian and abs(self.frequency) < 2 * self.width:
            yield starts.with_decay(sketch, self.operator, 2 * self.width, strength)
        if self.frequency or not hermitian:
            yield starts.with_line(sketch, self.operator, self.frequency, self.width, strength)


def scan(fitter: Fitter, trial: Trial, operators: Sequence[Array]) -> list[Proposal]:
    """The best line through each operator, the most promising first."""
    residuals, sketch = trial.weighted_residuals, sketch_of(trial)
    equations = trial.misfit.normal_equations(trial.x, residuals)
    # What the present parameters can absorb is no gain. The shift is a prior of width one.
    solve = equations.solver(
        np.full(len(trial.x), trial.rms**2), np.zeros(len(equations.shared), bool)
    )
    if solve is None or equations.transposed is None:
        return []
    scale = max(float(np.ptp(np.linalg.eigvalsh(sketch.hamiltonian))), 1.0)
    found = []
    for operator in operators:
        # A copy makes it a bath of its own, whose parameters come last.
        larger = starts.with_line(sketch, operator.copy(), 0.0, _WIDTH * scale, 0.0)
        probe = fitter.trial(larger, family_of(trial).structure, trial, depth=2)
        names, x = family_of(probe).names, probe.x.copy()
        frequency, g, asymmetry = (np.flatnonzero(names == name)[-1] for name in _VARIED)
        x[g], x[asymmetry] = _PROBE, 1.0  # a cold line, so that the sign of its frequency counts
        options = []
        for x[frequency] in _FREQUENCIES * scale:
            change = (probe.misfit.residuals(x) - probe.weighted_residuals) / _PROBE**2
            column = np.zeros(len(residuals))
            measured = len(residuals) - len(trial.x) - 1  # the rest belong to the priors
            column[:measured] = change[:measured]
            along = equations.transposed(column)
            absorbed = solve(along)
            slope = absorbed @ equations.gradient - column @ residuals
            weight = max(slope, 0.0) / max(column @ column - along @ absorbed, 1e-300)
            gain = weight * slope / trial.noise**2
            options.append(Proposal(gain, operator, x[frequency], _WIDTH * scale, weight**0.5))
        found.append(max(options, key=lambda proposal: proposal.gain))
        fitter.charge(probe, len(_FREQUENCIES) // 4)  # four predictions cost about one iteration
    return sorted(found, key=lambda proposal: -proposal.gain)
