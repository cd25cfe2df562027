import numpy as np
import pytest
from numpy.testing import assert_allclose

import memkern
from memkern import InputError
from memkern.errors import DataWarning
from memkern.io.each import split

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")
NAMES = ["0", "1", "+", "+i"]


@pytest.fixture(params=["object", "netCDF-3"])
def stored(request, tmp_path):
    def stored(dataset):
        if request.param == "object":
            return dataset
        dataset.to_netcdf(tmp_path / "a.nc", engine="scipy")
        return tmp_path / "a.nc"

    return stored


def test_data_frames(qubit):
    frames = [pd.DataFrame(one, qubit.times, list("XYZ")) for one in qubit.bloch]
    long = pd.concat(frames, keys=NAMES, names=["state", "t_us"])
    by_name = {name: frame.rename_axis("t") for name, frame in zip("ge", frames, strict=False)}
    for source in (frames, long, long.reset_index(), long.convert_dtypes()):
        assert_allclose(memkern.load(source).bloch, qubit.bloch, atol=1e-14)
    assert_allclose(memkern.load(by_name).initial, qubit.states[:2, 0], atol=1e-14)
    series = frames[1]["Z"].set_axis(pd.to_timedelta(qubit.times, unit="us"))
    data = memkern.load(series, time_unit="us")
    assert_allclose(np.c_[data.times, data.bloch[0, :, 2]], np.c_[qubit.times, series])


def test_dicts_and_records(qubit):
    records = np.rec.fromarrays([qubit.times, *qubit.bloch[2].T], names="t,X,Y,Z")
    for source in (records, {"t": list(qubit.times), "rho": qubit.states[2]}):
        assert_allclose(memkern.load(source).bloch[0], qubit.bloch[2], atol=1e-14)


def test_named_axes_in_any_order(stored, qubit):
    coords = {"prep": NAMES, "delay": ("delay", qubit.times, {"units": "ns"}), "axis": list("zxy")}
    shuffled = xr.DataArray(qubit.bloch[..., [2, 0, 1]], coords, list(coords), "bloch")
    by_variable = shuffled.to_dataset("axis").rename(x="sx", y="sy", z="sz")
    for dataset in (shuffled, shuffled.transpose("axis", "delay", "prep"), by_variable):
        data = memkern.load(stored(dataset))
        assert_allclose(data.bloch, qubit.bloch, atol=1e-14)
        assert (data.time_unit, list(data.labels)) == ("ns", NAMES)


def test_states_along_a_named_axis_need_no_guess(stored, qubit):
    rho, dims = qubit.states[:, :4].swapaxes(0, 1), ("time", "k", "row", "column")
    variables = {"rho_re": (dims, rho.real), "rho_im": (dims, rho.imag), "sigma": ("k", [0.01] * 4)}
    data = memkern.load(stored(xr.Dataset(variables, {"time": qubit.times[:4]})))
    assert_allclose(data.states, qubit.states[:, :4], atol=1e-14)


def test_several_qubits_are_chosen_or_split(stored, qubit, raw_values):
    volts, dims = np.array([[2.0], [-5.0]]) + qubit.bloch[2:, :, 0], ("qubit", "idle_time")
    variables = {"I": (dims, volts), "Q": (dims, 0.75 * volts), "amplitude": ("qubit", [1, 2.0])}
    source = stored(xr.Dataset(variables, {"qubit": ["q1", "q2"], "idle_time": qubit.times}))
    with pytest.raises(InputError, match=r"'qubit'.*--where"):
        memkern.load(source)
    assert_allclose(raw_values(memkern.load(source, where={"qubit": "q2"})), 1.25 * volts[1:])
    groups = split(source, by="qubit")
    assert_allclose([raw_values(groups[name]())[0] for name in ("q1", "q2")], 1.25 * volts)


def test_discriminated_readout_called_state(stored, qubit):
    excited = (1 - qubit.bloch[1:2, :, 2]) / 2
    dataset = xr.Dataset({"state": (("qubit", "time"), excited)}, {"time": qubit.times})
    with pytest.warns(DataWarning, match="read as P1"):
        assert_allclose(memkern.load(stored(dataset)).bloch[..., 2], qubit.bloch[1:2, :, 2])


def test_axes_of_outcomes_and_of_quadratures(stored, qubit, raw_values):
    ones = np.round(500 * (1 - qubit.bloch[1, :, 2]))
    counts = xr.DataArray([ones, 1000 - ones], {"outcome": ["1", "0"], "t": qubit.times})
    assert_allclose(memkern.load(stored(counts.rename("counts"))).bloch[0, :, 2], 1 - ones / 500)
    iq = xr.DataArray([0.75 * ones, ones], {"mixer": ["Q", "I"], "t": qubit.times})
    data = memkern.load(stored(xr.Dataset({"q0": -iq, "q1": iq})), variable="q1")
    assert_allclose(raw_values(data), [1.25 * ones], atol=1e-9)


def test_a_swept_parameter_is_not_silently_one_system(stored, qubit):
    coords, dims = {"gamma": [1, 2, 3, 4], "t": qubit.times}, ("gamma", "t", "i", "j")
    source = stored(xr.Dataset({"rho": (dims, qubit.states.real)}, coords))
    with pytest.warns(DataWarning, match="along gamma were read as trajectories"):
        memkern.load(source)
    assert_allclose(memkern.load(source, where={"gamma": 3}).states[0], qubit.states[2].real)
