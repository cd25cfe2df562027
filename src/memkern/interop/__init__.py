"""Data in from QuTiP and Qiskit, and models out to QuTiP.

Neither package is needed to read its objects, and QuTiP is imported only to make new ones. Each
``from_*`` function returns :class:`~memkern.Trajectories`, and passes further keywords, such as
``time_unit``, on to it.
"""

from memkern.interop.export import HierarchyEquation, MasterEquation, to_heom, to_mesolve, to_qutip
from memkern.interop.reading import (
    from_choi,
    from_kets,
    from_kraus,
    from_qiskit,
    from_qutip,
    from_superoperators,
)

__all__ = [
    "HierarchyEquation",
    "MasterEquation",
    "from_choi",
    "from_kets",
    "from_kraus",
    "from_qiskit",
    "from_qutip",
    "from_superoperators",
    "to_heom",
    "to_mesolve",
    "to_qutip",
]
