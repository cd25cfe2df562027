import io
import os
import subprocess
import sys
import warnings
from contextlib import redirect_stdout

import numpy as np
import pytest

import memkern
from memkern.ansatz import LindbladModel
from memkern.cli import main
from memkern.cli.example import SYSTEM
from memkern.model import Scope
from memkern.quantum import complete_states, named_state, to_bloch

pytestmark = pytest.mark.usefixtures("no_figures")


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, no_figures):
    folder = tmp_path_factory.mktemp("cli")
    with redirect_stdout(io.StringIO()) as printed:
        assert run("example", folder / "demo") == 0
        words = [folder / "demo" / "*.csv", "-o", folder / "new" / "results", "-j", 1]
        assert run("fit", *words, "--ansatz", "exponential", "--structure", "phase-covariant") == 0
    return folder, printed.getvalue()


@pytest.fixture
def saved(tmp_path):
    model = LindbladModel(np.diag([0, 2e5]), [[[0, 100], [0, 0]]])
    model.scope = Scope(1e-4, "s")
    model.save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.fixture
def decay(tmp_path):
    times = np.linspace(0, 3, 25)
    values = np.exp(-times) + np.random.default_rng(0).normal(0, 0.01, 25)
    np.savetxt(tmp_path / "decay.txt", np.column_stack([times, values]), header="Zeit Signal")
    return tmp_path / "decay.txt"


def test_the_example_is_marked_and_its_model_is_found(fitted):
    folder, printed = fitted
    files = sorted((folder / "demo").iterdir())
    assert [file.read_text().startswith("# SIMULATED") for file in files] == [True] * 4
    np.testing.assert_allclose(memkern.load(files).initial, complete_states(2))
    results = folder / "new" / "results"
    assert sorted(os.listdir(results)) == ["model.json", "report.html", "summary.json"]
    model, times = memkern.load_model(results / "model.json"), np.linspace(0, 40, 50)
    truth = SYSTEM.evolve(named_state("-i")[None], times)[0]
    assert np.abs(model.predict("-i", times) - truth).max() < 0.02
    for phrase in ("so <X> = 2P − 1", "time, in us", "Needed.", "Decay rate (1/µs)", "report.html"):
        assert phrase in printed


@pytest.mark.parametrize(
    ("state", "until"),
    [("-i", "2e-4"), ("minus_i", "200us"), ("0,-1,0", "2e-4"), ("|-i>", "0.2ms")],
)
def test_predict_prints_csv(saved, capsys, state, until):
    assert run("predict", saved, "--state", state, "--until", until, "--points", 7) == 0
    out, err = capsys.readouterr()
    assert (out.splitlines()[0], err) == ("t_s,X,Y,Z", "")
    t, *bloch = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1).T
    np.testing.assert_allclose(t, np.linspace(0, 2e-4, 7))
    coherence = -1j * np.exp(-2e5j * t - 5e3 * t)
    np.testing.assert_allclose(
        bloch, [coherence.real, coherence.imag, 1 - np.exp(-1e4 * t)], atol=1e-11
    )


def test_a_terminal_gets_six_digits(saved, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert run("predict", saved, "--state", "1", "--until", "100us", "--points", 2) == 0
    assert capsys.readouterr().out.split() == ["t_s,X,Y,Z", "0,0,0,-1", "0.0001,0,0,0.264241"]


def test_predictions_can_be_loaded(tmp_path):
    model = LindbladModel([[0, 1, 0], [1, 0, 1j], [0, -1j, 2]])
    model.save(tmp_path / "model.json")
    assert run("predict", tmp_path, "--state", "0+2", "--until", 2, "-o", tmp_path / "a.csv") == 0
    data = memkern.load(tmp_path / "a.csv")
    np.testing.assert_allclose(data.states[0], model.predict("0+2", data.times), atol=1e-12)


def test_predict_warns_on_standard_error(saved, capsys):
    model = memkern.load_model(saved)
    model.scope = Scope(1e-4, "s", np.array([[1, 1, 0, 0]]) / np.sqrt(2), ("Z",))
    model.save(saved)
    assert run("predict", saved, "--state", "1", "--until", 300) == 0
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == 202
    for phrase in ("--until is in s", "never measured Z", "outside the span"):
        assert phrase in err


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("", 2, "memkern example demo"),
        ("fit {decay}", 2, "-o"),
        ("fit {decay} -o {out} --order row", 2, "--entry-order"),
        ("fit missing.csv -o {out}", 1, "no such file"),
        ("fit {decay} -o {decay}/x", 1, "not a folder"),
        ("fit {decay} -o {out}", 1, "--columns"),
        ("fit {decay} -o {out} --ancilla 2", 1, "--ansatz cp"),
        ("fit {decay} -o {out} --columns t,X --until 3us", 1, "bare number"),
        ("fit {decay} -o {out} --columns t,X --initial up", 1, "names no state"),
        ("predict {decay} --state +", 1, "not a model file"),
        ("predict {saved} --state 2", 1, "names no state"),
        ("predict {saved} --state 1,1,1", 1, "longer than 1"),
        ("predict {saved} --state nan,0,0", 1, "no state"),
        ("predict {saved} --state + --until 0", 1, "positive time"),
        ("predict {saved} --state + --points 999999999", 1, "--points must be"),
        ("predict {saved} --state + -o {saved}", 1, "overwrite the model"),
        ("example {out} --seed -1", 1, "--seed"),
    ],
)
def test_user_errors_are_one_message(decay, saved, capsys, words, status, message):
    out = decay.parent / "out"
    assert run(*(w.format(decay=decay, saved=saved, out=out) for w in words.split())) == status
    assert message in capsys.readouterr().err
    assert not out.exists()


def test_a_failed_run_leaves_earlier_results_whole(decay, tmp_path, monkeypatch, capsys):
    words = ["fit", decay, "-o", tmp_path / "out", "--column", "Zeit=t_ms", "--column", "Signal=P1"]
    words += ["--order", 0, "--initial", "1", "-q", "-j", 1]
    assert run(*words) == 0
    out, err = capsys.readouterr()
    assert (out, "Never measured: X, Y" in err) == ("", True)
    model = memkern.load_model(tmp_path / "out" / "model.json")
    assert to_bloch(model.maps([1.0])[0, :2, 1] * np.eye(2))[2] == pytest.approx(
        1 - 2 / np.e, abs=0.03
    )
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert run(*words, "--time-unit", "us") == 1
    monkeypatch.setattr(memkern, "fit", interrupt)
    assert run(*words, "--time-unit", "us") == 130
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_the_example_spares_other_files(tmp_path, capsys):
    (tmp_path / "state_1.csv").write_text("mine")
    assert run("example", tmp_path) == 1
    assert "not an example" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_as_a_module_on_a_plain_console():
    done = subprocess.run(
        [sys.executable, "-m", "memkern", "fit", "--help"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        check=True,
    )
    assert b"--time-unit" in done.stdout


def test_a_hardware_file_needs_no_reading_options(outside_data, tmp_path, capsys):
    table = outside_data / "ibm-ramsey" / "parity_Qubit_45.csv"
    assert run("fit", table, "-o", tmp_path, "--order", 0, "-j", 1) == 0
    assert "Never measured: Z" in capsys.readouterr().out
    assert memkern.load_model(tmp_path / "model.json").scope.time_unit == "s"
    assert "could not be computed" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_only_our_own_warnings_are_shown_as_ours(monkeypatch, capsys, recwarn):
    def noisy(_):
        warnings.warn("oneOf is deprecated", DeprecationWarning, stacklevel=1)
        warnings.warn("a font is missing", UserWarning, stacklevel=1)
        warnings.warn("mind the gap", memkern.MemkernWarning, stacklevel=1)

    monkeypatch.setattr("memkern.cli.example.run", noisy)
    assert run("example", "unused") == 0
    assert capsys.readouterr().err == "memkern: warning: mind the gap\n"
    assert [str(warning.message) for warning in recwarn] == ["a font is missing"]


def test_signs_that_a_console_lacks_are_spelled_out(monkeypatch):
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    monkeypatch.setattr("memkern.cli.example.run", lambda _: print("2P − 1, ω/2π ≈ 3 µs", end=""))
    assert run("example", "unused") == 0
    assert console.buffer.getvalue().decode("cp1252") == "2P - 1, omega/2pi ~ 3 µs"


def test_a_spectrum_can_be_asked_for_by_name(tmp_path):
    assert main(["example", str(tmp_path / "day"), "--experiments"]) == 0
    files = map(str, (tmp_path / "day").glob("*.csv"))
    assert main(["fit", *files, "--ansatz", "spectrum", "-o", str(tmp_path / "out")]) == 0
    assert memkern.load_model(tmp_path / "out" / "model.json").kind == "spectrum"
