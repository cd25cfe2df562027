"""Tables for Legendre polynomials P_a on [−1, 1], each computed once."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from memkern._checks import Array

NODES = 64


class Rule(NamedTuple):
    """Gauss quadrature. `analysis` takes values at the nodes to coefficients, `synthesis` back."""

    nodes: Array
    weights: Array
    analysis: Array
    synthesis: Array


class Element(NamedTuple):
    """The integrals that Galerkin's method needs on one panel, for p polynomials.

    Attributes
    ----------
    slope : (p, p)
        ``∫ P_a P_b' + P_a(−1) P_b(−1)``: the derivative, with the jump at the left end.
    mass : (p, p)
        ``∫ P_a P_b``.
    left : (p,)
        ``P_a(−1)``.
    below, above : (p², 2p)
        ``∬ P_a(t) P_b(s) P_c(t − s ∓ 1)`` over s < t and over s > t. Both vanish for c ≥ 2p.
    points, barycentric : (p,)
        Chebyshev points on [0, 1], and their weights for barycentric interpolation.
    synthesis : (p, p)
        Takes coefficients to values at `points`, times those weights.
    """

    slope: Array
    mass: Array
    left: Array
    below: Array
    above: Array
    points: Array
    barycentric: Array
    synthesis: Array


@cache
def gauss(count: int = NODES) -> Rule:
    """The Gauss–Legendre rule with `count` nodes."""
    nodes = leggauss(count)[0]
    # Inverting the Vandermonde matrix gives weights a digit better than the usual formula.
    synthesis = legvander(nodes, count - 1)
    analysis = np.linalg.inv(synthesis)
    return Rule(nodes, 2 * analysis[0], analysis, synthesis)


@cache
def element(p: int) -> Element:
    """The tables for polynomials of degree below p."""
    a, b = np.indices((p, p))
    parity = (-1.0) ** (a + b)
    outer, inner = gauss(2 * p), gauss(p)
    half = (1 - outer.nodes[:, None]) / 2
    s = half * (inner.nodes + 1) - 1
    later = legvander(s + outer.nodes[:, None] + 1, p - 1) * (half * inner.weights)[..., None]
    overlap = later.swapaxes(1, 2) @ legvander(s, p - 1)
    below = overlap.reshape(2 * p, -1).T @ (
        outer.weights[:, None] * legvander(outer.nodes, 2 * p - 1)
    )
    above = below * parity.reshape(-1, 1) * (-1.0) ** np.arange(2 * p)
    points = -np.cos(np.pi * np.arange(p) / (p - 1))
    barycentric = parity[0].copy()
    barycentric[[0, -1]] /= 2
    return Element(
        slope=np.where(b > a, 1.0, parity),
        mass=np.diag(2 / (2 * np.arange(p) + 1)),
        left=parity[0],
        below=np.asfortranarray(below),
        above=above,
        points=(points + 1) / 2,
        barycentric=barycentric,
        synthesis=barycentric[:, None] * legvander(points, p - 1),
    )


def transform(matrix: Array, values: Array) -> Array:
    """``matrix @ values`` for a real matrix, without the cost of making it complex."""
    if values.dtype.kind != "c":
        return matrix @ values
    return (matrix @ np.ascontiguousarray(values).view(float)).view(complex)
