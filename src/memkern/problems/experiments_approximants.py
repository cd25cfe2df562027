"""Four ways to approximate one kernel function, compared on equal terms."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from warnings import catch_warnings

import numpy as np
from numpy.polynomial import Chebyshev, polynomial
from scipy.interpolate import AAA
from scipy.linalg import hankel, svdvals

from memkern._checks import Array
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.model import as_positive
from memkern.ansatz.pade.options import Pade
from memkern.learn.pade.project import pole_guesses, project

Function = Callable[[Array], Array]
_Fitted = tuple[int, Function, Array]
"""The number of real parameters, the approximant, and the singular values of its Jacobian."""

_SAMPLES = 200
_MOST_PARAMETERS = 40


@dataclass(frozen=True)
class Approximant:
    """One class of functions, at one size, fitted to samples.

    Attributes
    ----------
    name : str
    parameters : int
        The real numbers that can vary independently.
    in_window, extrapolation : float
        The relative L² errors on [0, T], between the samples, and on [T, 2T].
    condition : float
        The condition number of the Jacobian of the sampled values by the parameters.
    function : callable
    """

    name: str
    parameters: int
    in_window: float
    extrapolation: float
    condition: float
    function: Function


def _pade(lags: Array, values: Array) -> Iterator[_Fitted]:
    """[m/m] by least squares, in powers of the lag, with the denominator's constant fixed at 1."""
    zero = np.zeros((4, 4))
    for m in count(1):
        ansatz = Pade(m, m, structure="scalar", real=True, generator=zero, time_scale=1.0)
        family = PadeFamily(ansatz, 2, lags[-1], lags[1])
        kernel = values[:, None, None] * family.patterns
        parameters = project(family, zero, lags, kernel, pole_guesses(family))
        jacobian = family.components_jacobian(parameters, lags)[..., 0]
        function = family.model(parameters).functions["b33"]
        yield family.size, lambda x, f=function: f(x).real, svdvals(jacobian)  # type: ignore[misc]


def _aaa(lags: Array, values: Array) -> Iterator[_Fitted]:
    """SciPy's AAA. The parameters are the values and weights, less the weights' common factor."""
    for m in count(2):
        with catch_warnings(action="ignore", category=RuntimeWarning):  # that m terms are too few
            rational = AAA(lags, values, max_terms=m, clean_up=False)
        nodes = rational.support_points
        weights = rational.weights
        others = np.setdiff1d(lags, nodes)
        cauchy = 1 / np.subtract.outer(others, nodes)
        cauchy /= (cauchy @ weights)[:, None]
        by_weight = cauchy * (rational.support_values - rational(others)[:, None])
        jacobian = np.vstack(
            [np.hstack([cauchy * weights, by_weight]), np.eye(len(nodes), 2 * len(nodes))]
        )
        yield 2 * len(nodes) - 1, rational, svdvals(jacobian)[:-1]


def _prony(lags: Array, values: Array) -> Iterator[_Fitted]:
    """m exponentials by the matrix pencil. They are real or conjugate, so they cost 2m numbers."""
    half = len(lags) // 2
    left = np.linalg.svd(hankel(values[:half], values[half - 1 :]))[0]
    for m in count(1):
        shift = np.linalg.lstsq(left[:-1, :m], left[1:, :m])[0]
        rates = np.log(np.linalg.eigvals(shift).astype(complex)) / lags[1]
        modes = np.exp(np.outer(lags, rates))
        amplitudes = np.linalg.lstsq(modes, values)[0]

        def function(x: Array, rates: Array = rates, amplitudes: Array = amplitudes) -> Array:
            return (np.exp(np.outer(x, rates)) @ amplitudes).real

        yield 2 * m, function, svdvals(np.hstack([modes, lags[:, None] * modes * amplitudes]))


def _polynomial(lags: Array, values: Array) -> Iterator[_Fitted]:
    """Least squares. The parameters are the coefficients of powers of 2τ/T − 1."""
    for m in count(1):
        powers = polynomial.polyvander(2 * lags / lags[-1] - 1, m)
        yield m + 1, Chebyshev.fit(lags, values, m), svdvals(powers)


def compare_approximants(
    function: Function, window: float = 3.0, tolerance: float = 1e-6
) -> dict[str, list[Approximant]]:
    """Grow Padé, AAA, Prony and polynomial approximants until each meets `tolerance` in the window.

    All are fitted to the same 200 even samples of the real `function` on [0, `window`]. Each list
    runs from the smallest size to the first that suffices, or to 40 parameters if none does.

    >>> table = compare_approximants(lambda lags: 1 / (1 + lags))
    >>> table["Padé"][-1].parameters, table["polynomial"][-1].parameters
    (3, 13)
    """
    lags = np.linspace(0, as_positive(window, "window"), _SAMPLES)
    tolerance = as_positive(tolerance, "tolerance")
    inside = (lags[1:] + lags[:-1]) / 2
    tests = [(points, function(points)) for points in (inside, window + inside)]
    classes = {"Padé": _pade, "AAA": _aaa, "Prony": _prony, "polynomial": _polynomial}
    table: dict[str, list[Approximant]] = {name: [] for name in classes}
    for name, grow in classes.items():
        for parameters, fitted, singular in grow(lags, function(lags)):
            within, beyond = (
                float(np.linalg.norm(fitted(points) - truth) / np.linalg.norm(truth))
                for points, truth in tests
            )
            condition = float(singular[0] / singular[-1]) if singular[-1] else np.inf
            table[name].append(Approximant(name, parameters, within, beyond, condition, fitted))
            if within <= tolerance or parameters >= _MOST_PARAMETERS:
                break
    return table
