from pathlib import Path

import numpy as np
import pytest

import memkern
from memkern import InputError, Runs
from memkern.quantum import to_bloch

NV = Path(__file__).parents[3] / "shared" / "data" / "nv-cpmg" / "cpmg.csv"


@pytest.fixture
def load(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"file{k}.csv" for k in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, "utf-8")
        return memkern.load(*paths, **options)

    return read


def rows(runs):
    """Each run as its duration, initial Bloch vector, axis and value, in a fixed order."""
    table = np.column_stack([runs.durations, to_bloch(runs.initial), runs.axes, runs.values])
    return sorted((table.round(9) + 0).tolist())


EXPECTED = [[1.5, 0, 0, 1, 2, -0.5], [4, 1, 0, 0, 0, 0.8]]
ECHO = "1 X180 1 Y90 1 X90 1"


@pytest.mark.parametrize(
    "text",
    [
        f"sequence,state,basis,value\n{ECHO},+,X,0.8\n1.5,0,Z,-0.5\n",
        f"Sequence;Initial state;Basis;Value;err\n{ECHO};plus;x;0,8;0,01\n1,5;|0>;z;-0,5;0,02\n",
        f"tau,sequence,state,X,Z\n1,{ECHO},+,0.8,\n7,1.5,0,,-0.5\n",
        f"# note\nsequence\tstate\tbasis\tP1\tshots\n{ECHO}\t+\tX\t0.1\t20\n1.5\t0\tZ\t0.75\t20\n",
        f"sequence,state,basis,counts_0,counts_1\n{ECHO},+,X,18,2\n1.5,0,Z,5,15\n",
        f"sequence,state,basis,n_minus,n_plus\n{ECHO},+,X,2,18\n1.5,0,Z,15,5\n",
    ],
)
def test_layouts(load, text):
    runs = load(text)
    assert isinstance(runs, Runs) and rows(runs) == EXPECTED
    assert "pulse sequence" in runs.account
    if "shots" in text or "18" in text.replace("180", ""):
        assert runs.counts.tolist() == [[18, 2], [5, 15]]


def test_units_options_and_objects(load):
    text = "q,Folge,P0\n1,(500 X180 500)^2,0.9\n2,100,0.1\n"
    runs = load(
        text, columns={"Folge": "sequence (ns)"}, where={"q": 1}, initial="1", time_unit="us"
    )
    assert rows(runs) == [[2, 0, 0, -1, 2, 0.8]] and runs.time_unit == "us"
    given = {"sequence": [ECHO, "1.5"], "state": ["+", "0"], "basis": ["X", "Z"]}
    assert rows(memkern.load(given | {"counts": [[18, 2], [5, 15]]})) == EXPECTED


def test_single_shots_that_agree_are_all_kept(load):
    lines = "".join(f"1 X180 1,+,X,{outcome}\n" for outcome in (1, 1, 1, -1))
    assert load("sequence,state,basis,value\n" + lines, shots=1).counts.sum(axis=0).tolist() == [
        3,
        1,
    ]


def test_free_trajectories_join_the_runs(load):
    free = "t_ns,state,X,err\n0,+,1,0.01\n500,+,0.6,0.01\n1000,+,0.2,0.01\n"
    runs = load("sequence,state,X,err\n1us X180 1us,+,0.9,0.02\n", free)
    np.testing.assert_allclose(runs.durations, [2, 0, 0.5, 1])
    np.testing.assert_allclose(runs.sigma, [0.02, 0.01, 0.01, 0.01])


def test_a_label_called_sequence_leaves_trajectories_as_they_are(load):
    data = load("t,sequence,X\n0,idle,1\n1,idle,0.5\n2,idle,0.2\n")
    assert isinstance(data, memkern.Trajectories)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sequence,state,X\n1,+,0.5\n1 X 1,+,0.5\n", "line 3, column 'sequence': At character 3"),
        ("sequence,state,X\n1,+,0.5\n,+,0.5\n", "line 3.*empty"),
        ("sequence,X\n1 X90,0.5\n", "nothing names the initial state"),
        ("sequence,state,X\n1 X90,left,0.5\n", "'left' names no state"),
        ("sequence,state,X\n1us X90,+,0.5\n2,+,0.1\n", "without a unit"),
        ("sequence,state,XX\n1 X90,+,0.5\n", "one qubit's"),
        ("sequence,state,X\n1 X90,+,55\n", "line 2"),
    ],
)
def test_faults_are_located(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


@pytest.mark.skipif(not NV.exists(), reason="the outside data are absent")
def test_nv_table():
    runs = memkern.load(NV)
    assert (len(runs), runs.time_unit, runs.values[0], runs.sigma[0]) == (
        1737,
        "us",
        0.94153,
        0.1055,
    )
    assert runs.durations.max() == pytest.approx(56 * 4.8)
