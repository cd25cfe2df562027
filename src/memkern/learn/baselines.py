"""Two estimates that need no optimiser, for comparison with the fits."""

import numpy as np

from memkern._checks import Array, as_count
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.structure import Structure
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.exponential.modes import fit_outputs
from memkern.learn.exponential.realise import assemble, realise
from memkern.learn.exponential.signals import find_responses, sector_signals
from memkern.learn.exponential.starts import Hankel, no_modes
from memkern.learn.observations import TrajectoryObservations
from memkern.quantum import from_real


def _require_tomography(data: Trajectories) -> None:
    """Raise InputError unless the data determine the maps on an even grid from t = 0."""
    even_grid = np.linspace(0, data.times[-1], len(data.times))
    evenly_spaced = np.allclose(data.times, even_grid, rtol=1e-9, atol=0)  # but for round-off
    if not evenly_spaced or not data.measured[..., 1:].all():
        raise InputError(
            "This estimate needs every component on an even grid from t = 0. Use memkern.fit."
        )
    # States that differ by less than a millionth are the same state, rounded in a file.
    independent_states = np.linalg.matrix_rank(data.coordinates[:, 0], tol=1e-6)
    if independent_states < data.dimension**2:
        raise InputError(
            "This estimate needs initial states that span all others. Use memkern.fit."
        )


def hankel_estimate(data: Trajectories, order: int) -> ExponentialModel:
    """The block-Hankel realisation with `order` exponentials in its kernel, unrefined.

    It is the seed of the exponential fit, without symmetry. Nothing stops its modes from growing.
    """
    _require_tomography(data)
    # Without a symmetry, all coordinates of the state form one sector, and are fitted together.
    structure = Structure("general", data.dimension)
    signals = sector_signals(TrajectoryObservations(data), structure.sectors[0])
    signals = find_responses(signals, noise=0.0)  # the independent combinations of trajectories
    # The trajectories have one mode for each exponential and each coordinate but the trace.
    size = as_count(order, "order", 0) + data.dimension**2 - 1
    hankel = Hankel(fit_outputs(signals, no_modes(signals), noise=0.0), size)
    if hankel.largest < size:
        raise InputError(f"{len(data.times)} times are too few for order {order}. Lower it.")
    # The Hankel matrix gives the poles, and linear least squares their amplitudes. Those modes are
    # then rewritten as a generator and a kernel.
    fit = fit_outputs(signals, hankel.modes(size, stable=False), noise=0.0)
    sector_model = realise(fit, data.dimension)
    family, parameters, _ = assemble([sector_model], data.dimension, data.times[-1])
    return family.model(parameters)


def transfer_tensor_maps(data: Trajectories, count: int, memory: int | None = None) -> Array:
    """The maps (count, d², d²) on the data's grid and its continuation, by transfer tensors.

    The measured maps define tensors by E_n = Σ T_m E_{n−m} (Cerrillo and Cao, 2014). The first
    `memory` of them, by default all, then continue that recursion.
    """
    _require_tomography(data)
    count = as_count(count, "count")
    states = data.coordinates.transpose(1, 2, 0)  # (times, coordinates, trajectories)
    measured_maps = states @ np.linalg.pinv(states[0])
    steps, size, _ = measured_maps[1:].shape
    memory = steps if memory is None else min(as_count(memory, "memory"), steps)

    # tensors[m] is T_m, and tensors[0] is not used. T_n = E_n − Σ_{m < n} T_m E_{n−m}.
    tensors = np.zeros((memory + 1, size, size))
    for n in range(1, memory + 1):
        earlier_maps = measured_maps[n - 1 : 0 : -1]
        tensors[n] = measured_maps[n] - np.einsum("mij,mjk->ik", tensors[1:n], earlier_maps)

    maps = np.zeros((max(count, memory + 1), size, size))
    maps[: memory + 1] = measured_maps[: memory + 1]
    for n in range(memory + 1, count):
        maps[n] = np.einsum("mij,mjk->ik", tensors[:0:-1], maps[n - memory : n])
    return from_real(maps[:count])
