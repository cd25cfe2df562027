"""One data set, written in every format and layout with random units and spellings, comes back."""

import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import memkern
from memkern.data.units import SECONDS
from memkern.quantum import named_state, to_bloch

pd = pytest.importorskip("pandas")
netcdf = pytest.importorskip("netCDF4")
pytest.importorskip("xlsxwriter")

SHOTS = 200
TIMES = np.array([0, 1.5, 3, 5.25, 8])  # in microseconds
STATES = {"0": ["0", "|0>", "ground"], "+": ["+", "plus", "|+>"], "+i": ["+i", "Plus_i", "|+i>"]}
TIME_NAMES = ["t_{}", "Time ({})", "delay [{}]", "tau/{}"]
SEQUENCE_NAMES = ["sequence ({})", "Pulse sequence [{}]"]


def write_json(orient):
    return lambda frame, path: frame.to_json(path, orient=orient, double_precision=15)


def arrays(frame):
    return {name: np.array(cells.tolist()) for name, cells in frame.items()}


def write_hdf5(frame, path):
    with h5py.File(path, "w", track_order=True) as file:
        for number, (name, cells) in enumerate(frame.items()):
            file[f"run/y{number}"] = cells.tolist()
            file[f"run/y{number}"].attrs["long_name"] = name


def write_netcdf(form):
    def write(frame, path):
        with netcdf.Dataset(path, "w", format=form) as file:
            file.createDimension("dim_0", len(frame))
            file.createDimension("letters", 40)
            for number, (name, cells) in enumerate(arrays(frame).items()):
                dims = ("dim_0",)
                if cells.dtype.kind == "U":
                    cells = cells.astype("S40").view("S1").reshape(-1, 40)
                    dims += ("letters",)
                kind = "S1" if cells.dtype.kind == "S" else float
                variable = file.createVariable(f"y{number}", kind, dims)
                variable[:] = cells
                variable.long_name = name

    return write


WRITERS = {
    "commas.csv": lambda frame, path: frame.to_csv(path, index=False),
    "european.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "sheet.xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="xlsxwriter"),
    "records.json": write_json("records"),
    "columns.json": write_json("columns"),
    "split.json": write_json("split"),
    "lines.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "lists.json": lambda frame, path: path.write_text(json.dumps({"run": frame.to_dict("list")})),
    "arrays.npz": lambda frame, path: np.savez(path, **arrays(frame)),
    "arrays.mat": lambda frame, path: savemat(path, arrays(frame)),
    "arrays.h5": write_hdf5,
    "classic.nc": write_netcdf("NETCDF3_CLASSIC"),
    "modern.nc": write_netcdf("NETCDF4"),
    "frame": lambda frame, path: frame,
    "dict": lambda frame, path: frame.to_dict("list"),
    "dataset": lambda frame, path: frame.rename_axis("dim_0").to_xarray().drop_vars("dim_0"),
}


def truth(rng):
    """Counts (K, N, 3) of the outcome +1, which at t = 0 are those of the initial states."""
    plus = rng.integers(50, 150, (len(STATES), len(TIMES), 3))
    plus[:, 0] = [SHOTS * (1 + to_bloch(named_state(name))).round() / 2 for name in STATES]
    return plus


def results(layout, plus, rng):
    """The rows that state the counts (3,) of one setting."""
    mean, probability, shots, basis = rng.choice(
        [["{}", "P_{}", "shots", "basis"], ["<{}>", "prob({})", "n_shots", "Axis"]]
    )
    counts = dict(zip("XYZ", plus.tolist(), strict=True))
    if layout == "means":
        return [
            {mean.format(axis): 2 * n / SHOTS - 1 for axis, n in counts.items()} | {shots: SHOTS}
        ]
    if layout == "per cent":
        cells = {f"{probability.format(axis)} (%)": 100 * n / SHOTS for axis, n in counts.items()}
        return [cells | {shots: SHOTS}]
    if layout == "probabilities":
        return [{basis: axis, "P1": 1 - n / SHOTS, shots: SHOTS} for axis, n in counts.items()]
    # Like Qiskit, this leaves out an outcome that never came.
    return [
        {basis: axis, "counts_0": n, "counts_1": SHOTS - n or None} for axis, n in counts.items()
    ]


def table(layout, pulsed, plus, rng):
    """The data as a shuffled table, and its unit of time."""
    unit = rng.choice(["ns", "us", "ms", "s"])
    setting_name = rng.choice(SEQUENCE_NAMES if pulsed else TIME_NAMES).format(unit)
    state_name = rng.choice(["state", "prep", "Initial state"])
    spelling = rng.integers(100)
    rows = []
    for spellings, own in zip(STATES.values(), plus, strict=True):
        for time, counts in zip(TIMES * 1e-6 / SECONDS[unit], own, strict=True):
            setting = f"{time / 2:.12g} X180 {time / 2:.12g}" if pulsed else time
            labels = {state_name: str(rng.choice(spellings)), setting_name: setting}
            rows += [
                labels | row for row in results(layout, counts, np.random.default_rng(spelling))
            ]
    frame = pd.DataFrame([rows[i] for i in rng.permutation(len(rows))])
    return frame.rename(columns=str)[rng.permutation(frame.columns).tolist()], unit


@pytest.mark.parametrize("pulsed", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_and_layout_gives_the_same_data(tmp_path, name, pulsed):
    rng = np.random.default_rng([list(WRITERS).index(name), pulsed])
    plus = truth(rng)
    starts = to_bloch(np.array([named_state(state) for state in STATES]))
    for layout in ("means", "per cent", "probabilities", "counts"):
        frame, unit = table(layout, pulsed, plus, rng)
        written = WRITERS[name](frame, tmp_path / name)
        data = memkern.load(tmp_path / name if "." in name else written)
        assert data.time_unit == unit
        states = (to_bloch(data.initial) @ starts.T).argmax(axis=1)
        scale = SECONDS[unit] / 1e-6
        if pulsed:
            order = np.lexsort((data.axes, data.durations, states))
            assert_allclose(data.counts[order], np.c_[plus.ravel(), SHOTS - plus.ravel()])
            assert_allclose(scale * data.durations[order], np.tile(np.repeat(TIMES, 3), 3))
        else:
            order = np.argsort(states)
            p = (plus + 0.5) / (SHOTS + 1)
            assert_allclose(scale * data.times, TIMES)
            assert_allclose(data.bloch[order], 2 * plus / SHOTS - 1, atol=1e-12)
            assert_allclose(data.errors[order, :, 1:], np.sqrt(2 * p * (1 - p) / SHOTS))
