"""Settings for the rerun of the chapters by nbval."""


def pytest_collectstart(collector):
    """Pass over the hidden copies that ``glue`` keeps, which hold unrounded numbers."""
    if hasattr(collector, "skip_compare"):
        kinds = ("text/plain", "text/html", "text/markdown", "text/latex", "image/png")
        collector.skip_compare += tuple(f"application/papermill.record/{kind}" for kind in kinds)
