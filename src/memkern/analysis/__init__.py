"""How far a fit can be trusted, and what its model says about memory."""

from memkern.analysis.baseline import markov_baseline
from memkern.analysis.environment import baths
from memkern.analysis.frequency import FrequencyResponse, frequency_response
from memkern.analysis.identifiability import ErrorSplit, Sensitivity, project_kernel, sensitivity
from memkern.analysis.memory import Backflow, Divisibility, backflow, divisibility
from memkern.analysis.modes import Mode, kernel_modes, state_modes
from memkern.analysis.uncertainty import Band, Uncertainty, bootstrap, linearise
from memkern.learn.bath.findings import BathFindings, Peak

__all__ = [
    "Backflow",
    "Band",
    "BathFindings",
    "Divisibility",
    "ErrorSplit",
    "FrequencyResponse",
    "Mode",
    "Peak",
    "Sensitivity",
    "Uncertainty",
    "backflow",
    "baths",
    "bootstrap",
    "divisibility",
    "frequency_response",
    "kernel_modes",
    "linearise",
    "markov_baseline",
    "project_kernel",
    "sensitivity",
    "state_modes",
]
