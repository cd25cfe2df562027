"""A quick test of symmetries, which spares the Padé search the hopeless ones."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth

from memkern.ansatz.structure import Structure
from memkern.data.trajectories import Trajectories
from memkern.learn.observations import typical_error
from memkern.learn.pade.loss import noise_level


def ruled_out(data: Trajectories, structures: Sequence[Structure]) -> list[Structure]:
    """The structures that no kernel can reconcile with the data.

    The map from the first sample to each later one shares any symmetry of A and B, so it can be
    fitted at each time by itself. A structure is out if that fails where a general map succeeds.
    """
    measured = data.measured
    whole = (measured == measured.any(axis=1, keepdims=True)).all(axis=(0, 2))
    if not whole[0] or whole.sum() < 3:
        return []
    states = np.nan_to_num(data.coordinates[:, whole]).transpose(1, 2, 0)
    noise = noise_level(data)
    if data.errors is not None:
        noise = max(typical_error(data), np.sqrt(np.nanmean(data.errors[:, 0] ** 2)))
    changes = (states - states[0]).reshape(len(states), -1)

    def misfit(structure: Structure) -> float:
        reach = orth((structure.basis @ states[0]).reshape(len(structure.basis), -1).T, 1e-9)
        return float(np.sqrt(np.mean((changes - changes @ reach @ reach.T) ** 2)))

    # Generous, since this only saves time: a structure that passes is still ranked.
    limit = 2 * misfit(Structure("general", data.dimension)) + 3 * noise + 1e-3
    return [structure for structure in structures if misfit(structure) > limit]
