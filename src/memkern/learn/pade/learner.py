"""The Padé learner: its options, and the last descent of its winner."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import orth

from memkern._checks import as_array, as_count
from memkern.ansatz.pade.model import as_positive
from memkern.ansatz.pade.options import Pade, check_choice
from memkern.errors import AccuracyWarning, InputError, PoleWarning
from memkern.learn.cautions import Caution, Code
from memkern.learn.observations import TrajectoryObservations, starts_known
from memkern.learn.optimise import BREAKDOWNS, METHODS
from memkern.learn.pade.loss import HORIZON, Loss, family_of
from memkern.learn.pade.orders import (
    MANY_PARAMETERS,
    UNSETTLED,
    Orders,
    StartOptions,
    early_change,
    on_fine_grid,
)
from memkern.learn.pade.smoothing import forecast_grows
from memkern.learn.pade.starts import SEEDINGS, descend_plainly, descend_quickly
from memkern.learn.search import Learner, Search
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial
from memkern.model import Model

_AUTOMATIC_TOLERANCE = 3e-3  # the choice of order and α moves the result by more than this
_SPIKE = (
    "Near lag 0 the kernel differs from one order to the next, since the data cannot tell a spike "
    "there from a change of A. Sample more densely at early times, or give A as generator=."
)


def check_weight(value: float, name: str) -> float:
    """Return one number from 0 to 1."""
    number = as_array(value, name, real=True)
    if number.ndim or not 0 <= number <= 1:
        raise InputError(f"{name} must be one number from 0 to 1, but is {value!r}.")
    return float(number)


@dataclass(frozen=True)
class PadeLearner(Learner):
    """Minimise ``(1 − α) J_loss + α J_reg`` over a Padé ansatz.

    ``J_loss = ∫ ‖data − fit‖² dt``, averaged over the trajectories, and
    ``J_reg = ∫ (1 − β) ‖B‖² + β ‖dB/dτ‖² dτ`` over the window, with time counted in the ansatz's
    ``time_scale``. If the data have errors or α is automatic, the loss is a sum over the samples,
    weighted by the errors and scaled to the same size.

    Attributes
    ----------
    alpha : float in [0, 1), optional
        By default it is chosen from the data. The penalty then reaches to four windows, which
        makes the kernel fade where the data say nothing.
    beta : float in [0, 1]
    method : {"lm", "bfgs", "normal"}, optional
        SciPy's Levenberg–Marquardt, its quasi-Newton method, or Levenberg–Marquardt on the normal
        equations. The default is the first, or the last for a large or automatic ansatz.
    seeding : {"data", "transfer-tensor", "regression", "random"} or Model
        Where the starts come from: a deconvolution of the data, a linear regression on the
        integrated equation, or both (``"data"``); standard normal parameters; or an earlier model.
    starts : int, optional
        How many starts to try when the degrees are given. By default up to four, as needed.
    max_iterations : int
    tolerance : float
        The relative decrease of the objective that counts as none.
    pin_initial : bool
        Take the samples at t = 0 as exact, as the paper does, and do not fit the initial states.
    """

    ansatz: Pade
    alpha: float | None = None
    beta: float = 0.5
    method: str | None = None
    seeding: str | Model = "data"
    starts: int | None = None
    max_iterations: int = 300
    tolerance: float = 1e-4
    pin_initial: bool = False

    def __post_init__(self) -> None:
        if self.alpha is not None and check_weight(self.alpha, "alpha") == 1:
            raise InputError("alpha must be below 1, at which the data would count for nothing.")
        check_weight(self.beta, "beta")
        if self.method is not None:
            check_choice(self.method, "method", METHODS)
        if not isinstance(self.seeding, Model):
            check_choice(self.seeding, "seeding, unless a model,", SEEDINGS)
        if self.starts is not None:
            as_count(self.starts, "starts")
        as_count(self.max_iterations, "max_iterations")
        as_positive(self.tolerance, "tolerance")

    def check(self, dimension: int) -> None:
        if isinstance(self.seeding, Model) and self.seeding.dimension != dimension:
            raise InputError(
                f"seeding has {self.seeding.dimension} levels, and the data {dimension}."
            )

    def _loss(self, search: Search) -> Loss:
        seen = search.trajectories
        if self.pin_initial and not starts_known(seen.data):
            raise InputError(
                "pin_initial needs a complete sample at t = 0, or Trajectories(..., initial=...)."
            )
        seen = TrajectoryObservations(seen.data, seen.readout, bool(self.pin_initial))
        return Loss(seen, float(self.beta), self.alpha is None)

    def trials(self, search: Search) -> list[Trial]:
        window = float(search.observations.times[-1])
        decade = 10 ** np.floor(np.log10(window / 2) + 1e-12)
        ansatz = replace(
            self.ansatz,
            denominator=self.ansatz.denominator or ("shared" if self.ansatz.q is None else "free"),
            time_scale=self.ansatz.time_scale
            or float(window / 10 if self.alpha is None else decade),
        )
        alpha = None if self.alpha is None else float(self.alpha)
        options = StartOptions(self.seeding, self.starts, self.method, self.max_iterations)
        return Orders(search, self._loss(search), ansatz, alpha, options).trials()

    def _method(self, trial: Trial) -> str:
        family = family_of(trial)
        small = self.ansatz.q is not None and family.size <= MANY_PARAMETERS
        few_states = len(trial.x) - family.size <= MANY_PARAMETERS
        return self.method or (
            "lm" if small and few_states and family.form != "shared" else "normal"
        )

    def _last_descent(self, method: str, trial: Trial) -> Trial:
        tolerance = float(self.tolerance)
        if self.ansatz.q is None:
            tolerance = max(tolerance, _AUTOMATIC_TOLERANCE)
        if method != "bfgs":
            with suppress(*BREAKDOWNS):  # rounding can carry a point on an edge over it
                return descend_quickly(trial, self.max_iterations, tolerance, method=method)
        return descend_plainly(trial, method, self.max_iterations, tolerance)

    def finish(self, trial: Trial, search: Search) -> Trial:
        method = self._method(trial)
        descend = partial(self._last_descent, method)
        winner, resolved = on_fine_grid(descend(trial), self._loss(search), descend, halvings=6)
        family = family_of(winner)
        winner.freedom = trial.freedom
        winner.prior_penalty = trial.prior_penalty
        winner.settings["method"] = method
        winner.cautions = tuple(_cautions(winner, resolved))
        others = [one for one in search.trials if family_of(one).q != family.q]
        if (
            others and winner.rms < SMALL
        ):  # the error is truncation, which the next best order shows
            winner.variant = min(others, key=lambda one: one.score)
            if early_change(winner, winner.variant) > 2 * UNSETTLED:
                winner.cautions += (Caution(Code.UNRESOLVED, _SPIKE, AccuracyWarning),)
        if self.ansatz.structure is not None or self.ansatz.entries is not None:
            matrices = np.concatenate([family.patterns, family.local * family.unit])
            flat = orth(matrices.reshape(len(matrices), -1).T).T
            winner.assumed = flat.reshape(-1, *family.fixed.shape)
        if search.trials[1:] and not family.groups:
            search.remarks.append("The data need no memory.")
        return winner


def _cautions(trial: Trial, resolved: bool) -> list[Caution]:
    family = family_of(trial)
    model = family.model(trial.point.parameters)
    if report := model.pole_report(family.window):
        return [Caution(Code.POLE, report, PoleWarning)]
    found = []
    if not resolved:
        text = (
            "The kernel has features too narrow for the finest grid, so it describes the data "
            "only on that grid. Raise alpha, or lower the order."
        )
        found.append(Caution(Code.UNRESOLVED, text, AccuracyWarning))
    if report := model.pole_report(HORIZON * family.window):
        found.append(Caution(Code.POLE, report))
    elif forecast_grows(trial):
        text = (
            f"The forecast leaves the physical states within {HORIZON:g} windows. A "
            "rational kernel is not stable by construction; ansatz='exponential' is."
        )
        found.append(Caution(Code.FORECAST_GROWS, text))
    return found
