"""States, maps and generators, and conversions between their usual forms."""

from memkern.quantum.basis import (
    coordinate_names,
    from_coordinates,
    from_real,
    hermitian_basis,
    to_coordinates,
    to_real,
)
from memkern.quantum.channels import from_choi, from_kraus, least_choi_eigenvalue, to_choi
from memkern.quantum.lindblad import liouvillian, partial_trace, project
from memkern.quantum.states import (
    complete_names,
    complete_states,
    from_bloch,
    least_eigenvalue,
    named_state,
    sample_states,
    to_bloch,
)
from memkern.quantum.vectorise import (
    entry_order,
    from_column_stacking,
    to_column_stacking,
    unvec,
    vec,
)

__all__ = [
    "complete_names",
    "complete_states",
    "coordinate_names",
    "entry_order",
    "from_bloch",
    "from_choi",
    "from_column_stacking",
    "from_coordinates",
    "from_kraus",
    "from_real",
    "hermitian_basis",
    "least_choi_eigenvalue",
    "least_eigenvalue",
    "liouvillian",
    "named_state",
    "partial_trace",
    "project",
    "sample_states",
    "to_bloch",
    "to_choi",
    "to_column_stacking",
    "to_coordinates",
    "to_real",
    "unvec",
    "vec",
]
