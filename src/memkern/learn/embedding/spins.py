"""Fits of one or two spins ½, whose sharp and lasting memory a general ancilla seldom finds.

The factors in the random starts are arbitrary. They only spread them over the right range.
"""

import numpy as np

from memkern._checks import Array
from memkern.ansatz.spins import SpinFamily
from memkern.learn.embedding.starts import lindblad_objective
from memkern.learn.runs.lines import Line, lines_left_by
from memkern.learn.search import Search, by_score
from memkern.learn.trial import Choices, Trial

_STARTS = 3  # of each kind; about half of all starts reach the best minimum


def spin_trials(search: Search) -> list[Trial]:
    """Fits to runs of one spin, as a nucleus and as a defect, and of two spins if one is promising.

    One spin is promising if it removes at least half as much of the misfit of the Lindblad equation
    as the best model so far does.

    Runs are measurements after pulse sequences. A nucleus couples only to the qubit's σz (it is
    "secular"), while a defect can also exchange energy with it. Two spins are not tried if one is
    adequate, which means that no larger model could have a better information criterion.
    """
    memoryless = search.hints.lindblad
    assert memoryless is not None
    starts = _further_spin(
        search, SpinFamily(count=1, secular=True, rate=search.hints.rate), memoryless
    )
    starts += [_defect(search, memoryless) for _ in range(_STARTS)]
    single = search.converge(search.race(starts, cold=True)[0])

    least = min(trial.squares for trial in [single, *search.trials])
    promising = single.squares < (memoryless.squares + least) / 2
    if search.adequate(single) or not promising:
        return [single]
    assert isinstance(single.family, SpinFamily)
    family = SpinFamily(count=2, secular=single.family.secular, rate=search.hints.rate)
    finalists = search.race(_further_spin(search, family, single), finalists=2, cold=True)
    return [single, *sorted(map(search.converge, finalists), key=by_score)]


def _further_spin(search: Search, family: SpinFamily, smaller: Trial) -> list[Trial]:
    """Starts with one more spin than `smaller`: at lines in its residuals, and at random.

    `smaller` is the fit to enlarge, and `family` has one spin more. The lines are the peaks in the
    noise spectrum that would most improve that fit. The two kinds of start alternate.
    """
    starts = []
    lines = lines_left_by(smaller, _STARTS)
    for index in range(_STARTS):
        if index < len(lines):
            starts.append(_nucleus_at_line(search, family, smaller, lines[index]))
        starts.append(_nuclei_at_random(search, family, smaller))
    return starts


def _parameters_of_spin(family: SpinFamily, number: int) -> Array:
    """The indices of the parameters of spin 1 or 2.

    In order they are its frequency, the couplings of the qubit's σz across and along its field, any
    other couplings, its three jumps and its polarisation.
    """
    return np.flatnonzero(family.places == number)


def _inherited(search: Search, family: SpinFamily, smaller: Trial) -> Array:
    """Parameters of `family` with the frequencies and couplings of the `smaller` fit.

    All the others are small and random, because a jump or a coupling that starts at zero stays so.

    `smaller` has one spin fewer, or is a Lindblad equation, which gives only the qubit's detuning.
    The parameters (P,) are in units of ``family.rate``. ``family.places`` says which spin each
    belongs to, with 0 for the qubit, and ``family.dissipative`` marks the amplitudes of jumps.
    """
    # A jump's rate is its amplitude squared, so each starts at about 1/25 of the decay in the data.
    jump_size = np.sqrt(search.hints.decay / family.rate) / 5
    parameters = search.rng.normal(size=family.size) * np.where(family.dissipative, jump_size, 0.01)
    if isinstance(smaller.family, SpinFamily):
        kept = (family.places <= smaller.family.count) & ~family.dissipative
        parameters[kept] = smaller.point.parameters[~smaller.family.dissipative]
    else:
        # The generator acts on (trace, x, y, z), so this is its rotation about z.
        generator = smaller.model.real_generator
        parameters[0] = (generator[2, 1] - generator[1, 2]) / (2 * family.rate)  # the detuning
    return parameters


def _trial(search: Search, family: SpinFamily, parameters: Array, like: Trial) -> Trial:
    """A start at `parameters`, with the prepared states and the apparatus of `like`.

    A start is a candidate fit that has yet to descend, at the `parameters` (P,) of `family`. The
    apparatus is the errors of readout and pulses. The spins count as one ancilla of 2^count levels.
    """
    objective = lindblad_objective(search, family, family.dissipative)
    settings = Choices(ansatz="cp", ancilla=2**family.count, spins=family.count)
    return Trial(objective, objective.pack(parameters, like.point), family.describe(), settings)


def _nucleus_at_line(search: Search, family: SpinFamily, smaller: Trial, line: Line) -> Trial:
    """A start whose last spin makes this `line` in the noise spectrum, to second order.

    The other parameters come from `smaller`, the fit with one spin fewer. The spin's first three
    are its frequency and the couplings of the qubit's σz across and along its field. The line sets
    the first two, and says nothing of the third, which is drawn at random.
    """
    parameters = _inherited(search, family, smaller)
    across = 2 * np.sqrt(line.strength)
    along = across * search.rng.uniform(0, 0.5)
    spin = _parameters_of_spin(family, family.count)
    parameters[spin[:3]] = np.array([line.frequency, across, along]) / family.rate
    return _trial(search, family, parameters, smaller)


def _nuclei_at_random(search: Search, family: SpinFamily, smaller: Trial) -> Trial:
    """A start whose spins all precess at one random frequency, as nuclei of one species do.

    Their couplings have random directions, and together explain about the decay that is seen.

    The other parameters come from `smaller`, the fit with one spin fewer. Each spin's first three
    are its frequency and the couplings of the qubit's σz across and along its field, in units of
    the typical rate of the data.
    """
    parameters = _inherited(search, family, smaller)
    frequency = np.exp(search.rng.uniform(-1, 0.5))
    for number in range(1, family.count + 1):
        sizes = search.rng.uniform(0.3, 1, 2) * np.sqrt(
            search.hints.decay / family.rate / family.count
        )
        parameters[_parameters_of_spin(family, number)[:3]] = frequency, *sizes
    return _trial(search, family, parameters, smaller)


def _defect(search: Search, memoryless: Trial) -> Trial:
    """A start with one cold, decaying spin near the qubit's frequency, which takes its energy.

    The qubit's detuning, parameter 0, comes from the Lindblad fit `memoryless`. `spin` indexes the
    spin's parameters: its frequency, eight couplings, the jumps of loss, gain and dephasing, and an
    angle whose sine is its polarisation. `scale` is the amplitude of a jump that has the decay rate
    seen in the data.
    """
    family = SpinFamily(count=1, secular=False, rate=search.hints.rate)
    parameters = _inherited(search, family, memoryless)
    spin = _parameters_of_spin(family, 1)
    scale = np.sqrt(search.hints.decay / family.rate)
    parameters[spin[0]] = parameters[0] + search.rng.normal() * scale / 2
    parameters[spin[[3, 8]]] = scale * search.rng.uniform(0.3, 1)  # σx σx + σy σy
    parameters[spin[-4]] = scale  # the jump that lowers it
    parameters[spin[-1]] = search.rng.uniform()  # its polarisation
    return _trial(search, family, parameters, memoryless)
