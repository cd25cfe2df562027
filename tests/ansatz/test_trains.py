import numpy as np
import pytest

from memkern import Runs
from memkern.ansatz import Bath, BathModel, ExponentialModel
from memkern.ansatz.schedule import Schedule
from memkern.ansatz.trains import Trains
from memkern.data.sequence import parse
from memkern.problems import SlowNoise
from memkern.quantum import to_bloch

TRAINS = [
    "",
    "Y90 X45",
    "1.3",
    "Y90 0.4 X180 0.9 Z30 X-90",
    "(0.3 X180 0.5 Y-180 0.1)^3 0.2",
    "X30 ((0.1 Y180)^3 0.2)^5",
    "0.5 (X180)^3 0.7",
]
SIGMA_Z = np.diag([1, -1])


@pytest.mark.parametrize(
    ("bath", "jumps"),
    [
        (Bath(SIGMA_Z, [0.3 + 2j], [0.05], [0.01], white=0.02), []),
        # Im C has no effect, even though the qubit relaxes.
        (Bath(SIGMA_Z, [0.4, 0.9], [0.01 - 0.005j, 0.01 - 0.01j]), [[[0, 0.3], [0, 0]]]),
    ],
)
def test_closed_form_matches_a_deep_hierarchy(bath, jumps):
    model = BathModel(0.7 * SIGMA_Z, [bath], jumps, depth=7, closed_form=True)
    steps, start = [parse(text) for text in TRAINS], np.array([[1, 0.5, 0.3, -0.6]]) / np.sqrt(2)
    expected = Schedule(steps, np.zeros(len(steps), int)).final_states(model.system, start)
    found = Trains.of(steps).states(model.dephasing, np.repeat(start, len(steps), axis=0))
    np.testing.assert_allclose(found, expected, atol=1e-7)
    deep = ExponentialModel(model.system, 2)
    np.testing.assert_allclose(model.maps([0, 0.4, 2]), deep.maps([0, 0.4, 2]), atol=1e-7)


def test_a_long_train_in_tune_with_a_line_needs_no_depth():
    qubit, text = SlowNoise(0.0, ((0.05, 0.01, np.pi),)), "(0.5 X180 0.5)^40"
    model = BathModel(
        np.zeros((2, 2)),
        [Bath(SIGMA_Z, [0.01 + 1j * np.pi], [0.00125], [0.00125])],
        depth=1,
        closed_form=True,
    )
    exact = qubit.means(Runs(text, "+", "X"))[0]
    assert 0.01 < exact < 0.1
    assert to_bloch(model.after("+", text))[0] == pytest.approx(exact, rel=1e-10)


def test_what_has_no_closed_form():
    assert all(Trains.of([parse(text)]) is None for text in ("1 X90 1", "X180:1", "1 Z180 1"))
    warm = Bath(SIGMA_Z, [0.3 + 2j], [0.05])
    assert BathModel(np.eye(2)[::-1], [warm], depth=1, closed_form=True).dephasing is None
    assert (
        BathModel(SIGMA_Z, [Bath(np.eye(2)[::-1], [1], [1])], depth=1, closed_form=True).dephasing
        is None
    )
