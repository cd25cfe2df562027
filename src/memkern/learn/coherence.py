"""The coherence times of a fitted qubit, with their standard errors."""

import math
from functools import cached_property, partial

import numpy as np

from memkern._checks import Array, as_count
from memkern.ansatz.ensemble import Ensemble, Estimate, unrefined
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.probed import extrapolation_error
from memkern.data.sequence import cpmg
from memkern.learn.decays import HORIZON, Decay, Decays
from memkern.learn.fitted import FittedError

_UNKNOWN = FittedError(math.inf, math.inf, False)
_ONE_OVER_E = 1 / math.e
_TIMES = 400  # on a logarithmic grid; interpolation then errs by about 1e-4 of a time
_PHASES = 10  # times over which the frequency of a fringe is averaged; it varies slowly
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
        """Take the plausible models of a fit, and the curves from which the times are read.

        Models for which those `decays` would mean something else are dropped from the `ensemble`.
        The best model predicts at the truncation with which it was fitted, to save time.
        """
        self._ensemble = ensemble.restricted(decays.accepts)
        self._decays = decays
        self._best = unrefined(ensemble.best)
        self._model = ensemble.best.model
        self._window = self._model.scope.window or 1.0

    @cached_property
    def t1(self) -> FittedError:
        """The time in which the population relaxes."""
        # Rival models agree on this decay, but not on its baseline long after the data end.
        return self._decay_time(self._decays.population, self._ensemble.without_rivals())

    @cached_property
    def t2_star(self) -> FittedError:
        """The decay time of the envelope of a Ramsey fringe."""
        return self._decay_time(self._decays.coherence, self._ensemble)

    @cached_property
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
        ensemble = self._ensemble.restricted(lambda model: model._follows_pulses)
        return self._decay_time(partial(_train, pulses), ensemble, pulses)

    @cached_property
    def detuning(self) -> FittedError:
        """The frequency of the Ramsey fringe, in cycles per unit of time.

        It is the mean over the time T2*. It is negative only if the data show its sign, and is not
        determined by an envelope without a fringe.
        """
        coherence = self._decays.coherence
        if coherence is None:
            return FittedError(value=0.0, error=math.inf, determined=False)
        end = min(self.t2_star.value, self._window)
        step = _EARLIEST * end
        times = np.linspace(0, end, _PHASES)

        def frequency(estimate: Estimate) -> Array:
            """The rate of the coherence c's phase: arg Σ c*(t) c(t + step) / (2π step)."""
            before, after = coherence(np.append(times, times + step), estimate).reshape(2, -1)
            cycles = np.angle(np.vdot(before, after)) / (math.tau * step)
            return np.array(cycles if self._decays.signed else abs(cycles))

        value = float(frequency(self._best))
        error = float(self._ensemble.standard_error(frequency))
        # Without a sign, under a radian within T2* cannot be told from a Gaussian envelope.
        has_fringe = value > max(3 * error, 1 / (math.tau * end))
        # A signed frequency is determined if its error amounts to under a cycle in that time.
        return FittedError(value, error, error * end < 1 if self._decays.signed else has_fringe)

    def _decay_time(self, decay: Decay | None, ensemble: Ensemble, pulses: int = 0) -> FittedError:
        """When the envelope first falls to 1/e. The error is the envelope's, over its slope.

        `decay` gives the curve whose modulus is the envelope, or is None if it was not measured.
        The crossing is interpolated on a logarithmic grid of times. The `ensemble` of plausible
        models gives the error of the envelope there. For a train of so many `pulses`, the error
        grows if the train senses noise outside the frequencies that the data probed.
        """
        if decay is None:
            return _UNKNOWN
        # A Padé kernel may have poles beyond the window, and each further step is costly.
        horizon = HORIZON if isinstance(self._model, ExponentialModel) else 1
        times = self._window * np.geomspace(_EARLIEST, horizon, _TIMES)
        excess = _envelope(decay, times, self._best) - _ONE_OVER_E
        before = np.argmax(excess < 0) - 1
        if before < 0:  # the envelope never crosses 1/e on the grid
            return _UNKNOWN
        slope = np.diff(excess)[before] / np.diff(times)[before]
        time = float(times[before] - excess[before] / slope)
        error = ensemble.standard_error(partial(_envelope, decay, time)).item()
        if pulses and (probed := self._model.scope.probed):
            # The train senses the spectrum S at ω = π · pulses / time, where ln S has the error
            # `spread`. The envelope is exp(−χ) with χ = 1, and χ is at most proportional to S.
            spread = extrapolation_error(math.pi * pulses / time, probed)
            error = math.hypot(error, spread * _ONE_OVER_E)
        error = float(error / -slope)
        return FittedError(time, error, determined=3 * error < time)

    def limits(self, pulses: int = 0) -> dict[str, float]:
        """What limits ``t2(pulses)``: the fraction of the decay's exponent from each cause.

        The causes are ``"relaxation"``, ``"white noise"`` and ``"slow noise"``, which is all
        frequency noise with memory. Causes that the fit cannot tell apart share one entry. The
        result is empty if the time is not determined, or if nothing can be told apart.
        """
        t2 = self.t2(pulses)
        model = self._model
        # At the time T2 the exponent is 1, so each cause's part of it is also its fraction.
        fractions: dict[str, float] = {}
        if not t2.determined:
            return fractions
        relaxation = 0.0
        if self.t1.determined:  # by itself, relaxation leaves the root of the population's envelope
            assert self._decays.population is not None
            population = _envelope(self._decays.population, t2.value, self._best).item()
            relaxation = fractions["relaxation"] = float(np.clip(np.log(population) / -2, 0, 1))
        # Without an echo, an exponential decay may as well come from a static spread.
        if not model.scope.probed or (model.kind == "lindblad" and not model.scope.driven):
            return fractions and fractions | {"dephasing": 1 - relaxation}
        # Coordinates 1 and 2 are X and Y. Their mean decay rate in the generator has no memory.
        rate = np.trace(model.real_generator[1:3, 1:3]) / -2
        without_memory = float(np.clip(rate * t2.value, relaxation, 1))
        white = "white noise" if fractions else "relaxation and white noise"
        return fractions | {white: without_memory - relaxation, "slow noise": 1 - without_memory}

    def _determined(self) -> dict[str, FittedError]:
        """Those of the three times and the detuning that the data determine, by their names."""
        values = {name: getattr(self, name) for name in ("t1", "t2_star", "t2_echo", "detuning")}
        return {name: fitted for name, fitted in values.items() if fitted.determined}

    def __repr__(self) -> str:
        texts = [f"{name} = {fitted.text()}" for name, fitted in self._determined().items()]
        return f"<Coherence: {', '.join(texts) or 'not determined'}>"


def _envelope(decay: Decay, times: Array | float, estimate: Estimate) -> Array:
    """The modulus of a decay at N `times`, as a fraction (N,) of that at t = 0."""
    start, later = np.split(np.abs(decay(np.append(0, times), estimate)), [1])
    return later / (start or math.inf)


def _train(pulses: int, times: Array, estimate: Estimate) -> Array:
    """The coherence (N,) after CPMG trains of these total `times`, from |+>."""
    initial = np.tile([1.0, 1.0, 0.0, 0.0], (len(times), 1))
    return estimate.model.real_after(initial, [cpmg(pulses, time) for time in times])[:, 1]
