"""Starting points for the models without memory, read off the fit that they are to match."""

import numpy as np

from memkern._checks import Array
from memkern.learn.faults.reference import Reference
from memkern.quantum import hermitian_basis, liouvillian, to_real

_SAMPLES_PER_STEP = 4  # of the fitted curves, between two of the data
_PADDING = 8  # of the spectrum, which then places a peak to an eighth of a cycle per window
_RIDGE = 1e-3  # directions that the curves barely visit keep a generator of zero


def _curves(reference: Reference) -> tuple[Array, Array]:
    """Even times across the data, and the fit (K, N, d²) there, with zero where never measured."""
    times = reference.data.times
    grid = np.linspace(times[0], times[-1], _SAMPLES_PER_STEP * min(len(times), 250))
    seen = reference.data.seen | (np.arange(reference.initial.shape[1]) == 0)
    curves = np.inner(reference.initial, reference.trial.model.real_maps(grid))
    return grid, reference.data.from_frame(reference.data.to_frame(curves) * seen)


def dominant_frequency(reference: Reference) -> float:
    """The angular frequency of the highest peak in the spectrum of the fitted curves' slopes."""
    grid, curves = _curves(reference)
    length = _PADDING * len(grid)
    power = np.sum(np.abs(np.fft.rfft(np.diff(curves, axis=1), length, axis=1)) ** 2, axis=(0, 2))
    return float(2 * np.pi * np.fft.rfftfreq(length, grid[1] - grid[0])[power.argmax()])


def starting_generators(reference: Reference, frequency: float) -> list[Array]:
    """Real generators (d², d²): the regression of the curves' slopes on them, then rotations."""
    grid, curves = _curves(reference)
    n, seen = curves.shape[2], reference.data.seen
    states = ((curves[:, 1:] + curves[:, :-1]) / 2).reshape(-1, n)
    slopes = (np.diff(curves, axis=1) / (grid[1] - grid[0])).reshape(-1, n)
    gram = states.T @ states
    ridge = _RIDGE * np.linalg.norm(gram[1:, 1:], 2) + 1e-300
    regression = np.linalg.solve(gram + ridge * np.eye(n), states.T @ slopes).T
    if seen[1:].all() and reference.data.dimension > 2:
        return [regression]
    # A rotation through an unmeasured component leaves no trace in the regression.
    hamiltonians = hermitian_basis(reference.data.dimension)[1:] * frequency / np.sqrt(2)
    if seen[1:].all():
        hamiltonians = hamiltonians[:0]
    elif n == 4:
        hamiltonians = np.append(hamiltonians, [hamiltonians.sum(axis=0) / np.sqrt(3)], axis=0)
    else:
        hamiltonians = hamiltonians[: n - reference.data.dimension : 2]
    decay = -np.diag(np.arange(n) > 0).astype(float) / grid[-1]
    return [regression, *(to_real(liouvillian(one, [])) + decay for one in hamiltonians)]
