"""A qubit in slow Gaussian noise, whose answer to any train of π pulses has a closed form."""

from dataclasses import dataclass

import numpy as np

from memkern._checks import Array
from memkern.data.runs import Runs
from memkern.data.sequence import NO_TURN, Steps, unrolled
from memkern.errors import InputError
from memkern.quantum import to_bloch

_HALF_TURNS = (np.pi * np.eye(2, 3)).round(9).tolist()


@dataclass(frozen=True)
class SlowNoise:
    """H = (detuning/2 + b(t)) σz, for Gaussian noise b. Times are in µs.

    The noise has the correlation ``C(t) = Σ strength² exp(−width·|t|) cos(frequency·t)``.

    Attributes
    ----------
    terms : tuple of (strength, width, frequency)
        By default a slow drift, and a line such as precessing nuclei give.
    contrast : float
        Of the readout in :meth:`measure`.

    Examples
    --------
    >>> qubit = SlowNoise()
    >>> qubit.means(Runs(["4us", "2us X180 2us"], initial="+", basis="X")).round(2)
    array([0.18, 0.85])
    """

    detuning: float = 1.5
    terms: tuple[tuple[float, float, float], ...] = ((0.25, 0.15, 0.0), (0.12, 0.1, 3.0))
    contrast: float = 0.92

    def means(self, plan: Runs) -> Array:
        """The exact expectation value of each run. Every pulse must be X180 or Y180."""
        starts = to_bloch(plan.initial)
        ends = [self._after(*run) for run in zip(starts, plan.steps_in("us"), strict=True)]
        return np.asarray(np.array(ends)[np.arange(len(plan)), plan.axes])

    def measure(self, plan: Runs, shots: int = 1000, seed: int = 0) -> Runs:
        """The plan with simulated counts."""
        chances = (1 + self.contrast * self.means(plan)) / 2
        plus = np.random.default_rng(seed).binomial(shots, chances.clip(0, 1))
        return plan.with_counts(np.column_stack([plus, shots - plus]))

    def _after(self, start: Array, steps: Steps) -> Array:
        """The Bloch vector. Its phase is Gaussian, with the variance 4 ∫∫ y(t) y(s) C(t − s).

        The sign y flips at each pulse. The double integral is summed wait by wait, with `past`
        the integral of y(s) exp(−rate (t − s)) so far.
        """
        strengths, widths, frequencies = np.transpose(self.terms)
        rates, past = widths + 1j * frequencies, np.zeros(len(widths), complex)
        coherence, sign, exponent = complex(*start[:2]), 1, 0.0
        for time, angles in unrolled(steps):
            if angles == NO_TURN:
                rise = -np.expm1(-rates * time) / rates
                exponent += 4 * (strengths**2 @ (sign * past * rise + (time - rise) / rates)).real
                past = past * np.exp(-rates * time) + sign * rise
                coherence *= np.exp(1j * self.detuning * time)
            elif not time and np.abs(angles).round(9).tolist() in _HALF_TURNS:
                coherence, sign = coherence.conjugate() * (1 if angles[0] else -1), -sign
            else:
                raise InputError("The closed form holds for waits, X180 and Y180 only.")
        coherence *= np.exp(-exponent)
        return np.array([coherence.real, coherence.imag, sign * start[2]])
