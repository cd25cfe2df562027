"""The bath model against closed forms, damped modes and QuTiP, and its family's derivatives."""

import numpy as np
import pytest
from qutip.solver.heom import HEOMSolver
from scipy.integrate import quad

import memkern
from memkern import InputError, interop, quantum
from memkern.ansatz import Bath, BathModel, Structure
from memkern.ansatz.bath.family import BathFamily, Coupling, Shape, Sketch
from memkern.problems import JaynesCummings, Rabi

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
TIMES = np.linspace(0, 6, 13)
UNEVEN = np.array([0.3, 0.0, 4.1, 1.7])
SHAPES = {
    "decay": [[Shape.DECAY]],
    "cold": [[Shape.DRUDE]],
    "line and decay": [[Shape.LINE, Shape.DECAY]],
    "two baths": [[Shape.LINE], [Shape.DECAY]],
    "rotating": [[Shape.MODE]],
}


def random_family(name, seed=0, d=2, depth=3, damped=True):
    rng = np.random.default_rng(seed)

    def matrix():
        return rng.normal(size=(d, d, 2)) @ [1, 1j]

    def term(shape):
        ranges = {
            "log_decay": (-1, 0),
            "frequency": (0.5, 1.5),
            "theta": (-2, 2),
            "log_theta": (-1, 2.2),
            "skew": (-2, 2),
            "asymmetry": (0.8, 1),
        }
        return shape, np.array([rng.uniform(*ranges.get(key, (0, 0.2))) for key in shape.value])

    couplings = tuple(Coupling(matrix(), tuple(map(term, shapes))) for shapes in SHAPES[name])
    general = Structure("general", d)
    sketch = Sketch(0.4 * matrix(), couplings, 0.1 * matrix()[None], general if damped else None)
    return BathFamily(general, sketch, 1.3, depth)


@pytest.mark.parametrize("times", [TIMES, UNEVEN])
def test_hot_dephasing_has_its_closed_form(times):
    model = BathModel(0 * Z, [Bath(Z, [0.5], [1.0 - 0.3j], white=0.05)], depth=60)
    exponent = 4 / 0.5**2 * (0.5 * times - 1 + np.exp(-0.5 * times)) + 2 * 0.05 * times
    assert np.allclose(model.predict("+", times)[:, 0, 1], np.exp(-exponent) / 2, atol=1e-10)


def test_a_cold_line_is_the_rabi_model():
    rabi = Rabi(photons=14)
    model = BathModel(Z / 2, [Bath(X, [0.25 + 1j], [0.16])], depth=14)
    assert np.allclose(model.maps(TIMES), rabi.maps(TIMES), atol=1e-7)
    assert np.allclose(model.kernel(TIMES), rabi.kernel(TIMES), atol=1e-7)
    assert np.allclose(model.generator, rabi.generator)


def test_a_rotating_wave_bath_is_the_jaynes_cummings_model():
    model = BathModel(0 * Z, [Bath([[0, 1], [0, 0]], [1 - 0.5j], [1.5])], depth=2)
    assert np.allclose(model.kernel(TIMES), JaynesCummings().kernel(TIMES), atol=1e-10)


def test_the_spectra_follow_the_conventions():
    bath = Bath(X, [0.7, 0.3 + 1j], [0.2 - 0.1j, 0.1], [0, 0.04], white=0.03)
    for w in (-1.0, 0.4):
        transform = quad(
            lambda t, w=w: (bath.correlation(t) * np.exp(1j * w * t)).real,
            -80,
            80,
            limit=400,
            points=[0],
        )
        assert bath.power_spectrum(w) == pytest.approx(transform[0] + 0.03, rel=1e-6)
    drude, w = Bath(X, [0.7], [0.2 - 0.1j * 0.7]), np.array([0.5, 2.0])
    assert np.allclose(drude.spectral_density(w), 2 * 0.1 * 0.7 * w / (0.7**2 + w**2))


@pytest.mark.parametrize("name", SHAPES)
def test_no_parameters_make_a_spectrum_negative(name):
    w = np.sinh(np.linspace(-8, 8, 2001))
    for seed in range(20):
        family = random_family(name, seed, depth=1)
        at_limits = np.where(family.names == "asymmetry", np.sign(family.start), family.start)
        for bath in family.baths(np.where(family.names == "white", 0, at_limits)):
            assert bath.power_spectrum(w).min() >= -1e-15
            whole = bath.operator + bath.operator.conj().T * bath.rotating
            assert np.trace(whole @ whole) == pytest.approx(2) and abs(np.trace(whole)) < 1e-12


def assert_exact_derivatives(family, x):
    step = 1e-5 * np.random.default_rng(1).normal(size=family.size)
    ahead, behind = family.model(x + step), family.model(x - step)
    for jacobian, change in (
        (family.maps_jacobian(x, UNEVEN), ahead.real_maps(UNEVEN) - behind.real_maps(UNEVEN)),
        (family.kernel_jacobian(x, TIMES), ahead.real_kernel(TIMES) - behind.real_kernel(TIMES)),
        (family.generator_jacobian(x), ahead.real_generator - behind.real_generator),
    ):
        miss = 2 * np.tensordot(step, jacobian, axes=1) - change
        assert np.abs(miss).max() < 1e-5 * np.abs(change).max()
    assert np.allclose(family.maps(x, TIMES), family.model(x).real_maps(TIMES))


@pytest.mark.parametrize(("name", "d"), [*((name, 2) for name in SHAPES), ("rotating", 3)])
def test_derivatives_are_exact(name, d):
    family = random_family(name, d=d, damped=d == 2)
    assert_exact_derivatives(family, family.start + 0.1 * (family.names == "operator"))


def test_derivatives_are_exact_where_the_eigenvectors_are_useless():
    hot = Coupling(Z + 0.1 * X, ((Shape.DECAY, np.array([-0.6, 0.8, 0.1, 0.01])),))
    family = BathFamily(Structure(), Sketch(0.02 * Z, (hot,)), 1.0, 45)
    assert not family._flow(family.start)[0].diagonalises
    assert_exact_derivatives(family, family.start)


@pytest.mark.parametrize(("name", "d"), [*((name, 2) for name in SHAPES), ("decay", 3)])
def test_the_export_agrees_with_qutip(name, d):
    family = random_family(name, 3, d, depth=12 if name == "rotating" else 4)
    model = family.model(family.start)
    equation, start = interop.to_heom(model), quantum.complete_states(d)[-1]
    options = {"atol": 1e-11, "rtol": 1e-9, "progress_bar": False}
    result = HEOMSolver(*equation, options=options).run(equation.initial(start), TIMES)
    states = [equation.reduce(state).full() for state in result.states]
    assert np.abs(states - model.predict(start, TIMES)).max() < 1e-7


@pytest.mark.parametrize("name", SHAPES)
def test_a_saved_model_predicts_identically(name, tmp_path):
    family = random_family(name)
    model = family.model(family.start)
    model.save(tmp_path / "model.json")
    again = memkern.load_model(tmp_path / "model.json")
    assert np.array_equal(again.maps(TIMES), model.maps(TIMES))
    assert np.array_equal(again.baths[0].correlation(TIMES), model.baths[0].correlation(TIMES))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Bath(X, [-1.0], [1.0]), "positive real part"),
        (lambda: Bath(X, [1.0, 2.0], [1.0]), "one length"),
        (lambda: Bath(X, [1.0], [1.0], white=-1), "negative"),
        (lambda: BathModel(np.eye(3), [Bath(X, [1.0], [1.0])]), "shape of the Hamiltonian"),
        (lambda: BathModel(Z, [Bath(X, [1 + 1j] * 3, [1.0] * 3)], depth=10**9), "smaller depth"),
        (lambda: interop.to_heom(memkern.ansatz.LindbladModel(Z)), "ansatz='bath'"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(InputError, match=message):
        make()
