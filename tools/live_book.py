"""A Sphinx extension that keeps the book's results current and offers each chapter as a notebook.

Sphinx reruns a chapter only when the chapter's own file changes. Here a digest of the files under
``live_book_inputs`` is a configuration value, so any change to their content reruns every chapter.
"""

import hashlib
import json
import multiprocessing
import os
import re
import sys
from pathlib import Path

import nbformat
import zmq
from jupyter_client import KernelManager
from nbclient import NotebookClient

# These keep no state while pages are read, but do not tell Sphinx so.
UNDECLARED = {"sphinx-mathjax-offline", "sphinx_jupyterbook_latex", "sphinx_multitoc_numbering"}
GLUE_IMPORT = re.compile(r"^from myst_nb import glue$", re.MULTILINE)
GLUE_FALLBACK = """try:
    from myst_nb import glue
except ImportError:  # glue only passes numbers to the book's text
    def glue(name, value, display=True): pass"""
GLUE_ROLE = re.compile(r"\{glue(?::text|:any|:)?\}`([^`:]+)(?::([^`:]+))?`")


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
    for name in UNDECLARED & app.extensions.keys():
        app.extensions[name].parallel_read_safe = True
    if "prf" in env.domains:  # sphinx-proof merges its data elsewhere, and omits this method
        type(env.domains["prf"]).merge_domaindata = lambda *_: None


def write_in_serial(app, env):
    app.parallel = 1


def stop_readers(app, exception):
    """After a chapter fails, end the other readers. Python would wait for them for ever."""
    for reader in multiprocessing.active_children():
        reader.terminate()


def standalone(notebook, glued):
    """Make an executed chapter run without MyST-NB, and write its glued numbers into its text."""
    values = {key: output["data"].get("text/plain", "").strip("'") for key, output in glued.items()}

    def paste(role):
        name, spec = role.groups()
        if name not in values:
            return role[0]
        if not spec or spec.endswith("s"):
            return values[name]
        return format(float(values[name]), spec.replace("d", ".0f"))

    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.source = GLUE_IMPORT.sub(GLUE_FALLBACK, cell.source)
        else:
            cell.source = GLUE_ROLE.sub(paste, cell.source)
    return notebook


def offer_notebook(app, pagename, templatename, context, doctree):
    executed = Path(app.env.mystnb_config.output_folder, f"{pagename}.ipynb")
    if doctree is None or not app.env.nb_metadata.get(pagename) or not executed.is_file():
        return
    download = Path(app.outdir, "_sources", f"{pagename}.ipynb")
    download.parent.mkdir(parents=True, exist_ok=True)
    glue = executed.with_suffix(".glue.json")
    glued = json.loads(glue.read_text(encoding="utf-8")) if glue.is_file() else {}
    nbformat.write(standalone(nbformat.read(executed, as_version=4), glued), download)
    context["ipynb_source"] = f"{pagename}.ipynb"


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
    app.add_config_value("live_book_inputs", [], "env")
    app.add_config_value("live_book_digest", "", "env")
    app.connect("config-inited", prepare)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before Napoleon
    app.connect("env-before-read-docs", read_in_parallel)
    app.connect("env-updated", write_in_serial)
    app.connect("build-finished", stop_readers, priority=0)
    app.connect("env-purge-doc", drop_old_pages)
    app.connect("html-page-context", offer_notebook, priority=400)  # before the theme's buttons
    return {"parallel_read_safe": True, "parallel_write_safe": True}
