"""The steps after a fit, of which any may fail without harm to the others."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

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
    _started: dict[str, Future[Any]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Attempts, ()  # a worker needs no record, and an executor cannot be sent

    def account(self) -> list[str]:
        """What is missing and why, in one sentence for each reason."""
        names: dict[str, list[str]] = {}
        for name, reason in self.missing.items():
            names.setdefault(reason, []).append(name)
        return [f"Missing: {', '.join(some)}. {reason}" for reason, some in names.items()]

    def start(self, name: str, step: Callable[[], object]) -> None:
        """Set the step going, once, if there is an executor. :meth:`run` collects its result."""
        if self.executor is not None and not self.interrupted and name not in self._started:
            with suppress(Exception):  # what cannot be sent is done here
                self._started[name] = self.executor.submit(step)

    def run(self, name: str, step: Callable[[], Result]) -> Result | None:
        """The result of the step, or None if it failed."""
        started: Future[Result] | None = self._started.pop(name, None)
        if self.interrupted and not (started and started.done()):
            self.missing[name] = explain(KeyboardInterrupt())
            return None
        try:
            return step() if started is None else started.result()
        except self.forgiven as error:
            self.missing[name] = explain(error)
            self.interrupted |= isinstance(error, KeyboardInterrupt)
            return None
