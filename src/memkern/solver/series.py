"""Arithmetic on power series whose coefficients are matrices.

A series is an array (N, n, m) that holds the coefficient of z^k at index k. A product of series is
a discrete convolution, and an inverse is the solution of a block lower-triangular Toeplitz system.
Both take O(N log N) operations.

An FFT spreads the round-off of the largest coefficient over all of them, which ruins the early part
of a growing series. :func:`invert` detects growth and returns a `block` length over which it is
mild. Products taken block by block keep late round-off out of early coefficients.
"""

from collections.abc import Callable

import numpy as np
import scipy
from scipy.linalg import solve_triangular

from memkern._checks import Array

_DENSE_ROWS = 96  # Below this many rows a dense Toeplitz matrix is quicker than transforms.
_MILD_GROWTH = 30.0  # A product loses at most the square of this factor in accuracy.
_MOST_BLOCKS = 512
_LONG = 2**13  # Beyond this length, a transform across the rows of an array misses the cache.
_CACHE = 2**13  # Entries that stay in the processor's cache between passes.


def toeplitz(a: Array, rows: int, columns: int) -> Array:
    """The block matrix (rows·n, columns·m) whose block (i, j) is ``a[i − j]``."""
    _, n, m = a.shape
    padded = np.zeros((rows + columns, n, m), a.dtype)
    padded[: min(len(a), rows)] = a[:rows]
    blocks = padded[np.arange(rows)[:, None] - np.arange(columns)]
    return blocks.transpose(0, 2, 1, 3).reshape(rows * n, columns * m)


def _product(a: Array, b: Array) -> Array:
    return a * b if a.shape[-1] == 1 else a @ b


def _split(a: Array, block: int) -> Array:
    """Cut a series into pieces (block, pieces, n, m), padding the last with zeros."""
    padded = np.concatenate([a, np.zeros((-len(a) % block, *a.shape[1:]))])
    return padded.reshape(-1, block, *a.shape[1:]).swapaxes(0, 1)


def transforms(real: bool) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """The FFT and its inverse, for real or for complex sequences."""
    return (scipy.fft.rfft, scipy.fft.irfft) if real else (scipy.fft.fft, scipy.fft.ifft)


def _cyclic_long(a: Array, b: Array, size: int, real: bool) -> Array:
    """The cyclic product for a square `a`, with each entry's coefficients kept side by side."""
    forward, back = transforms(real)
    run, spectra = max(1, _CACHE // b[0].size), []
    for factor in (a, b):
        entries = np.zeros((*factor.shape[1:], size), float if real else complex)
        for first in range(0, len(factor), run):
            part = factor[first : first + run]
            entries[..., first : first + len(part)] = part.transpose(1, 2, 0)
        spectra.append(forward(entries, overwrite_x=True))
    left, right = (spectrum.transpose(2, 0, 1) for spectrum in spectra)
    for first in range(0, len(right), run):
        rows = slice(first, first + run)
        right[rows] = _product(left[rows].copy(), right[rows].copy())
    return back(spectra[1], size, overwrite_x=True).transpose(2, 0, 1)


def multiply(a: Array, b: Array, stop: int, start: int = 0, block: int | None = None) -> Array:
    """Coefficients `start` to `stop` − 1 of the product of series (·, n, m) and (·, m, k).

    >>> ones = np.ones((4, 1, 1))
    >>> multiply(ones, ones, 4).ravel()
    array([1., 2., 3., 4.])
    """
    a, b = a[:stop], b[:stop]
    n, k = a.shape[1], b.shape[2]
    if len(b) <= 2 and len(a) == stop:  # Crank–Nicolson's numerator needs no transform.
        terms = [(a.reshape(stop * n, -1) @ tap).reshape(stop, n, k) for tap in b]
        terms[0][1:] += sum(term[:-1] for term in terms[1:])
        return terms[0][start:]
    if stop * n <= _DENSE_ROWS:
        return (toeplitz(a, stop, len(b))[start * n :] @ b.reshape(-1, k)).reshape(-1, n, k)
    real = not (np.iscomplexobj(a) or np.iscomplexobj(b))
    forward, back = transforms(real)
    if block is None or block >= stop:
        # The cyclic product may wrap round onto the coefficients before `start`.
        size = scipy.fft.next_fast_len(max(stop, len(a) + len(b) - 1 - start), real=True)
        if size > _LONG and a.shape[1] == a.shape[2]:
            return _cyclic_long(a, b, size, real)[start:stop]
        spectrum = _product(forward(a, size, axis=0), forward(b, size, axis=0))
        return back(spectrum, size, axis=0, overwrite_x=True)[start:stop]
    left, right = (forward(_split(factor, block), 2 * block, axis=0) for factor in (a, b))
    pieces = -(-stop // block)
    spectrum = np.zeros((len(left), pieces, n, k), complex)
    for i in range(left.shape[1]):
        term = _product(left[:, i : i + 1], right[:, : pieces - i])
        spectrum[:, i : i + term.shape[1]] += term
    halves = back(spectrum, 2 * block, axis=0)
    halves[:block, 1:] += halves[block:, :-1]
    return halves[:block].swapaxes(0, 1).reshape(-1, n, k)[start:stop]


def filtered(taps: Array, a: Array) -> Array:
    """The product of a short scalar polynomial and a series, as long as that series."""
    result = taps[0] * a
    run = max(len(taps), _CACHE // a[0].size)
    for first in range(0, len(a), run):
        last = min(first + run, len(a))
        for lag in range(1, min(len(taps), last)):
            start = max(first, lag)
            result[start:last] += taps[lag] * a[start - lag : last - lag]
    return result


def _grows(a: Array, block: int) -> bool:
    """Whether the running maximum of a series rises steeply within `block` coefficients."""
    sizes = np.abs(a)
    if sizes.max() <= _MILD_GROWTH * sizes[0].max():
        return False
    envelope = np.maximum.accumulate(sizes.max(axis=(1, 2)))
    span = min(block, len(a) - 1)
    return not np.all(envelope[span:] <= _MILD_GROWTH * envelope[:-span])


def invert(a: Array) -> tuple[Array, int]:
    """The inverse of a series (N, n, n) by Newton's doubling, and a safe `block` for its products.

    If r is right to m terms, then ``r + r (1 − a r)`` is right to 2m. The inverse of a series that
    overflows holds infinities or NaN, and a singular ``a[0]`` raises ``LinAlgError``.

    >>> fibonacci, _ = invert(np.array([1.0, -1, -1, 0, 0, 0]).reshape(6, 1, 1))
    >>> fibonacci.ravel()
    array([1., 1., 2., 3., 5., 8.])
    """
    count, n, _ = a.shape
    lengths = [count]
    while lengths[-1] > 1 and lengths[-1] * n > _DENSE_ROWS:
        lengths.append((lengths[-1] + 1) // 2)
    known = lengths.pop()
    first = np.linalg.inv(a[0])
    inverse = np.zeros(a.shape, first.dtype)
    inverse[0] = first
    inverse[:known] = solve_triangular(
        toeplitz(first @ a[:known], known, known),
        inverse[:known].reshape(-1, n),
        lower=True,
        unit_diagonal=True,
        check_finite=False,
    ).reshape(known, n, n)
    block, shortest = count, max(1, count // _MOST_BLOCKS)
    for length in reversed(lengths):
        while True:
            excess = multiply(a, inverse[:known], length, known, block)
            inverse[known:length] = -multiply(inverse, excess, length - known, block=block)
            if block <= shortest or not _grows(inverse[:length], block):
                break
            block = max(shortest, min(block, length) // 2)
        known = length
        if not np.isfinite(inverse[known - 1]).all():
            inverse[known:] = np.nan
            break
    return inverse, block
