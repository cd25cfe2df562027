"""From data to a fitted model. The book's page "Inside memkern" is a guide to this package."""

from memkern.learn.api import fit
from memkern.learn.baselines import hankel_estimate, transfer_tensor_maps
from memkern.learn.cautions import Caution
from memkern.learn.coherence import Coherence
from memkern.learn.faults.excluded import Excluded
from memkern.learn.faults.verdict import Explanation, Memory
from memkern.learn.fitted import FittedError
from memkern.learn.optimise import Status
from memkern.learn.pade.seeds import transfer_tensor_kernel
from memkern.learn.ranking import Candidate
from memkern.learn.residuals import ResidualCheck
from memkern.learn.result import Fit
from memkern.learn.runs.result import Apparatus, RunFit
from memkern.learn.sweeps import Sweep, sweep

__all__ = [
    "Apparatus",
    "Candidate",
    "Caution",
    "Coherence",
    "Excluded",
    "Explanation",
    "Fit",
    "FittedError",
    "Memory",
    "ResidualCheck",
    "RunFit",
    "Status",
    "Sweep",
    "fit",
    "hankel_estimate",
    "sweep",
    "transfer_tensor_kernel",
    "transfer_tensor_maps",
]
