from functools import reduce

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import expm

import memkern
from memkern import InputError, plot
from memkern.analysis import bootstrap
from memkern.data.frame import Frame

PAULI = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": np.diag([1, -1])}
LOCAL = ["XI", "YI", "ZI", "IX", "IY", "IZ"]
TIMES, LATER = np.linspace(0, 8, 70), np.linspace(8, 14, 15)


def pauli(name):
    return reduce(np.kron, [PAULI[letter] for letter in name])


def exact(start, times):
    """Two coupled qubits that dephase, by the exponential of their Liouvillian."""
    h, one = 1.1 * pauli("ZI") + 0.6 * pauli("IZ") + 0.25 * pauli("ZZ"), np.eye(4)
    generator = -1j * (np.kron(h, one) - np.kron(one, h.T))
    for name, rate in (("ZI", 0.03), ("IZ", 0.05)):
        generator += rate * (np.kron(pauli(name), pauli(name)) - np.eye(16))
    return np.array([expm(generator * t) @ start.ravel() for t in times]).reshape(-1, 4, 4)


def means(states):
    return np.einsum("aij,...ji->...a", np.array([pauli(one) for one in LOCAL]), states).real


def starts():
    kets = [np.kron([0.8, 0.6], [0.6, 0.8j]), np.kron([0.6, -0.8j], [0.96, 0.28])]
    return np.array([np.outer(ket, ket.conj()) for ket in kets])


def measured(noise, **options):
    rng, tables = np.random.default_rng(4), []
    for start in starts():
        values = rng.normal(means(exact(start, TIMES)), noise)
        tables.append({"t": TIMES, **dict(zip(LOCAL, values.T, strict=True))})
    return memkern.load(*tables, **options)


def test_local_paulis_are_kept_as_they_were_measured():
    data = measured(0.0)
    assert "4 levels" in repr(data) and "XI YI ZI IX IY IZ measured" in repr(data)
    assert_allclose(2 * data.select(1).coordinates[0, :, 1:7], means(exact(starts()[1], TIMES)))
    assert data.select(1).names == data.names and "XX" in data.names
    assert np.isnan(data.states.real).all()  # they fix no entry


def test_only_what_the_usual_coordinates_cannot_hold_gets_a_frame():
    t, p = np.arange(5.0), np.linspace(0.1, 0.4, 5)
    assert memkern.load({"t": t, "P0": p}, levels=3).frame is None
    middle = memkern.load({"t": t, "P1": p}, levels=3)
    assert_allclose(middle.coordinates[0, :, :2] @ middle.frame.readings["ρ11"][:2], p)
    assert_allclose(middle.frame.axes @ middle.frame.axes.T, np.eye(9), atol=1e-14)
    assert Frame.around({"a": pauli("XI"), "b": pauli("XI") + pauli("IZ")}) is None


@pytest.mark.filterwarnings("ignore::memkern.errors.UndeterminedWarning")
@pytest.mark.parametrize("initial", [None, starts()])
def test_exact_data_give_the_exact_forecast(initial):
    data = measured(0.0, initial=initial)
    fit = memkern.fit(data)
    truth = means(np.array([exact(start, LATER) for start in starts()]))
    assert_allclose(means(fit.forecast(LATER)), truth, atol=1e-4)
    # The model itself works in the usual basis.
    maps = fit.model.maps(LATER)
    states = memkern.quantum.unvec(np.einsum("nij,kj->kni", maps, memkern.quantum.vec(fit.initial)))
    assert_allclose(means(states), truth, atol=1e-4)
    assert len(fit.model.scope.unmeasured) == 9 and "ZZ" in fit.model.scope.unmeasured


def test_noisy_data_give_a_forecast_with_bands_and_a_picture():
    fit = memkern.fit(measured(0.01), "exponential", quiet=True)
    truth = means(np.array([exact(start, LATER) for start in starts()]))
    assert fit.check.rms < 0.01
    assert np.sqrt(np.mean((means(fit.forecast(LATER)) - truth) ** 2)) < 0.02
    for band in (fit.forecast_band(LATER), bootstrap(fit, 20).forecast(LATER)):
        assert_allclose(band.centre, fit.forecast(LATER), atol=1e-12)
        low, high = (2 * limit[..., 1:7] for limit in (band.real_lower, band.real_upper))
        assert np.mean((low <= truth) & (truth <= high)) > 0.7 and np.median(high - low) < 0.1
    assert fit.memory.needed is not True  # the pair obeys a Lindblad equation
    assert [ax.get_ylabel() for ax in plot.forecast(fit, figure=Figure()).axes] == LOCAL


@pytest.mark.parametrize("options", [{"ansatz": "pade"}, {"structure": "parity"}])
def test_forms_that_need_matrix_entries_are_refused(options):
    with pytest.raises(InputError, match="do not determine single matrix entries"):
        memkern.fit(measured(0.0), **options)


def test_local_observables_from_qutip():
    qutip = pytest.importorskip("qutip")
    h = qutip.Qobj(pauli("ZI") + 0.3 * pauli("ZZ"))
    observables = {name: qutip.Qobj(pauli(name)) for name in LOCAL}
    results = [qutip.mesolve(h, qutip.Qobj(one), TIMES, e_ops=observables) for one in starts()]
    data = memkern.interop.from_qutip(results)
    assert_allclose(2 * data.coordinates[1, :, 1:7].T, np.real(results[1].expect), atol=1e-12)
    assert data.seen.sum() == 6
