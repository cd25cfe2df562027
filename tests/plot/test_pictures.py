import io
import warnings
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure

import memkern
from memkern import InputError, plot
from memkern.ansatz import LindbladModel, Pade
from memkern.errors import MemkernWarning
from memkern.plot import _panels
from memkern.problems import JaynesCummings
from memkern.quantum import complete_states, sample_states

PICTURES = [
    "trajectories",
    "residuals",
    "forecast",
    "kernel",
    "modes",
    "markov_comparison",
    "positivity",
]
CAVITY = JaynesCummings(points=30)
AWKWARD = ["$\\bad{$", "_hidden", "量子", "a" * 60]


def ladder(d):
    model = LindbladModel(np.diag(np.arange(d) ** 1.5), [0.5 * np.eye(d, k=1)])
    states = model.predict(complete_states(d), CAVITY.times)
    noise = np.random.default_rng(0).normal(0, 0.002, states.shape)
    return memkern.Trajectories(CAVITY.times, states + noise, 0.002)


@cache
def fitted(case):
    bloch = CAVITY.trajectories(noise=0.01).bloch
    full = memkern.Trajectories.from_bloch(
        CAVITY.times * 1e-6, bloch, 0.01, time_unit="s", labels=AWKWARD
    )
    data, options = {
        "exponential": lambda: (full, {"ansatz": "exponential"}),
        "pade": lambda: (
            CAVITY.trajectories(noise=0.01),
            {"ansatz": Pade(1, 2, structure="phase-covariant"), "alpha": 1e-6, "starts": 1},
        ),
        "partial": lambda: (
            memkern.Trajectories.from_bloch(CAVITY.times, bloch[2] * [1, 1, np.nan], time_unit="$"),
            {"ansatz": "exponential"},
        ),
        "forty": lambda: (
            CAVITY.trajectories(sample_states(40), noise=0.01),
            {"ansatz": "exponential", "structure": "phase-covariant"},
        ),
        "ququart": lambda: (
            ladder(4).select([0, 3, 4]),
            {"ansatz": "markov", "structure": "phase-covariant"},
        ),
        "qutrit": lambda: (ladder(3), {"ansatz": "markov", "structure": "phase-covariant"}),
    }[case]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MemkernWarning)
        fit = memkern.fit(data, **options)
        if data.dimension > 2:  # these fits have no memory, so they serve as their own rivals
            return fit, fit
        return fit, memkern.fit(data, "markov", structure="phase-covariant")


def draw(name, case, **options):
    fit, markov = fitted(case)
    extra = [markov] if name == "markov_comparison" else []
    return getattr(plot, name)(fit, *extra, figure=Figure(), **options)


@pytest.mark.parametrize("name", PICTURES)
@pytest.mark.parametrize("case", ["exponential", "pade", "partial", "forty", "qutrit", "ququart"])
def test_every_picture_of_every_kind_of_fit(name, case):
    figure = draw(name, case)
    assert figure.axes[-1].get_xlabel()
    assert all(ax.has_data() and np.isfinite(ax.get_ylim()).all() for ax in figure.axes)
    if case == "partial":
        figure.savefig(io.BytesIO(), dpi=30)


def test_points_and_curves_are_the_data_and_the_fit():
    fit = fitted("exponential")[0]
    points, curve = (
        draw("trajectories", "exponential", trajectories=2, components="Y").axes[0].lines
    )
    np.testing.assert_allclose(points.get_ydata(), fit.data.bloch[2, :, 1])
    truth = -2 * CAVITY.evolve(complete_states(2), curve.get_xdata() * 1e6)[2, :, 0, 1].imag
    np.testing.assert_allclose(curve.get_ydata(), truth, atol=0.02)


def test_beyond_a_qubit_panels_are_matrix_entries():
    axes = draw("trajectories", "qutrit", trajectories=[8], components=["ρ22", "Im ρ12"]).axes
    states = fitted("qutrit")[0].data.states[8]
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), states[:, 2, 2].real, atol=1e-14)
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), states[:, 1, 2].imag, atol=1e-14)


def test_names_stay_text_and_times_are_readable():
    figure = draw("trajectories", "exponential")
    figure.savefig(io.BytesIO(), dpi=30)
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert texts[:3] == ["$\\bad{$", "_hidden", "trajectory 3"]
    assert len(texts[3]) == 24
    assert figure.axes[-1].get_xlabel() == "time (µs)"
    assert figure.axes[-1].xaxis.get_major_formatter()(2e-6) == "2"


def test_only_what_was_measured_is_shown():
    assert [ax.get_ylabel() for ax in draw("forecast", "partial").axes] == ["X", "Y"]
    assert draw("residuals", "forty").legends[0].get_title().get_text() == "6 of 40 trajectories"


@pytest.mark.parametrize("options", [{"components": "W"}, {"trajectories": 4}, {"until": 0}])
def test_bad_choices(options):
    with pytest.raises(InputError):
        draw("forecast", "exponential", **options)


def test_long_series_are_thinned_evenly_among_their_values():
    times = np.arange(100_000.0)
    shown, values = _panels.thinned(times, np.where(times % 2, times, np.nan))
    assert len(shown) == _panels.MOST_POINTS
    np.testing.assert_array_equal(values, np.arange(1, 100_000, 50))


def test_a_forecast_has_its_band_and_marks_the_end_of_the_data():
    fit = fitted("exponential")[0]
    (ax,) = draw("forecast", "exponential", trajectories=2, components="X").axes
    _, curve, end_of_data = ax.lines
    band = fit.forecast_band(curve.get_xdata())
    outline = ax.collections[-1].get_paths()[0].vertices[:, 1]
    limits = np.sqrt(2) * np.array([band.real_lower, band.real_upper])[:, 2, :, 1]
    np.testing.assert_allclose([outline.min(), outline.max()], [limits.min(), limits.max()])
    assert end_of_data.get_xdata()[0] == fit.data.times[-1]
    assert [text.get_text() for text in ax.texts] == ["end of data"]
