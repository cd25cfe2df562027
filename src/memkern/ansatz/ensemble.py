"""Confidence bands on any function of a fitted model.

The uncertainty of a fit is kept as an ensemble of models, so it needs neither the data nor any
derivative. Each plausible model k has a weight w_k, an estimate θ_k, and copies of that estimate
displaced by a small number h_kj of standard deviations along each independent direction j of its
posterior. The expected squared error of a quantity q, computed at the best estimate θ, is then

    Σ_k w_k [ (q(θ_k) − q(θ))² + Σ_j ((q(θ_kj) − q(θ_k)) / h_kj)² ].

The terms of this sum, before they are squared, are called the deviations of q. To put a band on any
quantity, write it as a function of an :class:`Estimate`::

    ensemble.band(lambda estimate: estimate.model.real_kernel(lags))
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from memkern._checks import Array, as_array, as_count, as_times
from memkern._document import encode
from memkern._parallel import one_thread
from memkern.ansatz import advice
from memkern.ansatz.probed import (
    MarkovianQubit,
    extrapolation_error,
    noise_sensitivity,
    probe_frequencies,
)
from memkern.ansatz.settings import Settings
from memkern.ansatz.spectrum.model import frequency_noise_of, has_frequency_noise
from memkern.band import LEVEL, Band
from memkern.data.runs import Runs
from memkern.data.sequence import Steps, has_pulses, interrupts, parse, to_text
from memkern.errors import InputError, PoleWarning, SolverError
from memkern.model import Model
from memkern.quantum import from_coordinates, to_coordinates
from memkern.quantum.states import as_states

# The deviation that stands for an overflow. It exceeds any meaningful value in any unit, and its
# fourth power, which the choice of runs computes, is still finite.
_UNBOUNDED = 1e50
_LEAST_NOISE = 1e-9  # times 1/window; a spectrum that no experiment could tell from zero
_RECURRENCES = 8  # past states; so many sample the range of an oscillation well enough


@dataclass(frozen=True, eq=False)
class Estimate:
    """Values for all the unknowns of a fit. A model file keeps only the model.

    Attributes
    ----------
    model : Model
    apparatus : (R,) array
        The errors of readout or of pulses. Zero is an ideal apparatus.
    initial : (K, d²) array
        The coordinates of the prepared states.
    """

    model: Model
    apparatus: Array = field(default_factory=partial(np.zeros, 0))
    initial: Array = field(default_factory=partial(np.zeros, 0))


Quantity = Callable[[Estimate], Array]
"""Any smooth function of the unknowns. Its values are arrays of one shape."""


@dataclass(frozen=True, eq=False)
class Member:
    """One plausible model, with the uncertainty that noise leaves in it.

    Attributes
    ----------
    weight : float
        The probability that this is the right model.
    estimate : Estimate
    nudged : sequence of (Estimate, float)
        The estimate displaced along each independent direction of its posterior, and the length of
        that displacement in standard deviations.
    """

    weight: float
    estimate: Estimate
    nudged: Sequence[tuple[Estimate, float]] = ()


def ideal_means(settings: Settings, intended: Array, estimate: Estimate) -> Array:
    """The expectation values (M,) of M settings, with ideal preparations, pulses and readout.

    `intended` (K, 4) holds the coordinates of the initial states to which the settings refer.
    """
    return settings.of_model(estimate.model, intended)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The uncertainty of a fit. It implements :class:`~memkern.band.Bands`.

    Attributes
    ----------
    best : Estimate
        The fit itself, on which every band is centred.
    members : sequence of Member
        The plausible models. That of the fit comes first.
    spare : int
        The number of measured values minus the number of unknowns that they determined.
    noise : float
        The standard error of one measured expectation value.
    recurrence_rate : float
        How fast the true state may depart from the forecast after the end of the data, towards
        states that it has had before; see :class:`_Recurrence`. Zero rules that out.
    measure : callable
        Gives the expectation values of runs, with the arguments of :func:`ideal_means`.
    """

    best: Estimate
    members: Sequence[Member]
    spare: int
    noise: float
    recurrence_rate: float = 0.0
    measure: Callable[[Settings, Array, Estimate], Array] = ideal_means

    def deviations(self, quantity: Quantity) -> Iterator[Array]:
        """Arrays shaped like the quantity, whose squares sum to its expected squared error.

        `quantity` maps an estimate of the unknowns to an array. Each member, a plausible model of
        weight w, yields √w times its difference from the best fit. It then yields √w times the
        change for one standard deviation along each direction of its posterior, from a copy that is
        nudged by `step` standard deviations.
        """
        # All values are taken at the truncation of the fit, so that they can be compared. The
        # recurrences are further members, in which the state revives after the end of the data.
        best_value = quantity(unrefined(self.best))
        for member in (*self._recurrences(), *self.members):
            scale = np.sqrt(member.weight)
            member_value = _evaluate(quantity, member.estimate, best_value.shape)
            yield _quotient(member_value, best_value, 1 / scale)
            for estimate, step in member.nudged:
                nudged_value = _evaluate(quantity, estimate, best_value.shape)
                yield _quotient(nudged_value, member_value, step / scale)

    def standard_error(self, quantity: Quantity) -> Array:
        """The root of the expected squared error of each entry of a real quantity."""
        with one_thread():
            return np.sqrt(sum(deviation**2 for deviation in self.deviations(quantity)))

    def band(
        self,
        quantity: Quantity,
        level: float = LEVEL,
        convert: Callable[[Array], Array] = np.asarray,
        further: Iterable[Array] = (),
    ) -> Band:
        """A pointwise confidence band on a quantity.

        `quantity` maps an estimate of the unknowns to an array. The band is its best value, plus or
        minus a quantile of Student's t times the standard error. The squared error is the sum of
        the squared deviations, which are the quantity's changes under each independent error.

        Parameters
        ----------
        level : float
            The probability with which the band should hold each true value.
        convert : callable
            A linear map from the quantity to the complex array that the user sees, such as from
            coordinates to density matrices. The band has limits on that array, and on the real
            part of the quantity.
        further : iterable of arrays
            More deviations, for errors that the ensemble does not show.
        """
        factor = self.coverage_factor(level)
        variance: Array | float = 0.0
        converted_variance: Array | float = 0.0  # of the real and of the imaginary parts
        with one_thread():
            for deviation in chain(self.deviations(quantity), further):
                converted = convert(deviation)
                variance += deviation.real**2
                converted_variance += np.array([converted.real, converted.imag]) ** 2
        value = quantity(self.best)
        real_half_width = factor * np.sqrt(variance)
        centre = convert(value)
        half_width, imaginary_half_width = factor * np.sqrt(converted_variance)
        if np.iscomplexobj(centre):
            half_width = half_width + 1j * imaginary_half_width
        return Band(
            centre=centre,
            lower=centre - half_width,
            upper=centre + half_width,
            real_centre=value.real,
            real_lower=value.real - real_half_width,
            real_upper=value.real + real_half_width,
            level=level,
        )

    def coverage_factor(self, level: float) -> float:
        """The half-width of a band in standard errors: a quantile of Student's t distribution."""
        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
        return float(stdtrit(self.spare, (1 + level) / 2))

    def restricted(self, accepts: Callable[[Model], bool]) -> Self:
        """The ensemble of the accepted models alone, for a quantity that the others do not have.

        If the remaining weights sum to less than one, they are scaled up to that.

        Each member is a plausible model with a weight, and with nudged copies that are displaced
        along its posterior. The allowance for revivals after the end of the data is dropped.
        """
        kept = [member for member in self.members if accepts(member.estimate.model)]
        total_weight = min(sum(member.weight for member in kept), 1.0)
        members = []
        for member in kept:
            # In a model file, a nudged model may be of another kind than the one it came from.
            nudged = [(moved, step) for moved, step in member.nudged if accepts(moved.model)]
            members.append(Member(member.weight / total_weight, member.estimate, nudged))
        return replace(self, members=members, recurrence_rate=0.0)

    def of_member(self, member: Member) -> Self:
        """The uncertainty if this one member were known to be the right model."""
        return replace(self, members=[replace(member, weight=1.0)], recurrence_rate=0.0)

    def without_rivals(self) -> Self:
        """The uncertainty from noise alone, for the parameters of the chosen model."""
        return self.of_member(self.members[0])

    def predict(self, rho0: ArrayLike | str, times: ArrayLike, level: float = LEVEL) -> Band:
        """A band on ``model.predict(rho0, times)``, for one initial state."""
        return self.evolution(self._one_state(rho0), times, level)

    def evolution(self, rho0: ArrayLike | str, times: ArrayLike, level: float) -> Band:
        """A band on ``model.predict(rho0, times)``, for one initial state or a stack of them."""
        model = self.best.model
        model.predict(rho0, times)  # for its checks and warnings
        times = as_times(times)
        # The band is found for the real coordinates, and converted to density matrices.
        start = to_coordinates(as_states(rho0, model.dimension))
        return self.band(
            lambda estimate: np.inner(start, estimate.model.real_maps(times)),
            level,
            from_coordinates,
        )

    def after(self, rho0: ArrayLike | str, sequence: str, level: float = LEVEL) -> Band:
        """A band on ``model.after(rho0, sequence)``, for one initial state."""
        model = self.best.model
        state = self._one_state(rho0)
        model.after(state, sequence)  # for its checks and warnings
        start = to_coordinates(state[None])
        sequences = [parse(sequence, model.scope.time_unit)]

        def final_state(estimate: Estimate) -> Array:
            return estimate.model.real_after(start, sequences)[0]

        # This is the added error from noise at frequencies that the data did not probe.
        further = self._extrapolation(start, sequences)
        return self._for_sequences(sequences).band(final_state, level, from_coordinates, further)

    def noise_spectrum(self, w: ArrayLike, level: float = LEVEL) -> Band:
        """A band on the spectrum of the qubit's frequency noise, with positive limits.

        It is for S(ω) at the angular frequencies `w`, and holds each true value with the
        probability `level`. The error of the fit and that of extrapolating beyond the frequencies
        that the data probed add in quadrature in ln S.
        """
        model = self.best.model
        if not has_frequency_noise(model):
            raise InputError(
                "A spectrum of frequency noise needs a qubit whose environment couples to σz "
                f"alone, which this model ({model.describe()}) does not describe. For pure "
                "dephasing, fit with ansatz='spectrum'. Otherwise fit with ansatz='bath', and use "
                "memkern.analysis.baths."
            )
        w = as_array(w, "w", real=True)
        factor = self.coverage_factor(level)

        def spectrum(estimate: Estimate) -> Array:
            return frequency_noise_of(estimate.model).spectrum(w)

        error = self.restricted(has_frequency_noise).standard_error(spectrum)
        centre = np.maximum(spectrum(self.best), _LEAST_NOISE / (model.scope.window or 1.0))
        # The limits are those of ln S. If S is compatible with zero, the upper one is S + error.
        relative = factor * error / centre
        outside = factor * extrapolation_error(w, model.scope.probed)
        lower = centre * np.maximum(np.exp(-np.hypot(relative, outside)), _LEAST_NOISE)
        upper = centre * np.exp(np.hypot(np.log1p(relative), outside))
        return Band(centre, lower, upper, centre, lower, upper, level)

    def runs(self, plan: Runs, level: float = LEVEL) -> Band:
        """A band on the expectation value (M,) of each run in `plan`, cut off at ±1."""
        model = self.best.model
        centre = self.means(plan)
        model._start(plan.initial)  # warns of initial states that the data did not cover
        # Each of the D rows is the change of the M values under one independent error.
        deviations = self._run_deviations(plan)
        if model._follows_pulses:
            self._warn_if_undetermined(plan, deviations)
        half_width = self.coverage_factor(level) * np.linalg.norm(deviations, axis=0)
        limit = np.maximum(np.abs(centre), 1)  # a fitted readout may report a little more than 1
        lower = np.maximum(centre - half_width, -limit)
        upper = np.minimum(centre + half_width, limit)
        return Band(centre, lower, upper, centre, lower, upper, level)

    def means(self, plan: Runs) -> Array:
        """The expectation values (M,) that the best estimate gives for the runs in `plan`."""
        if self.best.model.dimension != 2:
            raise self.best.model._no_pulses()
        with one_thread(), np.errstate(over="ignore", invalid="ignore"):
            means = self._measurement(as_plan(plan))(self.best)
        if not np.isfinite(means).all():
            raise SolverError("The solution grows and overflows. Shorten the sequence.")
        return means

    def suggest(self, plan: Runs, count: int = 5) -> Runs:
        """The `count` runs whose measurement would most narrow the predictions for `plan`."""
        model = self.best.model
        if not model._follows_pulses:
            raise model._no_pulses()
        count = as_count(count, "count")
        return advice.suggest(self._run_deviations, as_plan(plan), model.scope, self.noise, count)

    def check(self, initial: Array, sequences: Sequence[Steps]) -> None:
        """Warn if the data leave open where M sequences take the coordinates `initial` (M, 4)."""
        unit = self.best.model.scope.time_unit
        texts = [to_text(steps, unit) for steps in sequences]
        # The final states are judged by the errors of measuring X, Y and Z after each sequence.
        plan = advice.tomography(texts, from_coordinates(initial), unit)
        self._warn_if_undetermined(plan, self._run_deviations(plan))

    def document(self) -> dict[str, object]:
        """The part of a model file that holds the ensemble.

        Each plausible model is stored with its weight, and with its nudged copies, which are
        displaced along its posterior by ``steps`` standard deviations. Copies that differ only in
        the apparatus or the prepared states are left out. ``spare`` is the number of residual
        degrees of freedom.
        """
        alternatives = []
        for member in self.members:
            model = member.estimate.model
            nudged = [
                (moved.model, step) for moved, step in member.nudged if moved.model is not model
            ]
            alternatives.append(
                {
                    "share": member.weight,
                    "model": _encoded(model),
                    "steps": [step for _, step in nudged],
                    "nudged": [_encoded(moved) for moved, _ in nudged],
                }
            )
        return {
            "spare": self.spare,
            "noise": self.noise,
            "recurrence_rate": self.recurrence_rate,
            "alternatives": alternatives,
        }

    def _recurrences(self) -> list[Member]:
        """Members of total weight one, which return to states from all over the data's window.

        They allow for a revival that no fitted model foresees. After the data end, each moves at
        the `recurrence_rate` from the best forecast to the map at one earlier time.
        """
        model = unrefined(self.best).model
        if not (self.recurrence_rate and model.scope.window):
            return []
        times = np.linspace(0, model.scope.window, _RECURRENCES, endpoint=False)
        models = [_Recurrence(model, past, self.recurrence_rate) for past in model.real_maps(times)]
        return [Member(1 / _RECURRENCES, replace(self.best, model=each)) for each in models]

    def _one_state(self, rho0: ArrayLike | str) -> Array:
        """`rho0` as one density matrix, (d, d)."""
        d = self.best.model.dimension
        states = as_states(rho0, d).reshape(-1, d, d)
        if len(states) > 1:
            raise InputError(
                f"A band takes one initial state at a time, but rho0 holds {len(states)}."
            )
        return states[0]

    def _measurement(self, plan: Runs) -> Quantity:
        """The expectation values (M,) of the runs in `plan`, as a function of the unknowns."""
        return partial(self.measure, *Settings.of_runs(plan, self.best.model.scope.time_unit))

    def _for_sequences(self, sequences: Sequence[Steps]) -> Self:
        """The ensemble with which to predict these sequences. Not all models can follow pulses."""
        if not any(map(has_pulses, sequences)):
            return self
        ensemble = self.restricted(lambda model: model._follows_pulses)
        # If the data had no pulses but a sequence has one in mid-evolution, an echo might undo all
        # of the decay. A qubit without noise then joins the plausible models.
        if self.best.model.scope.driven or not any(map(interrupts, sequences)):
            return ensemble
        return replace(ensemble, members=[*ensemble.members, self._noiseless_member()])

    def _noiseless_member(self) -> Member:
        """A qubit with the fitted Hamiltonian and no noise, for a fit to free evolution alone.

        Even an exponential decay may come from a static spread of frequencies, which an echo
        undoes in full. The weight makes the 95% band of a pulse sequence reach this qubit's result.
        """
        generator = self.best.model.real_generator
        rotation = np.zeros_like(generator)
        # The Hamiltonian gives the antisymmetric part of A on the Bloch vector.
        rotation[1:, 1:] = (generator - generator.T)[1:, 1:] / 2
        noiseless = replace(self.best, model=MarkovianQubit(rotation, dimension=2))
        return Member(1 / advice.STANDARD_ERRORS_95**2, noiseless)

    def _run_deviations(self, plan: Runs) -> Array:
        """The deviations (D, M) of the expectation values of the M runs in `plan`.

        Each row is the change of the M values under one independent error, so the squares in a
        column sum to that run's variance. The last row is for noise at frequencies that the data
        did not probe.
        """
        ensemble = self._for_sequences(plan.steps)
        with one_thread():
            deviations = np.array(list(ensemble.deviations(self._measurement(plan))))
        # A last member of this type is the noiseless qubit that allows for a perfect echo.
        if isinstance(ensemble.members[-1].estimate.model, MarkovianQubit):
            # Runs without a pulse in mid-evolution are determined by free evolution.
            deviations[-1] *= [interrupts(steps) for steps in plan.steps]
        sequences = plan.in_unit(self.best.model.scope.time_unit).steps
        further = self._extrapolation(to_coordinates(plan.initial), sequences)
        # The coordinates are (1, x, y, z)/√2, so axis a is measured as √2 times entry 1 + a.
        return np.vstack([deviations, np.sqrt(2) * further[np.arange(len(plan)), 1 + plan.axes]])

    def _extrapolation(self, initial: Array, sequences: Sequence[Steps]) -> Array:
        """The deviation (M, 4) of the final coordinates, from noise outside the probed range.

        It is their sensitivity to the size of the noise, times the standard deviation of ln S at
        the frequency of each sequence.

        S is the spectrum of the frequency noise, and the probed range holds the frequencies to
        which the data were sensitive. `initial` (M, 4) holds the coordinates before the M
        sequences.
        """
        model = self.best.model
        if model.scope.probed is None:
            return np.zeros_like(initial)
        spread = extrapolation_error(probe_frequencies(sequences), model.scope.probed)
        return spread[:, None] * noise_sensitivity(model, initial, sequences)

    def _warn_if_undetermined(self, plan: Runs, deviations: Array) -> None:
        advice.warn_if_undetermined(plan, deviations, self.best.model.scope, self.suggest)


class _Recurrence(Model):
    """A model that follows another until its data end at T, and then returns to an earlier state.

    A small environment, such as a few spins, gives back what the system has lost. Within the window
    it looks like damping, so no fitted model foresees the revival. The maps here are

        E(t) + f(t) (past − E(t)),  with f(t) = rate · (t − T) kept between 0 and 1,

    where E are the maps of `model`, and `past` (d², d²) is one of them from within the window.
    They stand for an unknown future and solve no equation, so A and B are those of `model`.
    """

    def __init__(self, model: Model, past: Array, rate: float) -> None:
        """Follow `model`, and after its data end move to the map `past` in the time 1/`rate`."""
        self.model = model
        self.past = past
        self.rate = rate
        self.dimension = model.dimension

    @property
    def real_generator(self) -> Array:
        return self.model.real_generator

    def real_kernel(self, lags: Array) -> Array:
        return self.model.real_kernel(lags)

    def real_maps(self, times: Array) -> Array:
        # After the data end at T = window, the maps move linearly to the earlier map `past`.
        maps = self.model.real_maps(times)
        fraction = np.clip(self.rate * (times - self.model.scope.window), 0, 1)
        return maps + fraction[:, None, None] * (self.past - maps)

    def describe(self) -> str:
        return "a recurrence"

    def fields(self) -> dict[str, Any]:
        return vars(self)


def unrefined(estimate: Estimate) -> Estimate:
    """The estimate with a model that predicts at the truncation with which it was fitted.

    Converging each prediction of each model in an ensemble would take many times as long.
    """
    return replace(estimate, model=estimate.model._rough())


def _evaluate(quantity: Quantity, estimate: Estimate, shape: tuple[int, ...]) -> Array:
    """The quantity at one estimate of the ensemble, or infinities if that model overflows."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", PoleWarning)  # the best estimate has given it already
        try:
            return quantity(unrefined(estimate))
        except SolverError:
            return np.full(shape, np.inf)


def _quotient(value: Array, reference: Array, step: float) -> Array:
    """(value − reference) / step, with a huge finite number wherever that overflows."""
    with np.errstate(all="ignore"):
        quotient = (value - reference) / step
    return np.where(np.abs(quotient) < _UNBOUNDED, quotient, _UNBOUNDED)


def _encoded(model: Model) -> dict[str, object]:
    """The kind and the fields of a model, as plain values for JSON."""
    fields = {name: encode(value) for name, value in model.fields().items()}
    return {"kind": model.kind, "fields": fields}


def as_plan(plan: Runs) -> Runs:
    """Return `plan`, or raise an error if it is not :class:`~memkern.Runs`."""
    if not isinstance(plan, Runs):
        raise InputError(
            f"plan must be Runs, such as memkern.Runs(['2 X180 2'], initial='+', basis='X'), but "
            f"is {type(plan).__name__}. For a state over time, use fit.model.predict."
        )
    return plan
