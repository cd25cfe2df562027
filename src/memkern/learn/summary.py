"""A fit in a few lines, for a terminal or a notebook."""

import textwrap
from collections.abc import Sequence

import numpy as np

from memkern._console import for_console
from memkern._markup import html_table, text_table
from memkern.data.trajectories import Trajectories
from memkern.data.units import time_text
from memkern.learn.ranking import Candidate
from memkern.learn.residuals import ResidualCheck
from memkern.learn.trial import Trial

_WIDTH = 80
_LISTED = 6  # candidates, to keep a summary within one screen

Facts = list[tuple[str, str]]
"""The heading and the text of each line of a summary."""


def data_text(data: Trajectories) -> str:
    """The size and extent of the data, in one line."""
    seen = data.seen
    names = np.array(data.names)[seen]
    parts = [
        f"{len(data)} {'trajectory' if len(data) == 1 else 'trajectories'} of "
        f"{data.dimension} levels",
        f"{len(data.times)} times up to t = {time_text(data.times[-1], data.time_unit)}",
    ]
    if (signal := data.signal) is not None:
        unit = f", in {signal.unit}" if signal.unit else ""
        parts.append(f"a raw signal ({signal.name}{unit}) scaled to ±0.9")
    elif not seen[1:].all():
        some = f"{len(names)} of {len(seen) - 1} components"
        parts.append(f"only {' and '.join(names) if data.dimension == 2 else some} measured")
    return ", ".join(parts if data.errors is None else [*parts, "with errors"])


def model_line(trial: Trial) -> str:
    """The kind, symmetry and size of a fitted model, in one line."""
    structure = trial.settings.get("structure", "None")
    symmetry = {"None": "", "general": ", no symmetry"}.get(structure, f", {structure}")
    return f"{trial.model.describe()}{symmetry}; {trial.freedom} parameters"


def residual_line(check: ResidualCheck) -> str:
    chi2 = "" if check.reduced_chi2 is None else f", reduced χ² {check.reduced_chi2:.2f}"
    return f"rms {check.rms:.2g}{chi2}"


def score_text(score: float) -> str:
    """A score, counted from the winner's."""
    return f"{round(score, 1) + 0:+.1f}" if abs(score) < 1e5 else f"{score:+.1e}"


def candidate_rows(
    candidates: Sequence[Candidate], most: int | None = None
) -> list[tuple[str, ...]]:
    """A header and then the candidates: the winner first, and the rest by score."""
    ranked = sorted(candidates, key=lambda one: (not one.chosen, one.score))[:most]
    rows = [
        (
            one.description,
            str(one.parameters),
            f"{one.rms:.2g}",
            score_text(one.score),
            one.remark or ("chosen" if one.chosen else ""),
        )
        for one in ranked
    ]
    return [("Candidate", "Parameters", "rms", "Score", "Remark"), *rows]


def wrap_facts(rows: Facts) -> str:
    """Headed lines, wrapped to the width of a terminal."""
    indent = max(len(heading) for heading, _ in rows) + 2
    return "\n".join(
        textwrap.fill(
            for_console(text),
            _WIDTH,
            initial_indent=heading.ljust(indent),
            subsequent_indent=" " * indent,
            break_on_hyphens=False,
            break_long_words=False,
        )
        for heading, text in rows
    )


def _caption(count: int, shown: int) -> str:
    which = f"The best {shown} of {count}" if shown < count else f"All {count}"
    return f"{which} candidates (a lower score is better)"


def fit_text(facts: Facts, candidates: Sequence[Candidate]) -> str:
    """The model, the quality of the fit, the cautions and the best candidates, as plain text."""
    text = wrap_facts(facts)
    if len(candidates) > 1:
        table = text_table(candidate_rows(candidates, _LISTED))
        text += f"\n{_caption(len(candidates), _LISTED)}:\n{table}"
    return for_console(text)


def fit_html(facts: Facts, candidates: Sequence[Candidate]) -> str:
    """The same as a table, with every candidate in a second table that unfolds."""
    html = html_table(facts, headed=False)
    if (count := len(candidates)) > 1:
        html += (
            f"\n<details><summary>{_caption(count, count)}</summary>\n"
            f"{html_table(candidate_rows(candidates), bold=1)}</details>"
        )
    return f'<div class="memkern-fit">\n{html}\n</div>'
