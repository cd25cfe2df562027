"""The command line: ``memkern fit``, ``memkern predict`` and ``memkern example``."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from memkern._console import SPELL_OUT
from memkern.cli.parser import parse
from memkern.errors import FitError, InputError, MemkernWarning, SolverError, explain

__all__ = ["main"]


def _print_message(kind: str, message: object) -> None:
    from memkern.io.options import printable

    # An indented line, such as the mark under a fault in a sequence, keeps a line of its own.
    text = "\n    ".join(map(printable, str(message).split("\n    ")))
    print(f"memkern: {kind}: {text}", file=sys.stderr)


def _show_own_warnings() -> None:
    """Print memkern's warnings as one line each. Those of other packages keep their origin."""
    show_default = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, MemkernWarning):
            _print_message("warning", message)
        else:
            show_default(message, category, *place, **more)

    warnings.simplefilter("default")
    for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
        warnings.simplefilter("ignore", category)  # these speak to programmers, not to users
    warnings.showwarning = show


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0, 1 if it failed, 2 for wrong usage, 3 if only some results were written, or 130 if it
    was interrupted.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)  # a console may lack Greek letters
    try:
        options = parse(sys.argv[1:] if arguments is None else arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            _show_own_warnings()
            status = import_module(f"memkern.cli.{options.command}").run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; the status is the shell's for SIGPIPE
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, FitError, SolverError, OSError, MemoryError) as error:
        _print_message("error", explain(error) if isinstance(error, MemoryError) else error)
        return 1
    except KeyboardInterrupt:
        _print_message("error", "Interrupted.")
        return 130
    return status or 0
