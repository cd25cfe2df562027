"""The entrance to learning."""

from concurrent.futures import Executor
from typing import Any

from memkern._parallel import one_thread
from memkern.data.trajectories import Trajectories
from memkern.learn.result import Fit


def fit(
    data: Trajectories,
    ansatz: Any = "exponential",
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Learn A and B from trajectories."""
    from memkern.ansatz.pade import Pade
    from memkern.learn.pade import fit_pade

    with one_thread():
        chosen = Pade() if ansatz == "pade" else ansatz
        return fit_pade(data, chosen, seed=seed, executor=executor, progress=progress, **options)
