"""What an array of numbers stands for, found by trying each layout against physics."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isqrt

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.data.objects import choi_maps, reorder
from memkern.errors import InputError
from memkern.io.axes import choose_time_axis
from memkern.io.options import LAYOUTS, Options, listing
from memkern.io.parts import Part
from memkern.io.quantities import BELOW_ZERO
from memkern.quantum import from_kraus, to_choi, unvec, vec

MAPS = ("maps", "choi", "kraus")
# The orders of axes that each layout may have, the usual first: k for trajectories, t for time,
# r for Kraus operators, and i and j for the entries.
_OF_VECTORS = ("ti", "it", "kti", "tki", "ikt", "itk", "kit", "tik")
_OF_MAPS = ("tij", "ijt")
_ARRANGEMENTS = {
    "states": (*_OF_MAPS, "ktij", "tkij", "ijkt", "ijtk", "kijt", "tijk"),
    "kets": _OF_VECTORS,
    "bloch": _OF_VECTORS,
    "vectors": _OF_VECTORS,
    "maps": _OF_MAPS,
    "choi": _OF_MAPS,
    "kraus": ("trij", "ijrt", "rtij"),  # the last two are MATLAB's K(:, :, r, n) and K{r, n}
}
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
_FLATTENED = ("vectors", "maps", "choi")  # the layouts whose last axis is d² long
_TOLERANCE = 0.15  # on trace, length and Hermiticity; a wrong layout misses them by about 0.5


class NoLayoutError(InputError):
    """An array is physical in no layout."""


@dataclass(frozen=True)
class Layout:
    """One way to read an array: what it holds, and a letter for each of its `axes`."""

    name: str
    axes: str
    levels: int
    order: str | None

    @property
    def time_axis(self) -> int:
        return self.axes.index("t")

    def arrange(self, array: Array) -> Array:
        """The array as (K, N, ...)."""
        usual = "".join(letter for letter in "ktrij" if letter in self.axes)
        moved = np.einsum(f"{self.axes}->{usual}", array)
        return moved if "k" in usual else moved[None]

    def matrices(self, arranged: Array) -> Array:
        """States (K, N, d, d), maps (1, N, d², d²) in our order, or Bloch vectors as they are."""
        match self.name, self.order:
            case "kets", _:
                return np.einsum("...i,...j->...ij", arranged, arranged.conj())
            case "kraus", _:
                return from_kraus(arranged)
            case "choi", _:
                return choi_maps(arranged)
            case "maps", order:
                return reorder(arranged, order)
            case "vectors", "diagonal":
                return unvec(arranged)
            case "vectors", order:
                square = arranged.reshape(*arranged.shape[:2], self.levels, self.levels)
                return square if order == "row" else square.mT
        return arranged

    def __str__(self) -> str:
        return _WORDS[self.name] + (f", in {_ORDERS[self.order]}" if self.order else "")


def _size(values: Array) -> float:
    """The root mean square of the values that are known."""
    known = values[~np.isnan(values)]
    return float(np.linalg.norm(known) / np.sqrt(known.size or 1))


def _violation(layout: Layout, array: Array) -> float:
    """How far a sample of the array, read in this layout, is from being physical."""
    sample = layout.arrange(array)[:20, :: array.shape[layout.time_axis] // 50 + 1]
    if (np.abs(sample) > 10).any() or (layout.name in MAPS and np.isnan(sample).any()):
        return np.inf
    # Many arrays are nearly real, or of length near 1, by chance. So these violations weigh more.
    if layout.name == "bloch":
        length = np.linalg.norm(np.nan_to_num(sample.real), axis=-1)
        return max(_size(np.maximum(length - 1, 0)), 10 * _size(sample.imag))
    if layout.name == "kets":
        return 30 * _size(np.linalg.norm(sample, axis=-1) - 1)
    matrices = layout.matrices(sample)
    if layout.name in MAPS:
        trace = vec(np.eye(layout.levels))
        lost = np.abs(trace @ matrices - trace).max(axis=-1)
        matrices = to_choi(matrices)
    else:
        lost = np.einsum("...ii", matrices) - 1
    return max(_size(lost), _size(np.abs(matrices - matrices.conj().mT).max(axis=(2, 3))) / 2)


def _layouts(shape: tuple[int, ...], name: str, orders: tuple[str, ...]) -> Iterator[Layout]:
    """The layouts of one name that the shape allows, the usual arrangement of the axes first."""
    for letters in _ARRANGEMENTS[name]:
        if len(letters) != len(shape):
            continue
        lengths = dict(zip(letters, shape, strict=True))
        side = lengths["i"]
        levels = 2 if name == "bloch" else isqrt(side) if name in _FLATTENED else side
        needed = 3 if name == "bloch" else levels**2 if name in _FLATTENED else side
        if side == needed == lengths.get("j", side):
            for order in orders if name in ("vectors", "maps") else (None,):
                if order != "pauli" or (name == "maps" and levels.bit_count() == 1):
                    yield Layout(name, letters, levels, order)


def _starts_well(layout: Layout, array: Array, start: int | np.integer) -> bool:
    """Whether maps are the identity at the index `start` of t = 0. States always may be."""
    if layout.name not in MAPS:
        return True
    first = layout.matrices(layout.arrange(array)[0, start])
    return np.allclose(first, np.eye(len(first)), 0, 2 * _TOLERANCE)


def find_layout(
    array: Array, times: Array | None, hint: str, part: Part, options: Options
) -> Layout:
    """The one layout in which `array` is physical. `hint` is the layout that its name suggests."""
    start = f"{part.source}: the array of shape {array.shape}"
    # Rows and columns cannot be told apart, so each kind of file has the order its makers use.
    by_columns = hint == "maps" or array.shape[-1] == array.shape[-2] or part.matlab
    stacking = "column" if by_columns else "row"
    orders = (options.order,) if options.order else ("diagonal", stacking, "pauli")
    possible = [
        layout
        for name in ((options.layout,) if options.layout else LAYOUTS)
        for layout in _layouts(array.shape, name, orders)
        if times is None or len(times) == array.shape[layout.time_axis]
        if options.time_axis in (None, layout.time_axis)
    ]
    violations = {
        layout: _violation(layout, array) for layout in possible if layout.levels <= limits.LEVELS
    }
    least = min(violations.values(), default=np.inf)
    if least > (2 if options.layout else 1) * _TOLERANCE:
        meant = options.layout or (hint if violations or hint in LAYOUTS else "states")
        levels = (layout.levels for layout in possible if layout.name == meant)
        limits.check_size(1, 1, next(levels, 2), part.source)
        raise NoLayoutError(
            f"{start} is not physical as a series of states or maps, in any layout that fits its "
            "times. Check its normalisation and order= (--entry-order). If it is a table or a raw "
            "signal, name its columns in order, as in columns='t,X,Y,Z' (--columns t,X,Y,Z)."
        )
    # Noise makes the violations of equally good layouts differ by a few times.
    limit = np.clip(3 * least, 0.01, max(_TOLERANCE, least))
    good = [layout for layout, violation in violations.items() if violation <= limit]
    good = [layout for layout in good if layout.name == hint] or good
    if times is None or times.min() == 0:  # Choi matrices of trace 1 are states too, and stay so
        zero = 0 if times is None else times.argmin()
        good = [layout for layout in good if _starts_well(layout, array, zero)] or good
    choices = {f"layout={c.name!r}{f' with order={c.order!r}' if c.order else ''}" for c in good}
    if len(choices) > 1:
        raise InputError(
            f"{start} can be read in more than one way. Give one of {listing(sorted(choices))} "
            "(--layout, --entry-order)."
        )
    axis = choose_time_axis(array, [layout.time_axis for layout in good], times, part)
    chosen = next(layout for layout in good if layout.time_axis == axis)
    if chosen.order == stacking and not options.order:
        part.doubt(
            f"the entries were taken to be in {_ORDERS[stacking]}. No check can tell that from "
            "its transpose, which reverses Y and the sign of every frequency. Confirm it with "
            f"order={stacking!r} (--entry-order {stacking}), or give the other order."
        )
    unconfirmed = chosen.name == "bloch" and "bloch" not in (hint, options.layout)
    if unconfirmed and np.nanmin(array.real) > BELOW_ZERO:
        raise InputError(
            f"{part.source}: the three series lie between 0 and 1, so they could be Bloch "
            "components, probabilities or populations. Give layout='bloch' (--layout bloch), or "
            "name them, as in columns='P_X,P_Y,P_Z' (--columns P_X,P_Y,P_Z)."
        )
    return chosen
