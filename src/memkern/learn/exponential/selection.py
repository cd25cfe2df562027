"""The search for the number of modes in each sector."""

from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np

from memkern.learn.exponential.modes import ModalFit, fit_outputs, refine
from memkern.learn.exponential.realise import SectorModel, realise
from memkern.learn.exponential.signals import Signals, find_responses
from memkern.learn.exponential.starts import (
    Hankel,
    no_modes,
    with_one_mode_fewer,
    with_one_more_mode,
)
from memkern.learn.thresholds import EXACT, SMALL

_MOST_VARIABLES = 40  # only exact data of a bath with a long tail need as many
_MOST_UNKNOWNS = 3000  # an iteration then takes seconds

_by_score = attrgetter("score")


def _memoryless_size(signals: Signals) -> int:
    """The number of state variables of a model without memory: one for each measured coordinate."""
    return int(signals.seen.sum()) * (2 if signals.sector.rotating else 1)


def _allowed_sizes(signals: Signals, order: int | None) -> range:
    """The numbers of state variables that a fit may have, for at most `order` exponentials."""
    if not signals.rank:
        return range(1)
    stride = 2 if signals.sector.rotating else 1
    smallest = (signals.rank - signals.sector.driven) * stride  # to tell the responses apart
    memoryless = _memoryless_size(signals)
    # Many levels need more than the usual limit: an ancilla of two levels quadruples the variables.
    wanted = max(_MOST_VARIABLES, 6 * signals.seen.sum()) if order is None else memoryless + order
    # With over half as many parameters as independent values, modes wiggle between the samples.
    independent = signals.measured.sum() * signals.rank / len(signals.coefficients)
    determined = independent / (2 * (signals.seen.sum() + signals.rank))
    affordable = _MOST_UNKNOWNS / (1 + signals.rank)
    largest = max(int(min(wanted, determined, affordable)), memoryless, smallest)
    return range(smallest, largest + 1, stride)


def _hankel_starts(guide: ModalFit, sizes: range, every_size: bool) -> list[ModalFit]:
    """Hankel estimates of rising size, with their outputs fitted, the best score first.

    `guide` is the best fit so far. Unless `every_size` is wanted, the list ends at an exact fit, or
    at twice the size of the best estimate and a few more, because unrefined scores scatter.
    """
    signals = guide.signals
    hankel = Hankel(guide, sizes[-1])
    noise = min(signals.noise, guide.noise)
    if noise < SMALL:  # it is the curvature of exact data, and must not set the ridge
        noise = EXACT
    starts = []
    for size in sizes:
        if 0 < size <= hankel.largest:
            starts.append(fit_outputs(signals, hankel.modes(size), noise))
            best = min(starts, key=_by_score)
            if not every_size and (best.exact or size > 2 * best.modes.size + 6):
                break
    return sorted(starts, key=_by_score)


def _nearby_starts(best: ModalFit, sizes: range) -> Iterator[ModalFit]:
    """Starts that might improve on the `best` fit so far, made one by one as they are needed."""
    # Interpolation limits a Hankel estimate unless noise does, which leaves residuals uncorrelated.
    # A better fit is a better guide to the interpolation.
    if not best.signals.on_grid and (best.noise < SMALL or best.correlation > 0.3):
        yield _hankel_starts(best, sizes, every_size=False)[0]
    for start in with_one_mode_fewer(best):
        if not best.exact or start.noise < SMALL:  # an exact fit can only spare a faint mode
            yield start
    if not best.exact:
        yield from with_one_more_mode(best)


def _is_progress(fit: ModalFit, previous: ModalFit) -> bool:
    """Whether `fit` is enough of an improvement on the `previous` best for a search to go on.

    Its score must be lower by one, which is more than two descents to one minimum differ by. On
    exact data almost any further mode achieves that, so it must also cut the residuals by a tenth.
    """
    if fit.score > previous.score - 1:
        return False
    if fit.noise < SMALL and fit.modes.size >= previous.modes.size:
        return fit.noise < 0.9 * previous.noise
    return True


def _best_of_each_size(signals: Signals, order: int | None) -> list[ModalFit]:
    """The best fit found for each number of state variables that was tried, the best score first.

    The search refines the two most promising Hankel estimates, or with an `order` all that could
    have at most that many exponentials. It then refines starts near the best fit, such as those
    with one mode more or fewer. It moves to the first that makes progress, and ends when none does.
    """
    sizes = _allowed_sizes(signals, order)
    constant = fit_outputs(signals, no_modes(signals), EXACT)
    if sizes[-1] == 0:
        return [constant]
    fits = {0: constant} if 0 in sizes else {}

    def refine_and_record(start: ModalFit) -> ModalFit:
        fit = refine(start)
        rival = fits.get(fit.modes.size, fit)
        fits[fit.modes.size] = min(rival, fit, key=_by_score)
        return fit

    starts = _hankel_starts(constant, sizes, every_size=order is not None)
    if order is None:
        count = 1 if starts[0].exact else 2
        # The other learners start from the fit without memory, so that is always wanted too.
        size = _memoryless_size(signals)
        starts = starts[:count] + [start for start in starts[count:] if start.modes.size == size]
    for start in starts:
        refine_and_record(start)

    while True:
        best = min(fits.values(), key=_by_score)
        for start in _nearby_starts(best, sizes):
            if start.modes.size in sizes and _is_progress(refine_and_record(start), best):
                break
        else:
            return sorted(fits.values(), key=_by_score)


def sector_models(signals: Signals, dimension: int, order: int | None) -> list[SectorModel]:
    """Models of several sizes for one sector of a system with `dimension` levels.

    With an `order`, the sizes are all that could have at most that many exponentials. Without one,
    they are those near the best score, and that without memory.
    """
    fits = _best_of_each_size(find_responses(signals, signals.noise), order)
    # A coarsely sampled curve passes for noise, which can hide a response. The white part of the
    # residuals is a better estimate of the noise.
    white_noise = fits[0].noise * np.sqrt(max(1 - fits[0].correlation, 0))
    revised = find_responses(signals, min(signals.noise, white_noise))
    if revised.rank > fits[0].signals.rank:
        fits = _best_of_each_size(revised, order)
    return [realise(fit, dimension) for fit in fits]


def best_within_order(
    candidates: Sequence[Sequence[SectorModel]], order: int
) -> tuple[SectorModel, ...]:
    """One of each sector's `candidates`, with the least misfit for at most `order` exponentials.

    This is a knapsack problem, solved by dynamic programming over the sectors. Among exact fits the
    lowest order wins. If no combination is within `order`, the one of lowest order is returned.
    """

    def misfit(models: Sequence[SectorModel]) -> float:
        return sum(max(model.fit.squares, model.fit.signals.count * EXACT**2) for model in models)

    best_by_order: dict[int, tuple[SectorModel, ...]] = {0: ()}
    for sector_candidates in candidates:
        extended = [
            (used + model.order, (*models, model))
            for used, models in best_by_order.items()
            for model in sector_candidates
        ]
        # Of the entries for one order the dictionary keeps the last, which has the least misfit.
        best_by_order = dict(sorted(extended, key=lambda entry: misfit(entry[1]), reverse=True))
    limit = max(order, min(best_by_order))
    return min((best_by_order[used] for used in sorted(best_by_order) if used <= limit), key=misfit)
