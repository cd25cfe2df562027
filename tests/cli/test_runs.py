"""The command line with pulses and with bands."""

import csv
import io
import json
from unittest import mock

import numpy as np
import pytest

from memkern import Runs
from memkern.cli import main
from memkern.problems import SlowNoise

TRAIN = "(0.3us X180 0.3us)^8"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    assert main(["example", str(folder), "--runs"]) == 0
    words = ["fit", str(folder / "runs.csv"), "-o", str(folder / "out"), "-qj1"]
    # The figures are composed from short curves, and not rasterised, which is the slow part.
    with (
        mock.patch("memkern.report.contents._TRAIN_DURATIONS", 5),
        mock.patch("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png"),
    ):
        assert main([*words, "--structure", "phase-covariant"]) == 0
    return folder / "out"


def predict(capsys, *arguments):
    status = main(["predict", *map(str, arguments)])
    out, err = capsys.readouterr()
    return status, list(csv.DictReader(io.StringIO(out))), err


def test_the_report_has_every_section(results):
    page = (results / "report.html").read_text("utf-8")
    assert page.count("<img") == 4 and "could not be computed" not in page
    assert "<td>readout contrast" in page and "pulse sequence" in page
    assert 'id="spectrum"' in page
    summary = json.loads((results / "summary.json").read_text())
    assert summary["t2_echo"] > 2 * summary["t2_star"] and summary["lines"][0][0] == "Coherence"


def test_sequences_with_bands(results, capsys):
    status, rows, _ = predict(
        capsys, results, "--state", "+", "--sequence", TRAIN, "--sequence", "2000ns", "--bands"
    )
    assert status == 0 and [(row["sequence"], row["t_us"]) for row in rows] == [
        (TRAIN, "4.8"),
        ("2000ns", "2"),
    ]
    for row, exact in zip(rows, SlowNoise().means(Runs([TRAIN, "2us"], "+", "X")), strict=True):
        lower, centre, upper = (float(row[name]) for name in ("X_lower", "X", "X_upper"))
        assert lower < centre < upper < lower + 0.15
        assert centre == pytest.approx(exact, abs=0.03)


def test_a_trajectory_with_bands_and_a_warning_for_what_was_never_measured(results, capsys):
    status, rows, _ = predict(
        capsys, results, "--state", "+", "--until", "5", "--points", "6", "--bands"
    )
    exact = SlowNoise().means(Runs([f"{t}us" for t in range(6)], "+", "Y"))
    np.testing.assert_allclose([float(row["Y"]) for row in rows], exact, atol=0.05)
    assert status == 0 and 0 < float(rows[2]["Y_upper"]) - float(rows[2]["Y_lower"]) < 0.08
    status, _, err = predict(capsys, results, "--state", "1", "--sequence", "90us")
    assert status == 0 and "To narrow them most, measure Z after" in err


def test_a_bad_sequence_keeps_its_mark(results, capsys):
    status, _, err = predict(capsys, results, "--state", "+", "--sequence", "2us X 2us")
    assert status == 1 and err.endswith("    2us X 2us\n        ^\n")
    assert (
        "leave out --until"
        in predict(capsys, results, "--state", "+", "--sequence", "1", "--until", "2")[2]
    )
