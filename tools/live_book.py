"""A Sphinx extension that runs the chapters side by side and keeps their results current.

Sphinx reruns a chapter only when the chapter's own file changes. Here a digest of the files under
``live_book_inputs`` is a configuration value, so any change to their content reruns every chapter.
"""

import hashlib
import multiprocessing
import os
import sys
import time
from pathlib import Path

import sphinx.builders
import zmq
from jupyter_client import KernelManager
from nbclient import NotebookClient

# These keep no state while pages are read, but do not tell Sphinx so.
UNDECLARED = {"sphinx-mathjax-offline", "sphinx_jupyterbook_latex", "sphinx_multitoc_numbering"}
CODE_CELL = "```{code-cell}"
LINE = 60  # wide enough to cover Sphinx's progress line


def digest(root, inputs):
    """A hash of the names and contents of these files, and of the files in these folders."""
    total = hashlib.sha256()
    for name in inputs:
        for path in sorted([root / name, *(root / name).rglob("*")]):
            if path.is_file() and "__pycache__" not in path.parts:
                total.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return total.hexdigest()


def set_default(cls, name, value):
    """Change a Jupyter setting that MyST-NB gives no way to pass."""
    getattr(cls, name).default_value = value
    cls.setup_class(vars(cls))


def prepare(app, config):
    config.live_book_digest = digest(Path(app.srcdir), config.live_book_inputs)
    # Threaded sums round differently from run to run, and nbval compares printed values.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.pop("MPLBACKEND", None)  # any backend but the kernel's own would lose the figures
    if zmq.has("curve"):  # or each kernel warns that its connection is not encrypted
        set_default(KernelManager, "transport_encryption", "auto")
    # MyST-NB's own nb_merge_streams repeats printed text in the notebook that it saves.
    set_default(NotebookClient, "coalesce_streams", True)
    # A kernel that had to build the font cache would say so on stderr, which fails the build.
    import matplotlib.font_manager  # noqa: F401


def read_in_parallel(app, env, docnames):
    """Run chapters side by side. Jupyter Book has no option for Sphinx's ``--jobs``."""
    if sys.platform == "linux":  # Sphinx forks, which is unsafe elsewhere
        app.parallel = min(len(os.sched_getaffinity(0)), 4)
    # Sphinx would hand out ten pages at a time, and leave one reader with all the slow ones.
    # Those start first, so that no core is idle at the end.
    slow = app.config.live_book_slowest
    sphinx.builders.make_chunks = lambda names, readers: [
        [name] for name in sorted(names, key=lambda name: name not in slow)
    ]
    for name in UNDECLARED & app.extensions.keys():
        app.extensions[name].parallel_read_safe = True
    if "prf" in env.domains:  # sphinx-proof merges its data elsewhere, and omits this method
        type(env.domains["prf"]).merge_domaindata = lambda *_: None


def announce_start(app, docname, source):
    """Say that a chapter is running. Sphinx holds back a reader's log until the reader ends."""
    if CODE_CELL in source[0]:
        app.env.temp_data["live_book_start"] = time.monotonic()
        print(f"\rrunning {docname}".ljust(LINE), flush=True)


def announce_end(app, doctree):
    if start := app.env.temp_data.get("live_book_start"):
        line = f"\rfinished {app.env.docname} in {time.monotonic() - start:.0f} s"
        print(line.ljust(LINE), flush=True)


def write_in_serial(app, env):
    app.parallel = 1


def stop_readers(app, exception):
    """After a chapter fails, end the other readers. Python would wait for them for ever."""
    for reader in multiprocessing.active_children():
        reader.terminate()


def drop_old_pages(app, env, docname):
    """Remove what an earlier build made of a page that has changed or gone."""
    Path(app.outdir, "_sources", f"{docname}.ipynb").unlink(missing_ok=True)
    Path(app.outdir, f"{docname}.html").unlink(missing_ok=True)


def keep_colons(app, what, name, obj, options, lines):
    """Stop Napoleon from reading whatever precedes a colon in a property's summary as its type."""
    if what in ("property", "attribute", "data") and lines and ": " in lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.setup_extension("sphinx.ext.autodoc")
    app.setup_extension("live_notebooks")
    app.add_config_value("live_book_inputs", [], "env")
    app.add_config_value("live_book_slowest", [], "")
    app.add_config_value("live_book_digest", "", "env")
    app.connect("config-inited", prepare)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before Napoleon
    app.connect("env-before-read-docs", read_in_parallel)
    app.connect("source-read", announce_start)
    app.connect("doctree-read", announce_end)
    app.connect("env-updated", write_in_serial)
    app.connect("build-finished", stop_readers, priority=0)
    app.connect("env-purge-doc", drop_old_pages)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
