"""The report on a fit, as one web page."""

from memkern.report.api import write_report

__all__ = ["write_report"]
