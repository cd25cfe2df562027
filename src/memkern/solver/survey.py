"""Finding where a kernel is smooth, and integrating it against polynomials.

The lags are cut into pieces on each of which B is a polynomial to working accuracy. Gauss
quadrature on those pieces then integrates narrow peaks, kinks, jumps and a weak singularity at lag
0, however coarse the solver's own mesh is.
"""

from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from memkern._checks import Array
from memkern.solver.kernel import Kernel
from memkern.solver.legendre import NODES, gauss, transform

_LARGEST_TABLE = 2**14
_TAIL = 6
_NOISE = 1e-13
_NUDGE = 1e-9
_MOST_ENTRIES = 2**25
_CHUNK = 2**20


class Survey(NamedTuple):
    """A kernel with the pieces on which it is smooth.

    Attributes
    ----------
    kernel : callable
    edges : (pieces + 1,)
    peaks, masses : (pieces,)
        The largest size of B on each piece, and the integral of its size.
    doubt : float
        The integral of whatever could not be resolved, such as noise.
    whole : (degree, n, n) or None
        The Legendre coefficients of B, if one piece covers every lag.
    """

    kernel: Kernel
    edges: list[float]
    peaks: list[float]
    masses: list[float]
    doubt: float = 0.0
    whole: Array | None = None

    def pieces(self, window: float) -> int:
        """How many pieces begin before `window`."""
        return bisect_left(self.edges, window)

    def strength(self, window: float) -> tuple[float, float]:
        """The integral of the size of B up to `window`, and the rate at which it can turn x."""
        count = self.pieces(window)
        mass = sum(self.masses[:count])
        return mass, min(mass, max(self.peaks[:count]) ** 0.5)

    def moments(self, window: float, panels: int, count: int, nodes: int = NODES) -> Array:
        """The first `count` Legendre coefficients (panels, count, n, n) of B on equal panels."""
        if self.whole is not None and panels == 1 and window == self.edges[-1]:
            return self.whole[None, :count]
        rule, width, count = gauss(nodes), window / panels, min(count, nodes)
        inner = np.array(self.edges[1:-1]) / width  # Counted in panels, which keeps the mesh exact.
        cuts = np.union1d(np.arange(panels + 1), inner[inner < panels])
        owners, lengths = cuts[:-1].astype(int), np.diff(cuts)
        parts, first, chunk = [], 0, 256
        while first < len(owners):
            part = slice(first, first + chunk)
            left, length = cuts[:-1][part, None], lengths[part, None]
            offsets = length * (rule.nodes + 1) / 2
            values = self.kernel((left + offsets).ravel() * width)
            n = values.shape[-1]
            values = values.reshape(len(left), nodes, n * n)
            coefficients = transform(rule.analysis[:count], values)
            if (cut := length[:, 0] < 1).any():
                basis = legvander(2 * (left[cut] % 1 + offsets[cut]) - 1, count - 1)
                basis *= (length[cut] * rule.weights)[..., None] * (np.arange(count) + 0.5)
                coefficients[cut] = transform(basis.swapaxes(1, 2), values[cut])
            parts.append(coefficients)
            first, chunk = first + chunk, max(1, _CHUNK // (NODES * max(n * n, count)))
        moments = np.concatenate(parts)
        if len(moments) > panels:
            moments = np.add.reduceat(moments, owners.searchsorted(np.arange(panels)))
        return moments.reshape(panels, count, n, n)


@lru_cache(maxsize=4)
def _scan(count: int) -> tuple[Array, Array]:
    """On [0, 1]: the Gauss nodes followed by the scan, and the misfit that each scan lag excuses.

    The scan is even, after a geometric approach to lag 0. A misfit very near 0 is excused if its
    integral is small, because formulas such as (1 − cos t)/t² lose their digits there.
    """
    early = 0.25 ** np.arange(15, 0, -1) / count
    lags = np.concatenate([(gauss().nodes + 1) / 2, early, np.arange(1, count + 1) / count])
    return lags, np.concatenate([100 / early, np.zeros(count)])


@lru_cache(maxsize=4)
def _scan_basis(count: int) -> Array:
    return np.asfortranarray(legvander(2 * _scan(count)[0][NODES:] - 1, NODES - 1))


def _sizes(values: Array) -> Array:
    """The largest entry, for values (..., n²)."""
    return np.abs(values[..., 0]) if values.shape[-1] == 1 else np.abs(values).max(axis=-1)


def polynomial(coefficients: Array, window: float, doubt: float = 0.0) -> Survey:
    """The survey of a kernel given by its Legendre coefficients (degree, n, n) on the window."""
    count, n, _ = coefficients.shape
    flat = coefficients.reshape(count, -1)

    def kernel(lags: Array) -> Array:
        return transform(legvander(2 * lags / window - 1, count - 1), flat).reshape(-1, n, n)

    sizes = _sizes(transform(gauss().synthesis[:, :count], flat))
    mass = float(gauss().weights @ sizes) * window / 2
    return Survey(kernel, [0, window], [float(sizes.max())], [mass], doubt, coefficients)


def survey(kernel: Kernel, window: float, tol: float, scan: int, breakpoints: Array) -> Survey:
    """Cut the lags up to `window` finely enough for a solution accurate to `tol`.

    A peak between the Gauss nodes must show itself at one of `scan` even lags or a breakpoint.
    """
    rule, (unit, slack) = gauss(), _scan(scan)
    budget = 1e-2 * tol / window  # The integral of an error in B that one piece may commit.
    values = kernel(window * unit)
    n = values.shape[-1]
    values = values.reshape(len(unit), -1)
    if not breakpoints.size and scan <= _LARGEST_TABLE:
        coefficients = transform(rule.analysis, values[:NODES])
        sizes, spectrum = _sizes(values[:NODES]), _sizes(coefficients)
        peak = float(sizes.max())
        level = max(_NOISE * peak, min(budget / window, 1e-11 * peak))
        felt = (spectrum > level / 4).nonzero()[0]
        degree = int(felt[-1]) + 1 if felt.size else 1
        if degree <= NODES - _TAIL:
            misfit = transform(_scan_basis(scan)[:, :degree], coefficients[:degree])
            misfit -= values[NODES:]
            misfit = np.abs(misfit.view(float), out=misfit.view(float))
            if (
                misfit.max() <= 10 * level
                or (misfit.max(axis=1) <= slack * (budget / window) + 10 * level).all()
            ):
                if peak == 0 and scan * 32 * n * n <= _MOST_ENTRIES:  # Nothing at all: look closer.
                    closer = kernel(window * _scan(32 * scan)[0])
                    if closer.any():
                        return survey(kernel, window, tol, 32 * scan, breakpoints)
                mass = float(rule.weights @ sizes) * window / 2
                whole = coefficients[:degree].reshape(-1, n, n)
                return Survey(kernel, [0, window], [peak], [mass], 0.0, whole)
    edges = np.union1d([0, window / 2, window], breakpoints[breakpoints < window])
    witnesses = window * unit[NODES:], values[NODES:], slack * (budget / window)
    return _bisect(kernel, edges, witnesses, budget)


def _bisect(
    kernel: Kernel, edges: Array, witnesses: tuple[Array, Array, Array], budget: float
) -> Survey:
    """Split pieces until a polynomial fits each, and also fits the scan's values inside it."""
    rule, window = gauss(), edges[-1]
    lags, seen, slack = witnesses
    unit = np.append((rule.nodes + 1) / 2, [_NUDGE, 1 - _NUDGE])
    at_ends = legvander(2 * unit[NODES:] - 1, NODES - 1)
    left, right = edges[:-1], edges[1:]
    before = np.full(len(left), np.inf)
    done: list[Array] = []
    doubt = mass = 0.0
    spent = 0
    while left.size:
        width = right - left
        points = left[:, None] + width[:, None] * unit
        values = kernel(points.ravel()).reshape(*points.shape, -1)
        coefficients = transform(rule.analysis, values[:, :NODES])
        sizes = _sizes(values[:, :NODES])
        peaks, masses = sizes.max(axis=1), sizes @ rule.weights * width / 2
        error = _sizes(coefficients[:, -_TAIL:]).max(axis=1)
        # The lags are rounded too, which makes a steep kernel noisy.
        swing = _sizes(coefficients[:, 1:]).max(axis=1)
        noise = _NOISE * peaks + 1e-14 * swing * right / width
        typical = min((mass + masses.sum()) / window, 1e12 * budget / window)
        noise += 1e-16 * typical
        small = (error * width <= budget) & ((error <= 1e-9 * peaks) | (width < 1e-5 * window))
        # Halving helps at least one half, unless the error is noise or the piece has many kinks.
        faint = np.maximum(peaks, typical) * np.where(width < 1e-4 * window, 1e-5, 1e-7)
        stuck = (error > before / 3) & (error < faint)
        stuck &= stuck[np.arange(len(left)) ^ 1] if spent else False
        good = (error <= noise) | small | stuck

        allowed = 10 * (error + noise)
        ends = _sizes(transform(at_ends, coefficients) - values[:, NODES:])
        ends[left == 0, 0] = 0  # The scan watches lag 0, where B may be singular.
        good &= ends.max(axis=1) <= allowed + budget / (width * unit[0])
        owner = left.searchsorted(lags) - 1
        inside = np.flatnonzero((owner >= 0) & (lags < right[owner]) & good[owner])
        if inside.size:
            owner = owner[inside]
            basis = legvander(2 * (lags[inside] - left[owner]) / width[owner] - 1, NODES - 1)
            starts = np.flatnonzero(np.diff(owner, prepend=-1))
            groups = zip(np.split(basis, starts[1:]), owner[starts], strict=True)
            fitted = np.concatenate([transform(rows, coefficients[k]) for rows, k in groups])
            good[owner[_sizes(fitted - seen[inside]) > allowed[owner] + slack[inside]]] = False

        spent += len(left) * NODES * max(16, seen.shape[1])
        singular = (width <= 1e-15 * right) | (width < 1e-200 * window)
        hopeless = singular | (spent > _MOST_ENTRIES)
        doubt += float((error * width)[(stuck & (error > noise)) | (hopeless & ~good)].sum())
        doubt += float(masses[singular & ~good].sum())
        good |= hopeless
        mass += masses[good].sum()
        done.append(np.stack([left, peaks, masses])[:, good])
        share = np.where((left == 0) & (width < window / 8), 1 / 8, 1 / 2)
        middle = (left + share * width)[~good]
        left = np.column_stack([left[~good], middle]).ravel()
        right = np.column_stack([middle, right[~good]]).ravel()
        before = np.repeat(error[~good], 2)
    pieces = np.concatenate(done, axis=1)
    left, peaks, masses = pieces[:, pieces[0].argsort()]
    return Survey(kernel, [*left.tolist(), float(window)], peaks.tolist(), masses.tolist(), doubt)
