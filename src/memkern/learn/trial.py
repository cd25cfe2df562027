"""A trial: one family fitted to the observations, and its score."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, TypedDict

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.exponential import SystemFamily
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.cautions import Caution
from memkern.learn.objective import FitObjective
from memkern.learn.observations import Observations, Point, TrajectoryObservations
from memkern.learn.optimise import BREAKDOWNS, Status, cost, minimise
from memkern.learn.thresholds import EXACT, ROUGH, SMALL
from memkern.model import Model

SETTLED = SMALL / 100
"""The residual at which a descent stops, though on exact data it could creep on for ever."""

_LAST_STEPS = 3  # on all preparations, after a fit to combinations; the problem is nearly linear
_NOT_STARTED = Status(False, 0, np.inf, "It has not started.")


class Choices(TypedDict, total=False):
    """The choices behind a trial, as :attr:`Fit.settings <memkern.Fit>` shows them."""

    ansatz: str
    structure: str
    order: int | str  # a count of exponentials, or Padé degrees such as "[2/2]"
    ancilla: int
    spins: int
    background: str
    baths: int
    terms: int
    depth: int
    denominator: str
    alpha: float
    beta: float
    time_scale: float
    scheme: str
    method: str


def information(squares: float, count: int, parameters: int) -> float:
    """The Bayesian information criterion, with a correction for small samples. Lower is better.

    For a sum S of `squares` over n = `count` values, and k `parameters`, it is::

        n ln(S/n) + k ln n · n/(n − k − 1)

    The noise level is profiled out, so it need not be known, and error bars need be right only in
    proportion. The last factor raises the penalty when there are few values to spare.
    """
    values = max(count, 1)
    variance = max(squares / values, EXACT**2)  # any less is round-off
    spare_values = max(count - parameters - 1, 0.5)  # keeps the penalty finite and positive
    penalty_per_parameter = max(np.log(values), 2)  # never below that of Akaike's criterion
    penalty = parameters * penalty_per_parameter * count / spare_values
    return float(count * np.log(variance) + penalty)


@dataclass(eq=False)
class Trial:
    """An objective and a point on the way to its minimum.

    :attr:`squares` and :attr:`freedom` are computed when first needed. A learner that knows them
    better assigns them.

    Attributes
    ----------
    x : array
        The unknowns of the objective.
    description : str
        Its name in the table of candidates.
    settings : Choices
        The form and size of the model.
    status : Status
        How the last descent ended, with the iterations of all descents so far.
    prior_penalty : float
        −2 ln of this model's prior odds. The score is the Bayesian information criterion plus this.
    assumed : (S, d², d²) array or None
        A basis of the structure that the user imposed. A structure chosen from the data says
        nothing about states that the data did not visit, so it does not belong here.
    variant : Trial or None
        A fit that the data cannot tell from this one, and whose distance widens the bands: for
        exact data a few modes or degrees fewer, and for a bath its white noise as a fast decay.
    refit : callable or None
        Fits resampled data, if the learner has a better way than a descent from `x`.
    """

    objective: FitObjective
    x: Array
    description: str = ""
    settings: Choices = field(default_factory=lambda: Choices())
    status: Status = _NOT_STARTED
    prior_penalty: float = 0.0
    cautions: tuple[Caution, ...] = ()
    assumed: Array | None = None
    variant: "Trial | None" = None
    refit: Callable[[Trajectories], "Trial"] | None = None

    @property
    def family(self) -> Family:
        """The models among which the fit chooses."""
        return self.objective.family

    @property
    def observations(self) -> Observations:
        """What is fitted, weighted by the errors alone."""
        return self.objective.observations.statistical

    @property
    def count(self) -> int:
        """The number of measured values."""
        return self.observations.count

    @cached_property
    def point(self) -> Point:
        """The unknowns `x`, split into model, apparatus and prepared states."""
        return self.objective.unpack(self.x)

    @cached_property
    def model(self) -> Model:
        """The model at this point."""
        return self.family.model(self.point.parameters)

    @cached_property
    def misfit(self) -> FitObjective:
        """The objective without its priors and penalty."""
        return FitObjective(self.family, self.observations)

    @cached_property
    def weighted_residuals(self) -> Array:
        """The residuals of :attr:`misfit`."""
        return self.misfit.residuals(self.x)

    @property
    def data_residuals(self) -> Array:
        """Those of the :attr:`weighted_residuals` that belong to measured values."""
        others = self.x.size + 1  # one for the prior on each unknown, and one constant
        return self.weighted_residuals[:-others]

    @cached_property
    def squares(self) -> float:
        """The sum of squared residuals, or infinity where the model breaks down."""
        with np.errstate(all="ignore"), suppress(*BREAKDOWNS):
            squares = float(self.weighted_residuals @ self.weighted_residuals)
            if np.isfinite(squares):
                return squares
        return np.inf

    @cached_property
    def cost(self) -> float:
        """The sum of squares of the objective: misfit, priors and penalty together."""
        return cost(self.objective, self.x)

    @property
    def rms(self) -> float:
        """The root mean square of the weighted residuals."""
        return float(np.sqrt(self.squares / self.count))

    @cached_property
    def freedom(self) -> int:
        """The number of combinations of unknowns that the data determine.

        It is ``Σ λ/(λ + σ²)``, rounded, over the eigenvalues λ of JᵀJ. J is the Jacobian of the
        residuals of the data, and σ is their rms. A well determined direction counts as one.
        """
        equations = self.misfit.normal_equations(self.x, self.weighted_residuals)
        lower, upper = self.objective.bounds()
        # An unknown whose bounds coincide is a constant of the model, so it is left out. An error
        # of the apparatus counts only as far as the data narrow its own prior.
        free, _ = equations.split(lower < upper)
        scales = free * np.append(np.ones(self.family.size), self.observations.apparatus_widths)
        shared = equations.shared * np.outer(scales, scales)
        equations = replace(equations, shared=shared, cross=equations.cross * scales[:, None])
        return max(round(equations.determined(self.rms**2)), 1)

    @property
    def noise(self) -> float:
        """The estimated noise on a value, √(squares/(count − freedom))."""
        return float(np.sqrt(self.squares / max(self.count - self.freedom, 1)))

    @cached_property
    def correlation(self) -> float:
        """The correlation of each residual with the next: near 0 for noise, near 1 for a misfit."""
        return self.observations.correlation(self.family, self.point)

    @property
    def score(self) -> float:
        """The Bayesian information criterion plus :attr:`prior_penalty`. The lowest wins.

        Most descents stop at the residual :data:`SETTLED`, so a smaller one earns no better score.
        """
        squares = max(self.squares, self.count * SETTLED**2)
        return information(squares, self.count, self.freedom) + self.prior_penalty

    @cached_property
    def work(self) -> float:
        """The work of one iteration, in about seconds. It follows from sizes, not from a clock.

        It grows with the number of parameters, and with the `rows` of the linear system that the
        model solves, if it is one.
        """
        family = self.family
        rows = 0
        if isinstance(family, SystemFamily):
            rows = len(family.system(self.point.parameters))
        return self.observations.iteration_work(rows, family.size)

    def distance(self, other: "Trial") -> float:
        """The rms difference from the fitted values of an `other` trial, on the same data."""
        with np.errstate(all="ignore"):
            length = np.linalg.norm(other.data_residuals - self.data_residuals)
        return float(np.nan_to_num(length, nan=np.inf) / np.sqrt(self.count))

    def trajectories(self, times: Array) -> Array:
        """The fitted trajectories in real coordinates, (K, N, d²), as the detector reports them."""
        if not isinstance(self.observations, TrajectoryObservations):
            raise InputError("This needs a fit to trajectories. For runs, use fit.predict(plan).")
        return self.observations.predict(self.model.real_maps(times), self.point)

    def descend(self, iterations: int, tolerance: float, until: float = np.inf) -> Self:
        """The trial that the optimiser reaches from this one.

        It takes Levenberg–Marquardt steps within the bounds. Many trajectories are first replaced
        by a few linear combinations, which are cheaper to fit.

        Parameters
        ----------
        iterations : int
            The most steps to take.
        tolerance : float
            The relative decrease of the cost that counts as none.
        until : float
            Only what was measured by this time is fitted.
        """
        objective = self.objective
        if until < objective.observations.times[-1]:
            objective = replace(objective, observations=objective.observations.until(until))
        floor = self.count * (SETTLED / 2) ** 2  # safely below SETTLED
        descend = partial(minimise, method="normal", tolerance=tolerance, floor=floor)
        x = np.clip(self.x, *objective.bounds())
        start = objective.unpack(x)

        combined = objective.observations.combined(start)
        if combined is None:
            x, status = descend(objective, x, max_iterations=iterations)
        else:
            # A few combinations of the many preparations lead to nearly the same minimum. The
            # columns of `basis` are their orthonormal coefficients, so it maps the states back.
            combinations, basis = combined
            reduced = replace(objective, observations=combinations)
            start = replace(start, initial=basis.T @ start.initial)
            reduced_x = reduced.pack(start.parameters, start)
            reduced_x, status = descend(reduced, reduced_x, max_iterations=iterations)
            end = reduced.unpack(reduced_x)
            x = objective.pack(end.parameters, replace(end, initial=basis @ end.initial))
            if tolerance < ROUGH:  # a rougher descent would not notice the difference
                x, last_status = descend(objective, x, max_iterations=_LAST_STEPS)
                status = replace(status, cost=last_status.cost)
        all_iterations = self.status.iterations + status.iterations
        return replace(self, x=x, status=replace(status, iterations=all_iterations))

    def on(self, observations: Observations) -> Self:
        """The same point as a start for other `observations`, which must have the same unknowns."""
        objective = replace(self.objective, observations=observations)
        return replace(self, objective=objective, status=replace(self.status, converged=False))

    def weighed_against(self, noise: float) -> Self:
        """The same point, with the priors weighed against residuals of the size `noise`."""
        return replace(self, objective=replace(self.objective, noise=noise))
