"""The uncertainty of a model, in a form that needs neither its data nor its family."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from memkern._checks import Array, as_count, as_times
from memkern._document import encode
from memkern._parallel import one_thread
from memkern.ansatz import advice
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.settings import Settings, coordinates
from memkern.band import Band, check_level
from memkern.data.runs import BASES, Runs
from memkern.data.sequence import Steps, duration, has_pulses, interrupts, parse, to_text
from memkern.errors import InputError, PoleWarning, SolverError
from memkern.model import Model
from memkern.quantum import from_coordinates, to_coordinates
from memkern.quantum.states import as_states

_CHUNK = 4_000_000  # entries of the deviations that are held at once


@dataclass(frozen=True, eq=False)
class Alternative:
    """A model that may be the right one, and how far noise leaves it uncertain.

    Attributes
    ----------
    share : float
        Its weight among the alternatives.
    nudged : tuple of Model
        The model moved a little along each independent direction of its posterior.
    steps : array
        The length of each of those moves, in standard deviations.
    """

    share: float
    model: Model
    nudged: tuple[Model, ...]
    steps: Array

    def changes(self, settings: Settings, initial: Array, means: Array, rough: bool) -> Array:
        """One-sigma changes (D, M) of its `means`, for a model that can follow pulses."""
        model, pairs = self.model, zip(self.nudged, self.steps, strict=True)
        assert isinstance(model, ExponentialModel)
        # A model with a term added, to gauge truncation, says nothing about pulses.
        alike = [
            (one, step)
            for one, step in pairs
            if isinstance(one, type(model)) and one.system.shape == model.system.shape
        ]
        if not alike:
            return np.zeros((0, len(means)))
        if model.dephasing and all(one.dephasing for one, _ in alike) and settings.trains:
            return np.array(
                [(settings.of_model(one, initial) - means) / step for one, step in alike]
            )
        tangents = np.array([(one.system - model.system) / step for one, step in alike])
        return settings.slopes(
            model.system, tangents, initial, None, np.float32 if rough else np.float64
        )[0]


def noise_free_gap(model: ExponentialModel, settings: Settings, initial: Array) -> Array:
    """A deviation (M,) for what free evolution cannot show, whatever model is fitted to it.

    Even a plain exponential decay may come from a static spread of frequencies, which an echo
    undoes in full. So under pulses the band must reach as far as a qubit without any noise.
    """
    rotation = np.zeros((4, 4))
    rotation[1:, 1:] = (model.real_generator - model.real_generator.T)[1:, 1:] / 2
    gap = settings.means(rotation, initial) - settings.of_model(model, initial)
    return np.asarray(gap / 1.96 * [interrupts(steps) for steps in settings.sequences])


class Spread:
    """Implements :class:`~memkern.band.Bands` with the models that a fit found plausible."""

    def __init__(
        self, model: Model, alternatives: Sequence[Alternative], spare: int, noise: float
    ) -> None:
        self.model, self.alternatives = model, tuple(alternatives)
        self._latest: tuple[object, Array] = (None, np.zeros(0))
        self.spare = spare  # the number of values, less the unknowns that they determined
        self.noise = noise  # the standard error of one measured expectation value

    def predict(self, rho0: ArrayLike | str, times: ArrayLike, level: float = 0.95) -> Band:
        start, times = self._start(rho0), as_times(times)
        centre = to_coordinates(self.model.predict(rho0, times)).reshape(len(times), -1)
        directions = sum(len(one.nudged) + 1 for one in self.alternatives)
        pieces = min(1 + centre.size * directions // _CHUNK, len(times))
        reaches = [
            self._reach(self._waits(start, some), level) for some in np.array_split(times, pieces)
        ]
        reach, real_reach = map(np.concatenate, zip(*reaches, strict=True))
        return _band(centre, reach, real_reach, level)

    def after(self, rho0: ArrayLike | str, sequence: str, level: float = 0.95) -> Band:
        start, steps = self._start(rho0), parse(sequence, self.model.scope.time_unit)
        centre = to_coordinates(self.model.after(rho0, sequence)).ravel()
        if has_pulses(steps):
            found = self.deviations(self._plan(start[None], [steps]))
            deviations = np.pad(found / np.sqrt(2), ((0, 0), (1, 0)))
        else:
            deviations = self._waits(start, np.array([duration(steps)]))[:, 0]
        return _band(centre, *self._reach(deviations, level), level)

    def runs(self, plan: Runs, level: float = 0.95) -> Band:
        model, steps = self.model, as_plan(plan).steps_in(self.model.scope.time_unit)
        if model.dimension != 2:
            raise model._no_pulses()
        states = model.real_after(model._start(plan.initial), steps)
        centre = np.sqrt(2) * states[np.arange(len(plan)), 1 + plan.axes]
        if model.scope.driven or any(map(has_pulses, steps)):
            found = self.deviations(plan)
            advice.warn_if_undetermined(self.deviations, found, plan, model.scope, self.noise)
        else:
            bloch, starts = plan.preparations()
            times, which = np.unique([duration(one) for one in steps], return_inverse=True)
            each = np.array([self._waits(start, times) for start in coordinates(bloch)])
            found = np.sqrt(2) * each[starts, :, which, 1 + plan.axes].T
        return band_of_means(centre, found, self.spare, level)

    def suggest(self, plan: Runs, count: int = 5) -> Runs:
        if not self._follows_pulses(self.model):
            raise self.model._no_pulses()
        count = as_count(count, "count")
        return advice.suggest(self.deviations, as_plan(plan), self.model.scope, self.noise, count)

    def check(self, initial: Array, sequences: Sequence[Steps]) -> None:
        plan = self._plan(initial, sequences)
        found = self.deviations(plan)
        advice.warn_if_undetermined(self.deviations, found, plan, self.model.scope, self.noise)

    def deviations(self, plan: Runs, rough: bool = False) -> Array:
        """Rows (D, M) whose squares sum to the variance of each expectation value in `plan`."""
        # A band on a state asks for the same three runs as the check that went before it.
        key = plan.steps, plan.basis, plan.initial.tobytes(), plan.time_unit, rough
        if not rough and self._latest[0] == key:
            return self._latest[1]
        bloch, starts = plan.preparations()
        initial, model = coordinates(bloch), self.model
        settings = Settings(plan.steps_in(model.scope.time_unit), starts, plan.axes)
        assert isinstance(model, ExponentialModel)
        able = [one for one in self.alternatives if self._follows_pulses(one.model)]
        total = min(sum(one.share for one in able), 1.0)
        with one_thread(), np.errstate(over="ignore", invalid="ignore"):
            centre, rows = settings.of_model(model, initial), []
            for one in able:
                assert isinstance(one.model, ExponentialModel)
                own, weight = settings.of_model(one.model, initial), np.sqrt(one.share / total)
                rows.append([weight * (own - centre)])
                if not rough or one is able[0] or weight**2 > advice.MINOR_SHARE:
                    rows.append(weight * one.changes(settings, initial, own, rough))
            if not model.scope.driven:
                rows.append([noise_free_gap(model, settings, initial)])
        found = bounded(np.concatenate(rows))
        self._latest = self._latest if rough else (key, found)
        return found

    def document(self) -> dict[str, object]:
        def values(model: Model) -> dict[str, object]:
            return {"kind": model.kind, "fields": {k: encode(v) for k, v in model.fields().items()}}

        alternatives = [
            {
                "share": one.share,
                "model": None if one.model is self.model else values(one.model),
                "steps": one.steps.tolist(),
                "nudged": [values(nudged) for nudged in one.nudged],
            }
            for one in self.alternatives
        ]
        return {"spare": self.spare, "noise": self.noise, "alternatives": alternatives}

    @staticmethod
    def _follows_pulses(model: Model) -> bool:
        return model.controllable and model.dimension == 2

    def _start(self, rho0: ArrayLike | str) -> Array:
        return to_coordinates(as_one_state(rho0, self.model.dimension))

    def _plan(self, initial: Array, sequences: Sequence[Steps]) -> Runs:
        unit = self.model.scope.time_unit
        texts = np.repeat([to_text(steps, unit) for steps in sequences], 3)
        states = np.repeat(from_coordinates(initial), 3, axis=0)
        return Runs(texts, states, list(BASES) * len(sequences), time_unit=unit)

    def _waits(self, start: Array, times: Array) -> Array:
        """Deviations (D, N, d²) of the state after these waits."""

        def states(model: Model) -> Array:
            try:
                return np.asarray(model.real_maps(times) @ start)
            except SolverError:  # an alternative that overflows leaves everything open
                return np.full((len(times), len(start)), np.nan)

        with one_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore", PoleWarning)  # the model itself has given it
            centre, rows = states(self.model), []
            for one in self.alternatives:
                own, weight = states(one.model), np.sqrt(one.share)
                rows.append(weight * (own - centre))
                for nudged, step in zip(one.nudged, one.steps, strict=True):
                    rows.append(weight / step * (states(nudged) - own))
        return bounded(np.array(rows))

    def _reach(self, deviations: Array, level: float) -> tuple[Array, Array]:
        """The half-widths of the band on the entries of ρ, and on its coordinates."""
        factor = stdtrit(self.spare, (1 + check_level(level)) / 2)
        entries = from_coordinates(deviations)
        real, imaginary = (np.linalg.norm(part, axis=0) for part in (entries.real, entries.imag))
        return factor * (real + 1j * imaginary), factor * np.linalg.norm(deviations, axis=0)


def bounded(deviations: Array) -> Array:
    """The deviations with any that overflowed set to a size that no state can have."""
    return np.asarray(np.nan_to_num(deviations, nan=1e3).clip(-1e3, 1e3))


def finite_means(means: Array) -> Array:
    if not np.isfinite(means).all():
        raise SolverError("The solution grows and overflows. Shorten the sequence.")
    return means


def band_of_means(centre: Array, deviations: Array, spare: int, level: float) -> Band:
    """A band on expectation values, cut off where they end."""
    reach = stdtrit(spare, (1 + check_level(level)) / 2) * np.linalg.norm(deviations, axis=0)
    end = np.maximum(np.abs(centre), 1)
    limits = np.maximum(centre - reach, -end), np.minimum(centre + reach, end)
    return Band(centre, *limits, centre, *limits, level)


def as_plan(plan: Runs) -> Runs:
    if not isinstance(plan, Runs):
        raise InputError(
            f"plan must be Runs, such as memkern.Runs(['2 X180 2'], initial='+', basis='X'), but "
            f"is {type(plan).__name__}. For a state over time, use fit.model.predict."
        )
    return plan


def as_one_state(rho0: ArrayLike | str, dimension: int) -> Array:
    states = as_states(rho0, dimension).reshape(-1, dimension, dimension)
    if len(states) > 1:
        raise InputError(f"A band takes one initial state at a time, but rho0 holds {len(states)}.")
    return np.asarray(states[0])


def _band(centre: Array, reach: Array, real_reach: Array, level: float) -> Band:
    middle = from_coordinates(centre)
    limits = middle - reach, middle + reach
    return Band(middle, *limits, centre, centre - real_reach, centre + real_reach, level)
