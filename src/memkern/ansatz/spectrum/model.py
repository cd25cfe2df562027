"""The model of a qubit with relaxation, a detuning and noise in its frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_count
from memkern.ansatz.bath.model import Bath
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.spectrum import kernel
from memkern.ansatz.spectrum.noise import FrequencyNoise
from memkern.ansatz.spectrum.sampling import average_over_paths
from memkern.ansatz.trains import DephasingNoise, Trains, is_train, with_instant_pulses
from memkern.data.sequence import Steps, has_pulses
from memkern.errors import InputError, SolverError
from memkern.model import Model

# Paths of the noise, for a prediction and for the many rough ones that make a fit or a band.
_PATHS = 4096
_ROUGH_PATHS = 128
# A coupling that exchanges energy counts as absent below this fraction of the one that dephases.
# It then holds 1% of the noise power, and a fit to noisy data leaves about that much.
_NEGLIGIBLE_COUPLING = 0.1
_SIGMA_Z = np.diag([1.0, -1.0])
_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


@dataclass(frozen=True)
class Spectrum:
    """Ask :func:`memkern.fit` for a qubit with frequency noise. What is left None is chosen.

    Parameters
    ----------
    lines : int, optional
        The most narrow lines that the spectrum may have.
    fluctuators : int, optional
        The most two-level fluctuators that it may have.
    """

    lines: int | None = None
    fluctuators: int | None = None

    def __post_init__(self) -> None:
        """Check that each number that was given is an integer, and not negative."""
        for name, count in vars(self).items():
            if count is not None:
                as_count(count, name, 0)


class SpectrumModel(ExponentialModel):
    """A qubit with H = (detuning + δω(t)) σz / 2, for classical noise δω, and with relaxation.

    Free evolution and trains of instant π pulses are predicted in closed form. Any other sequence
    is averaged over a fixed set of paths of the noise, to about 0.003. The kernel is computed from
    the coherence. ``system``, ``order``, ``rates`` and the like describe a sum of exponentials that
    matches the free evolution to about 1e-4; no prediction uses it.

    Parameters
    ----------
    detuning : float
        An angular frequency.
    relaxation : float
        The rate 1/T1.
    excited : float
        The population of level 1 in the steady state.
    white : float
        The flat part of the spectrum of δω. It makes the coherence decay as exp(−white · t/2).
    variances : (T,) array
    noise_rates : (T,) complex array
        The Gaussian part of δω has the correlation ``Re Σ variances · exp(−noise_rates · |t|)``. A
        rate of zero is quasi-static noise, and a rate γ + iω is a line at ω of half-width γ.
    fluctuators : (F, 2) array
        The coupling v and the switching rate γ of each two-level fluctuator. It shifts the
        frequency by ±v, and leaves either state at the rate γ.

    Examples
    --------
    >>> model = SpectrumModel(variances=[2.0], noise_rates=[0.0])  # the coherence is exp(−t²)
    >>> bool(np.isclose(2 * model.after("+", "1")[0, 1], np.exp(-1)))
    True
    >>> bool(np.isclose(2 * model.after("+", "1 X180 1")[0, 1], 1))
    True
    """

    kind = "spectrum"
    controllable = True
    dimension = 2
    _n = 4
    _converges = True

    def __init__(
        self,
        detuning: float = 0.0,
        relaxation: float = 0.0,
        excited: float = 0.0,
        white: float = 0.0,
        variances: ArrayLike = (),
        noise_rates: ArrayLike = (),
        fluctuators: ArrayLike = (),
    ) -> None:
        """Check and keep the qubit's rates and the parts of its frequency noise."""
        scalars = as_array([detuning, relaxation, excited, white], "each parameter", real=True)
        self.detuning, self.relaxation, self.excited, self.white = scalars.tolist()
        self.variances = as_array(variances, "variances", real=True)
        self.noise_rates = as_array(noise_rates, "noise_rates").astype(complex)
        self.fluctuators = as_array(fluctuators, "fluctuators", real=True)
        if self.fluctuators.size == 0:
            self.fluctuators = np.zeros((0, 2))
        alike = self.variances.ndim == 1 and self.variances.shape == self.noise_rates.shape
        if not alike or self.fluctuators.shape[1:] != (2,):
            raise InputError(
                "variances and noise_rates must be lists of one length, and fluctuators a list of "
                "pairs (coupling, switching rate)."
            )
        positive = [*scalars[1:], *self.variances, *self.noise_rates.real, *self.fluctuators[:, 1]]
        if min(positive) < 0 or self.excited > 1:
            raise InputError(
                "Rates, variances and the white noise must not be negative, and excited must lie "
                "between 0 and 1."
            )
        self._noise = FrequencyNoise(self.white, self.variances, self.noise_rates, self.fluctuators)

    def noise_spectrum(self, w: ArrayLike) -> Array:
        """S(ω) = ∫ <δω(t) δω(0)> exp(iωt) dt at the angular frequencies `w`, in 1/time.

        It includes the white part and the fluctuators. Quasi-static noise is a δ function at
        ω = 0, and is left out.
        """
        return self._noise.spectrum(as_array(w, "w", real=True))

    @property
    def hamiltonian(self) -> Array:
        """The mean Hamiltonian, (2, 2)."""
        return self.detuning / 2 * _SIGMA_Z + 0j

    @property
    def jumps(self) -> Array:
        """The collapse operators (2, 2, 2) of decay and of excitation, with their rates."""
        rates = self.relaxation * np.array([1 - self.excited, self.excited])
        return np.sqrt(rates)[:, None, None] * [np.eye(2, k=1), np.eye(2, k=-1)] + 0j

    @property
    def baths(self) -> tuple[Bath, ...]:
        """The Gaussian part of the noise as one classical bath on σz, which couples as B = δω/2."""
        if not self.variances.size:
            return ()
        # A bath's terms must decay, so quasi-static noise gets a rate that no experiment shows.
        slowest = 1e-9 * np.sqrt(self.variances.sum()) + np.finfo(float).tiny
        rates = np.maximum(self.noise_rates.real, slowest) + 1j * self.noise_rates.imag
        # B = δω/2 has a quarter of the correlation and of the white level. Classical noise divides
        # that correlation equally between emission and absorption.
        return (Bath(_SIGMA_Z, rates, self.variances / 8, self.variances / 8, self.white / 4),)

    @cached_property
    def real_generator(self) -> Array:
        # These are the Bloch equations on (1, x, y, z)/√2. x and y precess at the detuning and
        # decay at 1/(2 T1) + white/2, and z relaxes at 1/T1 towards 1 − 2·excited.
        generator = np.zeros((4, 4))
        generator[1:3, 1:3] = self.detuning * _QUARTER_TURN
        generator[1:3, 1:3] -= (self.relaxation + self.white) / 2 * np.eye(2)
        generator[3] = self.relaxation * np.array([1 - 2 * self.excited, 0, 0, -1])
        return generator

    @cached_property
    def dephasing(self) -> DephasingNoise:
        return DephasingNoise(
            self.real_generator, self.variances / 4, self.noise_rates, self.fluctuators
        )

    def _memory_factor(self, times: Array) -> Array:
        """The factor W(t) by which the noise, without its white part, multiplies the coherence."""
        alone = DephasingNoise(
            np.zeros((4, 4)), self.variances / 4, self.noise_rates, self.fluctuators
        )
        return alone.maps(times)[:, 1, 1]

    def real_kernel(self, lags: Array) -> Array:
        # The kernel (N, 4, 4) is b(t) exp(A t) on x and y, and zero elsewhere. The scalar b obeys
        # W′(t) = ∫ b(t − s) W(s) ds, for the factor W by which the noise multiplies the coherence.
        time_local = DephasingNoise(
            self.real_generator, weights=np.zeros(0), rates=np.zeros(0)
        ).maps(lags)
        values = np.zeros((len(lags), 4, 4))
        scalar = kernel.scalar_kernel(self._noise, self._memory_factor, lags)
        values[:, 1:3, 1:3] = scalar[:, None, None] * time_local[:, 1:3, 1:3]
        return values

    @cached_property
    def system(self) -> Array:  # type: ignore[override]  # it is computed when first needed
        """The block matrix of a sum of exponentials that matches the free evolution."""
        variance = self._noise.correlation(np.zeros(1))[0]
        if not variance:
            return self.real_generator
        # The noise multiplies the coherence by W(t) ≈ expm(factor · t)[0, 0]. Each variable of that
        # matrix becomes a pair (x, y), on which the time-local terms act too. The pairs take all
        # places but 0 and 3, which are the trace and z.
        factor = kernel.realisation(self._memory_factor, 1 / np.sqrt(variance))
        coherences = np.kron(factor, np.eye(2))
        coherences += np.kron(np.eye(len(factor)), self.real_generator[1:3, 1:3])
        system = np.pad(self.real_generator, (0, len(coherences) - 2))
        places = np.delete(np.arange(len(system)), [0, 3])
        system[np.ix_(places, places)] = coherences
        return system

    def real_after(self, initial: Array, sequences: Sequence[Steps]) -> Array:
        # The coordinates (S, 4) after S sequences come in closed form for trains of instant π
        # pulses, and otherwise from an average over paths of the noise.
        with np.errstate(all="ignore"):
            states = SortedSequences(sequences).states(self, initial)
        if not np.isfinite(states).all():
            raise SolverError(
                "The noise is too strong to be followed so long. Shorten the sequence."
            )
        return states

    def real_driven_kernel(self, steps: Steps, times: Array) -> Array:
        # B(t, s) for t and s among the `times`, (N, N, 4, 4), while the sequence `steps` plays.
        # Without pulses it is the plain kernel B(t − s). With them it is an average over paths of
        # the noise.
        if not has_pulses(steps):
            return Model.real_driven_kernel(self, steps, times)
        return kernel.driven_kernel(self._noise, self.real_generator, steps, times)

    def describe(self) -> str:
        """A few words on the model, with its numbers of spectral lines and of fluctuators."""
        counts = {
            # A line is a term of the correlation that oscillates, so its rate is complex.
            "line": int(np.count_nonzero(self.noise_rates.imag)),
            "fluctuator": len(self.fluctuators),
        }
        parts = [f"{count} {name}{'s' * (count > 1)}" for name, count in counts.items() if count]
        return "a noise spectrum" + (f" with {' and '.join(parts)}" if parts else "")

    def fields(self) -> dict[str, Any]:
        names = "detuning relaxation excited white variances noise_rates fluctuators"
        return {name: getattr(self, name) for name in names.split()}


class SortedSequences:
    """Sequences, sorted into trains of π pulses, which have a closed form, and all others."""

    def __init__(self, sequences: Sequence[Steps]) -> None:
        self._sequences = sequences
        self._sorted: dict[bool, tuple[Array, Trains, list[Steps], Array]] = {}

    def _sort(self, rough: bool) -> tuple[Array, Trains, list[Steps], Array]:
        """A mask of the trains, those trains, the distinct other sequences, and which each has.

        If `rough`, π pulses that are short beside the sequence are taken as instant.

        A train is a sequence of waits and instant π pulses. The last array gives, for each sequence
        that is not a train, its index among the distinct others. The result is kept.
        """
        if rough not in self._sorted:
            simplified = {
                steps: with_instant_pulses(steps) if rough else steps
                for steps in set(self._sequences)
            }
            is_closed = {steps: is_train(simple) for steps, simple in simplified.items()}
            mask = np.array([is_closed[steps] for steps in self._sequences])
            trains = Trains([simplified[steps] for steps in self._sequences if is_closed[steps]])
            numbers: dict[Steps, int] = {}
            others = [steps for steps in self._sequences if not is_closed[steps]]
            which = np.array([numbers.setdefault(steps, len(numbers)) for steps in others])
            self._sorted[rough] = mask, trains, list(numbers), which
        return self._sorted[rough]

    @property
    def nearly_trains(self) -> Array:
        """A mask of the sequences that are trains, if short π pulses are taken as instant."""
        return self._sort(rough=True)[0]

    def states(self, model: SpectrumModel, initial: Array, gains: ArrayLike = (1, 1, 1)) -> Array:
        """The coordinates (S, 4) after the sequences, from the coordinates `initial` (S, 4).

        `gains` multiply the angles about x, y and z, except in trains, whose pulses count as exact.
        """
        # A rough model, as used in fits and bands, takes short π pulses as instant and averages
        # over fewer paths of the noise. `mask` marks the trains of π pulses, which have a closed
        # form, and `which` gives each remaining sequence's index in `others`.
        rough = not model._converges
        mask, trains, others, which = self._sort(rough)
        states = initial.copy()
        states[mask] = trains.states(model.dephasing, initial[mask])
        if others:
            # Runs that differ only in the measured axis share their average.
            # Each key is the index of a sequence, followed by the initial Bloch vector.
            keys = np.column_stack([which, np.sqrt(2) * initial[~mask, 1:]])
            distinct, inverse = np.unique(keys, axis=0, return_inverse=True)
            bloch = average_over_paths(
                model._noise,
                model.real_generator,
                [others[int(number)] for number in distinct[:, 0]],
                distinct[:, 1:],
                np.asarray(gains),
                _ROUGH_PATHS if rough else _PATHS,
            )
            states[~mask, 1:] = bloch[inverse.ravel()] / np.sqrt(2)
        return states


def only_dephases(model: Model) -> bool:
    """Whether the model is a qubit whose memory, if it has any, acts on the coherence alone."""
    if isinstance(model, SpectrumModel):
        return True
    if not isinstance(model, ExponentialModel) or model.dimension != 2:
        return False
    # Rows 1 and 2 of the system are x and y, row 3 is z, and the columns from 4 on are the hidden
    # variables that hold the memory.
    onto_coherence = np.linalg.norm(model.system[1:3, 4:])
    return bool(np.linalg.norm(model.system[3, 4:]) <= _NEGLIGIBLE_COUPLING * onto_coherence)


def has_frequency_noise(model: Model) -> bool:
    """Whether the model describes an environment, and one that couples to σz alone."""
    return model.controllable and only_dephases(model)


def frequency_noise_of(model: Model) -> FrequencyNoise:
    """The frequency noise of any model that :func:`has_frequency_noise`.

    The white part is what A adds to the decay of the coherence beyond half the relaxation. A bath's
    hierarchy and an ancilla are both systems [[A, C], [D, F]] in blocks of four. The environment by
    itself evolves by F₀, which acts between the first entries of the blocks. The correlation of δω
    is then −C exp(F₀t) D, from the coherence to itself.
    """
    if isinstance(model, SpectrumModel):
        return model._noise
    assert isinstance(model, ExponentialModel)
    system = model.system
    # The diagonal of A is (0, −Γ₂, −Γ₂, −Γ₁). White noise of the level S gives Γ₂ = Γ₁/2 + S/2, so
    # S = 2Γ₂ − Γ₁.
    white = system[3, 3] - system[1, 1] - system[2, 2]
    eigenvalues, vectors = np.linalg.eig(system[4::4, 4::4])
    # These are the x and y rows of C and columns of D in the eigenvectors of F₀, with the axes (x
    # or y, place in a block, eigenvalue). Their product is averaged over x and y.
    outputs = system[1:3, 4:].reshape(2, len(vectors), 4).mT @ vectors
    inputs = system[4:, 1:3].T.reshape(2, len(vectors), 4).mT @ np.linalg.inv(vectors).T
    variances = -np.sum(outputs * inputs, axis=(0, 1)) / 2
    return FrequencyNoise(white, variances, rates=-eigenvalues + 0j, fluctuators=np.zeros((0, 2)))
