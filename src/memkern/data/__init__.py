"""Trajectories, and the readers that make them from files."""

from memkern.data.reader import load
from memkern.data.trajectories import Trajectories

__all__ = ["Trajectories", "load"]
