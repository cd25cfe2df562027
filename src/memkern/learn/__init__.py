"""From trajectories to a fitted model."""

from memkern.learn.api import fit
from memkern.learn.optimise import Status
from memkern.learn.result import Candidate, Fit

__all__ = ["Candidate", "Fit", "Status", "fit"]
