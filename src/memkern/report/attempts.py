"""The steps after a fit, of which any may fail without harm to the others."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from memkern.errors import FitError, InputError, SolverError, explain

Result = TypeVar("Result")


@dataclass
class Attempts:
    """Runs steps, and records why each one that failed is missing.

    Attributes
    ----------
    caught : tuple of exception types
        Any other is raised. If KeyboardInterrupt is among them, it skips all later steps.
    missing : dict
        The reason for each failure, by the name of the step.
    interrupted : bool
        Whether a KeyboardInterrupt was caught.
    """

    caught: tuple[type[BaseException], ...] = (FitError, InputError, SolverError)
    missing: dict[str, str] = field(default_factory=dict)
    interrupted: bool = False

    def run(self, name: str, step: Callable[[], Result]) -> Result | None:
        """The result of the step, or None if it failed."""
        try:
            if self.interrupted:
                raise KeyboardInterrupt
            return step()
        except self.caught as error:
            self.missing[name] = explain(error)
            self.interrupted = isinstance(error, KeyboardInterrupt)
            return None

    def messages(self) -> list[str]:
        """What is missing and why, in one message for each reason."""
        steps_by_reason: dict[str, list[str]] = {}
        for name, reason in self.missing.items():
            steps_by_reason.setdefault(reason, []).append(name)
        return [
            f"Missing: {', '.join(names)}. {reason}" for reason, names in steps_by_reason.items()
        ]
