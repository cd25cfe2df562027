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
    """The numbers of state variables that a fit may have, for at most `order` exponentials.

    The state variables are real: one for a decay and two for an oscillation. A model without memory
    has one for each measured coordinate, and each exponential in the kernel adds one. The `signals`
    are the series of one sector, a block of coordinates that evolves by itself, and `rank` counts
    their independent responses. A rotating sector is complex, so its sizes go in steps of two. In a
    driven sector one response is the constant that the trace feeds, which needs no variable.
    """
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

    A Hankel estimate takes damped modes from the singular vectors of a matrix of time-shifted data
    (Ho–Kalman), with no descent. The outputs are the modes' linear weights in the measured
    components. `sizes` are the allowed numbers of real state variables, and the score is the
    information criterion. The ridge is the penalty on amplitudes, which is as large as the noise.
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
    """Starts that might improve on the `best` fit so far, made one by one as they are needed.

    They are a new Hankel (Ho–Kalman) estimate if the data must be interpolated onto an even grid,
    then `best` with one damped mode fewer, and then with one more. `sizes` are the allowed numbers
    of real state variables. A fit is exact if its residuals are round-off.
    """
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

    The score is the information criterion. The data count as exact if the residuals are below
    `SMALL`, and a fit with fewer modes is spared the second test.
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

    The `signals` are the measured series, and are fitted by damped modes. A decay has one real
    state variable and an oscillation two. A Hankel estimate is a set of modes from the Ho–Kalman
    method, and the score is the information criterion. `order` limits the exponentials of the
    kernel.
    """
    sizes = _allowed_sizes(signals, order)
    constant = fit_outputs(signals, no_modes(signals), noise=EXACT)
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

    A sector is a block of coordinates that evolves by itself, and `signals` are its measured
    series. Each model is a Volterra equation, and its size is its number of damped modes. The score
    is the information criterion. The trajectories are combinations of a few independent responses,
    and the search is repeated if the first fit's noise level reveals more of those.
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

    A sector is a block of coordinates that evolves by itself, so the sectors' misfits add, and so
    do their orders (the numbers of exponentials in their kernels). A misfit below round-off counts
    as round-off.
    """

    def misfit(models: Sequence[SectorModel]) -> float:
        return sum(max(model.fit.squares, model.fit.signals.count * EXACT**2) for model in models)

    # For each total order, the best choice of models for the sectors so far.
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
