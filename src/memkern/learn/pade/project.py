"""The member of a Padé family that is nearest to a sampled kernel."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.pade.family import PadeFamily
from memkern.errors import InputError
from memkern.learn.optimise import BREAKDOWNS, cost, minimise
from memkern.learn.pade.loss import SobolevNorm
from memkern.learn.thresholds import EXACT
from memkern.quantum import to_real

_SAMPLES = 257  # of a kernel that is given as a function: several for each degree at any order


def pole_guesses(family: PadeFamily) -> list[Array]:
    """Three guesses (r,) at how far before lag zero the poles lie, in the data's unit of time.

    They suit kernels that decay over a sixth, a half and a twenty-fourth of the window, since
    (1 + τ/a)^−r decays sooner the larger r is. The r poles are spread over a factor of two,
    because poles that start equal have equal gradients and never separate.
    """
    distances = family.window * np.sqrt(family.r) * np.geomspace(1, 2, family.r) / np.sqrt(2)
    return [distances / divisor for divisor in (6, 2, 24)]


def project(
    family: PadeFamily, generator: Array, lags: Array, kernel: Array, guesses: list[Array]
) -> Array:
    """The parameters (P,) whose A and B are nearest to given ones, in the L² norm over `lags`.

    A is the time-local generator, and B the memory kernel. The Padé `family` writes the entries of
    B as rational functions of the lag, whose coefficients are fitted. A is linear in its
    parameters, which come first, so they follow by projection.

    Parameters
    ----------
    generator : (n, n) array
    kernel : (N, n, n) array
        A, and B at the N `lags`, both in the real basis.
    guesses : list of arrays
        The distances of the poles before lag zero. Levenberg–Marquardt runs from each, until one
        reproduces the kernel to round-off.
    """
    candidates = [family.zero_kernel(pole_distances) for pole_distances in guesses]
    nearest = candidates[0]
    if family.groups:  # a family without memory has only A to match
        distance = SobolevNorm(family, lags, target=_weights_of(family.patterns, kernel))
        negligible = EXACT**2 * cost(distance, nearest)  # relative to the distance from B = 0
        for index, start in enumerate(candidates):
            with suppress(*BREAKDOWNS):
                candidates[index], status = minimise(
                    distance, start, method="normal", floor=negligible
                )
                if status.cost <= negligible:
                    break
        nearest = min(candidates, key=partial(cost, distance))
    generator_weights = _weights_of(family.generator_terms, generator - family.known_generator)
    nearest[: len(generator_weights)] = generator_weights
    return nearest


def _weights_of(basis: Array, matrices: Array) -> Array:
    """The weights (..., S) of `basis` (S, n, n) that best reproduce `matrices` (..., n, n).

    This is least squares over all entries, so the basis need not be orthogonal.
    """
    entries = matrices.shape[-1] ** 2
    flat_matrices = matrices.reshape(*matrices.shape[:-2], entries)
    return flat_matrices @ np.linalg.pinv(basis.reshape(-1, entries))


def nearest_parameters(
    family: Family, generator: ArrayLike, kernel: Callable[[Array], Array]
) -> Array:
    """The parameters of the member of a Padé family that is nearest to a given equation.

    Distance is the L² norm of the kernel over the family's window. This is for comparing a fit
    with a known truth in the same coordinates; no fit starts from it.

    Parameters
    ----------
    family : PadeFamily
        The ``family`` of a Padé fit.
    generator : (d², d²) array
    kernel : callable
        Takes lags (N,) to B, (N, d², d²).
    """
    if not isinstance(family, PadeFamily):
        raise InputError(f"family must be that of a Padé fit, but is {type(family).__name__}.")
    lags = np.linspace(0, family.window, _SAMPLES)
    A = to_real(generator)
    B = to_real(kernel(lags))
    shape = family.known_generator.shape
    if (A.shape, B.shape) != (shape, (_SAMPLES, *shape)):
        raise InputError(
            f"generator and kernel must give matrices of shape {shape}, one for each "
            f"lag, but give {A.shape} and {B.shape}."
        )
    return project(family, A, lags, B, pole_guesses(family))
