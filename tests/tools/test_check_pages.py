import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "tools" / "check_pages.py"


def run(site, *arguments):
    command = [sys.executable, SCRIPT, "--site", site, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def site(tmp_path):
    (tmp_path / "book").mkdir()
    (tmp_path / "book/index.html").write_text('<article id="top"><a href="#top">up</a></article>')
    return tmp_path


def test_each_kind_of_fault_is_found(site):
    script = runpy.run_path(str(SCRIPT))
    if script["find_browser"]() is None:
        pytest.skip("no Chromium or Chrome to drive")
    with script["serve"](site) as elsewhere:  # a second server of ours stands for another host
        (site / "book/bad.html").write_text(
            '<article><span class="math">x^</span> <a href="gone.html">a</a>'
            '<a href="index.html#nowhere">b</a> <img src="gone.png" alt="gone.png">'
            f'<script src="{elsewhere}x.js"></script> <div style="width: 900px">c</div></article>'
        )
        result = run(site, "--screenshots", site / "shots")
    *faults, _ = (line.split(": ") for line in result.stdout.splitlines())
    assert result.returncode == 1
    assert {fault[0] for fault in faults} == {"book/bad.html"}
    assert {fault[1] for fault in faults} == {
        "bad math",
        "broken link",
        "broken anchor",
        "missing file",
        "missing image",
        "no alt text",
        "outside request",
        "wider than a phone",
    }
    assert len(list(site.glob("shots/index-*.png"))) == 4


def test_without_a_browser_the_check_says_that_it_skipped(site, monkeypatch):
    monkeypatch.setenv("CHROMIUM", str(site / "absent"))
    result = run(site)
    assert result.returncode == 0
    assert "SKIPPED" in result.stdout


def test_an_unbuilt_book_is_an_error(tmp_path):
    result = run(tmp_path)
    assert result.returncode == 2
    assert "make book" in result.stderr
