import os
import signal

import pytest

import memkern
from memkern.cli import main, workers
from memkern.learn.faults.verdict import judge
from memkern.problems import JaynesCummings
from memkern.report.page import Report

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def fit(write_decays, tmp_path):
    """Runs the command over earlier results. Gives its status, the new model and the page."""

    def run(*words, jobs=1):
        out = tmp_path / "out"
        out.mkdir()
        for name in ("model.json", "report.html"):
            (out / name).write_text("earlier")
        words = [write_decays({"a": 10}), "-o", out, "--order", 0, "--jobs", jobs, *words]
        status = main(["fit", *map(str, words)])
        page = (out / "report.html").read_text("utf-8")
        assert page != "earlier"
        return status, memkern.load_model(out / "model.json"), page

    return run


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "why"), [(MemoryError(), "not enough memory"), (KeyError("x"), "KeyError: 'x'")]
)
@pytest.mark.parametrize(
    ("step", "part", "expected"),
    [
        ("memkern.learn.conclude.spread_of", "the uncertainty in model.json", 0),
        ("memkern.learn.result.judge", 'the line "Memory"', 0),
        ("memkern.report.findings.positivity_verdict", 'the line "Positivity"', 0),
        ("memkern.report.page.Report._forecast", 'the section "Forecast"', 0),
        ("memkern.cli.fit._modes_table", "the table of modes", 0),
        ("memkern.report.page.Report.html", "Missing: the report.", 3),
    ],
)
def test_no_later_step_loses_the_fit(fit, monkeypatch, capsys, error, why, step, part, expected):
    monkeypatch.setattr(step, raising(error))
    status, model, page = fit()
    err = capsys.readouterr().err
    assert (status, part in err, why in err) == (expected, True, True)
    assert (model.uncertainty is None) == ("uncertainty" in part)
    assert ("How the model was chosen" in page) == (expected == 0)


def test_an_interruption_keeps_the_model_and_the_finished_sections(fit, monkeypatch, capsys):
    monkeypatch.setattr(Report, "_forecast", raising(KeyboardInterrupt))
    status, model, page = fit()
    assert (status, model.uncertainty is None) == (130, False)
    assert "The measured components against time" in page
    assert page.count("It was interrupted.") >= 6
    assert 'Missing: the section "Forecast"' in capsys.readouterr().err


def test_the_model_is_on_disk_before_anything_else_is_computed(fit, monkeypatch, tmp_path):
    found = []

    def look(_):
        found.append(memkern.load_model(tmp_path / "out" / "model.json").dimension)
        found.append("report is missing" in (tmp_path / "out" / "report.html").read_text("utf-8"))

    monkeypatch.setattr("memkern.learn.conclude.spread_of", look)
    fit()
    assert found == [2, True]


def _modes(self):
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_worker_that_dies_costs_only_its_section(fit, monkeypatch, capsys, forked):
    monkeypatch.setattr(Report, "_modes", _modes)
    status, _, page = fit(jobs=2)
    assert (status, page.count("could not be computed")) == (0, 1)
    assert "worker process died" in capsys.readouterr().err


def test_a_worker_finds_the_verdict_and_nobody_finds_it_again(fit, monkeypatch, tmp_path, forked):
    def logged(*arguments):
        with (tmp_path / "log").open("a") as log:
            print(os.getpid(), file=log)
        return judge(*arguments)

    monkeypatch.setattr("memkern.learn.result.judge", logged)
    assert "Not needed" in fit(jobs=2)[2]
    (process,) = (tmp_path / "log").read_text().split()
    assert int(process) != os.getpid()


def test_workers_give_the_files_of_a_serial_run(tmp_path, monkeypatch, forked):
    data = JaynesCummings(points=20).trajectories(noise=0.01)
    monkeypatch.setattr(memkern, "load", lambda *_, **__: data)
    monkeypatch.setattr(workers, "_QUICK", 0.0)
    sent, submit = [], workers.Workers.submit
    monkeypatch.setattr(workers.Workers, "submit", lambda *job: sent.append(job) or submit(*job))
    for jobs in "12":
        assert (
            main(["fit", "x", "-o", str(tmp_path / jobs), "-qj", jobs, "--ansatz", "markov"]) == 0
        )
    assert len(sent) > 8  # starts as well as sections
    for name in ("model.json", "report.html"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()
