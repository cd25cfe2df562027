"""The learner of noise spectra: a smooth background, and then lines and fluctuators as needed.

This is dynamical-decoupling noise spectroscopy, done as one fit of all the data. Free evolution and
trains of π pulses have a closed form, so the search runs on those, and takes milliseconds a step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from memkern._checks import Array
from memkern.ansatz.spectrum.family import SpectrumFamily
from memkern.ansatz.spectrum.model import Spectrum, only_dephases
from memkern.data.sequence import total_angle
from memkern.errors import InputError
from memkern.learn.objective import FitObjective
from memkern.learn.observations import Observations
from memkern.learn.runs.lines import lines_left_by
from memkern.learn.runs.observations import RunObservations
from memkern.learn.search import Learner, OverBudgetError, Search, by_score
from memkern.learn.thresholds import SMALL, STRONG
from memkern.learn.trial import Choices, Trial

# The backgrounds, by the width of their prior on the second differences of ln a_k, at two rates to
# a decade. The first lets the exponent drift by about 0.2 in a decade, and the second allows a
# knee.
_STIFF = 0.2
_BACKGROUNDS = {_STIFF: "power law", 1.0: "smooth", 0.0: "flat"}

# The widths of the other priors, in units of the rate of dephasing. A slope of zero is 1/f noise,
# and qubits are mostly cold. Those that are not listed are so wide that they do not matter.
_WIDTHS = {"excited": 0.3, "log_height": 1.0, "log_width": 4.0, "slope": 0.5, "curvature": 1.0}
_WIDE = 100.0
_NOT_NEGATIVE = ("relaxation", "excited", "white", "static")
_LOGARITHM_LIMIT = (
    12.0  # a part that is weaker, faster or slower than this has no effect of its own
)


@dataclass(frozen=True)
class SpectrumLearner(Learner):
    """Fits a qubit with relaxation, a detuning and frequency noise."""

    ansatz: Spectrum

    takes_pulses = True
    needs_guide = True

    def check(self, dimension: int) -> None:
        """Raise InputError unless the data, which have `dimension` levels, are those of a qubit."""
        if dimension != 2:
            raise InputError(
                f"A noise spectrum describes a qubit, but the data have {dimension} levels. Use "
                "ansatz='bath' or ansatz='exponential'."
            )

    def worth_trying(self, search: Search) -> bool:
        """Whether the default fit should try a noise spectrum.

        Free trajectories have a guide, an earlier fit by unconstrained exponentials. It must show
        dephasing as the only memory, and the search must not be settled by a model that fits
        already. Runs (measurements after pulse sequences) have no guide. Over half of them must be
        among those that the search would fit, which are normally the trains of π pulses.
        """
        guide = search.hints.guide
        if guide is None:
            # For runs it is the cheapest model with memory, so it is tried even if none is needed.
            return 2 * _closed_form_part(search.observations).count > search.observations.count
        return only_dephases(guide.model) and not search.settled()

    def trials(self, search: Search) -> list[Trial]:
        """Fit a power law and its alternatives, and add parts for as long as the score improves.

        The spectrum is a broad background (a power law, smooth, flat or Lorentzian) plus parts,
        each a spectral line or a two-level fluctuator. The score is the information criterion, and
        the lowest is best. The search uses the pulse sequences that have a closed form. If those
        are not all the data, only the two best fits are returned, refitted to everything.
        """
        observations = _closed_form_part(search.observations)
        power_law = _first_power_law(search, observations)
        # When other methods compete, give up unless two iterations on all the data are affordable.
        if search.contested and 2 * power_law.on(search.observations).work > search.budget:
            raise OverBudgetError  # for the runs that have no closed form
        if isinstance(observations, RunObservations):
            # Without all of X, Y and Z, later methods should not try a general bath or ancilla.
            lacks_an_axis = len(set(observations.runs.basis)) < 3
            search.hints = replace(search.hints, spectroscopy=lacks_an_axis)
        grid = _family_of(power_law).grid
        trials = [power_law, *_other_backgrounds(search, power_law, grid)]
        while search.budget > 0:
            best = min(trials, key=by_score)
            # The other backgrounds can imitate a broad part, so the search goes on from these two.
            stiff = [
                trial for trial in trials if trial.settings["background"] in ("power law", "flat")
            ]
            parent = min(stiff, key=by_score)
            # For each kind of part, the best of several starts that have one more of that kind.
            larger = [
                search.converge(search.race(starts)[0])
                for part in self._allowed_parts(parent)
                if (starts := list(_with_further_part(search, parent, part)))
            ]
            trials += larger
            leader = min(larger, key=by_score, default=parent)
            if leader.score >= parent.score:
                break
            trials += _other_backgrounds(search, leader, grid)
            # Stop if this round found no new best, or if no larger model could score better.
            if min(trials, key=by_score) is best or search.adequate(leader):
                break

        if observations is search.observations:
            return trials
        finalists = sorted(trials, key=by_score)[:2]
        return [search.converge(trial.on(search.observations)) for trial in finalists]

    def _allowed_parts(self, trial: Trial) -> list[str]:
        """The kinds of part of which the model may have one more. By default it may have two.

        A part is a spectral line or a two-level fluctuator, added to the background of the
        spectrum. `trial` is the present fit, and the user's ansatz may set the limit for each kind.
        """
        parts = _family_of(trial).parts
        asked = {"line": self.ansatz.lines, "fluctuator": self.ansatz.fluctuators}
        limits = {part: 2 if most is None else most for part, most in asked.items()}
        return [part for part, most in limits.items() if parts.count(part) < most]


def _family_of(trial: Trial) -> SpectrumFamily:
    assert isinstance(trial.family, SpectrumFamily)
    return trial.family


def _closed_form_part(observations: Observations) -> Observations:
    """The runs that are trains of π pulses, if there are enough to fit; otherwise all the data.

    A run is a measurement after a pulse sequence. For free evolution and trains of π pulses the
    decay follows from the spectrum in closed form, which is fast. Twelve such runs are enough.
    """
    if not isinstance(observations, RunObservations):
        return observations
    is_train = observations.settings.sorted.nearly_trains
    if is_train.all() or is_train.sum() < 12:
        return observations
    return observations.part(is_train)


def _trial(
    search: Search,
    observations: Observations,
    family: SpectrumFamily,
    parameters: Array,
    like: Trial,
) -> Trial:
    """A start at `parameters`, with the prepared states and the apparatus of `like`.

    A detuning of exactly zero is held there. The prior odds are 1 to 90 for memory of any kind, so
    that white noise is left to the Lindblad equation, which a flat spectrum contains. They are 1 to
    20 for a free shape and for each further part, which is the best of many starts.

    A start is a fit of `family` to the `observations` that has yet to descend. `parameters` (P,)
    are in the order of ``family.names``, with the detuning first. The apparatus is the errors of
    readout and pulses, and a part is a spectral line or a fluctuator. Each factor of 20 in the odds
    adds `STRONG` to the information criterion.
    """
    names = family.names
    upper = np.where(np.strings.startswith(names, "log"), _LOGARITHM_LIMIT, np.inf)
    lower = np.where(np.isin(names, _NOT_NEGATIVE), 0.0, -upper)
    upper[names == "excited"] = 1
    if not parameters[0]:
        lower[0] = upper[0] = 0
    # The standard deviations of the Gaussian priors on the parameters.
    widths = np.array([_WIDTHS.get(name, _WIDE) for name in names])
    noise = max(search.hints.noise, SMALL)
    objective = FitObjective(family, observations, noise, widths, limits=(lower, upper))
    parts = [part for part in family.parts if part != "Lorentzian"]
    background = "Lorentzian" if "Lorentzian" in family.parts else _BACKGROUNDS[family.curvature]
    choices = 1.5 + (background == "smooth") + len(parts)
    return Trial(
        objective,
        objective.pack(parameters, like.point),
        " + ".join([f"{background} spectrum", *parts]),
        Choices(ansatz="spectrum", background=background),
        prior_penalty=STRONG * choices,
    )


def _first_power_law(search: Search, observations: Observations) -> Trial:
    """The best power law, started from the detuning and the rates of a fit without memory.

    The grid of rates runs from a tenth of 1/window to well beyond what the densest train probes. A
    slow fringe can imitate a Gaussian envelope, so the fit is repeated with no detuning.

    The window is the last time in the data. The power law is a sum of Lorentzians, with the
    correlation Σ a_k exp(−γ_k|t|) on a grid of two rates γ_k to a decade. The parameters and the
    grid are in units of the earlier fit's dephasing rate 1/T₂, or of 1/window if that is larger.
    """
    guide = search.hints.lindblad or search.hints.guide
    assert guide is not None
    # The generator acts on (trace, x, y, z). Its diagonal holds −1/T₂ twice and then −1/T₁, and the
    # antisymmetric part of its xy block is the detuning.
    generator = guide.model.real_generator
    window = observations.times[-1]
    rate = max(-(generator[1, 1] + generator[2, 2]) / 2, 1 / window)
    if isinstance(observations, RunObservations):
        # A train whose pulses rotate by θ in all, in about one decay time, probes the frequency θ.
        fastest = 10 * max(10, *map(total_angle, set(observations.ordered.steps)))
    else:
        # Free evolution resolves rates up to about twice the sampling rate.
        fastest = 2 * len(observations.times) / (rate * window)
    slowest = 0.1 / (rate * window)
    grid = np.geomspace(slowest, fastest, max(round(2 * np.log10(fastest / slowest)) + 1, 3))
    family = SpectrumFamily(rate, grid, curvature=_STIFF)

    detuning = (generator[2, 1] - generator[1, 2]) / (2 * rate)
    relaxation = np.clip(-generator[3, 3] / rate, 0, 2)
    starts = []
    # The fringe may decay far faster than the echoes, which then set the rate.
    for static in (1, 30):
        parameters = np.zeros(family.size)
        excited = 0  # the population of the upper level in equilibrium
        white = 0.1  # the white noise, while `static` is the variance of the quasi-static noise
        log_height = -0.5  # of the power law, whose slope stays at zero, which is 1/f noise
        parameters[:6] = detuning, relaxation, excited, white, static, log_height
        starts.append(_trial(search, observations, family, parameters, guide))
    detuned = search.converge(search.race(starts)[0])
    # The detuning is parameter 0, and a start at exactly zero holds it there.
    undetuned = _trial(
        search, observations, family, np.append(0, detuned.point.parameters[1:]), detuned
    )
    # So much worse a start shows that the detuning is real, and is not worth a descent.
    if undetuned.squares > 3 * detuned.squares + search.hints.squares:
        return detuned
    return min(detuned, search.converge(undetuned), key=by_score)


def _other_backgrounds(search: Search, trial: Trial, grid: Array) -> Iterator[Trial]:
    """The same lines and fluctuators as in `trial`, fitted on each of the other backgrounds.

    Those are a power law and a smooth spectrum on this `grid` of rates, a flat one with only white
    and quasi-static noise, and one Lorentzian on top of that.

    The background is the broad part of the spectrum, with the correlation Σ a_k exp(−γ_k|t|) for
    the rates γ_k of the `grid` (K,). Its `curvature` is how far ln a_k may bend away from a
    straight line in ln γ_k, and zero stands for the flat background, which has no grid.
    """
    family = _family_of(trial)
    observations = trial.objective.observations
    # The first five parameters are the detuning, relaxation, excited population, and white and
    # static noise. Those of the background follow, and then those of the lines and fluctuators.
    head, smooth, of_parts = np.split(trial.point.parameters, [5, 5 + len(family.grid)])
    height_and_slope = smooth[:2] if len(smooth) else [-1, 0]  # of ln a_k
    for curvature in _BACKGROUNDS:
        other = replace(family, curvature=curvature, grid=grid if curvature else grid[:0])
        background = np.append(height_and_slope, np.zeros(len(grid) - 2))[: len(other.grid)]
        parameters = np.concatenate([head, background, of_parts])
        start = _trial(search, observations, other, parameters, trial)
        if curvature != family.curvature:
            yield search.converge(start)
        if not curvature:
            lorentzians = list(_with_further_part(search, start, "Lorentzian"))
            yield search.converge(search.race(lorentzians)[0])


def _with_further_part(search: Search, trial: Trial, part: str) -> Iterator[Trial]:
    """Starts with one more `part`: lines where a scan finds them, or others on a grid of sizes.

    `part` is "line", "fluctuator" or "Lorentzian", and is added to the spectrum of the fit `trial`.
    Each option holds its new parameters: ln(strength), ln(width) and, for a line, the frequency,
    all in units of the dephasing rate ``family.rate``. The scan looks for lines in the residuals of
    runs, which are measurements after pulse sequences.
    """
    family = _family_of(trial)
    observations = trial.objective.observations
    options = []
    if part != "line":
        # From slow and strong, which shows as a beat, to fast and weak, which shows as a decay.
        widths = (0.2, 1, 4)
        strengths = (1, 3) if part == "fluctuator" else (1,)
        options = [np.log([strength, width]) for strength in strengths for width in widths]
    elif isinstance(observations, RunObservations):
        for line in lines_left_by(trial, count=4):  # a line and its odd harmonics look much alike
            sizes = np.array([2 * np.sqrt(line.strength), line.width]) / family.rate
            options.append(np.append(np.log(sizes), line.frequency / family.rate))
    else:  # free evolution shows only lines that are slow or broad
        options = [np.array([0, np.log(frequency / 2), frequency]) for frequency in (1, 3)]
    larger = replace(family, parts=(*family.parts, part))
    for values in options:
        yield _trial(search, observations, larger, np.append(trial.point.parameters, values), trial)
