"""Where the time of ``memkern fit FILE`` goes on one core: ``python -m benchmarks.stages FILE``.

It prints the seconds of each stage as JSON. It needs a fresh process, to count the imports.
"""

import json
import sys
import tempfile
import time
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import memkern


def stages(path, folder):
    seconds = {}

    @contextmanager
    def stage(name):
        start = time.perf_counter()
        yield
        seconds[name] = time.perf_counter() - start

    with stage("imports"):
        for module in ("io.reader", "learn", "report"):
            import_module(f"memkern.{module}")
    with stage("reading and fitting"):
        fit = memkern.fit(memkern.load(path), quiet=True, progress=False)
    with stage("the verdict on memory"):
        _ = fit.memory
    with stage("the uncertainty, and saving"):
        fit.model.save(folder / "model.json")
    with stage("the report, with its bands"):
        memkern.report.write_report(fit, folder / "report.html")
    return seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(json.dumps(stages(sys.argv[1], Path(name))))
