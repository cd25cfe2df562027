"""The baths of a fitted model, with their uncertainty."""

from memkern.ansatz import BathModel
from memkern.errors import InputError
from memkern.learn.bath.findings import BathFindings, findings_of
from memkern.learn.result import Fit


def baths(fit: Fit) -> list[BathFindings]:
    """The spectra, peaks and temperature of each bath, the strongest first, with errors.

    They hold within the family of baths that was fitted. The data test a spectrum mostly near the
    system's own frequencies; far from those, it is the tail of a Lorentzian and no measurement.
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model, BathModel):
        raise InputError(f"This needs a fit whose model is a bath, not {fit!r}. Use ansatz='bath'.")
    return findings_of(fit._uncertainty)
