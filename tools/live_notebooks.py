"""A Sphinx extension that offers each chapter as a notebook that runs by itself.

A build on GitHub takes its repository from the environment. Each page then links to its source,
and each notebook to Binder and Colab. Those two open the copies in ``_build/notebooks``, which
the workflow pushes to a branch with ``publish_notebooks``.
"""

import json
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import nbformat
from sphinx.directives.code import LiteralIncludeReader

GITHUB = "https://github.com"
BRANCH = "notebooks"  # as in publish_notebooks
BINDER_PYTHON = "python-3.11"  # the version that the workflow tests

GLUE_IMPORT = re.compile(r"^from myst_nb import glue$", re.MULTILINE)
GLUE_FALLBACK = """try:
    from myst_nb import glue
except ImportError:  # glue only passes numbers to the book's text
    def glue(name, value, display=True): pass"""
GLUE_ROLE = re.compile(r"\{glue(?::text|:any|:)?\}`([^`:]+)(?::([^`:]+))?`")
WORDED_LINK = re.compile(r"\{ref\}`([^`<]+?) <[^`>]+>`")
INCLUDE = re.compile(r"^```\{literalinclude\} (\S+)\n((?::.*\n)*)```$", re.MULTILINE)
INCLUDE_OPTION = re.compile(r"^:([\w-]+): *(.*)$", re.MULTILINE)


@dataclass(frozen=True)
class Repository:
    server: str
    name: str
    commit: str

    @property
    def url(self):
        return f"{self.server}/{self.name}"

    def requirement(self, extras):
        """What pip needs to install the library as it was when the book was built."""
        return f"memkern{extras} @ git+{self.url}@{self.commit}"


def find_repository():
    """The repository that GitHub Actions names, or None."""
    if not (name := os.environ.get("GITHUB_REPOSITORY")):
        return None
    server = os.environ.get("GITHUB_SERVER_URL") or GITHUB
    return Repository(server.rstrip("/"), name, os.environ.get("GITHUB_SHA") or "main")


def installation(notebook, repository):
    """The cells that say how to get what this notebook imports."""
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    extras = "[qutip]" if re.search("qutip|heom", code, re.IGNORECASE) else ""
    note = "This notebook needs Python 3.11 or later and the `memkern` library. "
    if repository is None:
        note += f'To install it, run `pip install ".{extras}"` in a copy of its repository.'
        return [nbformat.v4.new_markdown_cell(note, id="install-note")]
    note += f"The next cell installs it from <{repository.url}> if it is missing."
    command = (
        "from importlib.util import find_spec\n\n"
        'if find_spec("memkern") is None:\n'
        f'    %pip install --quiet "{repository.requirement(extras)}"'
    )
    return [
        nbformat.v4.new_markdown_cell(note, id="install-note"),
        nbformat.v4.new_code_cell(command, id="install"),
    ]


def standalone(notebook, glued, folder, config):
    """Make an executed chapter run without MyST-NB, and write in what the book would paste."""
    values = {key: output["data"].get("text/plain", "").strip("'") for key, output in glued.items()}

    def paste(role):
        name, spec = role.groups()
        if name not in values:
            return role[0]
        if not spec or spec.endswith("s"):
            return values[name]
        return format(float(values[name]), spec.replace("d", ".0f"))

    def include(directive):
        options = dict(INCLUDE_OPTION.findall(directive[2]))
        if "dedent" in options:
            options["dedent"] = int(options["dedent"]) if options["dedent"] else None
        text, _ = LiteralIncludeReader(str(folder / directive[1]), options, config).read()
        return f"```python\n{text}```"

    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.source = GLUE_IMPORT.sub(GLUE_FALLBACK, cell.source)
        else:
            text = WORDED_LINK.sub(r"\1", GLUE_ROLE.sub(paste, cell.source))
            cell.source = INCLUDE.sub(include, text)
    return notebook


def offer_notebook(app, pagename, templatename, context, doctree):
    executed = Path(app.env.mystnb_config.output_folder, f"{pagename}.ipynb")
    if doctree is None or not app.env.nb_metadata.get(pagename) or not executed.is_file():
        return
    glue = executed.with_suffix(".glue.json")
    glued = json.loads(glue.read_text(encoding="utf-8")) if glue.is_file() else {}
    folder = Path(app.env.doc2path(pagename)).parent
    notebook = standalone(nbformat.read(executed, as_version=4), glued, folder, app.config)
    notebook.cells[:0] = installation(notebook, find_repository())

    download = Path(app.outdir, "_sources", f"{pagename}.ipynb")
    download.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, download)
    context["ipynb_source"] = f"{pagename}.ipynb"


def add_buttons(app, pagename, templatename, context, doctree):
    """The theme's own launch buttons would open the Markdown file, which Colab cannot read."""
    repository = find_repository()
    if repository is None or doctree is None or "header_buttons" not in context:
        return
    source = f"{repository.url}/blob/{repository.commit}/{app.env.doc2path(pagename, False)}"
    link = {"type": "link", "url": source, "icon": "fab fa-github", "label": "source-file-button"}
    buttons = [link | {"tooltip": "Source of this page"}]

    # Binder and Colab can reach the public GitHub only.
    if (notebook := context.get("ipynb_source")) and repository.server == GITHUB:
        name = repository.name
        urls = {
            "Binder": f"https://mybinder.org/v2/gh/{name}/{BRANCH}?urlpath=lab/tree/{notebook}",
            "Colab": f"https://colab.research.google.com/github/{name}/blob/{BRANCH}/{notebook}",
        }
        logos = {"Binder": "logo_binder.svg", "Colab": "logo_colab.png"}
        links = [
            {"type": "link", "text": host, "url": url, "icon": f"_static/images/{logos[host]}"}
            for host, url in urls.items()
        ]
        group = {"type": "group", "icon": "fas fa-rocket", "label": "launch-buttons"}
        buttons.append(group | {"tooltip": "Run this chapter", "buttons": links})
    context["header_buttons"][:0] = buttons


def gather_notebooks(app, exception):
    """Lay out the branch that Binder and Colab read."""
    if exception is not None or app.builder.format != "html":
        return
    sources, branch = Path(app.outdir, "_sources"), Path(app.outdir).with_name(BRANCH)
    shutil.rmtree(branch, ignore_errors=True)
    if (repository := find_repository()) is None:
        return
    branch.mkdir()
    for notebook in sources.rglob("*.ipynb"):
        copy = branch / notebook.relative_to(sources)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(notebook, copy)
    (branch / "requirements.txt").write_text(repository.requirement("[qutip]") + "\n")
    (branch / "runtime.txt").write_text(BINDER_PYTHON + "\n")


def setup(app):
    # As a configuration value, a change of repository rewrites every page.
    app.add_config_value("live_notebooks_repository", repr(find_repository()), "html")
    app.connect("html-page-context", offer_notebook, priority=400)  # before the theme's buttons
    app.connect("html-page-context", add_buttons, priority=600)  # after them
    app.connect("build-finished", gather_notebooks)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
