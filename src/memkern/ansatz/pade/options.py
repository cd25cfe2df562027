"""The Padé ansatz: each independent entry of the kernel is a ratio of polynomials in the lag."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import as_count, as_square, levels
from memkern.ansatz.pade.model import as_positive
from memkern.ansatz.structure import NAMES, Structure
from memkern.errors import InputError
from memkern.quantum import from_real, to_real

DENOMINATORS = ("free", "real", "factored", "shared")
SCHEMES = ("high-order", "crank-nicolson")
HIGHEST_DEGREE = 30  # a model stores powers of the lag, which lose too many digits beyond this


def check_choice(value: object, name: str, choices: Sequence[str]) -> None:
    """Raise an InputError that names the option `name`, unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Pade:
    """A kernel of [q/r] rational functions, ``b(τ) = (n₀ + … + n_q τ^q) / D(τ)`` with D(0) = 1.

    Whatever is left out is chosen from the data, so ``Pade()`` is automatic.

    Parameters
    ----------
    q, r : int, optional
        The degrees of numerator and denominator. Give both or neither.
    structure : {"scalar", "phase-covariant", "parity", "general"} or Structure, optional
        The symmetry of the dynamics. ``"scalar"`` is one function that multiplies every coherence.
    entries : names, optional
        The only entries that are not zero, by row and column counted from one, such as
        ``("b22", "b33")``. Their partners under trace and Hermiticity come with them.
    real : bool
        Make every function real. Those that join two populations always are.
    denominator : {"free", "real", "factored", "shared"}, optional
        ``"free"`` has any coefficients, complex if the function is, and ``"real"`` has real ones;
        both can put a pole among the lags. ``"factored"`` is ``Π (1 + τ exp(−ξ_j))``, whose poles
        lie at negative lags. ``"shared"`` is one such factor to the power r, common to all entries,
        which stays well conditioned at high order. The default is ``"free"`` if the degrees are
        given and ``"shared"`` if not.
    generator : (d², d²) array or structure, optional
        A matrix fixes A. Otherwise A is learned, within the structure given here or else that of
        the kernel.
    scheme : {"high-order", "crank-nicolson"}
        ``"high-order"`` solves the equation on a grid of its own, fine enough not to affect the
        fit, and takes any times. ``"crank-nicolson"`` is the paper's scheme on the data's grid,
        which must be even and start at 0; the kernel then absorbs that scheme's error.
    time_scale : float, optional
        The time that counts as 1 in the polynomials and in the penalty, whose weights α and β
        depend on it. The default is the power of ten that puts the window between 2 and 20.

    Examples
    --------
    >>> Pade(3, 3, structure="parity", denominator="factored").order
    '[3/3]'
    """

    q: int | None = None
    r: int | None = None
    _: KW_ONLY
    structure: str | Structure | None = None
    entries: Sequence[str] | None = None
    real: bool = False
    denominator: str | None = None
    generator: ArrayLike | str | Structure | None = None
    scheme: str = "high-order"
    time_scale: float | None = None

    def __post_init__(self) -> None:
        """Check every field, and store `entries` as a tuple and a known A as a frozen array."""
        if (self.q is None) != (self.r is None):
            raise InputError("Give both degrees, as in Pade(3, 3), or neither to have them chosen.")
        for name, degree in (("q", self.q), ("r", self.r)):
            if degree is not None and as_count(degree, name, 0) > HIGHEST_DEGREE:
                raise InputError(f"{name} must be at most {HIGHEST_DEGREE}, but is {degree}.")
        if not isinstance(self.structure, Structure | None):
            check_choice(self.structure, "structure", ("scalar", *NAMES))
        if self.entries is not None:
            names = (self.entries,) if isinstance(self.entries, str) else tuple(self.entries)
            object.__setattr__(self, "entries", names)
            if names and self.structure == "scalar":
                raise InputError("A scalar kernel has one function. Leave entries out.")
        if self.denominator is not None:
            check_choice(self.denominator, "denominator", DENOMINATORS)
        check_choice(self.scheme, "scheme", SCHEMES)
        if self.time_scale is not None:
            as_positive(self.time_scale, "time_scale")
        if isinstance(self.generator, str):
            check_choice(self.generator, "generator, unless a matrix,", ("scalar", *NAMES))
        elif not isinstance(self.generator, Structure | None):
            object.__setattr__(self, "generator", _checked_generator(self.generator))

    @property
    def order(self) -> str:
        """The degrees as text, such as ``"[3/3]"``, or ``"automatic"``."""
        return "automatic" if self.q is None else f"[{self.q}/{self.r}]"


def _checked_generator(generator: ArrayLike) -> ArrayLike:
    """Return a known A as a read-only matrix, if it preserves trace and Hermiticity."""
    matrix = as_square(generator, "generator")
    if matrix.ndim != 2:
        raise InputError(f"generator must be one matrix, but has shape {matrix.shape}.")
    levels(len(matrix), "generator")
    # In the real basis a matrix preserves Hermiticity, and the trace too if its first row is zero.
    physical_part = to_real(matrix)
    physical_part[0] = 0
    violation = np.abs(from_real(physical_part) - matrix).max()
    if violation > 1e-8 * np.abs(matrix).max():  # allows for entries typed to eight digits
        raise InputError(
            "generator must preserve trace and Hermiticity on x = [ρ00, ρ11, ρ01, ρ10]. "
            "memkern.quantum.liouvillian builds one from a Hamiltonian."
        )
    matrix.flags.writeable = False
    return matrix
