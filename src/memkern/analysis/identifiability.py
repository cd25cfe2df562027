"""How strongly the data respond to each change of the kernel.

Let G be the Jacobian of the fitted trajectories with respect to the parameters, and J that of the
kernel. The singular values of G depend on how the ansatz is parametrised. The stationary values of
‖G δθ‖ / ‖J δθ‖, with the L² norm on the kernel, do not. They solve the generalised eigenproblem
GᵀG v = σ² JᵀWJ v, but forming those products would square the condition number, so they are found
here from singular value decompositions of J and then of G.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from memkern._checks import Array, as_array, as_square, as_times
from memkern.ansatz.base import Family
from memkern.errors import FitWarning, InputError, PoleWarning, warn
from memkern.learn.observations import statistical_weights, trapezoid_weights
from memkern.learn.optimise import LeastSquares, minimise
from memkern.learn.result import Fit
from memkern.quantum import from_real, to_coordinates, to_real
from memkern.quantum.states import as_states

Kernel = Callable[[Array], ArrayLike]

_REDUNDANT = 1e-10  # a direction that moves the model less than this, relatively, is a gauge
_ONLY_GENERATOR = 1e-5  # a unit change of (A, B) with less than this in B is a change of A alone


@dataclass(frozen=True, eq=False)
class ErrorSplit:
    """An error Σ c_m v_m, resolved along directions v_m in order of falling sensitivity σ_m.

    Attributes
    ----------
    sensitivities : (M,) array
        The σ_m.
    components : (M,) array
        The c_m.
    """

    sensitivities: Array
    components: Array

    @property
    def error_fraction(self) -> Array:
        """E(m): the fraction of Σ c² in the first m directions, at index m − 1."""
        return _cumulative(self.components**2)

    @property
    def data_fraction(self) -> Array:
        """D(m): the fraction of the data's response Σ σ²c² in the first m, at index m − 1."""
        return _cumulative((self.sensitivities * self.components) ** 2)

    def below(self, ratio: float) -> tuple[float, float]:
        """The fractions of the error and of the response in directions with σ < `ratio` × σ₁."""
        strong = int((self.sensitivities >= ratio * self.sensitivities.max(initial=0.0)).sum())
        error = np.append(0, self.error_fraction)
        response = np.append(0, self.data_fraction)
        return float(error[-1] - error[strong]), float(response[-1] - response[strong])


def _cumulative(squares: Array) -> Array:
    return np.cumsum(squares) / (squares.sum() or 1.0)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The local conditioning of kernel recovery; see :func:`sensitivity`.

    Attributes
    ----------
    singular_values : (M,) array
        The singular values of G, in falling order. Redundant parameters give zeros.
    directions : (M, P) array
        The matching right singular vectors, one in each row.
    invariant : (R,) array
        The data's response to a change of the kernel of unit L² norm, in falling order. R counts
        the independent ways in which the ansatz can change the kernel. If the samples have
        independent errors of size s, then s/σ is the standard error of that mode's amplitude.
    modes : (R, N, d², d²) array
        Those changes of B, orthonormal in L², at `lags`.
    lags : (N,) array
    """

    singular_values: Array
    directions: Array
    invariant: Array
    modes: Array
    lags: Array

    def split(self, change: ArrayLike) -> ErrorSplit:
        """Resolve a change of the parameters (P,) along the singular vectors of G.

        This is the paper's decomposition. It depends on the parametrisation, which
        :meth:`split_kernel` does not.
        """
        step = as_parameters(change, self.directions.shape[1], "change")
        return ErrorSplit(self.singular_values, self.directions @ step)

    def split_kernel(self, change: ArrayLike) -> ErrorSplit:
        """Resolve a change of the kernel, (N, d², d²) at `lags`, along the invariant modes.

        Any part of it that the ansatz cannot make, to first order, is left out.
        """
        step = as_square(change, "change")
        if step.shape != self.modes.shape[1:]:
            raise InputError(
                f"change must have shape {self.modes.shape[1:]}, the kernel at the lags of this "
                f"analysis, but has shape {step.shape}."
            )
        overlap = np.einsum("mnij,nij,n->m", self.modes.conj(), step, trapezoid_weights(self.lags))
        return ErrorSplit(self.invariant, overlap.real)


def as_parameters(value: ArrayLike, size: int, name: str) -> Array:
    """Return a real vector with one entry for each of a family's `size` parameters."""
    parameters = as_array(value, name, real=True)
    if parameters.shape != (size,):
        raise InputError(
            f"{name} must have shape ({size},), like fit.parameters, but has {parameters.shape}."
        )
    return parameters


def _as_lags(fit: Fit, lags: ArrayLike | None) -> Array:
    if lags is None:
        return np.linspace(0, fit.data.times[-1], max(len(fit.data.times), 32))
    grid = as_times(lags, "lags", increasing=True)
    if len(grid) < 2:
        raise InputError("lags must hold at least two values, to integrate the kernel over.")
    return grid


class _KernelDistance(LeastSquares):
    """The L² distance of a family's B from a target, followed by that of its A in the same unit."""

    def __init__(self, family: Family, lags: Array, kernel: Array, generator: Array) -> None:
        self.family = family
        self.lags = lags
        self.kernel = kernel
        self.generator = generator
        self.kernel_weights = np.sqrt(trapezoid_weights(lags))[:, None, None]
        self.generator_weight = 1 / np.sqrt(lags[-1])

    def residuals(self, x: Array) -> Array:
        model = self.family.model(x)
        kernel = self.kernel_weights * (model.real_kernel(self.lags) - self.kernel)
        return np.append(kernel, self.generator_weight * (model.real_generator - self.generator))

    def jacobian(self, x: Array) -> Array:
        kernel = self.kernel_weights * self.family.kernel_jacobian(x, self.lags)
        generator = self.generator_weight * self.family.generator_jacobian(x)
        return np.concatenate([kernel, generator[:, None]], axis=1).reshape(len(x), -1).T


def _range_basis(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis U of the numerical range, and T for which ``matrix @ T`` is U."""
    # Columns are balanced, so that a parameter's unit does not decide whether it counts; but only
    # so far that a column of round-off stays below the cut.
    lengths = np.linalg.norm(matrix, axis=0)
    lengths = np.maximum(lengths, 1e-4 * lengths.max(initial=0.0) or 1.0)
    left, sizes, right = np.linalg.svd(matrix / lengths, full_matrices=False)
    keep = sizes > _REDUNDANT * sizes.max(initial=0.0)
    return left[:, keep], (right[keep] / lengths).T / sizes[keep]


def _padded_svd(matrix: Array) -> tuple[Array, Array]:
    """A singular value and a right singular vector for every column, zeros included."""
    missing = max(matrix.shape[1] - len(matrix), 0)
    return np.linalg.svd(np.pad(matrix, ((0, missing), (0, 0))), full_matrices=False)[1:]


def sensitivity(
    fit: Fit,
    parameters: ArrayLike | None = None,
    *,
    states: ArrayLike | None = None,
    lags: ArrayLike | None = None,
    hold_generator: bool = False,
) -> Sensitivity:
    """Linearise a fit, and measure how well its data determine each direction of the kernel.

    The data's norm is the root of the sum of squares over every measured value, each divided by
    its standard error if it has one. The initial states are taken as known, and any penalty is
    left out: this measures what the data say by themselves.

    Parameters
    ----------
    fit
        A fit with any ansatz.
    parameters
        Where to linearise: by default the optimum, or else, say, what :func:`project_kernel` gave.
    states
        Ask instead about fully measured trajectories from these initial states, at the same times
        and with unit weights. This compares experiments before they are done.
    lags
        The grid of the kernel's L² norm. The default is even, and covers the data's window.
    hold_generator
        Allow only changes that leave A as it is. Otherwise, where A is learned, the invariant
        spectrum counts only the response that no change of A alone could make up for.

    Notes
    -----
    Parameters that change neither A nor B, such as the basis of an embedding, drop out of the
    invariant spectrum. A model with no memory has an empty one. Directions that move the model
    1e10 times less than the strongest drop out too. Where an ansatz is close to singular, as when
    a jump operator vanishes, which ones are kept can therefore depend on the coordinates.
    """
    family = fit.family
    data = fit.data
    grid = _as_lags(fit, lags)
    point = as_parameters(
        fit.parameters if parameters is None else parameters, family.size, "parameters"
    )
    initial = fit.initial if states is None else as_states(states, data.dimension, "states")
    n = data.dimension**2
    starts = to_coordinates(initial).reshape(-1, n)
    derivatives = data.to_frame(family.states_jacobian(point, data.times, starts))
    weights = statistical_weights(data) if states is None else 1.0
    # The triangular factor of G has its singular values and right vectors, in far fewer rows.
    data_jacobian = np.linalg.qr((derivatives * weights).reshape(family.size, -1).T, mode="r")
    distance = _KernelDistance(family, grid, np.zeros(1), np.zeros(1))
    model_jacobian = distance.jacobian(point)
    kernel_rows = len(grid) * n * n  # the rows for A follow

    if hold_generator:
        allowed = null_space(model_jacobian[kernel_rows:], _REDUNDANT)
    else:
        allowed = np.eye(family.size)
    data_jacobian = data_jacobian @ allowed
    singular_values, directions = _padded_svd(data_jacobian)

    # Go to coordinates that are orthonormal for (A, B), and separate those that move only A.
    basis, transform = _range_basis(model_jacobian @ allowed)
    shapes, kernel_norms, rotation = np.linalg.svd(basis[:kernel_rows], full_matrices=False)
    responses = data_jacobian @ transform @ rotation.T
    moves_kernel = kernel_norms > _ONLY_GENERATOR
    kernel_responses = responses[:, moves_kernel] / kernel_norms[moves_kernel]
    # Project out the responses that a change of A alone could imitate.
    imitated, _ = _range_basis(responses[:, ~moves_kernel])
    invariant, mixing = _padded_svd(kernel_responses - imitated @ (imitated.T @ kernel_responses))
    weighted_modes = (mixing @ shapes[:, moves_kernel].T).reshape(-1, len(grid), n, n)
    modes = from_real(weighted_modes / distance.kernel_weights)
    return Sensitivity(singular_values, directions @ allowed.T, invariant, modes, grid)


def project_kernel(
    fit: Fit,
    kernel: Kernel,
    generator: ArrayLike | None = None,
    *,
    lags: ArrayLike | None = None,
    start: ArrayLike | None = None,
) -> Array:
    """The parameters at which the fit's ansatz comes nearest, in L², to a known kernel.

    This serves to judge a fit against a known answer. It finds the local minimum that is reached
    from `start`, which by default is the fit's own optimum.

    Parameters
    ----------
    kernel
        A function from lags (N,) to B, (N, d², d²).
    generator
        The A to match as well. The default is the fit's.
    lags
        As for :func:`sensitivity`.
    """
    grid = _as_lags(fit, lags)
    fitted = fit.model.generator
    values = as_square(kernel(grid), "kernel")
    local = fitted if generator is None else as_square(generator, "generator")
    if values.shape != (len(grid), *fitted.shape) or local.shape != fitted.shape:
        raise InputError(
            f"The kernel at each lag and the generator must have the fit's shape {fitted.shape}, "
            f"but have shapes {values.shape[1:]} and {local.shape}."
        )
    first = as_parameters(fit.parameters if start is None else start, fit.family.size, "start")
    distance = _KernelDistance(fit.family, grid, to_real(values), to_real(local))
    with warnings.catch_warnings():  # a trial step may cross a pole; only the result matters
        warnings.simplefilter("ignore", PoleWarning)
        parameters, status = minimise(distance, first, max_iterations=2000)
    fit.family.model(parameters).real_kernel(grid)  # which warns if the result has a pole
    if not status.converged:
        warn(f"The projection did not converge. {status.message} Try another start.", FitWarning)
    return parameters
