"""Run the benchmarks, or some sections of them, and update results.json.

A section is a module of this package whose ``run()`` returns a dictionary for JSON, or None to keep
its stored results. Entries under ``"targets"``, made by ``measure.target``, are printed here.
The book's performance page discusses those that are missed.
"""

import argparse
import json
import os
import time
from importlib import import_module
from pathlib import Path

SECTIONS = [
    "precision",
    "scaling",
    "forecasting",
    "recipe",
    "coverage",
    "kinds",
    "faults",
    "pulses",
    "spectra",
    "outside_data",
    "chip",
    "command",
]
RESULTS = Path(__file__).with_name("results.json")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, default=RESULTS, help="the file to update")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    for library in ("OMP", "OPENBLAS", "MKL"):  # Must be set before NumPy is imported.
        os.environ[f"{library}_NUM_THREADS"] = "1"
    from benchmarks.measure import environment, rounded

    path = arguments.output
    for name in arguments.sections or SECTIONS:
        print(f"{name} ...", flush=True)
        start = time.perf_counter()
        section = import_module(f"benchmarks.{name}").run()
        if section is None:
            continue
        section |= {"environment": environment(), "seconds": time.perf_counter() - start}
        results = json.loads(path.read_text("utf-8")) if path.exists() else {}
        results[name] = rounded(section)
        text = json.dumps(results, indent=1, ensure_ascii=False, allow_nan=False)
        draft = path.with_suffix(".tmp")
        draft.write_text(text + "\n", "utf-8")
        draft.replace(path)
        for entry in section.get("targets", ()):
            verdict = "met" if entry["met"] else "MISSED"
            print(f"  {verdict:7}{entry['claim']}: {entry['measured']:.3g} ({entry['wanted']})")
        print(f"  took {section['seconds']:.0f} s", flush=True)


if __name__ == "__main__":
    main()
