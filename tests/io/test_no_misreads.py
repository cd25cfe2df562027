"""Numbers keep their meaning, columns that tell rows apart count, and ordinary files are read."""

import json
import pickle
import zipfile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import memkern
from memkern import InputError
from memkern.data import limits
from memkern.errors import DataWarning
from memkern.io.each import split

T = np.arange(12.0)
DECAY = np.exp(-T / 5)


def excited(data):
    return (1 - data.bloch[..., 2]) / 2


def test_formulas_that_xlsxwriter_never_worked_out(tmp_path):
    xlsxwriter = pytest.importorskip("xlsxwriter")
    for name, result in (("unread", None), ("Z", 0.25), ("Z", None)):
        with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["t", "X", name])
            for row in (1, 2, 3):
                sheet.write_row(row, 0, [row, -0.5])
                sheet.write_formula(row, 2, f"=-B{row + 1}/2", None, result or 0)
        if name == "Z" and result is None:
            with pytest.raises(InputError, match="'Z' has no stored result"):
                memkern.load(tmp_path / "a.xlsx")
        else:
            assert_allclose(memkern.load(tmp_path / "a.xlsx").bloch[0, :, 2], result or np.nan)


def test_thousands_separators_without_a_decimal_mark_in_sight(write):
    counts = memkern.load(write("t;n0;n1 / 0;1.500;500 / 1.000;1.000;1.000 / 2.000;400;1.600"))
    assert_allclose(excited(counts), [[0.25, 0.5, 0.8]])
    assert_allclose(counts.times, [0, 1000, 2000])
    with pytest.warns(DataWarning, match="taken for thousands"):
        data = memkern.load(write("t_ns;signal / 0;9 / 500;7 / 1.000;6 / 1.500;5"))
    assert_allclose(data.times, [0, 500, 1000, 1500])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("kind", "stored", "attributes"),
    [
        ("i4", [9, 7, 6, 5], {}),
        ("i2", [-9, -700, 30000, 5, 4], {"_Unsigned": "true", "scale_factor": 0.5}),
        ("f4", [9, 7, -99.9, 5, 4], {"missing_value": np.float32([-99.9, -88])}),
        ("f8", [9, 7, 60, 5, -4], {"valid_range": [0.0, 10.0]}),
    ],
)
def test_packing_and_gaps_as_netcdf_reads_them(
    tmp_path, raw_values, form, kind, stored, attributes
):
    netcdf = pytest.importorskip("netCDF4")
    with netcdf.Dataset(tmp_path / "a.nc", "w", format=form) as file:
        file.createDimension("t", 5)
        file.createVariable("t", "f8", ("t",))[:] = range(5)
        signal = file.createVariable("signal", kind, ("t",))
        signal[: len(stored)] = stored
        signal.setncatts(attributes)
    with netcdf.Dataset(tmp_path / "a.nc") as file:
        expected = file["signal"][:].compressed()
    assert_allclose(raw_values(memkern.load(tmp_path / "a.nc")), [expected])


@pytest.mark.parametrize("settings", [{"t": [0, 1, 2]}, {"sequence": ["1", "1 X90", "2"]}])
def test_counts_that_do_not_add_up_to_the_shots(settings):
    columns = settings | {"counts_0": [45, 40, 30], "counts_1": [5, 10, 20], "shots": 100}
    with pytest.warns(DataWarning, match="do not add up to the shots"):
        data = memkern.load(columns, initial="0")
    assert_allclose(data.bloch[0, :, 2] if "t" in settings else data.values, [0.8, 0.6, 0.2])


def test_probabilities_of_runs_must_add_up():
    with pytest.raises(InputError, match="trace 1"):
        memkern.load({"sequence": ["1 X90", "2"], "P0": [0.9, 0.8], "P1": [0.9, 0.8]}, initial="0")


def test_units_that_differ_between_columns(raw_values):
    columns = {"t": T, "I (mV)": 4e3 * DECAY, "Q (V)": 3 * DECAY, "err (uV)": 10 + 0 * T}
    data = memkern.load(columns)
    assert_allclose(raw_values(data), [5e3 * DECAY])
    assert_allclose(np.sqrt(2) * data.errors[..., 3] * data.signal.gain, 0.01)
    with pytest.raises(InputError, match="different units"):
        memkern.load({"t": T, "I (mV)": DECAY, "Q (mA)": DECAY})


def test_units_beside_the_data_are_kept(write):
    runs = {"sequence": ["1", "1 X180 1"], "X": [0.8, 0.9], "time_unit": "us", "shots": 100}
    data = memkern.load(runs, write("t_ns,X,shots / 0,1,9 / 500,.8,9 / 900,.6,9"), initial="+")
    assert_allclose(data.durations, [1, 2, 0, 0.5, 0.9])
    assert memkern.load(write("t,unit,Z / 0,ns,1 / 1,ns,.5 / 2,ns,0")).time_unit == "ns"
    with pytest.raises(InputError, match="several units"):
        memkern.load(write("t,unit,Z / 0,ns,1 / 500,ns,.5 / 2,us,0"))


@pytest.mark.parametrize(
    ("name", "shift", "second", "message"),
    [
        ("qubit", 20, DECAY, "different qubits"),
        ("flux", 0, DECAY**1.01, "'flux' tell them apart"),
        ("field", 0.3, 1 - DECAY, "'field' tell them apart"),
    ],
)
def test_a_column_that_tells_curves_apart(name, shift, second, message):
    columns = {name: np.repeat([1, 0], 12), "t": np.r_[T, T + shift], "P1": np.r_[DECAY, second]}
    with pytest.raises(InputError, match=f"{message}.*--where"):
        memkern.load(columns)
    assert_allclose(excited(memkern.load(columns, where={name: 0})), [second], atol=1e-14)


def test_repeats_on_other_days_are_pooled_aloud():
    with pytest.warns(DataWarning, match="'day' were taken for repeats"):
        data = memkern.load(
            {"day": np.repeat([1, 2], 12), "t": np.r_[T, T], "P1": np.r_[DECAY, DECAY]}
        )
    assert_allclose(excited(data), [DECAY])


def test_sweeps_of_runs_may_share_their_calibrations():
    sequences = [text for k in (1, 2, 4) for text in ("0", "X180", *(f"({t} X180)^{k}" for t in T))]
    columns = {
        "n_pulses": np.repeat([1, 2, 4], 14),
        "sequence": sequences,
        "X": np.tile(np.r_[1, 1, DECAY], 3),
    }
    assert len(memkern.load(columns, initial="+")) == 42


def test_times_beside_sequences(write):
    with pytest.warns(DataWarning, match="'idle_us' was taken"):
        data = memkern.load(write("sequence,idle_us,P1 / 1,0,1 / 2,5,.8 / 3,20,.5"))
    assert_allclose(data.times, [0, 5, 20])
    with pytest.raises(InputError, match="'delay_us' gives times"):
        memkern.load(write("sequence,delay_us,P1 / 1 X180,0,1 / 1 X180,5,.8"), initial="0")


def test_a_constant_column_is_no_signal(raw_values):
    with pytest.warns(DataWarning, match="same in every row, while 'Real' varies"):
        memkern.load({"t": T, "Y": 0 * T, "Real": DECAY})
    assert_allclose(raw_values(memkern.load({"t": T, "signal": 0 * T, "I": DECAY})), [DECAY])


def test_the_text_and_durations_that_pandas_stores_in_hdf5(tmp_path):
    labels = pickle.dumps(np.array([["g"] * 3 + ["e"] * 3], dtype=object).T, protocol=5)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for k, name in enumerate(["state", "delay", "P1"]):
            file[f"d/block{k}_items"] = [name]
        text = file.create_dataset("d/block0_values", (1,), h5py.vlen_dtype("u1"))
        text[0] = np.frombuffer(labels, "u1")
        file["d/block1_values"] = [[0], [10], [20]] * 2
        file["d/block1_values"].attrs["value_type"] = "timedelta64[ns]"
        file["d/block2_values"] = [[0], [0], [0], [1], [0.5], [0.25]]
    data = memkern.load(tmp_path / "a.h5")
    assert (data.labels, data.time_unit) == (("g", "e"), "ns")
    assert_allclose(excited(data), [[0, 0, 0], [1, 0.5, 0.25]], atol=1e-14)


def test_groups_of_merged_cells_and_close_values(tmp_path):
    pd = pytest.importorskip("pandas")
    drives = [4850000000.0, 4850001000.0]
    index = pd.MultiIndex.from_product([drives, ["g", "e"], T], names=["drive", "state", "t"])
    frame = pd.DataFrame({"P1": np.r_[0 * T, DECAY, 0 * T, DECAY**2]}, index)
    frame.to_excel(tmp_path / "a.xlsx")
    pd.read_excel(tmp_path / "a.xlsx").to_csv(tmp_path / "a.csv", index=False)
    for path in (tmp_path / "a.xlsx", tmp_path / "a.csv"):
        assert len(split(path, by="drive")) == 2
        (loader,) = split(path, by="drive", where={"drive": "4850001000"}).values()
        assert_allclose(excited(loader()), [0 * T, DECAY**2], atol=1e-14)


@pytest.mark.parametrize(
    "document",
    [
        {f"q{k}": {"e": {"t": list(T), "P1": list(DECAY**k)}} for k in (1, 2)},
        [{"qubit": f"q{k}", "t": list(T), "P1": list(DECAY**k)} for k in (1, 2)],
        {"qubit": ["q1", "q2"], "t": list(T), "P1": [list(DECAY), list(DECAY**2)]},
    ],
)
def test_qubits_in_json(write, document):
    path = write(json.dumps(document), "a.json")
    with pytest.raises(InputError, match="different qubits"):
        memkern.load(path)
    assert_allclose(excited(memkern.load(path, where={"qubit": "q2"})), [DECAY**2])
    assert_allclose(excited(split(path, by="qubit")["q1"]()), [DECAY])


def test_qiskit_counts_in_json(write):
    counts = [{"1": 100}, {"0": 40, "1": 60}, {"0": 100}]
    records = [{"t": t, "counts": own} for t, own in enumerate(counts)]
    for document in (records, {"t": [0, 1, 2], "counts": counts}):
        data = memkern.load(write(json.dumps(document), "a.json"))
        assert_allclose(excited(data), [[1, 0.6, 0]], atol=1e-14)
    with pytest.raises(InputError, match="not valid JSON"):
        memkern.load(write(json.dumps(records)[:-5], "a.json"))


def test_a_lost_count_is_not_zero(write):
    with pytest.raises(InputError, match=r"line 3, column 'n1'.*fewer shots"):
        memkern.load(write("t,n0,n1 / 0,100, / 1,60, / 2,50,50"))


def test_points_off_a_grid_as_qcodes_stores_them(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["qubit"] = [0, 1]
        file["delay"] = [0, 1, 2, 4]
        file["multi_index"] = [0, 1, 2, 4, 6, 7]
        file["multi_index"].attrs["compress"] = "qubit delay"
        file["p1"] = [1, 0.5, 0.2, 1, 0.7, 0.4]
        for name in ("qubit", "delay", "multi_index"):
            file[name].make_scale(name)
        file["p1"].dims[0].attach_scale(file["multi_index"])
    data = memkern.load(tmp_path / "a.nc", where={"qubit": 1})
    assert_allclose([data.times, *excited(data)], [[0, 2, 4], [1, 0.7, 0.4]])


@pytest.mark.parametrize("name", ["adc/traces", "raw/I", "raw/t", "raw/counts", "data"])
def test_small_results_beside_large_traces(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"] = T
        file["P1"] = DECAY
        file.create_dataset(name, (12, 10**4, 10**4), "i2", chunks=True)
    assert_allclose(excited(memkern.load(tmp_path / "a.h5")), [DECAY])


@pytest.mark.parametrize("save", [savemat, lambda path, arrays: np.savez(path, **arrays)])
def test_traces_past_the_limit_are_left_packed(tmp_path, monkeypatch, save):
    with (tmp_path / "a.mat").open("wb") as file:
        save(file, {"t": T, "P1": DECAY, "traces": np.zeros((12, 1000))})
    monkeypatch.setattr(limits, "ARRAY_BYTES", 50_000)
    assert_allclose(excited(memkern.load(tmp_path / "a.mat")), [DECAY])


def test_small_files_that_expand_hugely(tmp_path, write):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"] = T
        file.create_dataset("P1", (10**6,), float, chunks=(1,))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b"<c><v>1</v></c>" * 400_000)
    ragged = write(",".join(["t", "Z", *["a"] * 990]) + " / 0,1" * 30_000)
    for path in (tmp_path / "a.h5", tmp_path / "a.xlsx", ragged):
        with pytest.raises(InputError, match="limit"):
            memkern.load(path)


def test_many_files_are_reported_together(write):
    paths = [write(f"span_us,Z / 0,1 / 1,.{k} / 2,0 / 2,.01", f"{k}.csv") for k in range(10, 50)]
    with pytest.warns(DataWarning, match="and 37 more: no column has a usual name") as caught:
        data = memkern.load(paths)
    assert len(caught) == 1 and len(data.account.splitlines()) < 8
