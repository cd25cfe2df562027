"""From the modes of the trajectories to the matrix A and the kernel.

A state r that is coupled to hidden variables h by ``d(r, h)/dt = [[A, C], [D, F]] (r, h)``, with
h(0) = 0, obeys a Volterra equation with the kernel ``C exp(F t) D``. Fitted modes are a linear
system too, so all that is needed is a change of variables.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cdf2rdf, null_space, solve_continuous_are

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialFamily
from memkern.learn.exponential.modes import ModalFit
from memkern.learn.thresholds import EXACT


@dataclass(frozen=True, eq=False)
class SectorModel:
    """The Volterra equation of one sector. Its matrices are complex if the sector rotates.

    Attributes
    ----------
    fit : ModalFit
        The modes that are its solutions.
    system : (n + m, n + m) array
        The matrix ``[[A, C], [D, F]]``, per window. The n variables of the state are the trace, if
        the sector is driven, and then the sector's coordinates. The other m are hidden.
    initial : (K, n) array
        The initial states of the trajectories.
    """

    fit: ModalFit
    system: Array
    initial: Array

    @property
    def hidden_block(self) -> Array:
        """The matrix F."""
        n = self.initial.shape[1]
        return self.system[n:, n:]

    @property
    def order(self) -> int:
        """The number of exponentials in the kernel. A complex one counts as two."""
        return len(self.hidden_block) * (2 if self.fit.signals.sector.rotating else 1)

    @cached_property
    def kernel_grows(self) -> bool:
        """Whether a term of the kernel grows by more than round-off, a millionth in a window."""
        return bool(np.any(np.linalg.eigvals(self.hidden_block).real > 1e-6))

    @property
    def prior_penalty(self) -> float:
        """−2 ln of the prior odds of this model, for aliased frequencies and a growing kernel.

        An exact kernel can grow, but growth is far more often an accident of the fit. It is given
        the odds e⁻⁵, or 1 to 150.
        """
        return self.fit.aliasing_penalty + (10 if self.kernel_grows else 0)

    @property
    def score(self) -> float:
        """The Bayesian information criterion plus :attr:`prior_penalty`. Lower is better."""
        return self.fit.information + self.prior_penalty


class _StateSpace(NamedTuple):
    """A linear system ``dz/dt = dynamics @ z`` with M variables and the n outputs ``readout @ z``.

    Column q of `starts` (M, r) is z(0) for response q. `lift` (M, n) is a right inverse of
    `readout`: it gives a z(0) for any initial value of the outputs.
    """

    dynamics: Array
    readout: Array
    starts: Array
    lift: Array


def _unmeasured_starts(fit: ModalFit, fitted_starts: Array) -> Array:
    """(C, r): each response's value at t = 0 in the outputs never measured, and 0 in the others.

    These are the intended values, if the user gave any. Responses that start alike in all that was
    measured, `fitted_starts` (C, r), must have differed in the rest, so they are set apart there.

    The outputs are the C components of the state, and the responses are the r independent solutions
    of which the trajectories are combinations. In a driven sector (a block of coordinates that the
    trace feeds), the first response also carries the trace, which tells it from the others.
    """
    signals = fit.signals
    starts = signals.responses(signals.values[..., :1])[..., 0] * ~signals.seen[:, None]
    trace = np.eye(int(signals.sector.driven), signals.rank)
    _, singular_values, combinations = np.linalg.svd(np.vstack([trace, fitted_starts + starts]))
    # Starts within 0.05 are alike, as that is an error of preparation.
    alike = combinations[np.sum(singular_values > 0.05) :]
    unmeasured = sorted(np.flatnonzero(~signals.seen), key=lambda a: np.linalg.norm(starts[a]))
    # Each combination of responses that starts at nearly zero gets an unmeasured output of its own.
    for output, combination in zip(unmeasured, alike, strict=False):
        starts[output] += combination / 4  # any size would do; this one stays inside a state
    return starts


def _state_space(fit: ModalFit) -> _StateSpace:
    """The fitted modes as a linear system, which is real unless the sector rotates.

    Its `lift` is the regression of the modes' state z on the outputs, along the fitted
    trajectories. That is Mori's projection. A direction of the outputs that the trajectories never
    visit gets a variable of its own, which simply decays once in a window.

    The system is ``dz/dt = dynamics @ z``, and its outputs, the components of the physical state,
    are ``readout @ z``. `starts` holds z(0) for each independent response, and `lift` is a right
    inverse of `readout`. A sector is a block of coordinates that evolve among themselves, and it
    rotates if they pair up as complex numbers. The window of the data is the unit of time.
    """
    signals = fit.signals
    modes = fit.modes.balanced()
    dynamics = np.diag(modes.poles)
    readout = modes.outputs
    starts = modes.inputs
    states = np.concatenate(modes.states(signals.coefficients, signals.grid))
    if not signals.sector.rotating:
        dynamics = modes.to_real(modes.basis @ dynamics).T
        readout = (readout @ modes.basis.T).real
        starts = modes.to_real(starts)
        states = modes.to_real(states)

    # A square root of the mean of z z†, and the principal directions of the outputs.
    spread = np.linalg.qr(states).R.T / np.sqrt(len(states))
    directions, rms_sizes, sources = np.linalg.svd(readout @ spread)
    # A direction is visited if it stands out from round-off and half the white part of the noise.
    threshold = max(fit.noise * (1 - max(fit.correlation, 0)) / 2, 100 * EXACT)
    count = np.sum(rms_sizes > threshold)
    visited = directions[:, :count]
    unvisited = directions[:, count:]

    # With readout @ spread = U Σ V†, the regression of z on the outputs is spread V Σ⁻¹ U†.
    regression = spread @ sources[:count].conj().T / rms_sizes[:count] @ visited.conj().T
    unvisited_starts = unvisited.conj().T @ _unmeasured_starts(fit, readout @ starts.T)
    return _StateSpace(
        dynamics=block_diag(dynamics, -np.eye(len(unvisited_starts))),
        readout=np.hstack([readout, unvisited]),
        starts=np.vstack([starts.T, unvisited_starts]),
        lift=np.vstack([regression, unvisited.conj().T]),
    )


def _with_trace(space: _StateSpace, offset: Array, dimension: int) -> _StateSpace:
    """The system with the trace as a first, constant variable and output.

    The trace's coordinate is 1/√d for d levels, `dimension`. It belongs to the first response, and
    it adds the `offset` (n,) to the other outputs.

    `space` is the system ``dz/dt = dynamics @ z`` with the n outputs ``readout @ z``. The columns
    of its `starts` are z(0) for each independent response. Its `lift` is a right inverse of
    `readout`, and stays one because it subtracts the offset again.
    """
    trace = 1 / np.sqrt(dimension)
    readout = block_diag(1, space.readout)
    readout[1:, 0] = offset / trace
    lift = block_diag(1, space.lift)
    lift[1:, 0] = -space.lift @ offset / trace
    starts = np.vstack([trace * np.eye(1, space.starts.shape[1]), space.starts])
    return _StateSpace(block_diag(0, space.dynamics), readout, starts, lift)


def realise(fit: ModalFit, dimension: int) -> SectorModel:
    """The Volterra equation, for a system of `dimension` levels, that the fitted modes solve.

    The modes' state is written as ``z = lift @ r + null @ h``, where r are the outputs and `null`
    spans what the outputs do not show. Every trajectory must start with h = 0, and that determines
    `lift` on the initial states of the data. On other states it remains a regression.

    The modes are damped exponentials, written as a linear system with the state z. The outputs r
    are the coordinates of one sector (a block that evolves by itself), preceded by the trace if
    that drives it. The result holds the matrix of ``d(r, h)/dt = [[A, C], [D, F]] (r, h)``, whose
    hidden variables h give the kernel ``C exp(F t) D``.
    """
    signals = fit.signals
    driven = signals.sector.driven
    space = _state_space(fit)
    if driven:
        space = _with_trace(space, fit.modes.offset, dimension)
    dynamics, readout, starts, lift = space
    n, variables = readout.shape

    initial = readout @ starts
    # Correct the lift so that it takes each initial r exactly to its z(0).
    lift = lift + (starts - lift @ initial) @ np.linalg.pinv(initial, rcond=EXACT)
    null = null_space(readout)[:, : variables - n]
    change = np.hstack([lift, null])
    system = np.linalg.solve(change, dynamics @ change)
    system[: int(driven)] = 0  # the trace is conserved exactly
    model = SectorModel(fit, system, signals.coefficients @ initial.T)
    # With fewer independent initial states than coordinates, the kernel is not unique.
    if model.kernel_grows and signals.rank < n:
        model = _with_damped_kernel(model, null_space(initial.conj().T))
    return _with_diagonal_hidden_block(model) if model.order else model


def _with_damped_kernel(model: SectorModel, unprepared: Array) -> SectorModel:
    """Use the freedom that incomplete data leave to make every term of the kernel decay.

    Replacing the hidden variables h by h − X r turns F into F − X C. It changes no fitted
    trajectory if X acts only on the states `unprepared` (n, u), which are orthogonal to all initial
    states. The least X that makes F decay is a Kalman gain. If there is none, nothing is changed.

    The model is ``d(r, h)/dt = [[A, C], [D, F]] (r, h)`` for the n coordinates r of the state, and
    its kernel is ``C exp(F t) D``. The window of the data is the unit of time.
    """
    n, count = unprepared.shape
    observed = unprepared.conj().T @ model.system[:n, n:]
    identity = np.eye(len(model.hidden_block))
    # Terms must decay by 5% in a window. With almost no process noise, those that do are unmoved.
    shifted = model.hidden_block + 0.05 * identity
    try:
        covariance = solve_continuous_are(
            shifted.conj().T, observed.conj().T, 1e-12 * identity, np.eye(count)
        )
    except (np.linalg.LinAlgError, ValueError):
        return model
    change = np.eye(len(model.system), dtype=model.system.dtype)
    change[n:, :n] = covariance @ (unprepared @ observed).conj().T
    return replace(model, system=np.linalg.solve(change, model.system @ change))


def _with_diagonal_hidden_block(model: SectorModel) -> SectorModel:
    """The same kernel ``C exp(F t) D``, with F diagonal and C as large as D for each term.

    A real F gets a 2 × 2 block for each oscillation. F is left as it is if its eigenvectors have a
    condition number above 10⁴, as fewer than twelve digits of the model would then survive.

    The model's matrix is ``[[A, C], [D, F]]``, on the state and then the hidden variables. Only the
    basis of the hidden variables changes.
    """
    n = model.initial.shape[1]  # the variables of the state come first, and the hidden ones after
    into_state = model.system[:n, n:]
    into_hidden = model.system[n:, :n]
    eigenvalues, vectors = np.linalg.eig(model.hidden_block)
    if np.linalg.cond(vectors) > 1e4:
        return model
    input_norms = np.linalg.norm(np.linalg.solve(vectors, into_hidden), axis=1) + EXACT
    output_norms = np.linalg.norm(into_state @ vectors, axis=0) + EXACT
    vectors = vectors * np.sqrt(input_norms / output_norms)
    diagonal = np.diag(eigenvalues)
    if np.isrealobj(model.system):
        diagonal, vectors = cdf2rdf(eigenvalues, vectors)
    blocks = [
        [model.system[:n, :n], into_state @ vectors],
        [np.linalg.solve(vectors, into_hidden), diagonal],
    ]
    return replace(model, system=np.block(blocks))


def _parameter_basis(model: SectorModel, embedding: Array) -> sparse.csr_array:
    """An orthonormal basis of the whole system's matrices in which the entries of `model` vary.

    Each row of the result is one flattened matrix. `embedding` is as in :func:`assemble`: entry
    (i, j) of the sector's matrix contributes ``Re(entry · conj(embedding[i]) ⊗ embedding[j])``.

    `model` has the matrix ``[[A, C], [D, F]]`` of one sector, a block of coordinates that evolves
    by itself, with its hidden variables. Those variables are ``embedding @ y``, for the real
    variables y of the whole system. In a rotating sector they are complex, so each entry gives two
    rows. In a driven sector the first variable is the trace.
    """
    sector = model.fit.signals.sector
    n = model.initial.shape[1]
    free = np.ones(model.system.shape, dtype=bool)
    free[: int(sector.driven)] = False  # the trace is conserved
    # Entries of F outside its diagonal blocks would only change the basis of hidden variables.
    free[n:, n:] = model.hidden_block != 0
    free[n:, n:] |= np.eye(len(free) - n, dtype=bool)
    units = sparse.kron(sparse.coo_array(embedding.conj()), sparse.coo_array(embedding), "csr")
    units = units[np.flatnonzero(free)]
    if not sector.rotating:
        return units
    return sparse.vstack([units.real, units.imag]) / np.sqrt(2)


def assemble(
    models: Sequence[SectorModel], dimension: int, window: float
) -> tuple[ExponentialFamily, Array, Array]:
    """Join the `models` of all sectors into one real system, in the unit of time of `window`.

    Returns the family of systems with the same pattern of entries, the parameters of this system
    in that family, and the initial coordinates (K, d²) of the trajectories, for d = `dimension`.

    A sector is a block of coordinates that evolves by itself. Its model's variables are the trace
    (if that drives it), its coordinates, and `order` hidden variables that carry the memory. The
    whole system has all d² coordinates first, and then each sector's hidden variables. The models
    count time in units of `window`, the last time in the data, and the result is in the data's own
    unit.
    """
    first_hidden = dimension**2
    identity = np.eye(first_hidden + sum(model.order for model in models))
    system = np.zeros_like(identity)
    initial = np.zeros((len(models[0].initial), len(identity)))
    bases = []
    for model in models:
        # The sector's variables are ``embedding @ y``, for the real variables y of the whole.
        sector = model.fit.signals.sector
        embedding = np.vstack(
            [
                identity[: int(sector.driven)],
                np.diag(sector.signs) @ identity[list(sector.indices)],
                identity[first_hidden : first_hidden + model.order],
            ]
        )
        if sector.rotating:
            # Consecutive real variables are the real and imaginary parts of a complex one.
            embedding = embedding[0::2] + 1j * embedding[1::2]
        first_hidden += model.order
        system += (embedding.conj().T @ model.system @ embedding).real
        initial += (model.initial @ embedding[: model.initial.shape[1]].conj()).real
        bases.append(_parameter_basis(model, embedding))
    # The unit of the family's parameters, which makes them at most of order one.
    rate = max(np.abs(system).max(), 1.0) / window
    family = ExponentialFamily(dimension, sparse.vstack(bases, format="csr"), rate)
    return family, family.locate(system / window), initial[:, : dimension**2]
