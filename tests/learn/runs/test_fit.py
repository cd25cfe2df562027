"""Fits to runs, judged against closed forms and QuTiP."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

import memkern
from benchmarks import environments, sequences
from memkern import InputError, Runs, analysis, plot
from memkern.errors import UndeterminedWarning
from memkern.problems import SlowNoise
from memkern.quantum import to_bloch

NV = Path(__file__).parents[4] / "shared" / "data" / "nv-cpmg" / "cpmg.csv"
DRIFT = SlowNoise(terms=((0.3, 0.3, 0.0),))


def trains(counts, gaps, basis="X"):
    texts = [
        f"({gap:.6g} X180 {gap:.6g})^{n}" if n else f"{2 * gap:.6g}" for n in counts for gap in gaps
    ]
    return Runs(texts, "+", basis, time_unit="us")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture(scope="module")
def echo_fit():
    gaps = np.linspace(0.1, 3, 30)
    return memkern.fit(DRIFT.measure(Runs.join(trains([0, 1], gaps), trains([0], gaps, "Y"))))


def test_echoes_predict_trains_within_their_bands(echo_fit):
    plan = trains([2, 4, 8], np.linspace(0.1, 0.6, 6))
    band, truth = echo_fit.predict_band(plan), DRIFT.contrast * DRIFT.means(plan)
    assert rms(band.centre - truth) < 0.04  # a model without memory misses by 0.4
    assert np.mean((band.lower <= truth) & (truth <= band.upper)) > 0.8
    assert np.median(band.upper - band.lower) < 0.15
    assert echo_fit.memory.needed and "readout contrast" in str(echo_fit)


def test_the_file_keeps_bands_and_warnings(echo_fit, tmp_path):
    echo_fit.model.save(tmp_path / "m.json")
    loaded = memkern.load_model(tmp_path / "m.json")
    for model in (loaded, pickle.loads(pickle.dumps(echo_fit.model))):
        band = model.uncertainty.after("+", "(0.3us X180 0.3us)^4")
        own = echo_fit.model.uncertainty.after("+", "(0.3us X180 0.3us)^4")
        np.testing.assert_allclose(band.upper, own.upper, atol=1e-9)
        # Nothing was measured along z, so the relaxation is unknown.
        with pytest.warns(UndeterminedWarning, match=r"measure Z after .* from \|[01]>"):
            model.after("1", "40us")


def test_tools_for_trajectories_refuse_runs(echo_fit):
    for tool in (plot.trajectories, plot.kernel, analysis.bootstrap, analysis.state_modes):
        with pytest.raises(InputError, match="free trajectories"):
            tool(echo_fit)


def test_a_narrow_line_is_found_from_two_of_its_dips():
    seed = 0
    frequency = np.random.default_rng(seed).uniform(2, 4)
    qubit = SlowNoise(0.0, ((0.05, 0.02, frequency),))
    gaps = np.pi / (2 * frequency) * np.add.outer([3, 5], np.linspace(-0.2, 0.2, 20)).ravel()
    fit = memkern.fit(qubit.measure(trains([2, 8, 16], gaps), 300, seed))
    assert np.abs(fit.model.baths[0].rates.imag).max() == pytest.approx(frequency, rel=0.003)
    plan = trains([32], gaps)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UndeterminedWarning)
        assert rms(fit.predict(plan) - qubit.contrast * qubit.means(plan)) < 0.04


def test_a_defect_with_faulty_pulses_and_readout():
    environment, rng = environments.draw("defect", 1), np.random.default_rng(1)
    plan = sequences.training_plan(environment.window, rng)
    plan = plan.select(np.arange(len(plan)) // 3 % 2 == 1)
    means = sequences.exact(environment, plan, over_rotation=0.03, readout_error=0.05)
    fit = memkern.fit(sequences.measured(plan, means, rng), "cp")
    for found, true in (
        (fit.apparatus.over_rotation, 0.03),
        (fit.apparatus.contrast, 0.9),
        (fit.apparatus.offset, 0.02),
    ):
        assert found.determined and abs(found.value - true) < 4 * found.error < 0.06
    assert not fit.apparatus.z_over_rotation.determined
    unseen = sequences.unseen_plan(environment.window, rng).select(slice(120))
    assert rms(fit.predict(unseen) - sequences.exact(environment, unseen, 0.03, 0.05)) < 0.015


def test_single_shots_give_the_rate_with_an_honest_band():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 4, 3000)
    plus = rng.random(len(times)) < (1 + np.exp(-times / 2)) / 2
    runs = Runs(
        [f"{t / 2:.5f} X180 {t / 2:.5f}" for t in times],
        "+",
        "X",
        counts=np.column_stack([plus, ~plus]),
    )
    fit = memkern.fit(runs, "markov")
    band = fit.predict_band(Runs("1 X180 1", "+", "X"))
    assert band.lower[0] < np.exp(-1) < band.upper[0] < band.lower[0] + 0.11
    assert fit.check.reduced_chi2 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("as_runs", [True, False])
def test_free_evolution_alone_warns_of_any_pulse_and_names_a_remedy(as_runs, tmp_path):
    data = environments.draw("telegraph", 0).trajectories(times=20)
    fit = memkern.fit(
        Runs.from_trajectories(data) if as_runs else data, "cp", ancilla=2, starts=1, quiet=True
    )
    fit.model.save(tmp_path / "m.json")
    fit.predict(Runs("Y90 2 Y-90", "0", "Z"))  # pulses at the ends only prepare and measure
    for ask in (
        lambda: fit.predict(Runs("2 X180 2", "+", "X")),
        lambda: memkern.load_model(tmp_path / "m.json").after("+", "2 X180 2"),
    ):
        with pytest.warns(UndeterminedWarning, match="free evolution only.*measure . after .*X180"):
            ask()
    assert len(set(fit.suggest(Runs("2 X180 2", "+", "X"), 4).sequences)) > 1


def test_values_without_errors_in_another_unit():
    plan = trains([0, 1, 2], np.linspace(0.1, 2, 15))
    noisy = DRIFT.means(plan) + np.random.default_rng(0).normal(0, 0.005, len(plan))
    runs = Runs(plan.sequences, "+", "X", values=noisy, time_unit="us").in_unit("s")
    fit = memkern.fit(runs, "bath")
    expected = DRIFT.means(Runs("(0.3us X180 0.3us)^4", "+", "X"))[0]
    assert fit.predict(Runs("(300ns X180 300ns)^4", "+", "X"))[0] == pytest.approx(
        expected, abs=0.02
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UndeterminedWarning)
        assert to_bloch(fit.model.after("+", "(0.3us X180 0.3us)^4"))[0] == pytest.approx(
            expected, abs=0.03
        )


@pytest.mark.parametrize(
    ("runs", "ansatz", "cause"),
    [
        (DRIFT.measure(trains([1], np.arange(1, 20))), "pade", "a pulse changes the kernel"),
        (DRIFT.measure(trains([1], np.arange(1, 20))), "exponential", "a pulse changes the kernel"),
        (DRIFT.measure(trains([1], [1, 2])), "auto", "Too few runs"),
        (trains([1], np.arange(1, 20)), "auto", "no results"),
    ],
)
def test_refusals(runs, ansatz, cause):
    with pytest.raises(InputError, match=cause):
        memkern.fit(runs, ansatz)


@pytest.mark.skipif(not NV.exists(), reason="the outside data are absent")
def test_nv_centre():
    runs = memkern.load(NV)
    short = np.array([int(text.rpartition("^")[2]) <= 16 for text in runs.sequences])
    fit = memkern.fit(runs.select(short), quiet=True)
    assert np.sqrt(fit.risk(runs.select(~short))) < 0.25
