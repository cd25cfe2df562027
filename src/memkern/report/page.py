"""The report: one web page, with its pictures inside it, that needs no network and no scripts."""

import base64
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from html import escape
from typing import Any, ClassVar

import numpy as np

import memkern  # for memkern.plot, which loads Matplotlib only in a process that draws
from memkern._markup import bullets, folded, html_table, paragraph
from memkern._parallel import one_thread, progress_bar
from memkern.analysis.baseline import markov_baseline
from memkern.analysis.basics import check_fit, horizon, trajectory_rms
from memkern.analysis.environment import baths
from memkern.analysis.memory import backflow
from memkern.analysis.modes import kernel_modes, leading, state_modes
from memkern.ansatz import BathModel, PadeModel
from memkern.data.units import display_unit, inverse_unit, time_text
from memkern.errors import MemkernWarning
from memkern.io.options import listing, printable
from memkern.learn.faults.verdict import DECISIVE, Memory
from memkern.learn.result import Fit
from memkern.learn.summary import candidate_rows, data_text, model_line
from memkern.learn.thresholds import STRONG
from memkern.quantum import coordinate_names
from memkern.report import findings
from memkern.report.attempts import Attempts
from memkern.report.document import document

_MOST_ROWS = 100  # of a table; nobody reads more
_VERDICT = 'the line "Memory" of the summary'

Section = tuple[str, str, Callable[[], str]]
"""An anchor, a heading, and what makes the HTML under it."""


def _figure(alt: str, caption: str, draw: Callable[..., Any], *arguments: Any) -> str:
    from memkern.report.picture import png

    content, width, height = png(draw, *arguments)
    return (
        f'<figure><img alt="{escape(alt)}" width="{width}" height="{height}" '
        f'src="data:image/png;base64,{base64.b64encode(content).decode()}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _section_name(heading: str) -> str:
    return f'the section "{heading}" of the report'


def _with_warnings(make: Callable[[], str]) -> tuple[str, list[str]]:
    """The text that `make` gives, and memkern's own warnings on the way."""
    with warnings.catch_warnings(record=True) as caught, one_thread():
        warnings.simplefilter("always", MemkernWarning)
        text = make()
    own = (str(one.message) for one in caught if issubclass(one.category, MemkernWarning))
    return text, list(dict.fromkeys(own))


def _verdict_on(fit: Fit) -> Memory:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MemkernWarning)
        return fit.memory


def _capped_table(rows: list[tuple[str, ...]]) -> str:
    more = len(rows) - 1 - _MOST_ROWS
    return html_table(rows[: 1 + _MOST_ROWS]) + (
        paragraph(f"And {more:,} more.") if more > 0 else ""
    )


class Report:
    """The findings on a fit, worked out once, for the terminal and for the page."""

    _without_bands: ClassVar[tuple[str, ...]] = ("data", "residuals", "positivity")
    """The sections that need neither the fit's uncertainty nor its verdict on memory."""

    def __init__(
        self, fit: Fit, markov: Fit | None, until: float | None, progress: bool | None = None
    ) -> None:
        check_fit(fit)
        self.fit, self.end, self.progress = fit, horizon(fit, until), progress
        self.markov = None if markov is None else markov_baseline(fit, markov, progress)

    @cached_property
    def attempts(self) -> Attempts:
        """How the parts are made, and which are missing. Assign another to forgive more."""
        return Attempts()

    def begin(self) -> None:
        """Set the workers to what need not wait for the fit's uncertainty, the longest first."""
        self.attempts.start(_VERDICT, partial(_verdict_on, self.fit))
        self._start([one for one in self._sections() if one[0] in self._without_bands])

    def _start(self, sections: list[Section]) -> None:
        for _, heading, make in sections:
            self.attempts.start(_section_name(heading), partial(_with_warnings, make))

    @cached_property
    def _memory_line(self) -> str:
        memory = self.attempts.run(_VERDICT, partial(_verdict_on, self.fit))
        if memory is None:
            return f"Not checked. {self.attempts.missing[_VERDICT]}"
        vars(self.fit)["memory"] = memory  # a worker may have found it, on its own copy of the fit
        return memory.reason

    def _line(self, heading: str, make: Callable[[], str]) -> tuple[str, str]:
        name = f'the line "{heading}" of the summary'
        made = self.attempts.run(name, partial(_with_warnings, make))  # its section shows those
        return heading, f"Not checked. {self.attempts.missing[name]}" if made is None else made[0]

    @cached_property
    def headlines(self) -> list[tuple[str, str]]:
        """The heading and the text of each line of the summary."""
        fit = self.fit
        return [
            self._line("Data", lambda: data_text(fit.data)),
            self._line("Model", lambda: model_line(fit._ranking.winner)),
            self._line("Residuals", lambda: findings.residual_verdict(fit)),
            ("Memory", self._memory_line),
            self._line("Positivity", lambda: self.positivity),
            *(self.attempts.run("the kernel's uncertainty", fit._kernel_facts) or []),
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
            count = 300 if fit.data.dimension == 2 else min(2 * len(fit.data.times), 300)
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
        elif markov is None and findings.has_memory(fit) and fit.memory._worst:
            comparison = (memkern.plot.states.verdict_comparison, fit, fit.memory._worst)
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

    def _made(self, sections: list[Section]) -> list[str]:
        """The HTML of the sections, side by side if there are workers. One that fails says why."""
        self.attempts.run("the kernel's uncertainty", self.fit._kernel_facts)  # once, for all
        self._start([one for one in sections if one[0] != "markov"])
        _ = self.headlines  # waits for the verdict on memory, which that section needs
        self._start(sections)
        made = []
        with progress_bar("report", len(sections), self.progress) as bar:
            for _, heading, make in sections:
                made.append(self._section(_section_name(heading), make))
                bar.update()
        return made

    def _section(self, name: str, make: Callable[[], str]) -> str:
        """A section, and under it any warning that the top of the page does not give."""
        made = self.attempts.run(name, partial(_with_warnings, make))
        if made is None:
            text = paragraph(f"This could not be computed. {self.attempts.missing[name]}")
            return f'<div class="caution">{text}</div>'
        html, texts = made
        new = [text for text in texts if text not in (*self.fit.notes, *self.fit.undetermined)]
        return html + (f'<div class="caution">{bullets(new)}</div>' if new else "")

    def html(self, title: str | None = None) -> str:
        """The page."""
        fit, account = self.fit, getattr(self.fit.data, "account", "")
        planned = self._sections()
        sections = [
            (*one[:2], html) for one, html in zip(planned, self._made(planned), strict=True)
        ]
        if account:
            sections.append(("files", "How the files were read", f"<pre>{escape(account)}</pre>"))
        doubts = [
            line.removeprefix("Caution: ")
            for line in account.splitlines()
            if line.startswith("Caution: ")
        ]
        boxes = [
            ("Cautions", [*doubts, *fit.notes]),
            ("What the data do not determine", self._gaps()),
        ]
        body = [
            "<dl>",
            *(f"<dt>{key}</dt><dd>{escape(text)}</dd>" for key, text in self.headlines),
            "</dl>",
            *(
                f'<section class="caution"><h2>{h}</h2>{bullets(t)}</section>'
                for h, t in boxes
                if t
            ),
            "<nav>" + "".join(f'<a href="#{key}">{n}</a>' for key, n, _ in sections) + "</nav>",
            *(f'<section id="{key}"><h2>{n}</h2>\n{html}</section>' for key, n, html in sections),
        ]
        return document("Memory kernel report", title or self._title(), body)
