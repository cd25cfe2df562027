"""Figures and tables in one style, and one-call figures of a fit."""

from memkern.plot.driven import driven_kernel, predictions, run_residuals, runs
from memkern.plot.models import kernel, modes, positivity
from memkern.plot.spectra import bath, noise_spectrum
from memkern.plot.states import forecast, markov_comparison, residuals, trajectories
from memkern.plot.style import COLOURS, GREY, INK, MARKERS, style_context, use_style
from memkern.plot.tables import Table, number

__all__ = [
    "COLOURS",
    "GREY",
    "INK",
    "MARKERS",
    "Table",
    "bath",
    "driven_kernel",
    "forecast",
    "kernel",
    "markov_comparison",
    "modes",
    "noise_spectrum",
    "number",
    "positivity",
    "predictions",
    "residuals",
    "run_residuals",
    "runs",
    "style_context",
    "trajectories",
    "use_style",
]
