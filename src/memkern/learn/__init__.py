"""From trajectories to a fitted model."""

from memkern.learn.api import fit
from memkern.learn.baselines import hankel_estimate, transfer_tensor_maps
from memkern.learn.optimise import Status
from memkern.learn.pade.seeds import transfer_tensor_kernel
from memkern.learn.residuals import ResidualCheck
from memkern.learn.result import Candidate, Fit
from memkern.learn.sweeps import Sweep, sweep

__all__ = [
    "Candidate",
    "Fit",
    "ResidualCheck",
    "Status",
    "Sweep",
    "fit",
    "hankel_estimate",
    "sweep",
    "transfer_tensor_kernel",
    "transfer_tensor_maps",
]
