"""At which frequencies the data constrain the kernel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array
from memkern.analysis.identifiability import as_parameters
from memkern.errors import InputError
from memkern.learn.result import Fit
from memkern.model import Model
from memkern.quantum import vec
from memkern.quantum.states import as_states

_NODES = 8  # of the Gauss–Legendre rule on each interval
_RADIANS = 3  # of phase across an interval, which that rule integrates to round-off
_LEAST_INTERVALS = 16
_MOST_INTERVALS = 100_000  # to bound the memory; more suggests frequencies in the wrong unit


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """A fit on the line s = damping + iω of the Laplace plane; see :func:`frequency_response`.

    Attributes
    ----------
    frequencies : (F,) array
        The angular frequencies ω.
    damping : float
    kernel : (F, d², d²) array
        B̂(s), the transform of the kernel over the data's window.
    excitation : (F, d²) array
        The singular values of the transformed trajectories x̂_k(s)/√K, in falling order. A zero
        means that the data show nothing of how B̂ acts on some direction at that frequency.
    gain : (F, d², d²) array
        The root mean square change of x̂ for a unit change in each entry of B̂, with the trace kept.
    """

    frequencies: Array
    damping: float
    kernel: Array
    excitation: Array
    gain: Array


def _kernel_transform(model: Model, s: Array, times: Array) -> Array:
    """B̂(s) = ∫ B(t) exp(−s t) dt up to the last of the data's `times`, (F, d², d²)."""
    window = times[-1]
    fastest = np.abs(s).max()
    intervals = max(times.size // 2, _LEAST_INTERVALS, int(fastest * window / _RADIANS))
    if intervals > _MOST_INTERVALS:
        raise InputError(
            f"The frequencies reach {fastest:.3g}, far beyond what data over a time of "
            f"{window:.3g} can show. Give them in the inverse of the data's unit of time."
        )
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    half_width = window / intervals / 2
    lags = half_width * np.add.outer(np.arange(1, 2 * intervals, 2), nodes).ravel()
    lag_weights = half_width * np.tile(weights, intervals)
    kernel = model.kernel(lags)
    return np.array([np.tensordot(lag_weights * np.exp(-point * lags), kernel, 1) for point in s])


def frequency_response(
    fit: Fit,
    frequencies: ArrayLike,
    parameters: ArrayLike | None = None,
    *,
    damping: float | None = None,
    states: ArrayLike | None = None,
) -> FrequencyResponse:
    """Read a fit in the frequency domain.

    The Laplace transform of the memory equation is x̂ = R x(0), where R = (s − A − B̂)⁻¹. A small
    change of the kernel therefore moves a trajectory by δx̂ = R δB̂ x̂. The data see B̂ only where
    the system both moves and responds, and far from its resonances the gain falls as 1/ω².

    Parameters
    ----------
    fit
        A fit with any ansatz. Its kernel is cut off at the last time T of the data, which leaves
        the fitted trajectories as they are.
    frequencies
        Angular frequencies, of either sign, in the inverse of the data's unit of time.
    parameters
        Read the ansatz at these parameters, instead of at the optimum.
    damping
        The real part of s. The default, 1/T, blurs the result to the resolution of the window.
    states
        Initial states to use instead of the fit's.
    """
    omega = np.atleast_1d(as_array(frequencies, "frequencies", real=True))
    rate = 1 / fit.data.times[-1] if damping is None else damping
    if omega.ndim != 1 or omega.size == 0:
        raise InputError(f"frequencies must be a 1-D array with entries, not shape {omega.shape}.")
    if not 0 < rate < np.inf:
        raise InputError(f"damping must be positive and finite, but is {damping!r}.")
    model = fit.model
    if parameters is not None:
        model = fit.family.model(as_parameters(parameters, fit.family.size, "parameters"))
    s = rate + 1j * omega
    kernel = _kernel_transform(model, s, fit.data.times)

    d = fit.data.dimension
    n = d * d
    identity = np.eye(n)
    resolvent = np.linalg.inv(np.multiply.outer(s, identity) - model.generator - kernel)
    initial = vec(fit.initial if states is None else as_states(states, d, "states")).reshape(-1, n)
    trajectories = resolvent @ initial.T / np.sqrt(len(initial))  # x̂, (F, d², K)
    singular_values = np.linalg.svd(trajectories, compute_uv=False)
    excitation = np.pad(singular_values, ((0, 0), (0, n - singular_values.shape[1])))
    # The entry (a, b) of B̂ takes the component b of x̂ into the column a of R.
    trace = vec(np.eye(d))
    traceless = identity - np.outer(trace, trace) / d
    responses = np.linalg.norm(resolvent @ traceless, axis=1)
    gain = np.einsum("fa,fb->fab", responses, np.linalg.norm(trajectories, axis=2))
    return FrequencyResponse(omega, float(rate), kernel, excitation, gain)
