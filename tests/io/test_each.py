import numpy as np
import pytest
from numpy.testing import assert_allclose

from memkern import InputError
from memkern.io.each import split


def test_groups_of_rows_load_and_fail_separately(tmp_path):
    for name, sign in (("zero", 1), ("one", -1)):
        rows = [f"{q},{t},{sign * 0.5 ** (t * q)}" for t in range(3) for q in (2, 1, 3)]
        (tmp_path / f"{name}.csv").write_text("\n".join(["qubit,t,Z", *rows, "3,4,broken"]))
    groups = split(tmp_path / "zero.csv", tmp_path / "one.csv", by="Qubit", time_unit="us")
    assert list(groups) == ["2", "1", "3"]
    with pytest.raises(InputError, match=r"line 11.*'broken'"):
        groups["3"]()
    data = groups["2"]()
    assert_allclose(data.bloch[..., 2], [[1, 1 / 4, 1 / 16], [-1, -1 / 4, -1 / 16]])
    assert (data.time_unit, data.account) == ("us", groups["2"]().account)
    with pytest.raises(InputError, match="no column 'chip'"):
        split(tmp_path / "one.csv", by="chip")


@pytest.mark.parametrize("form", ["records", "states", "signals"])
def test_groups_of_variables(tmp_path, qubit, raw_values, form):
    t, arrays = qubit.times, {}
    for name, k in (("q0", 1), ("q1", 2)):
        z = qubit.bloch[k, :, 2]
        arrays |= {
            "records": {name: np.rec.fromarrays([t, z], names="t,Z")},
            "states": {"t": t, name: qubit.states[k]},
            "signals": {"t": t, f"signal_{name}": z},
        }[form]
    np.savez(tmp_path / "a.npz", **arrays)
    groups = split(tmp_path / "a.npz", by="variable")
    assert list(groups) == ["q0", "q1"]
    data = groups["q1"]()
    z = raw_values(data) if form == "signals" else data.bloch[..., 2]
    assert_allclose(z, qubit.bloch[2:3, :, 2], atol=1e-14)


def test_groups_of_files_and_folders(tmp_path):
    paths = [tmp_path / folder / name for folder in ("q.0", "q.1") for name in ("a.csv", "b.csv")]
    for k, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"t,Z\n0,1\n1,0.{k}\n2,0\n" if k < 3 else "")
    for by in ("file", "qubit", "variable"):
        groups = split(*paths, by=by)
        assert list(groups) == ["q.0/a", "q.0/b", "q.1/a", "q.1/b"]
        assert groups["q.1/a"]().bloch[0, 1, 2] == pytest.approx(0.2)
        with pytest.raises(InputError, match=r"b\.csv"):
            groups["q.1/b"]()
    assert list(split(*paths[:2], by="file")) == ["a", "b"]
    groups = split(*paths, by="folder")
    assert (list(groups), len(groups["q.0"]())) == (["q.0", "q.1"], 2)


def test_groups_of_runs(tmp_path):
    rows = [f"{q},{t} X180 {t},+,{0.5**q}" for q in (1, 2) for t in (1, 2, 3)]
    (tmp_path / "runs.csv").write_text("\n".join(["qubit,sequence,state,X", *rows]))
    assert_allclose(split(tmp_path / "runs.csv", by="qubit")["2"]().values, [0.25] * 3)
