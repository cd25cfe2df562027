from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import memkern
from memkern import InputError
from memkern.errors import DataWarning

QUANTIFY = Path(__file__).parents[3] / "shared" / "data" / "quantify"
T = np.linspace(0, 10, 40)
RAW = 3 + 0.4 * np.exp(-T / 4) * np.cos(2 * T)
IQ = (RAW + 2j) * np.exp(0.5j)  # RAW along a line at 0.5 rad, which misses the origin


@pytest.fixture
def load(tmp_path):
    def load(header, *columns, times=T, **options):
        table = np.column_stack([times, *columns])
        np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=f"t,{header}", comments="")
        return memkern.load(tmp_path / "a.csv", **options)

    return load


@pytest.mark.parametrize(
    ("header", "columns", "unit"),
    [
        *[(name, [RAW], None) for name in ("signal", "Voltage", "PL", "counts", "I", "magnitude")],
        ("Signal (mV)", [RAW], "mV"),
        ("V_out [uV]", [RAW], "uV"),
        ("signal,reference,fluorescence ratio", [RAW**2, RAW, RAW], None),
        ("I,Q,signal_fit", [IQ.real, IQ.imag, RAW], None),
        ("Q (V),I (V),IQ_abs", [IQ.imag, IQ.real, abs(IQ)], "V"),
        ("X (V),Y (V)", [IQ.real, IQ.imag], "V"),
        ("Re(S21),Im(S21)", [IQ.real, IQ.imag], None),
        ("mag_V,phase_deg", [abs(IQ), np.angle(IQ, deg=True)], "V"),
        ("Amplitude (dB),Phase (rad)", [20 * np.log10(abs(IQ)), np.angle(IQ)], None),
    ],
)
def test_ways_to_state_one_signal(load, raw_values, header, columns, unit):
    data = load(header, *columns)
    assert_allclose(raw_values(data), [RAW])
    assert (data.signal.unit, data.initial) == (unit, None)


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("signal,signal_err", [RAW], {}),
        ("Signal,Error", [RAW], {}),
        ("I,Q,I_std,Q_std", [IQ.real, IQ.imag, np.full(40, 0.02)], {}),
        ("P0,P0_err", [RAW], {"columns": {"P0": "signal"}}),
        ("a,b,c", [IQ.real, IQ.imag], {"columns": "t,I,Q,err", "shots": 100}),
    ],
)
def test_errors_keep_the_unit_of_the_signal(load, header, columns, options):
    data = load(header, *columns, np.full(40, 0.02), **options)
    assert_allclose(np.sqrt(2) * data.errors[..., 3] * data.signal.gain, 0.02)


def test_calibrated_columns_come_first(load):
    data = load("I,Q,P1", IQ.real, IQ.imag, RAW - 2.5)
    assert_allclose(data.bloch[0, :, 2], 6 - 2 * RAW, atol=1e-14)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("Wert,index", [RAW, np.arange(40)], "'Wert' does not name a known quantity"),
        ("Signal,Signal2", [RAW, -RAW], "'Signal2' was not"),
        ("magnitude,phase", [abs(IQ), np.angle(IQ, deg=True)], "taken to be in degrees"),
    ],
)
def test_assumptions_are_named(load, raw_values, header, columns, message):
    with pytest.warns(DataWarning, match=message):
        assert_allclose(raw_values(load(header, *columns)), [RAW])


def test_several_signals_need_a_choice(load, raw_values):
    table = ("I_q0,Q_q0,I_q1,Q_q1", -RAW, RAW, IQ.real, IQ.imag)
    with pytest.raises(InputError, match=r"'q0', 'q1'. Choose"):
        load(*table)
    assert_allclose(raw_values(load(*table, variable="q1")), [RAW])


def test_single_shots_are_averaged_before_they_are_scaled(load, raw_values):
    shots = RAW + np.random.default_rng(0).normal(size=(50, 40))
    data = load("signal", shots.ravel(), times=np.tile(T, 50))
    assert_allclose(raw_values(data), [shots.mean(axis=0)])
    assert np.abs(data.bloch[..., 2]).max() == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("values", "message"),
    [(1.07 + (RAW - 3) / 10, "lie outside 0 to 1"), (RAW / 1e3, "no value in")],
)
def test_raw_values_under_a_calibrated_name_get_a_warning(load, values, message):
    with pytest.warns(DataWarning, match=f"{message}.*signal"):
        load("P0,err", values, np.full(40, 1e-3))


def random_trace(rng):
    """A noisy decay or fringe, as the share of |1>, at 30 to 120 times."""
    n = np.arange(rng.integers(30, 120))
    envelope = np.exp(-n / len(n) * rng.uniform(0.5, 5))
    fringe = (1 + envelope * np.cos(rng.choice([0, rng.uniform(0.1, 2.5)]) * n)) / 2
    return envelope if rng.random() < 0.3 else fringe


@pytest.mark.parametrize("tail", [[], [0, 1], [0, 0, 1, 1]])
def test_calibration_points_are_found_and_never_invented(load, recwarn, tail):
    rng, right = np.random.default_rng(len(tail)), 0
    for _ in range(40):
        shares = np.append(random_trace(rng), tail)
        iq = (
            2
            + shares * np.exp(6j * rng.random())
            + rng.normal(size=(len(shares), 2)) @ [0.02, 0.02j]
        )
        data = load("I,Q", iq.real, iq.imag, times=np.arange(len(iq)))
        right += len(data.times) == len(iq) - len(tail)
    assert right == 40
    assert len(recwarn) >= bool(tail)
    assert len(
        load("I,Q", iq.real, iq.imag, times=range(len(iq)), calibration_points=0).times
    ) == len(iq)


def test_stated_calibration_points_may_carry_any_time(load):
    times = np.append(T[:-2], [0, 0])
    assert_allclose(load("P1", RAW - 2.5, times=times, calibration_points=2).times, T[:-2])


@pytest.mark.skipif(not QUANTIFY.is_dir(), reason="the outside data are not here")
def test_quantify():
    from scipy.optimize import curve_fit

    def fringe(t, level, size, rate, cycles, phase):
        return level + size * np.exp(-rate * t) * np.cos(2 * np.pi * cycles * t + phase)

    with pytest.warns(DataWarning, match="last 2 points"):
        decay = memkern.load(QUANTIFY / "t1_iq.hdf5", time_unit="us")
    found = curve_fit(
        lambda t, *p: fringe(t, *p, 0, 0), decay.times, decay.bloch[0, :, 2], [1, -1, 0.1]
    )
    assert 1 / found[0][2] == pytest.approx(7.59, abs=0.09)
    ramsey = memkern.load(QUANTIFY / "ramsey_magnitude.hdf5", time_unit="us")
    found = curve_fit(fringe, ramsey.times, ramsey.bloch[0, :, 2], [0, 1, 0.1, 0.25, 0])
    assert found[0][3] == pytest.approx(0.260, abs=0.003)


def test_rows_of_photon_counts_are_not_outcomes(raw_values):
    counts = np.random.default_rng(0).poisson(1e6 + 1e4 * RAW, (3, 40))
    assert_allclose(raw_values(memkern.load({"t": T, "counts": counts})), counts)
