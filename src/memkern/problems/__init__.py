"""The paper's four systems, each with its exact kernel and its settings as defaults."""

from memkern.problems.base import Problem
from memkern.problems.bath import Bath
from memkern.problems.born import Born
from memkern.problems.dephasing import Dephasing
from memkern.problems.jaynes_cummings import JaynesCummings
from memkern.problems.rabi import Rabi

__all__ = [
    "Bath",
    "Born",
    "Dephasing",
    "JaynesCummings",
    "Problem",
    "Rabi",
]
