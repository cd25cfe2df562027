"""The learners that :func:`memkern.fit` knows, and how its arguments choose among them."""

from dataclasses import fields, replace

from memkern.ansatz import Baths, Embedding, Exponential, Pade
from memkern.errors import InputError
from memkern.learn.bath.learner import BathLearner
from memkern.learn.embedding.learner import EmbeddingLearner, MarkovLearner
from memkern.learn.exponential.learner import ExponentialLearner
from memkern.learn.pade.learner import PadeLearner
from memkern.learn.search import Learner

LEARNERS: dict[str, Learner] = {
    "exponential": ExponentialLearner(Exponential()),
    "cp": EmbeddingLearner(Embedding()),
    "markov": MarkovLearner(Embedding(ancilla=1)),
    "bath": BathLearner(Baths()),
    "pade": PadeLearner(Pade()),
}
"""Each name that ``ansatz=`` takes, with its learner at the default options."""

AUTOMATIC = ["exponential", "markov", "cp", "bath", "cp"]
"""Those that compete in the default fit. Each may take hints from the ones before it.

An embedding has two turns, and takes one: before the baths if a symmetry makes it quick.
"""


def _names(instance: object) -> set[str]:
    return {field.name for field in fields(instance)}  # type: ignore[arg-type]


def _configured(learner: Learner, options: dict[str, object]) -> Learner:
    """The learner with `options` set, each on itself or on its ansatz."""
    own, inner = _names(learner) - {"ansatz"}, _names(learner.ansatz)
    if unknown := sorted(set(options) - own - inner):
        raise InputError(
            f"This ansatz has no option {unknown[0]!r}. It takes {', '.join(sorted(own | inner))}."
        )
    ansatz = replace(learner.ansatz, **{name: options[name] for name in inner & set(options)})
    return replace(learner, ansatz=ansatz, **{name: options[name] for name in own & set(options)})


def learners_for(ansatz: object, options: dict[str, object]) -> list[Learner]:
    """The learners that `ansatz` asks for, with their options set."""
    if isinstance(ansatz, str) and ansatz == "auto":
        # The default takes the options of the exponentials. An order asks for those alone.
        first = _configured(LEARNERS["exponential"], options)
        if first.ansatz.order is not None:
            return [first]
        structure = {"structure": first.ansatz.structure}
        return [
            _configured(learner, structure) if "structure" in _names(learner.ansatz) else learner
            for learner in map(LEARNERS.__getitem__, AUTOMATIC)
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
