"""From an array of states or maps, once its layout is known, to blocks of samples."""

from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.io.layouts import MAPS, Layout
from memkern.io.preparations import state_in_file_name
from memkern.io.quantities import Block, Quantity
from memkern.io.repeats import find_copies
from memkern.io.variables import Arrays
from memkern.quantum import complete_names, complete_states, unvec, vec


def _without_copies(block: Block) -> Block:
    counted = bool((block.shots > 0).any())
    columns = [*block.values.T, *block.errors.T]
    kept = ~find_copies(np.zeros(len(block.times)), block.times, columns, counted)
    parts = ("times", "values", "errors", "shots")
    return replace(block, **{name: getattr(block, name)[kept] for name in parts})


def matrix_blocks(
    layout: Layout,
    array: Array,
    times: Array,
    arrays: Arrays,
    errors: Array | float,
    shots: Array | float,
) -> list[Block]:
    """A block for each trajectory. `errors` and `shots` broadcast to the states (K, N, ...)."""
    arranged, source, stem = layout.arrange(array), arrays.source, arrays.stem
    side = 2 if layout.name == "bloch" else arranged.shape[-1]
    d = round(side**0.5) if layout.name in ("vectors", "maps", "choi") else side
    limits.check_size(d * d if layout.name in MAPS else len(arranged), len(times), d, source)
    matrices = layout.matrices(arranged)
    labels = [stem] if len(matrices) == 1 else [f"{stem} {k + 1}" for k in range(len(matrices))]
    initial = None
    if layout.name in MAPS:
        initial, labels = complete_states(d), complete_names(d)
        matrices = unvec(np.einsum("nij,kj->kni", matrices[0], vec(initial)))
    errors, shots = (
        np.broadcast_to(np.asarray(one).real, matrices.shape) for one in (errors, shots)
    )
    if layout.name == "bloch":
        quantities, values = [Quantity("mean", axis) for axis in "XYZ"], matrices.real
    else:
        entries = [(i, j) for i in range(d) for j in range(d)]
        quantities = [Quantity(kind, entry=entry) for kind in ("re", "im") for entry in entries]
        flat = matrices.reshape(*matrices.shape[:2], -1)
        imaginary = np.where(np.isnan(flat.real) & (flat.imag == 0), np.nan, flat.imag)
        values = np.concatenate([flat.real, imaginary], axis=-1)
        errors, shots = (np.tile(one.reshape(flat.shape), 2) for one in (errors, shots))
    blocks = [
        Block(
            source,
            ("file", source, k),
            label,
            state_in_file_name(stem) if len(labels) == 1 else None,
            times,
            None,
            quantities,
            values[k],
            errors[k],
            shots[k],
            None if initial is None else initial[k],
        )
        for k, label in enumerate(labels)
    ]
    return list(map(_without_copies, blocks))
