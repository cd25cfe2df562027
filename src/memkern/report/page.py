"""What the report on a fit to trajectories says and draws."""

import base64
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from html import escape
from typing import Any

import numpy as np

import memkern  # for memkern.plot, which loads Matplotlib only in a process that draws
from memkern._markup import bullets, folded, html_table, paragraph
from memkern.analysis.baseline import markov_baseline
from memkern.analysis.basics import check_fit, horizon, trajectory_rms
from memkern.analysis.environment import baths
from memkern.analysis.memory import backflow
from memkern.analysis.modes import kernel_modes, leading, state_modes
from memkern.ansatz import BathModel, PadeModel
from memkern.data.units import display_unit, inverse_unit, time_text
from memkern.errors import MemkernWarning
from memkern.io.options import listing, printable
from memkern.learn.faults.verdict import DECISIVE, Verdict
from memkern.learn.result import Fit
from memkern.learn.summary import candidate_rows, model_line
from memkern.learn.thresholds import STRONG
from memkern.quantum import coordinate_names
from memkern.report import findings
from memkern.report.assembly import Page, Section, with_warnings

_MOST_ROWS = 100  # of a table; nobody reads more
_WITHOUT_BANDS = ("data", "residuals", "positivity")  # the sections that need no uncertainty
_VERDICT = 'the line "Memory" of the summary'


def _figure(alt: str, caption: str, draw: Callable[..., Any], *arguments: Any) -> str:
    from memkern.report.picture import png

    content, width, height = png(draw, *arguments)
    return (
        f'<figure><img alt="{escape(alt)}" width="{width}" height="{height}" '
        f'src="data:image/png;base64,{base64.b64encode(content).decode()}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _verdict_on(fit: Fit) -> Verdict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MemkernWarning)
        return fit._verdict


def _capped_table(rows: list[tuple[str, ...]]) -> str:
    more = len(rows) - 1 - _MOST_ROWS
    return html_table(rows[: 1 + _MOST_ROWS]) + (
        paragraph(f"And {more:,} more.") if more > 0 else ""
    )


class Report(Page):
    """The findings on a fit, worked out once, for the terminal and for the page."""

    def __init__(
        self, fit: Fit, markov: Fit | None, until: float | None, progress: bool | None = None
    ) -> None:
        check_fit(fit)
        self.fit, self.end, self.progress = fit, horizon(fit, until), progress
        self.markov = None if markov is None else markov_baseline(fit, markov, progress)

    def begin(self) -> None:
        """Set the workers to what need not wait for the fit's uncertainty, the longest first."""
        self.attempts.start(_VERDICT, partial(_verdict_on, self.fit))
        self._start([one for one in self._sections() if one[0] in _WITHOUT_BANDS])

    def _memory_line(self) -> str:
        verdict = self.attempts.run(_VERDICT, partial(_verdict_on, self.fit))
        if verdict is None:
            return f"Not checked. {self.attempts.missing[_VERDICT]}"
        vars(self.fit)["_verdict"] = verdict  # a worker may have found it, on its copy of the fit
        return verdict.memory.reason

    def _line(self, heading: str, make: Callable[[], str]) -> tuple[str, str]:
        name = f'the line "{heading}" of the summary'
        made = self.attempts.run(name, partial(with_warnings, make))  # its section shows those
        return heading, f"Not checked. {self.attempts.missing[name]}" if made is None else made[0]

    @cached_property
    def headlines(self) -> list[tuple[str, str]]:
        fit = self.fit
        return [
            self._line("Data", fit._data_text),
            self._line("Model", lambda: model_line(fit._ranking.winner)),
            self._line("Residuals", lambda: findings.residual_verdict(fit)),
            ("Memory", self._memory_line()),
            self._line("Positivity", lambda: self.positivity),
            *self._kernel_lines(),
        ]

    @cached_property
    def positivity(self) -> str:
        return findings.positivity_verdict(self.fit, self.end)

    def _data(self) -> str:
        fit = self.fit
        bars = "" if fit.data.errors is None else " with their standard errors"
        counts, rms = fit.data.measured.sum(axis=(1, 2)), trajectory_rms(fit)
        order = np.argsort(-rms) if len(rms) > _MOST_ROWS else range(len(rms))
        rows = [
            (str(k + 1), printable(fit.data.labels[k]), str(counts[k]), f"{rms[k]:.2g}")
            for k in order
        ]
        table = _capped_table([("", "Trajectory", "Values", "rms residual"), *rows])
        title = "The worst fitted trajectories" if len(rms) > _MOST_ROWS else "Each trajectory"
        crosses = excluded = ""
        if fit.excluded:
            crosses = " Crosses were set aside."
            excluded = folded("What was set aside", _capped_table(findings.excluded_rows(fit)))
        return (
            _figure(
                "The measured components against time, with the fitted curves.",
                f"Points are the data{bars}; lines are the fit.{crosses}",
                memkern.plot.trajectories,
                fit,
            )
            + folded(title, table)
            + excluded
        )

    def _residuals(self) -> str:
        check = self.fit.check
        text = (
            f"{check.verdict} Neighbours in time have a correlation of "
            f"{check.autocorrelation:z.2f}."
        )
        shaded = "" if check.reduced_chi2 is None else " About 95% should fall in the shaded strip."
        return paragraph(text) + _figure(
            "Data minus fit against time, for each component.",
            f"A good fit leaves scatter without a pattern.{shaded}",
            memkern.plot.residuals,
            self.fit,
        )

    def _forecast(self) -> str:
        return _figure(
            "The fitted curves continued beyond the data, with shaded bands.",
            f"The fitted trajectories up to t = {time_text(self.end, self.fit.data.time_unit)}, "
            "with pointwise 95% bands. The data end at the dotted line. The bands carry the noise "
            "through this model; they cannot allow for physics that the data do not yet show.",
            memkern.plot.forecast,
            self.fit,
            self.end,
        )

    def _kernel(self) -> str:
        fit, data = self.fit, self.fit.data
        size, unit = display_unit(data.times[-1], data.time_unit)
        names, generator = coordinate_names(data.dimension), fit.model.real_generator * size
        generator = np.where(np.abs(generator) > 1e-9 * np.abs(generator).max(), generator, 0.0)
        rows = [
            (name, *(f"{x:.4g}" for x in row)) for name, row in zip(names, generator, strict=True)
        ]
        html = paragraph(
            "The model is dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds, and B is the memory kernel."
        )
        if findings.has_memory(fit):
            html += _figure(
                "The largest entries of the memory kernel against the lag, with shaded bands.",
                "The largest entries of B, with pointwise 95% bands. The panel a → b shows how "
                "the past of a drives b; I is a drive that does not depend on the state. The bands "
                "allow for the models that fit about as well.",
                memkern.plot.kernel,
                fit,
            )
        else:
            html += paragraph("In this fit B is zero.")
        if fit.undetermined:
            html += paragraph(
                "These data leave part of the model undetermined (see the top of the page), so "
                "other A and B would fit them equally well."
            )
        title = "The time-local part A" + (f", in {inverse_unit(unit)}" if unit else "")
        return html + folded(title, html_table([("to \\ from", *names), *rows[1:]]))

    def _bath_section(self) -> list[Section]:
        return [("bath", "The bath", self._bath)] if isinstance(self.fit.model, BathModel) else []

    def _bath(self) -> str:
        return bullets([str(one) for one in baths(self.fit)]) + _figure(
            "The bath's correlation function, noise spectrum and spectral density, with bands.",
            "The correlation function C(t), its Fourier transform P(ω), and the odd part of that, "
            "J(ω), with pointwise 95% bands. The data test them best at the dotted frequencies; "
            "far from those, the curves are the model's tails. Frequencies are angular, and in "
            "the frame of the data. If that frame rotates, read P: J can then be negative.",
            memkern.plot.bath,
            self.fit,
        )

    def _modes(self) -> str:
        fit = self.fit
        html = _figure(
            "Decay rates against frequencies.",
            "Larger markers have larger amplitudes. Bars and ± are standard errors.",
            memkern.plot.modes,
            fit,
        )
        if isinstance(fit.model, PadeModel):
            return html + "<h3>Poles of the kernel</h3>" + html_table(findings.pole_rows(fit.model))
        for title, text, modes, kernel in (
            (
                "state",
                "The damped oscillations that make up the measured curves.",
                state_modes(fit),
                False,
            ),
            (
                "kernel",
                "Those that make up B."
                + ("" if findings.is_complete(fit) else " These data do not determine them."),
                kernel_modes(fit),
                True,
            ),
        ):
            if modes:
                first = leading(modes, fit)
                ordered = first + [mode for mode in modes if mode not in first]
                header, *rows = findings.mode_rows(ordered, fit, kernel=kernel)
                shown = len(first)
                table = html_table([header, *rows[:shown]])
                if rows[shown:]:
                    table += folded("Weaker modes", _capped_table([header, *rows[shown:]]))
                html += f"<h3>Modes of the {title}</h3>{paragraph(text)}{table}"
        return html

    def _memory(self) -> str:
        fit, markov = self.fit, self.markov
        text = fit.memory.reason
        if findings.is_complete(fit) and findings.has_memory(fit):
            # Beyond a qubit each time costs hundreds of eigenvalue problems.
            count = (
                300 if fit.data.dimension == 2 else int(np.clip(2 * len(fit.data.times), 100, 300))
            )
            regained = backflow(fit.model, np.linspace(0, fit.data.times[-1], count)).measure
            text += (
                " Within the window, the trace distance between two states of this model rises by "
                f"up to {regained:.2g} in all (the Breuer–Laine–Piilo measure, which is zero "
                "without memory)."
            )
        html = paragraph(text)
        if fit.memory.explanations:
            html += html_table(findings.explanation_rows(fit)) + paragraph(
                "The lead is in χ², beyond what chance and the count of parameters would give, and "
                f"without the few samples that the explanation fits worst. Below {STRONG:g}, an "
                f"explanation does as well as this fit. Memory is claimed from {DECISIVE:g}."
            )
        comparison: tuple[Any, ...]
        if markov is not None and markov is not fit:
            comparison = (memkern.plot.markov_comparison, fit, markov)
        elif markov is None and findings.has_memory(fit) and fit._verdict.worst:
            comparison = (memkern.plot.states.verdict_comparison, fit, fit._verdict.worst)
        else:
            return html
        return html + _figure(
            "The data with two curves, this fit and the best fit without memory.",
            "The trajectory that the plain Markovian fit, with no faults allowed, matches worst.",
            *comparison,
        )

    def _positivity(self) -> str:
        return paragraph(self.positivity) + _figure(
            "Two least eigenvalues against time, shaded where they are negative.",
            "The maps are completely positive where the upper curve is not negative, and the "
            "fitted states are valid density matrices where the lower one is not.",
            memkern.plot.positivity,
            self.fit,
            self.end,
        )

    def _choice(self) -> str:
        fit = self.fit
        settings = ", ".join(
            f"{name} = {f'{value:.3g}' if isinstance(value, float) else value}"
            for name, value in fit.settings.items()
        )
        ending = "converged" if fit.converged else "did not converge"
        html = paragraph(fit.reason) if fit.reason else ""
        if len(fit.candidates) > 1:
            html += html_table(candidate_rows(fit.candidates), bold=1)
        return html + paragraph(f"Settings: {settings or 'none'}. The optimiser {ending}.")

    def _sections(self) -> list[Section]:
        return [
            ("data", "Data and fit", self._data),
            ("residuals", "Residuals", self._residuals),
            ("forecast", "Forecast", self._forecast),
            ("kernel", "Memory kernel", self._kernel),
            *self._bath_section(),
            ("modes", "Rates and frequencies", self._modes),
            ("markov", "Comparison with a Markovian fit", self._memory),
            ("positivity", "Complete positivity", self._positivity),
            ("choice", "How the model was chosen", self._choice),
        ]

    def _gaps(self) -> list[str]:
        fit = self.fit
        window = time_text(fit.data.times[-1], fit.data.time_unit)
        gaps = [
            *fit.undetermined,
            f"Nothing was measured after t = {window}. Later values are extrapolated.",
        ]
        if not fit.undetermined:
            gaps.insert(
                0,
                "No component or initial state is missing. The bands show what noise leaves open.",
            )
        return gaps

    def _title(self) -> str:
        return listing(self.fit.data.labels, 4)
