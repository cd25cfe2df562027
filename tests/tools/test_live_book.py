import subprocess
import sys
from pathlib import Path

import nbformat

TOOLS = Path(__file__).parents[2] / "tools"

CHAPTER = """---
file_format: mystnb
kernelspec: {name: python3}
---
# Page

```{code-cell}
from pathlib import Path
from myst_nb import glue
answer = float(Path("%s").read_text())
glue("answer", answer, display=False)
print("first ", flush=True)
print("second", flush=True)
```

The answer is {glue:text}`answer:.2f`.
"""


def test_a_changed_input_reruns_the_chapter_and_its_download(tmp_path, monkeypatch):
    monkeypatch.delenv("GITHUB_REPOSITORY", raising=False)
    source = tmp_path / "src" / "value.txt"
    source.parent.mkdir()
    (tmp_path / "index.md").write_text(CHAPTER % source.as_posix())
    (tmp_path / "conf.py").write_text(
        f"import sys; sys.path.append({str(TOOLS)!r})\n"
        "extensions = ['myst_nb', 'live_book']; exclude_patterns = ['out']\n"
        "nb_execution_mode = 'force'; live_book_inputs = ['src']\n"
    )
    for value in ("1.25", "7.75"):
        source.write_text(value)
        command = [sys.executable, "-m", "sphinx", "-qW", tmp_path, tmp_path / "out" / "html"]
        said = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        assert said.split()[:4] == ["running", "index", "finished", "index"]
        assert value in (tmp_path / "out/html/index.html").read_text(encoding="utf-8")
        notebook = nbformat.read(tmp_path / "out/html/_sources/index.ipynb", as_version=4)
        assert notebook.cells[-1].source == f"The answer is {value}."
        assert [output.text for output in notebook.cells[2].outputs] == ["first \nsecond\n"]

    monkeypatch.setitem(sys.modules, "myst_nb", None)  # as if it were not installed
    names = {}
    exec(notebook.cells[2].source, names)
    assert names["answer"] == 7.75


def test_a_failing_chapter_ends_the_build_while_another_is_running(tmp_path):
    header = CHAPTER.split("```")[0]
    for name in ("b", "c", "d", "index"):
        (tmp_path / f"{name}.md").write_text("# Page\n")
    (tmp_path / "a.md").write_text(header + "```{code-cell}\nassert 1 == 2\n```\n")
    (tmp_path / "z.md").write_text(header + "```{code-cell}\n__import__('time').sleep(5)\n```\n")
    (tmp_path / "conf.py").write_text(
        f"import sys; sys.path.append({str(TOOLS)!r})\n"
        "extensions = ['myst_nb', 'sphinx_proof', 'live_book']; exclude_patterns = ['out']\n"
        "nb_execution_mode = 'force'; nb_execution_raise_on_error = True\n"
    )
    command = [sys.executable, "-m", "sphinx", "-q", tmp_path, tmp_path / "out" / "html"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode != 0 and "a.md" in result.stderr
