"""How far a fit can be trusted, and what its model says about memory."""

from memkern.analysis.frequency import FrequencyResponse, frequency_response
from memkern.analysis.identifiability import ErrorSplit, Sensitivity, project_kernel, sensitivity
from memkern.analysis.memory import Backflow, Divisibility, backflow, divisibility
from memkern.analysis.uncertainty import Band, Uncertainty, bootstrap, linearise

__all__ = [
    "Backflow",
    "Band",
    "Divisibility",
    "ErrorSplit",
    "FrequencyResponse",
    "Sensitivity",
    "Uncertainty",
    "backflow",
    "bootstrap",
    "divisibility",
    "frequency_response",
    "linearise",
    "project_kernel",
    "sensitivity",
]
