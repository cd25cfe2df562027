import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import memkern
from memkern import InputError
from memkern.data import limits
from memkern.errors import DataWarning


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.h5"


def put(group, name, values, dims=(), **attributes):
    group[name] = values
    group[name].attrs.update(attributes)
    for axis, scale in enumerate(dims):
        group[scale].make_scale(scale)
        group[name].dims[axis].attach_scale(group[scale])


@pytest.mark.parametrize("form", ["complex", "records", "two arrays", "group", "last axis"])
def test_complex_states_as_simulation_codes_write_them(path, qubit, form):
    rho = qubit.states[3]
    with h5py.File(path, "w") as file:
        put(file, "axes/time", qubit.times, units="fs")
        file["system/hamiltonian"] = np.eye(2)
        file.attrs["time"] = "12:30"
        if form == "complex":
            file.create_dataset("out/rho", data=rho, compression="gzip")
        elif form == "records":
            file["out/rho"] = np.rec.fromarrays([rho.real, rho.imag], names="real,imag")
        elif form == "last axis":
            file["out/rho"] = np.stack([rho.real, rho.imag], axis=-1)
        else:
            mark = "/" if form == "group" else "_"
            file[f"out/rho{mark}re"], file[f"out/rho{mark}im"] = rho.real, rho.imag
    data = memkern.load(path)
    assert_allclose(data.states, [rho], atol=1e-14)
    assert data.time_unit == "fs"


def test_a_group_for_each_state_or_each_step(path, qubit):
    with h5py.File(path, "w", track_order=True) as file:
        file["t"] = qubit.times
        for name, rho in zip(("zero", "one", "plus", "plus_i"), qubit.states, strict=True):
            file[f"{name}/result/rho"] = rho
    data = memkern.load(path)
    assert_allclose(data.states, qubit.states, atol=1e-14)
    assert_allclose(data.initial, qubit.states[:, 0], atol=1e-14)
    assert_allclose(memkern.load(path, variable="plus").states, qubit.states[2:3], atol=1e-14)
    with h5py.File(path, "w") as file:
        for n, (time, rho) in enumerate(zip(qubit.times, qubit.states[3], strict=True)):
            file[f"step_{n}/rho"] = rho
            file[f"step_{n}"].attrs["time"] = time
    assert_allclose(memkern.load(path).states, qubit.states[3:], atol=1e-14)


def test_a_group_for_each_observable(path, qubit):
    with h5py.File(path, "w") as file:
        file.attrs["dt"] = 0.25
        for axis, values in zip("xyz", qubit.bloch[3].T, strict=True):
            file[f"s{axis}/mean"], file[f"s{axis}/std"] = values, np.full(25, 0.01)
    with pytest.warns(DataWarning, match="steps of dt = 0.25"):
        data = memkern.load(path)
    assert_allclose(data.times, qubit.times)
    assert_allclose(data.bloch[0], qubit.bloch[3], atol=1e-14)
    assert_allclose(data.errors[..., 1:], 0.01 / np.sqrt(2))


@pytest.mark.parametrize("unit_key", ["units", "unit"])
def test_names_and_units_in_attributes(path, qubit, raw_values, unit_key):
    volts = 0.3 + 0.02 * qubit.bloch[2, :, 0]
    with h5py.File(path, "w") as file:
        file["dim_0"] = np.arange(25)
        put(file, "x0", qubit.times, ["dim_0"], long_name="Pulse spacing", **{unit_key: "µs"})
        for name, title, values in (("y0", "Voltage I", volts), ("y1", "Voltage Q", 0 * volts)):
            values = values + 1e-15 * np.cos(np.arange(25))
            put(file, name, values, ["dim_0"], long_name=title, coordinates="x0", **{unit_key: "V"})
    data = memkern.load(path)
    assert_allclose(raw_values(data), [volts])
    assert (data.time_unit, data.signal.unit, data.signal.name) == ("us", "V", "I and Q")
    with pytest.warns(DataWarning, match="no value in"):
        assert memkern.load(path, columns={"y1": "Z"}).signal is None


def test_a_variable_called_y_is_what_its_attributes_say(path, qubit):
    with h5py.File(path, "w") as file:
        put(file, "x", qubit.times, long_name="Delay", units="ns")
        put(file, "y", 0.5 * qubit.bloch[1, :, 2], long_name="Voltage")
    assert memkern.load(path).signal.name == "signal"


def test_packed_values_and_gaps(path, qubit):
    packed = np.round(qubit.bloch[2, :, 0] * 1e4).astype("i2")
    packed[3] = -32767
    with h5py.File(path, "w") as file:
        file["t"] = qubit.times
        put(file, "sx", packed, scale_factor=1e-4, _FillValue=np.int16(-32767))
    data = memkern.load(path)
    assert_allclose(data.bloch[0, :, 0], np.delete(qubit.bloch[2, :, 0], 3), atol=1e-4)


def records(names, rows):
    return np.array(rows, dtype=[(name, h5py.string_dtype()) for name in names])


@pytest.mark.parametrize("program", ["Labber", "PycQED", "LabRAD", "plottr"])
def test_measurement_programs(path, qubit, raw_values, program):
    t, i = qubit.times, 3 + qubit.bloch[2, :, 0]
    q = 0.75 * i
    with h5py.File(path, "w") as file:
        if program == "Labber":
            step, bias, log = "AWG - Sequence duration", "DC - Voltage", "Digitizer - Value"
            file["Data/Data"] = np.column_stack([t, 0 * t, i, q])[..., None]
            file["Data/Time stamp"] = [12.5]
            parts = [(step, ""), (bias, ""), (log, "Real"), (log, "Imaginary")]
            file["Data/Channel names"] = records(("name", "info"), parts)
            file["Channels"] = records(("name", "unitPhys"), [(step, "s"), (bias, "V"), (log, "V")])
            file["Step list"] = records(("channel_name",), [(step,), (bias,)])
        elif program == "PycQED":
            names = [b"Time (s)", b"I (V)", b"Q (V)"]
            put(file, "Experimental Data/Data", np.column_stack([t, i, q]), column_names=names)
        elif program == "LabRAD":
            labels = {"Independent0.label": "delay", "Independent0.unit": "s"}
            labels |= {"Dependent0.label": "I", "Dependent1.label": "Q"}
            put(file, "DataVault", np.rec.fromarrays([t, i, q]), **labels)
        else:
            put(file, "data/wait_length", t, unit="s")
            put(file, "data/s11", i + 1j * q, unit="V", axes=["wait_length"])
    data = memkern.load(path)
    assert_allclose(data.times, t)
    assert_allclose(raw_values(data), [1.25 * i])
    assert data.time_unit == "s"


def test_what_a_labber_file_holds_besides_is_named(path, qubit):
    step, log = "AWG - Sequence duration", "Digitizer - Value"
    with h5py.File(path, "w") as file:
        for group in ("", "Log_2/"):
            file[f"{group}Data/Data"] = np.c_[qubit.times, 3 + qubit.bloch[2, :, 0]][..., None]
            file[f"{group}Data/Channel names"] = records(("name", "info"), [(step, ""), (log, "")])
        file["Channels"] = records(("name", "unitPhys"), [(step, "s"), (log, "V")])
        file["Step list"] = records(("channel_name",), [(step,)])
        file["Traces/Scope - Ch1"] = np.ones((5, 1, len(qubit.times)))
        file["Traces/Scope - Ch1_N"], file["Traces/Scope - Ch1_t0dt"] = [5], [[0.0, 1.0]]
    message = "not read: the vector trace 'Scope - Ch1', the further log Log_2. To"
    with pytest.warns(memkern.errors.DataWarning, match=message):
        assert_allclose(memkern.load(path).times, qubit.times)


@pytest.mark.parametrize("kind", ["external link", "soft link", "virtual", "external storage"])
def test_no_other_file_is_read(path, tmp_path, qubit, kind):
    z, other = qubit.bloch[1, :, 2].copy(), str(tmp_path / "other")
    if kind == "external storage":
        z.tofile(other)
    else:
        with h5py.File(other, "w") as file:
            file["Z"] = z
    with h5py.File(path, "w") as file:
        file["t"] = qubit.times
        if kind == "external link":
            file["Z"] = h5py.ExternalLink(other, "Z")
        elif kind == "soft link":
            file["door"], file["Z"] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/door/Z")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(z.shape, float)
            layout[:] = h5py.VirtualSource(other, "Z", z.shape)
            file.create_virtual_dataset("Z", layout)
        else:
            file.create_dataset("Z", z.shape, float, external=[(other, 0, z.nbytes)])
    with h5py.File(path) as file:
        assert_allclose(file["Z"], z)  # h5py itself would follow it
    with pytest.raises(InputError, match="points to another file"):
        memkern.load(path)
    with h5py.File(path, "a") as file:
        file["X"] = qubit.bloch[2, :, 0]
    with pytest.warns(DataWarning, match="points to another file"):
        assert np.isnan(memkern.load(path).bloch[..., 2]).all()


@pytest.mark.parametrize(
    "shapes",
    [
        [{"shape": (10**6, 10**6)}],
        [{"shape": (5,), "maxshape": (None,), "chunks": (300_000,)}],
        [{"shape": (100_000,)}] * 3,
    ],
)
def test_the_unpacked_size_is_limited(path, monkeypatch, shapes):
    with h5py.File(path, "w") as file:
        for k, shape in enumerate(shapes):
            file.create_dataset(f"a{k}", dtype=float, compression="gzip", **shape)
    monkeypatch.setattr(limits, "ARRAY_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacks to"):
        memkern.load(path)


def test_a_circle_of_groups_ends_and_damage_is_named(path, qubit):
    with h5py.File(path, "w") as file:
        file["a/t"], file["a/rho"] = qubit.times, qubit.states
        file["a/again"] = file["a"]
    assert len(memkern.load(path)) == 4
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged or cut short"):
        memkern.load(path)


def test_fit_results_saved_beside_the_data_are_not_data(path, qubit):
    with h5py.File(path, "w") as file:
        file["data/t"], file["data/Z"] = qubit.times, qubit.bloch[1, :, 2]
        file["fit/tau"], file["fit/error"], file["fit/stderr"] = 3.3, 0.2, [0.1, 0.2, 0.3]
    data = memkern.load(path)
    assert_allclose(data.bloch[0, :, 2], qubit.bloch[1, :, 2])
    assert data.errors is None
