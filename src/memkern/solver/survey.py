"""Finding where a kernel is smooth, and integrating it against polynomials.

The lags are cut into pieces on each of which B is a polynomial to working accuracy. Gauss
quadrature on those pieces then integrates narrow peaks, kinks, jumps and a weak singularity at lag
0, however coarse the solver's own mesh is.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.legendre import legvander

from memkern._checks import Array
from memkern.solver.kernel import Kernel
from memkern.solver.legendre import NODES, gauss, transform

SCAN = 2400  # Evenly spaced lags, at which a peak between the Gauss nodes may show itself.
_TAIL = 6
_NOISE = 1e-13
_NUDGE = 1e-9
_MOST_ENTRIES = 2**24
_CHUNK = 2**20


@dataclass(frozen=True)
class Survey:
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
    edges: Array
    peaks: Array
    masses: Array
    doubt: float = 0.0
    whole: Array | None = None

    def strength(self, window: float) -> tuple[float, float]:
        """The integral of the size of B up to `window`, and the rate at which it can turn x."""
        count = self.edges.searchsorted(window)
        mass = float(self.masses[:count].sum())
        return mass, min(mass, float(self.peaks[:count].max()) ** 0.5)

    def moments(self, window: float, panels: int, count: int) -> Array:
        """The first `count` Legendre coefficients (panels, count, n, n) of B on equal panels."""
        if self.whole is not None and panels == 1 and window == self.edges[-1]:
            return self.whole[None, :count]
        rule, width = gauss(), window / panels
        mesh = np.arange(panels + 1) * width
        inner = self.edges[1:-1]
        cuts = np.union1d(mesh, inner[inner < mesh[-1]]) if inner.size else mesh
        owners = mesh.searchsorted(cuts[:-1], "right") - 1
        shared = np.bincount(owners)[owners] > 1
        parts, first, chunk = [], 0, 256
        while first < len(owners):
            part = slice(first, first + chunk)
            left, half = (
                cuts[:-1][part, None],
                np.diff(cuts[first : first + chunk + 1])[:, None] / 2,
            )
            offsets = half * (rule.nodes + 1)
            values = self.kernel((left + offsets).ravel())
            n = values.shape[-1]
            values = values.reshape(len(left), NODES, n * n)
            coefficients = transform(rule.analysis[:count], values)
            if (cut := shared[part]).any():
                local = (left[cut] - mesh[owners[part][cut], None] + offsets[cut]) * (2 / width) - 1
                basis = legvander(local, count - 1) * (np.arange(count) + 0.5)
                basis *= (half[cut] * (2 / width) * rule.weights)[..., None]
                coefficients[cut] = transform(basis.swapaxes(1, 2), values[cut])
            parts.append(coefficients)
            first, chunk = first + chunk, max(1, _CHUNK // (NODES * max(n * n, count)))
        moments = np.concatenate(parts)
        if len(moments) > panels:
            moments = np.add.reduceat(moments, owners.searchsorted(np.arange(panels)))
        return moments.reshape(panels, count, n, n)


@cache
def _scan() -> tuple[Array, Array, Array]:
    """On [0, 1]: the Gauss nodes, then the scan; the scan's slack; its Legendre polynomials."""
    early = 0.25 ** np.arange(15, 0, -1) / SCAN
    scan = np.concatenate([early, np.arange(1, SCAN + 1) / SCAN])
    slack = np.concatenate([100 / early, np.zeros(SCAN)])
    basis = np.asfortranarray(legvander(2 * scan - 1, NODES - 1))
    return np.concatenate([(gauss().nodes + 1) / 2, scan]), slack, basis


def _sizes(values: Array) -> Array:
    """The largest entry, for values (..., n²)."""
    return np.abs(values).max(axis=-1)


def survey(kernel: Kernel, window: float, tol: float, breakpoints: Array) -> Survey:
    """Cut the lags up to `window` finely enough for a solution accurate to `tol`."""
    rule, (unit, slack, basis) = gauss(), _scan()
    budget = 1e-2 * tol / window  # The integral of an error in B that one piece may commit.
    values = kernel(window * unit)
    n = values.shape[-1]
    values = values.reshape(len(unit), -1)
    slack = slack * (budget / window)
    if not breakpoints.size:
        coefficients = transform(rule.analysis, values[:NODES])
        sizes, spectrum = _sizes(values[:NODES]), _sizes(coefficients)
        peak = sizes.max(keepdims=True)
        level = max(_NOISE * peak[0], min(budget / window, 1e-11 * peak[0]))
        if spectrum[-_TAIL:].max() <= level:
            degree = NODES - int((spectrum[::-1] > level / 4).argmax())
            misfit = transform(basis[:, :degree], coefficients[:degree]) - values[NODES:]
            if (np.abs(misfit.view(float)) <= (slack + 10 * level)[:, None]).all():
                mass = (rule.weights @ sizes) * window / 2
                whole = coefficients[:degree].reshape(-1, n, n)
                return Survey(kernel, np.array([0, window]), peak, np.array([mass]), 0.0, whole)
    edges = np.union1d([0, window / 2, window], breakpoints[breakpoints < window])
    witnesses = window * unit[NODES:], values[NODES:], slack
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
        noise += 1e-16 * min((mass + masses.sum()) / window, budget / window * 1e12)
        small = (error * width <= budget) & ((error <= 1e-9 * peaks) | (width < 1e-5 * window))
        # Halving helps at least one half unless the error is noise.
        stuck = (error > before / 3) & (error < 1e-6 * peaks)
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
        hopeless = (width <= 1e-15 * right) | (width < 1e-200 * window) | (spent > _MOST_ENTRIES)
        doubtful = np.where(good, stuck & (error > noise), hopeless)
        doubt += float(
            np.where(good, error * width, np.maximum(error * width, masses))[doubtful].sum()
        )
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
    return Survey(kernel, np.append(left, window), peaks, masses, doubt)
