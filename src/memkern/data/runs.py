"""Runs of a driven qubit: a preparation, a pulse sequence and a measured basis each."""

from collections.abc import Iterable, Sequence
from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array
from memkern.data import limits
from memkern.data.curves import CurveLabel
from memkern.data.entries import as_errors
from memkern.data.sequence import Segment, Steps, duration, parse, to_text, written_units
from memkern.data.trajectories import Trajectories
from memkern.data.units import si_unit
from memkern.errors import InputError
from memkern.quantum import from_bloch, named_state, to_bloch
from memkern.quantum.states import as_states

BASES = "XYZ"
STATE_NAMES = ("0", "1", "+", "-", "+i", "-i")
# The attributes that have an entry for each run.
_TUPLES = ("sequences", "steps", "basis", "curves")
_ARRAYS = ("initial", "values", "sigma", "counts")
_LARGEST_VALUE = 3.5  # an expectation value is at most 1; the margin is for heavy noise


class _NotTrajectoriesError(InputError, AttributeError):
    """Runs were asked for something that only trajectories have."""


class Runs:
    """M runs of a qubit, with their results or, as a plan, without.

    Parameters
    ----------
    sequences : M strings
        What was done between preparation and measurement, such as ``"(2us X180 2us)^8"``.
        :ref:`pulses` gives the grammar.
    initial : name or state, or M of them
        What was meant to be prepared.
    basis : "X", "Y" or "Z", or M of them
        The Pauli operator that was measured.
    values, sigma : (M,) arrays, optional
        The measured expectation values, and their standard errors (one number will do).
    counts : (M, 2) array, optional
        In place of values: how often each outcome came, +1 first. Single shots are fine.
    time_unit : str, optional
        The unit of times that are written without one, and of the model. By default it is the
        first unit that a sequence names.

    Attributes
    ----------
    steps : M tuples
        The sequences as read, in `time_unit`.
    initial : (M, 2, 2) array
    values : (M,) array or None
        For counts, the mean of the outcomes. A fit uses the counts.
    sigma : (M,) array or None
        The errors of the values. For counts, an estimate.
    counts : (M, 2) array or None
        NaN in rows that have only a value, as after :meth:`join`.
    curves : M tuple
        For runs that :func:`memkern.load` read as named experiments or as a raw signal, the curve
        to which each belongs, with its ``name`` and ``experiment``. Otherwise each is None.

    Examples
    --------
    >>> Runs(["2us", "1us X180 1us"], initial="+", basis="X", counts=[[60, 40], [95, 5]])
    <Runs: 2 from 1 initial state, up to 2 us, X measured, 200 shots>
    """

    dimension = 2

    def __init__(
        self,
        sequences: Iterable[str] | str,
        initial: ArrayLike | str,
        basis: Sequence[str] | str,
        *,
        values: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        time_unit: str | None = None,
    ) -> None:
        self.sequences = _as_texts(sequences)
        self.time_unit = str(time_unit) if time_unit else common_unit(self.sequences)
        self.steps = self.steps_in(self.time_unit)
        self.initial = _as_initial(initial, len(self))
        self.basis = _as_bases(basis, len(self))
        self.curves: tuple[CurveLabel | None, ...] = (None,) * len(self)
        self.values: Array | None = None
        self.sigma: Array | None = None
        self.counts: Array | None = None
        if counts is not None and (values is not None or sigma is not None):
            raise InputError("Give either counts, or values with their sigma, not both.")
        if counts is not None:
            self.counts = _as_counts(counts, len(self))
            self.values, self.sigma = _from_counts(self.counts)
        elif values is not None:
            self.values = _as_values(values, len(self))
            self.sigma = None if sigma is None else as_errors(sigma, np.ones(len(self), bool))
        elif sigma is not None:
            raise InputError("sigma was given without values. Give both, or neither for a plan.")

    def steps_in(self, unit: str | None) -> tuple[Steps, ...]:
        """The steps of each run, with times in `unit`, which runs without a unit adopt."""
        convert = bool(self.time_unit) and unit != self.time_unit
        read: dict[str, Steps] = {}
        for row, text in enumerate(self.sequences):
            if text in read:
                continue
            try:
                if convert and not si_unit(self.time_unit or ""):
                    raise InputError(f"Times in {self.time_unit!r} cannot be put in {unit!r}.")
                stated = to_text(self.steps[row], self.time_unit) if convert else text
                read[text] = parse(stated, unit)
            except InputError as error:
                raise InputError(f"sequences[{row}]: {error}") from None
        return tuple(read[text] for text in self.sequences)

    def in_unit(self, unit: str | None) -> "Runs":
        """The same runs with their times in another unit."""
        runs = self.select(slice(None))
        if unit != self.time_unit:
            runs.steps, runs.time_unit = self.steps_in(unit), unit
            runs.sequences = tuple(to_text(steps, unit) for steps in runs.steps)
        return runs

    @classmethod
    def from_trajectories(cls, data: Trajectories) -> Self:
        """Free evolution as runs: a plain wait for each measured value."""
        if data.dimension != 2 or data.signal is not None:
            raise InputError("Only a qubit's calibrated X, Y and Z can be turned into runs.")
        initial = data.initial
        if initial is None:
            if data.times[0] > 0 or not data.measured[:, 0, 1:].all():
                raise InputError(
                    "Runs need their initial states, and these trajectories neither name theirs "
                    "nor measure X, Y and Z at t = 0. Give them with initial=."
                )
            first = data.bloch[:, 0]
            initial = from_bloch(first / np.linalg.norm(first, axis=1, keepdims=True).clip(1))
        measured = data.measured[..., 1:]
        trajectory, time, axis = np.nonzero(measured)
        waits = np.array([to_text((Segment(t),), data.time_unit) for t in data.times])
        return cls(
            waits[time],
            initial[trajectory],
            [BASES[k] for k in axis],
            values=data.bloch[measured],
            sigma=None if data.errors is None else np.sqrt(2) * data.errors[..., 1:][measured],
            time_unit=data.time_unit,
        )

    @classmethod
    def join(cls, *parts: "Runs | Trajectories") -> Self:
        """Runs and free trajectories of one qubit as one set, in the first unit that they name."""
        if not parts or not all(isinstance(part, Runs | Trajectories) for part in parts):
            raise InputError("Only Runs and Trajectories can be joined.")
        sets = [one if isinstance(one, Runs) else Runs.from_trajectories(one) for one in parts]
        for name, remedy in (("values", "Leave the plan out"), ("sigma", "Give errors to all")):
            if len({getattr(one, name) is None for one in sets}) > 1:
                raise InputError(f"Some of the parts have {name} and others do not. {remedy}.")
        unit = next((one.time_unit for one in sets if one.time_unit), None)
        first, *_ = sets = [one.in_unit(unit) for one in sets]
        joined = cls.__new__(cls)
        joined.time_unit = unit
        joined.values = joined.sigma = joined.counts = None
        if any(one.counts is not None for one in sets):
            for one in sets:  # these are copies
                one.counts = np.full((len(one), 2), np.nan) if one.counts is None else one.counts
        for name in (*_TUPLES, *_ARRAYS):
            pieces = [getattr(one, name) for one in sets]
            if getattr(first, name) is not None:
                setattr(
                    joined, name, sum(pieces, ()) if name in _TUPLES else np.concatenate(pieces)
                )
        return joined

    def select(self, rows: ArrayLike | slice) -> "Runs":
        """A part of the runs, by index, slice or mask: ``runs.select(runs.durations <= 5)``."""
        try:
            kept = np.atleast_1d(np.arange(len(self))[rows])  # type: ignore[index]
        except (IndexError, TypeError) as error:
            raise InputError(
                f"Select among the {len(self)} runs by index, slice or mask ({error})."
            ) from None
        if kept.ndim != 1 or not kept.size:
            raise InputError("The selection holds no runs. Keep at least one.")
        part = Runs.__new__(Runs)
        part.time_unit = self.time_unit
        for name in _TUPLES:
            setattr(part, name, tuple(getattr(self, name)[row] for row in kept))
        for name in _ARRAYS:
            whole = getattr(self, name)
            setattr(part, name, None if whole is None else whole[kept])
        return part

    def with_counts(self, counts: Array) -> "Runs":
        """The same settings with these counts (M, 2). A row of NaN keeps the value that it has."""
        runs, given = self.select(slice(None)), as_array(counts, "counts", real=True, missing=True)
        if self.values is None or self.sigma is None:
            runs.counts = _as_counts(given, len(self))
            runs.values, runs.sigma = _from_counts(runs.counts)
            return runs
        kept = np.isnan(given[..., 0])
        runs.counts = _as_counts(np.where(kept[..., None], 1, given), len(self))
        values, sigma = _from_counts(runs.counts)
        runs.values, runs.sigma = np.where(kept, [self.values, self.sigma], [values, sigma])
        runs.counts[kept] = np.nan
        return runs

    @property
    def durations(self) -> Array:
        """(M,) times from preparation to measurement."""
        return np.array([duration(steps) for steps in self.steps])

    @property
    def axes(self) -> Array:
        """(M,) the measured component of the Bloch vector: 0, 1 or 2."""
        return np.array([BASES.index(letter) for letter in self.basis])

    def preparations(self) -> tuple[Array, Array]:
        """The distinct initial states as Bloch vectors (K, 3), and which of them each run has."""
        vectors, which = np.unique(
            to_bloch(self.initial).round(12) + 0, axis=0, return_inverse=True
        )
        return vectors, which.ravel()

    def __getattr__(self, name: str) -> NoReturn:
        # This gives every tool for trajectories the same clear refusal.
        raise _NotTrajectoriesError(
            f"Runs have no {name}. If this needs free trajectories, use fit.predict, fit.model, "
            "plot.runs, plot.predictions or plot.driven_kernel instead."
        )

    def __len__(self) -> int:
        return len(self.sequences)

    def __repr__(self) -> str:
        states = len(self.preparations()[0])
        if self.values is None:
            results = ", no results"
        elif self.counts is not None:
            results = f", {np.nansum(self.counts):,.0f} shots"
        else:
            results = "" if self.sigma is None else ", with errors"
        longest = f"{self.durations.max():g} {self.time_unit or ''}".strip()
        return (
            f"<Runs: {len(self)} from {states} initial state{'s' * (states > 1)}, up to {longest}, "
            f"{' '.join(sorted(set(self.basis)))} measured{results}>"
        )


def state_label(bloch: Array) -> str:
    """The name of the state with this Bloch vector, or else its components."""
    for name in STATE_NAMES:
        if np.allclose(to_bloch(named_state(name)), bloch, atol=1e-6):
            return name
    return "(" + ", ".join(f"{component:.2g}" for component in bloch.round(3) + 0) + ")"


def common_unit(sequences: Iterable[str]) -> str | None:
    """The first unit that the sequences name. Times without a unit may not stand beside it."""
    units = {unit: text for text in dict.fromkeys(sequences) for unit in written_units(text)}
    named = [unit for unit in units if unit]
    if named and None in units:
        parse(units[None], named[0])  # a fault in the text itself is the better message
        raise InputError(
            f"Some times are in {named[0]}, but {units[None][:60]!r} has one without a unit. "
            "Write its unit, or say what it is with time_unit."
        )
    return named[0] if named else None


def _from_counts(counts: Array) -> tuple[Array, Array]:
    """The mean outcomes and their errors, which half a count for each outcome keeps positive."""
    plus, minus = counts.T
    shots = plus + minus
    lead = plus - minus
    return lead / shots, np.sqrt((1 - (lead / (shots + 1)) ** 2) / shots)


def _as_texts(sequences: Iterable[str] | str) -> tuple[str, ...]:
    single = isinstance(sequences, str) or not isinstance(sequences, Iterable)
    texts = (sequences,) if single else tuple(sequences)
    if not 0 < len(texts) <= limits.LINES:
        raise InputError(f"There must be 1 to {limits.LINES:,} sequences, not {len(texts):,}.")
    for row, text in enumerate(texts):
        if not isinstance(text, str):
            raise InputError(
                f"sequences[{row}] must be text, such as '2us X180 2us' or '1.5' for a wait, "
                f"but is {text!r:.60}."
            )
    return tuple(map(str, texts))


def _as_initial(initial: ArrayLike | str, count: int) -> Array:
    given = initial.tolist() if hasattr(initial, "tolist") else initial
    if isinstance(given, list | tuple) and given and all(isinstance(one, str) for one in given):
        named = {name: named_state(str(name)) for name in set(given)}
        states = np.array([named[name] for name in given])
    else:
        states = as_states(initial, 2, "initial").reshape(-1, 2, 2)
    if len(states) not in (1, count):
        raise InputError(f"initial gives {len(states)} states for {count} runs. Give 1 or {count}.")
    return np.broadcast_to(states, (count, 2, 2))


def _as_bases(basis: Sequence[str] | str, count: int) -> tuple[str, ...]:
    given = [basis] if isinstance(basis, str) or not isinstance(basis, Iterable) else list(basis)
    letters = [str(one).strip().upper() for one in given]
    if wrong := [one for one in letters if one not in tuple(BASES)]:
        raise InputError(
            f"basis must be 'X', 'Y' or 'Z', or a list of them, but holds {wrong[0][:20]!r}. "
            "For another axis, end the sequence with a pulse."
        )
    if len(letters) not in (1, count):
        raise InputError(f"basis gives {len(letters)} letters for {count} runs. Give 1 or {count}.")
    return tuple(letters * (count // len(letters)))


def _as_values(values: ArrayLike, count: int) -> Array:
    array = np.atleast_1d(as_array(values, "values", real=True))
    if array.shape != (count,):
        raise InputError(f"values must have shape ({count},), one a run, but has {array.shape}.")
    if (largest := np.abs(array).max()) > _LARGEST_VALUE:
        raise InputError(
            f"values reach {largest:.3g}, where an expectation value lies within ±1. Convert "
            "them, or give counts with counts=."
        )
    return array


def _as_counts(counts: ArrayLike, count: int) -> Array:
    array = np.atleast_2d(as_array(counts, "counts", real=True))
    if array.shape != (count, 2):
        raise InputError(
            f"counts must have shape ({count}, 2), with the outcomes +1 and −1 of each run, but "
            f"has {array.shape}."
        )
    whole = array.round()
    wrong = ((whole < 0) | (np.abs(array - whole) > 1e-6)).any(axis=1) | (whole.sum(axis=1) == 0)
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"counts[{row}] is {array[row].tolist()}, but counts must be whole numbers, not "
            "negative and not both zero. Give corrected or averaged results as values and sigma."
        )
    return whole
