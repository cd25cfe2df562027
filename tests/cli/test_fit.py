import os
import signal

import pytest

import memkern
from memkern import plot
from memkern.cli import main, workers
from memkern.learn import result
from memkern.report import contents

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


def fail_in_figure(monkeypatch, failing, error):
    usual = contents.figure_block

    def figure_block(draw, *arguments, **texts):
        if draw is failing:
            raise error
        return usual(draw, *arguments, **texts)

    monkeypatch.setattr(contents, "figure_block", figure_block)


def test_no_later_step_loses_the_fit_or_another_step(fit, monkeypatch, capsys):
    monkeypatch.setattr("memkern.model.Model.save", raising(MemoryError()))
    monkeypatch.setattr(result, "judge", raising(KeyError("x")))
    monkeypatch.setattr("memkern.report.findings.positivity_verdict", raising(MemoryError()))
    monkeypatch.setattr("memkern.report.findings.strongest_modes", raising(KeyError("x")))
    fail_in_figure(monkeypatch, plot.forecast, MemoryError())
    status, model, page = fit()
    for_memory, unexpected = capsys.readouterr().err.splitlines()
    for part in ("the uncertainty", 'line "Positivity"', 'section "Forecast"', "not enough memory"):
        assert part in for_memory
    for part in ('line "Memory"', "the table of modes", "KeyError: 'x'"):
        assert part in unexpected
    assert (status, model.uncertainty) == (0, None)
    # Two lines, their sections, the forecast and the modes.
    assert page.count("could not be computed") == 6
    assert "The time-local part A" in page


def test_a_report_that_fails_as_a_whole_leaves_the_model(fit, monkeypatch, capsys):
    monkeypatch.setattr(contents, "undetermined", raising(MemoryError()))
    status, model, page = fit()
    assert (status, model.uncertainty is None) == (3, False)
    assert "report is missing. There is not enough memory" in page
    assert "Missing: the report." in capsys.readouterr().err


def test_a_locked_report_does_not_lose_the_model(write_decays, tmp_path, lock, capsys):
    lock("report.html")
    assert main(["fit", str(write_decays({"a": 10})), "-o", str(tmp_path), "--order", "0"]) == 3
    assert memkern.load_model(tmp_path / "model.json").uncertainty
    assert "Close any program that has it open" in capsys.readouterr().err


def test_an_interruption_keeps_the_model_and_the_finished_sections(fit, monkeypatch, capsys):
    fail_in_figure(monkeypatch, plot.forecast, KeyboardInterrupt)
    status, model, page = fit()
    assert (status, model.uncertainty is None) == (130, False)
    assert "The measured components against time" in page
    assert page.count("It was interrupted.") >= 6
    assert 'Missing: the section "Forecast"' in capsys.readouterr().err


def test_the_model_is_on_disk_before_anything_else_is_computed(fit, monkeypatch, tmp_path):
    seen = []

    def look(_, path):
        seen.append(memkern.load_model(path).dimension)
        seen.append("report is missing" in (tmp_path / "out" / "report.html").read_text("utf-8"))

    monkeypatch.setattr("memkern.model.Model.save", look)
    fit()
    assert seen == [2, True]


def test_a_worker_that_dies_costs_only_the_verdict(fit, monkeypatch, capsys, forked):
    parent = os.getpid()

    def dying(*_):
        assert os.getpid() != parent, "the verdict is the worker's job"
        os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(result, "judge", dying)
    status, _, page = fit(jobs=2)
    assert (status, page.count("could not be computed. Its worker process died")) == (0, 2)
    assert "worker process died" in capsys.readouterr().err


def test_workers_give_the_files_of_a_serial_run(write_decays, tmp_path, monkeypatch, forked):
    sent = []
    submit = workers.Workers.submit
    monkeypatch.setattr(workers.Workers, "submit", lambda *job: sent.append(job) or submit(*job))
    table = str(write_decays({"a": 10}))
    for jobs in "12":
        words = ["fit", table, "-o", str(tmp_path / jobs), "-qj", jobs, "--ansatz", "markov"]
        assert main([*words, "--structure", "phase-covariant"]) == 0
    assert len(sent) > 1  # starts as well as the verdict
    for name in ("model.json", "report.html"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()
