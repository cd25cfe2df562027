"""A fit in a few lines, for a terminal or a notebook."""

import textwrap
from collections.abc import Sequence

import numpy as np

from memkern._console import for_console
from memkern._markup import html_table, text_table
from memkern.data.runs import Runs
from memkern.data.trajectories import Trajectories
from memkern.data.units import time_text
from memkern.learn.cautions import Caution, Code
from memkern.learn.ranking import Candidate
from memkern.learn.residuals import ResidualCheck
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial

_WIDTH = 80  # characters in a line of a terminal
_LISTED = 6  # candidates, to keep a summary within one screen
_POOR_KERNEL = 0.25  # with a larger relative error, the sizes of its features cannot be read off
_GOOD_KERNEL = 0.1  # the relative error for which the caution says how many shots it would take

Facts = list[tuple[str, str]]
"""The heading and the text of each line of a summary."""


def data_text(data: Trajectories | Runs) -> str:
    """The size and extent of the data, in one line."""
    return ", ".join(_about_runs(data) if isinstance(data, Runs) else _about_trajectories(data))


def _about_trajectories(data: Trajectories) -> list[str]:
    """Phrases on the number of trajectories, their times and their measured components.

    A raw signal is an uncalibrated one, such as a voltage, which was rescaled when it was read.
    """
    noun = "trajectory" if len(data) == 1 else "trajectories"
    phrases = [
        f"{len(data)} {noun} of {data.dimension} levels",
        f"{len(data.times)} times up to t = {time_text(data.times[-1], data.time_unit)}",
    ]
    measured = np.array(data.names)[data.seen]
    components = data.dimension**2 - 1
    if data.signal is not None:
        unit = f", in {data.signal.unit}" if data.signal.unit else ""
        phrases.append(f"a raw signal ({data.signal.name}{unit}) scaled to ±0.9")
    elif len(measured) < components:
        count = f"{len(measured)} of {components} components"
        phrases.append(f"only {' and '.join(measured) if data.dimension == 2 else count} measured")
    if data.errors is not None:
        phrases.append("with errors")
    return phrases


def _about_runs(runs: Runs) -> list[str]:
    """Phrases on the number of runs, their length, their measured axes and their shots.

    A run is one measurement: a prepared state, a sequence of waits and pulses, and an axis.
    """
    states = len(runs.preparations()[0])
    noun = "state" if states == 1 else "states"
    phrases = [
        f"{len(runs)} runs of {len(set(runs.steps))} sequences from {states} {noun}",
        f"up to t = {time_text(runs.durations.max(), runs.time_unit)}",
    ]
    axes = sorted(set(runs.basis))
    if len(axes) < 3:
        phrases.append(f"only {' and '.join(axes)} measured")
    if runs.counts is not None:
        phrases.append(f"{np.nansum(runs.counts):,.0f} shots")
    elif runs.sigma is not None:
        phrases.append("with errors")
    return phrases


def model_line(trial: Trial) -> str:
    """The kind, symmetry and size of a fitted model, in one line."""
    structure = trial.settings.get("structure", "None")
    symmetry = {"None": "", "general": ", no symmetry"}.get(structure, f", {structure}")
    return f"{trial.model.describe()}{symmetry}; {trial.freedom} parameters"


def residual_line(check: ResidualCheck) -> str:
    """The rms of the residuals, and their reduced χ² if the data have errors."""
    chi2 = "" if check.reduced_chi2 is None else f", reduced χ² {check.reduced_chi2:.2f}"
    return f"rms {check.rms:.2g}{chi2}"


def _rounded(number: float, digits: int) -> str:
    """A number to so many significant digits, without an exponent unless it is tiny or huge."""
    return f"{float(f'{number:.{digits}g}'):,.10g}"


def percent(fraction: float) -> str:
    """A fraction in per cent, to two significant digits.

    >>> percent(0.0312), percent(0.5), percent(1.26)
    ('3.1%', '50%', '130%')
    """
    return f"{_rounded(100 * fraction, 2)}%"


def kernel_cautions(error: float, noise: float) -> list[Caution]:
    """A caution if the kernel is poorly determined, with the remedy; otherwise none.

    Parameters
    ----------
    error : float
        The expected relative error of the kernel. It falls as one over the root of the shots.
    noise : float
        The standard deviation of a measured coordinate.
    """
    if error <= _POOR_KERNEL:
        return []
    if noise < SMALL:
        remedy = "Sample more densely, or for longer."
    else:
        factor = _rounded((error / _GOOD_KERNEL) ** 2, 1)
        remedy = (
            f"Bringing that to {percent(_GOOD_KERNEL)} would take at least {factor} times the "
            "shots. Forecasts are much less affected."
        )
    text = (
        "The states fit, but the kernel is poorly determined: expect an error of "
        f"{percent(error)}. {remedy}"
    )
    return [Caution(Code.KERNEL_UNCERTAIN, text)]


def score_text(score: float) -> str:
    """A score counted from the winner's, with its sign. A large one gets an exponent."""
    if abs(score) >= 1e5:
        return f"{score:+.1e}"
    return f"{score:+z.1f}"


def candidate_rows(
    candidates: Sequence[Candidate], most: int | None = None
) -> list[tuple[str, ...]]:
    """A table of at most `most` candidates: a header, the winner, and the rest by score.

    A candidate is a model that the fit considered, and the winner is the one that it chose. The
    score is counted from the winner's, and lower is better.
    """
    ranked = sorted(candidates, key=lambda candidate: (not candidate.chosen, candidate.score))
    rows: list[tuple[str, ...]] = [("Candidate", "Parameters", "rms", "Score", "Remark")]
    for candidate in ranked[:most]:
        rows.append(
            (
                candidate.description,
                str(candidate.parameters),
                f"{candidate.rms:.2g}",
                score_text(candidate.score),
                candidate.remark,
            )
        )
    return rows


def wrap_facts(facts: Facts) -> str:
    """Headings in one column and their texts in another, wrapped to the width of a terminal."""
    indent = max(len(heading) for heading, _ in facts) + 2
    return "\n".join(
        textwrap.fill(
            for_console(text),
            _WIDTH,
            initial_indent=heading.ljust(indent),
            subsequent_indent=" " * indent,
            break_on_hyphens=False,
            break_long_words=False,
        )
        for heading, text in facts
    )


def _caption(count: int, shown: int) -> str:
    """The caption of a table that shows at most `shown` of `count` candidates."""
    which = f"The best {shown} of {count}" if shown < count else f"All {count}"
    return f"{which} candidates (a lower score is better)"


def fit_text(facts: Facts, candidates: Sequence[Candidate]) -> str:
    """The summary of a fit as plain text: its facts, and a table of the best candidates.

    Each fact is a heading and a text. The candidates are the models that the fit considered.
    """
    text = wrap_facts(facts)
    if len(candidates) > 1:
        table = text_table(candidate_rows(candidates, _LISTED))
        text += f"\n{_caption(len(candidates), _LISTED)}:\n{table}"
    return for_console(text)


def fit_html(facts: Facts, candidates: Sequence[Candidate]) -> str:
    """The summary of a fit as HTML: its facts, and a table of all candidates that unfolds.

    Each fact is a heading and a text. The candidates are the models that the fit considered.
    """
    html = html_table(facts, headed=False)
    count = len(candidates)
    if count > 1:
        table = html_table(candidate_rows(candidates), bold=1)  # row 1 is the chosen model
        html += f"\n<details><summary>{_caption(count, count)}</summary>\n{table}</details>"
    return f'<div class="memkern-fit">\n{html}\n</div>'
