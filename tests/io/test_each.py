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
