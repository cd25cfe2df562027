"""Fitting a Padé kernel to trajectories."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.linalg import orth

from memkern._checks import Array, as_array, as_count
from memkern._parallel import progress_bar
from memkern.ansatz.pade import Pade, check_choice
from memkern.ansatz.pade_entries import charges
from memkern.ansatz.pade_family import PadeFamily
from memkern.ansatz.pade_model import as_positive
from memkern.ansatz.structure import Structure, usual_structures
from memkern.data.trajectories import Trajectories
from memkern.errors import (
    AccuracyWarning,
    FitError,
    InputError,
    MemkernWarning,
    PoleWarning,
    SolverError,
)
from memkern.learn import pade_select as select
from memkern.learn import pade_starts as search
from memkern.learn.conclude import conclude
from memkern.learn.optimise import METHODS
from memkern.learn.pade_objective import Setup, first_step
from memkern.learn.pade_seeds import evenly_sampled, pole_guesses, regression
from memkern.learn.result import Candidate, Fit
from memkern.model import Model

_NO_MEMORY = -1
_SHARED_DEGREES = (0, 2, 4, 6, 9, 12, 16, 20)
_OTHER_DEGREES = (0, 1, 2, 3, 4, 5, 6)
_FIRST_ALPHA = 1e-6
_MOST_PARAMETERS = 1000  # in an automatic fit
_MANY_PARAMETERS = 150  # beyond which a factorisation of the Jacobian costs more than it is worth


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
    tolerance: float = 1e-5,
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
        How many starts to try when the degrees are given. By default two, or four if they disagree.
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
        check_choice(seeding, "seeding, unless a model,", search.SEEDINGS)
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
        plan = _Plan(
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


@dataclass
class _Plan:
    """The checked options of one fit, and the search that they describe."""

    data: Trajectories
    ansatz: Pade
    alpha: float | None
    beta: float
    method: str | None
    seeding: str | Model
    starts: int | None
    max_iterations: int
    tolerance: float
    pinned: bool
    rng: np.random.Generator
    executor: Executor | None
    progress: bool | None
    tick: Callable[[], object]
    step: float

    def run(self, quiet: bool) -> Fit:
        data, ansatz, structures = self.data, self.ansatz, self.structures()
        candidates: list[Candidate] = []
        reason, freedom = "", None
        if ansatz.q is not None and self.alpha is not None and len(structures) == 1:
            setup = self.setup(ansatz.q, structures[0])
            x = self.start(setup)
        else:
            winner, candidates, reason = select.choose(self.survey(structures), self.alpha is None)
            setup, x, freedom = winner.trial.setup, winner.trial.x, round(winner.effective)
        trial, fine = search.resolved(self.finish(setup, x), data, self.finish, 1e-9)
        setup, family = trial.setup, trial.setup.family
        cautions: list[tuple[str, type[MemkernWarning] | None]] = []
        model = family.model(trial.parameters)
        if report := model.pole_report(family.window):
            cautions.append((report, PoleWarning))
        elif not fine:
            text = (
                "The kernel has features too narrow for the finest grid, so it describes the data "
                "only on that grid. Raise alpha, or lower the order."
            )
            cautions.append((text, AccuracyWarning))
        if report := model.pole_report(select.HORIZON * family.window) * (not report):
            cautions.append((report, None))
        elif candidates and winner.grows:
            text = (
                f"The forecast leaves the physical states within {select.HORIZON:g} windows. A "
                "rational kernel is not stable by construction; ansatz='exponential' is."
            )
            cautions.append((text, None))
        assumed = None
        if ansatz.structure is not None or ansatz.entries is not None:
            matrices = np.concatenate([family.patterns, family.local * family.unit])
            assumed = orth(matrices.reshape(len(matrices), -1).T).T.reshape(-1, *family.fixed.shape)
        return conclude(
            data,
            setup,
            trial.parameters,
            trial.initial(data),
            trial.status,
            assumed=assumed,
            degrees_of_freedom=freedom,
            candidates=candidates,
            reason=reason,
            cautions=cautions,
            settings={
                "order": family.ansatz.order if family.groups else "no memory",
                "structure": str(family.ansatz.structure),
                "denominator": family.form,
                "alpha": setup.alpha,
                "beta": setup.beta,
                "time_scale": family.unit,
                "scheme": ansatz.scheme,
                "method": self.optimiser(setup),
            },
            quiet=quiet,
        )

    def structures(self) -> list[str | Structure]:
        """The structures to try: the one given, or the smallest that holds the given entries."""
        if self.ansatz.structure is not None:
            return [self.ansatz.structure]
        usual = usual_structures(self.data.dimension)
        if names := self.ansatz.entries:
            return [next(s for s in usual if all(len(set(charges(b, s))) == 1 for b in names))]
        return list(usual)

    def setup(self, q: int, structure: str | Structure, alpha: float = _FIRST_ALPHA) -> Setup:
        ansatz, data = replace(self.ansatz, structure=structure), self.data
        if q == _NO_MEMORY or ansatz.entries == ():
            ansatz, alpha = replace(ansatz, q=0, r=0, entries=()), 1e-12
        elif ansatz.q is None:
            ansatz = replace(ansatz, q=q, r=q + 1 + (ansatz.denominator == "shared"))
        family = PadeFamily(ansatz, data.dimension, float(data.times[-1]), self.step)
        if family.size == 0:
            raise InputError("With A fixed and no entries in the kernel, there is nothing to fit.")
        if self.alpha is None:
            return Setup(family, alpha, self.beta, self.pinned, False, select.HORIZON)
        if self.alpha == 0 and family.size > data.measured.sum() and self.ansatz.q is not None:
            raise InputError(
                f"Too few points: {data.measured.sum()} values cannot fix {family.size} parameters "
                "with alpha = 0. Lower the order, or give alpha a positive value."
            )
        return Setup(family, self.alpha, self.beta, self.pinned, data.errors is None)

    def optimiser(self, setup: Setup) -> str:
        small = self.ansatz.q is not None and setup.family.size <= _MANY_PARAMETERS
        return self.method or ("lm" if small else "normal")

    def finish(self, setup: Setup, x: Array) -> search.Trial:
        tolerance = self.tolerance if self.ansatz.q is not None else max(self.tolerance, 1e-3)
        method = self.optimiser(setup)
        return search.descend(
            setup, self.data, x, method, self.max_iterations, tolerance, self.tick
        )

    def start(self, setup: Setup) -> Array:
        """The best of several starts, for degrees that the user gave."""
        if isinstance(self.seeding, Model):
            blanks = list(islice(pole_guesses(setup.family, self.rng), 3))
            carried = search.carried_over(self.seeding, setup.family, setup.lags, blanks)
            return setup(self.data).pack(carried)
        seeds = search.seeds_from_data(setup, self.data, self.seeding, self.rng)
        limits = self.starts, self.method, self.max_iterations
        return search.best_start(setup, self.data, seeds, *limits, self.executor, self.progress)

    def attempt(
        self, q: int, structure: str | Structure, earlier: select.Scored | None
    ) -> select.Scored | None:
        """One candidate, fitted well enough to be compared, or None if it cannot be."""
        data, remembers = self.data, earlier is not None and earlier.trial.setup.family.groups
        setup = self.setup(
            q, structure, earlier.trial.setup.alpha if earlier and remembers else _FIRST_ALPHA
        )
        family = setup.family
        if self.ansatz.q is None and family.size > _MOST_PARAMETERS:
            return None

        def again(setup: Setup, x: Array) -> search.Trial:
            return search.glide(setup, data, x, 12, 1e-2, self.tick)

        try:
            if self.ansatz.q is not None or (earlier is None and self.seeding != "data"):
                x = self.start(setup)
            else:
                x = self.quick_start(setup, earlier.trial if earlier and remembers else None)
            trial, fine = search.resolved(again(setup, x), data, again, select.NOISE_FLOOR / 2)
            if fine:
                self.step = trial.setup.family.step
            return select.scored(trial, data, self.alpha is None, 12, 1e-2)
        except (FitError, SolverError, np.linalg.LinAlgError):
            return None

    def quick_start(self, setup: Setup, earlier: search.Trial | None) -> Array:
        """The best of a few regressions, and of a smaller candidate carried over."""
        family, data, objective = setup.family, self.data, setup(self.data)
        blanks = list(islice(pole_guesses(family, self.rng), 3 if family.groups else 1))
        grid, states = evenly_sampled(data, int(np.clip(len(data.times), 64, 400)))
        seeds = [one for blank in blanks for one in regression(family, blank, grid, states)]
        points = [search.best_seed(objective, seeds)]
        if earlier is not None:
            model = earlier.setup.family.model(earlier.parameters)
            distance = family.unit / np.abs(model.rates).mean()
            blanks = [
                family.blank(distance * np.geomspace(0.99, 1.01, family.r) * f) for f in (1, 1.5)
            ]
            for blank in blanks:
                carried = search.carried_over(model, family, setup.lags, [blank], 0)
                points.append(np.append(carried, earlier.x[earlier.setup.family.size :]))
        return min(points, key=lambda x: search.cost(objective, x))

    def survey(self, structures: list[str | Structure]) -> list[select.Scored]:
        """Candidates of rising order in each structure, from the most symmetric."""
        ansatz, found = self.ansatz, list[select.Scored]()
        rungs = list(_SHARED_DEGREES if ansatz.denominator == "shared" else _OTHER_DEGREES)
        if ansatz.q is not None or ansatz.entries == ():
            rungs = [ansatz.q or 0]
        elif isinstance(ansatz.generator, str | Structure | None):
            rungs.insert(0, _NO_MEMORY)
        for structure in structures:
            best = min(found, key=lambda one: one.score, default=None)
            if best is not None and best.settled:
                # What is left looks like noise, so one try shows whether less symmetry helps.
                family = best.trial.setup.family
                if best.rms > 2 * select.NOISE_FLOOR:
                    one = self.attempt(family.q if family.groups else _NO_MEMORY, structure, best)
                    found += [one] if one else []
                continue
            found += select.climb(rungs, lambda q, earlier: self.attempt(q, structure, earlier))  # noqa: B023
        if not found:
            raise FitError("No Padé candidate could be fitted. Try ansatz='exponential'.")
        return found
