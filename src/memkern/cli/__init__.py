"""The command line: ``memkern fit``, ``memkern predict`` and ``memkern example``."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from memkern.cli.parser import parse
from memkern.errors import FitError, InputError, SolverError

__all__ = ["main"]


def _complain(kind: str, message: object) -> None:
    from memkern.io.options import printable

    print(f"memkern: {kind}: {printable(str(message))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 1 if it failed, or 2 for wrong usage."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console may lack Greek letters
    try:
        options = parse(sys.argv[1:] if arguments is None else arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            import_module(f"memkern.cli.{options.command}").run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, FitError, SolverError, OSError) as error:
        _complain("error", error)
        return 1
    except MemoryError:
        _complain("error", "There is not enough memory. Use fewer times, trajectories or levels.")
        return 1
    except KeyboardInterrupt:
        _complain("error", "Interrupted.")
        return 130
    return 0
