"""The steps after a fit, of which any may fail without harm to the others."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from memkern.errors import FitError, InputError, SolverError, explain

Result = TypeVar("Result")


@dataclass
class Attempts:
    """Runs steps, and records why each one that failed is missing.

    Attributes
    ----------
    forgiven : tuple of exception types
        Any other is raised. If KeyboardInterrupt is among them, it skips all later steps.
    executor : Executor or None
        Where :meth:`start` sends its steps.
    missing : dict
        The reason, by the name of the step.
    """

    forgiven: tuple[type[BaseException], ...] = (FitError, InputError, SolverError)
    executor: Executor | None = None
    missing: dict[str, str] = field(default_factory=dict)
    interrupted: bool = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Attempts, ()  # a worker needs no record, and an executor cannot be sent

    def account(self) -> list[str]:
        """What is missing and why, in one sentence for each reason."""
        names: dict[str, list[str]] = {}
        for name, reason in self.missing.items():
            names.setdefault(reason, []).append(name)
        return [f"Missing: {', '.join(some)}. {reason}" for reason, some in names.items()]

    def start(self, step: Callable[[], Result]) -> Callable[[], Result] | Future[Result]:
        """Set the step going if there is an executor. Pass what this returns to :meth:`run`."""
        if self.executor is not None and not self.interrupted:
            with suppress(Exception):  # what cannot be sent is done here
                return self.executor.submit(step)
        return step

    def run(self, name: str, step: Callable[[], Result] | Future[Result]) -> Result | None:
        """The result of the step, or None if it failed."""
        if self.interrupted and not (isinstance(step, Future) and step.done()):
            self.missing[name] = explain(KeyboardInterrupt())
            return None
        try:
            return step.result() if isinstance(step, Future) else step()
        except self.forgiven as error:
            self.missing[name] = explain(error)
            self.interrupted |= isinstance(error, KeyboardInterrupt)
            return None
