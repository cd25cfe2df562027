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
        if dimension != 2:
            raise InputError(
                f"A noise spectrum describes a qubit, but the data have {dimension} levels. Use "
                "ansatz='bath' or ansatz='exponential'."
            )

    def worth_trying(self, search: Search) -> bool:
        guide = search.hints.guide
        if guide is None:
            # For runs it is the cheapest model with memory, so it is tried even if none is needed.
            return 2 * _closed_form_part(search.observations).count > search.observations.count
        return only_dephases(guide.model) and not search.settled()

    def trials(self, search: Search) -> list[Trial]:
        """Fit a power law and its alternatives, and add parts for as long as the score improves."""
        observations = _closed_form_part(search.observations)
        power_law = _first_power_law(search, observations)
        if search.contested and 2 * power_law.on(search.observations).work > search.budget:
            raise OverBudgetError  # for the runs that have no closed form
        if isinstance(observations, RunObservations):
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
            if min(trials, key=by_score) is best or search.adequate(leader):
                break

        if observations is search.observations:
            return trials
        finalists = sorted(trials, key=by_score)[:2]
        return [search.converge(trial.on(search.observations)) for trial in finalists]

    def _allowed_parts(self, trial: Trial) -> list[str]:
        """The kinds of part of which the model may have one more. By default it may have two."""
        parts = _family_of(trial).parts
        asked = {"line": self.ansatz.lines, "fluctuator": self.ansatz.fluctuators}
        limits = {part: 2 if most is None else most for part, most in asked.items()}
        return [part for part, most in limits.items() if parts.count(part) < most]


def _family_of(trial: Trial) -> SpectrumFamily:
    assert isinstance(trial.family, SpectrumFamily)
    return trial.family


def _closed_form_part(observations: Observations) -> Observations:
    """The runs that are trains of π pulses, if there are enough to fit; otherwise all the data."""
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
    """
    names = family.names
    upper = np.where(np.strings.startswith(names, "log"), _LOGARITHM_LIMIT, np.inf)
    lower = np.where(np.isin(names, _NOT_NEGATIVE), 0.0, -upper)
    upper[names == "excited"] = 1
    if not parameters[0]:
        lower[0] = upper[0] = 0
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
    """
    guide = search.hints.lindblad or search.hints.guide
    assert guide is not None
    generator = guide.model.real_generator
    window = observations.times[-1]
    rate = max(-(generator[1, 1] + generator[2, 2]) / 2, 1 / window)
    if isinstance(observations, RunObservations):
        fastest = 10 * max(10, *map(total_angle, set(observations.ordered.steps)))
    else:
        fastest = 2 * len(observations.times) / (rate * window)
    slowest = 0.1 / (rate * window)
    grid = np.geomspace(slowest, fastest, max(round(2 * np.log10(fastest / slowest)) + 1, 3))
    family = SpectrumFamily(rate, grid, _STIFF)

    detuning = (generator[2, 1] - generator[1, 2]) / (2 * rate)
    relaxation = np.clip(-generator[3, 3] / rate, 0, 2)
    starts = []
    # The fringe may decay far faster than the echoes, which then set the rate.
    for static in (1, 30):
        parameters = np.zeros(family.size)
        parameters[:6] = detuning, relaxation, 0, 0.1, static, -0.5
        starts.append(_trial(search, observations, family, parameters, guide))
    detuned = search.converge(search.race(starts)[0])
    undetuned = _trial(
        search, observations, family, np.append(0, detuned.point.parameters[1:]), detuned
    )
    if undetuned.squares > 3 * detuned.squares + search.hints.squares:
        return detuned
    return min(detuned, search.converge(undetuned), key=by_score)


def _other_backgrounds(search: Search, trial: Trial, grid: Array) -> Iterator[Trial]:
    """The same lines and fluctuators as in `trial`, fitted on each of the other backgrounds.

    Those are a power law and a smooth spectrum on this `grid` of rates, a flat one with only white
    and quasi-static noise, and one Lorentzian on top of that.
    """
    family = _family_of(trial)
    observations = trial.objective.observations
    head, smooth, of_parts = np.split(trial.point.parameters, [5, 5 + len(family.grid)])
    line = smooth[:2] if len(smooth) else [-1, 0]  # the height and the slope of ln a_k
    for curvature in _BACKGROUNDS:
        other = replace(family, curvature=curvature, grid=grid if curvature else grid[:0])
        background = np.append(line, np.zeros(len(grid) - 2))[: len(other.grid)]
        parameters = np.concatenate([head, background, of_parts])
        start = _trial(search, observations, other, parameters, trial)
        if curvature != family.curvature:
            yield search.converge(start)
        if not curvature:
            lorentzians = list(_with_further_part(search, start, "Lorentzian"))
            yield search.converge(search.race(lorentzians)[0])


def _with_further_part(search: Search, trial: Trial, part: str) -> Iterator[Trial]:
    """Starts with one more `part`: lines where a scan finds them, or others on a grid of sizes."""
    family = _family_of(trial)
    observations = trial.objective.observations
    options = []
    if part != "line":
        # From slow and strong, which shows as a beat, to fast and weak, which shows as a decay.
        widths = (0.2, 1, 4)
        strengths = (1, 3) if part == "fluctuator" else (1,)
        options = [np.log([strength, width]) for strength in strengths for width in widths]
    elif isinstance(observations, RunObservations):
        for line in lines_left_by(trial, 4):  # a line and its odd harmonics look much alike
            sizes = np.array([2 * np.sqrt(line.strength), line.width]) / family.rate
            options.append(np.append(np.log(sizes), line.frequency / family.rate))
    else:  # free evolution shows only lines that are slow or broad
        options = [np.array([0, np.log(frequency / 2), frequency]) for frequency in (1, 3)]
    larger = replace(family, parts=(*family.parts, part))
    for values in options:
        yield _trial(search, observations, larger, np.append(trial.point.parameters, values), trial)
