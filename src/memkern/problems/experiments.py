"""The paper's four experiments: their settings, their data, their fits and what they measure.

Each of :func:`dephasing`, :func:`jaynes_cummings`, :func:`born` and :func:`rabi` returns the
paper's settings as an :class:`Experiment`, with any of its fields changed by keyword.

>>> outcome = jaynes_cummings(sampler="ball", seed=1).run()
>>> bool(outcome.risk < 2e-6)
True
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import memkern
from memkern._checks import Array, as_count
from memkern.ansatz.pade.model import PadeModel
from memkern.ansatz.pade.options import Pade, check_choice
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.pade.project import nearest_parameters
from memkern.learn.result import Fit
from memkern.learn.sweeps import Sweep, sweep
from memkern.problems.base import Method, Problem
from memkern.problems.born import Born
from memkern.problems.dephasing import Dephasing
from memkern.problems.jaynes_cummings import JaynesCummings
from memkern.problems.rabi import Rabi
from memkern.problems.scores import Scorer
from memkern.quantum import complete_states, from_real, named_state, sample_states, vec

__all__ = ["Experiment", "Outcome", "born", "dephasing", "jaynes_cummings", "rabi"]

_TRAINING, _HELD_OUT, _NOISE = range(3)


@dataclass(frozen=True, eq=False)
class Experiment:
    """A system, the data drawn from it, and the fit to be made.

    Attributes
    ----------
    problem : Problem
    ansatz : ~memkern.ansatz.Pade
    alpha : float
        The weight of the penalty.
    beta : float
        The fraction of the penalty that falls on the derivative of the kernel.
    states : int
        How many initial states to train on.
    held_out_states : int
        How many to test on.
    sampler : {"paper", "ball", "complete", "plus"}
        Where the states come from: :func:`memkern.quantum.sample_states`, the four states
        \\|0>, \\|1>, \\|+>, \\|+i> (tested on the ball), or \\|+> alone.
    seed : int
        The seed of the training states and of the noise. The held-out states are always the same.
    noise : float
        The standard deviation of Gaussian noise on each Bloch component of the training data, or
        for dephasing the amplitude of the paper's relative noise. Held-out data are clean. The
        states at t = 0 are always known exactly, as in the paper.
    data_method : {"exact", "crank-nicolson"}
        How the data are computed.
    """

    problem: Problem
    ansatz: Pade
    alpha: float
    beta: float
    states: int
    held_out_states: int
    sampler: str = "paper"
    seed: int = 0
    noise: float = 0.0
    data_method: Method = "exact"

    def __post_init__(self) -> None:
        check_choice(self.sampler, "sampler", ("paper", "ball", "complete", "plus"))

    def changed(self, *, order: int | tuple[int, int] | None = None, **fields: Any) -> "Experiment":
        """A copy with other values for fields of the experiment or of its ansatz.

        `order` is (q, r), or one number for both.
        """
        if order is not None:
            fields["q"], fields["r"] = order if isinstance(order, tuple) else (order, order)
        own = {name: fields.pop(name) for name in set(fields) & set(Pade.__dataclass_fields__)}
        if unknown := set(fields) - set(self.__dataclass_fields__):
            known = ["order", *self.__dataclass_fields__, *Pade.__dataclass_fields__]
            raise InputError(f"There is no setting {min(unknown)!r}. Use {', '.join(known)}.")
        return replace(self, ansatz=replace(fields.pop("ansatz", self.ansatz), **own), **fields)

    def _stream(self, purpose: int) -> np.random.SeedSequence:
        seed = 0 if purpose == _HELD_OUT else as_count(self.seed, "seed", 0)
        return np.random.SeedSequence([seed, purpose])

    def _draw(self, count: int, sampler: str, purpose: int) -> Array:
        if sampler == "plus":
            return named_state("+")[None]
        if sampler == "complete" and purpose == _TRAINING:
            return complete_states()
        sampler = "ball" if sampler == "complete" else sampler
        return sample_states(count, sampler, seed=self._stream(purpose))

    @cached_property
    def training(self) -> Trajectories:
        """The data that the fit sees."""
        problem, seed = self.problem, self._stream(_NOISE)
        if self.sampler == "plus" and isinstance(problem, Dephasing):
            return problem.corrupted(self.noise, seed, method=self.data_method)
        initial = self._draw(self.states, self.sampler, _TRAINING)
        data = problem.trajectories(initial, noise=self.noise, seed=seed, method=self.data_method)
        if not self.noise:
            return data
        states = data.states
        states[:, 0] = initial
        return Trajectories(data.times, states)

    def held_out(self, sampler: str | None = None) -> Trajectories:
        """Clean trajectories from other states, drawn like the training states or by `sampler`."""
        initial = self._draw(self.held_out_states, sampler or self.sampler, _HELD_OUT)
        return self.problem.trajectories(initial, method=self.data_method)

    def run(self, **options: Any) -> "Outcome":
        """Fit the training data. `options` go to :func:`memkern.fit`.

        As in the paper, no sample is set aside. The fit gives no warnings unless ``quiet=False``;
        it keeps them in ``undetermined`` and ``notes``.
        """
        given: dict[str, Any] = {"alpha": self.alpha, "beta": self.beta}
        given |= {"pin_initial": True, "quiet": True, "keep_all": True}
        return Outcome(self, memkern.fit(self.training, self.ansatz, **given | options))

    def sweep(self, *, executor: Executor | None = None, **options: Any) -> Sweep:
        """Fit at each α and β of the paper's grid; see :func:`memkern.learn.sweep`."""
        options = {"held_out": self.held_out(), "pin_initial": True, "keep_all": True, **options}
        return sweep(self.training, self.ansatz, executor=executor, **options)


@dataclass(frozen=True, eq=False)
class Outcome(Scorer):
    """An experiment's fit, and the values that the paper reports about it."""

    experiment: Experiment
    fit: Fit

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        """The experiment's system."""
        return self.experiment.problem

    @cached_property
    def held_out(self) -> Trajectories:
        """Unseen trajectories, drawn like the training data."""
        return self.experiment.held_out()

    @cached_property
    def maps(self) -> Array:
        """The fitted model's maps at ``problem.times``."""
        return self.fit.model.maps(self.problem.times)

    @property
    def _learned_kernel(self) -> Array:
        model = self.fit.model
        # A pole has already been reported by the fit, so it needs no second warning here.
        sample = model.samples if isinstance(model, PadeModel) else model.real_kernel
        return from_real(sample(self.problem.times))

    @cached_property
    def _held_out_states(self) -> Array:
        return vec(self.held_out.states)

    @property
    def loss(self) -> float:
        """∫ ‖data − fit‖² dt over all four entries of ρ, averaged over the training states."""
        return self.fit.loss

    @cached_property
    def ball_risk(self) -> float:
        """The loss on held-out states from the whole Bloch ball."""
        return self.loss_on(vec(self.experiment.held_out("ball").states))

    @cached_property
    def true_parameters(self) -> Array:
        """The exact A and B projected onto ``fit.family``, to set beside ``fit.parameters``."""
        return nearest_parameters(self.fit.family, self.problem.generator, self.problem.kernel)


def _paper_ansatz(degree: int, **fields: Any) -> Pade:
    return Pade(degree, degree, scheme="crank-nicolson", time_scale=1.0, **fields)


def dephasing(p: float = 1.0, **changes: Any) -> Experiment:
    """Test problem 1: one real [4/4] function, fitted without a penalty to the decay of \\|+>."""
    problem = Dephasing(p=p)
    ansatz = _paper_ansatz(4, structure="scalar", real=True, generator=problem.generator)
    settings = Experiment(problem, ansatz, 0.0, 1.0, 1, 1, "plus", data_method="crank-nicolson")
    return settings.changed(**changes)


def jaynes_cummings(**changes: Any) -> Experiment:
    """Test problem 2: a real b22 and a complex b33, both [3/3], on 12 states with A = 0 known."""
    problem = JaynesCummings()
    ansatz = _paper_ansatz(3, entries=("b22", "b33"), generator=problem.generator)
    return Experiment(problem, ansatz, 1e-6, 0.5, 12, 40).changed(**changes)


def born(**changes: Any) -> Experiment:
    """Test problem 3: a [3/3] parity block on 30 states, with a phase-covariant A learned too."""
    ansatz = _paper_ansatz(3, structure="parity", generator="phase-covariant")
    settings = Experiment(Born(), ansatz, 1e-4, 0.95, 30, 100, data_method="crank-nicolson")
    return settings.changed(**changes)


def rabi(**changes: Any) -> Experiment:
    """Test problem 4: a factored-pole [3/3] parity block on 10 states, with A known."""
    problem = Rabi()
    ansatz = _paper_ansatz(
        3, structure="parity", denominator="factored", generator=problem.generator
    )
    return Experiment(problem, ansatz, 1e-4, 1.0, 10, 40).changed(**changes)
