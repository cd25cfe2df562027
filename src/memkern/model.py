"""What every learned equation of motion can do."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_times
from memkern._document import document_text
from memkern._files import write_files
from memkern.band import Bands
from memkern.data.sequence import Segment, Steps, duration, has_pulses, interrupts, parse
from memkern.errors import FitWarning, InputError, UndeterminedWarning, warn
from memkern.quantum import (
    complete_names,
    complete_states,
    from_coordinates,
    from_real,
    least_eigenvalue,
    to_coordinates,
)
from memkern.quantum.states import as_states

_CHECKED_TIMES = 8  # an even selection of this many stands for a whole trajectory
_UNPHYSICAL = 0.25  # a negative eigenvalue that noise does not explain

NO_PULSES = (
    "A Padé kernel or a free sum of exponentials describes the undriven qubit only: a pulse "
    "changes the kernel, and such a form does not say how. Fit with ansatz='bath' or 'cp', which "
    "model the environment itself."
)

FREE_ONLY = (
    "The data hold free evolution only, and environments that agree on that can respond to a "
    "pulse very differently."
)

OUTSIDE_SPAN = 0.1
"""How far a state may lie from the span of the data's initial states and count as covered."""

KINDS: dict[str, type["Model"]] = {}
"""The class for each ``kind`` that a model file may name. Defining the class enters it here."""


@dataclass(frozen=True, eq=False)
class Scope:
    """What the data behind a model covered. A model built by hand has an empty scope.

    Attributes
    ----------
    window : float or None
        The last time in the data.
    time_unit : str or None
        The unit of time.
    span : (R, d²) array or None
        Orthonormal coordinates of the initial states whose evolution the data determine.
        None means all.
    unmeasured : tuple of str
        The components that were never measured.
    driven : bool
        Whether pulses acted during the evolution.
    probed : (float, float) or None
        The lowest and the highest angular frequency at which the data probe the noise of a qubit's
        frequency. None if they probe none, or if the model has no such noise.
    """

    window: float | None = None
    time_unit: str | None = None
    span: Array | None = None
    unmeasured: tuple[str, ...] = ()
    driven: bool = False
    probed: tuple[float, float] | None = None

    def distance(self, coordinates: Array) -> Array:
        """How far each state, given by its coordinates (..., d²), lies from the span."""
        if self.span is None:
            return np.zeros(coordinates.shape[:-1])
        projection = coordinates @ self.span.T @ self.span
        return np.linalg.norm(coordinates - projection, axis=-1)

    def checked(self, states: Array, times: ArrayLike) -> Array:
        """Return the states (..., N, d, d), with a warning if they turn unphysical.

        Only those of the N `times` that lie beyond the window are checked.
        """
        times = as_times(times)
        if self.window is None or times.max() <= self.window:
            return states
        later = times > self.window
        eigenvalues = least_eigenvalue(states[..., later, :, :])
        least = eigenvalues.reshape(-1, later.sum()).min(axis=0)
        unphysical_times = times[later][least < -_UNPHYSICAL]
        if unphysical_times.size:
            warn(
                f"The forecast is no longer a state by t = {unphysical_times.min():g} "
                f"(eigenvalues down to {least.min():.2g}). Stop earlier, or fit with "
                "ansatz='cp', which stays physical at all times.",
                FitWarning,
            )
        return states

    def states_to_add(self) -> list[str]:
        """Names of the fewest standard initial states that would complete the span."""
        if self.span is None:
            return []
        rank, n = self.span.shape
        d = round(n**0.5)
        # Gram–Schmidt with pivoting, on the parts of the standard states outside the span.
        standard = to_coordinates(complete_states(d))
        outside = standard - standard @ self.span.T @ self.span
        chosen = []
        for _ in range(n - rank):
            lengths = np.linalg.norm(outside, axis=1)
            # Of nearly equal lengths take the first, so that noise does not decide.
            best = int(np.argmax(lengths > 0.8 * lengths.max()))
            chosen.append(best)
            direction = outside[best] / lengths[best]
            outside = outside - np.outer(outside @ direction, direction)
        return [complete_names(d)[index] for index in sorted(chosen)]

    def remedy(self) -> str:
        """A sentence that names the initial states to add."""
        names = [f"|{name}>" for name in self.states_to_add()]
        noun = "a trajectory" if len(names) == 1 else "trajectories"
        if len(names) > 16:  # all those of two qubits are listed, but more would fill a screen
            names[16:] = [f"and {len(names) - 16} more"]
        return f"Add {noun} from {', '.join(names)}."


class Model(ABC):
    """The equation ``dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds`` for x = [ρ00, ρ11, ρ01, ρ10].

    For d levels, x holds the diagonal and then (ρij, ρji) for each i < j. Times, rates and the
    kernel are in the unit of the data. The ``real_*`` members give the same objects in the basis
    :func:`memkern.quantum.hermitian_basis`; for a qubit, they act on (1, x, y, z).

    Attributes
    ----------
    dimension : int
        The number of levels d.
    scope : Scope
        What the data covered.
    """

    kind: ClassVar[str]
    dimension: int
    scope: Scope = Scope()
    controllable: ClassVar[bool] = False
    """Whether the model says what a pulse does, which takes a physical picture of the memory."""

    # Whether each prediction refines a truncation, such as the depth of a hierarchy, until it has
    # converged. Confidence bands switch that off in their copies of a model.
    _converges: bool = False
    _find_uncertainty: Callable[[], Bands | None] | None = None

    def __init_subclass__(cls) -> None:
        # The first class to claim a kind keeps it, so a subclass cannot change how a file opens.
        if "kind" in vars(cls):
            KINDS.setdefault(cls.kind, cls)

    @property
    @abstractmethod
    def real_generator(self) -> Array:
        """A in the real basis, (d², d²)."""

    @abstractmethod
    def real_kernel(self, lags: Array) -> Array:
        """B in the real basis, (N, d², d²), for a 1-D array of lags in any order."""

    @abstractmethod
    def real_maps(self, times: Array) -> Array:
        """The dynamical maps in the real basis, (N, d², d²), for 1-D times in any order."""

    @abstractmethod
    def describe(self) -> str:
        """The kind and size of the model, in a few words."""

    @abstractmethod
    def fields(self) -> dict[str, Any]:
        """Arrays and plain values from which ``type(self)(**fields)`` rebuilds the model."""

    @cached_property
    def uncertainty(self) -> Bands | None:
        """Bands on this model's predictions, if a fit made it. It is saved with the model."""
        return None if self._find_uncertainty is None else self._find_uncertainty()

    @property
    def generator(self) -> Array:
        """The time-local part A, (d², d²)."""
        return from_real(self.real_generator)

    def kernel(self, lags: ArrayLike) -> Array:
        """The memory kernel B, (N, d², d²). Lags of any shape (...) give (..., d², d²)."""
        lags = as_array(lags, "lags", real=True)
        values = from_real(self.real_kernel(as_times(lags.ravel(), "lags")))
        return values.reshape(lags.shape + values.shape[1:])

    def maps(self, times: ArrayLike) -> Array:
        """The dynamical maps E, (N, d², d²), for which x(t) = E(t) x(0)."""
        return from_real(self.real_maps(as_times(times)))

    def predict(self, rho0: ArrayLike | str, times: ArrayLike) -> Array:
        """The states (N, d, d) that follow from `rho0` at t = 0.

        `rho0` is a density matrix, a ket, a Bloch vector or a name such as ``"+"``; a stack of K
        matrices gives (K, N, d, d). If the data did not determine how `rho0` evolves, an
        :class:`~memkern.errors.UndeterminedWarning` names the initial states to add.
        """
        start = self._start(rho0)
        times = as_times(times)
        states = from_coordinates(np.inner(start, self.real_maps(times)))
        if self.scope.driven:  # runs need not hold free evolution at all
            stride = len(times) // _CHECKED_TIMES + 1
            waits = np.sort(times)[::-stride]
            self._check_determined(start, [(Segment(wait),) for wait in waits])
        return self.scope.checked(states, times)

    def after(self, rho0: ArrayLike | str, sequence: str) -> Array:
        """The state (d, d) that a pulse sequence, such as ``"(2us X180 2us)^8"``, makes of `rho0`.

        The pulses are ideal. A stack of K initial states gives (K, d, d). Only a qubit's Lindblad
        embedding or bath says what a pulse does; other models accept nothing but waits. If the data
        leave the answer open, an :class:`~memkern.errors.UndeterminedWarning` names runs to add.
        """
        start = self._start(rho0)
        steps = parse(sequence, self.scope.time_unit)
        starts = np.atleast_2d(start)
        states = self.real_after(starts, [steps] * len(starts))
        if self.scope.driven or interrupts(steps):
            self._check_determined(start, [steps])
        return from_coordinates(states.reshape(start.shape))

    def _check_determined(self, start: Array, sequences: list[Steps]) -> None:
        """Warn if the data leave open where any of the sequences takes any initial state.

        `start` holds the coordinates of one state (d²,), or of several (K, d²).
        """
        starts = np.atleast_2d(start)
        if self.uncertainty is not None:
            every_start = np.repeat(starts, len(sequences), axis=0)
            self.uncertainty.check(every_start, sequences * len(starts))
        elif self.scope.window is not None and not self.scope.driven:
            warn(f"{FREE_ONLY} Measure an echo and this sequence too.", UndeterminedWarning)

    def real_after(self, initial: Array, sequences: Sequence[Steps]) -> Array:
        """The coordinates (M, d²) after each of M sequences, from the coordinates (M, d²)."""
        if any(map(has_pulses, sequences)):
            raise self._no_pulses()
        maps = self.real_maps(np.array([duration(steps) for steps in sequences]))
        return np.einsum("mij,mj->mi", maps, initial)

    def driven_kernel(self, sequence: str, times: ArrayLike) -> Array:
        """The kernel B(t, s) while a sequence plays, (N, N, d², d²), for t and s among `times`.

        Under a drive, ``dx/dt = (A + control) x + ∫₀ᵗ B(t, s) x(s) ds``. The result is zero where
        s > t. Without pulses it is ``B(t − s)``.
        """
        steps = parse(sequence, self.scope.time_unit)
        return from_real(self.real_driven_kernel(steps, as_times(times, increasing=True)))

    def real_driven_kernel(self, steps: Steps, times: Array) -> Array:
        """B(t, s) in the real basis, (N, N, d², d²), for t and s among the N `times`."""
        if has_pulses(steps):
            raise self._no_pulses()
        lags = times[:, None] - times
        kernel = self.real_kernel(np.abs(lags).ravel())
        kernel = kernel.reshape(*lags.shape, *kernel.shape[1:])
        causal = lags >= 0
        return kernel * causal[..., None, None]

    def _rough(self) -> Self:
        """The model as it is fitted, which predicts quickly without refining its approximations."""
        if not self._converges:
            return self
        rough = copy.copy(self)
        rough._converges = False
        return rough

    @property
    def _follows_pulses(self) -> bool:
        """Whether :meth:`real_after` accepts sequences with pulses."""
        return self.controllable and self.dimension == 2

    def _no_pulses(self) -> InputError:
        """The error to raise when this model is asked about pulses that it cannot follow."""
        if self.dimension != 2:
            return InputError(f"Pulses act on a qubit, but this model has {self.dimension} levels.")
        return InputError(f"This model ({self.describe()}) cannot follow pulses. {NO_PULSES}")

    def _start(self, rho0: ArrayLike | str) -> Array:
        """The coordinates of `rho0`, with a warning if the data did not cover it."""
        start = to_coordinates(as_states(rho0, self.dimension))
        distance = self.scope.distance(start).max()
        if distance > OUTSIDE_SPAN:
            warn(
                f"rho0 lies {distance:.2f} outside the span of the initial states in the data, so "
                f"they leave this prediction undetermined. {self.scope.remedy()}",
                UndeterminedWarning,
            )
        return start

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as versioned JSON, which :func:`memkern.load_model` reads back."""
        write_files({Path(path): model_text(self)})

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.dimension} levels, {self.describe()}>"


def model_text(model: Model) -> str:
    """The content of the file for `model`."""
    if not isinstance(model, Model) or getattr(model, "kind", None) not in KINDS:
        raise InputError(
            f"Only memkern's own models can be saved, such as fit.model, not {model!r}."
        )
    bands = None if model.uncertainty is None else model.uncertainty.document()
    return document_text(model.kind, model.describe(), vars(model.scope), model.fields(), bands)
