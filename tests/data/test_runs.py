import numpy as np
import pytest

from memkern import InputError, Runs, Trajectories
from memkern.quantum import to_bloch


def test_counts_give_values_and_errors():
    runs = Runs(["1", "2", "3"], ["0", "+", "+"], list("Zxy"), counts=[[75, 25], [1, 0], [0, 9]])
    np.testing.assert_allclose(runs.values, [0.5, 1, -1])
    assert runs.sigma[0] == pytest.approx(np.sqrt(0.75 / 100), rel=0.01)
    assert (runs.sigma > 0).all() and runs.axes.tolist() == [2, 0, 1]
    vectors, which = runs.preparations()
    np.testing.assert_allclose(vectors[which], [[0, 0, 1], [1, 0, 0], [1, 0, 0]], atol=1e-12)


def test_units_follow_the_first_that_is_named():
    runs = Runs(["0", "(2us X180)^3", "500ns"], "+", "X")
    assert runs.time_unit == "us"
    np.testing.assert_allclose(runs.durations, [0, 6, 0.5])
    np.testing.assert_allclose(Runs(["2us", "30"], "+", "X", time_unit="ns").durations, [2000, 30])
    assert Runs("30", "+", "X", time_unit="ns").steps_in("us")[0][0].duration == pytest.approx(0.03)


def test_trajectories_join_runs():
    bloch = np.array([[1, 0, np.nan], [0.5, 0.4, np.nan], [0.1, np.nan, np.nan]])
    free = Trajectories.from_bloch([0, 100, 200], bloch, 0.02, initial="+", time_unit="ns")
    both = Runs.join(Runs("1us X180 1us", "0", "Z", counts=[[1, 9]]), free)
    np.testing.assert_allclose(both.durations, [2, 0, 0, 0.1, 0.1, 0.2])
    np.testing.assert_allclose(both.values, [-0.8, 1, 0, 0.5, 0.4, 0.1], atol=1e-15)
    np.testing.assert_allclose(both.sigma[1:], 0.02)
    assert both.basis == tuple("ZXYXYX") and np.isnan(both.counts[1:]).all()
    late = both.select(both.durations > 0.15)
    np.testing.assert_allclose(to_bloch(late.initial), [[0, 0, 1], [1, 0, 0]], atol=1e-12)
    assert late.counts[0].tolist() == [1, 9]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sequences": ["1", "2 X"]}, r"sequences\[1\]: At character 3"),
        ({"sequences": [1.0, 2.0]}, "must be text"),
        ({"sequences": []}, "1 to"),
        ({"sequences": ["1us", "2"]}, "without a unit"),
        ({"initial": ["0", "1", "+"]}, "3 states for 2 runs"),
        ({"basis": "XY"}, "basis must be"),
        ({"values": [0.1]}, r"shape \(2,\)"),
        ({"values": [0.1, 55]}, "within ±1"),
        ({"values": [0.1, np.nan]}, "finite"),
        ({"sigma": 0.1}, "without values"),
        ({"values": [0, 0], "counts": [[1, 1]] * 2}, "not both"),
        ({"counts": [[0.4, 0.6]] * 2}, "whole numbers"),
        ({"counts": [[1, 2], [0, 0]]}, r"counts\[1\]"),
    ],
)
def test_bad_arguments_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        Runs(**{"sequences": ["1", "2"], "initial": "+", "basis": "X"} | changes)
