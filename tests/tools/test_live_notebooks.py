import os
import runpy
import subprocess
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import nbformat
import pytest
from playwright.sync_api import sync_playwright

TOOLS = Path(__file__).parents[2] / "tools"
ON_GITHUB = {"GITHUB_REPOSITORY": "owner/project", "GITHUB_SHA": "abc123"}

CHAPTER = """---
file_format: mystnb
kernelspec: {name: python3}
---
(top)=
# Page

```{code-cell}
print("qutip")
```

See {ref}`the top <top>`.

```{literalinclude} code.py
:pyobject: shown
```
"""


def build(folder, environment):
    others = {key: value for key, value in os.environ.items() if not key.startswith("GITHUB_")}
    command = [sys.executable, "-m", "sphinx", "-qW", folder, folder / "out" / "html"]
    subprocess.run(command, check=True, env=others | environment)
    return nbformat.read(folder / "out/html/_sources/index.ipynb", as_version=4)


@pytest.fixture
def book(tmp_path):
    (tmp_path / "index.md").write_text(CHAPTER)
    (tmp_path / "plain.md").write_text("---\norphan: true\n---\n# Plain\n")
    (tmp_path / "code.py").write_text("hidden = 1\n\n\ndef shown():\n    return 2\n")
    (tmp_path / "conf.py").write_text(
        f"import sys; sys.path.append({str(TOOLS)!r})\n"
        "extensions = ['myst_nb', 'live_book']; exclude_patterns = ['out']\n"
        "html_theme = 'sphinx_book_theme'\n"
    )
    return tmp_path


@pytest.fixture
def buttons(book):
    """Lists the outside links that a reader can reach in a page's header. None is followed."""
    script = runpy.run_path(str(TOOLS / "check_pages.py"))
    with ExitStack() as stack:

        @cache
        def open_browser():
            if (executable := script["find_browser"]()) is None:
                pytest.skip("no Chromium or Chrome to drive")
            address = stack.enter_context(script["serve"](book / "out/html"))
            chromium = stack.enter_context(sync_playwright()).chromium
            page = chromium.launch(executable_path=executable, args=script["QUIET"]).new_page()
            page.route(lambda url: not url.startswith(address), lambda route: route.abort())
            return page, address

        def links_of(name):
            page, address = open_browser()
            page.goto(address + name)
            for menu in page.get_by_label("Run this chapter").all():
                menu.click()
            links = page.locator(".article-header-buttons a[href^='http']:visible").all()
            return [link.get_attribute("href") for link in links]

        yield links_of


def test_buttons_and_installation_follow_the_environment(book, buttons):
    notebook = build(book, ON_GITHUB)
    wanted = "memkern[qutip] @ git+https://github.com/owner/project@abc123"
    assert f'%pip install --quiet "{wanted}"' in notebook.cells[1].source
    assert notebook.cells[-1].source == "See the top.\n\n```python\ndef shown():\n    return 2\n```"
    assert (book / "out/notebooks/requirements.txt").read_text() == wanted + "\n"
    assert nbformat.read(book / "out/notebooks/index.ipynb", as_version=4) == notebook
    assert buttons("plain.html") == ["https://github.com/owner/project/blob/abc123/plain.md"]
    assert buttons("index.html") == [
        "https://github.com/owner/project/blob/abc123/index.md",
        "https://mybinder.org/v2/gh/owner/project/notebooks?urlpath=lab/tree/index.ipynb",
        "https://colab.research.google.com/github/owner/project/blob/notebooks/index.ipynb",
    ]

    notebook = build(book, {})
    assert 'pip install ".[qutip]"' in notebook.cells[0].source
    assert not (book / "out/notebooks").exists()
    assert buttons("index.html") == []


def test_publishing_replaces_the_branch_and_leaves_the_checkout(tmp_path):
    clone, origin = tmp_path / "clone", tmp_path / "origin"

    def git(folder, *arguments):
        command = ["git", "-c", "user.name=a", "-c", "user.email=", "-C", folder, *arguments]
        return subprocess.check_output(command, text=True).split()

    git(tmp_path, "init", "--quiet", "--bare", origin)
    git(tmp_path, "clone", "--quiet", origin, clone)
    (clone / ".gitignore").write_text("_build\n*.ipynb\n")
    git(clone, "add", ".")
    git(clone, "commit", "--message", "Start")
    (clone / "_build/book").mkdir(parents=True)
    for name in ("old", "new"):
        (notebook := clone / f"_build/book/{name}.ipynb").write_text("{}")
        subprocess.run([TOOLS / "publish_notebooks", "_build"], cwd=clone, check=True)
        notebook.unlink()
    assert git(origin, "ls-tree", "-r", "--name-only", "notebooks") == ["book/new.ipynb"]
    assert git(origin, "rev-list", "--count", "notebooks") == ["1"]
    assert git(clone, "status", "--porcelain") == []
