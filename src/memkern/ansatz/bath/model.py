"""A Gaussian bath, and the model of a system that is coupled to some."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_count, as_square
from memkern.ansatz.bath.hierarchy import Term, check_size, hierarchy, superoperators, white_noise
from memkern.ansatz.bath.stepping import SteppedFlow
from memkern.ansatz.embedding import LindbladModel
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.schedule import control
from memkern.ansatz.structure import Structure
from memkern.ansatz.trains import Dephasing, Trains
from memkern.data.sequence import Segment
from memkern.errors import InputError
from memkern.quantum import to_coordinates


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
        if self.baths is not None:
            as_count(self.baths, "baths")
        if self.terms is not None:
            as_count(self.terms, "terms", self.baths or 1)


_ROUND_OFF = 1e-12
_CLASSICAL = 1e-4  # Im C of this relative size moves no state by more, and a nudged fit has less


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
        self.operator = as_square(operator, "operator").astype(complex)
        self.rates = np.atleast_1d(as_array(rates, "rates")).astype(complex)
        self.emission = np.atleast_1d(as_array(emission, "emission")).astype(complex)
        absorption = 0 * self.emission if absorption is None else absorption
        self.absorption = np.atleast_1d(as_array(absorption, "absorption")).astype(complex)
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
        skew = np.abs(self.operator - self.operator.conj().T).max()
        return bool(skew > 1e-10 * np.abs(self.operator).max())

    def _exponentials(self) -> tuple[Array, Array]:
        return np.append(self.emission, self.absorption), np.append(self.rates, self.rates.conj())

    def correlation(self, lags: ArrayLike) -> Array:
        """C(t), without the δ of the white part. For negative lags, C(−t) = C(t)*."""
        lags, (amplitudes, rates) = as_array(lags, "lags", real=True), self._exponentials()
        values = np.exp(-np.abs(lags)[..., None] * rates) @ amplitudes
        return np.where(lags < 0, values.conj(), values)

    def power_spectrum(self, w: ArrayLike) -> Array:
        """P(ω) = ∫ C(t) exp(iωt) dt, at angular frequencies. At ω > 0 the bath takes up energy."""
        w, (amplitudes, rates) = as_array(w, "w", real=True), self._exponentials()
        return 2 * (amplitudes / (rates - 1j * w[..., None])).real.sum(axis=-1) + self.white

    def spectral_density(self, w: ArrayLike) -> Array:
        """J(ω) = (P(ω) − P(−ω))/2, so that a Drude bath has J = 2λγω/(γ² + ω²)."""
        w = as_array(w, "w", real=True)
        return (self.power_spectrum(w) - self.power_spectrum(-w)) / 2

    def _terms(self) -> list[Term]:
        operator = to_coordinates([self.operator, -1j * self.operator])[None]
        total, difference = (self.emission + sign * self.absorption.conj() for sign in (1, -1))
        return [
            Term(
                operator,
                self.rates.real[[k]],
                self.rates.imag[[k]],
                (total.real[[k]], total.imag[[k]]),
                (difference.real[[k]], difference.imag[[k]]),
                2 if rate.imag or self.rotating else 1,
            )
            for k, rate in enumerate(self.rates)
        ]

    def __repr__(self) -> str:
        return f"<Bath: {len(self.rates)} term{'s' * (len(self.rates) > 1)}>"


class BathModel(ExponentialModel):
    """A system with a Hamiltonian and Lindblad terms, coupled to Gaussian baths.

    A truncated hierarchy (HEOM) makes it a linear system, so its kernel is a sum of many
    exponentials, though few parameters fix them all.

    Parameters
    ----------
    hamiltonian : (d, d) array
    baths : sequence of :class:`~memkern.ansatz.Bath`
        A fit puts the strongest first.
    jumps : (R, d, d) array
        The collapse operators, with their rates included.
    depth : int
        Of the hierarchy. Raise it until the results no longer change.
    caps : sequence of int, optional
        A lower depth for each term of each bath in turn. It applies to plain decays only.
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
    _flow_type = SteppedFlow

    def __init__(
        self,
        hamiltonian: ArrayLike,
        baths: Sequence[Bath],
        jumps: ArrayLike = (),
        depth: int = 6,
        caps: Sequence[int] | None = None,
        closed_form: bool = False,
    ) -> None:
        plain = LindbladModel(hamiltonian, jumps)
        self.hamiltonian, self.jumps = plain.hamiltonian, plain.jumps
        # A model file holds each bath as the list of its arguments.
        self.baths = tuple(one if isinstance(one, Bath) else Bath(*one) for one in baths)
        if any(bath.operator.shape != self.hamiltonian.shape for bath in self.baths):
            raise InputError("Each bath's operator must have the shape of the Hamiltonian.")
        terms = [term for bath in self.baths for term in bath._terms()]
        self.depth, self.closed_form = as_count(depth, "depth"), bool(closed_form)
        caps = [self.depth] * len(terms) if caps is None else caps
        self.caps = tuple(as_count(cap, "each of caps") for cap in caps)
        if len(self.caps) != len(terms):
            raise InputError(f"caps must have {len(terms)} entries, one for each term.")
        local = plain.system[None]
        for bath in self.baths:
            local = local + white_noise(to_coordinates(bath.operator)[None], np.array([bath.white]))
        copies = hierarchy(tuple(term.variables for term in terms), self.depth, self.caps)
        check_size(copies.copies * plain.dimension**2)
        system = copies.assemble(superoperators(local, terms))[0]
        system[0] = 0  # the trace is conserved exactly, not just to round-off
        super().__init__(system, plain.dimension)

    def real_maps(self, times: Array) -> Array:
        if (noise := self.dephasing) is None:
            return super().real_maps(times)
        waits = Trains([(Segment(time),) if time else () for time in times.tolist()])
        columns = [waits.states(noise, np.tile(unit, (len(times), 1))) for unit in np.eye(4)]
        return np.stack(columns, axis=-1)

    @property
    def dephasing(self) -> Dephasing | None:
        local, axis = self.real_generator, np.array([0, 0, 0, 1])
        if not (self.closed_form and self.dimension == 2 and self.baths):
            return None
        if any(bath.rotating for bath in self.baths):
            return None
        operators, turn = (
            to_coordinates([bath.operator for bath in self.baths]),
            control(axis[1:], 4),
        )
        strays = [
            np.abs(operators * (1 - axis)).max(),
            np.abs(local @ turn - turn @ local).max() / (np.abs(local).max() or 1),
        ]
        if max(strays) > _ROUND_OFF:
            return None
        sizes = np.repeat(operators[:, 3] ** 2 / 2, [len(bath.rates) for bath in self.baths])
        emission, absorption, rates = (
            np.concatenate([getattr(bath, name) for bath in self.baths])
            for name in ("emission", "absorption", "rates")
        )
        # Im C acts only between flips of the qubit, which its relaxation would bring about.
        imaginary = np.where(rates.imag, emission - absorption.conj(), (emission + absorption).imag)
        if local[3, 3] and np.abs(imaginary).max() > _CLASSICAL * np.abs(emission).max():
            return None
        return Dephasing(local, sizes * (emission + absorption.conj()), rates)

    def describe(self) -> str:
        sizes = [len(bath.rates) for bath in self.baths]
        return describe_baths(sizes, any(bath.rotating for bath in self.baths), self.jumps.any())

    def fields(self) -> dict[str, Any]:
        baths = [[b.operator, b.rates, b.emission, b.absorption, b.white] for b in self.baths]
        return {
            "hamiltonian": self.hamiltonian,
            "baths": baths,
            "jumps": self.jumps,
            "depth": self.depth,
            "caps": self.caps,
            "closed_form": self.closed_form,
        }


def describe_baths(sizes: Sequence[int], rotating: bool, damped: bool | np.bool_) -> str:
    """A few words for baths with so many terms each."""
    name = f"{len(sizes)} {'rotating-wave ' * rotating}bath{'s' * (len(sizes) != 1)}"
    terms = f"{sum(sizes)} term{'s' * (sum(sizes) != 1)}"
    return f"{name} of {terms}" + (" and Lindblad damping" if damped else "")
