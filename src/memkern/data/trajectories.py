"""The data of a fit: states observed over time, from one or more preparations."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_square, as_times, levels
from memkern.data import limits
from memkern.data.entries import as_errors, entries_to_coordinates
from memkern.data.frame import Frame
from memkern.data.objects import channel_map, density_matrices, is_channel
from memkern.data.signal import Signal, scale_signal
from memkern.data.units import clean_unit
from memkern.errors import InputError
from memkern.quantum import (
    complete_names,
    complete_states,
    coordinate_names,
    hermitian_basis,
    unvec,
    vec,
)
from memkern.quantum.states import as_states

_LARGEST_COORDINATE = 2.5  # a state's coordinates are below 1; the margin is for heavy noise


def _stack(array: Array, name: str, times: int, tail: int, wanted: str) -> Array:
    """Add the trajectory axis if it is absent, and check the time axis."""
    stacked = array[None] if array.ndim == tail + 1 else array
    if stacked.ndim != tail + 2 or stacked.shape[1] != times or len(stacked) == 0:
        swapped = stacked.ndim == tail + 2 and len(stacked) == times
        raise InputError(
            f"{name} must have shape {wanted} for K trajectories at the N = {times} times, "
            f"but has shape {array.shape}." + (" Swap its first two axes." if swapped else "")
        )
    return stacked


class Trajectories:
    """K trajectories of a d-level system, observed at N common times.

    Parameters
    ----------
    times : (N,) array
        Increasing times since the preparation, in any unit. They need not be evenly spaced, nor
        include zero.
    states : (K, N, d, d) or (N, d, d) array
        Density matrices, with NaN for an entry that was not measured. They may be slightly
        unphysical; the nearest Hermitian matrices of trace 1 are kept.
    sigma : array, optional
        Standard errors of the entries (of the real and of the imaginary part), used as weights.
    initial : (K, d, d) array or K names, optional
        The states that were meant to be prepared. A fit leans on them only for what the data do
        not show, such as an unmeasured component.
    labels : K strings, optional
        Names for the trajectories.
    time_unit : str, optional
        The unit of `times`, carried into models, plots and reports.
    signal : Signal, optional
        Marks Z as a raw signal of unknown offset and gain. :meth:`from_signal` sets it.

    Attributes
    ----------
    coordinates : (K, N, d²) array
        The states in the real basis :func:`memkern.quantum.hermitian_basis`; NaN if unmeasured.
    errors : (K, N, d²) array or None
        Standard errors of the coordinates.
    frame : Frame or None
        None, unless the measured observables are such that the usual coordinates cannot hold them,
        like XI and IZ of two qubits. Then `coordinates`, `errors` and `measured` refer to the
        matrices in :attr:`basis`, which include those observables.

    Examples
    --------
    >>> times = np.linspace(0, 1, 5)
    >>> bloch = np.column_stack([np.cos(times), np.sin(times), np.full(5, np.nan)])
    >>> Trajectories.from_bloch(times, bloch, sigma=0.01, time_unit="us")
    <Trajectories: 1 of 2 levels, 5 times from 0 to 1 us, X Y measured, with errors>
    """

    frame: Frame | None = None

    def __init__(
        self,
        times: ArrayLike,
        states: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        initial: ArrayLike | None = None,
        labels: Sequence[str] | None = None,
        time_unit: str | None = None,
        signal: Signal | None = None,
    ) -> None:
        times = as_times(times, increasing=True)
        matrices = as_square(density_matrices(states), "states", missing=True)
        matrices = _stack(matrices, "states", len(times), 2, "(K, N, d, d) or (N, d, d)")
        if matrices.shape[-1] < 2:
            raise InputError("states must be density matrices of at least two levels.")
        coordinates, errors = entries_to_coordinates(matrices, sigma)
        self._set(times, coordinates, errors, initial, labels, time_unit, signal)

    def _set(
        self,
        times: Array,
        coordinates: Array,
        errors: Array | None,
        initial: ArrayLike | None = None,
        labels: Sequence[str] | None = None,
        time_unit: str | None = None,
        signal: Signal | None = None,
        frame: Frame | None = None,
    ) -> None:
        count, d = len(coordinates), levels(coordinates.shape[-1], "coordinates")
        if len(times) < limits.LEAST_TIMES:
            raise InputError(
                f"Too few points: a trajectory needs at least {limits.LEAST_TIMES} times, but has "
                f"{len(times)}. Measure at more times."
            )
        empty = np.isnan(coordinates[..., 1:]).all(axis=(1, 2))
        if empty.any():
            raise InputError(f"Trajectory {empty.argmax()} holds only NaN. Leave it out.")
        if (largest := np.nanmax(np.abs(coordinates))) > _LARGEST_COORDINATE:
            raise InputError(
                f"The data reach {largest * np.sqrt(2):.3g} where a state allows about 1. Convert "
                "counts or percentages to expectation values, and mark gaps with NaN."
            )
        if signal is not None and (not isinstance(signal, Signal) or d != 2):
            raise InputError("signal must be a Signal, for a qubit. Use Trajectories.from_signal.")
        self.signal, self.frame = signal, frame
        self.times = times
        self.coordinates = coordinates
        self.errors = errors
        self.dimension = d
        self.time_unit = None if time_unit is None else clean_unit(time_unit)
        self.initial = (
            None if initial is None else as_states(initial, d, "initial").reshape(-1, d, d)
        )
        named = (f"trajectory {k + 1}" for k in range(count)) if labels is None else labels
        single = isinstance(named, str) or not isinstance(named, Iterable)
        self.labels = (str(named),) if single else tuple(map(str, named))
        for name, given in (("initial", self.initial), ("labels", self.labels)):
            if given is not None and len(given) != count:
                raise InputError(
                    f"{name} must have {count} entries, one a trajectory, not {len(given)}."
                )
        for array in (self.times, self.coordinates, self.errors, self.initial):
            if array is not None:
                array.flags.writeable = False

    @classmethod
    def from_coordinates(
        cls,
        times: ArrayLike,
        coordinates: ArrayLike,
        sigma: ArrayLike | None = None,
        **details: Any,
    ) -> Self:
        """From real coordinates (K, N, d²) or (N, d²). The first, fixed by the trace, is ignored.

        `details` are the keywords of the constructor, such as ``initial`` and ``time_unit``.
        """
        times = as_times(times, increasing=True)
        values = as_array(coordinates, "coordinates", real=True, missing=True)
        values = _stack(values, "coordinates", len(times), 1, "(K, N, d²) or (N, d²)")
        values[..., 0] = np.nan
        errors = None if sigma is None else as_errors(sigma, ~np.isnan(values), values.shape[:2])
        values[..., 0] = 1 / np.sqrt(levels(values.shape[-1], "coordinates"))
        data = cls.__new__(cls)
        data._set(times, values, errors, **details)
        return data

    @classmethod
    def from_bloch(
        cls, times: ArrayLike, bloch: ArrayLike, sigma: ArrayLike | None = None, **details: Any
    ) -> Self:
        """From Bloch vectors (K, N, 3) or (N, 3), with NaN for a component not measured.

        `sigma` holds their standard errors; `details` are the keywords of the constructor.
        """
        times = as_times(times, increasing=True)
        vectors = as_array(bloch, "bloch", real=True, missing=True)
        if vectors.shape[-1:] != (3,):
            raise InputError(
                f"bloch must have x, y, z along its last axis, but has shape {vectors.shape}. "
                "Fill a component that was not measured with NaN."
            )
        vectors = _stack(vectors, "bloch", len(times), 1, "(K, N, 3) or (N, 3)")
        if sigma is not None:
            sigma = as_errors(sigma, ~np.isnan(vectors), vectors.shape[:2])
            sigma = np.insert(sigma, 0, np.nan, axis=-1) / np.sqrt(2)
        coordinates = np.insert(vectors, 0, 1.0, axis=-1) / np.sqrt(2)
        return cls.from_coordinates(times, coordinates, sigma, **details)

    @classmethod
    def from_signal(
        cls,
        times: ArrayLike,
        values: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        name: str = "signal",
        unit: str | None = None,
        **details: Any,
    ) -> Self:
        """From raw traces (K, N) or (N,) that are linear in a qubit's Z, such as volts.

        Complex `values` are I + iQ, and are projected on the line along which they vary. All
        traces are centred and scaled alike into ±0.9, and kept as Z; ``data.signal`` says how.
        `sigma` is in the `unit` of the values; `details` are the keywords of the constructor.

        >>> data = Trajectories.from_signal([0, 1, 2], [5.0, 3.0, 1.4], unit="mV")
        >>> data.signal.offset, data.signal.gain
        (3.2, 2.0)
        """
        times = as_times(times, increasing=True)
        raw = as_array(values, "values", missing=True)
        raw = _stack(raw, "values", len(times), 0, "(K, N) or (N,)")
        scaled, signal = scale_signal(raw, name, unit)
        bloch = np.full((*scaled.shape, 3), np.nan)
        bloch[..., 2] = scaled
        if sigma is not None:
            errors = as_array(sigma, "sigma", real=True, missing=True) / signal.gain
            sigma = as_errors(errors, ~np.isnan(scaled))[..., None]
        return cls.from_bloch(times, bloch, sigma, signal=signal, **details)

    @classmethod
    def from_maps(
        cls,
        times: ArrayLike,
        maps: ArrayLike,
        *,
        sigma: ArrayLike | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """From dynamical maps (N, d², d²), as trajectories from d² states that span the rest.

        `sigma` is the standard error of those states' entries: one number, or one for each time.
        """
        times = as_times(times, increasing=True)
        if isinstance(maps, list) and all(map(is_channel, maps)):
            maps = [channel_map(one) for one in maps]
        matrices = as_square(maps, "maps")
        if matrices.ndim != 3 or len(matrices) != len(times):
            raise InputError(
                f"maps must have shape (N, d², d²) for the N = {len(times)} times, "
                f"but has shape {matrices.shape}."
            )
        d = levels(matrices.shape[-1], "maps")
        trace = vec(np.eye(d))
        if (miss := np.abs(trace @ matrices - trace).max(axis=1).mean()) > 0.1:
            raise InputError(
                f"The maps do not preserve the trace (off by {miss:.2g}) in the order ρ00, ρ11, "
                "ρ01, ρ10. If they come from QuTiP or Qiskit, reorder them with "
                "memkern.quantum.from_column_stacking."
            )
        initial = complete_states(d)
        states = unvec(np.einsum("nij,kj->kni", matrices, vec(initial)))
        return cls(
            times, states, sigma, initial=initial, labels=complete_names(d), time_unit=time_unit
        )

    @property
    def measured(self) -> Array:
        """(K, N, d²) mask of the measured coordinates. The first, the trace, never counts."""
        mask = ~np.isnan(self.coordinates)
        mask[..., 0] = False
        return mask

    @property
    def seen(self) -> Array:
        """(d²,) mask of the coordinates that were measured at all."""
        return np.asarray(self.measured.any(axis=(0, 1)))

    @property
    def names(self) -> list[str]:
        """A short name for each coordinate."""
        return coordinate_names(self.dimension) if self.frame is None else list(self.frame.names)

    @property
    def basis(self) -> Array:
        """(d², d, d) matrices G, for which the coordinates are tr(Gρ)."""
        usual = hermitian_basis(self.dimension)
        return usual if self.frame is None else np.tensordot(self.frame.axes, usual, 1).round(15)

    def to_frame(self, usual: Array) -> Array:
        """Coordinates (..., d²) like those of the data, from those that a model works with."""
        return usual if self.frame is None else usual @ self.frame.axes.T

    def from_frame(self, own: Array) -> Array:
        """The inverse of :meth:`to_frame`."""
        return own if self.frame is None else own @ self.frame.axes

    @property
    def states(self) -> Array:
        """(K, N, d, d) density matrices, with NaN in each real or imaginary part not measured."""
        basis, gaps = self.basis, np.isnan(self.coordinates)
        states = np.tensordot(np.nan_to_num(self.coordinates), basis, axes=1)
        states.real[np.tensordot(gaps, basis.real != 0, axes=1)] = np.nan
        states.imag[np.tensordot(gaps, basis.imag != 0, axes=1)] = np.nan
        return states

    @property
    def bloch(self) -> Array:
        """(K, N, 3) Bloch vectors of a qubit, with NaN where not measured."""
        if self.dimension != 2:
            raise InputError("Only a qubit has a Bloch vector. Use states or coordinates.")
        return np.sqrt(2) * self.coordinates[..., 1:]

    @property
    def details(self) -> dict[str, Any]:
        """The keywords that give other values of these trajectories the same meaning."""
        names = ("initial", "labels", "time_unit", "signal", "frame")
        return {name: getattr(self, name) for name in names}

    def select(self, trajectories: Any = slice(None), times: Any = slice(None)) -> Self:
        """A part of the data, by index, slice or mask: ``data.select(times=data.times <= 5)``."""
        try:
            rows = np.atleast_1d(np.arange(len(self))[trajectories])
            times = np.atleast_1d(np.arange(len(self.times))[times])
        except (IndexError, TypeError) as error:
            raise InputError(
                f"Select among the {len(self)} trajectories and {len(self.times)} times by index, "
                f"slice or mask, as in times=data.times <= 5 ({error})."
            ) from None
        return self.from_coordinates(
            self.times[times],
            self.coordinates[rows][:, times],
            None if self.errors is None else self.errors[rows][:, times],
            initial=None if self.initial is None else self.initial[rows],
            labels=[self.labels[k] for k in rows],
            time_unit=self.time_unit,
            signal=self.signal,
            frame=self.frame,
        )

    def __len__(self) -> int:
        return len(self.coordinates)

    def __repr__(self) -> str:
        seen = self.seen
        names = " ".join(np.array(self.names)[seen])
        span = f"{self.times[0]:g} to {self.times[-1]:g} {self.time_unit or ''}".strip()
        measured = "" if seen[1:].all() else f", {names} measured"
        if self.signal is not None:
            measured = f", raw {self.signal.name}"
        return (
            f"<Trajectories: {len(self)} of {self.dimension} levels, {len(self.times)} times from "
            f"{span}{measured}{'' if self.errors is None else ', with errors'}>"
        )
