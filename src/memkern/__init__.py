"""Learn the memory kernel of an open quantum system from its trajectories.

The state obeys ``dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds``. :func:`solve` goes from ``A`` and ``B`` to
trajectories, and :func:`fit` goes back. Names are imported on first use, which keeps
``import memkern`` light.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from memkern.data import Runs, Trajectories
    from memkern.errors import InputError, MemkernWarning
    from memkern.io.reader import load
    from memkern.learn import Fit, fit
    from memkern.model import Model
    from memkern.modelfile import load_model
    from memkern.solver import Solution, solve

__all__ = [
    "Fit",
    "InputError",
    "MemkernWarning",
    "Model",
    "Runs",
    "Solution",
    "Trajectories",
    "fit",
    "load",
    "load_model",
    "solve",
]

_HOMES = {
    "Fit": "learn",
    "InputError": "errors",
    "MemkernWarning": "errors",
    "Model": "model",
    "Runs": "data",
    "Solution": "solver",
    "Trajectories": "data",
    "fit": "learn",
    "load": "io.reader",
    "load_model": "modelfile",
    "solve": "solver",
}
_SUBPACKAGES = (
    "analysis",
    "ansatz",
    "data",
    "errors",
    "interop",
    "learn",
    "paper",
    "plot",
    "problems",
    "quantum",
    "report",
    "solver",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"memkern.{_HOMES[name]}"), name)
        return globals()[name]
    if name in _SUBPACKAGES:
        return import_module(f"memkern.{name}")
    raise AttributeError(f"module 'memkern' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
