"""The learner of damped exponentials, with order and structure chosen from the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from memkern._checks import Array
from memkern._parallel import run_jobs
from memkern.ansatz.exponential import Exponential
from memkern.ansatz.structure import NAMES, Sector, Structure, as_structure, usual_structures
from memkern.data.trajectories import Trajectories
from memkern.errors import FitWarning
from memkern.learn.cautions import Caution, Code
from memkern.learn.cost import Cost
from memkern.learn.diagnostics import determined_span
from memkern.learn.exponential.modes import fit_outputs, refine
from memkern.learn.exponential.realise import SectorModel, assemble, realise
from memkern.learn.exponential.selection import best_within_order, sector_models
from memkern.learn.exponential.signals import breaks_symmetry, has_exact_symmetry, sector_signals
from memkern.learn.exponential.starts import with_one_mode_fewer
from memkern.learn.objective import FitObjective
from memkern.learn.observations import Observations, Point, TrajectoryObservations
from memkern.learn.optimise import MAX_ITERATIONS, Status
from memkern.learn.search import Hints, Learner, Search
from memkern.learn.thresholds import EXACT, SMALL
from memkern.learn.trial import SETTLED, Choices, Trial

_LEAST_ITERATIONS = 60  # of the shortest search, over all its starts
_FINAL_GAIN = 0.01  # in χ²; a step that gains less moves by a tenth of a standard error
_GROWING_KERNEL = (
    "The kernel has a growing term, although every trajectory of the model stays bounded. No "
    "decaying kernel that was tried fits nearly as well. Exact kernels can grow, but so can a fit "
    "to noisy or incomplete data, so do not rely on the kernel at long lags."
)


@dataclass(eq=False, kw_only=True)
class _ModalTrial(Trial):
    """A trial that remembers its structure, and the model of each sector."""

    structure: Structure
    sectors: Sequence[SectorModel]

    @property
    def order(self) -> int:
        """The number of exponentials in the kernel."""
        return sum(model.order for model in self.sectors)

    @property
    def determined_states(self) -> int:
        """How many independent initial states the data tell the evolution of, at most d²."""
        span = determined_span(self.point.initial, self.noise, None)
        return self.structure.dimension**2 if span is None else len(span)

    @property
    def complete(self) -> bool:
        """Whether the fitted initial states span all others."""
        return self.determined_states == self.structure.dimension**2


def _as_trial(
    observations: TrajectoryObservations, structure: Structure, sectors: Sequence[SectorModel]
) -> _ModalTrial:
    """The trial that joins `sectors`, which holds one model for each sector of `structure`.

    Its prior penalty is that for aliased frequencies and for a growing kernel, and one unit for
    each step down in symmetry, so that of two equal fits the more symmetric wins.

    A trial is a candidate fit to all the `observations`. A sector is a block of coordinates that
    evolves by itself under the symmetry `structure`, and was fitted alone by damped modes. The
    prior penalty is added to the information criterion.
    """
    family, parameters, initial = assemble(sectors, structure.dimension, observations.times[-1])
    if (frame := observations.data.frame) is not None:  # the modes were fitted in the data's axes
        system = family.system(parameters)
        rotation = block_diag(frame.axes, np.eye(len(system) - len(frame.axes)))
        parameters = family.locate(rotation.T @ system @ rotation)
        initial = initial @ frame.axes

    squares = sum(model.fit.squares for model in sectors)
    freedom = sum(model.fit.parameters for model in sectors)
    order = sum(model.order for model in sectors)
    noise = float(np.sqrt(squares / max(observations.count - freedom, 1)))
    objective = FitObjective(family, observations, noise)
    penalty = sum(model.prior_penalty for model in sectors)
    trial = _ModalTrial(
        objective,
        objective.pack(parameters, Point(parameters, apparatus=np.zeros(0), initial=initial)),
        settings=Choices(ansatz="exponential", structure=str(structure), order=order),
        prior_penalty=penalty + NAMES[::-1].index(structure.name),
        structure=structure,
        sectors=sectors,
    )
    trial.description = f"{structure}, {trial.model.describe()}"
    # The family has redundant parameters, which the modes do not count.
    trial.squares = squares
    trial.freedom = freedom
    return trial


def _next_larger(
    best: _ModalTrial, models: Mapping[Sector, list[SectorModel]]
) -> list[_ModalTrial]:
    """The `best` trial with each sector in turn at the next size for which `models` holds a fit.

    A mode that the criterion dropped may still be real. These rivals let the bands allow for it.

    A sector is a block of coordinates that evolves by itself, and its size is the number of state
    variables of its damped modes. The criterion is the information criterion, or score, and the
    bands are the confidence bands. A rival that would score better than `best` is left out.
    """
    observations = best.observations
    assert isinstance(observations, TrajectoryObservations)
    trials = []
    for index, sector in enumerate(best.structure.sectors):
        size = best.sectors[index].fit.modes.size
        larger = [model for model in models[sector] if model.fit.modes.size > size]
        if larger:
            sectors = list(best.sectors)
            sectors[index] = min(larger, key=lambda model: model.fit.modes.size)
            trials.append(_as_trial(observations, best.structure, sectors))
    # Each sector has chosen its size against its own noise, and that choice stands.
    return [trial for trial in trials if trial.score > best.score]


def _unphysical_penalty(best: _ModalTrial, data: Trajectories) -> float:
    """−2 ln of the prior odds of an unconstrained sum of exponentials against a physical model.

    A model that is physical by construction has a better determined kernel, and can be asked about
    pulses. It is preferred by the penalty for three parameters, 3 ln N for N values. It also spends
    parameters on how every state evolves, while exponentials describe only what was measured. So
    each entry of A that the `data` leave undetermined, as judged by the `best` fit, adds ln N.

    A is the time-local generator, which has n(n − 1) free entries for n = d² because it keeps the
    trace. The data determine one entry for each measured component and independent initial state.
    """
    n = data.dimension**2
    undetermined = n * (n - 1) - data.seen[1:].sum() * best.determined_states
    return float((3 + undetermined) * np.log(best.count))


def _typical_rate(trial: _ModalTrial, part: Callable[[Array], Array]) -> float:
    """The rms of a `part` of the poles, weighted by the size of their modes in the data.

    It is the ratio of the norms of the fitted signals with and without each mode multiplied by
    `part` of its pole. With the whole pole that is ‖dy/dt‖/‖y‖. It is at least one per window.

    The fit `trial` is a sum of modes exp(pole · t) in each sector, or block of coordinates. `part`
    is a function of the poles, such as the real part for a rate of decay. The poles are per window,
    which is the last time in the data, and the result is per unit of the data's time.
    """
    scaled_squares = 0.0
    plain_squares = EXACT**2
    for model in trial.sectors:
        modes = model.fit.modes
        signals = model.fit.signals
        states = modes.states(signals.mixing, signals.grid)
        scaled_squares += np.sum(((states * part(modes.poles)) @ modes.outputs.T).real ** 2)
        plain_squares += np.sum((states @ modes.outputs.T).real ** 2)
    return float(max(np.sqrt(scaled_squares / plain_squares), 1) / trial.observations.times[-1])


def _refit(structure: Structure, sectors: Sequence[SectorModel], data: Trajectories) -> Trial:
    """Fit resampled `data` on the same times, starting from the modes of `sectors`.

    `sectors` holds the fitted model of each block of coordinates that evolves by itself under the
    symmetry `structure`. Each keeps its number of damped modes, and starts with its old
    coefficients, which are the initial states of the trajectories.
    """
    observations = TrajectoryObservations(data)
    refitted = []
    for model in sectors:
        fit = model.fit
        signals = sector_signals(observations, fit.signals.sector)
        signals = signals.with_coefficients(fit.signals.coefficients)
        start = fit_outputs(signals, fit.modes, fit.noise)
        refitted.append(realise(refine(start, least_gain=_FINAL_GAIN), data.dimension))
    return _as_trial(observations, structure, refitted)


def _converged(model: SectorModel, dimension: int) -> SectorModel:
    """The `model` of one sector, for `dimension` levels, refined all the way to its minimum.

    It is left as it is if its residuals are negligible already, or if refinement would undo what it
    was chosen for, by raising its order or by making its kernel grow.

    A sector is a block of coordinates that evolves by itself. Its damped modes are refined, and
    turned into a Volterra equation again. The order is the number of exponentials in the kernel.
    """
    if model.fit.noise < SETTLED:
        return model
    refined = realise(refine(model.fit, MAX_ITERATIONS, least_gain=_FINAL_GAIN), dimension)
    if refined.order > model.order or (refined.kernel_grows and not model.kernel_grows):
        return model
    return refined


def _coarser(model: SectorModel, dimension: int) -> SectorModel:
    """The `model` of one sector, for `dimension` levels, without its one or two faintest modes.

    Without noise, the error of a forecast is that of leaving out faint modes. The difference
    between the two models gauges it. A mode is faint if the residuals without it are less than a
    thousand times as large. If none is, the `model` itself is returned.

    A sector is a block of coordinates that evolves by itself, and a mode is one damped exponential
    of its fit. Where there is a choice, an oscillation is dropped before a plain decay.
    """
    fit = model.fit
    for _ in range(2):
        starts = with_one_mode_fewer(fit)
        if not starts:
            break
        smaller = refine(min(starts, key=lambda start: start.modes.size))
        if smaller.noise > 1000 * model.fit.noise:
            break
        fit = smaller
    return model if fit is model.fit else realise(fit, dimension)


@dataclass(frozen=True)
class ExponentialLearner(Learner):
    """Fits sums of exponentials. The search has no random starts, so the seed has no effect."""

    ansatz: Exponential

    def cost(self, observations: Observations) -> Cost:
        """The cost of fitting the largest sector without memory, one mode to each component.

        A sector is a block of coordinates that evolves by itself, and a mode is a damped
        exponential. The unknowns of a mode are its pole and an amplitude for each independent
        response, of which there is at most one for each trajectory, or for each component and the
        trace. The outputs are the measured components, and `load` is the number of values that a
        fit works on.
        """
        assert isinstance(observations, TrajectoryObservations)
        data = observations.data
        sectors = as_structure(self.ansatz.structure or "general", data.dimension).sectors
        modes = max(int(data.seen[list(sector.indices)].sum()) for sector in sectors)
        responses = min(len(data), modes + 1)
        # The rows are those of one output, and those that the outputs of all modes absorb.
        rows = observations.load // max(modes, 1) + modes**2
        return Cost(rows, modes * (1 + responses), _LEAST_ITERATIONS)

    def _structures(self, observations: TrajectoryObservations) -> list[Structure]:
        """The symmetries to try, the highest first: the user's, or all that the data may have.

        A symmetry splits the coordinates into sectors that evolve independently. It is ruled out if
        the data of any sector plainly contradict that. "general", which is no symmetry, is never
        ruled out.
        """
        data = observations.data
        if data.frame is not None:  # axes of the data's own mix the sectors of every symmetry
            return [Structure("general", data.dimension)]
        if self.ansatz.structure is not None:
            return [as_structure(self.ansatz.structure, data.dimension)]
        *symmetric, general = usual_structures(data.dimension)
        plausible = [
            structure
            for structure in symmetric
            if not any(
                breaks_symmetry(sector_signals(observations, sector))
                for sector in structure.sectors
            )
        ]
        return [*plausible, general]

    def _fit_structures(
        self, search: Search, models: dict[Sector, list[SectorModel]]
    ) -> tuple[list[_ModalTrial], list[_ModalTrial]]:
        """For each symmetry that is tried, the best trial and the best trial without memory.

        The best trial has the best score in each sector, or with a given order the least misfit.
        The fits of all sizes are added to `models`, since structures have some sectors in common.

        A trial is a candidate fit. A symmetry (structure) splits the coordinates into sectors that
        evolve independently, and each is fitted alone. The score is the information criterion, and
        the order is the number of exponentials in the kernel. The most symmetric structure comes
        first.
        """
        observations = search.trajectories
        order = self.ansatz.order
        fit_sector = partial(sector_models, dimension=observations.dimension, order=order)
        best_trials = []
        memoryless_trials = []
        for structure in self._structures(observations):
            new_sectors = [sector for sector in structure.sectors if sector not in models]
            signals = [sector_signals(observations, sector) for sector in new_sectors]
            models.update(
                zip(new_sectors, run_jobs(fit_sector, signals, search.executor), strict=True)
            )
            search.tick()

            candidates = [models[sector] for sector in structure.sectors]
            if order is None:
                chosen = tuple(min(sizes, key=lambda model: model.score) for sizes in candidates)
            else:
                chosen = best_within_order(candidates, order)
            best = _as_trial(observations, structure, chosen)
            best_trials.append(best)
            memoryless_trials.append(
                _as_trial(observations, structure, best_within_order(candidates, order=0))
            )
            # No lower symmetry can do better than an exact fit, or than a symmetry that holds
            # exactly. But other initial states might break the symmetry, so the fitted ones must
            # span all states (`complete`). An exact fit without memory (order 0) ends the search in
            # any case, since there is no kernel left to simplify.
            exact = best.rms <= EXACT
            symmetric = all(has_exact_symmetry(model.fit.signals) for model in chosen)
            if ((exact or symmetric) and best.complete) or (exact and not best.order):
                break
        return best_trials, memoryless_trials

    def trials(self, search: Search) -> list[Trial]:
        """The best fit of each symmetry, those without memory, and the next larger than the best.

        The order is the number of exponentials in the kernel. If the user gave one, only the best
        fits within it are returned, or all the best fits if none is. Every fit's score (the
        information criterion) gets a penalty for not being physical by construction.

        This also sets the hints, from which the other fitting methods start: the best fit itself as
        their guide, and its noise, typical rates and symmetry. The hints are complete if the
        initial states span all states and every component was measured.
        """
        data = search.trajectories.data
        order = self.ansatz.order
        models: dict[Sector, list[SectorModel]] = {}
        best_trials, memoryless_trials = self._fit_structures(search, models)
        if order is None:
            # A fit without memory is added where it differs from the best, and truly has order 0.
            trials = best_trials + [
                memoryless
                for best, memoryless in zip(best_trials, memoryless_trials, strict=True)
                if best.order and not memoryless.order
            ]
        else:
            trials = [trial for trial in best_trials if trial.order <= order] or best_trials
        best = min(trials, key=lambda trial: trial.score)
        larger_trials = _next_larger(best, models) if order is None else []

        penalty = _unphysical_penalty(best, data)
        for trial in best_trials + memoryless_trials + larger_trials:
            trial.prior_penalty += penalty
        rate = _typical_rate(best, part=np.asarray)  # the whole pole: both decay and frequency
        search.hints = Hints(
            noise=best.noise,
            squares=best.squares,
            freedom=best.freedom,
            rate=rate,
            decay=min(_typical_rate(best, part=np.real), rate),
            structure=best.structure,
            guide=best,
            complete=best.complete and bool(data.seen[1:].all()),
            memoryless={trial.structure: trial for trial in memoryless_trials},
        )
        return [*trials, *larger_trials]

    def finish(self, trial: Trial, search: Search) -> Trial:
        """Refine the winning `trial` to convergence, and add what its bands and cautions need.

        Each sector, a block of coordinates that evolves by itself, is refined alone. The confidence
        bands need a way to refit resampled data, and the symmetry if the user imposed it. For
        nearly exact data they also need a variant without the faintest modes, whose distance gauges
        the error.
        """
        assert isinstance(trial, _ModalTrial)
        observations = search.trajectories
        structure = trial.structure
        sectors = [_converged(model, structure.dimension) for model in trial.sectors]
        winner = _as_trial(observations, structure, sectors)
        winner.prior_penalty = trial.prior_penalty
        winner.refit = partial(_refit, structure, sectors)
        winner.status = Status(
            True,
            sum(model.fit.status.iterations for model in sectors),
            winner.squares,
            "The cost has stopped falling.",
        )
        for model in sectors:
            # One sector that has not converged marks the whole, unless its residuals are
            # negligible.
            if not model.fit.status.converged and model.fit.noise > SETTLED:
                winner.status = replace(model.fit.status, cost=winner.squares)
        if self.ansatz.structure is not None:
            winner.assumed = structure.basis
        if winner.noise < SMALL:
            coarser = [_coarser(model, structure.dimension) for model in sectors]
            if coarser != sectors:
                winner.variant = _as_trial(observations, structure, coarser)
        winner.cautions = self._cautions(winner)
        return winner

    def _cautions(self, winner: _ModalTrial) -> tuple[Caution, ...]:
        """Cautions if the kernel grows, or has more exponentials than were asked for.

        A caution is a note attached to the fit, with the category of warning to raise, if any. The
        fit is complete if its initial states span all states.
        """
        cautions = []
        if any(model.kernel_grows for model in winner.sectors):
            # Exact and complete data determine the kernel, so its growth needs no warning.
            category = None if winner.noise < SMALL and winner.complete else FitWarning
            cautions.append(Caution(Code.KERNEL_GROWS, _GROWING_KERNEL, category))
        if self.ansatz.order is not None and winner.order > self.ansatz.order:
            text = (
                f"order={self.ansatz.order} was asked for, but the model has order {winner.order}: "
                "fewer exponentials cannot tell these trajectories apart. Measure every component."
            )
            cautions.append(Caution(Code.ORDER_EXCEEDED, text, FitWarning))
        return tuple(cautions)
