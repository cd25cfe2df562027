"""Discontinuous Galerkin on equal panels: x is a polynomial with p coefficients on each.

The kernel enters only through its first 2p Legendre coefficients on each panel of lags, so the
scheme is exact in B. It damps whatever is too fast for it, which suits a stiff A. The panels are
coupled by a block Toeplitz matrix, whose far part is applied by FFT, half against half (Hairer,
Lubich and Schlichte, 1985), in O(M log² M) operations for M panels.
"""

import numpy as np
import scipy
from scipy.linalg import lapack

from memkern._checks import Array
from memkern.solver.legendre import element, transform
from memkern.solver.series import transforms

_NEAR = 16  # Panels whose history is summed directly.
_CHUNK = 2**19
_KEPT = 2**22  # Entries of a block spectrum that are worth keeping for the next use.


def _blocks(table: Array, pairs: Array, p: int) -> Array:
    """The matrices (k, pn, pn) that couple two panels, from moments (k, q, n, n)."""
    count, q, n, _ = pairs.shape
    blocks = transform(table, pairs.reshape(count, q, n * n)).reshape(count, p, p, n, n)
    return blocks.transpose(0, 1, 3, 2, 4).reshape(count, p * n, p * n)


class _History:
    """The memory that each panel receives from earlier ones."""

    def __init__(self, moments: Array, p: int) -> None:
        panels, q, n, _ = moments.shape
        sizes = np.abs(moments).max(axis=(1, 2, 3))
        # Lags beyond `reach` panels cannot move the solution by a rounding error.
        felt = np.flatnonzero(np.cumsum(sizes[::-1])[::-1] * panels > 1e-18)
        self.reach = min(panels - 1, int(felt[-1]) + 1 if felt.size else 1)
        # Panels k apart meet lags from the kernel's panels k and k − 1.
        self.pairs = np.concatenate([moments[1 : self.reach + 1], moments[: self.reach]], axis=1)
        self.table, self.p = np.hstack([element(p).below[:, :q], element(p).above[:, :q]]), p
        # An FFT would spread the round-off of a growing kernel back to early times.
        growing = sizes.max() > 1e4 * max(1, sizes[0]) and panels * (p * n) ** 2 <= 8 * _KEPT
        self.span = panels if growing else _NEAR
        near = _blocks(self.table, self.pairs[: self.span - 1], p)
        self.near = near[::-1].swapaxes(0, 1).reshape(p * n, -1)
        self._spectra: dict[int, Array] = {}

    def spread(self, x: Array, end: int) -> None:
        """Add what the run of panels that ends at `end` gives to the next run, as long as it."""
        length = min(end & -end, self.reach)
        targets = x[end : end + length]
        size = scipy.fft.next_fast_len(length + len(targets) - 1, real=True)
        forward, back = transforms(real=x.dtype.kind != "c")
        spectrum = forward(x[end - length : end], size, axis=0)
        if size in self._spectra:
            spectrum = self._spectra[size] @ spectrum
        elif size * x.shape[1] ** 2 <= _KEPT and 3 * (end & -end) < len(x):
            self._spectra[size] = _blocks(self.table, forward(self.pairs, size, axis=0), self.p)
            spectrum = self._spectra[size] @ spectrum
        else:
            pairs, chunk = forward(self.pairs, size, axis=0), max(1, _CHUNK // x.shape[1] ** 2)
            for first in range(0, len(pairs), chunk):
                part = slice(first, first + chunk)
                spectrum[part] = _blocks(self.table, pairs[part], self.p) @ spectrum[part]
        targets += back(spectrum, size, axis=0)[length - 1 : length - 1 + len(targets)]


def march(A: Array, moments: Array, x0: Array, width: float, p: int) -> Array:
    """The Legendre coefficients (panels, p, n, K) of the solution from x0 (n, K).

    `moments` (panels, q, n, n) are those of the kernel, on panels of the same `width`.
    """
    tables, (n, columns) = element(p), x0.shape
    moments = moments[:, : 2 * p] * (width * width / 4)
    panels, q = moments.shape[:2]
    dtype = np.result_type(A, moments, x0)
    if n == 1:
        memory = transform(tables.below[:, :q], moments[0, :, 0]).reshape(p, p)
        matrix = tables.slope - memory - (width / 2 * A.item()) * tables.mass
    else:
        matrix = _blocks(tables.below[:, :q], -moments[:1], p)[0].astype(dtype, copy=False)
        entries = matrix.reshape(p, n, p, n)
        np.einsum("aibi->iab", entries)[...] += tables.slope
        np.einsum("aiaj->aij", entries)[...] -= (
            tables.mass.diagonal()[:, None, None] * width / 2 * A
        )
    factor, substitute = (
        (lapack.zgetrf, lapack.zgetrs) if dtype.kind == "c" else (lapack.dgetrf, lapack.dgetrs)
    )
    lu, pivots, _ = factor(matrix)

    x = np.zeros((panels, p * n, columns), dtype)  # Each panel's right-hand side, until solved.
    coefficients, left = x.reshape(panels, p, n, columns), tables.left[:, None, None]
    coefficients[0] = left * x0
    x[0] = substitute(lu, pivots, x[0])[0]
    if panels > 1:
        history = _History(moments.astype(dtype, copy=False), p)
        for m in range(1, panels):
            if behind := min(m % history.span, history.reach):
                x[m] += history.near[:, -behind * p * n :] @ x[m - behind : m].reshape(-1, columns)
            else:
                history.spread(x, m)
            coefficients[m] += left * coefficients[m - 1].sum(axis=0)
            x[m] = substitute(lu, pivots, x[m])[0]
    return coefficients


def locate(times: Array, width: float, panels: int) -> Array:
    """The panel of each positive time. A panel owns its right end."""
    return np.minimum((times * ((1 - 1e-15) / width)).astype(int), panels - 1)


def evaluate(coefficients: Array, width: float, times: Array) -> Array:
    """The values (len(times), n, K) of a solution from :func:`march`."""
    panels, p, n, columns = coefficients.shape
    tables = element(p)
    nodal = transform(tables.synthesis, coefficients.reshape(panels, p, -1))
    chunk, parts = max(1, _CHUNK // nodal[0].size), []
    for first in range(0, len(times), chunk):
        part = times[first : first + chunk]
        owner = locate(part, width, panels) if panels > 1 else 0
        weights = (part / width - owner) - tables.points[:, None]
        weights += 1e-30  # At a point itself, its weight swamps the others.
        weights = np.divide(1.0, weights, out=weights).T
        if panels == 1:
            sums = transform(weights, nodal[0])
        else:
            sums = transform(weights.copy()[:, None], nodal[owner])[:, 0]
        parts.append(sums / (weights @ tables.barycentric)[:, None])
    return np.concatenate(parts).reshape(-1, n, columns)
