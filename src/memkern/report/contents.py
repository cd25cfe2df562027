"""What a report says and draws.

To add a line of the summary or a section, write a generator that takes a :class:`Subject`, and
enter it in ``SUMMARY`` or ``SECTIONS`` at the foot of this file.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from memkern import plot
from memkern.analysis.basics import forecast_end, trajectory_rms
from memkern.analysis.environment import baths
from memkern.analysis.memory import backflow
from memkern.analysis.modes import Mode, kernel_modes, leading, state_modes
from memkern.ansatz import ExponentialModel, PadeModel
from memkern.data import Runs, Trajectories
from memkern.data.sequence import cpmg, to_text
from memkern.data.units import display_unit, inverse_unit, time_text
from memkern.io.options import printable
from memkern.learn.faults.verdict import DECISIVE, Verdict
from memkern.learn.fitted import FittedError
from memkern.learn.posterior import has_ensemble
from memkern.learn.residuals import Residuals
from memkern.learn.result import Fit
from memkern.learn.summary import candidate_rows, model_line, score_text
from memkern.learn.thresholds import STRONG
from memkern.plot.states import verdict_comparison
from memkern.quantum import coordinate_names
from memkern.report import findings
from memkern.report.render import Block, TableBlock, figure_block

SummaryLine = tuple[str, str]
"""A heading and its text."""

_PULSE_COUNTS = (0, 1, 4, 16)  # of the trains that the forecast for runs compares
_TRAIN_DURATIONS = 121  # along each of their curves, counting zero
_BACKFLOW_TIMES = 150  # enough for the two digits that are shown
_ROUND_OFF = 1e-9  # relative to the largest entry of the generator
_TOO_LARGE = (
    "This figure is left out, because the error bars of so large a model would take minutes. "
    "Ask for it in Python, with memkern.plot.{}(fit)."
)
_RESIDUAL_WORDS = {
    Residuals.NOISE: "noise",
    Residuals.SMALL: "negligible",
    Residuals.FEW: "too few to tell",
    Residuals.PATTERN: "a pattern",
    Residuals.LARGE: "above the errors",
}


@dataclass(frozen=True)
class Subject:
    """What a report is about.

    Attributes
    ----------
    fit : Fit
    end : float
        The last time of the forecast.
    markov : Fit or None
        A Markovian fit to draw in place of the one behind the verdict on memory.
    verdict : callable
        Returns the verdict on memory, for which it may have to wait.
    """

    fit: Fit
    end: float
    markov: Fit | None
    verdict: Callable[[], Verdict]

    @cached_property
    def positivity(self) -> str:
        return findings.positivity_verdict(self.fit, self.end)


@dataclass(frozen=True)
class ReportPart:
    """Some lines of the summary, or a section.

    Attributes
    ----------
    heading : str
    make : callable
        Yields the lines or the blocks, from a :class:`Subject`. A section with none is left out.
    anchor : str
        The target of links to a section. The summary has none.
    data_type : type
        The kind of data to which the part applies; by default, any.
    needs_verdict : bool
        Such parts are made last, because another process may be computing the verdict on memory.
    """

    heading: str
    make: Callable[[Subject], Iterable[Any]]
    anchor: str = ""
    data_type: type = object
    needs_verdict: bool = False


def _coherence_lines(subject: Subject) -> Iterator[SummaryLine]:
    yield from subject.fit._coherence_facts()


def _fit_lines(subject: Subject) -> Iterator[SummaryLine]:
    fit = subject.fit
    yield "Data", fit._data_text()
    yield "Model", model_line(fit._ranking.winner)
    yield "Residuals", findings.residual_verdict(fit)


def _memory_line(subject: Subject) -> Iterator[SummaryLine]:
    yield "Memory", subject.verdict().memory.reason


def _positivity_line(subject: Subject) -> Iterator[SummaryLine]:
    yield "Positivity", subject.positivity


def _kernel_lines(subject: Subject) -> Iterator[SummaryLine]:
    yield from subject.fit._findings()


def _trajectory_data(subject: Subject) -> Iterator[Block]:
    fit = subject.fit
    data = fit.data
    errors = "" if data.errors is None else " with their standard errors"
    crosses = " Crosses are outliers, which were set aside." if fit.excluded else ""
    yield figure_block(
        plot.trajectories,
        fit,
        alt="The measured components against time, with the fitted curves.",
        caption=f"Points are the data{errors}; lines are the fit.{crosses}",
    )
    labels = [printable(label) for label in data.labels]
    counts = data.measured.sum(axis=(1, 2))
    rms = trajectory_rms(fit)
    rows = [(f"{k + 1}", labels[k], f"{counts[k]}", f"{rms[k]:.2g}") for k in np.argsort(-rms)]
    header = ("Number", "Trajectory", "Values", "rms residual")
    yield TableBlock([header, *rows], "Each trajectory, the worst fitted first", folded=True)
    outliers = [
        (
            labels[sample.trajectory],
            time_text(sample.time, data.time_unit),
            data.signal.name if data.signal else ", ".join(sample.components),
            sample.reason,
        )
        for sample in fit.excluded
    ]
    if outliers:
        header = ("Trajectory", "Time", "Components", "Reason")
        yield TableBlock([header, *outliers], "What was set aside", folded=True)


def _run_data(subject: Subject) -> Iterator[Block]:
    yield figure_block(
        plot.runs,
        subject.fit,
        alt="Measured values against the duration of the sequence, with the fitted curves.",
        caption="Points are the data; lines are the fit, with 95% confidence bands. Each panel "
        "holds the sequences that differ only in their delays. The worst fitted is among those "
        "shown.",
    )


def _spectrum(subject: Subject) -> Iterator[Block]:
    scope = subject.fit.model.scope
    if scope.probed is None or not subject.fit._has_coherence:
        return
    trains = " Below it is the predicted T2 of CPMG trains, with two standard errors."
    yield figure_block(
        plot.noise_spectrum,
        subject.fit,
        alt="The spectrum of the qubit's frequency noise on logarithmic axes, with a shaded band.",
        caption="The two-sided spectrum S of the qubit's angular frequency, white noise included, "
        "with a pointwise 95% confidence band. The data probe the frequencies between the dotted "
        f"lines. Outside them the spectrum is extrapolated.{trains if scope.driven else ''}",
    )


def _residuals(subject: Subject) -> Iterator[Block]:
    fit = subject.fit
    check = fit.check
    yield f"{check.verdict} Their lag-one autocorrelation is {check.autocorrelation:z.2f}."
    shaded = "" if check.reduced_chi2 is None else " About 95% should fall in the shaded strip."
    yield figure_block(
        plot.residuals if isinstance(fit.data, Trajectories) else plot.run_residuals,
        fit,
        alt="Data minus fit against time.",
        caption=f"A good fit leaves scatter without a pattern.{shaded}",
    )


def _estimate_text(estimate: FittedError, percent: bool = False) -> str:
    return estimate.text(percent) if estimate.determined else "not determined"


def _apparatus(subject: Subject) -> Iterator[Block]:
    apparatus = subject.fit.apparatus  # type: ignore[attr-defined]
    yield (
        "These were fitted together with the model, so that they are not mistaken for noise of "
        "the qubit. A loss of purity that is common to all preparations counts as a loss of "
        "contrast."
    )
    rows = [(name, _estimate_text(value, percent)) for name, value, percent in apparatus.rows()]
    yield TableBlock([("Quantity", "Estimate"), *rows])
    states = [
        (f"|{name}⟩", *map(_estimate_text, errors))
        for name, errors in apparatus.preparations.items()
    ]
    if states:
        title = "Errors in the Bloch vector of each prepared state"
        yield TableBlock([("State", "x", "y", "z"), *states], title, folded=True)


def _forecast(subject: Subject) -> Iterator[Block]:
    if not has_ensemble(subject.fit._ranking.winner):
        yield _TOO_LARGE.format("forecast")
        return
    end = time_text(subject.end, subject.fit.data.time_unit)
    yield figure_block(
        plot.forecast,
        subject.fit,
        subject.end,
        alt="The fitted curves continued beyond the data, with shaded bands.",
        caption=f"The fitted trajectories up to t = {end}, with pointwise 95% confidence bands. "
        "The bands propagate the noise of the data through this model. They cannot allow for "
        "dynamics that the data do not yet show.",
    )


def _decoupling(subject: Subject) -> Iterator[Block]:
    fit = subject.fit
    unit = fit.data.time_unit
    end = subject.end
    if fit._has_coherence and end == forecast_end(fit, None):  # a T1 curve makes that far too long
        end = min(end, 2 * fit.coherence.t2(_PULSE_COUNTS[-1]).value)
    durations = np.linspace(0, end, _TRAIN_DURATIONS)[1:]
    trains = [
        to_text(cpmg(pulses, duration), unit) for pulses in _PULSE_COUNTS for duration in durations
    ]
    yield figure_block(
        plot.predictions,
        subject.fit,
        Runs(trains, "+", "X", time_unit=unit),
        alt="The predicted coherence under free evolution, an echo and two trains of pulses.",
        caption="The ⟨X⟩ that this apparatus would measure after preparing |+⟩, with pointwise 95% "
        "confidence bands. CPMG-n is a train of n π pulses.",
    )


def _kernel(subject: Subject) -> Iterator[Block]:
    fit = subject.fit
    yield "The model is dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds, and B is the memory kernel."
    if findings.has_memory(fit) and not has_ensemble(fit._ranking.winner):
        yield _TOO_LARGE.format("kernel")
    elif findings.has_memory(fit):
        yield figure_block(
            plot.kernel,
            fit,
            alt="The largest entries of the memory kernel against the lag, with shaded bands.",
            caption="The largest entries of B, with pointwise 95% confidence bands. The panel "
            "a → b shows how the past of a drives b; I is a drive that does not depend on the "
            "state. The bands allow for the other models that fit about as well.",
        )
    else:
        yield "In this fit B is zero."
    if fit.undetermined:
        yield (
            "These data leave part of the model undetermined (see the top of the page), so other "
            "A and B would fit them equally well."
        )
    size, unit = display_unit(fit.data.times[-1], fit.data.time_unit)
    generator = fit.model.real_generator * size
    magnitudes = np.abs(generator)
    generator[magnitudes <= _ROUND_OFF * magnitudes.max()] = 0
    names = coordinate_names(fit.data.dimension)
    # The first row is zero, because the trace is conserved.
    _, *rows = [
        (name, *(f"{entry:.4g}" for entry in row))
        for name, row in zip(names, generator, strict=True)
    ]
    title = findings.with_unit("The time-local part A", inverse_unit(unit))
    yield TableBlock([("to \\ from", *names), *rows], title, folded=True)


def _driven_kernel(subject: Subject) -> Iterator[Block]:
    model = subject.fit.model
    if not subject.fit._reports_kernel:
        return
    yield (
        "Under pulses the model is dx/dt = (A + control) x + ∫₀ᵗ B(t, s) x(s) ds. The memory "
        "kernel B depends on both times, and on the pulses between them."
    )
    if isinstance(model, ExponentialModel) and model.order:
        yield figure_block(
            plot.driven_kernel,
            model,
            to_text(cpmg(1, model.scope.window or subject.end), model.scope.time_unit),
            alt="The largest entries of the kernel against both of its times.",
            caption="The largest entries of B during a Hahn echo as long as the longest sequence. "
            "The panel a → b shows how a at the time s drives b at the time t.",
        )
    else:
        yield "In this fit B is zero."


def _bath(subject: Subject) -> Iterator[Block]:
    fit = subject.fit
    if fit._reports_baths:
        yield from map(str, baths(fit))
        yield figure_block(
            plot.bath,
            fit,
            alt="The bath's correlation function, noise spectrum and spectral density, with bands.",
            caption="The correlation function C(t), its Fourier transform P(ω), and the odd part "
            "of that, J(ω), with pointwise 95% confidence bands. Any dotted lines mark the "
            "system's transition frequencies, where the data constrain the spectrum best; far "
            "from those, it is extrapolated. Frequencies are angular, and in the frame of the "
            "data. If that frame rotates, read P: J can then be negative.",
        )


def _mode_tables(modes: list[Mode], fit: Fit, title: str, *, kernel: bool) -> Iterator[Block]:
    """A table of the leading modes, and a folded one of the rest."""
    strong = leading(modes, fit)
    weak = [mode for mode in modes if mode not in strong]
    if strong:
        yield TableBlock(findings.mode_rows(strong, fit, kernel=kernel), title)
    if weak:
        yield TableBlock(findings.mode_rows(weak, fit, kernel=kernel), "Weaker modes", folded=True)


def _pole_table(model: PadeModel) -> TableBlock:
    unit = model.scope.time_unit
    pole_heading = findings.with_unit("Pole", unit)
    residue_heading = findings.with_unit("Residue", inverse_unit(unit))
    rows: list[tuple[str, ...]] = [("Entry", pole_heading, "Order", residue_heading)]
    for name, function in model.functions.items():
        for values in zip(function.poles, function.multiplicities, function.residues, strict=True):
            rows.append((name, *(f"{value:.4g}".replace("j", "i") for value in values)))
    return TableBlock(rows, "Poles of the kernel")


def _modes(subject: Subject) -> Iterator[Block]:
    fit = subject.fit
    if not has_ensemble(fit._ranking.winner):
        yield _TOO_LARGE.format("modes")
        return
    if not isinstance(fit.model, PadeModel) and not findings.strongest_modes(fit, 1):
        return
    yield figure_block(
        plot.modes,
        fit,
        alt="Decay rates against frequencies.",
        caption="The modes are the damped oscillations that make up the measured curves, or the "
        "kernel. Larger markers have larger amplitudes. Bars and ± are standard errors.",
    )
    if isinstance(fit.model, PadeModel):
        yield _pole_table(fit.model)
        return
    yield from _mode_tables(state_modes(fit), fit, "Modes of the state", kernel=False)
    doubt = "" if findings.is_complete(fit) else ", which these data do not determine"
    yield from _mode_tables(kernel_modes(fit), fit, f"Modes of the kernel{doubt}", kernel=True)


def _markov_comparison(subject: Subject) -> Iterator[Block]:
    fit = subject.fit
    verdict = subject.verdict()
    has_memory = findings.has_memory(fit)
    yield verdict.memory.reason
    if has_memory and findings.is_complete(fit):
        measure = backflow(fit.model, np.linspace(0, fit.data.times[-1], _BACKFLOW_TIMES)).measure
        yield (
            f"Over the measured times, the Breuer–Laine–Piilo measure of this model is "
            f"{measure:.2g}. It is the largest total increase of the trace distance between two "
            "states, and is zero without memory."
        )
    rows = [
        (
            f"also {explanation.allows}" if index else explanation.allows,
            f"{explanation.rms:.2g}",
            score_text(explanation.lead),
            _RESIDUAL_WORDS[explanation.residuals],
        )
        for index, explanation in enumerate(verdict.memory.explanations)
    ]
    if rows:
        yield TableBlock([("Markovian model allowing for", "rms", "Δχ²", "Residuals"), *rows])
        yield (
            "Δχ² is how much worse each model is than this fit, after a correction for the number "
            "of parameters, and without the few samples that the model fits worst. Below "
            f"{STRONG:g}, it does as well as this fit. Memory is claimed only if every Δχ² is at "
            f"least {DECISIVE:g}."
        )
    texts = {
        "alt": "The data with two curves, this fit and the best fit without memory.",
        "caption": "The trajectory that the simplest Markovian model fits worst.",
    }
    if subject.markov is None and has_memory and verdict.worst:
        yield figure_block(verdict_comparison, fit, verdict.worst, **texts)
    elif subject.markov not in (None, fit):
        yield figure_block(plot.markov_comparison, fit, subject.markov, **texts)


def _positivity(subject: Subject) -> Iterator[Block]:
    yield subject.positivity
    yield figure_block(
        plot.positivity,
        subject.fit,
        subject.end,
        alt="Two least eigenvalues against time, shaded where they are negative.",
        caption="The maps are completely positive where the upper curve is not negative, and the "
        "fitted states are valid density matrices where the lower one is not.",
    )


def _choice(subject: Subject) -> Iterator[Block]:
    fit = subject.fit
    if fit.reason:
        yield fit.reason
    if len(fit.candidates) > 1:
        yield TableBlock(candidate_rows(fit.candidates))
    settings = ", ".join(
        f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in fit.settings.items()
    )
    ending = "converged" if fit.converged else "did not converge"
    yield f"Settings: {settings or 'none'}. The optimiser {ending}."


def undetermined(fit: Fit) -> list[str]:
    """What the data do not determine, in sentences."""
    window = time_text(fit.model.scope.window or 0.0, fit.data.time_unit)
    extrapolation = f"Nothing was measured after t = {window}. Later values are extrapolated."
    if isinstance(fit.data, Trajectories):
        return [*fit.undetermined, extrapolation]
    other_sequences = (
        "Other sequences may probe what these did not. Each prediction comes with its own "
        "confidence band, and with a warning if the data do not determine it."
    )
    return [*fit.undetermined, extrapolation, other_sequences]


SUMMARY = (
    ReportPart("Coherence", _coherence_lines),
    ReportPart("Fit", _fit_lines),
    ReportPart("Memory", _memory_line, needs_verdict=True),
    ReportPart("Positivity", _positivity_line, data_type=Trajectories),
    ReportPart("Kernel", _kernel_lines),
)
"""The lines that open the report, and that the command prints."""

SECTIONS = (
    ReportPart("Data and fit", _trajectory_data, "data", Trajectories),
    ReportPart("Data and fit", _run_data, "data", Runs),
    ReportPart("Noise spectrum", _spectrum, "spectrum"),
    ReportPart("Residuals", _residuals, "residuals"),
    ReportPart("Errors of the apparatus", _apparatus, "apparatus", Runs),
    ReportPart("Forecast", _forecast, "forecast", Trajectories),
    ReportPart("Dynamical decoupling", _decoupling, "forecast", Runs),
    ReportPart("Memory kernel", _kernel, "kernel", Trajectories),
    ReportPart("Memory kernel", _driven_kernel, "kernel", Runs),
    ReportPart("The bath", _bath, "bath"),
    ReportPart("Rates and frequencies", _modes, "modes", Trajectories),
    ReportPart(
        "Comparison with a Markovian fit",
        _markov_comparison,
        "markov",
        Trajectories,
        needs_verdict=True,
    ),
    ReportPart("Complete positivity", _positivity, "positivity", Trajectories),
    ReportPart("How the model was chosen", _choice, "choice"),
)
"""The sections, in the order of the page."""
