"""A Gaussian bath, and the model of a system that is coupled to some."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_count, as_square
from memkern.ansatz.bath.hierarchy import (
    BathArrays,
    Hierarchy,
    hierarchy,
    local_generator,
    right_factors,
)
from memkern.ansatz.embedding import ROUND_OFF, LindbladModel, is_hermitian
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.schedule import BLOCK, control
from memkern.ansatz.structure import Structure
from memkern.ansatz.trains import DephasingNoise
from memkern.errors import AccuracyWarning, InputError, warn

_SIGMA_Z = np.diag([1, -1])
_TOLERANCE = 1e-3  # of the truncation; it takes a million shots to see an error this small
_MOST_ROWS = 700  # to which a prediction deepens the hierarchy; it then takes about half a second
# A last step that changes a prediction by less leaves an error of a few tolerances at most.
_WARNING_LEVEL = 1e-2


@dataclass(frozen=True)
class Baths:
    """Ask :func:`memkern.fit` for a system in Gaussian baths. What is left None is chosen.

    Parameters
    ----------
    baths : int, optional
        How many, each with a coupling operator of its own.
    terms : int, optional
        How many decays and damped oscillations their correlation functions have in all.
    structure : str or Structure, optional
        A symmetry to impose.
    """

    baths: int | None = None
    terms: int | None = None
    structure: str | Structure | None = None

    def __post_init__(self) -> None:
        """Check that the numbers given are positive integers, with a term for every bath."""
        if self.baths is not None:
            as_count(self.baths, "baths")
        if self.terms is not None:
            as_count(self.terms, "terms", self.baths or 1)


class Bath:
    """A Gaussian environment that couples as S ⊗ B, with the correlation C(t) = <B(t)B(0)>.

    For t > 0, ``C(t) = Σ emission · exp(−rates · t) + absorption · exp(−conj(rates) · t)``. A mode
    of frequency ω and occupation n, coupled at g and leaking at 2γ, has the rate γ + iω, the
    emission g²(n + 1) and the absorption g²n.

    Parameters
    ----------
    operator : (d, d) array
        S. A fit makes it traceless, with tr S² = d. If it is not Hermitian, the coupling is the
        rotating-wave one, S† ⊗ b + S ⊗ b† with B = b + b†, and a fit makes tr (S + S†)² = d.
    rates, emission, absorption : (T,) complex arrays
        One entry for each term. The absorption is zero by default.
    white : float
        A flat part of the power spectrum, which stands for whatever is too fast to resolve. It
        adds ``white · δ(t)`` to C, and so enters A and not the kernel.

    Examples
    --------
    >>> mode = Bath([[0, 1], [1, 0]], rates=[0.25 + 1j], emission=[0.16])
    >>> mode.power_spectrum([1.0]).round(6), mode.correlation([0.0])
    (array([1.28]), array([0.16+0.j]))
    """

    def __init__(
        self,
        operator: ArrayLike,
        rates: ArrayLike,
        emission: ArrayLike,
        absorption: ArrayLike | None = None,
        white: float = 0.0,
    ) -> None:
        """Check and keep the coupling operator, the terms of C(t), and the white noise."""
        self.operator = as_square(operator, "operator").astype(complex)
        self.rates = _as_terms(rates, "rates")
        self.emission = _as_terms(emission, "emission")
        if absorption is None:
            absorption = np.zeros_like(self.emission)
        self.absorption = _as_terms(absorption, "absorption")
        self.white = float(as_array(white, "white", real=True))
        shapes = {self.rates.shape, self.emission.shape, self.absorption.shape}
        if self.operator.ndim != 2 or self.rates.ndim != 1 or len(shapes) > 1:
            raise InputError(
                "A bath takes one operator, and rates, emission and absorption of one length."
            )
        if not self.rates.size or self.rates.real.min() <= 0:
            raise InputError("A bath needs at least one rate, and each needs a positive real part.")
        if self.white < 0 or (self.white and self.rotating):
            raise InputError("white must not be negative, and goes with a Hermitian operator only.")

    @property
    def rotating(self) -> bool:
        """Whether the coupling is the rotating-wave one."""
        return not is_hermitian(self.operator)

    @property
    def _arrays(self) -> BathArrays:
        return BathArrays(self.operator, self.rates, self.emission, self.absorption, self.white)

    def _exponentials(self) -> tuple[Array, Array]:
        """The amplitudes and rates, each (2T,), in ``C(t) = Σ amplitude · exp(−rate · t)``."""
        return np.append(self.emission, self.absorption), np.append(self.rates, self.rates.conj())

    def correlation(self, lags: ArrayLike) -> Array:
        """C(t), without the δ of the white part. For negative lags, C(−t) = C(t)*."""
        lags = as_array(lags, "lags", real=True)
        amplitudes, rates = self._exponentials()
        values = np.exp(-np.abs(lags)[..., None] * rates) @ amplitudes
        return np.where(lags < 0, values.conj(), values)

    def power_spectrum(self, w: ArrayLike) -> Array:
        """P(ω) = ∫ C(t) exp(iωt) dt, at angular frequencies. At ω > 0 the bath takes up energy."""
        w = as_array(w, "w", real=True)
        amplitudes, rates = self._exponentials()
        lorentzians = 2 * (amplitudes / (rates - 1j * w[..., None])).real
        return lorentzians.sum(axis=-1) + self.white

    def spectral_density(self, w: ArrayLike) -> Array:
        """J(ω) = (P(ω) − P(−ω))/2, so that a Drude bath has J = 2λγω/(γ² + ω²)."""
        w = as_array(w, "w", real=True)
        return (self.power_spectrum(w) - self.power_spectrum(-w)) / 2

    def __repr__(self) -> str:
        return f"<Bath: {_counted(len(self.rates), 'term')}>"


def _as_terms(value: ArrayLike, name: str) -> Array:
    """The user's argument `name` as a complex array, with one entry for each term."""
    return np.atleast_1d(as_array(value, name)).astype(complex)


def _counted(count: int, noun: str) -> str:
    """Such as "1 term" or "2 terms"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


class BathModel(ExponentialModel):
    """A system with a Hamiltonian and Lindblad terms, coupled to Gaussian baths.

    A truncated hierarchy (HEOM) makes it a linear system, so its kernel is a sum of many
    exponentials, though few parameters determine them all.

    Each prediction of states, maps or the kernel is compared with that of a deeper hierarchy, at
    the times or sequences asked for. The hierarchy is deepened until the two agree to 0.001 (for
    the kernel, 0.001 of its size at lag zero), or until it would pass 700 rows. If they then still
    differ by 0.01, an :class:`~memkern.errors.AccuracyWarning` says so. ``system``, ``order``,
    ``rates`` and the like describe the hierarchy at `depth` itself, and
    ``ExponentialModel(model.system, model.dimension)`` predicts with that one alone.

    Parameters
    ----------
    hamiltonian : (d, d) array
    baths : sequence of :class:`~memkern.ansatz.Bath`
        A fit puts the strongest first.
    jumps : (R, d, d) array
        The collapse operators, with their rates included.
    depth : int
        The least depth of the hierarchy. Raise it for more than three digits.
    caps : sequence of int, optional
        A lower depth for each term of each bath in turn. It applies to plain decays only, and
        grows in proportion when the hierarchy is deepened.
    closed_form : bool
        For a qubit with noise on σz alone: predict free evolution and trains of π pulses exactly,
        without the hierarchy.

    Examples
    --------
    >>> noise = Bath([[1, 0], [0, -1]], rates=[1.0], emission=[0.04])
    >>> model = BathModel(np.zeros((2, 2)), [noise], depth=10)
    >>> coherence = 2 * model.predict("+", [1.0])[0, 0, 1]
    >>> bool(np.isclose(coherence, np.exp(-4 * 0.04 * np.exp(-1))))
    True
    """

    kind = "bath"
    controllable = True
    _converges = True

    def __init__(
        self,
        hamiltonian: ArrayLike,
        baths: Sequence[Bath],
        jumps: ArrayLike = (),
        depth: int = 6,
        caps: Sequence[int] | None = None,
        closed_form: bool = False,
    ) -> None:
        """Check the arguments, and build the hierarchy of equations of motion at `depth`.

        Each term of a bath's correlation function has a cap, which is the highest tier that it may
        reach if it is a plain decay.
        """
        # This checks the Hamiltonian and the jumps, and converts them to arrays.
        without_baths = LindbladModel(hamiltonian, jumps)
        self.dimension = without_baths.dimension
        self.hamiltonian = without_baths.hamiltonian
        self.jumps = without_baths.jumps
        # A model file holds each bath as the list of its arguments.
        self.baths = tuple(bath if isinstance(bath, Bath) else Bath(*bath) for bath in baths)
        if any(bath.operator.shape != self.hamiltonian.shape for bath in self.baths):
            raise InputError("Each bath's operator must have the shape of the Hamiltonian.")
        self._oscillating = tuple(
            bool(rate.imag) or bath.rotating for bath in self.baths for rate in bath.rates
        )
        terms = len(self._oscillating)
        self.depth = as_count(depth, "depth")
        self.closed_form = bool(closed_form)
        if caps is None:
            caps = [self.depth] * terms
        self.caps = tuple(as_count(cap, "each of caps") for cap in caps)
        if len(self.caps) != terms:
            raise InputError(f"caps must have {terms} entries, one for each term.")
        arrays = [bath._arrays for bath in self.baths]
        # These matrices on the state hold all the physics, and serve a hierarchy of any depth.
        self._factors = right_factors(local_generator(self.hamiltonian, self.jumps, arrays), arrays)
        super().__init__(self._system_at(self.depth), self.dimension)

    def _caps_at(self, depth: int) -> tuple[int, ...]:
        """The caps of the terms for another depth: the model's own, in proportion."""
        return tuple(math.ceil(cap * depth / self.depth) for cap in self.caps)

    def _hierarchy_at(self, depth: int) -> Hierarchy:
        return hierarchy(self.dimension, self._oscillating, depth, self._caps_at(depth))

    def _system_at(self, depth: int) -> Array:
        """The block matrix of the hierarchy that is cut at this depth."""
        return self._hierarchy_at(depth).assemble(self._factors[None])[0]

    def _next_depth(self, depth: int) -> int | None:
        """A depth that is greater by a third, or None if its hierarchy would be too large."""
        deeper = depth + max(depth // 3, 1)
        with suppress(InputError):
            if self._hierarchy_at(deeper).rows <= _MOST_ROWS:
                return deeper
        return None

    def _evaluate(self, quantity: Callable[[Array], Array], is_kernel: bool = False) -> Array:
        # `quantity` takes the hierarchy's matrix to a prediction. The hierarchy is deepened until
        # that converges, except in the rough copy of a model, which keeps the depth of the fit.
        if not self._converges:
            return super()._evaluate(quantity)
        value, _ = self._converge(quantity, is_kernel)
        return value

    def _converge(
        self, quantity: Callable[[Array], Array], is_kernel: bool = False
    ) -> tuple[Array, int]:
        """A prediction from the shallowest hierarchy that agrees with the next, and that depth.

        `quantity` takes a block matrix to the prediction. Its error is the largest change from one
        depth to the next, measured against one, or against B(0) if it `is_kernel`.

        A jump in the prediction, where one more depth becomes necessary, would ruin any finite
        difference by the parameters. So it passes from one depth to the next gradually, as the
        error grows from half the tolerance to all of it.
        """
        scale = 1.0
        if is_kernel:
            n = self.dimension**2
            # B(0) = C D, for the system [[A, C], [D, F]].
            scale = np.abs(self.system[:n, n:] @ self.system[n:, :n]).max() or 1.0

        def error_between(first: Array, second: Array) -> float:
            """The largest difference in units of the scale, or infinity after an overflow."""
            return np.nan_to_num(np.abs(first - second).max() / scale, nan=np.inf)

        def deepened(depth: int, value: Array, last_error: float) -> tuple[Array, int]:
            """The result, given the `value` at one depth and its distance from the depth before."""
            next_depth = self._next_depth(depth)
            if next_depth is None:
                if depth == self.depth:  # there is only a shallower hierarchy to compare with
                    shallower = self._system_at(depth - max(depth // 4, 1))
                    last_error = error_between(value, quantity(shallower))
                _warn_if_unconverged(depth, last_error)
                return value, depth
            next_value = quantity(self._system_at(next_depth))
            error = error_between(value, next_value)
            weight = 2 * error / _TOLERANCE - 1  # of the deeper result
            if weight <= 0:
                return value, depth
            deeper_value, final_depth = deepened(next_depth, next_value, error)
            if weight >= 1:
                return deeper_value, final_depth
            return value + weight * (deeper_value - value), final_depth

        with np.errstate(over="ignore", invalid="ignore"):
            return deepened(self.depth, quantity(self.system), 0.0)

    @property
    def dephasing(self) -> DephasingNoise | None:
        """The model as Gaussian noise on σz, if `closed_form` is set and that is what it is.

        It must be a qubit whose baths all couple to σz, and whose time-local part commutes with
        rotations about z. Im C then has no effect: it acts on populations, which do not act back.
        """
        if not (self.closed_form and self.dimension == 2 and self.baths):
            return None
        local = self.real_generator
        # This is the generator of rotations about z, on the four coordinates of the qubit.
        about_z = control(np.array([0, 0, 1]), BLOCK)
        if np.abs(local @ about_z - about_z @ local).max() > ROUND_OFF * np.abs(local).max():
            return None
        weights = []
        for bath in self.baths:
            coupling = bath.operator[0, 0].real
            if np.abs(bath.operator - coupling * _SIGMA_Z).max() > ROUND_OFF * abs(coupling):
                return None
            # For S = coupling · σz, these are the weights in coupling² Re C = Re Σ w exp(−rate t).
            weights.append(coupling**2 * (bath.emission + bath.absorption.conj()))
        rates = np.concatenate([bath.rates for bath in self.baths])
        return DephasingNoise(local, np.concatenate(weights), rates)

    def describe(self) -> str:
        """A few words on the model: its numbers of baths and of terms in their correlations."""
        rotating = any(bath.rotating for bath in self.baths)
        baths = _counted(len(self.baths), "rotating-wave bath" if rotating else "bath")
        # `caps` has one entry for each term.
        terms = _counted(len(self.caps), "term")
        damping = " and Lindblad damping" if self.jumps.any() else ""
        return f"{baths} of {terms}{damping}"

    def fields(self) -> dict[str, Any]:
        return {
            "hamiltonian": self.hamiltonian,
            "baths": [list(bath._arrays) for bath in self.baths],
            "jumps": self.jumps,
            "depth": self.depth,
            "caps": self.caps,
            "closed_form": self.closed_form,
        }


def _warn_if_unconverged(depth: int, error: float) -> None:
    """Warn if the step to the greatest `depth` still changed a prediction by a large `error`."""
    if error > _WARNING_LEVEL:
        warn(
            f"The bath's hierarchy has not converged at depth {depth}, and a deeper one would be "
            f"slow: this prediction may be off by {min(error, 1):.0%} of its full scale. Ask for "
            "earlier times, or build the BathModel with a greater depth.",
            AccuracyWarning,
        )
