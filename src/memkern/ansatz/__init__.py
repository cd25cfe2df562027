"""The forms that a learned kernel can take."""

from memkern.ansatz.base import Family
from memkern.ansatz.bath.model import Bath, BathModel, Baths
from memkern.ansatz.embedding import Embedding, LindbladModel
from memkern.ansatz.exponential import Exponential, ExponentialModel
from memkern.ansatz.pade.model import PadeModel, Rational
from memkern.ansatz.pade.options import Pade
from memkern.ansatz.spectrum.model import Spectrum, SpectrumModel
from memkern.ansatz.structure import Structure

__all__ = [
    "Bath",
    "BathModel",
    "Baths",
    "Embedding",
    "Exponential",
    "ExponentialModel",
    "Family",
    "LindbladModel",
    "Pade",
    "PadeModel",
    "Rational",
    "Spectrum",
    "SpectrumModel",
    "Structure",
]
