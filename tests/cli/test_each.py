import csv
import json
import os
import signal
import socket
from functools import wraps

import numpy as np
import pytest

import memkern
from memkern.cli import each, folders, main, results, workers
from memkern.cli.folders import folder_names

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def fit(out):
    def run(*words, by="qubit", model=("--order", 0)):
        status = main(["fit", *map(str, [*words, "-o", out, "--each", by, *model])])
        return status, overview(out)

    return run


@pytest.fixture
def in_process(monkeypatch):
    """Start no workers, where they are not what is tested."""
    monkeypatch.setattr(each, "start_workers", lambda _: workers.InProcess())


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
        t1 = float(rows[name]["t1"])
        assert abs(t1 - lifetime) < 3 * float(rows[name]["t1_error"]) < 0.1 * lifetime
        assert rows[name]["t2_star"] == rows[name]["t2_echo"] == ""
        summary = json.loads((out / rows[name]["folder"] / "summary.json").read_text())
        assert summary["t1"] == pytest.approx(t1, rel=1e-4) and "t2_star" not in summary
        assert memkern.load_model(out / rows[name]["folder"] / "model.json").uncertainty
    page = (out / "overview.html").read_text("utf-8")
    assert "<th>T1</th>" in page and "<th>T2*</th>" not in page
    assert "<b>" not in page and 'href="good/report.html"' in page
    printed, err = capsys.readouterr()
    assert "3 of 5 have a model" in printed and "qubit short failed" in err


@pytest.mark.usefixtures("in_process")
def test_a_rerun_does_only_what_has_changed(fit, write_decays, out):
    table = write_decays({"a": 10, "b": 11, "c": 12})
    first, before = fit(table), stamps(out)
    assert (fit(table), stamps(out), first[0]) == (first, before, 0)

    (out / "c" / "report.html").unlink()
    fit(write_decays({"b": 15, "a": 10, "c": 12}))
    assert {name for name, stamp in stamps(out).items() if before.get(name) == stamp} == {"a"}

    before = stamps(out)
    fit(write_decays({"a": 10}), "--keep-all")
    assert stamps(out)["a"] != before["a"]

    before = stamps(out)
    status, rows = fit(write_decays({"a": 10}, extra=["a,70,oops"]))
    assert (status, stamps(out)) == (1, before)
    assert "from an earlier run" in rows["a"]["remarks"]


@pytest.mark.usefixtures("in_process")
def test_a_rerun_after_an_upgrade_fits_again(fit, write_decays, tmp_path, monkeypatch, capsys):
    table = write_decays({"a": 10})
    for place, code, skipped in [("old", 1, False), ("copy", 1, True), ("new", 2, False)]:
        module = tmp_path / place / "learn" / "search.py"
        module.parent.mkdir(parents=True)
        module.write_text(f"STARTS = {code}")
        monkeypatch.setattr(folders, "_PROGRAM", tmp_path / place)
        assert fit(table)[0] == 0
        assert ("done before" in capsys.readouterr().out) == skipped


@pytest.mark.usefixtures("in_process")
def test_a_locked_overview_stops_nothing(fit, write_decays, out, lock, monkeypatch, capsys):
    table = write_decays({"a": 10, "b": 11})
    lock("overview.csv")
    assert fit(table) == (3, None)
    assert (out / "overview.html").read_text("utf-8").count("/report.html") == 2
    assert "overview.csv is not up to date" in capsys.readouterr().err
    monkeypatch.undo()
    status, rows = fit(table)
    assert (status, list(rows)) == (0, ["a", "b"])
    assert "2 done before" in capsys.readouterr().out


@pytest.mark.usefixtures("in_process")
def test_a_locked_report_does_not_lose_the_model(fit, write_decays, out, lock):
    lock("report.html")
    status, rows = fit(write_decays({"a": 10}))
    assert (status, "has no report" in rows["a"]["remarks"]) == (3, True)
    assert memkern.load_model(out / "a" / "model.json").dimension == 2


@pytest.mark.usefixtures("in_process")
def test_groups_of_runs(fit, tmp_path, out, capsys):
    delays = np.linspace(1, 30, 12)
    lines = ["qubit,sequence,state,basis,counts_0,counts_1"]
    for qubit, coherence_time in (("a", 12), ("b", 6)):
        plus = np.round(500 * (1 + np.exp(-delays / coherence_time))).astype(int)
        for delay, count in zip(delays, plus, strict=True):
            lines.append(f"{qubit},{delay / 2}us X180 {delay / 2}us,+,X,{count},{1000 - count}")
            lines.append(f"{qubit},{delay}us,+,X,{count},{1000 - count}")
    table = tmp_path / "runs.csv"
    table.write_text("\n".join(lines))
    model = ("--ansatz", "markov", "--structure", "phase-covariant")
    status, rows = fit(table, model=model)
    assert (status, list(rows)) == (0, ["b", "a"])
    assert float(rows["b"]["decay_time"]) == pytest.approx(6, rel=0.05)
    assert "Errors of the apparatus" in (out / "a" / "report.html").read_text("utf-8")
    assert fit(table, model=model) == (status, rows)
    assert "2 done before" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_that_die_cost_only_their_own_qubits(fit, write_decays, out, monkeypatch, forked):
    run_alone = each._run_alone
    make_report = results.make_report

    def dying_in_a_fit(function, data, *arguments, **keywords):
        if function is memkern.fit and data.bloch[0, 1, 2] > 0.5:  # the qubit that decays fastest
            os.kill(os.getpid(), signal.SIGKILL)
        return run_alone(function, data, *arguments, **keywords)

    def dying_in_a_report(fit, title, *arguments, **keywords):
        return (
            os._exit(7) if title == "qubit b" else make_report(fit, title, *arguments, **keywords)
        )

    worker = workers._Worker
    monkeypatch.setattr(
        workers, "_Worker", lambda _: worker("fork")
    )  # replacements get the patches
    monkeypatch.setattr(each, "_run_alone", wraps(run_alone)(dying_in_a_fit))
    monkeypatch.setattr(results, "make_report", dying_in_a_report)
    status, rows = fit(write_decays({"a": 2, "b": 20, "c": 20}), "-j", 1)
    assert (status, rows["a"]["status"], rows["c"]["status"]) == (3, "failed", "no memory")
    assert "worker process died (exit code -9)" in rows["a"]["remarks"]
    assert "has no report" in rows["b"]["remarks"]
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
    chosen = folder_names(names)
    assert len({folder.lower() for folder in chosen.values()}) == len(names)
    assert [name for name in names if chosen[name] == name] == ["7", "a_b"]
    for folder in chosen.values():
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

    monkeypatch.setattr(each, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert fit(table, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")[0] == 1
    assert "No Dask scheduler answers" in capsys.readouterr().err
