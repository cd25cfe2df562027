"""How bad samples, raw signals and the verdict reach the reader."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import memkern
from memkern import Trajectories, analysis, cli, plot
from memkern.report import findings, write_report

pytestmark = pytest.mark.usefixtures("no_figures")

TIMES = np.linspace(0, 10, 60)


def volts():
    exact = 3e-3 + 9e-4 * np.exp(-TIMES / 8) * np.cos(2 * TIMES)
    return np.random.default_rng(0).normal(exact, 2e-5) + 8e-4 * (np.arange(60) == 31)


@pytest.fixture(scope="module")
def fit():
    return memkern.fit(Trajectories.from_signal(TIMES, volts(), unit="V"), quiet=True)


def test_a_raw_signal_gives_its_mode_in_its_own_unit(fit):
    header, first, *_ = findings.mode_rows(analysis.state_modes(fit), fit)
    assert header[-1] == "Amplitude (V)" and float(first[-1]) == pytest.approx(9e-4, rel=0.05)
    assert [caution.code for caution in fit.cautions] == ["excluded", "raw_signal"]
    assert fit.memory.needed is False


def test_a_physical_ansatz_fits_the_offset_and_gain(fit):
    plain = memkern.fit(fit.data, "markov", quiet=True, keep_all=True)
    amplitude = max(mode.amplitude for mode in analysis.state_modes(plain) if mode.frequency > 1)
    assert amplitude * fit.data.signal.gain == pytest.approx(9e-4, rel=0.05)


def test_plots_show_volts_and_what_was_set_aside(fit):
    (ax,) = plot.trajectories(fit, figure=Figure()).axes
    (cross,) = [line for line in ax.lines if line.get_marker() == "x"]
    assert cross.get_xydata() == pytest.approx(np.array([[TIMES[31], volts()[31]]]))
    assert ax.get_ylabel() == "signal (V)" and 2e-3 < ax.get_ylim()[0] < ax.get_ylim()[1] < 4.2e-3
    (ax,) = plot.residuals(fit, figure=Figure()).axes
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "x"] == [TIMES[31]]


def test_the_report_lists_what_was_set_aside_and_the_explanations(fit, tmp_path):
    write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for phrase in ("What was set aside", "Δχ²", "Not determined, because a raw"):
        assert phrase in page


def test_a_summary_prints_on_a_narrow_encoding(fit, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr("sys.stdout", stream)
    print(fit, fit.summary(), flush=True)
    assert b"+/-0.9" in stream.buffer.getvalue()


def test_the_flag_keeps_every_sample(tmp_path, capsys):
    table = np.column_stack([TIMES, volts()])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="t,signal", comments="")
    assert cli.main(["fit", str(tmp_path / "a.csv"), "-o", str(tmp_path), "--keep-all", "-j1"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "set aside" not in said and "One value lies far outside" in said


@pytest.mark.parametrize(
    ("name", "read", "value", "error"),
    [
        ("t1_iq", lambda mode: 1e6 / mode.rate, 7.59, 0.09),
        ("ramsey_magnitude", lambda mode: mode.frequency / (2e3 * np.pi), 260, 3),
    ],
)
@pytest.mark.filterwarnings("ignore::memkern.errors.DataWarning")
def test_raw_hardware_data_give_their_known_values(outside_data, name, read, value, error):
    fit = memkern.fit(memkern.load(outside_data / "quantify" / f"{name}.hdf5"), quiet=True)
    assert read(analysis.state_modes(fit)[0]) == pytest.approx(value, abs=error)
    assert fit.memory.needed is False
