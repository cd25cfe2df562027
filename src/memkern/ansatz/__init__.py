"""The forms that a learned kernel can take."""

from memkern.ansatz.base import Family
from memkern.ansatz.exponential import Exponential, ExponentialModel
from memkern.ansatz.structure import Structure

__all__ = [
    "Exponential",
    "ExponentialModel",
    "Family",
    "Structure",
]
