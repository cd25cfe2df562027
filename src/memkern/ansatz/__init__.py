"""The forms that a learned kernel can take."""

from memkern.ansatz.base import Family
from memkern.ansatz.structure import Structure

__all__ = [
    "Family",
    "Structure",
]
