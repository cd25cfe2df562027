"""Fitting a Padé kernel to trajectories."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from memkern._checks import as_array, as_count
from memkern._parallel import progress_bar
from memkern.ansatz.pade.model import as_positive
from memkern.ansatz.pade.options import Pade, check_choice
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.optimise import METHODS
from memkern.learn.pade.penalty import first_step
from memkern.learn.pade.plan import Plan
from memkern.learn.pade.starts import SEEDINGS
from memkern.learn.result import Fit
from memkern.model import Model


def fit_pade(
    data: Trajectories,
    ansatz: Pade,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    alpha: float | None = None,
    beta: float = 0.5,
    method: str | None = None,
    seeding: str | Model = "data",
    starts: int | None = None,
    max_iterations: int = 300,
    tolerance: float = 1e-4,
    pin_initial: bool = False,
    quiet: bool = False,
) -> Fit:
    """Minimise ``(1 − α) J_loss + α J_reg`` over a Padé ansatz. :func:`memkern.fit` calls this.

    ``J_loss = ∫ ‖data − fit‖² dt``, averaged over the trajectories, and
    ``J_reg = ∫ (1 − β) ‖B‖² + β ‖dB/dτ‖² dτ`` over the window, with time counted in the ansatz's
    ``time_scale``. If the data have errors or α is automatic, the loss is a sum over the samples,
    weighted by the errors and scaled to the same size.

    Parameters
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
    quiet : bool
        Give no warnings. What they would say stays in ``undetermined`` and ``notes``.
    """
    if alpha is not None and check_weight(alpha, "alpha") == 1:
        raise InputError("alpha must be below 1, at which the data would count for nothing.")
    if method is not None:
        check_choice(method, "method", METHODS)
    if not isinstance(seeding, Model):
        check_choice(seeding, "seeding, unless a model,", SEEDINGS)
    elif seeding.dimension != data.dimension:
        raise InputError(f"seeding has {seeding.dimension} levels, and the data {data.dimension}.")
    if (
        pin_initial
        and data.initial is None
        and not (data.times[0] <= 1e-4 * data.times[1] and data.measured[:, 0, 1:].all())
    ):
        raise InputError(
            "pin_initial needs a complete sample at t = 0, or Trajectories(..., initial=...)."
        )
    with progress_bar("fitting", None, progress) as bar:
        plan = Plan(
            data,
            _completed(ansatz, data, alpha is None),
            None if alpha is None else float(alpha),
            check_weight(beta, "beta"),
            method,
            seeding,
            None if starts is None else as_count(starts, "starts"),
            as_count(max_iterations, "max_iterations"),
            as_positive(tolerance, "tolerance"),
            bool(pin_initial),
            np.random.default_rng(seed),
            executor,
            progress,
            bar.update,
            first_step(data, ansatz.scheme),
        )
        return plan.run(quiet)


def check_weight(value: float, name: str) -> float:
    """Return one number from 0 to 1."""
    number = as_array(value, name, real=True)
    if number.ndim or not 0 <= number <= 1:
        raise InputError(f"{name} must be one number from 0 to 1, but is {value!r}.")
    return float(number)


def _completed(ansatz: Pade, data: Trajectories, automatic: bool) -> Pade:
    """The ansatz with its defaults filled in, bar the degrees and the structure."""
    window = float(data.times[-1])
    scale = window / 10 if automatic else 10 ** np.floor(np.log10(window / 2) + 1e-12)
    return replace(
        ansatz,
        denominator=ansatz.denominator or ("shared" if ansatz.q is None else "free"),
        time_scale=ansatz.time_scale or float(scale),
    )
