import io
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import memkern
from memkern import InputError
from memkern.errors import DataWarning
from memkern.quantum import named_state, to_bloch

SHARED = Path(__file__).parents[3] / "shared" / "data"
outside = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside data are not here")


def random_states(d, count=5):
    factors = np.random.default_rng(d).normal(size=(count, d, d, 2)) @ [1, 1j]
    states = factors @ factors.conj().swapaxes(1, 2)
    return states / np.trace(states, axis1=1, axis2=2)[:, None, None]


def as_text(columns):
    rows = zip(range(99), *columns.values(), strict=False)
    return "\n".join(",".join(map(str, row)) for row in [("t", *columns), *rows])


def test_the_account_covers_every_column(write):
    data = memkern.load(write("t_s,P_X,P_X_err,fit / 0,1,.1,1 / 1,.5,.1,1 / 2,.4,.1,1"))
    assert [line.split(maxsplit=1) for line in data.account.splitlines()[1:]] == [
        ["t_s", "time, in s"],
        ["P_X", "probability P(X = +1), so <X> = 2P − 1"],
        ["P_X_err", "standard error of P_X"],
        ["fit", "not read"],
    ]
    assert np.isnan(data.bloch[..., 1:]).all()


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("form", ["complex", "parts", "from one"])
def test_matrix_entries(write, d, form):
    rho, pairs = random_states(d), list(product(range(d), repeat=2))
    if form == "parts":
        columns = {f"re_rho{i}{j}": rho[:, i, j].real for i, j in pairs if i <= j}
        columns |= {f"im_rho{i}{j}": rho[:, i, j].imag for i, j in pairs if i > j}
    else:
        shift = form == "from one"
        columns = {f"rho{i + shift}{j + shift}": rho[:, i, j] for i, j in pairs}
    options = {"levels": d} if form == "from one" else {}
    np.testing.assert_allclose(
        memkern.load(write(as_text(columns)), **options).states[0], rho, atol=1e-14
    )


def test_two_qubit_pauli_strings(write):
    pauli = {
        "I": np.eye(2),
        "X": [[0, 1], [1, 0]],
        "Y": [[0, -1j], [1j, 0]],
        "Z": [[1, 0], [0, -1]],
    }
    rho = random_states(4)
    columns = {
        a + b: np.trace(rho @ reduce(np.kron, (pauli[a], pauli[b])), axis1=1, axis2=2).real
        for a, b in product(pauli, repeat=2)
    }
    np.testing.assert_allclose(memkern.load(write(as_text(columns))).states[0], rho, atol=1e-14)
    del columns["XX"]
    with pytest.warns(DataWarning, match="<YY> cannot be used"):
        partial = memkern.load(write(as_text(columns))).states[0]
    assert np.isnan(partial[:, 0, 3].real).all()
    np.testing.assert_allclose(partial[:, 0, 1], rho[:, 0, 1])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,Z,shots / 0,.6,400 / 1,0,400 / 2,-.6,400", {}),
        ("t,P_Z / 0,.8 / 1,.5 / 2,.2", {"shots": 400}),
        ("t,P1 / 0,.2 / 1,.5 / 2,.8", {"shots": 400}),
        ("t,P0,P1,err / 0,.8,.2,.02 / 1,.5,.5,.025 / 2,.2,.8,.02", {}),
        ("t,counts_0,counts_1 / 0,320,80 / 1,200,200 / 2,80,320", {}),
        ("t,axis,n1,shots / 0,z,80,400 / 1,z,200,400 / 2,z,320,400", {}),
        ("t,Z,Z_var / 0,.6,.0016 / 1,0,.0025 / 2,-.6,.0016", {}),
        ("t,z,sigma_z / 0,.6,.04 / 1,0,.05 / 2,-.6,.04", {}),
        ("t,Z_mean,Z_std / 0,.6,.8 / 1,0,1 / 2,-.6,.8", {"shots": 400}),
        ("t,Z,Z_std,Z_sem / 0,.6,.8,.04 / 1,0,1,.05 / 2,-.6,.8,.04", {}),
        ("t,Z,err / 0,.8,.02 / 1,.5,.025 / 2,.2,.02", {"values": "probabilities"}),
        ("t,P_Z / 0,.6 / 1,0 / 2,-.6", {"values": "expectations", "shots": 400}),
        ("Zeit,Wert / 0,.6 / 1,0 / 2,-.6", {"columns": {"Zeit": "t", "wert": "Z"}, "shots": 400}),
        ("0,7,.6,.04 / 1,7,0,.05 / 2,7,-.6,.04", {"columns": "t,ignore,Z,Z_err"}),
        (".6 / 0 / -.6", {"columns": ["Z"], "time_step": 1, "shots": 400}),
        ("T,delay,Z / 4,0,.6 / 4,1,0 / 4,2,-.6", {"shots": 400}),
        ("time,T (mK),t,Z,label / 9:30,11,0,.6, / 9:31,12,1,0, / 9:32,11,2,-.6,", {"shots": 400}),
        ("t,q,Z / 0,1,1 / 0,2,.6 / 1,2,0 / 2,2,-.6", {"where": {"q": 2}, "shots": 400}),
    ],
)
def test_ways_to_state_one_measurement(write, text, options):
    data = memkern.load(write(text), **options)
    assert data.times.tolist() == [0, 1, 2]
    np.testing.assert_allclose(data.bloch[0, :, 2], [0.6, 0, -0.6], atol=1e-14)
    np.testing.assert_allclose(np.sqrt(2) * data.errors[0, :, 3], [0.04, 0.05, 0.04], rtol=2e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,X,sx / 0,1,.1 / 1,.5,.1 / 2,0,.1", "'X', 'sx' all name <X>"),
        ("time,delay,X / 5,0,1 / 6,1,.5 / 7,2,0", "could be the time"),
        ("t,X,Y / 0,1,.5 / 1,.5,.9 / 2,.2,.5", "like probabilities"),
        ("t,P_X / 0,1 / 1,0 / 2,-.8", "values='expectations'"),
        ("t,P0,P1 / 0,.9,.9 / 1,.8,.8 / 2,.7,.7", "trace 1"),
        ("t,X,P_X / 0,.9,.1 / 1,.8,.1 / 2,-.7,.9", "disagree"),
        ("t,X,X_std / 0,.6,.8 / 1,0,1 / 2,-.6,.8", "single shots"),
        ("t,X,P2 / 0,1,0 / 1,0,0 / 2,0,0", "belongs to 2 levels"),
        ("0,1,0,0 / 1,0,1,0 / 2,-1,0,0", "no header"),
        ("t,a,b / 0,1,5 / 1,0,3 / 2,1,4", "known measured quantity"),
        ("n,X / 0,1 / 1,0 / 2,1", "name for the time"),
        ("t,q,X / 0,a,1 / 1,a,.8 / 2,a,.6 / 0,b,0 / 1,b,0 / 2,b,0", "column 'q' tell them apart"),
        ("t,X / 0,1 / 1,.8 / 2,.6 / 0,-1 / 1,-.8 / 2,-.6", "different trajectories"),
        ("state,t,X / a,0,1 / a,1,.5 / ,2,0 / a,3,0", "line 4.*without a label"),
        ("t,X / 0,1 / 1,0", "too few points"),
        ("t,X", "no rows"),
    ],
)
def test_two_meanings_are_never_guessed(write, text, message):
    with pytest.raises(InputError, match=message):
        memkern.load(write(text))


def test_repeats_are_averaged_and_copies_dropped(write):
    data = memkern.load(write("t,X,err / 1,.5,.03 / 0,1,.01 / 1,.55,.04 / 2,0,.02 / 2,0,.02"))
    np.testing.assert_allclose(data.bloch[0, :, 0], [1, 0.518, 0], atol=1e-14)
    np.testing.assert_allclose(np.sqrt(2) * data.errors[0, :, 1], [0.01, 0.024, 0.02])


def test_shots_are_pooled(write):
    apart = memkern.load(write("t,P1,shots / 0,1,10 / 0,.9,30 / 1,.5,40 / 2,.5,40"))
    pooled = memkern.load(write("t,P1,shots / 0,.925,40 / 1,.5,40 / 2,.5,40"))
    np.testing.assert_allclose(apart.coordinates, pooled.coordinates)
    np.testing.assert_allclose(apart.errors, pooled.errors)


def test_missing_errors_are_filled_aloud(write):
    with pytest.warns(DataWarning, match="<Y> in .* lack errors"):
        data = memkern.load(write("t,X,X_err,Y / 0,1,.02,0 / 1,0,.02,-.5 / 2,0,.02,0"))
    np.testing.assert_allclose(np.sqrt(2) * data.errors[..., 1:3], 0.02)


def test_grids_and_units_merge(write):
    first = write("t_us,X / 0,1 / 0.3,.5 / 0.7,.2")
    second = write("t_ns,X / 0,-1 / 300,-.5 / 500,-.3", "b.csv")
    data = memkern.load(first, second)
    assert (data.labels, data.time_unit) == (("a", "b"), "us")
    np.testing.assert_allclose(data.times, [0, 0.3, 0.5, 0.7])
    np.testing.assert_allclose(
        data.bloch[..., 0], [[1, 0.5, np.nan, 0.2], [-1, -0.5, -0.3, np.nan]]
    )
    assert memkern.load(first, second, time_unit="ns").times[-1] == pytest.approx(700)
    with pytest.raises(InputError, match="no unit"):
        memkern.load(first, write("t,X / 0,1 / 1,.5 / 2,0", "c.csv"))


def test_files_as_parts_of_one_trajectory(write):
    files = [
        write(f"t,{a} / 0,{v} / 1,0 / 2,-.1", f"q_{a}.csv") for a, v in (("X", 0.6), ("Y", 0.8))
    ]
    assert "--combine" in memkern.load(*files).account
    np.testing.assert_allclose(memkern.load(*files, combine=True).bloch[:, 0, :2], [[0.6, 0.8]])


def test_bare_columns_with_their_times_elsewhere(write):
    files = [write(text, f"p{i}.txt") for i, text in enumerate([".1 / 0 / -.01", ".6 / .5 / .4"])]
    times = write("t (ns) / 0 / 20 / 40", "times.txt")
    data = memkern.load(files, times=times, columns=["P0", "P1"], levels=3)
    assert (data.times.tolist(), data.time_unit) == ([0, 20, 40], "ns")
    np.testing.assert_allclose(data.states[0, :, 2, 2].real, [0.3, 0.5, 0.61])
    with pytest.raises(InputError, match="3 samples, but 4 times"):
        memkern.load(files, times=[0, 1, 2, 3], columns=["P0", "P1"])


def long_table(*starts):
    return "state,t,X,Z / " + " / ".join(
        f"{name if t == 0 else ''},{t},{x * 0.8**t},{z * 0.8**t}"
        for name, x, z in starts
        for t in range(3)
    )


def test_labels_set_initial_states_aloud(write):
    path = write(long_table(("|1>", 0, -1), ("Plus", 1, 0), ("-", -1, 0)))
    data = memkern.load(path)
    np.testing.assert_allclose(data.initial, [named_state(name) for name in "1+-"])
    assert "|1>, |+>, |->" in data.account
    assert memkern.load(path, initial=False).initial is None


def test_numbers_that_only_count_are_not_states(write):
    assert memkern.load(write(long_table(("0", -1, 0), ("1", 0, 1)))).initial is None
    assert memkern.load(write("t,Z / 0,-1 / 1,0 / 2,.5", "run_1.csv")).initial is None
    assert memkern.load(write("t,Z / 0,-1 / 1,0 / 2,.5", "state_1.csv")).initial[0, 1, 1] == 1


def test_a_contradicted_state_is_reported(write):
    path = write("t,Z / 0,1 / 1,0 / 2,-.5", "excited.csv")
    with pytest.warns(DataWarning, match="far from the state"):
        assert memkern.load(path).initial is None
    with pytest.warns(DataWarning, match="far from its initial state"):
        assert memkern.load(path, initial="1").initial[0, 1, 1] == 1


@pytest.mark.parametrize(
    "options",
    [
        {"shot": 3},
        {"shots": 0},
        {"layout": "table"},
        {"columns": {"X": "banana"}},
        {"columns": {"W": "X"}},
        {"columns": ["t"]},
        {"initial": ["0", "1"]},
        {"time_step": -1},
        {"time_step": 1},
        {"encoding": "utf-9"},
        {"delimiter": "::"},
        {"levels": 3},
    ],
)
def test_bad_options(write, options):
    with pytest.raises(InputError):
        memkern.load(write("t,X / 0,1 / 1,.5 / 2,0"), **options)


def test_bad_paths(tmp_path):
    for paths, message in (([], "names of"), ([tmp_path], "folder"), ([tmp_path / "x"], "no such")):
        with pytest.raises(InputError, match=message):
            memkern.load(*paths)


@outside
def test_ibm_ramsey():
    for path in sorted(SHARED.glob("ibm-ramsey/*.csv")):
        data, raw = memkern.load(path), np.loadtxt(path, delimiter=",", skiprows=1)
        count = raw.shape[1] // 2
        assert (data.time_unit, data.initial) == ("s", None)
        np.testing.assert_allclose(data.bloch[0, :, :count], 2 * raw[:, 1::2] - 1, atol=1e-14)
        np.testing.assert_allclose(data.errors[0, :, 1 : count + 1], np.sqrt(2) * raw[:, 2::2])


@outside
def test_spin_boson():
    for path in sorted(SHARED.glob("spin-boson-heom/*.npy")):
        states = memkern.load(path, order="row").states[0]
        np.testing.assert_allclose(states.reshape(-1, 4), np.load(path)[:, 1:], atol=1e-9)
    with np.load(path := SHARED / "spin-boson-maps/maps.npz") as raw:
        expected = memkern.Trajectories.from_maps(raw["times"], raw["maps"])
    np.testing.assert_allclose(memkern.load(path).coordinates, expected.coordinates, atol=1e-12)


@outside
def test_llnl_qudit():
    times, *files = sorted(SHARED.glob("llnl-qudit/*.txt"))
    data = memkern.load(*files, times=times, columns="P0,P1,P2", time_unit="ns")
    populations = np.diagonal(data.states[0].real, axis1=1, axis2=2)
    np.testing.assert_allclose(populations.T, [np.loadtxt(file) for file in files], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("pulse_length_ns", "ns"), ("free precession time (µs)", "us"), ("sweep_time", None)],
)
def test_an_unusual_name_for_the_time_is_taken_with_a_warning(write, name, unit):
    path = write(f"pi_pulse_ns,{name},X / 40,0,1 / 40,2,.5 / 40,4,-.4")
    with pytest.warns(DataWarning, match="was taken for it"):
        data = memkern.load(path)
    assert (list(data.times), data.time_unit) == ([0, 2, 4], unit)
    assert memkern.load(path, columns={name: "t"}).time_unit == unit


@pytest.mark.parametrize("names", ["a_ns,b_ns", "T1 (us),b", "timestamp_s,b", "counts/s,b"])
def test_no_time_is_guessed_among_several_or_from_other_quantities(write, names):
    with pytest.raises(InputError, match="known name for the time"):
        memkern.load(write(f"{names},X / 0,0,1 / 1,2,.5 / 2,4,-.4"))


def test_error_columns_renamed_by_pandas_keep_their_owners(write):
    data = memkern.load(write("t,X,err,Y,err.1 / 0,1,.1,0,.2 / 1,.5,.1,.5,.2 / 2,-.4,.1,.3,.2"))
    assert np.allclose(np.sqrt(2) * data.errors[0, :, 1:3], [0.1, 0.2])


@pytest.mark.parametrize(
    ("header", "cell"), [("counts_1,shots", "{n},20"), ("P1", "{p}"), ("n1,n0", "{n},{m}")]
)
def test_repeats_that_agree_by_chance_all_count(write, header, cell):
    counts = np.random.default_rng(0).binomial(20, 0.03, (10, 6))
    counts[0] = 0
    cells = [[cell.format(n=n, m=20 - n, p=n / 20) for n in row] for row in counts]
    data = memkern.load(
        write(f"t,{header}" + "".join(f"\n{t},{c}" for t in range(10) for c in cells[t]))
    )
    np.testing.assert_allclose((1 - data.bloch[0, :, 2]) / 2, counts.mean(axis=1) / 20, atol=1e-14)
    if header != "P1":  # all 120 shots at the first time count, though the six repeats agree
        assert np.sqrt(2) * data.errors[0, 0, 3] == pytest.approx(np.sqrt(2) / 120, rel=0.02)


def test_a_file_pasted_twice_keeps_its_errors(write):
    rows = " / 0,90,100 / 1,50,100 / 2,30,100"
    once, twice = (memkern.load(write("t,n0,shots" + rows * n)) for n in (1, 2))
    np.testing.assert_allclose(twice.errors, once.errors)


def test_control_characters_reach_no_unit_or_label(write):
    data = memkern.load(write("t (a\x1bcb),Z,state / 0,1,x\x07y / 1,.5,xy / 2,.2,xy"))
    assert (data.time_unit, data.labels) == ("acb", ("xy",))


def test_the_account_can_be_printed_in_a_legacy_encoding(write, monkeypatch):
    data = memkern.load(write("t,P_X,P1 / 0,1,.5 / 1,.5,.4 / 2,.2,.3"))
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(data.account, flush=True)
    assert b"2P - 1" in console.buffer.getvalue() and b"rho11" in console.buffer.getvalue()


def test_local_paulis_give_the_state_of_each_qubit(write):
    rho = random_states(4).reshape(-1, 2, 2, 2, 2)
    first, second = np.einsum("naibi->nab", rho), np.einsum("niaib->nab", rho)
    names = ["XI", "YI", "ZI", "IX", "IY", "IZ"]
    path = write(
        as_text(dict(zip(names, np.hstack([to_bloch(first), to_bloch(second)]).T, strict=True)))
    )
    both = memkern.load(path)
    assert (both.dimension, np.array(both.names)[both.seen].tolist()) == (4, names)
    np.testing.assert_allclose(memkern.load(path, variable="XI").states[0], first)
    np.testing.assert_allclose(memkern.load(path, variable="IX").states[0], second)
