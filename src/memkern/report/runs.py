"""The report on a fit to runs with pulses."""

from functools import cached_property

import numpy as np

import memkern  # for memkern.plot, which loads Matplotlib only in a process that draws
from memkern._checks import as_times
from memkern._markup import folded, html_table, paragraph
from memkern.ansatz.exponential import ExponentialModel
from memkern.data.runs import Runs
from memkern.data.sequence import Repeat, Segment, to_text
from memkern.data.units import time_text
from memkern.learn.runs.result import RunFit
from memkern.report.assembly import Section
from memkern.report.page import Report, _figure

_TRAINS = (0, 1, 4, 16)  # the numbers of pulses that the forecast compares
_DURATIONS = 120


def _train(pulses: int, total: float, unit: str | None) -> str:
    """A CPMG train for |+>, which is a plain wait if there are no pulses."""
    gap = Segment(total / (2 * pulses or 1))
    period = (gap, Segment(0.0, (np.pi, 0.0, 0.0)), gap)
    return to_text((Repeat(period, pulses),) if pulses else (gap,), unit)


class RunReport(Report):
    """The findings on a fit to runs."""

    fit: RunFit

    def __init__(self, fit: RunFit, until: float | None, progress: bool | None = None) -> None:
        self.fit, self.progress = fit, progress
        self.window = float(fit.data.durations.max())
        self.end = 2 * self.window if until is None else float(as_times(until, "until")[0])

    def begin(self) -> None:
        """Nothing starts early: the verdict is quick, and the pictures have bands."""

    @cached_property
    def headlines(self) -> list[tuple[str, str]]:
        facts = self.attempts.run("the summary", self.fit._facts)
        if facts is None:
            return []
        known = dict(facts)
        known["Residuals"] += (
            ". They look like noise."
            if self.fit.check.fits
            else ". The model does not explain them."
        )
        elsewhere = ("Optimiser", "Choice", "Undetermined", "Caution")
        return [(key, text) for key, text in known.items() if key not in elsewhere]

    def _title(self) -> str:
        return "runs with pulses"

    def _gaps(self) -> list[str]:
        return [
            *self.fit.undetermined,
            f"No run is longer than {time_text(self.window, self.fit.data.time_unit)}. Later "
            "values are extrapolated.",
            "Other sequences may probe what these runs did not. Each prediction comes with its own "
            "band, and with a warning if the data leave it open.",
        ]

    def _sections(self) -> list[Section]:
        return [
            ("data", "Data and fit", self._data),
            ("residuals", "Residuals", self._residuals),
            ("apparatus", "Errors of the apparatus", self._apparatus),
            ("forecast", "Decoupling", self._forecast),
            ("kernel", "Memory kernel", self._kernel),
            *self._bath_section(),
            ("choice", "How the model was chosen", self._choice),
        ]

    def _data(self) -> str:
        return _figure(
            "Measured values against the duration of the sequence, with the fitted curves.",
            "Points are the data; lines are the fit, with 95% bands. Each panel holds runs that "
            "differ only in their times, written t. The worst fitted sweep is among those shown.",
            memkern.plot.runs,
            self.fit,
        )

    def _residuals(self) -> str:
        shaded = (
            "" if self.fit.data.sigma is None else " About 95% should fall in the shaded strip."
        )
        return paragraph(self.fit.check.verdict) + _figure(
            "Data minus fit against the duration, for every run.",
            f"A good fit leaves scatter without a pattern.{shaded}",
            memkern.plot.run_residuals,
            self.fit,
        )

    def _apparatus(self) -> str:
        apparatus, unknown = self.fit.apparatus, "not determined"
        rows = [
            (
                name.capitalize().replace(" z ", " Z "),
                one.text(percent) if one.determined else unknown,
            )
            for name, one, percent in apparatus.rows()
        ]
        states = [
            (f"|{name}>", *(one.text() if one.determined else unknown for one in errors))
            for name, errors in apparatus.preparations.items()
        ]
        html = paragraph(
            "These were fitted together with the model, so they do not pass for noise of the "
            "qubit. A loss of purity that all preparations share counts as a loss of contrast."
        ) + html_table(rows, headed=False)
        title = "Errors in the Bloch vector of each prepared state"
        return html + (folded(title, html_table([("State", *"xyz"), *states])) if states else "")

    def _forecast(self) -> str:
        unit, totals = self.fit.data.time_unit, np.linspace(0, self.end, _DURATIONS + 1)[1:]
        texts = [_train(pulses, total, unit) for pulses in _TRAINS for total in totals]
        return _figure(
            "The predicted coherence under free evolution, an echo and two trains of pulses.",
            "What this apparatus would report for X from |+>, with no pulse, an echo and CPMG "
            "trains, with pointwise 95% bands. The data end at the dotted line.",
            memkern.plot.predictions,
            self.fit,
            Runs(texts, "+", "X", time_unit=unit),
        )

    def _kernel(self) -> str:
        model = self.fit.model
        html = paragraph(
            "Under pulses the model is dx/dt = (A + control) x + ∫₀ᵗ B(t, s) x(s) ds. The memory "
            "kernel B depends on both times, and on the pulses between them."
        )
        if not (isinstance(model, ExponentialModel) and model.order):
            return html + paragraph("In this fit B is zero.")
        return html + _figure(
            "The largest entries of the kernel against both of its times.",
            "The largest entries of B during an echo as long as the longest run. The panel a → b "
            "shows how a at the time s drives b at the time t.",
            memkern.plot.driven_kernel,
            model,
            _train(1, self.window, self.fit.data.time_unit),
        )
