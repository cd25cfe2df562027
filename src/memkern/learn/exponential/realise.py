"""From the modes of the trajectories to A and the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cdf2rdf, null_space, solve_continuous_are

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialFamily
from memkern.ansatz.structure import QUARTER_TURN, Sector, block_basis
from memkern.learn.exponential.modal import ModalFit, Modes

_APART = 0.05  # starts closer than this are alike, to within an error of preparation
_SET_APART = 0.25  # any size would do; this one keeps the unmeasured components inside a state
_GRAZED = 0.02  # a direction visited less than this share of the most would get a huge kernel
_LEAST_DECAY = 0.05  # per window, for a mode of the kernel that the data leave free
_WORST_CONDITION = 1e4  # of eigenvectors; the tidied model then keeps twelve digits


@dataclass(frozen=True)
class SectorSystem:
    """One sector's matrix ``[[A, C], [D, F]]``, complex if the sector rotates.

    Its first rows are the trace (if driven) and the sector's coordinates, `shown` in all.
    `initial` holds the trajectories' starts in those coordinates.
    """

    sector: Sector
    system: Array
    shown: int
    initial: Array

    @property
    def order(self) -> int:
        return (len(self.system) - self.shown) * (1 + self.sector.rotating)

    @cached_property
    def growth(self) -> float:
        """The largest rate at which the kernel grows, per window."""
        hidden = self.system[self.shown :, self.shown :]
        return float(np.linalg.eigvals(hidden).real.max(initial=0.0))


def _realify(matrix: Array) -> Array:
    """Each complex entry as a real block of two by two."""
    cells = matrix[:, None, :, None]
    blocks = cells.real * np.eye(2)[:, None] + cells.imag * QUARTER_TURN[:, None]
    return blocks.reshape(2 * len(matrix), 2 * matrix.shape[1])


def _state_space(modes: Modes, rotating: bool, times: Array, mixing: Array) -> tuple[Array, ...]:
    """Matrices with responses ``out · exp(rates t) · into``, and samples of the state as rows."""
    states = ((mixing @ modes.inputs)[:, None] * np.exp(np.outer(times, modes.poles))).reshape(
        len(mixing) * len(times), len(modes.poles)
    )
    if rotating:
        return np.diag(modes.poles), modes.inputs.T, modes.outputs, states
    keep = np.column_stack([np.ones_like(modes.real), ~modes.real]).ravel()
    rates = _realify(np.diag(modes.poles))[np.ix_(keep, keep)]
    into, out = _realify(modes.inputs.T)[keep, 0::2], _realify(modes.outputs)[0::2, keep]
    return rates, into, out, _realify(states.T)[keep, 0::2].T


def _unmeasured_starts(fit: ModalFit, known: Array) -> Array:
    """Starts (outputs, r) for the outputs never measured, and zero for the others.

    They are the intended ones if given. Responses that start alike in all that was measured and
    then part must have differed in the rest, so they are set apart there.
    """
    signals = fit.signals
    intended = signals.join(signals.values)[:, :, 0] * ~signals.seen[:, None]
    starts = intended @ np.linalg.pinv(signals.coefficients).T
    if signals.rank and not signals.seen.all():
        trace = np.eye(int(signals.sector.driven), signals.rank)
        _, sizes, rows = np.linalg.svd(np.vstack([trace, known + starts]))
        alike = rows[np.sum(sizes > _APART) :][: np.sum(~signals.seen)]
        unseen = np.flatnonzero(~signals.seen)
        quiet = unseen[np.argsort(np.linalg.norm(starts[unseen], axis=1), kind="stable")]
        starts[quiet[: len(alike)]] += _SET_APART * alike
    return starts


_realised = WeakKeyDictionary[ModalFit, SectorSystem]()  # many candidates share a sector's fit


def realise(fit: ModalFit, dimension: int) -> SectorSystem:
    """The Volterra equation whose solutions are the fitted modes."""
    if fit not in _realised:
        _realised[fit] = _realise(fit, dimension)
    return _realised[fit]


def _realise(fit: ModalFit, dimension: int) -> SectorSystem:
    """Split the modes' state into the coordinates and hidden variables.

    The modes form a linear system with state z and output r = out·z. A right inverse `into` of
    `out` says which z each initial state starts from, and splits z into r and hidden variables.
    The data fix `into` on their own initial states. On the rest it is a choice, made by regressing
    z on r along the trajectories (Mori's projection); a direction that they never visit simply
    decays once per window.
    """
    signals, sector, modes = fit.signals, fit.signals.sector, fit.modes.balanced()
    # Only the trajectories' mean squares matter here, and a triangular factor has the same.
    mixing = np.asarray(np.linalg.qr(signals.coefficients, "r"))
    rates, starts, out, states = _state_space(modes, sector.rotating, signals.grid, mixing)
    samples = len(signals.coefficients) * len(signals.grid)
    shown = len(out)
    spread = np.asarray(np.linalg.qr(states.conj(), "r")).conj().T / np.sqrt(samples)
    directions, sizes, rows = np.linalg.svd(out @ spread)
    # A direction counts if it stands out from half the white part of the noise, and round-off.
    visited = int(np.sum(sizes > max(0.5 * fit.noise * (1 - max(fit.correlation, 0)), 1e-7)))
    if visited < len(rates) and signals.rank < shown + sector.driven:
        visited = min(visited, int(np.sum(sizes > _GRAZED * sizes.max(initial=0))))
    used, fresh = directions[:, :visited], directions[:, visited:]
    regression = spread @ rows[:visited].conj().T / sizes[:visited] @ used.conj().T
    into = np.vstack([regression, fresh.conj().T])
    starts = np.vstack([starts, fresh.conj().T @ _unmeasured_starts(fit, out @ starts)])
    rates, out = block_diag(rates, -np.eye(shown - visited)), np.hstack([out, fresh])
    if sector.driven:
        trace = 1 / np.sqrt(dimension)
        offset, unit = modes.offset[:, None] / trace, np.eye(1, 1 + shown)
        starts = np.vstack([trace * np.eye(1, signals.rank), starts])
        into = np.vstack([unit, np.hstack([-into @ offset, into])])
        out = np.vstack([np.eye(1, 1 + len(rates)), np.hstack([offset, out])])
        rates, shown = block_diag(0, rates), shown + 1
    first = out @ starts
    into = into + (starts - into @ first) @ np.linalg.pinv(first, rcond=1e-9)
    frame = np.hstack([into, null_space(out, rcond=1e-15)[:, : len(rates) - shown]])
    system = np.linalg.solve(frame, rates @ frame)
    system[: int(sector.driven)] = 0
    system = _damp_kernel(
        system, shown, null_space(first.conj().T) if first.size else np.eye(shown)
    )
    return SectorSystem(sector, _tidy(system, shown), shown, signals.coefficients @ first.T)


def _damp_kernel(system: Array, shown: int, open_directions: Array) -> Array:
    """Use the freedom that incomplete data leave to make every mode of the kernel decay.

    Measuring h from X·r instead of zero turns F into F − X·C and changes no fitted trajectory, if
    X vanishes on their initial states. The least such X is a Kalman gain.
    """
    hidden, out = system[shown:, shown:], open_directions.conj().T @ system[:shown, shown:]
    if not out.size or np.linalg.eigvals(hidden).real.max() < 0:
        return system
    identity = np.eye(len(hidden))
    try:  # next to no process noise, so that modes which decay already are left alone
        covariance = solve_continuous_are(
            (hidden + _LEAST_DECAY * identity).conj().T,
            out.conj().T,
            1e-12 * identity,
            np.eye(len(out)),
        )
    except (np.linalg.LinAlgError, ValueError):
        return system
    shear = np.zeros_like(system)
    shear[shown:, :shown] = covariance @ out.conj().T @ open_directions.conj().T
    return (np.eye(len(system)) - shear) @ system @ (np.eye(len(system)) + shear)


def _tidy(system: Array, shown: int) -> Array:
    """Diagonalise F (in real blocks of two) where that is safe, and even out C and D."""
    if len(system) == shown:
        return system
    hidden, out, into = system[shown:, shown:], system[:shown, shown:], system[shown:, :shown]
    values, vectors = np.linalg.eig(hidden)
    if np.linalg.cond(vectors) < _WORST_CONDITION:
        sizes = np.linalg.norm(np.linalg.solve(vectors, into), axis=1) + 1e-12
        vectors = vectors * np.sqrt(sizes / (np.linalg.norm(out @ vectors, axis=0) + 1e-12))
        hidden = np.diag(values)
        if np.isrealobj(system):
            hidden, vectors = cdf2rdf(values, vectors)
        out, into = out @ vectors, np.linalg.solve(vectors, into)
    else:
        factor = np.sqrt(np.linalg.norm(into) / np.linalg.norm(out))
        out, into = out * factor, into / factor
    return np.block([[system[:shown, :shown], out], [into, hidden]])


def _units(
    allowed: Array, rotating: bool, place: Array, signs: Array, size: int
) -> sparse.csr_array:
    """The orthonormal basis of a block's `allowed` entries, as rows of flattened whole matrices."""
    cells = block_basis(1 + rotating, 1 + rotating, rotating)
    width = cells.shape[1]
    corners = np.argwhere(allowed[::width, ::width]) * width
    cell, down, across = np.nonzero(cells)
    rows, columns = corners[:, :1] + down, corners[:, 1:] + across
    member = np.arange(len(corners))[:, None] * len(cells) + cell
    values = cells[cell, down, across] * signs[rows, columns]
    shape = (len(corners) * len(cells), size * size)
    return sparse.csr_array((values.ravel(), (member.ravel(), place[rows, columns].ravel())), shape)


def assemble(
    blocks: Sequence[SectorSystem], dimension: int, window: float
) -> tuple[ExponentialFamily, Array, Array]:
    """The family that holds the blocks, their parameters in it, and the initial coordinates."""
    n = dimension**2
    size = n + sum(block.order for block in blocks)
    system, bases, first_hidden = np.zeros((size, size)), [], n
    initial = np.zeros((len(blocks[0].initial), n))
    for block in blocks:
        sector, driven = block.sector, int(block.sector.driven)
        local, starts = block.system, block.initial
        if sector.rotating:
            local, starts = _realify(local), _realify(starts.T)[:, 0::2].T
        shown = starts.shape[1]
        places = [0] * driven + [*sector.indices, *range(first_hidden, first_hidden + block.order)]
        signs = np.array([1] * driven + [*sector.signs] + [1] * block.order)
        first_hidden += block.order
        initial[:, places[:shown]] = starts * signs[:shown]
        # Entries of F off its diagonal blocks only change the hidden basis: leave them out.
        allowed = np.ones(local.shape, dtype=bool)
        allowed[:driven] = False
        coupled = local[shown:, shown:] != 0
        allowed[shown:, shown:] = coupled | np.eye(block.order, dtype=bool)
        place = np.array(places)[:, None] * size + places
        bases.append(_units(allowed, sector.rotating, place, np.outer(signs, signs), size))
        system[np.ix_(places, places)] += local * np.outer(signs, signs)
    rate = max(float(np.abs(system).max()), 1.0) / window
    family = ExponentialFamily(dimension, sparse.vstack(bases, format="csr"), rate)
    return family, family.locate(system / window), initial
