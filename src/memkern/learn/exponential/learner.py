"""The learner of damped exponentials, with order and structure chosen from the data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import as_structure
from memkern.data.trajectories import Trajectories
from memkern.errors import FitWarning
from memkern.learn.cautions import Caution, Code
from memkern.learn.cost import Cost
from memkern.learn.diagnostics import determined_span
from memkern.learn.exponential.choice import Choice, Tables, within_order
from memkern.learn.exponential.modal import refine
from memkern.learn.exponential.positivity import kernel_grows, refit_with_cp_penalty
from memkern.learn.exponential.realise import assemble
from memkern.learn.exponential.signals import gather
from memkern.learn.exponential.sizes import polish
from memkern.learn.exponential.structures import best_of_each_structure
from memkern.learn.objective import Objective
from memkern.learn.observations import Observations, Point, TrajectoryObservations
from memkern.learn.optimise import Status
from memkern.learn.search import Hints, Learner, Search
from memkern.learn.thresholds import EXACT, SMALL
from memkern.learn.trial import SETTLED, Settings, Trial

_LEAST_ITERATIONS = 60  # of the shortest search
_GROWING_KERNEL = (
    "The kernel has a growing term, although every trajectory of the model stays bounded. No "
    "decaying kernel that was tried fits nearly as well. Exact kernels can grow, but so can a fit "
    "to noisy or incomplete data, so do not rely on the kernel at long lags."
)

# A model that is physical by construction is preferred to free exponentials, by the price of this
# many parameters. Its kernel is far better determined, and it can be asked about pulses.
_PREFERENCE = 3


@dataclass(eq=False)
class _ModalTrial(Trial):
    """A trial that remembers its modes, and those of other sizes, until it is finished."""

    choice: Choice | None = None
    tables: Tables = ()


def _as_trial(choice: Choice, seen: TrajectoryObservations, tables: Tables = ()) -> _ModalTrial:
    family, parameters, initial = assemble(choice.blocks, seen.dimension, seen.times[-1])
    if (frame := seen.data.frame) is not None:  # the modes were fitted in the data's frame
        system = family.model(parameters).system
        turn = block_diag(frame.axes, np.eye(len(system) - len(frame.axes)))
        parameters, initial = family.locate(turn.T @ system @ turn), initial @ frame.axes
    objective, structure = Objective(family, seen, choice.noise), str(choice.structure)
    size = f"{choice.order} exponential{'s' * (choice.order > 1)}" if choice.order else "no memory"
    trial = _ModalTrial(
        objective,
        objective.pack(parameters, Point(parameters, np.zeros(0), initial)),
        f"{structure}, {size}",
        Settings(ansatz="exponential", structure=structure, order=choice.order),
        prior_penalty=choice.aliasing,
        truncated=True,
        choice=choice,
        tables=tables,
    )
    # The family has redundant parameters, which the modes do not count.
    trial.squares, trial.freedom = choice.squares, choice.parameters
    return trial


def _handicap(trial: Trial, seen: TrajectoryObservations) -> float:
    """By how much free exponentials must beat a physical model that fits as well.

    They describe only what was measured, while a physical model pays for saying how every state
    evolves. So they are charged for the entries of A that the data leave open.
    """
    n, span = seen.dimension**2, determined_span(trial.point.initial, trial.noise, None)
    unpaid = n * (n - 1) - int(seen.data.seen[1:].sum()) * (n if span is None else len(span))
    # Other learners stop at SETTLED, so a misfit below that is no point in anyone's favour.
    precision = 2 * seen.count * np.log(max(SETTLED / max(trial.rms, EXACT), 1))
    return float((_PREFERENCE + unpaid) * np.log(seen.count) + precision)


def _physical(choice: Choice, seen: TrajectoryObservations) -> Trial:
    trial = _as_trial(choice, seen)
    if seen.data.frame is None:  # otherwise most of the map is unmeasured, and far from positive
        trial.x = refit_with_cp_penalty(trial)
    return trial


def _refit(choice: Choice, data: Trajectories) -> Trial:
    """Fit other values on the same grid, starting from the chosen modes."""
    seen, fits = TrajectoryObservations(data), []
    for fit in choice.fits:
        signals = gather(seen, fit.signals.sector).mixed_by(fit.signals.coefficients)
        signals = replace(signals, fastest=fit.signals.fastest)
        fits.append(polish(refine(signals, fit.modes, fit.noise, 0), 30))
    return _physical(replace(choice, fits=tuple(fits)), seen)


@dataclass(frozen=True)
class ExponentialLearner(Learner):
    """Fits sums of exponentials. The search has no random starts, so the seed has no effect."""

    ansatz: Exponential

    def cost(self, observations: Observations) -> Cost:
        """That of the largest sector without memory: a mode for each measured component."""
        assert isinstance(observations, TrajectoryObservations)
        data = observations.data
        sectors = as_structure(self.ansatz.structure or "general", data.dimension).sectors
        size = max(int(data.seen[list(sector.indices)].sum()) for sector in sectors)
        # Each mode has a pole, and an amplitude in each independent trajectory. The rows are those
        # of one output, and those that all outputs absorb.
        rows = observations.load // max(size, 1) + size**2
        return Cost(rows, size * (1 + min(len(data), size + 1)), _LEAST_ITERATIONS)

    def trials(self, search: Search) -> list[Trial]:
        seen, order = search.trajectories, self.ansatz.order
        found = best_of_each_structure(search, self.ansatz)
        allowed = [pair for pair in found if order is None or pair[0].order <= order] or found
        # Where the data cannot tell structures apart, round-off must not pick the least symmetric.
        least = min(choice.score for choice, _ in allowed)
        best, tables = next(pair for pair in allowed if pair[0].score <= least + 1e-3)
        leader = _as_trial(best, seen, tables)
        plain = [within_order(choice.structure, tables, 0) for choice, tables in found]
        memoryless = {choice.structure: _as_trial(choice, seen) for choice in plain}
        complete, window = best.complete and bool(seen.data.seen[1:].all()), seen.times[-1]
        search.hints = Hints(
            best.noise,
            best.squares,
            best.parameters,
            best.typical_rate / window,
            best.typical_decay / window,
            best.structure,
            leader,
            complete,
            memoryless,
        )
        trials: list[Trial] = [leader]
        if order is None:
            trials += [
                _as_trial(choice, seen, tables)
                for choice, tables in found
                if choice is not best and choice.order
            ]
            for choice, tables in found:
                trial = memoryless[choice.structure]
                trial.tables = tables
                if not trial.settings["order"] and trial.description != leader.description:
                    trials.append(trial)
        penalty = _handicap(leader, seen)
        for each in {*trials, *memoryless.values()}:
            each.prior_penalty += penalty + 1e-2 * (each is not leader)
        return trials

    def finish(self, trial: Trial, search: Search) -> Trial:
        assert isinstance(trial, _ModalTrial) and trial.choice is not None
        first, seen = trial.choice, search.trajectories
        polished = tuple(
            fit if fit.noise < SETTLED else polish(fit, 100, final=True) for fit in first.fits
        )
        choice = replace(first, fits=polished)
        if choice.order > first.order or (choice.grows and not first.grows):
            choice = first
        winner = _physical(choice, seen)
        winner.prior_penalty = trial.prior_penalty
        winner.refit = partial(_refit, choice)
        stuck = [fit.status for fit in polished if not fit.status.converged and fit.noise > SETTLED]
        winner.status = Status(
            not stuck,
            sum(fit.status.iterations for fit in {*first.fits, *polished}),
            choice.squares,
            stuck[0].message if stuck else "The cost has stopped falling.",
        )
        if self.ansatz.structure is not None:
            winner.assumed = choice.structure.basis
        exact = choice.noise < SMALL
        if exact and (coarser := first.coarser(trial.tables)):
            winner.variant = _as_trial(coarser, seen)
        if kernel_grows(winner.model, seen.times[-1]):
            category = None if exact and choice.complete else FitWarning
            winner.cautions += (Caution(Code.KERNEL_GROWS, _GROWING_KERNEL, category),)
        if self.ansatz.order is not None and choice.order > self.ansatz.order:
            text = (
                f"order={self.ansatz.order} was asked for, but the model has order {choice.order}: "
                "fewer exponentials cannot tell these trajectories apart. Measure every component."
            )
            winner.cautions += (Caution(Code.ORDER_EXCEEDED, text, FitWarning),)
        return winner
