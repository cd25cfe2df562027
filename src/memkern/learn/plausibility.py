"""Signs that the data are no states, or that the modes of a fit are no physics."""

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialModel
from memkern.data.trajectories import Trajectories
from memkern.data.units import frequency_text, time_text
from memkern.learn.faults.outliers import FAR, HARMLESS
from memkern.learn.trial import Trial

_OUTSIDE_FRACTION = 0.1  # of the values in a series; fewer may be bad samples
_FAINT = HARMLESS / 2  # the whole range of the data; no tomography has so little contrast
_LARGEST_MODE = 3.0  # in Bloch components, which cannot change by more than 2
_NEAR_LIMIT = 0.8  # of the sampling limit, which leaves two and a half samples to a cycle
_EVEN = 0.1  # of a step; times that stray less from an even grid cannot tell aliases apart
_MOST_VARIABLES = 200  # a deep hierarchy would take longer to diagonalise than a check may


def out_of_range(data: Trajectories, noise: float) -> str | None:
    """A caution if many values lie where no state has any, by more than the `noise` explains.

    There is one too if all values are tiny, as volts would be.

    `noise` is the standard deviation of a coordinate, which is a Bloch component over √2. The
    caution names the one component of one trajectory that has the largest fraction outside.
    """
    remedy = "If this is a raw signal, such as volts or a count rate, read it as one (signal)."
    # An expectation value lies between the extreme eigenvalues of its observable.
    eigenvalues = np.linalg.eigvalsh(data.basis)
    lowest = eigenvalues.min(axis=1)
    highest = eigenvalues.max(axis=1)
    values = np.where(data.measured, data.coordinates, np.nan)
    excess = np.maximum(values - highest, lowest - values)
    outside = excess > max(FAR * noise, HARMLESS)
    fractions = outside.sum(axis=1) / np.maximum(data.measured.sum(axis=1), 1)

    to_bloch = np.sqrt(2)
    trajectory, component = np.unravel_index(fractions.argmax(), fractions.shape)
    fraction = fractions[trajectory, component]
    if fraction >= _OUTSIDE_FRACTION:
        worst = values[trajectory, np.nanargmax(excess[trajectory, :, component]), component]
        return (
            f"{fraction:.0%} of the values of {data.names[component]} in "
            f"{data.labels[trajectory]!r} lie well outside the range of any state, "
            f"{to_bloch * lowest[component]:.3g} to {to_bloch * highest[component]:.3g}, and reach "
            f"{to_bloch * worst:.3g}. Check the calibration. {remedy}"
        )
    largest = np.nanmax(np.abs(values))
    if FAR * noise < largest < _FAINT:
        return (
            f"No value exceeds {to_bloch * largest:.2g}, where expectation values range from −1 "
            f"to 1. {remedy}"
        )
    return None


def fitted_modes(trial: Trial, data: Trajectories) -> tuple[Array, Array]:
    """The poles λ (M,) of the fitted trajectories ``Σ a exp(λt)``, and the size of each mode.

    The size is the largest amplitude that the mode has in any measured Bloch component, at the
    first time of the `data`. There are no modes unless the model is a small linear system.
    """
    model = trial.model
    if not isinstance(model, ExponentialModel) or len(model.system) > _MOST_VARIABLES:
        return np.zeros(0, complex), np.zeros(0)
    size = data.dimension**2  # the state is the first so many variables of the system
    poles, vectors = np.linalg.eig(model.system)
    # The amplitude of a mode is its excitation by an initial state, times its measured part.
    excitations = np.linalg.pinv(vectors)[:, :size] @ trial.point.initial.T
    shapes = data.to_frame(vectors[:size].T)[:, data.seen]
    sizes = np.abs(excitations).max(axis=1) * np.abs(shapes).max(axis=1)
    sizes *= np.where(poles.imag == 0, 1, 2)  # an oscillation is the sum of a conjugate pair
    # A Bloch component is √2 times a coordinate.
    return poles, np.sqrt(2) * sizes * np.exp(poles.real * data.times[0])


def oversized_modes(poles: Array, sizes: Array, data: Trajectories) -> str | None:
    """A caution if :func:`fitted_modes` larger than any state cancel each other.

    The fit to the `data` is a sum of modes ``a exp(λt)``, with the `poles` λ (M,) and the `sizes`
    |a| (M,) in Bloch components. A mode changes by about ``|a| min(|λ| T, 1)`` in the duration T.
    """
    # A mode too slow to show more than a slope may have any amplitude, and does no harm.
    changes = sizes * np.minimum(np.abs(poles) * np.ptp(data.times), 1)
    if changes.max(initial=0) < _LARGEST_MODE:
        return None
    rate = -poles[changes.argmax()].real
    lifetime = time_text(1 / rate if rate > 0 else np.inf, data.time_unit)
    return (
        f"A mode of amplitude {changes.max():.2g} (lifetime {lifetime}) is larger than any state, "
        "and others cancel it. Such modes follow a jump, a drift or a decay that is not "
        "exponential. Do not read their rates and frequencies as physics."
    )


def near_sampling_limit(poles: Array, sizes: Array, data: Trajectories, noise: float) -> str | None:
    """A caution if one of the :func:`fitted_modes` is so fast that it may be an alias.

    That can happen on an even grid, near the Nyquist frequency π/step. The mode must stand well
    above the `noise` after its first cycle.

    The fit to the `data` is a sum of modes ``a exp(λt)``, with the `poles` λ (M,) and the `sizes`
    |a| (M,) in Bloch components. `noise` is that of a coordinate, which is √2 times smaller.
    """
    gaps = np.diff(data.times)
    step = np.median(gaps)
    # A grid counts as even if nearly all its gaps are whole multiples of the median step.
    off_grid = np.abs(gaps / step - np.maximum(np.round(gaps / step), 1)) > _EVEN
    if off_grid.mean() > _EVEN:
        return None
    nyquist = np.pi / step
    sizes_after_cycle = sizes * np.exp(2 * step * poles.real)  # a cycle is about two steps
    visible = sizes_after_cycle > np.sqrt(2) * max(FAR * noise, _FAINT / 2)
    doubtful = visible & (poles.imag > _NEAR_LIMIT * nyquist)
    if not doubtful.any():
        return None
    frequency = poles[np.argmax(doubtful * sizes_after_cycle)].imag
    alias = abs(2 * nyquist - frequency)
    unit = data.time_unit
    return (
        f"A mode has the frequency ω/2π = {frequency_text(frequency, unit)}, near the sampling "
        f"limit of {frequency_text(nyquist, unit)}. These times cannot tell it from "
        f"{frequency_text(alias, unit)} or from higher aliases. Use a shorter or uneven step."
    )
