"""A lab's files, read as named experiments."""

import contextlib
from pathlib import Path

import h5py
import numpy as np
import pytest

import memkern
from memkern import cli
from memkern.data.experiments import UNCLEAR, experiment_in
from memkern.data.sequence import parse, unrolled
from memkern.errors import DataWarning, InputError
from memkern.io.each import split
from memkern.quantum import to_bloch

QUANTIFY = Path(__file__).parents[3] / "shared" / "data" / "quantify"
SILICON = QUANTIFY.with_name("silicon-spin")
T = np.linspace(2, 120, 60)
DECAY = np.exp(-T / 30)
EXCITED = {
    "t1": np.exp(-T / 50),
    "ramsey": (1 + DECAY * np.cos(0.4 * T + 0.7)) / 2,
    "echo": (1 - DECAY) / 2,
}


@pytest.fixture(autouse=True)
def _in_a_plain_folder(tmp_path):
    (folder := tmp_path / "data").mkdir()
    with contextlib.chdir(folder):
        yield


def write(path, comment="", **columns):
    columns = columns or {"delay_us": T, "P1": EXCITED["echo"]}
    rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
    lines = [comment, ",".join(columns), *(",".join(map(str, row)) for row in rows)]
    Path(path).parent.mkdir(exist_ok=True, parents=True)
    Path(path).write_text("\n".join(lines))
    return path


def kinds(runs):
    return [curve.experiment for curve in dict.fromkeys(runs.curves)]


def plays(runs, row, text):
    found, wanted = (
        [(segment.duration, *segment.angles) for segment in unrolled(steps)]
        for steps in (runs.steps[row], parse(text, runs.time_unit))
    )
    return len(found) == len(wanted) and np.allclose(found, wanted)


@pytest.mark.parametrize(
    ("kind", "pulses", "names"),
    [
        ("t1", 0, "T1,q0_t1_001,T1Analysis,Q3T1,relaxation,inversion recovery,T_1"),
        ("ramsey", 0, "T2*,T2star,t2_star,T2R,FID,T2Ramsey,RamseyXY,ramsey2,Ramsey (T2)"),
        ("echo", 1, "T2E,Hahn,spin_echo,T2Hahn,T2 echo,hahnecho,SpinEcho,echo_T2"),
        ("cpmg", 8, "cpmg8,CPMG-8,cpmg_N=8,T2_CPMG_8,cpmg_8pulses"),
        ("cpmg", 0, "cpmg_001,cpmg_2024-03-01,cpmg_20240301,cpmg_20mK,CPMG echo"),
        ("xy", 16, "xy16,XY8-2"),
        ("spin-lock", 0, "T1rho,t1_rho,spin-lock,SpinLocking"),
        (UNCLEAR, 0, "T2,q1_t2,t1_ramsey_echo"),
        (None, 0, "fidelity,test1,t10,echoless,arabica,shot2,xy,st1"),
    ],
)
def test_spellings(kind, pulses, names):
    for name in names.split(","):
        experiment = experiment_in(name)
        assert (experiment and experiment.kind) == kind, name
        assert not experiment or experiment.pulses == pulses, name


def test_three_files_are_three_experiments():
    runs = memkern.load(*(write(f"{n}.csv", delay_us=T, P1=p) for n, p in EXCITED.items()))
    assert kinds(runs) == ["t1", "ramsey", "echo"]
    assert runs.basis[::60] == ("Z", "X", "X")
    assert np.allclose(to_bloch(runs.initial[::60]), [[0, 0, -1], [1, 0, 0], [1, 0, 0]])
    assert np.allclose(runs.values, 1 - 2 * np.concatenate([*EXCITED.values()]))
    assert plays(runs, 120, "1us X180 1us")
    assert "Hahn echo, from its name, with the delay as the total time" in runs.account


@pytest.mark.parametrize(
    ("path", "comment", "is_echo"),
    [
        ("echo/scan.csv", "", True),
        ("echo/t2.csv", "", True),
        ("scan.csv", "# experiment: Hahn echo", True),
        ("scan.csv", "# Hahn echo on qubit 2", True),
        ("echo/monday/scan.csv", "", False),
        ("notes on the echo paper/scan.csv", "", False),
        ("echo/state_1.csv", "", False),
        ("scan.csv", "# pulses tuned by a Rabi sweep\n# T2 echo = 30 us", False),
    ],
)
def test_what_counts_as_a_name(path, comment, is_echo):
    data = memkern.load(write(path, comment), initial=None if is_echo else False)
    assert isinstance(data, memkern.Runs) == is_echo


def test_free_evolution_stays_trajectories():
    assert isinstance(memkern.load(write("t1.csv")), memkern.Trajectories)
    assert isinstance(memkern.load(write("echo.csv"), experiment="free"), memkern.Trajectories)
    numbered = [write(f"t{k}.csv", t=T, X=DECAY, Y=-DECAY / 9, Z=0) for k in (1, 2, 3)]
    assert len(memkern.load(*numbered).labels) == 3
    assert kinds(memkern.load("t1.csv", experiment="t1")) == ["t1"]


def test_tomography_keeps_its_axes_and_state():
    runs = memkern.load(write("echo_plus_i.csv", t=T, X=0, Y=-DECAY, Z=1 - DECAY))
    assert set(runs.basis) == set("XYZ")
    assert np.allclose(to_bloch(runs.initial), [0, 1, 0])


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("t1 t2", {}, "could mean several experiments"),
        ("echo scan7", {}, "nothing names its experiment"),
        ("cpmg", {}, "number of π pulses"),
        ("t1rho", {}, "needs the Rabi frequency"),
        ("q0_t1 q1_echo", {}, "--each qubit"),
        ("scan", {"experiment": "T2"}, "experiment must be"),
        ("scan", {"experiment": {"other.csv": "echo"}}, "none of the files"),
    ],
)
def test_refusals(names, options, message):
    with pytest.raises(InputError, match=message):
        memkern.load(*(write(f"{name}.csv") for name in names.split()), **options)


def test_an_amplitude_sweep_is_refused():
    with pytest.raises(InputError, match="amplitudes is not read"):
        memkern.load(write("rabi.csv", amplitude=T, duration_ns=40, P1=DECAY))


def test_what_tau_means():
    path = write("scan.csv", n_pulses=np.repeat([0, 1, 4], 20), tau_us=np.tile(T[:20], 3), P0=DECAY)
    with pytest.warns(DataWarning, match="--delay"):
        assert kinds(memkern.load(path)) == ["ramsey", "echo", "cpmg"]
    for delay, wait in (("total", 0.25), ("spacing", 1), ("half-spacing", 2)):
        runs = memkern.load(path, delay=delay)
        assert plays(runs, 0, "2")
        assert plays(runs, 40, f"({wait} X180 {wait})^4")


def test_trains_and_drives():
    assert plays(memkern.load(write("xy4.csv")), 3, "(1 X180 1 1 Y180 1)^2")
    assert plays(memkern.load(write("cpmg.csv", "# N = 2")), 1, "(1 X180 1)^2")
    blocks = write("scan.csv", xy8_order=2, delay_us=16 * T, P1=DECAY)
    assert plays(memkern.load(blocks), 0, "(1 X180 1 1 Y180 1)^8")
    assert plays(memkern.load(write("t1rho.csv", "# Rabi frequency: 500 kHz")), 0, "X360:2")
    rabi = memkern.load(write("rabi.csv", t_ns=T, P1=(1 - DECAY * np.cos(0.5 * T)) / 2))
    (drive,) = rabi.steps[0]
    assert drive.angles[0] / drive.duration == pytest.approx(0.5, rel=0.01)


def test_experiments_in_one_file():
    long = {"experiment": np.repeat([*EXCITED], 60), "t": np.tile(T, 3)}
    with h5py.File("day.h5", "w") as file:
        for number, (name, excited) in enumerate(EXCITED.items()):
            group = file.create_group(f"scan{number}")
            group.attrs["experiment"] = name
            group.update({"t": T, "P1": excited})
    layouts = (
        write("long.csv", **long, P1=np.concatenate([*EXCITED.values()])),
        {name: {"t": T, "P1": excited} for name, excited in EXCITED.items()},
        "day.h5",
    )
    for layout in layouts:
        runs = memkern.load(layout)
        assert kinds(runs) == [*EXCITED]
        assert np.allclose(runs.values, 1 - 2 * np.concatenate([*EXCITED.values()]))


def test_references_cancel_a_drift():
    drift = 1 + 0.2 * np.sin(T / 9)
    signal = drift * (1000 - 300 * EXCITED["echo"])
    path = write("echo.csv", t=T, counts=signal, bright=1000 * drift, dark_counts=700 * drift)
    assert np.allclose(memkern.load(path).values, DECAY)


def test_calibration_points_set_the_scale():
    volts = (2 + 1j) + (0.3 - 0.4j) * np.r_[EXCITED["echo"], 0, 1]
    path = write("echo.csv", t=np.r_[T, 122, 124], I=volts.real, Q=volts.imag)
    assert np.allclose(memkern.load(path, calibration_points=2).values, DECAY)


@pytest.mark.parametrize("form", ["{qubit}_{name}.csv", "{qubit}/{name}.csv"])
def test_each_qubit_gets_its_experiments(form):
    paths = [write(form.format(qubit=q, name=name)) for name in EXCITED for q in ("q0", "alice")]
    groups = split(*paths, by="qubit")
    assert [*groups] == ["q0", "alice"]
    assert all(kinds(loader()) == [*EXCITED] for loader in groups.values())


def test_the_command_takes_an_experiment_for_each_file(monkeypatch):
    loaded = []

    def stop(*files, **options):
        loaded.append(memkern.io.reader.load(*files, **options))
        raise InputError("far enough")

    monkeypatch.setattr(memkern, "load", stop)
    a, b, c = (write(f"{name}.csv") for name in "abc")
    options = ["--experiment", f"{b}=cpmg4", "--experiment", "echo", "-o", "out"]
    cli.main(["fit", f"{a}=t1", b, c, *options])
    assert cli.main(["example", "demo", "--experiments"]) == 0
    cli.main(["fit", "demo", "-o", "out"])
    assert [*map(kinds, loaded)] == [["t1", "cpmg", "echo"], ["cpmg", "echo", "ramsey", "t1"]]


def test_counts_probabilities_and_volts_are_fitted_together():
    rng = np.random.default_rng(0)
    t1, ramsey, echo = (rng.binomial(4000, 0.03 + 0.9 * p) for p in EXCITED.values())
    runs = memkern.load(
        write("t1.csv", delay_us=T, counts_0=4000 - t1, counts_1=t1),
        write("ramsey.csv", delay_ns=1000 * T, P0=ramsey / 4000),
        write("echo.csv", delay_us=T, voltage=0.2 - 1e-5 * echo),
    )
    coherence = memkern.fit(runs, "markov", structure="phase-covariant", quiet=True).coherence
    found = (coherence.t1, coherence.t2_star, coherence.t2_echo, coherence.detuning)
    assert [one.value for one in found] == pytest.approx([50, 30, 30, 0.4 / (2 * np.pi)], rel=0.04)


def test_an_envelope_is_told_from_a_fringe_and_from_an_offset():
    noise = np.random.default_rng(0).normal(0, 0.02, T.size)
    gaussian = np.exp(-((T / 90) ** 2))
    for signal, is_envelope in ((gaussian, True), (DECAY + 0.5, False), (EXCITED["ramsey"], False)):
        runs = memkern.load(write("ramsey.csv", t=T, signal=signal + noise), experiment="ramsey")
        assert runs.curves[0].is_envelope == is_envelope


@pytest.mark.skipif(not QUANTIFY.exists(), reason="the files from Quantify are not here")
def test_files_from_quantify():
    with pytest.warns(DataWarning):
        runs = memkern.load(*sorted(QUANTIFY.glob("*.hdf5")))
    assert kinds(runs) == ["echo", "ramsey", "t1"]


@pytest.mark.skipif(not SILICON.exists(), reason="the data of the silicon spin are not here")
def test_a_slow_fringe_does_not_imitate_a_gaussian_envelope():
    runs = memkern.load(SILICON / "ramsey.csv", SILICON / "echo.csv", where={"position": 4})
    fit = memkern.fit(runs, quiet=True)
    times = (fit.coherence.t2_star.value, fit.coherence.t2_echo.value)
    assert times == pytest.approx((11240, 25454), rel=0.08)  # the owners' own fits, in ns
    assert fit.memory.needed is not False
