"""Accounts of a fit for people: a short summary, and a report as one web page."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from memkern.report.page import write_report

__all__ = ["write_report"]


def __getattr__(name: str) -> Any:
    # Printing a fit must not wait for Matplotlib, which only the page needs.
    if name == "write_report":
        from memkern.report.page import write_report

        return write_report
    raise AttributeError(f"module 'memkern.report' has no attribute {name!r}")
