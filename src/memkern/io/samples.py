"""The long table, which every format yields: a row for each measured number."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from memkern._checks import Array
from memkern.data.curves import CurveLabel
from memkern.data.experiments import NamedExperiment
from memkern.io.parts import Part
from memkern.io.quantities import Quantity
from memkern.io.variables import Variable


@dataclass(eq=False)
class Curve:
    """What one part holds for one preparation and one basis: Q quantities at N settings.

    Attributes
    ----------
    part : Part
        Where it comes from, with the names of its file, sheet or group, and their metadata.
    key : tuple
        Curves with the same key make up one trajectory, which is called `label`.
    state : str or None
        What may name its initial state. Only maps give that as a matrix, `initial`.
    times : (N,) array
        In `unit`, and in any order. For runs they are the durations of the `sequences`.
    numbers : (3, Q, N) array
        The values, errors and shots, with NaN where they are not known. Those of a raw signal
        may be complex, until it is scaled.
    signal : (name, unit) or None
        Set if the values are, or were scaled from, a raw signal.
    separator : Variable or None
        A column that was not read, but tells samples at equal times apart.
    scattered : bool
        Whether samples at equal times are known to be repeats, however much they differ.
    experiment : NamedExperiment or None
        What it is a sweep of, if anything names that.
    references : (zero, one) or None
        The values that a raw signal has for |0> and for |1>.
    readout : CurveLabel or None
        For runs, which of them were recorded together.
    """

    part: Part
    key: tuple[object, ...]
    label: str
    state: str | None
    times: Array
    unit: str | None
    quantities: list[Quantity]
    numbers: Array
    sequences: Array | None = None
    initial: Array | None = None
    signal: tuple[str, str | None] | None = None
    separator: Variable | None = None
    scattered: bool = False
    experiment: NamedExperiment | None = None
    references: tuple[Any, Any] | None = None
    readout: CurveLabel | None = None

    @property
    def is_pulsed(self) -> bool:
        return self.sequences is not None


@dataclass
class Samples:
    """The long table. Each array has an entry for each measured number.

    Attributes
    ----------
    curve, quantity : arrays of int
        Indices into `curves` and `quantities`.
    setting : array of int
        The index into the times, or the sequences, of its curve.
    time, value, error, shots : arrays of float
        The last two are NaN where they are not known.
    """

    curves: list[Curve]
    quantities: list[Quantity]
    curve: Array
    quantity: Array
    setting: Array
    time: Array
    value: Array
    error: Array
    shots: Array

    @classmethod
    def of(cls, curves: list[Curve]) -> Self:
        """The rows of these curves, ordered by curve, quantity and setting."""
        indices: dict[Quantity, int] = {}
        pieces = []
        for number, curve in enumerate(curves):
            own = [[indices.setdefault(q, len(indices))] for q in curve.quantities]
            labels = (
                np.int32(number),
                np.array(own, np.int32),
                np.arange(curve.times.size, dtype=np.int32),
            )
            known = np.isfinite(curve.numbers[0])
            columns = np.broadcast_arrays(*labels, curve.times, *curve.numbers)
            pieces.append([column[known] for column in columns])
        return cls(curves, [*indices], *map(np.concatenate, zip(*pieces, strict=True)))

    @property
    def ranges(self) -> Array:
        """For each row, the least value that its quantity can have, and the width of its range."""
        bounds = [quantity.bounds for quantity in self.quantities]
        return np.transpose([(low, high - low) for low, high in bounds])[:, self.quantity]
