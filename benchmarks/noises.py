"""Qubits with continuous spectra of frequency noise, drawn at random, with exact answers.

No model of memkern takes part. The coherence under a train of π pulses is the integral of the
spectrum against the train's filter function, by quadrature. Any other sequence is simulated on
random paths of the noise. Times are in µs.

    qubit = draw("1/f", seed=3)
    fit = memkern.fit(qubit.ordinary_day(seed=3))
    error = fit.model.noise_spectrum(w) / qubit.spectrum(w) - 1
"""

from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from memkern import Runs
from memkern.data.sequence import parse, unrolled

KINDS = ("white", "quasi-static", "1/f", "1/f^α", "1/f and a line", "1/f and a fluctuator", "knee")
INFRARED = 1e-5  # the angular frequency at which a power law begins
_W = np.concatenate([np.geomspace(INFRARED, 0.02, 300)[:-1], np.arange(0.02, 60, 0.004)])


def train(pulses, total):
    """The text of a CPMG train, or of a plain wait for no pulses."""
    if not pulses:
        return f"{total:.9g}us"
    half = f"{total / (2 * pulses):.9g}us"
    return f"({half} X180 {half})^{pulses}"


@dataclass(frozen=True)
class NoisyQubit:
    """H = (detuning + δω) σz/2, with relaxation towards |0>.

    The spectrum of δω is white + height/ω^exponent + plateau/(1 + (ω/knee)^1.7), with a Lorentzian
    line of (variance, half-width, frequency) and a fluctuator of (coupling, switching rate) beside
    it. `static` is the variance of quasi-static noise.
    """

    t1: float
    detuning: float = 0.0
    white: float = 0.0
    static: float = 0.0
    height: float = 0.0
    exponent: float = 1.0
    plateau: float = 0.0
    knee: float = 1.0
    line: tuple = (0.0, 1.0, 1.0)
    fluctuator: tuple = (0.0, 1.0)

    def _coloured(self, w):
        """The Gaussian part of the spectrum, without white and quasi-static noise."""
        variance, width, centre = self.line
        peak = sum(variance * width / (width**2 + (w - side) ** 2) for side in (centre, -centre))
        return self.height / w**self.exponent + self.plateau / (1 + (w / self.knee) ** 1.7) + peak

    def spectrum(self, w):
        """S(ω), two-sided, for ω > 0."""
        coupling, rate = self.fluctuator
        return self.white + self._coloured(w) + 4 * rate * coupling**2 / (4 * rate**2 + w**2)

    def envelope(self, pulses, total):
        """The size of the coherence after a CPMG train that lasts `total`, relaxation included."""
        edges = np.r_[0, (np.arange(pulses) + 0.5) * total / max(pulses, 1), total]
        signs = (-1.0) ** np.arange(pulses + 1)
        jumps = np.diff(np.r_[0, signs, 0])
        filter_function = np.abs(np.exp(1j * np.outer(_W, edges)) @ jumps) ** 2 / _W**2
        chi = np.trapezoid(self._coloured(_W) * filter_function, _W) / (2 * np.pi)
        # Beyond the grid the filter function averages Σ jumps²/ω².
        chi += self._coloured(_W[-1]) * (jumps @ jumps) / (4 * np.pi * _W[-1])
        chi += self.static * (signs @ np.diff(edges)) ** 2 / 2
        coupling, rate = self.fluctuator
        weights = np.full(2, 0.5 + 0j)
        for sign, wait in zip(signs, np.diff(edges), strict=True) if coupling else ():
            shifts = np.diag([1j, -1j]) * sign * coupling
            weights = expm(wait * (shifts + rate * np.array([[-1, 1], [1, -1]]))) @ weights
        return weights.sum().real * np.exp(-chi - total * (self.white + 1 / self.t1) / 2)

    def coherence_time(self, pulses):
        """When the envelope first falls to 1/e."""
        late = 0.2
        while self.envelope(pulses, late) > 1 / np.e:
            late *= 1.3
        return brentq(lambda t: self.envelope(pulses, t) - 1 / np.e, late / 1.3, late, xtol=1e-4)

    def curves(self, delays=50):
        """T1, Ramsey, echo and four pulses: the delays of each, and its exact means."""
        fractions = np.arange(1, delays + 1) / delays
        times = 3.5 * self.t1 * fractions
        curves = {"t1": (times, 1 - 2 * np.exp(-times / self.t1))}
        for name, pulses in (("ramsey", 0), ("echo", 1), ("cpmg", 4)):
            times = 2.5 * self.coherence_time(pulses) * fractions
            values = np.array([self.envelope(pulses, time) for time in times])
            curves[name] = times, values * np.cos(self.detuning * times * (pulses == 0))
        return curves

    def ordinary_day(self, seed=0, shots=1000, contrast=0.9, offset=0.04):
        """The :meth:`curves` as runs, with counts."""
        curves = self.curves()
        texts, states, bases, means = [], [], [], []
        for (name, (times, values)), pulses in zip(curves.items(), (0, 0, 1, 4), strict=True):
            texts += [train(pulses, time) for time in times]
            states += ["1" if name == "t1" else "+"] * len(times)
            bases += ["Z" if name == "t1" else "X"] * len(times)
            means += list(values)
        chances = (1 + offset + contrast * np.array(means)) / 2
        zeros = np.random.default_rng(seed).binomial(shots, chances)
        return Runs(texts, states, bases, counts=np.c_[zeros, shots - zeros])


def simulate(model, bloch, sequence, paths=20_000, steps=600, seed=0):
    """The Bloch vector after a sequence under a SpectrumModel's noise, by direct sampling.

    Every term of the noise is an Ornstein–Uhlenbeck process, white noise gives random kicks, and a
    fluctuator flips at random. Only the model's parameters are read.
    """
    rng = np.random.default_rng(seed)
    segments = list(unrolled(parse(sequence, "us")))
    total = sum(duration for duration, _ in segments)
    size = np.sqrt(model.variances)[:, None]
    couplings, switching_rates = model.fluctuators.T

    def normal():
        return rng.normal(size=(len(size), paths, 2)) @ [1, 1j]

    terms, signs = size * normal(), rng.choice([-1, 1], (len(couplings), paths))
    vectors = np.tile(np.asarray(bloch, float), (paths, 1))
    for duration, angles in segments:
        pieces = max(int(np.ceil(steps * duration / total)), 1)
        dt = duration / pieces
        keep = np.exp(-model.noise_rates * dt)[:, None]
        for _ in range(pieces):
            terms = keep * terms + size * np.sqrt(1 - np.abs(keep) ** 2) * normal()
            flips = rng.random(signs.shape) < -np.expm1(-2 * switching_rates[:, None] * dt) / 2
            signs = np.where(flips, -signs, signs)
            phase = dt * (model.detuning + terms.real.sum(axis=0) + couplings @ signs)
            phase += np.sqrt(model.white * dt) * rng.normal(size=paths)
            turn = np.divide(angles, pieces) + np.outer(phase, [0, 0, 1])
            vectors = Rotation.from_rotvec(turn).apply(vectors)
            steady = np.array([0, 0, 1 - 2 * model.excited])
            decay = np.exp(-model.relaxation * dt * np.array([0.5, 0.5, 1]))
            vectors = steady + decay * (vectors - steady)
    return vectors.mean(axis=0)


def draw(kind, seed=0):
    """A qubit of one of the `KINDS`, whose Ramsey fringe has three to six cycles."""
    if kind not in KINDS:
        raise ValueError(f"There is no kind {kind!r}. Choose from {', '.join(KINDS)}.")
    uniform = np.random.default_rng([seed, crc32(kind.encode())]).uniform
    qubit = NoisyQubit(uniform(50, 120), white=uniform(0.002, 0.01))
    pink = replace(qubit, height=uniform(0.01, 0.04))
    if kind == "white":
        qubit = replace(qubit, white=uniform(0.04, 0.15))
    elif kind == "quasi-static":
        qubit = replace(qubit, white=uniform(0.02, 0.06), static=uniform(0.2, 0.5) ** 2)
    elif kind == "1/f":
        qubit = pink
    elif kind == "1/f^α":
        exponent = uniform(0.6, 1.4)
        qubit = replace(pink, exponent=exponent, height=pink.height * 0.3 ** (exponent - 1))
    elif kind == "1/f and a line":
        centre = uniform(1.2, 2.5) * 4 * np.pi / pink.coherence_time(4)
        qubit = replace(pink, line=(uniform(0.04, 0.08) ** 2, uniform(0.01, 0.04), centre))
    elif kind == "1/f and a fluctuator":
        qubit = replace(
            pink, height=pink.height / 2, fluctuator=(uniform(0.15, 0.35), uniform(0.01, 0.05))
        )
    else:
        qubit = replace(qubit, plateau=uniform(0.15, 0.4), knee=uniform(0.2, 0.6), static=0.02)
    cycles = uniform(3, 6)
    return replace(qubit, detuning=2 * np.pi * cycles / (2.5 * qubit.coherence_time(0)))
