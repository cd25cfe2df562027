"""The damped oscillations in a fitted model, with their sizes and standard errors."""

from dataclasses import dataclass

import numpy as np

from memkern._checks import Array
from memkern.ansatz.ensemble import Estimate
from memkern.ansatz.exponential import ExponentialModel, SystemFamily
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.result import Fit
from memkern.quantum import to_coordinates

_ROUND_OFF = 1e-9  # in an eigenvalue, relative to the largest
_NEGLIGIBLE = 1e-7  # a smaller amplitude, relative to the largest, is round-off
_MINOR = 0.05  # a mode that changes less, relative to the strongest, hardly shows in a figure


@dataclass(frozen=True)
class Mode:
    """A term ``amplitude · exp(−rate · t) · cos(frequency · t + phase)``, in the data's unit.

    The frequency is angular. The amplitude is the largest over components and trajectories, or over
    the kernel's entries. The errors are standard errors, and NaN where there is no estimate.
    """

    rate: float
    frequency: float
    amplitude: float
    rate_error: float = np.nan
    frequency_error: float = np.nan


def _eigenvalue_errors(fit: Fit, left: Array, right: Array) -> Array:
    """The standard errors of the real and the imaginary part of each eigenvalue, (M, 2).

    To first order an eigenvalue of the model's matrix S changes by left · δS · right. Its two
    eigenvectors are the matching rows of `left` and `right`.
    """
    if not isinstance(fit.family, SystemFamily):
        return np.full((len(left), 2), np.nan)

    def eigenvalues(estimate: Estimate) -> Array:
        assert isinstance(estimate.model, ExponentialModel)
        values = np.sum(left @ estimate.model.system * right, axis=1)
        return np.column_stack([values.real, values.imag])

    return fit._ensemble.without_rivals().standard_error(eigenvalues)


def _modes(fit: Fit, system: Array, first: int, outputs: Array, inputs: Array) -> list[Mode]:
    """The modes of ``outputs · exp(M t) · inputs``, the largest first.

    M is the block of the model's matrix `system` from the row and column `first` on.
    """
    eigenvalues, right = np.linalg.eig(system[first:, first:])
    left = np.linalg.pinv(right, rcond=1e-13)  # M need not be diagonalisable
    residues = np.einsum("om,mi->moi", outputs @ right, left @ inputs)
    padding = ((0, 0), (first, 0))
    errors = _eigenvalue_errors(fit, np.pad(left, padding), np.pad(right.T, padding))
    tolerance = _ROUND_OFF * max(np.abs(eigenvalues).max(), 1 / fit.data.times[-1])
    remaining = eigenvalues.imag > -tolerance  # one of each conjugate pair
    modes = []
    for index, eigenvalue in enumerate(eigenvalues.tolist()):
        if not remaining[index]:
            continue
        degenerate = remaining & (np.abs(eigenvalues - eigenvalue) < tolerance)
        remaining &= ~degenerate
        rate = -eigenvalue.real if abs(eigenvalue.real) > tolerance else 0.0
        frequency = eigenvalue.imag if eigenvalue.imag > tolerance else 0.0
        amplitude = np.abs(residues[degenerate].sum(axis=0)).max().item()
        if frequency:  # the conjugate eigenvalue contributes as much
            amplitude *= 2
        modes.append(Mode(rate, frequency, amplitude, *errors[degenerate].max(axis=0).tolist()))
    modes.sort(key=lambda mode: mode.amplitude, reverse=True)
    return [mode for mode in modes if mode.amplitude > _NEGLIGIBLE * modes[0].amplitude]


def state_modes(fit: Fit) -> list[Mode]:
    """The modes that show in the measured components, the largest first, bar the steady state.

    Amplitudes are scaled like Bloch components. A Padé model is no sum of modes, so for it these
    are the modes of the time-local part A alone.
    """
    model = fit.model
    system = model.system if isinstance(model, ExponentialModel) else model.real_generator
    embedding = np.eye(len(system), fit.data.dimension**2)  # of the state among all variables
    outputs = np.sqrt(2) * fit.data.to_frame(embedding).T[fit.data.seen]
    if fit.data.signal is not None:  # a physical model has the signal's gain among its unknowns
        winner = fit._ranking.winner
        assert isinstance(winner.observations, TrajectoryObservations)
        outputs = outputs * winner.observations.readout.matrix(winner.point.apparatus)[3, 3]
    modes = _modes(fit, system, 0, outputs, embedding @ to_coordinates(fit.initial).T)
    return [mode for mode in modes if mode.rate or mode.frequency]


def kernel_modes(fit: Fit) -> list[Mode]:
    """The modes of the kernel, the largest first. There are none unless it is a sum of them."""
    model = fit.model
    if not isinstance(model, ExponentialModel) or not model.order:
        return []
    n = fit.data.dimension**2
    return _modes(fit, model.system, n, model.system[:n, n:], model.system[n:, :n])


def leading(modes: list[Mode], fit: Fit, most: int = 12) -> list[Mode]:
    """Up to `most` of the `modes`: those that change most within the window.

    A mode too slow to change is only an offset, and must not hide the others by its amplitude.
    """
    window = fit.data.times[-1]

    def change(mode: Mode) -> float:
        return mode.amplitude * min(np.hypot(mode.rate, mode.frequency) * window, 1)

    ranked = sorted(modes, key=change, reverse=True)
    return [mode for mode in ranked[:most] if change(mode) >= _MINOR * change(ranked[0])]
