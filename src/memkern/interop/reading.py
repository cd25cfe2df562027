"""Trajectories from the objects of QuTiP and Qiskit, and from channels in any usual form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern import quantum
from memkern._checks import Array, as_array, as_square, as_times, levels
from memkern.data import limits, objects
from memkern.data.entries import entries_to_coordinates
from memkern.data.frame import Frame
from memkern.data.trajectories import Trajectories
from memkern.errors import DataWarning, InputError, warn
from memkern.io.coordinates import needs_frame, solve_coordinates
from memkern.io.options import ORDERS, Account


def _listed(values: Any, name: str) -> list[Any]:
    if not isinstance(values, Sequence | np.ndarray) or isinstance(values, str) or not len(values):
        raise InputError(f"{name} must be a list with one entry for each time.")
    return list(values)


def from_kets(times: ArrayLike, kets: Any, **details: Any) -> Trajectories:
    """From state vectors (K, N, d) or (N, d).

    >>> from_kets([0, 1, 2], [[1, 0], [0.6, 0.8], [0, 1]]).bloch[0, :, 2].round(6)
    array([ 1.  , -0.28, -1.  ])
    """
    vectors = as_array(objects.plain(kets), "kets")
    columns = vectors if vectors.shape[-1:] == (1,) else vectors[..., None]
    return Trajectories(times, columns, **details)


def from_superoperators(
    times: ArrayLike, maps: Any, order: str = "column", **details: Any
) -> Trajectories:
    """From dynamical maps: an array (N, d², d²), or a list of QuTiP or Qiskit channels.

    `order` is that of an array's entries: ``"column"`` as in QuTiP and Qiskit, ``"row"``,
    ``"diagonal"`` (memkern's own), or ``"pauli"`` for Pauli transfer matrices. Objects know theirs.
    """
    if order not in ORDERS:
        raise InputError(f"order must be one of {', '.join(ORDERS)}, but is {order!r}.")
    listed = _listed(maps, "maps")
    if all(objects.is_channel(one) or hasattr(one, "full") for one in listed):
        return Trajectories.from_maps(times, [objects.channel_map(m) for m in listed], **details)
    return Trajectories.from_maps(times, objects.reorder(as_square(maps, "maps"), order), **details)


def from_choi(times: ArrayLike, choi: Any, **details: Any) -> Trajectories:
    """From Choi matrices ``Σ |i><j| ⊗ E(|i><j|)``, (N, d², d²), of trace d or divided by d."""
    listed = _listed(choi, "choi")
    if all(map(objects.is_channel, listed)):
        return from_superoperators(times, listed, **details)
    maps = objects.choi_maps(as_square(objects.plain(listed), "choi"))
    trace = quantum.vec(np.eye(levels(maps.shape[-1], "choi")))
    if np.abs(trace @ maps - trace).max(axis=-1).mean() > 0.1:
        raise InputError(
            "choi does not describe maps that preserve the trace. Check that the input is the "
            "first factor, as in QuTiP and Qiskit, and that the matrices are not superoperators."
        )
    return Trajectories.from_maps(times, maps, **details)


def from_kraus(times: ArrayLike, kraus: Any, **details: Any) -> Trajectories:
    """From Kraus operators (N, R, d, d), or a list in which their number R changes with time."""
    maps = [
        objects.channel_map(one)
        if objects.is_channel(one)
        else quantum.from_kraus(objects.plain(one))
        for one in _listed(kraus, "kraus")
    ]
    return Trajectories.from_maps(times, maps, **details)


def from_qiskit(times: ArrayLike, series: Any, **details: Any) -> Trajectories:
    """From a list of ``DensityMatrix``, ``Statevector`` or channels, or a list of lists of states.

    Matrices are taken as they stand, so Qiskit's last qubit is the first factor. For the bare
    arrays of channels, use :func:`from_superoperators`, :func:`from_choi` or :func:`from_kraus`.
    """
    listed = _listed(series, "series")
    if objects.is_channel(listed[0]) or objects.is_unitary(listed[0]):
        return from_superoperators(times, listed, **details)
    if isinstance(listed[0], np.ndarray) and listed[0].ndim == 1:
        return from_kets(times, listed, **details)
    return Trajectories(times, listed, **details)


@dataclass(frozen=True, eq=False)
class _Observable:
    """A Hermitian part of one of a result's ``e_ops``, with the interface of a quantity."""

    name: str
    matrix: Array

    def operator(self, d: int) -> Array:
        return self.matrix

    def __str__(self) -> str:
        return self.name


def _constant(operator: Any) -> Any:
    """The ``Qobj`` behind one of a result's ``e_ops``; None if it is a function or varies."""
    operator = getattr(operator, "op", operator)
    if getattr(operator, "isconstant", False):
        operator = operator(0)
    return operator if hasattr(operator, "full") else None


def _on_their_subsystem(operators: list[Any]) -> list[Array]:
    """The matrices of `operators`, without the subsystems, such as a cavity, that none acts on."""
    dims = operators[0].dims[0]
    matrices = np.array([operator.full() for operator in operators])
    kept = list(dims)
    for position in reversed(range(len(dims))):
        size, before = kept[position], int(np.prod(kept[:position]))
        after = matrices.shape[-1] // (size * before)
        split = matrices.reshape(-1, before, size, after, before, size, after)
        reduced = np.einsum("naibcid->nabcd", split) / size
        if len(kept) > 1 and np.allclose(
            np.einsum("nabcd,ij->naibcjd", reduced, np.eye(size)), split
        ):
            matrices = reduced.reshape(len(matrices), before * after, -1)
            del kept[position]
    if len(kept) < len(dims):
        warn(
            f"The e_ops act on only a subsystem, of {matrices.shape[-1]} levels, of dims {dims}. "
            "It was taken for the system, and the rest for its environment.",
            DataWarning,
        )
    return list(matrices)


def _result_coordinates(result: Any) -> tuple[Array, Frame | None]:
    """Coordinates (N, d²) and their frame, from the states of a result or else from its e_ops."""
    if states := objects.result_states(result):
        return Trajectories(np.arange(len(states)), states).coordinates[0], None
    means = getattr(result, "average_e_data", None) or getattr(result, "e_data", {})
    given = {key: _constant(one) for key, one in getattr(result, "e_ops", {}).items()}
    operators = {key: one for key, one in given.items() if one is not None}
    if not operators:
        raise InputError(
            "The result holds neither states nor the operators of its expectation values. Solve "
            "with options={'store_states': True}."
        )
    if unknown := [f"e_ops[{key!r}]" for key in given if key not in operators]:
        warn(
            f"{', '.join(unknown)} was left out: a function, or an operator that varies in time, "
            "does not say what it measures. Give it as a Qobj, or solve with "
            "options={'store_states': True}.",
            DataWarning,
        )
    observables: list[Any] = []
    values = []
    for key, matrix in zip(operators, _on_their_subsystem(list(operators.values())), strict=True):
        for phase, part in ((1, ""), (-1j, "Im ")):
            half = phase * matrix / 2
            observables.append(_Observable(f"{part}e_ops[{key!r}]", half + half.conj().T))
            values.append((phase * np.asarray(means[key])).real)
    account, table, d = Account(), np.column_stack(values), len(observables[0].matrix)
    limits.check_size(1, len(table), d, "The result")
    frame, present = None, [one for one in observables if one.matrix.any()]
    if present and needs_frame(present, d):
        frame = Frame.around({str(one): one.matrix for one in present})
    coordinates, _ = solve_coordinates(observables, table, table, d, frame, "The result", account)
    for doubt in account.doubts:
        warn(doubt, DataWarning)
    return coordinates, frame


def from_qutip(source: Any, times: ArrayLike | None = None, **details: Any) -> Trajectories:
    """From a solver's ``Result`` or a list of them, or from ``Qobj`` lists and their `times`.

    A list may hold kets, density matrices, one list of those for each trajectory, or the
    superoperators or unitaries that ``propagator`` returns. A result without states is read from
    its ``e_ops``. Its times are counted from its first, at which the solver applied the initial
    state. ``sigma=`` is always the standard error of the density matrix's entries.
    """
    listed = [source] if objects.is_result(source) else _listed(source, "source")
    if not all(map(objects.is_result, listed)):
        if times is None:
            raise InputError("A list of Qobj needs its times: from_qutip(states, times).")
        return from_qiskit(times, listed, **details)
    if times is not None:
        raise InputError("A result has its own times, so leave times out.")
    grids = [as_times(np.asarray(one.times) - one.times[0], increasing=True) for one in listed]
    stored = objects.result_states(listed[0])
    if (
        len(listed) == 1
        and stored
        and (objects.is_channel(stored[0]) or objects.is_unitary(stored[0]))
    ):
        return from_superoperators(grids[0], stored, **details)
    parts, frames = zip(*map(_result_coordinates, listed), strict=True)
    if len({part.shape[1] for part in parts}) > 1:
        raise InputError("The results have different numbers of levels. Pass one system at a time.")
    if len({frame and frame.axes.tobytes() for frame in frames}) > 1:
        raise InputError("The results differ in their e_ops. Solve all with the same list.")
    union = np.unique(np.concatenate(grids))
    coordinates = np.full((len(parts), len(union), parts[0].shape[1]), np.nan)
    for k, (grid, part) in enumerate(zip(grids, parts, strict=True)):
        coordinates[k, np.searchsorted(union, grid)] = part
    coordinates[..., 0] = coordinates.shape[-1] ** -0.25  # the trace
    if (sigma := details.pop("sigma", None)) is not None:  # that of the entries, as for states
        sigma = entries_to_coordinates(quantum.from_coordinates(np.nan_to_num(coordinates)), sigma)[
            1
        ]
    return Trajectories.from_coordinates(union, coordinates, sigma, frame=frames[0], **details)
