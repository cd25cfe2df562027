"""How far a fit can be trusted, and what its model says about memory."""

from memkern.analysis.frequency import FrequencyResponse, frequency_response
from memkern.analysis.identifiability import ErrorSplit, Sensitivity, project_kernel, sensitivity

__all__ = [
    "ErrorSplit",
    "FrequencyResponse",
    "Sensitivity",
    "frequency_response",
    "project_kernel",
    "sensitivity",
]
