"""The entrance to the reports, which picks the one that suits the data."""

from pathlib import Path

from memkern._files import PathLike, write_files
from memkern.learn.result import Fit
from memkern.learn.runs.result import RunFit
from memkern.report.page import Report
from memkern.report.runs import RunReport


def report_on(
    fit: Fit, markov: Fit | None, until: float | None, progress: bool | None = None
) -> Report:
    if isinstance(fit, RunFit):
        return RunReport(fit, until, progress)
    return Report(fit, markov, until, progress)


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
        A Markovian fit to the same data, to draw in place of the one behind the verdict on memory.
    until : float, optional
        The end of the forecast; by default, twice the window.
    title : str, optional
        By default, the labels of the trajectories.
    """
    write_files({Path(path): report_on(fit, markov, until).html(title)})
