import base64
import io
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread

import memkern
from memkern import InputError, plot
from memkern.analysis import markov_baseline
from memkern.ansatz import LindbladModel
from memkern.errors import SolverError
from memkern.problems import JaynesCummings
from memkern.quantum import complete_states, to_bloch
from memkern.report import contents, findings, write_report
from memkern.report.render import figure_block

MARKUP = '<b title="x">a & b</b>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def fit():
    data = JaynesCummings(points=40).trajectories(noise=0.01)
    labels = [MARKUP, "b", "c", "d"]
    return memkern.fit(
        memkern.Trajectories.from_bloch(
            data.times, data.bloch, 0.01, labels=labels, time_unit="<i>"
        ),
        "bath",
        structure="phase-covariant",
    )


@pytest.fixture(scope="module")
def markov(fit):
    return memkern.fit(fit.data, "markov", structure="phase-covariant", quiet=True)


def test_the_report_is_complete_and_self_contained(fit, markov, tmp_path, monkeypatch):
    # The figures are composed, but not rasterised, which is the slow part.
    monkeypatch.setattr(FigureCanvasAgg, "print_png", lambda *_: None)
    write_report(fit, tmp_path / "r.html", markov=markov, title=f"</title>{MARKUP}")
    parsed = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert not {"b", "i", "script", "link", "iframe"} & {tag for tag, _ in parsed.tags}
    assert parsed.text.count(MARKUP) == 3
    images = [given for tag, given in parsed.tags if tag == "img"]
    assert fit.model.kind == "bath" and len(images) == 8
    assert all(one["src"].startswith("data:image/png") and one["alt"] for one in images)
    targets = {f"#{given.get('id')}" for _, given in parsed.tags}
    assert {given["href"] for _, given in parsed.tags if "href" in given} <= targets
    for phrase in ("What the data do not determine", "Needed.", fit.reason, "Modes of the kernel"):
        assert phrase in parsed.text


def test_a_figure_is_a_png_with_nothing_cut_off(fit):
    block = figure_block(plot.positivity, fit, alt="", caption="")
    pixels = imread(io.BytesIO(base64.b64decode(block.png)))
    assert pixels.min() < 0.2
    assert pixels[[0, -1]].min() == pixels[:, [0, -1]].min() == 1  # a white border


def test_a_section_that_fails_says_so(fit, monkeypatch, tmp_path):
    def overflow(*_, **__):
        raise SolverError("The solution overflows.")

    monkeypatch.setattr(contents, "figure_block", overflow)
    write_report(fit, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert page.count("could not be computed. The solution overflows.") == 8


def test_a_fit_prints_and_displays_its_choice(fit):
    for shown in (str(fit), Page(fit._repr_html_()).text):
        words = " ".join(shown.split())
        assert fit.reason in words
        assert all(one.description in words for one in fit.candidates[:3])
        assert "5 <i>" in words


def test_markovian_data_need_no_memory():
    times = np.linspace(0, 5, 40)
    states = LindbladModel(np.diag([0, 2]), [[[0, 0.7], [0, 0]]]).predict(complete_states(2), times)
    bloch = np.random.default_rng(0).normal(to_bloch(states), 0.01)
    plain = memkern.fit(memkern.Trajectories.from_bloch(times, bloch), order=0)
    baseline = markov_baseline(plain)
    assert plain.memory.reason.startswith("Not needed.")
    assert "by construction" in findings.positivity_verdict(baseline, 10)


def test_the_baseline_must_be_of_the_same_data(fit):
    other = memkern.fit(JaynesCummings(points=20).trajectories(noise=0.01), order=0, quiet=True)
    with pytest.raises(InputError, match="same data"):
        markov_baseline(fit, other)


def test_a_model_of_many_levels_gets_its_bands_only_on_request(tmp_path, monkeypatch):
    monkeypatch.setattr("memkern.learn.posterior._MOST_LEVELS", 1)
    data = JaynesCummings().trajectories(noise=0.01, seed=0)
    fit = memkern.fit(data, "exponential", quiet=True)
    write_report(fit, tmp_path / "report.html")
    assert findings.strongest_modes(fit, 3) == []
    assert (tmp_path / "report.html").read_text("utf-8").count("This figure is left out") == 3
    assert "_ensemble" not in vars(fit)
    band = fit.forecast_band(data.times)
    assert np.all(band.real_upper >= band.real_lower) and np.any(band.real_upper > band.real_lower)
