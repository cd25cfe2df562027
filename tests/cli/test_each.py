import csv
import os
import signal
import socket
import subprocess
import sys

import pytest

import memkern
from memkern.cli import each, main
from memkern.cli.folders import folder_names
from memkern.report.page import Report

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def fit(out):
    def run(*words, by="qubit"):
        status = main(["fit", *map(str, [*words, "-o", out, "--each", by, "--order", 0])])
        return status, overview(out)

    return run


def overview(out):
    if not (out / "overview.csv").exists():
        return None
    with (out / "overview.csv").open(encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def stamps(out):
    return {path.parent.name: path.stat().st_mtime_ns for path in out.glob("*/model.json")}


def test_a_chip_with_bad_qubits(fit, write_decays, out, capsys):
    bad = ["text,0,1", "text,1,oops", *(f"short,{t},0.5" for t in range(4))]
    status, rows = fit(write_decays({"good": 20, "<b>/..": 12, "=poor": 5}, extra=bad))
    assert (status, list(rows)) == (3, ["text", "short", "'=poor", "<b>/..", "good"])
    assert "'oops' is not a number" in rows["text"]["remarks"]
    assert "Too few points" in rows["short"]["remarks"]
    for name, lifetime in (("'=poor", 5), ("<b>/..", 12), ("good", 20)):
        assert rows[name]["status"] == "no memory"
        assert float(rows[name]["decay_time"]) == pytest.approx(lifetime, rel=0.04)
        assert memkern.load_model(out / rows[name]["folder"] / "model.json").uncertainty
    page = (out / "overview.html").read_text("utf-8")
    assert "<b>" not in page and 'href="good/report.html"' in page
    printed, err = capsys.readouterr()
    assert "3 of 5 have a model" in printed and "qubit short failed" in err


def test_a_rerun_does_only_what_has_changed(fit, write_decays, out):
    table = write_decays({"a": 10, "b": 11, "c": 12})
    first, before = fit(table), stamps(out)
    assert (fit(table), stamps(out), first[0]) == (first, before, 0)

    (out / "c" / "report.html").unlink()
    fit(write_decays({"new": 9, "a": 10, "b": 15, "c": 12}))
    assert {name for name, stamp in stamps(out).items() if before.get(name) == stamp} == {"a"}

    before = stamps(out)
    fit(write_decays({"a": 10}), "--keep-all")
    assert stamps(out)["a"] != before["a"]

    before = stamps(out)
    status, rows = fit(write_decays({"a": 10}, extra=["a,70,oops"]))
    assert (status, stamps(out)) == (1, before)
    assert "from an earlier run" in rows["a"]["remarks"]


def test_workers_that_die_cost_only_their_own_qubits(fit, write_decays, out, monkeypatch, forked):
    usual_fit, usual_page = memkern.fit, Report.html

    def dying_fit(data, **options):
        if data.bloch[0, 1, 2] > 0.5:  # the qubit that decays fastest
            os.kill(os.getpid(), signal.SIGKILL)
        return usual_fit(data, **options)

    def dying_page(self, title):
        return os._exit(7) if title == "qubit b" else usual_page(self, title)

    # A replacement is spawned, and so has none of these patches. Hence a run for each.
    monkeypatch.setattr(memkern, "fit", dying_fit)
    monkeypatch.setattr(Report, "html", dying_page)
    status, rows = fit(write_decays({"a": 2, "c": 20}), "-j", 1)
    assert (status, rows["a"]["status"], rows["c"]["status"]) == (3, "failed", "no memory")
    assert "worker process died (exit code -9)" in rows["a"]["remarks"]
    status, rows = fit(write_decays({"b": 20}))
    assert (status, "has no report" in rows["b"]["remarks"]) == (3, True)
    assert memkern.load_model(out / "b" / "model.json").dimension == 2


def test_an_interruption_leaves_an_overview(fit, write_decays, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(each, "wait", interrupt)
    status, rows = fit(write_decays({"a": 10, "b": 11}))
    assert (status, {row["status"] for row in rows.values()}) == (130, {"not fitted"})


def test_mistakes_in_the_options_are_refused_once(fit, write_decays, capsys):
    table = write_decays({"a": 10, "b": 11})
    assert fit(table, by="chip") == (1, None)
    assert fit(table, "--seed", -1) == (1, None)
    assert fit(table, "--jobs", 0) == (2, None)
    assert main(["fit", str(table), "-o", "unused", "--scheduler", "unused"]) == 1
    assert "give --each too" in capsys.readouterr().err


def test_every_name_gets_a_safe_folder_of_its_own():
    names = ["q1", "Q1", "7", "", ".", "..", "a/b", "a\\b", "a_b", "NUL", "overview.csv", "量子"]
    names += ["-x", "x" * 300, "x" * 301, "\0", "\udc80"]
    folders = folder_names(names)
    assert len({folder.lower() for folder in folders.values()}) == len(names)
    assert [name for name in names if folders[name] == name] == ["7", "a_b"]
    for folder in folders.values():
        assert folder.isascii() and folder[0].isalnum() and len(folder) < 60
        assert not set(folder) & set("./\\ ")


def test_on_a_dask_cluster(fit, write_decays, out, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    table = write_decays({"a": 10, "twin": 10}, extra=[f"short,{t},0.5" for t in range(4)])
    local, model = fit(table), (out / "a" / "model.json").read_bytes()
    out.rename(out.with_name("local"))
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    sizes = {"n_workers": 1, "threads_per_worker": 2, "processes": False}
    with distributed.LocalCluster(**where, **sizes) as cluster:
        assert fit(table, "--scheduler", cluster.scheduler_address) == local
        assert cluster.scheduler.n_tasks == 5
    assert (out / "twin" / "model.json").read_bytes() == model

    monkeypatch.setattr(each, "_CONNECT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert fit(table, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")[0] == 1
    assert "No Dask scheduler answers" in capsys.readouterr().err


def test_spawned_workers_need_no_guard_in_the_script(write_decays, out, tmp_path):
    words = ["fit", str(write_decays({"a": 10})), "-o", str(out), "--each", "qubit", "--order", "0"]
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, memkern.cli\n"
        "multiprocessing.set_start_method('spawn')\n"
        f"print('status', memkern.cli.main({[*words, '-q']!r}))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("status 0\n", "")
    assert (out / "a" / "report.html").read_text("utf-8").count("<img") >= 5
