"""From trajectories to a fitted model."""

from memkern.learn.api import fit
from memkern.learn.optimise import Status
from memkern.learn.pade_seeds import transfer_tensor_kernel
from memkern.learn.pade_sweep import Sweep, sweep
from memkern.learn.result import Candidate, Fit

__all__ = ["Candidate", "Fit", "Status", "Sweep", "fit", "sweep", "transfer_tensor_kernel"]
