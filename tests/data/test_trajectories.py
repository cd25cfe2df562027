import numpy as np
import pytest

from memkern import InputError, Trajectories, quantum
from memkern.errors import DataWarning

TIMES = np.linspace(0, 1, 5)
BLOCH = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 5, 3))
STATES = quantum.from_bloch(BLOCH)


def test_states_and_bloch_vectors_give_the_same_data():
    matrices, vectors = (
        Trajectories(TIMES, STATES, 0.01),
        Trajectories.from_bloch(TIMES, BLOCH, 0.02),
    )
    assert np.allclose(matrices.bloch, BLOCH) and np.allclose(vectors.states, STATES)
    assert np.allclose(matrices.errors, vectors.errors, equal_nan=True)


def test_a_missing_entry_is_filled_only_where_others_imply_it():
    states = STATES.copy()
    states[0, :, 1, 0] = states[0, :, 1, 1] = np.nan
    states[1, :, 0, 1] = states[1, :, 1, 0] = np.nan
    bloch = Trajectories(TIMES, states).bloch
    assert np.allclose(bloch[0], BLOCH[0]) and np.allclose(bloch[1, :, 2], BLOCH[1, :, 2])
    assert np.isnan(bloch[1, :, :2]).all()


def test_unmeasured_components_survive_a_round_trip_through_states():
    bloch = BLOCH * [1, np.nan, 1]
    again = Trajectories(TIMES, Trajectories.from_bloch(TIMES, bloch).states)
    assert np.allclose(again.bloch, bloch, equal_nan=True)


def test_one_population_of_a_qutrit_is_one_measured_coordinate():
    states = np.full((5, 3, 3), np.nan)
    states[:, 0, 0] = 0.6
    data = Trajectories(TIMES, states)
    assert data.measured.sum() == 5
    assert data.coordinates[0, 0, -2] == pytest.approx(
        quantum.to_coordinates(np.diag([0.6, 0.4, 0]))[-2]
    )


def test_maps_become_trajectories_of_a_complete_set(random_embedding):
    model = random_embedding(0, d=3, levels=1)
    data = Trajectories.from_maps(TIMES, model.maps(TIMES))
    assert np.allclose(data.states, model.predict(data.initial, TIMES))
    with pytest.raises(InputError, match="from_column_stacking"):
        Trajectories.from_maps(TIMES, quantum.to_column_stacking(model.maps(5 * TIMES)))


def test_errors_may_be_given_for_each_time_and_zeros_are_floored():
    with pytest.warns(DataWarning, match="zero"):
        data = Trajectories.from_bloch(TIMES, BLOCH, [0, 0.1, 0.1, 0.2, 0.2])
    assert np.allclose(data.errors[1, :, 2] * np.sqrt(2), [0.1, 0.1, 0.1, 0.2, 0.2])


def test_select_keeps_the_details():
    data = Trajectories.from_bloch(
        TIMES, BLOCH, 0.1, initial=["0", "+"], labels=["a", "b"], time_unit="ns"
    )
    part = data.select(1, data.times <= 0.5)
    assert (part.labels, part.time_unit) == (("b",), "ns")
    assert np.allclose(part.bloch, BLOCH[1:, :3]) and np.allclose(part.initial, 0.5)


@pytest.mark.parametrize(
    ("times", "states", "sigma", "cause"),
    [
        (TIMES[::-1], STATES, None, "strictly increasing"),
        (TIMES - 1, STATES, None, "negative"),
        (TIMES[:2], STATES[:, :2], None, "Too few points"),
        (TIMES, STATES.swapaxes(0, 1), None, "Swap"),
        (TIMES, BLOCH, None, "shape"),
        (TIMES, np.where(np.eye(2), np.inf, STATES), None, "finite"),
        (TIMES, STATES * np.nan, None, "only NaN"),
        (TIMES, 2 * STATES, None, "trace 1"),
        (TIMES, STATES + np.eye(2, k=1), None, "Hermitian"),
        (TIMES, STATES, -1, "positive"),
        (TIMES, STATES, np.ones(7), "does not match"),
    ],
)
def test_bad_data_are_refused_with_the_cause(times, states, sigma, cause):
    with pytest.raises(InputError, match=cause):
        Trajectories(times, states, sigma)


def test_percentages_are_not_taken_for_bloch_components():
    with pytest.raises(InputError, match="percentages"):
        Trajectories.from_bloch(TIMES, 100 * BLOCH)
