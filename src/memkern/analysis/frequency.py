"""At which frequencies the data constrain the kernel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array
from memkern.analysis.identifiability import as_parameters
from memkern.errors import InputError
from memkern.learn.result import Fit
from memkern.quantum import vec
from memkern.quantum.states import as_states

_MOST_PANELS = 100_000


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
    window, d = float(fit.data.times[-1]), fit.data.dimension
    rate = 1 / window if damping is None else damping
    if omega.ndim != 1 or omega.size == 0:
        raise InputError(f"frequencies must be a 1-D array with entries, not shape {omega.shape}.")
    if not 0 < rate < np.inf:
        raise InputError(f"damping must be positive and finite, but is {damping!r}.")
    model = fit.model
    if parameters is not None:
        model = fit.family.model(as_parameters(parameters, fit.family.size, "parameters"))
    s = rate + 1j * omega
    panels = max(len(fit.data.times) // 2, 16, int(np.abs(s).max() * window / 3))
    if panels > _MOST_PANELS:
        raise InputError(
            f"The frequencies reach {np.abs(s).max():.3g}, far beyond what data over a time of "
            f"{window:.3g} can show. Give them in the inverse of the data's unit of time."
        )
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = window / panels / 2
    lags = half * np.add.outer(2 * np.arange(panels) + 1, nodes).ravel()
    weighted = half * np.tile(weights, panels)[:, None, None] * model.kernel(lags)
    kernel = np.array([np.tensordot(np.exp(-point * lags), weighted, axes=1) for point in s])

    identity, trace = np.eye(d * d), vec(np.eye(d))
    resolvent = np.linalg.inv(s[:, None, None] * identity - model.generator - kernel)
    initial = vec(fit.initial if states is None else as_states(states, d, "states"))
    initial = initial.reshape(-1, d * d)
    moving = resolvent @ initial.T / np.sqrt(len(initial))
    excitation = np.linalg.svd(moving, compute_uv=False)
    excitation = np.pad(excitation, ((0, 0), (0, d * d - excitation.shape[1])))
    responding = np.linalg.norm(resolvent @ (identity - np.outer(trace, trace) / d), axis=1)
    gain = responding[:, :, None] * np.linalg.norm(moving, axis=2)[:, None, :]
    return FrequencyResponse(omega, float(rate), kernel, excitation, gain)
