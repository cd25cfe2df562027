"""The paper's objective ``(1 − α) J_loss + α J_reg``, as a sum of squares, and its minimisation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.model import grid_for
from memkern.data.noise import noise_level
from memkern.learn.objective import FitObjective
from memkern.learn.observations import TrajectoryObservations, trapezoid_weights
from memkern.learn.optimise import LeastSquares, minimise
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Choices, Trial

HORIZON = 4.0
"""The number of windows over which an automatic fit penalises the kernel and checks for growth."""

_GENERATOR_WEIGHT = 1e-2  # of ‖A‖² beside the kernel's norm: only settles what the data leave free
_FIRST_DAMPING = 1e-8  # the fit is nearly linear in the numerators, so steps can start undamped


class SobolevNorm(LeastSquares):
    """Residuals whose squares sum to ``weight · ∫ (1 − β) ‖B‖² + β ‖dB/dτ‖² dτ``.

    The norms are summed over all entries, and times are counted in the family's time scale. The
    first integral is trapezoidal, and the second takes B as linear between the lags.

    Parameters
    ----------
    family : PadeFamily
        Gives the kernel B as a function of its parameters.
    lags : (N,) array
        Where B is sampled. The integrals run from the first to the last.
    weight, beta : float
    target : (N, S) array, optional
        The components of another kernel. The norm is then that of the difference from it.
    fading : bool
        Multiply B by (1 + 2τ/T)² first, where T is the window, so that only a kernel which decays
        has a small norm. A small multiple of ‖A‖² is then added too.
    """

    def __init__(
        self,
        family: PadeFamily,
        lags: Array,
        weight: float = 1.0,
        beta: float = 0.0,
        target: Array | float = 0.0,
        fading: bool = False,
    ) -> None:
        """Precompute the factors of ``weight · ∫ (1 − β) ‖B‖² + β ‖dB/dτ‖² dτ`` on the `lags` (N,).

        The kernel is ``B = Σ c_s pattern_s``, with S components c_s that `family` gives, less those
        of the `target` (N, S). Time is counted in the family's time scale, and B, a rate squared,
        in its inverse square. If `fading`, B is multiplied by (1 + 2τ/window)², and the parameters
        of the generator A, which come first, get a small penalty too.
        """
        self.family = family
        self.lags = lags
        self.target = target
        scaled_lags = lags / family.time_scale
        self._value_factors = np.sqrt((1 - beta) * trapezoid_weights(scaled_lags))[:, None]
        self._difference_factors = np.sqrt(beta / np.diff(scaled_lags))[:, None]
        self._growth = (1 + 2 * lags[:, None] / family.window) ** 2 if fading else 1.0

        # For B = Σ c_s pattern_s, ‖B‖² = cᵀ G c = ‖c L‖², with the Gram matrix G = L Lᵀ.
        gram = np.einsum("sij,tij->st", family.patterns, family.patterns)
        self._metric = np.sqrt(weight) * family.time_scale**2 * np.linalg.cholesky(gram)
        penalised_terms = len(family.generator_terms) if fading else 0
        selection = np.eye(penalised_terms, family.size)
        self._generator_rows = np.sqrt(weight * _GENERATOR_WEIGHT) * selection

    def _kernel_rows(self, components: Array) -> Array:
        """The residuals (..., M) of both integrals, which are linear in components (..., N, S).

        The integrals are those of ‖B‖² and ‖dB/dτ‖², for a kernel B with S components at N lags.
        The N·S weighted values come first, and then the (N − 1)·S weighted differences.
        """
        weighted = (self._growth * components) @ self._metric
        values = self._value_factors * weighted
        differences = self._difference_factors * np.diff(weighted, axis=-2)
        rows = np.concatenate([values, differences], axis=-2)
        return rows.reshape(*rows.shape[:-2], -1)

    def residuals(self, x: Array) -> Array:
        """The residuals (M,) at the family's parameters `x`.

        A pole among the lags makes the integrals infinite, though a sum over samples could step
        over it. Such parameters raise SolverError.

        Their squares sum to the weighted integrals of ‖B‖² and ‖dB/dτ‖², for the kernel B less its
        target, plus any penalty on the generator.
        """
        self.family.refuse_poles(x, self.lags[-1])
        difference = self.family.components(x, self.lags) - self.target
        return np.append(self._kernel_rows(difference), self._generator_rows @ x)

    def jacobian(self, x: Array) -> Array:
        """The derivatives (M, P) of the residuals by the family's parameters `x`."""
        kernel_rows = self._kernel_rows(self.family.components_jacobian(x, self.lags))
        return np.vstack([kernel_rows.T, self._generator_rows])


@dataclass(frozen=True, eq=False)
class Loss:
    """Makes the objective ``(1 − α) J_loss + α J_reg`` for any Padé family and any α.

    J_loss is ``∫ ‖data − fit‖² dt`` averaged over the trajectories, and J_reg is the kernel's
    :class:`SobolevNorm`.

    Attributes
    ----------
    observations : TrajectoryObservations
    beta : float
        The fraction of J_reg that falls on the derivative of the kernel.
    automatic : bool
        Whether α is chosen from the data. The penalty then reaches to :data:`HORIZON` windows,
        grows with the lag, and includes A.
    """

    observations: TrajectoryObservations
    beta: float
    automatic: bool

    def lags(self, family: PadeFamily) -> Array:
        """The lags at which the penalty samples the kernel: for a given α, the solver's grid.

        α is the weight of the penalty. If it is automatic, the lags reach to `HORIZON` times the
        window of the data, and their number grows with q, the degree of the kernel's numerator.
        """
        if self.automatic:
            # A few samples for each degree, densest near zero, where a kernel changes fastest.
            fractions = np.linspace(0, 1, 24 + 3 * family.q) ** 2.5
            return HORIZON * family.window * fractions
        grid = grid_for(family.window, family.step)
        return grid[grid < family.window + family.step / 2]

    def objective(self, family: PadeFamily, alpha: float) -> FitObjective:
        """The objective of this family, with the weight `alpha` on the penalty.

        If the data have errors or α is automatic, J_loss is the plain weighted sum of squares that
        a likelihood needs. The penalty is then scaled up by the ratio of that sum to the
        integral, so that α means nearly the same.

        It is ``(1 − α) J_loss + α J_reg``. J_loss is ``∫ ‖data − fit‖² dt`` averaged over the
        trajectories, and J_reg is a norm of the rational kernel and its slope. α is automatic if it
        is chosen from the data. The `emphasis` is the rms of the weights that the integral puts on
        times.
        """
        observations = self.observations
        data = observations.data
        if self.automatic or data.errors is not None:
            sum_over_integral = len(data) * len(data.times) * family.time_scale / family.window
            weight = alpha / (1 - alpha) * sum_over_integral
        else:
            quadrature = trapezoid_weights(data.times / family.time_scale)
            time_weights = np.sqrt((1 - alpha) * quadrature / len(data))
            observations = TrajectoryObservations(
                data, observations.readout, observations.pinned, time_weights
            )
            weight = alpha
        penalty = SobolevNorm(family, self.lags(family), weight, self.beta, fading=self.automatic)
        noise = self._noise * observations.emphasis
        # When a factored pole moves, the whole numerator must change to keep the function in
        # place. That curves the valley, and the optimiser has to bend its steps to follow it.
        curved = family.denominator == "factored"
        return FitObjective(
            family, observations, noise, penalty=penalty if alpha else None, curved=curved
        )

    @cached_property
    def _noise(self) -> float:
        """The error of one value, against which the priors on states and readout are weighed.

        It is the stated error, or else an estimate from neighbouring samples of every coordinate
        but the trace. It is at least `SMALL`.
        """
        data = self.observations.data
        curves = data.coordinates[..., 1:].mT
        return max(self.observations.error or noise_level(data.times, curves), SMALL)

    def trial(self, family: PadeFamily, alpha: float, x: Array | None = None) -> Trial:
        """A trial of this family and α, at the unknowns `x` or else at the centre of the prior.

        A trial is a candidate fit, here one that has yet to descend. α is the weight of the penalty
        on the kernel, and β the fraction of it that falls on the kernel's slope. A family with no
        `groups` of kernel entries has no memory.
        """
        objective = self.objective(family, alpha)
        ansatz = family.ansatz
        settings = Choices(
            order=ansatz.order if family.groups else "no memory",
            structure=str(ansatz.structure),
            denominator=family.denominator,
            alpha=alpha,
            beta=self.beta,
            time_scale=family.time_scale,
            scheme=ansatz.scheme,
        )
        name = f"{ansatz.order} with α = {alpha:.1g}" if family.groups else "no memory"
        description = f"{name}, {ansatz.structure}"
        return Trial(objective, objective.centre if x is None else x, description, settings)


def family_of(trial: Trial) -> PadeFamily:
    """The family of a trial that :meth:`Loss.trial` made, with its exact type."""
    assert isinstance(trial.family, PadeFamily)
    return trial.family


def descend(trial: Trial, iterations: int, tolerance: float, method: str = "normal") -> Trial:
    """Minimise the trial's objective from its present point, by a `method` of :func:`minimise`.

    The descent stops after `iterations` steps, or once the cost falls by less than the fraction
    `tolerance` in a step. Raises FitError if the model cannot be evaluated at the start.
    """
    x, status = minimise(
        trial.objective,
        trial.x,
        method=method,
        max_iterations=iterations,
        tolerance=tolerance,
        damping=_FIRST_DAMPING,
    )
    return replace(trial, x=x, status=status)
