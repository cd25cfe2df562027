"""The coherence times of a fitted qubit, with their standard errors."""

import math
from functools import cached_property, lru_cache, partial

import numpy as np

from memkern._checks import Array, as_count
from memkern._parallel import one_thread
from memkern.ansatz.ensemble import Ensemble, Estimate, unrefined
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.probed import extrapolation_error
from memkern.ansatz.settings import Settings, coordinates
from memkern.data.sequence import cpmg
from memkern.learn.decays import HORIZON, Decay, Decays
from memkern.learn.fitted import FittedError

_UNKNOWN = FittedError(math.inf, math.inf, False)
_TIMES = 400  # on a logarithmic grid; interpolation then errs by about 1e-4 of a time
_EARLIEST = 1e-5  # of the window: the start of that grid, and the step of a derivative by time


class Coherence:
    """The coherence times of a qubit: ``fit.coherence``.

    Each is the time at which an envelope first falls to 1/e, relaxation included, in the data's
    unit. It is a :class:`~memkern.learn.FittedError`, with a ``value``, a standard ``error``, and
    ``determined``. That is False unless the data hold a suitable experiment, and give the time to
    better than a third. A time of which the model says nothing is infinite.

    A lone trace that oscillates is taken as a Ramsey fringe. One that does not is taken as a decay
    of the population if it is Z, a probability or a raw signal, and otherwise of the coherence.
    """

    def __init__(self, ensemble: Ensemble, decays: Decays) -> None:
        self._ensemble = ensemble.restricted(decays.accepts)
        self._decays = decays
        self._best = unrefined(ensemble.best)
        self._model = ensemble.best.model
        self._window = self._model.scope.window or 1.0
        self._train_times: dict[int, FittedError] = {}

    @cached_property
    def t1(self) -> FittedError:
        """The time in which the population relaxes."""
        return self._decay_time(self._decays.population, self._ensemble)

    @cached_property
    def t2_star(self) -> FittedError:
        """The decay time of the envelope of a Ramsey fringe."""
        return self._decay_time(self._decays.coherence, self._ensemble)

    @property
    def t2_echo(self) -> FittedError:
        """The decay time of a Hahn echo, as its total duration."""
        return self.t2(pulses=1)

    def t2(self, pulses: int = 1) -> FittedError:
        """The decay time under a CPMG train of so many ideal π pulses, as its total duration.

        With no pulses it is :attr:`t2_star`. If the train probes other frequencies than the data
        did, the error allows for that, as the band of :meth:`~memkern.Fit.noise_spectrum` does.
        """
        pulses = as_count(pulses, "pulses", 0)
        if not pulses:
            return self.t2_star
        if not self._model.scope.driven:  # free evolution does not tell what an echo undoes
            return _UNKNOWN
        if pulses not in self._train_times:
            ensemble = self._ensemble.restricted(lambda model: model._follows_pulses)
            self._train_times[pulses] = self._decay_time(partial(_train, pulses), ensemble, pulses)
        return self._train_times[pulses]

    @cached_property
    def detuning(self) -> FittedError:
        """The frequency of the Ramsey fringe, in cycles per unit of time.

        It is the mean over the time T2*. It is negative only if the data show its sign, and is not
        determined by an envelope without a fringe.
        """
        coherence = self._decays.coherence
        if coherence is None:
            return FittedError(0.0, math.inf, False)
        end = min(self.t2_star.value, self._window)
        step = _EARLIEST * HORIZON * end
        times = np.linspace(0, end, HORIZON)

        def frequency(estimate: Estimate) -> Array:
            before, after = coherence(np.append(times, times + step), estimate).reshape(2, -1)
            cycles = np.angle(np.vdot(before, after)) / (math.tau * step)
            return np.array(cycles if self._decays.signed else abs(cycles))

        value = float(frequency(self._best))
        error = float(self._ensemble.standard_error(frequency))
        # Without a sign, less than a quarter of a cycle cannot be told from a Gaussian envelope.
        has_fringe = value > max(3 * error, 1 / (4 * min(2 * end, self._window)))
        return FittedError(value, error, has_fringe or (self._decays.signed and error * end < 1))

    def _decay_time(self, decay: Decay | None, ensemble: Ensemble, pulses: int = 0) -> FittedError:
        """When |decay| first falls to 1/e of its start. The error is that of it, over its slope."""
        if decay is None:
            return _UNKNOWN

        def envelope(times: Array, estimate: Estimate) -> Array:
            sizes = np.abs(decay(np.append(0, times), estimate))
            return sizes[1:] / (sizes[0] or math.inf)

        # A Padé kernel may have poles beyond the window, and each further step is costly.
        horizon = HORIZON if isinstance(self._model, ExponentialModel) else 1
        times = self._window * np.geomspace(_EARLIEST, horizon, _TIMES)
        with one_thread():
            excess = envelope(times, self._best) - 1 / math.e
        after = int(np.argmax(excess < 0))
        if not after:
            return _UNKNOWN
        slope = (excess[after - 1] - excess[after]) / (times[after] - times[after - 1])
        time = float(times[after] + excess[after] / slope)
        error = ensemble.standard_error(partial(envelope, np.array(time))).item()
        if pulses and (probed := self._model.scope.probed):
            # The envelope is exp(−χ) with χ = 1, of which all but the relaxation scales with S.
            dephasing = 1 + self._model.real_generator[3, 3] * time / 2
            spread = extrapolation_error(np.array(math.pi * pulses / time), probed)
            error = math.hypot(error, dephasing * spread / math.e)
        error = float(error / slope)
        return FittedError(time, error, 3 * error < time)

    def limits(self, pulses: int = 0) -> dict[str, float]:
        """What limits ``t2(pulses)``: the fraction of the decay's exponent from each cause.

        The causes are ``"relaxation"``, ``"white noise"`` and ``"slow noise"``, which is all
        frequency noise with memory. Causes that the fit cannot tell apart share one entry. The
        result is empty if the time is not determined, or if nothing can be told apart.
        """
        t2 = self.t2(pulses)
        fractions = {}
        if t2.determined and self.t1.determined:
            fractions["relaxation"] = min(t2.value / (2 * self.t1.value), 1.0)
        rest = "dephasing"
        if t2.determined and self._model.scope.probed:
            without_memory = -t2.value * np.trace(self._model.real_generator[1:3, 1:3]) / 2
            relaxation = sum(fractions.values())
            name = "white noise" if fractions else "relaxation and white noise"
            fractions[name] = float(np.clip(without_memory, relaxation, 1) - relaxation)
            rest = "slow noise"
        return fractions and fractions | {rest: max(1 - sum(fractions.values()), 0.0)}

    def _determined(self) -> dict[str, FittedError]:
        """Those of the three times and the detuning that the data determine, by their names."""
        values = {name: getattr(self, name) for name in ("t1", "t2_star", "t2_echo", "detuning")}
        return {name: fitted for name, fitted in values.items() if fitted.determined}

    def __repr__(self) -> str:
        texts = [f"{name} = {fitted.text()}" for name, fitted in self._determined().items()]
        return f"<Coherence: {', '.join(texts) or 'not determined'}>"


def _train(pulses: int, times: Array, estimate: Estimate) -> Array:
    """The coherence (N,) after CPMG trains of these total `times`, from |+>."""
    settings = _train_settings(pulses, tuple(times.tolist()))
    return settings.of_model(estimate.model, coordinates(np.eye(1, 3)))


@lru_cache(maxsize=4)  # every model of an ensemble is asked for the same trains
def _train_settings(pulses: int, times: tuple[float, ...]) -> Settings:
    zeros = np.zeros(len(times), int)
    return Settings([cpmg(pulses, time) for time in times], zeros, zeros)
