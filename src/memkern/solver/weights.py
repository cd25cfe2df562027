"""Weights of the Gregory–Adams schemes on a grid of unit step, in exact rational arithmetic."""

from fractions import Fraction
from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from memkern._checks import Array


class Weights(NamedTuple):
    """The rules of one order. At order 2 every one of them is the trapezoidal rule.

    Attributes
    ----------
    adams : (order,)
        Adams–Moulton: the integral of f over step k is ``Σ adams[j] f[k − j]``.
    gregory : (S,)
        Gregory: the weights at each end of a long integral, which are 1 further in.
    integral : (S, S)
        The integral of f up to k is ``Σ integral[k, j] f[j]``, for the first S points.
    convolution : (S, S, S)
        The convolution of f and g at k is ``Σ convolution[k, i, j] f[i] g[j]``, likewise. After
        these S points the two ends no longer meet, and the scheme is a Toeplitz system.
    """

    adams: Array
    gregory: Array
    integral: Array
    convolution: Array


def _lagrange(points: int) -> Array:
    """Row j: the monomial coefficients of the polynomial that is 1 at j and 0 at other points."""
    rows = []
    for j in range(points):
        row = np.array([Fraction(1)])
        for i in set(range(points)) - {j}:
            row = (np.append(0, row) - i * np.append(row, 0)) / (j - i)
        rows.append(row)
    return np.array(rows)


@cache
def weights(order: int) -> Weights:
    """The weights whose error falls as the step to the power `order`.

    >>> weights(3).adams * 12
    array([ 5.,  8., -1.])
    """
    size, powers = max(order, 3 * order - 4), range(order)
    basis = _lagrange(order)
    integral, convolution = np.zeros((size, size)), np.zeros((size, size, size))
    for k in range(1, order):  # Too few points lie behind, so interpolate on the first `order`.
        integral[k, :order] = basis @ [Fraction(k ** (a + 1), a + 1) for a in powers]
        beta = [
            [Fraction(k ** (a + b + 1), (a + b + 1) * comb(a + b, a)) for a in powers]
            for b in powers
        ]
        convolution[k, :order, :order] = basis @ np.array(beta) @ basis.T
    adams = integral[1, :order].copy()
    gregory = np.ones(size)
    gregory[: order - 1] = np.cumsum(adams)[:-1]
    for k in range(order - 1, size):
        j = np.arange(k + 1)
        convolution[k] = 0
        convolution[k, k - j, j] = gregory[j] + gregory[k - j] - 1
        integral[k] = integral[k - 1]
        integral[k, k - np.arange(order)] += adams
    return Weights(adams, gregory, integral, convolution)
