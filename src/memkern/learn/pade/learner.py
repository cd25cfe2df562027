"""The Padé learner: its options, the last descent of its winner, and the cautions on that."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import orth

from memkern._checks import as_array, as_count
from memkern.ansatz.pade.model import PadeModel, as_positive
from memkern.ansatz.pade.options import Pade, check_choice
from memkern.errors import AccuracyWarning, InputError, PoleWarning
from memkern.learn.cautions import Caution, Code
from memkern.learn.observations import TrajectoryObservations, starts_known
from memkern.learn.optimise import METHODS
from memkern.learn.pade.loss import HORIZON, Loss, descend, family_of
from memkern.learn.pade.orders import Orders, by_score, on_fine_grid
from memkern.learn.pade.seeds import SEEDINGS
from memkern.learn.pade.smoothing import forecast_grows
from memkern.learn.search import Learner, Search
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial
from memkern.model import Model

_AUTOMATIC_TOLERANCE = 3e-3  # the choice of order and α moves the result by more than this
_MANY_UNKNOWNS = 150  # beyond this, a factorisation of the Jacobian costs more than it is worth
_UNSETTLED = 0.3  # a change of B(0) between two degrees that leaves the higher some 10% off


def check_weight(value: float, name: str) -> float:
    """Return `value` as one number from 0 to 1, or raise an InputError that names it."""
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
        equations. The default is the first for a small ansatz with given degrees and free or real
        denominators, and otherwise the last.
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
        """Check every option."""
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
        """Refuse a seeding model with another number of levels than the data."""
        if isinstance(self.seeding, Model) and self.seeding.dimension != dimension:
            raise InputError(
                f"seeding has {self.seeding.dimension} levels, and the data {dimension}."
            )

    def _loss(self, search: Search) -> Loss:
        """The maker of this fit's objectives, with the initial states pinned if that was asked.

        Pinned states are taken as exact, and are not fitted. The objective weighs the misfit by 1 −
        α and a penalty on the kernel by α, of which the fraction β falls on the kernel's slope. If
        the user gave no α, it is automatic: it is chosen from the data.
        """
        data = search.trajectories.data
        if self.pin_initial and not starts_known(data):
            raise InputError(
                "pin_initial needs a complete sample at t = 0, or Trajectories(..., initial=...)."
            )
        observations = TrajectoryObservations(data, search.trajectories.readout, self.pin_initial)
        return Loss(observations, float(self.beta), automatic=self.alpha is None)

    def trials(self, search: Search) -> list[Trial]:
        """Fill in the ansatz's default denominator and time scale, and fit the candidates.

        A given α has a meaning only with a unit of time, so that unit is then a round number: the
        power of ten that puts the window between 2 and 20. Otherwise it is a tenth of the window.

        α is the weight of the penalty on the kernel in ``(1 − α) · misfit + α · penalty``, and the
        window is the last time in the data. The two terms scale differently with the unit of time.
        The candidates are rational kernels of the degrees and symmetries that the user left open.
        """
        window = float(search.observations.times[-1])
        if self.alpha is None:
            alpha = None
            time_scale = window / 10
        else:
            alpha = float(self.alpha)
            exponent = np.floor(np.log10(window / 2) + 1e-12)  # so that 2 is not read as 1.999…
            time_scale = float(10**exponent)
        # q is the degree of the numerator. If it is to be searched, the kernel's entries share one
        # denominator, which stays well conditioned at high degrees. If it is given, the
        # denominators' coefficients are free.
        ansatz = replace(
            self.ansatz,
            denominator=self.ansatz.denominator or ("shared" if self.ansatz.q is None else "free"),
            time_scale=self.ansatz.time_scale or time_scale,
        )
        candidates = Orders(
            search,
            self._loss(search),
            ansatz,
            alpha,
            seeding=self.seeding,
            starts=self.starts,
            method=self.method,
            max_iterations=self.max_iterations,
        )
        return candidates.trials()

    def finish(self, trial: Trial, search: Search) -> Trial:
        """Descend to the minimum on a grid that is fine enough, and attach the cautions.

        `trial` is the winning fit, and keeps its count of parameters and its prior odds. The fit is
        automatic if the user gave no numerator degree q. For nearly exact data, the best fit of
        another degree becomes the variant, whose distance widens the confidence bands. Any
        restriction that the user put on the kernel B and the generator A is recorded as assumed.
        The cautions are notes on poles, unresolved features and growth.
        """
        family = family_of(trial)
        automatic = self.ansatz.q is None
        # SciPy's Levenberg–Marquardt works on the Jacobian itself, which the ill-conditioned
        # powers of a free denominator need. Otherwise the normal equations are quicker.
        small_and_free = family.denominator in ("free", "real") and len(trial.x) <= _MANY_UNKNOWNS
        method = self.method or ("lm" if small_and_free and not automatic else "normal")
        tolerance = max(self.tolerance, _AUTOMATIC_TOLERANCE if automatic else 0)
        converge = partial(
            descend, iterations=self.max_iterations, tolerance=tolerance, method=method
        )
        winner, resolved = on_fine_grid(converge(trial), self._loss(search), converge)
        winner.freedom = trial.freedom
        winner.prior_penalty = trial.prior_penalty
        winner.settings["method"] = method

        if winner.rms < SMALL:  # the error is truncation, which the next best degree shows
            other_degrees = [other for other in search.trials if family_of(other).q != family.q]
            winner.variant = min(other_degrees, key=by_score, default=None)
        winner.cautions = tuple(_cautions(winner, resolved))
        if self.ansatz.structure is not None or self.ansatz.entries is not None:
            # An orthonormal basis of the matrices that the user allows in B and in A.
            allowed = np.concatenate([family.patterns, family.generator_terms * family.time_scale])
            basis = orth(allowed.reshape(len(allowed), -1).T).T
            winner.assumed = basis.reshape(-1, *family.known_generator.shape)
        if len(search.trials) > 1 and not family.groups:
            search.remarks.append("The data need no memory.")
        return winner


def _model_of(trial: Trial) -> PadeModel:
    """The model of a Padé trial, with its exact type."""
    return family_of(trial).model(trial.point.parameters)


def _differs_at_lag_zero(trial: Trial, other: Trial) -> bool:
    """Whether the two trials' B(0) differ by much, beside the size of the first one's kernel.

    B(0) is a second derivative of the data, so it settles at a higher degree than the states do.

    The trials are fits of rational memory kernels B of different degrees. "Much" is the fraction
    `_UNSETTLED` of the largest norm of the first kernel over the times of the data.
    """
    lags = np.append(0, trial.observations.times)
    kernel = _model_of(trial).samples(lags)
    other_kernel = _model_of(other).samples(lags)
    largest = np.linalg.norm(kernel, axis=(1, 2)).max()
    return bool(0 < _UNSETTLED * largest < np.linalg.norm(kernel[0] - other_kernel[0]))


def _cautions(trial: Trial, resolved: bool) -> list[Caution]:
    """What the user should know of a finished trial: poles, unresolved features, and growth.

    `resolved` says whether the solver's grid could be made fine enough. A pole within the window
    is the only caution given, since it explains any other.

    The window is the last time in the data, and the poles are those of the rational kernel. The
    variant, if there is one, is the best fit of another degree. A is the time-local generator.
    """
    window = family_of(trial).window
    model = _model_of(trial)
    if report := model.pole_report(window):
        return [Caution(Code.POLE, report, PoleWarning)]
    cautions = []
    if not resolved:
        text = (
            "The kernel has features too narrow for the finest grid, so it describes the data "
            "only on that grid. Raise alpha, or lower the order."
        )
        cautions.append(Caution(Code.UNRESOLVED, text, AccuracyWarning))
    if trial.variant is not None and _differs_at_lag_zero(trial, trial.variant):
        text = (
            "Near lag 0 the kernel differs from one order to the next, since the data cannot tell "
            "a spike there from a change of A. Sample more densely at early times, or give A as "
            "generator=."
        )
        cautions.append(Caution(Code.UNRESOLVED, text, AccuracyWarning))
    if report := model.pole_report(HORIZON * window):
        cautions.append(Caution(Code.POLE, report))
    elif forecast_grows(trial):
        text = (
            f"The forecast leaves the physical states within {HORIZON:g} windows. A "
            "rational kernel is not stable by construction; ansatz='exponential' is."
        )
        cautions.append(Caution(Code.FORECAST_GROWS, text))
    return cautions
