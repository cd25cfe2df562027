"""The learners that :func:`memkern.fit` knows, and how its arguments choose among them."""

from dataclasses import fields, replace
from typing import Any

from memkern.ansatz import Baths, Embedding, Exponential, Pade, Spectrum
from memkern.errors import InputError
from memkern.learn.bath.learner import BathLearner
from memkern.learn.embedding.learner import EmbeddingLearner, MarkovLearner
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.observations import Observations, TrajectoryObservations
from memkern.learn.pade.learner import PadeLearner
from memkern.learn.search import Learner
from memkern.learn.spectrum import SpectrumLearner
from memkern.model import NO_PULSES

LEARNERS: dict[str, Learner] = {
    "exponential": ExponentialLearner(Exponential()),
    "cp": EmbeddingLearner(Embedding()),
    "markov": MarkovLearner(Embedding(ancilla=1)),
    "bath": BathLearner(Baths()),
    "spectrum": SpectrumLearner(Spectrum()),
    "pade": PadeLearner(Pade()),
}
"""Each name that ``ansatz=`` takes, with its learner at the default options."""

AUTOMATIC = ["exponential", "markov", "spectrum", "bath", "cp"]
"""The learners of the default fit, in their order. Each may take hints from the ones before it."""


def learners_for(ansatz: object, options: dict[str, object], pulses: bool = False) -> list[Learner]:
    """The learners that the `ansatz` and `options` of :func:`memkern.fit` ask for.

    With `pulses`, only those are returned that can fit runs with pulses.

    A learner is a method that fits one kind of model. `ansatz` is a name or an ansatz object, and
    `options` are the further keyword arguments of the fit. Raises InputError if none is left.
    """
    learners = _requested_learners(ansatz, options)
    able = [learner for learner in learners if learner.takes_pulses or not pulses]
    if not able:
        raise InputError(f"This ansatz cannot be fitted to runs with pulses. {NO_PULSES}")
    return able


def name_of(learner: Learner) -> str:
    """The name by which ``ansatz=`` asks for this kind of learner."""
    return next(name for name, known in LEARNERS.items() if type(known) is type(learner))


def guide_for(learner: Learner, observations: Observations) -> Learner | None:
    """The learner to run before `learner` for its hints alone, or None if it needs none.

    For trajectories that is the unconstrained sum of exponentials. For runs, to which those cannot
    be fitted, it is the Lindblad equation without memory.

    A learner is a fitting method, and its hints are estimates of the noise, the rates and the
    symmetry (`structure`), with a fit to start from. Runs are measurements after pulse sequences.
    An ancilla of one level means no memory, and so does a kernel of order 0.
    """
    structure = getattr(learner.ansatz, "structure", None)
    memoryless = getattr(learner.ansatz, "ancilla", None) == 1
    if not learner.needs_guide:
        return None
    if isinstance(observations, TrajectoryObservations):
        return ExponentialLearner(Exponential(order=0 if memoryless else None, structure=structure))
    if isinstance(learner, EmbeddingLearner):  # it begins with that equation by itself
        return None
    return MarkovLearner(Embedding(ancilla=1, structure=structure))


def _requested_learners(ansatz: object, options: dict[str, object]) -> list[Learner]:
    """The learners for `ansatz`, which is a name or an object from :mod:`memkern.ansatz`.

    A learner is a method that fits one kind of model, and `options` are the keyword arguments to
    set on it. The name "auto" gives all the learners of the default fit, each with the user's
    symmetry (`structure`) if it takes one. Anything else gives one learner, or raises InputError.
    """
    if isinstance(ansatz, str) and ansatz == "auto":
        # The default takes the options of the exponentials. An order asks for those alone.
        exponentials = _configured(LEARNERS["exponential"], options)
        if exponentials.ansatz.order is not None:
            return [exponentials]
        symmetry = {"structure": exponentials.ansatz.structure}
        learners = [LEARNERS[name] for name in AUTOMATIC]
        return [
            _configured(learner, symmetry) if hasattr(learner.ansatz, "structure") else learner
            for learner in learners
        ]
    if isinstance(ansatz, str) and ansatz in LEARNERS:
        return [_configured(LEARNERS[ansatz], options)]
    for learner in LEARNERS.values():
        if type(ansatz) is type(learner.ansatz):
            return [_configured(replace(learner, ansatz=ansatz), options)]
    raise InputError(
        f"ansatz must be one of auto, {', '.join(LEARNERS)}, or an object from memkern.ansatz, "
        f"but is {ansatz!r}."
    )


def _field_names(instance: Any) -> set[str]:
    return {field.name for field in fields(instance)}


def _configured(learner: Learner, options: dict[str, object]) -> Learner:
    """A copy of the learner with `options` set, each on the learner itself or on its ansatz.

    The learner (a fitting method) and its ansatz (the form of the model) are both dataclasses, and
    an option is the name of a field of either. Any other name raises InputError.
    """
    own_names = _field_names(learner) - {"ansatz"}
    ansatz_names = _field_names(learner.ansatz)
    known = own_names | ansatz_names
    if unknown := sorted(set(options) - known):
        raise InputError(
            f"This ansatz has no option {unknown[0]!r}. It takes {', '.join(sorted(known))}."
        )
    for_ansatz = {name: value for name, value in options.items() if name in ansatz_names}
    for_learner = {name: value for name, value in options.items() if name in own_names}
    return replace(learner, ansatz=replace(learner.ansatz, **for_ansatz), **for_learner)
