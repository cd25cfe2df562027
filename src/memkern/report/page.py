"""The report: one web page, with its pictures inside it, that needs no network and no scripts."""

import base64
import io
import struct
import warnings
from collections.abc import Callable
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from memkern import __version__, plot
from memkern._files import PathLike, write_files
from memkern._markup import bullets, folded, html_table, paragraph
from memkern._parallel import progress_bar
from memkern.analysis.baseline import markov_baseline
from memkern.analysis.memory import backflow
from memkern.analysis.modes import kernel_modes, leading, state_modes
from memkern.ansatz import PadeModel
from memkern.data.units import display_unit, inverse_unit, time_text
from memkern.errors import FitError, InputError, MemkernWarning, SolverError
from memkern.io.options import listing, printable
from memkern.learn.faults.verdict import DECISIVE
from memkern.learn.residuals import Residuals
from memkern.learn.result import Fit
from memkern.learn.summary import candidate_rows
from memkern.learn.thresholds import STRONG
from memkern.plot._panels import check_fit, horizon, trajectory_rms
from memkern.quantum import coordinate_names
from memkern.report import findings

_FAILURES = (FitError, InputError, SolverError)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _figure(alt: str, caption: str, draw: Callable[..., Figure], *arguments: Any) -> str:
    buffer = io.BytesIO()
    with plot.style_context():
        draw(*arguments, figure=Figure()).savefig(buffer, format="png", dpi=190)
    width, height = struct.unpack(">II", buffer.getvalue()[16:24])
    return (
        f'<figure><img alt="{escape(alt)}" width="{width}" height="{height}" '
        f'src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


class Report:
    """The findings on a fit, worked out once, for the terminal and for the page.

    Attributes
    ----------
    headlines : list of (heading, sentence)
    """

    def __init__(
        self, fit: Fit, markov: Fit | None, until: float | None, progress: bool | None = None
    ) -> None:
        check_fit(fit)
        self.fit, self.end, self.progress = fit, horizon(fit, until), progress
        self.markov: Fit | None = None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MemkernWarning)  # each section reports its own
            try:
                self.markov = markov_baseline(fit, markov, progress)
            except _FAILURES:  # the verdict stands without it; only its picture is lost
                if markov is not None:
                    raise
            try:
                self.positivity = findings.positivity_verdict(fit, self.end)
            except _FAILURES as error:
                self.positivity = f"Not checked. {error}"
        known = dict(fit._facts())
        quality = "They look like noise" if fit.check.fits else "The model does not explain them"
        if fit.check.code is Residuals.SMALL:
            quality = "They are smooth but small"
        elif fit.check.code is Residuals.FEW:
            quality = "They are too few to tell a misfit from noise"
        self.headlines = [
            ("Data", known["Data"]),
            ("Model", known["Model"]),
            ("Residuals", f"{known['Residuals']}. {quality}."),
            ("Memory", fit.memory.reason),
            ("Positivity", self.positivity),
        ]

    def _data(self) -> str:
        fit = self.fit
        bars = "" if fit.data.errors is None else " with their standard errors"
        rows = [
            (str(k + 1), printable(label), str(count), f"{rms:.2g}")
            for k, (label, count, rms) in enumerate(
                zip(
                    fit.data.labels,
                    fit.data.measured.sum(axis=(1, 2)),
                    trajectory_rms(fit),
                    strict=True,
                )
            )
        ]
        table = html_table([("", "Trajectory", "Values", "rms residual"), *rows])
        crosses = excluded = ""
        if fit.excluded:
            crosses = " Crosses were set aside."
            excluded = folded("What was set aside", html_table(findings.excluded_rows(fit)))
        return (
            _figure(
                "The measured components against time, with the fitted curves.",
                f"Points are the data{bars}; lines are the fit.{crosses}",
                plot.trajectories,
                fit,
            )
            + folded("Each trajectory", table)
            + excluded
        )

    def _residuals(self) -> str:
        check = self.fit.check
        text = (
            f"{check.verdict} Neighbours in time have a correlation of {check.autocorrelation:.2f}."
        )
        shaded = "" if check.reduced_chi2 is None else " About 95% should fall in the shaded strip."
        return paragraph(text) + _figure(
            "Data minus fit against time, for each component.",
            f"A good fit leaves scatter without a pattern.{shaded}",
            plot.residuals,
            self.fit,
        )

    def _forecast(self) -> str:
        return _figure(
            "The fitted curves continued beyond the data, with shaded bands.",
            f"The fitted trajectories up to t = {time_text(self.end, self.fit.data.time_unit)}, "
            "with pointwise 95% bands. The data end at the dotted line. The bands carry the noise "
            "through this model; they cannot allow for physics that the data do not yet show.",
            plot.forecast,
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
                "hold for the chosen order and symmetry.",
                plot.kernel,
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

    def _modes(self) -> str:
        fit = self.fit
        html = _figure(
            "Decay rates against frequencies.",
            "Larger markers have larger amplitudes. Bars and ± are standard errors.",
            plot.modes,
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
                    table += folded("Weaker modes", html_table([header, *rows[shown:]]))
                html += f"<h3>Modes of the {title}</h3>{paragraph(text)}{table}"
        return html

    def _memory(self) -> str:
        fit, markov = self.fit, self.markov
        text = fit.memory.reason
        if findings.is_complete(fit) and findings.has_memory(fit):
            regained = backflow(fit.model, np.linspace(0, fit.data.times[-1], 300)).measure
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
        if markov is None or markov is fit:
            return html
        return html + _figure(
            "The data with two curves, this fit and the best fit without memory.",
            "The trajectory that the plain Markovian fit, with no faults allowed, matches worst.",
            plot.markov_comparison,
            fit,
            markov,
        )

    def _positivity(self) -> str:
        return paragraph(self.positivity) + _figure(
            "Two least eigenvalues against time, shaded where they are negative.",
            "The maps are completely positive where the upper curve is not negative, and the "
            "fitted states are valid density matrices where the lower one is not.",
            plot.positivity,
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

    def _section(self, make: Callable[[], str]) -> str:
        """A section with its warnings under it. One that cannot be made says why."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MemkernWarning)
            try:
                html = make()
            except _FAILURES as error:
                text = paragraph(f"This could not be computed. {error}")
                return f'<div class="caution">{text}</div>'
        said = (*self.fit.notes, *self.fit.undetermined)
        texts = dict.fromkeys(
            str(w.message) for w in caught if issubclass(w.category, MemkernWarning)
        )
        new = [text for text in texts if text not in said]
        return html + (f'<div class="caution">{bullets(new)}</div>' if new else "")

    def html(self, title: str | None = None) -> str:
        """The page."""
        fit, account = self.fit, getattr(self.fit.data, "account", "")
        sections = [
            ("data", "Data and fit", self._data),
            ("residuals", "Residuals", self._residuals),
            ("forecast", "Forecast", self._forecast),
            ("kernel", "Memory kernel", self._kernel),
            ("modes", "Rates and frequencies", self._modes),
            ("markov", "Comparison with a Markovian fit", self._memory),
            ("positivity", "Complete positivity", self._positivity),
            ("choice", "How the model was chosen", self._choice),
        ]
        if account:
            sections.append(
                ("files", "How the files were read", lambda: f"<pre>{escape(account)}</pre>")
            )
        body = []
        with progress_bar("report", len(sections), self.progress) as bar:
            for key, name, make in sections:
                body.append(f'<section id="{key}"><h2>{name}</h2>\n{self._section(make)}</section>')
                bar.update()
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
        doubts = [
            line.removeprefix("Caution: ")
            for line in account.splitlines()
            if line.startswith("Caution: ")
        ]
        boxes = [("Cautions", [*doubts, *fit.notes]), ("What the data do not determine", gaps)]
        name = escape(printable(title or listing(fit.data.labels, 4)))
        return "\n".join(
            [
                '<!doctype html>\n<html lang="en-GB">\n<head>\n<meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                f"<title>Memory kernel report: {name}</title>",
                f"<style>\n{files(__package__).joinpath('report.css').read_text('utf-8')}</style>",
                f"</head>\n<body>\n<header><h1>Memory kernel report</h1><p>{name}</p></header>",
                "<main>\n<dl>",
                *(f"<dt>{key}</dt><dd>{escape(text)}</dd>" for key, text in self.headlines),
                "</dl>",
                *(
                    f'<section class="caution"><h2>{h}</h2>{bullets(t)}</section>'
                    for h, t in boxes
                    if t
                ),
                "<nav>" + "".join(f'<a href="#{key}">{n}</a>' for key, n, _ in sections) + "</nav>",
                *body,
                f"</main>\n<footer>Written by memkern {__version__}.</footer>\n</body>\n</html>\n",
            ]
        )


def write_report(
    fit: Fit,
    path: PathLike,
    *,
    markov: Fit | None = None,
    until: float | None = None,
    title: str | None = None,
) -> None:
    """Write the report on `fit` as one self-contained web page, as ``memkern fit`` does.

    Parameters
    ----------
    markov : Fit, optional
        The Markovian fit to the same data. It is run if not given.
    until : float, optional
        The end of the forecast; by default, twice the window.
    title : str, optional
        By default, the labels of the trajectories.
    """
    write_files({Path(path): Report(fit, markov, until).html(title)})
