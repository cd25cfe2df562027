"""The damped oscillations in a fitted model, with their sizes and standard errors."""

from dataclasses import dataclass

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialModel, SystemFamily
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.result import Fit
from memkern.quantum import to_coordinates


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


def _modes(fit: Fit, block: slice, out: Array, into: Array) -> list[Mode]:
    """The modes of ``out · exp(M t) · into``, where M is a diagonal block of the model's matrix."""
    model, window = fit.model, fit.data.times[-1]
    system = model.system if isinstance(model, ExponentialModel) else model.real_generator
    values, right = np.linalg.eig(system[block, block])
    left = np.linalg.pinv(right, rcond=1e-13)
    terms = (out @ right).T[:, :, None] * (left @ into)[:, None, :]
    errors = np.full((2, len(values)), np.nan)
    if isinstance(fit.family, SystemFamily):
        # An eigenvalue changes by left · dM · right, for its own two eigenvectors.
        place = np.eye(len(system))[block]
        slopes = fit.family.pairing(fit.parameters, left @ place, right.T @ place).T
        posterior = fit._uncertainty.members[0][1]
        changes = posterior.from_noise(np.stack([slopes.real, slopes.imag], axis=1))
        errors = np.linalg.norm(changes, axis=0)
    tiny = 1e-9 * max(np.abs(values).max(), 1 / window)
    modes, waiting = [], values.imag > -tiny
    for i in range(len(values)):
        if waiting[i]:
            same = waiting & (np.abs(values - values[i]) < tiny)
            waiting &= ~same
            rate, frequency = (
                float(x) if abs(x) > tiny else 0.0 for x in (-values[i].real, values[i].imag)
            )
            amplitude = float(np.abs(terms[same].sum(axis=0)).max()) * (2 if frequency else 1)
            modes.append(Mode(rate, frequency, amplitude, *errors[:, same].max(axis=1).tolist()))
    modes.sort(key=lambda mode: -mode.amplitude)
    return [mode for mode in modes if mode.amplitude > 1e-7 * modes[0].amplitude]


def state_modes(fit: Fit) -> list[Mode]:
    """The modes that show in the measured components, the largest first, bar the steady state.

    Amplitudes are scaled like Bloch components. A Padé model is no sum of modes, so for it these
    are the modes of the time-local part A alone.
    """
    model, n = fit.model, fit.data.dimension**2
    size = len(model.system) if isinstance(model, ExponentialModel) else n
    corner = np.eye(size, n)
    out = np.sqrt(2) * fit.data.to_frame(corner).T[fit.data.seen]
    if fit.data.signal is not None:  # a physical model has the signal's gain among its unknowns
        winner = fit._ranking.winner
        assert isinstance(winner.observations, TrajectoryObservations)
        out = out * winner.observations.readout.matrix(winner.point.apparatus)[3, 3]
    modes = _modes(fit, slice(None), out, corner @ to_coordinates(fit.initial).T)
    return [mode for mode in modes if mode.rate or mode.frequency]


def kernel_modes(fit: Fit) -> list[Mode]:
    """The modes of the kernel, the largest first. There are none unless it is a sum of them."""
    model, n = fit.model, fit.data.dimension**2
    if not isinstance(model, ExponentialModel) or not model.order:
        return []
    return _modes(fit, slice(n, None), model.system[:n, n:], model.system[n:, :n])


def leading(modes: list[Mode], fit: Fit, most: int = 12) -> list[Mode]:
    """Those of `modes` that change most within the window, down to a twentieth of the first.

    A mode too slow to change is only an offset, and must not hide the others by its amplitude.
    """

    def change(mode: Mode) -> float:
        return mode.amplitude * min(np.hypot(mode.rate, mode.frequency) * fit.data.times[-1], 1)

    ranked = sorted(modes, key=change, reverse=True)
    return [mode for mode in ranked[:most] if change(mode) >= 0.05 * change(ranked[0])]
