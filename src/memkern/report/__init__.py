"""The report on a fit, as one web page."""

from memkern.report.page import write_report

__all__ = ["write_report"]
