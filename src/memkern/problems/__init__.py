"""The paper's four systems, with their exact kernels and settings, and a qubit under pulses."""

from memkern.problems.base import Problem
from memkern.problems.bath import Bath
from memkern.problems.born import Born
from memkern.problems.dephasing import Dephasing
from memkern.problems.driven import SlowNoise
from memkern.problems.jaynes_cummings import JaynesCummings
from memkern.problems.rabi import Rabi

__all__ = [
    "Bath",
    "Born",
    "Dephasing",
    "JaynesCummings",
    "Problem",
    "Rabi",
    "SlowNoise",
]
