"""The hierarchical equations of motion (HEOM) of Gaussian baths, as one real linear system.

Each damped oscillation in a correlation function brings two auxiliary variables, and each plain
decay one. The hierarchy holds a copy of the state for every monomial in them, up to a depth. With
a and a† the operators that lower and raise a variable's power, its generator is

    1 ⊗ L + Σ_variables (a ⊗ U + a† ⊗ D) + Σ_terms (−γ N + ω R) ⊗ 1,

where L acts on the system alone, D feeds a variable and U feeds it back, N counts a term's powers
and R rotates its two variables into each other. The first copy is the state itself and the others
start at zero, so this is the block matrix of an exponential kernel.

Everything here is real arithmetic with a leading batch axis, so that a complex step in the input
gives derivatives that are exact to round-off.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from memkern._checks import Array
from memkern.errors import InputError
from memkern.quantum import hermitian_basis

LARGEST = 3000
"""The most rows of a system. Its exponential then takes several seconds."""


class Term(NamedTuple):
    """One term of a bath with the coupling S† ⊗ B + S ⊗ B†, each field with a batch axis.

    Its correlations are <B(t)B†(0)> = c·exp(−νt) and <B†(t)B(0)> = d·exp(−ν*t), with ν = γ + iω.

    Attributes
    ----------
    operator : (batch, 2, d²) array
        The coordinates of the Hermitian S₁ and S₂ in S = S₁ + iS₂.
    total, difference : pairs of (batch,) arrays
        The real and imaginary parts of c + d* and of c − d*.
    variables : int
        One for a plain decay with a Hermitian S, and otherwise two.
    """

    operator: Array
    decay: Array
    frequency: Array
    total: tuple[Array, Array]
    difference: tuple[Array, Array]
    variables: int


@cache
def _brackets(d: int) -> Array:
    """−i[G, ·] and {G, ·} for each basis matrix G, in the real basis: (d², 2, d², d²)."""
    basis = hermitian_basis(d)
    products = np.einsum("iab,gbc,jca->gij", basis, basis, basis, optimize=True)
    return np.stack([2 * products.imag, 2 * products.real], axis=1)


def brackets(coordinates: Array) -> tuple[Array, Array]:
    """−i[S, ·] and {S, ·}, each (..., d², d²), for Hermitian S with these coordinates (..., d²)."""
    n = coordinates.shape[-1]
    both = coordinates @ _brackets(round(n**0.5)).reshape(n, -1)
    both = both.reshape(*coordinates.shape[:-1], 2, n, n)
    return both[..., 0, :, :], both[..., 1, :, :]


def white_noise(operator: Array, level: Array) -> Array:
    """The generator (batch, d², d²) of a flat spectrum on Hermitian operators (batch, d²)."""
    commutator = brackets(operator)[0]
    return level[:, None, None] / 2 * (commutator @ commutator)


def superoperators(local: Array, terms: Sequence[Term]) -> Array:
    """The right-hand factors (batch, K, d², d²), in the order of :class:`Hierarchy`'s left ones."""
    parts, identity = [local], np.eye(local.shape[-1])
    for term in terms:
        commutators, anticommutators = brackets(term.operator)
        (c1, c2), (a1, a2) = commutators.swapaxes(0, 1), anticommutators.swapaxes(0, 1)
        decay, frequency, p, q, m, n = (
            x[:, None, None] for x in (term.decay, term.frequency, *term.total, *term.difference)
        )
        # Sharing the amplitude evenly between U and D keeps all copies of like size.
        scale = (p * p + q * q + m * m + n * n + (1e-6 * decay) ** 4) ** 0.25
        parts += [-decay * identity, scale * c1, (p * c1 - q * c2 + n * a1 + m * a2) / scale]
        if term.variables == 2:
            feed = (p * c2 + q * c1 - m * a1 + n * a2) / scale
            parts += [scale * c2, feed, frequency * identity]
    return np.stack(parts, axis=1)


def _monomials(caps: Sequence[int], depth: int) -> Iterator[tuple[int, ...]]:
    """All powers with a sum of at most `depth`, and none above its cap. All zero comes first."""
    if not caps:
        yield ()
        return
    for power in range(min(caps[0], depth) + 1):
        for rest in _monomials(caps[1:], depth - power):
            yield (power, *rest)


class Hierarchy:
    """The left-hand factors of the generator, for one truncation.

    Parameters
    ----------
    variables : tuple of int
        How many each term has.
    depth : int
        The highest total power.
    caps : tuple of int
        The highest power of each term. Only plain decays are capped, as QuTiP can do too.
    """

    def __init__(self, variables: tuple[int, ...], depth: int, caps: tuple[int, ...]) -> None:
        each = [
            limit
            for count, cap in zip(variables, caps, strict=True)
            for limit in ([cap] if count == 1 else [depth, depth])
        ]
        labels = list(islice(_monomials(each, depth), LARGEST // 4 + 1))
        check_size(4 * len(labels))
        self.copies, places = len(labels), {label: i for i, label in enumerate(labels)}
        lower = [sparse.dok_array((self.copies, self.copies)) for _ in each]
        for label, column in places.items():
            for j in np.flatnonzero(label):
                below = (*label[:j], label[j] - 1, *label[j + 1 :])
                lower[j][places[below], column] = np.sqrt(label[j])
        factors, remaining = [sparse.eye_array(self.copies)], (one.tocsr() for one in lower)
        for count in variables:
            a = next(remaining)
            if count == 1:
                factors += [a.T @ a, a, a.T]
            else:
                b = next(remaining)
                factors += [a.T @ a + b.T @ b, a, a.T, b, b.T, a.T @ b - b.T @ a]
        dense = np.array([factor.toarray() for factor in factors])
        # The pairs of copies that any factor joins, and each factor's value there.
        self._rows, self._columns = np.any(dense, axis=0).nonzero()
        self._values = dense[:, self._rows, self._columns].T

    def assemble(self, parts: Array) -> Array:
        """The generators (batch, M, M) for the right-hand factors `parts`."""
        batch, count, n, _ = parts.shape
        blocks = (self._values @ parts.reshape(batch, count, -1)).reshape(batch, -1, n, n)
        matrix = np.zeros((batch, self.copies, n, self.copies, n))
        matrix[:, self._rows, :, self._columns] = blocks.swapaxes(0, 1)
        return matrix.reshape(batch, self.copies * n, -1)


def check_size(rows: int) -> None:
    """Refuse a hierarchy that is too large to solve."""
    if rows > LARGEST:
        raise InputError(
            f"The hierarchy would have more than {LARGEST:,} rows. Use fewer baths or terms, or a "
            "smaller depth."
        )


@cache
def hierarchy(variables: tuple[int, ...], depth: int, caps: tuple[int, ...]) -> Hierarchy:
    """The same :class:`Hierarchy` each time it is asked for, since a search asks often."""
    return Hierarchy(variables, depth, caps)
