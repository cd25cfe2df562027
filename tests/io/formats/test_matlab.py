import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.sparse import csc_array, issparse

import memkern
from memkern import InputError
from memkern.data import limits
from memkern.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*trajectories of one system")


def cell(items, shape=None):
    cells = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        cells[i] = item
    return cells.reshape(shape or (1, -1))


def struct_array(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cell(items)
    return array


def put(group, name, value):
    """Write `value` as MATLAB's ``save -v7.3`` does."""

    def references(cells):
        store = group.file.require_group("#refs#")
        made = [put(store, str(len(store)), one).ref for one in cells.ravel()]
        return np.array(made, dtype=h5py.ref_dtype).reshape(cells.shape).T

    def numbers(array):
        parts = [array.real, array.imag]
        return np.rec.fromarrays(parts, names="real,imag") if np.iscomplexobj(array) else array

    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, field in value.items():
            put(node, key, field)
    elif issparse(value):
        node, kind = group.create_group(name), "double"
        node["data"], node["ir"], node["jc"] = numbers(value.data), value.indices, value.indptr
        node.attrs["MATLAB_sparse"] = value.shape[0]
    elif isinstance(value, str):
        letters = np.array([[ord(letter)] for letter in value], dtype="u2")
        node, kind = group.create_dataset(name, data=letters), "char"
    elif (value := np.atleast_2d(value)).dtype.names:
        node, kind = group.create_group(name), "struct"
        for key in value.dtype.names:
            node[key] = references(value[key])
    elif value.dtype == object:
        node, kind = group.create_dataset(name, (value.T).shape, h5py.ref_dtype), "cell"
        node[...] = references(value)
    else:
        node, kind = group.create_dataset(name, data=numbers(value.T)), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


@pytest.fixture(params=["7", "7.3"])
def save(request, tmp_path):
    def save(**values):
        path = tmp_path / "DATA.MAT"
        if request.param == "7":
            savemat(path, values, appendmat=False, do_compression=True)
            return path
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in values.items():
                put(file, name, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
        return path

    return save


def test_arrays_text_and_structures(save, qubit):
    run = {"t": qubit.times, "rho": qubit.states.transpose(2, 3, 1, 0), "time_unit": "µs"}
    data = memkern.load(save(run=run, labels=cell(["0", "1", "+", "+i"])))
    assert_allclose(data.states, qubit.states, atol=1e-14)
    assert (data.time_unit, data.labels) == ("us", ("0", "1", "+", "+i"))


def test_flattened_states_are_in_column_order_whatever_the_file_is_called(save, qubit):
    columns = qubit.states[3].swapaxes(1, 2).reshape(-1, 4)
    with pytest.warns(DataWarning, match="column order"):
        data = memkern.load(save(t=qubit.times, rho=columns))
    assert_allclose(data.states[0], qubit.states[3], atol=1e-14)


@pytest.mark.parametrize(
    "form", ["cell", "nested", "sparse", "pages", "struct array", "struct by time", "own times"]
)
def test_cells_and_struct_arrays(save, qubit, form):
    t, states = qubit.times, qubit.states
    pages = list(states.transpose(0, 2, 3, 1))
    values = {
        "cell": {"t": t, "rho": cell(states.reshape(-1, 2, 2), (4, -1))},
        "nested": {"t": t, "rho": cell([cell(one) for one in states])},
        "sparse": {"t": t, "rho": cell(list(map(csc_array, states.reshape(-1, 2, 2))), (4, -1))},
        "pages": {"t": t, "rho": cell(pages)},
        "struct array": {"runs": struct_array(t=[t] * 4, rho=pages)},
        "struct by time": {"s": struct_array(t=t, rho=states.swapaxes(0, 1))},
        "own times": {"t": cell([t, t, t, t[:9]]), "rho": cell([*pages[:3], pages[3][..., :9]])},
    }[form]
    data = memkern.load(save(**values))
    assert_allclose(data.states[:3], states[:3], atol=1e-14)
    assert_allclose(data.states[3, :9], states[3, :9], atol=1e-14)


@pytest.mark.parametrize("form", ["K{r, n}", "K{n, r}", "K{n}{r}"])
def test_kraus_operators_in_cells(save, form):
    t = np.arange(12.0)
    kept = np.exp(-t / 8)
    kraus = [[np.diag([1, np.sqrt(p)]), np.array([[0, np.sqrt(1 - p)], [0, 0]])] for p in kept]
    table = cell([one for pair in kraus for one in pair], (-1, 2))
    lists = cell([cell(kraus[0][:1]), *map(cell, kraus[1:])])
    cells = {"K{r, n}": table.T, "K{n, r}": table, "K{n}{r}": lists}[form]
    assert_allclose(memkern.load(save(t=t, K=cells)).states[1, :, 1, 1], kept)


def test_a_sparse_matrix_counts_at_its_full_size(save, monkeypatch):
    path = save(rho=csc_array(([1.0], ([0], [0])), shape=(1000, 1000)))
    monkeypatch.setattr(limits, "ARRAY_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacks to 7 MB"):
        memkern.load(path)
