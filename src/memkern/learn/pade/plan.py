"""The course of one Padé fit: which families to try, from where, and what to report."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.linalg import orth

from memkern._checks import Array
from memkern.ansatz.pade.entries import charges
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.options import Pade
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
from memkern.learn.conclude import conclude
from memkern.learn.pade import select
from memkern.learn.pade import starts as search
from memkern.learn.pade.penalty import Setup
from memkern.learn.pade.project import carried_over, cost, pole_guesses
from memkern.learn.pade.seeds import evenly_sampled, regression
from memkern.learn.pade.select import Scored
from memkern.learn.pade.starts import Trial
from memkern.learn.result import Candidate, Fit
from memkern.model import Model

_NO_MEMORY = -1
_SHARED_DEGREES = (0, 2, 4, 7, 11, 16, 22, 28)
_OTHER_DEGREES = (0, 1, 2, 3, 4, 5, 6)
_FIRST_ALPHA = 1e-6
_MOST_PARAMETERS = 750  # in an automatic fit
_MANY_PARAMETERS = 150  # beyond which a factorisation of the Jacobian costs more than it is worth
_BREAKDOWNS = (FitError, SolverError, np.linalg.LinAlgError)

Caution = tuple[str, type[MemkernWarning] | None]


@dataclass(frozen=True, eq=False)
class Plan:
    """The checked options of :func:`memkern.learn.pade.fit_pade`, and the search they describe."""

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
        data, ansatz = self.data, self.ansatz
        structures, excluded = self.structures()
        candidates: list[Candidate] = []
        reason, freedom = "", None
        if ansatz.q is not None and self.alpha is not None and len(structures) == 1:
            setup = self.setup(ansatz.q, structures[0])
            x = self.start(setup)
        else:
            winner, candidates, reason = select.choose(self.survey(structures))
            setup, x, freedom = winner.trial.setup, winner.trial.x, winner.entry.parameters
        if excluded:
            names = " and ".join(map(str, excluded))
            reason = f"{reason} The data themselves break the symmetry {names}.".strip()
        trial, fine = search.resolved(self.finish(setup, x), data, self.finish, 6)
        setup, family = trial.setup, trial.setup.family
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
            cautions=self.cautions(trial, fine),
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

    def cautions(self, trial: Trial, fine: bool) -> list[Caution]:
        family = trial.setup.family
        model = family.model(trial.parameters)
        if report := model.pole_report(family.window):
            return [(report, PoleWarning)]
        found: list[Caution] = []
        if not fine:
            text = (
                "The kernel has features too narrow for the finest grid, so it describes the data "
                "only on that grid. Raise alpha, or lower the order."
            )
            found.append((text, AccuracyWarning))
        if report := model.pole_report(select.HORIZON * family.window):
            found.append((report, None))
        elif select.grows(trial, self.data):
            text = (
                f"The forecast leaves the physical states within {select.HORIZON:g} windows. A "
                "rational kernel is not stable by construction; ansatz='exponential' is."
            )
            found.append((text, None))
        return found

    def structures(self) -> tuple[list[str | Structure], list[Structure]]:
        """The structures to try, and those that the data rule out."""
        if self.ansatz.structure is not None:
            return [self.ansatz.structure], []
        usual = usual_structures(self.data.dimension)
        if names := self.ansatz.entries:
            return [next(s for s in usual if all(len(set(charges(b, s))) == 1 for b in names))], []
        excluded = select.ruled_out(self.data, usual[:-1])
        return [structure for structure in usual if structure not in excluded], excluded

    def setup(self, q: int, structure: str | Structure, like: Setup | None = None) -> Setup:
        """The objective at one order and structure, with the α and the grid of `like`."""
        ansatz, data = replace(self.ansatz, structure=structure), self.data
        alpha, step = (like.alpha, like.family.step) if like else (_FIRST_ALPHA, self.step)
        alpha = min(alpha, 10 * _FIRST_ALPHA)
        if q == _NO_MEMORY or ansatz.entries == ():
            ansatz, alpha = replace(ansatz, q=0, r=0, entries=()), 1e-12
        elif ansatz.q is None:
            ansatz = replace(ansatz, q=q, r=q + 1 + (ansatz.denominator == "shared"))
        family = PadeFamily(ansatz, data.dimension, float(data.times[-1]), step)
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
        return self.method or ("lm" if small and setup.family.form != "shared" else "normal")

    def finish(self, setup: Setup, x: Array) -> Trial:
        """The last descent, whose status is the fit's."""
        method, steps = self.optimiser(setup), self.max_iterations
        tolerance = self.tolerance if self.ansatz.q is not None else max(self.tolerance, 3e-3)
        if method != "bfgs":
            with suppress(*_BREAKDOWNS):  # rounding can carry a point on an edge over it
                return search.glide(setup, self.data, x, steps, tolerance, self.tick, method=method)
        return search.descend(setup, self.data, x, method, steps, tolerance, self.tick)

    def again(self, setup: Setup, x: Array) -> Trial:
        """A descent that is good enough to compare candidates."""
        return search.glide(setup, self.data, x, 8, 2e-2, self.tick)

    def start(self, setup: Setup) -> Array:
        """The best of several starts, for degrees that the user gave."""
        if isinstance(self.seeding, Model):
            blanks = list(islice(pole_guesses(setup.family, self.rng), 3))
            carried = carried_over(self.seeding, setup.family, setup.lags, blanks)
            return setup(self.data).pack(carried)
        seeds = search.seeds_from_data(setup, self.data, self.seeding, self.rng)
        limits = self.starts, self.method, self.max_iterations
        return search.best_start(setup, self.data, seeds, *limits, self.executor, self.progress)

    def quick_start(self, setup: Setup, earlier: Trial | None) -> Array:
        """The best of a few regressions, and of a smaller candidate carried over."""
        family, data, objective = setup.family, self.data, setup(self.data)
        count = 3 if family.groups and family.size <= 2 * _MANY_PARAMETERS else 1
        blanks = list(islice(pole_guesses(family, self.rng), count))
        grid, states = evenly_sampled(data, int(np.clip(len(data.times), 64, 400)))
        seeds = [one for blank in blanks for one in regression(family, blank, grid, states)]
        points = [search.best_seed(objective, seeds)]
        if earlier is not None:
            model = earlier.setup.family.model(earlier.parameters)
            distance = min(family.unit / np.abs(model.rates).mean() * 1.1, family.window)
            distances = distance * np.geomspace(0.99, 1.01, family.r)
            carried = carried_over(model, family, setup.lags, [family.blank(distances)], 0)
            points.append(np.append(carried, earlier.x[earlier.setup.family.size :]))
        return min(points, key=partial(cost, objective))

    def attempt(self, structure: str | Structure, q: int, best: Scored | None) -> Scored | None:
        """One candidate, or None if it is too large or cannot be fitted."""
        earlier = best.trial if best is not None and best.trial.setup.family.groups else None
        setup = self.setup(q, structure, earlier.setup if earlier else None)
        if self.ansatz.q is None and setup.family.size > _MOST_PARAMETERS:
            return None
        with suppress(*_BREAKDOWNS):
            given = earlier is None and (self.ansatz.q is not None or self.seeding != "data")
            x = self.start(setup) if given else self.quick_start(setup, earlier)
            trial, _ = search.resolved(self.again(setup, x), self.data, self.again, 1)
            if self.alpha is None and setup.family.groups:
                return select.tuned(trial, self.data, self.again)
            return select.scored(trial, self.data)
        return None

    def survey(self, structures: list[str | Structure]) -> list[Scored]:
        """Candidates of rising order in each structure, from the most symmetric."""
        ansatz, found = self.ansatz, list[Scored]()
        rungs = list(_SHARED_DEGREES if ansatz.denominator == "shared" else _OTHER_DEGREES)
        if ansatz.q is not None or ansatz.entries == ():
            rungs = [ansatz.q or 0]
        elif isinstance(ansatz.generator, str | Structure | None):
            rungs.insert(0, _NO_MEMORY)
        for structure in structures:
            best = min(found, key=lambda one: one.score, default=None)
            attempt = partial(self.attempt, structure)
            if best is None:
                found += select.climb(rungs, attempt)
            elif best.rms > 10 * select.CLOSE_ENOUGH:
                # One try at the best order so far shows whether less symmetry helps.
                family = best.trial.setup.family
                q = family.q if family.groups else _NO_MEMORY
                if best.settled and self.setup(q, structure).family.size > 2 * _MANY_PARAMETERS:
                    continue
                one = attempt(q, best)
                found += [one] if one else []
                helps = one is None or one.rms < 0.7 * best.rms
                if helps or (one and one.score < best.score and best.settled):
                    found += select.climb(rungs, attempt)
        if not found:
            raise FitError("No Padé candidate could be fitted. Try ansatz='exponential'.")
        if self.alpha is None:
            with suppress(*_BREAKDOWNS):
                found += select.tamed(min(found, key=lambda one: one.score), self.data, self.again)
        return found
