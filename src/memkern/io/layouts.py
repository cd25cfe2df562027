"""What an array of numbers stands for, found by trying each layout against physics."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.objects import choi_maps, reorder
from memkern.errors import InputError
from memkern.io.axes import choose_time_axis
from memkern.io.options import LAYOUTS, Account, Options, listing, option
from memkern.io.variables import Arrays
from memkern.quantum import from_kraus, to_choi, unvec, vec

MAPS = ("maps", "choi", "kraus")
_TAILS = {"states": 2, "kets": 1, "bloch": 1, "vectors": 1, "maps": 2, "choi": 2, "kraus": 3}
_WORDS = {
    "states": "density matrices",
    "kets": "kets",
    "bloch": "Bloch vectors (X, Y, Z)",
    "vectors": "flattened density matrices",
    "maps": "dynamical maps",
    "choi": "Choi matrices, input first",
    "kraus": "Kraus operators",
}
_ORDERS = {
    "diagonal": "diagonal order (ρ00, ρ11, ρ01, ρ10)",
    "row": "row order (ρ00, ρ01, ρ10, ρ11)",
    "column": "column order (ρ00, ρ10, ρ01, ρ11)",
    "pauli": "the Pauli basis (I, X, Y, Z)",
}
_TOLERANCE = 0.15


class NoLayoutError(InputError):
    """An array is physical in no layout."""


@dataclass(frozen=True)
class Layout:
    """One way to read an array: what it holds, and the order `axes` that makes it (K, N, ...)."""

    name: str
    axes: tuple[int, ...]
    order: str | None = None

    def arrange(self, array: Array) -> Array:
        """The array as (K, N, ...)."""
        moved = array.transpose(self.axes)
        return moved[None] if array.ndim == _TAILS[self.name] + 1 else moved

    @property
    def time_axis(self) -> int:
        return self.axes[len(self.axes) - _TAILS[self.name] - 1]

    def matrices(self, arranged: Array) -> Array:
        """States (K, N, d, d), maps (1, N, d², d²) in our order, or Bloch vectors as they are."""
        if self.name == "kets":
            return arranged[..., :, None] * arranged[..., None, :].conj()
        if self.name == "kraus":
            return from_kraus(arranged)
        if self.name in ("states", "bloch"):
            return arranged
        if self.name != "vectors":
            return choi_maps(arranged) if self.name == "choi" else reorder(arranged, self.order)
        if self.order == "diagonal":
            return unvec(arranged)
        square = arranged.reshape(*arranged.shape[:-1], round(arranged.shape[-1] ** 0.5), -1)
        return square if self.order == "row" else square.swapaxes(-1, -2)

    def describe(self) -> str:
        return _WORDS[self.name] + (f", in {_ORDERS[self.order]}" if self.order else "")


def _size(values: Array) -> float:
    known = np.abs(values[~np.isnan(values)])
    return float(np.sqrt(np.mean(known**2))) if known.size else 0.0


def _miss(layout: Layout, array: Array) -> float:
    """How far the array, read in this layout, is from being physical."""
    arranged = layout.arrange(array)
    sample = arranged[:20, :: arranged.shape[1] // 50 + 1]
    if np.abs(np.nan_to_num(sample)).max() > 10 or (layout.name in MAPS and np.isnan(sample).any()):
        return np.inf
    if layout.name == "bloch":
        excess = np.maximum(np.sqrt(np.nansum(sample.real**2, axis=-1)) - 1, 0)
        return max(_size(excess), 10 * _size(sample.imag))
    if layout.name == "kets":
        return 30 * _size(np.linalg.norm(sample, axis=-1) - 1)
    matrices = layout.matrices(sample)
    if layout.name in MAPS:
        trace = vec(np.eye(round(matrices.shape[-1] ** 0.5)))
        lost, matrices = np.abs(trace @ matrices - trace).max(axis=-1), to_choi(matrices)
    else:
        lost = np.trace(matrices, axis1=-2, axis2=-1) - 1
    skew = np.abs(matrices - matrices.conj().swapaxes(-1, -2)).max(axis=(-1, -2)) / 2
    return max(_size(lost), _size(skew))


def _fits(name: str, tail: tuple[int, ...], order: str | None, most: int) -> bool:
    """Whether the last axes have a shape that this layout allows."""
    size = tail[-1]
    d = round(size**0.5) if name in ("vectors", "maps", "choi") else size
    if name in ("vectors", "maps", "choi") and d * d != size:
        return False
    if order == "pauli" and (name != "maps" or d & (d - 1)):
        return False
    square = len(tail) == 1 or tail[-2] == size
    return square and 2 <= d <= most and (name != "bloch" or size == 3)


def _layouts(
    shape: tuple[int, ...],
    count: int | None,
    names: tuple[str, ...],
    orders: tuple[str, ...],
    most: int = limits.LEVELS,
) -> Iterator[Layout]:
    """The layouts that the shape allows, the usual arrangement of the axes first."""
    axes = tuple(range(len(shape)))
    for name in names:
        tail = _TAILS[name]
        if len(shape) - tail not in ((1,) if name in MAPS else (1, 2)):
            continue
        splits = [(axes[:-tail], axes[-tail:]), (axes[tail:], axes[:tail])]
        if name == "kraus":
            splits[1:] = [((3,), (2, 0, 1)), ((1,), (0, 2, 3))]  # MATLAB's K(:, :, r, n), K{r, n}
        elif len(shape) - tail == 2:
            splits.append(((0, axes[-1]), axes[1:-1]))
        for (outer, inner), step in product(splits, (1, -1)[: len(shape) - tail]):
            if count in (None, shape[outer[::step][-1]]):
                for order in orders if name in ("vectors", "maps") else (None,):
                    if _fits(name, tuple(shape[i] for i in inner), order, most):
                        yield Layout(name, outer[::step] + inner, order)


def _start_miss(layout: Layout, array: Array) -> float:
    first = layout.matrices(layout.arrange(array)[:, :1])[0, 0]
    return float(np.abs(first - np.eye(len(first))).max())


def _check_levels(
    shape: tuple[int, ...], count: int | None, hint: str | None, source: str, options: Options
) -> None:
    """Name the limit on levels, if that is all that is wrong with a shape."""
    names = (options.layout or hint or "states",)
    for layout in _layouts(shape, count, names, ("diagonal",), most=max(shape)):
        side = shape[layout.axes[-1]]
        flat = layout.name in ("vectors", "maps", "choi")
        limits.check_size(1, 1, round(side**0.5) if flat else side, source)


def find_layout(
    array: Array,
    times: Array | None,
    hint: str | None,
    arrays: Arrays,
    options: Options,
    account: Account,
) -> Layout:
    """The one layout in which `array` is physical. `hint` is what its name suggests."""
    source = arrays.source
    # Rows and columns cannot be told apart, so each kind of file has the order its makers use.
    by_rows = hint != "maps" and array.shape[-1] != array.shape[-2] and not arrays.matlab
    stacking = "row" if by_rows else "column"
    orders = (options.order,) if options.order else ("diagonal", stacking, "pauli")
    names = (options.layout,) if options.layout else LAYOUTS
    count = None if times is None else len(times)
    misses = {
        one: _miss(one, array)
        for one in _layouts(array.shape, count, names, orders)
        if options.time_axis in (None, one.time_axis)
    }
    if min(misses.values(), default=np.inf) > _TOLERANCE and (hint or options.layout or not misses):
        _check_levels(array.shape, count, hint, source, options)
    if not misses:
        raise NoLayoutError(
            f"{source}: an array of shape {array.shape}"
            f"{'' if count is None else f' with {count} times'} is not "
            f"{_WORDS[options.layout] if options.layout else 'a series of states or maps'}. If it "
            f"is a table, name its columns in order, as in {option('columns', 't,X,Y,Z')}."
        )
    best = min(misses, key=misses.__getitem__)
    if misses[best] > (2 if options.layout else 1) * _TOLERANCE:
        raise NoLayoutError(
            f"{source}: the array of shape {array.shape} is not physical in any layout that was "
            f"tried; as {best.describe()}, it misses trace, length or Hermiticity by "
            f"{misses[best]:.2g}. Check its normalisation and {option('order')}, or if it is a "
            f"table or a raw signal, say so with {option('columns')}."
        )
    good = [one for one, miss in misses.items() if miss <= max(3 * misses[best], 0.01)]
    good = [one for one in good if misses[one] <= max(_TOLERANCE, misses[best])]
    good = [one for one in good if hint in (one.name, _WORDS[one.name])] or good
    if times is None or times.min() == 0:
        # A map at t = 0 is the identity. Choi matrices of trace 1 are states too, and stay so.
        start = 0 if times is None else int(times.argmin())
        starting = [
            one
            for one in good
            if one.name not in MAPS
            or _start_miss(one, np.roll(array, -start, one.time_axis)) < 2 * _TOLERANCE
        ]
        good = starting or good
    kinds = list(dict.fromkeys((one.name, one.order) for one in good))
    if len(kinds) > 1:
        choices = [f"layout={name!r}" + (f" with order={o!r}" if o else "") for name, o in kinds]
        raise InputError(
            f"{source}: the array of shape {array.shape} can be read in more than one way. Give "
            f"one of {listing(choices)} (--layout, --entry-order)."
        )
    axis = choose_time_axis(array, [one.time_axis for one in good], times, source, account)
    chosen = next(one for one in good if one.time_axis == axis)
    if chosen.order in ("row", "column") and options.order is None:
        other = "column" if chosen.order == "row" else "row"
        account.doubt(
            f"{source}: the entries were taken to be in {_ORDERS[chosen.order]}. No check can tell "
            "that from its transpose, which reverses Y and the sign of every frequency. Confirm it "
            f"with {option('order', chosen.order)}, or give {option('order', other)}."
        )
    if (
        chosen.name == "bloch"
        and "bloch" not in (hint, options.layout)
        and np.nanmin(array.real) > -0.03
    ):
        raise InputError(
            f"{source}: the three series lie between 0 and 1, so they could be Bloch components, "
            f"probabilities or populations. Give {option('layout', 'bloch')}, or name them, as in "
            f"{option('columns', 'P_X,P_Y,P_Z')}."
        )
    return chosen
