"""Settings for the rerun of the chapters by nbval."""


def pytest_collectstart(collector):
    """Pass over the hidden copies that ``glue`` keeps, which hold unrounded numbers."""
    if hasattr(collector, "skip_compare"):
        kinds = ("text/plain", "text/html", "text/markdown", "text/latex", "image/png")
        collector.skip_compare += tuple(f"application/papermill.record/{kind}" for kind in kinds)
        # The build trims blank space when it merges a cell's printed output, and a rerun does not.
        collector.sanitize_patterns[r"\s+"] = " "
