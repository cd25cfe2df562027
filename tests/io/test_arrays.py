import pickle
import warnings

import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import expm

import memkern
from memkern import InputError
from memkern.data import limits
from memkern.errors import DataWarning
from memkern.quantum import complete_states, entry_order, sample_states, to_bloch

TIMES = np.linspace(0, 2, 7)
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def channel(d, seed=0):
    """Kraus operators (N, 3, d, d) of a random channel, and the states (d², N, d, d) they make."""
    h = np.random.default_rng(seed).normal(size=(3 * d, 3 * d, 2)) @ [0.3, 0.3j]
    kraus = np.array([expm(-1j * (h + h.conj().T) * t)[:, :d].reshape(3, d, d) for t in TIMES])
    return kraus, np.einsum("nrij,kjl,nrml->knim", kraus, complete_states(d), kraus.conj())


@pytest.fixture(params=["npz", "mat"])
def save(request, tmp_path):
    def save(**arrays):
        path = tmp_path / f"a.{request.param}"
        if request.param == "mat":
            savemat(path, arrays, do_compression=True)
        else:
            np.savez_compressed(path, **arrays)
        return path

    return save


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 1, 0), (0, 2, 3, 1)])
def test_states_with_their_axes_in_any_usual_order(save, d, axes):
    states = channel(d)[1]
    data = memkern.load(save(t_us=TIMES, anything=states.transpose(axes), seed=3))
    np.testing.assert_allclose(data.states, states, atol=1e-14)
    assert data.time_unit == "us"


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("form", ["diagonal", "row", "column", "choi", "kraus"])
def test_maps_in_every_form(save, d, form):
    kraus, states = channel(d, seed=d)
    rows = np.einsum("nrij,nrkl->nikjl", kraus, kraus.conj())
    ours = [i * d + j for i, j in entry_order(d)]
    array = {
        "row": rows.reshape(-1, d * d, d * d),
        "column": rows.transpose(0, 2, 1, 4, 3).reshape(-1, d * d, d * d),
        "diagonal": rows.reshape(-1, d * d, d * d)[:, ours][:, :, ours],
        "choi": rows.transpose(0, 3, 1, 4, 2).reshape(-1, d * d, d * d),
        "kraus": kraus,
    }[form]
    options = {"order": form} if form in ("row", "column") else {}
    data = memkern.load(save(times=TIMES, a=array), **options)
    np.testing.assert_allclose(data.states, states, atol=1e-13)
    np.testing.assert_allclose(data.initial, complete_states(d))
    if form == "column":
        with pytest.warns(DataWarning, match="column order.*transpose"):
            assumed = memkern.load(save(times=TIMES, a=array))
        np.testing.assert_allclose(assumed.states, states, atol=1e-13)
        with pytest.raises(InputError, match="not physical"):
            memkern.load(save(times=TIMES, a=array), order="diagonal", layout="maps")


def test_pauli_transfer_matrices(save):
    kraus, states = channel(2)
    ptm = np.einsum("ami,nrij,bjl,nrml->nab", PAULI, kraus, PAULI, kraus.conj()).real / 2
    np.testing.assert_allclose(memkern.load(save(t=TIMES, a=ptm)).states, states, atol=1e-13)


def test_choi_matrices_of_trace_one_could_be_states(save):
    kraus, states = channel(2)
    choi = np.einsum("nrij,nrkl->njilk", kraus, kraus.conj()).reshape(-1, 4, 4) / 2
    with pytest.raises(InputError, match="more than one way"):
        memkern.load(save(t=TIMES, a=choi))
    np.testing.assert_allclose(memkern.load(save(t=TIMES, choi=choi)).states, states, atol=1e-13)


def test_flattened_states_beside_their_times(tmp_path):
    states, path = channel(2)[1][2], tmp_path / "a.npy"
    table = np.column_stack([TIMES, states.reshape(-1, 4)])
    np.save(path, table)
    with pytest.warns(DataWarning, match="row order"):
        np.testing.assert_allclose(memkern.load(path).states[0], states)
    np.testing.assert_allclose(memkern.load(path, order="column").states[0], states.conj())
    np.save(path, table[:, [0, 1, 4, 2, 3]].T)
    np.testing.assert_allclose(memkern.load(path).states[0], states)
    np.savetxt(tmp_path / "a.txt", table)
    np.testing.assert_allclose(memkern.load(tmp_path / "a.txt", order="row").states[0], states)


def test_bloch_vectors_with_details(save):
    bloch, labels = to_bloch(channel(2)[1]), ["0", "1", "+", "+i"]
    bloch[1, 3, 0] = np.nan
    sigma = np.full(bloch.shape, 0.02)
    data = memkern.load(save(times=TIMES, bloch=bloch, sigma=sigma, labels=labels, time_unit="ns"))
    np.testing.assert_allclose(data.bloch, bloch, atol=1e-14)
    np.testing.assert_allclose(data.initial, complete_states(2))
    assert (data.time_unit, np.nanmax(data.errors)) == ("ns", pytest.approx(0.02 / np.sqrt(2)))


@pytest.mark.parametrize("part", [np.s_[2], np.s_[:]])
def test_one_array_for_each_quantity(save, part):
    bloch = to_bloch(channel(2)[1])[part]
    data = memkern.load(save(t=TIMES, P_X=(1 + bloch[..., 0]) / 2, sz=bloch[..., 2], shots=100))
    np.testing.assert_allclose(data.bloch[..., ::2].squeeze(), bloch[..., ::2], atol=1e-14)
    assert np.nanmax(data.errors) == pytest.approx(0.1 / np.sqrt(2))


def test_unsorted_and_copied_samples(save):
    bloch, rows = to_bloch(channel(2)[1]), [6, 0, 3, 3, 1, 2, 5, 4]
    data = memkern.load(save(t=TIMES[rows], bloch=bloch[:, rows], sigma=0.02))
    np.testing.assert_allclose(data.bloch, bloch, atol=1e-14)
    np.testing.assert_allclose(data.errors[..., 1:], 0.02 / np.sqrt(2))


def test_kets_and_tables(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.column_stack([np.cos(TIMES), 1j * np.sin(TIMES)]))
    np.testing.assert_allclose(
        memkern.load(path, times=TIMES).bloch[0, :, 1], np.sin(2 * TIMES), atol=1e-14
    )
    with pytest.raises(InputError, match="without times"):
        memkern.load(path)
    np.save(path, np.column_stack([TIMES, np.outer(TIMES, [0.1, 0.2, 0.3])]))
    with pytest.raises(InputError, match="probabilities or populations"):
        memkern.load(path)
    data = memkern.load(path, columns="t,P_X,P_Y,P_Z")
    np.testing.assert_allclose(data.bloch[0, -1], [-0.6, -0.2, 0.2])


def test_a_matlab_structure(tmp_path):
    states = channel(2)[1][3]
    savemat(tmp_path / "a.mat", {"run": {"time_ns": TIMES, "rho": states.transpose(1, 2, 0)}})
    np.testing.assert_allclose(memkern.load(tmp_path / "a.mat").states[0], states, atol=1e-14)


def test_two_candidates_need_a_choice(save):
    first, second = channel(2)[1][:2]
    path = save(t=TIMES, a=first, b=second)
    with pytest.raises(InputError, match=r"a, b could hold the data.*--variable"):
        memkern.load(path)
    np.testing.assert_allclose(memkern.load(path, variable="b").states[0], second, atol=1e-14)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    boxed = np.array([{"t": 0}, None], dtype=object)
    np.save(tmp_path / "a.npy", boxed)
    np.savez(tmp_path / "b.npz", t=TIMES, rho=boxed)
    np.savez(tmp_path / "c.npz", t=TIMES, rho=channel(2)[1], settings=boxed)
    (tmp_path / "d.pkl").write_bytes(pickle.dumps([1, 2]))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    for name in ("a.npy", "b.npz", "d.pkl"):
        with pytest.raises(InputError, match="can run code"):
            memkern.load(tmp_path / name)
    assert "settings  not read" in memkern.load(tmp_path / "c.npz").account


def test_the_unpacked_size_is_limited(save, monkeypatch):
    path = save(t=TIMES, rho=np.zeros(300_000))
    monkeypatch.setattr(limits, "ARRAY_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacks to 2 MB"):
        memkern.load(path)


def test_a_file_cut_short(save):
    path = save(rho=channel(2)[1], t=TIMES)
    content = path.read_bytes()
    for size in range(0, len(content) - 8, 97):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=path.name):
            memkern.load(path)


def test_arrays_of_any_shape_are_read_or_refused(save):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(80):
        shape = rng.choice([1, 2, 3, 4, 7, 7], size=rng.integers(1, 5))
        array = rng.choice([0.3, 1, 1e200]) * rng.choice([-1, 0, 1, np.nan], size=shape)
        options = [{}, {"time_step": 1.0}, {"layout": "states"}, {"layout": "kraus"}][
            rng.integers(4)
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            try:
                outcomes.add(memkern.load(save(t=TIMES, a=array), **options).dimension > 1)
            except InputError:
                outcomes.add(False)
    assert outcomes == {True, False}


def precession(count, times):
    """States (K, N, 2, 2) that turn slowly about z, from random starts."""
    phases = np.exp(0.2j * np.multiply.outer(np.arange(times), [[0, 1], [-1, 0]]))
    return sample_states(count)[:, None] * phases


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 0, 1), (2, 3, 1, 0)])
@pytest.mark.parametrize(("count", "timed"), [(16, True), (16, False), (50, False), (5, False)])
def test_times_are_told_from_trajectories(save, recwarn, axes, count, timed):
    states = precession(count, 16)
    path = save(rho=states.transpose(axes), **({"t": np.arange(16)} if timed else {}))
    options = {} if timed else {"time_step": 1}
    np.testing.assert_allclose(memkern.load(path, **options).states, states, atol=1e-14)
    assert all("--time-axis" in str(warning.message) for warning in recwarn)


def test_an_open_choice_of_the_time_axis_is_named_and_can_be_made(save):
    states = sample_states(36).reshape(6, 6, 2, 2)
    path = save(t=np.arange(6), rho=states)
    with pytest.warns(DataWarning, match="Axis 1 .* the custom"):
        np.testing.assert_allclose(memkern.load(path).states, states)
    np.testing.assert_allclose(memkern.load(path, time_axis=0).states, states.swapaxes(0, 1))


def test_square_series_are_turned_too(save):
    x = to_bloch(precession(16, 16))[..., 0]
    with pytest.warns(DataWarning, match="Axis 0"):
        np.testing.assert_allclose(memkern.load(save(t=np.arange(16), X=x.T)).bloch[..., 0], x)


@pytest.mark.parametrize("shape", ["N", "KN", "NK", "K"])
@pytest.mark.parametrize("name", ["bloch", "rho", "Z"])
def test_errors_and_shots_for_each_time_or_trajectory(save, shape, name):
    states = channel(2)[1]
    bloch, sizes = to_bloch(states), {"K": 4, "N": 7}
    values = {"bloch": bloch, "rho": states, "Z": bloch[..., 2]}[name]
    given = np.random.default_rng(0).integers(100, 900, [sizes[letter] for letter in shape])
    each = np.broadcast_to(
        given.T if shape == "NK" else given[:, None] if shape == "K" else given, (4, 7)
    )
    data = memkern.load(save(t=TIMES, sigma=1 / given, **{name: values}))
    scale = 2 if name == "rho" else 1  # Z = 2 ρ00 − 1
    np.testing.assert_allclose(np.sqrt(2) * data.errors[..., 3], scale / each)
    data = memkern.load(save(t=TIMES, shots=given, **{name: values}))
    binomial = np.sqrt((1 - bloch[:, 3:, 2] ** 2) / each[:, 3:])
    np.testing.assert_allclose(np.sqrt(2) * data.errors[:, 3:, 3], binomial, rtol=0.05)


def test_errors_of_an_unknown_shape_are_named(save):
    with pytest.warns(DataWarning, match=r"sigma was not used.*\(5,\)"):
        memkern.load(save(t=TIMES, rho=channel(2)[1], sigma=np.ones(5)))


def test_each_array_of_records_is_a_trajectory(tmp_path, qubit):
    records = [np.rec.fromarrays([qubit.times, *one.T], names="t,X,Y,Z") for one in qubit.bloch]
    np.savez(tmp_path / "a.npz", **dict(zip(("0", "1", "+", "+i"), records, strict=True)))
    np.testing.assert_allclose(memkern.load(tmp_path / "a.npz").bloch, qubit.bloch, atol=1e-14)


def test_text_stored_as_bytes(tmp_path):
    labels = [name.encode() for name in "αβγδ"]
    np.savez(tmp_path / "a.npz", t=TIMES, rho=channel(2)[1], time_unit="µs".encode(), labels=labels)
    data = memkern.load(tmp_path / "a.npz")
    assert (data.time_unit, data.labels) == ("us", tuple("αβγδ"))


@pytest.mark.parametrize(
    ("name", "shape"), [("rho", (7, 17, 17)), ("a", (7, 17, 17)), ("maps", (7, 289, 289))]
)
def test_too_many_levels_are_named(save, name, shape):
    with pytest.raises(InputError, match="17 levels are more than the limit of 16"):
        memkern.load(save(t=TIMES, **{name: np.broadcast_to(np.eye(shape[-1]) / 17, shape)}))


def test_arrays_as_simulation_scripts_save_them(save, qubit):
    t, bloch = qubit.times, qubit.bloch[2]
    populations = np.diagonal(qubit.states[1].real, axis1=1, axis2=2)
    with pytest.warns(DataWarning, match="taken for X, Y and Z"):
        data = memkern.load(save(tlist=t, expect=bloch.T, sx=PAULI[1]))
    np.testing.assert_allclose(data.bloch[0], bloch, atol=1e-14)
    for array in (populations, populations.T):
        data = memkern.load(save(tlist=t, populations=array, sz=PAULI[3]))
        np.testing.assert_allclose(data.bloch[0, :, 2], qubit.bloch[1, :, 2], atol=1e-14)
    with pytest.raises(InputError, match="no sheet, array or column 'Y'"):
        memkern.load(save(t=t, X=bloch[:, 0]), variable="Y")
