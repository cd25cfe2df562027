"""The bath model against closed forms, damped modes and QuTiP, and its family's derivatives."""

import numpy as np
import pytest
import qutip
from qutip.solver.heom import HEOMSolver
from scipy.integrate import quad

import memkern
from memkern import InputError, interop, quantum
from memkern.ansatz import Bath, BathModel, ExponentialModel, Structure
from memkern.ansatz.bath.family import BathFamily, Coupling, Shape, Sketch
from memkern.errors import AccuracyWarning
from memkern.model import Scope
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
    model = BathModel(0 * Z, [Bath(Z, [0.5], [1.0 - 0.3j], white=0.05)], depth=45)
    exponent = 4 / 0.5**2 * (0.5 * times - 1 + np.exp(-0.5 * times)) + 2 * 0.05 * times
    assert np.allclose(model.predict("+", times)[:, 0, 1], np.exp(-exponent) / 2, atol=1e-10)


def test_a_cold_line_is_the_rabi_model():
    rabi = Rabi(photons=8)
    model = BathModel(Z / 2, [Bath(X, [0.25 + 1j], [0.16])], depth=9)
    assert np.allclose(model.maps(TIMES), rabi.maps(TIMES), atol=1e-4)
    assert np.allclose(model.kernel(TIMES), rabi.kernel(TIMES), atol=1e-4)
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
    for seed in range(4):
        family = random_family(name, seed, depth=1)
        at_limits = np.where(family.names == "asymmetry", np.sign(family.start), family.start)
        for bath in family.baths(np.where(family.names == "white", 0, at_limits)):
            assert bath.power_spectrum(w).min() >= -1e-15
            whole = bath.operator + bath.operator.conj().T * bath.rotating
            assert np.trace(whole @ whole) == pytest.approx(2) and abs(np.trace(whole)) < 1e-12


def truncated(model):
    """The model's hierarchy at its own depth."""
    return ExponentialModel(model.system, model.dimension)


def assert_exact_derivatives(family, x):
    step = 1e-5 * np.random.default_rng(1).normal(size=family.size)
    ahead, behind = truncated(family.model(x + step)), truncated(family.model(x - step))
    for jacobian, change in (
        (family.maps_jacobian(x, UNEVEN), ahead.real_maps(UNEVEN) - behind.real_maps(UNEVEN)),
        (family.kernel_jacobian(x, TIMES), ahead.real_kernel(TIMES) - behind.real_kernel(TIMES)),
        (family.generator_jacobian(x), ahead.real_generator - behind.real_generator),
    ):
        miss = 2 * np.tensordot(step, jacobian, axes=1) - change
        assert np.abs(miss).max() < 1e-5 * np.abs(change).max()
    assert np.allclose(family.maps(x, TIMES), truncated(family.model(x)).real_maps(TIMES))


@pytest.mark.parametrize(("name", "d"), [*((name, 2) for name in SHAPES), ("rotating", 3)])
def test_derivatives_are_exact(name, d):
    family = random_family(name, d=d, depth=2, damped=d == 2)
    assert_exact_derivatives(family, family.start + 0.1 * (family.names == "operator"))


def test_derivatives_are_exact_where_the_eigenvectors_are_useless():
    hot = Coupling(Z + 0.1 * X, ((Shape.DECAY, np.array([-0.6, 0.8, 0.1, 0.01])),))
    family = BathFamily(Structure(), Sketch(0.02 * Z, (hot,)), 1.0, 24)
    assert family._flow(family.start).eigensystem is None
    assert_exact_derivatives(family, family.start)


@pytest.mark.parametrize(("name", "d"), [*((name, 2) for name in SHAPES), ("decay", 3)])
def test_the_export_agrees_with_qutip(name, d):
    family = random_family(name, 3, d, depth=3)
    model = family.model(family.start)
    equation, start = interop.to_heom(model), quantum.complete_states(d)[-1]
    options = {"atol": 1e-11, "rtol": 1e-9, "progress_bar": False}
    result = HEOMSolver(*equation, options=options).run(equation.initial(start), TIMES)
    states = [equation.reduce(state).full() for state in result.states]
    assert np.abs(states - model.predict(start, TIMES)).max() < 1e-3
    if name != "rotating":  # the very same hierarchy
        same = ExponentialModel(model._system_at(equation.max_depth), d)
        assert np.abs(states - same.predict(start, TIMES)).max() < 1e-7


def exported(model, times):
    equation = interop.to_heom(model)
    result = HEOMSolver(*equation, options={"progress_bar": False}).run(
        equation.initial("+"), times
    )
    return np.array([equation.reduce(state).full() for state in result.states])


def test_a_driven_mode_is_exported_with_enough_levels():
    lower, times = np.eye(2, k=1), np.linspace(0, 8, 9)
    mode, qubit = qutip.qeye(2) & qutip.destroy(12), qutip.Qobj(lower) & qutip.qeye(12)
    hamiltonian = (qubit + qubit.dag() + qubit.dag() * mode + qubit * mode.dag()) / 2
    start = qutip.Qobj(np.full((2, 2), 0.5)) & qutip.fock_dm(12, 0)
    result = qutip.mesolve(hamiltonian, start, times, [mode / np.sqrt(2)])
    exact = np.array([state.ptrace(0).full() for state in result.states])
    model = BathModel(X / 2, [Bath(lower, [0.25], [0.25])], depth=2)
    model.scope = Scope(window=8 / 6)
    assert np.abs(exported(model, times) - exact).max() < 1e-3
    assert np.abs(model.predict("+", times) - exact).max() < 1e-3


def slow_noise(strength=0.04, **options):
    """Nearly static noise on σz, which a shallow hierarchy turns into a revival."""
    return BathModel(0 * Z, [Bath(Z, [0.01], [strength])], depth=3, **options)


def slow_coherence(times, strength=0.04):
    return np.exp(-4 * strength / 0.01**2 * (0.01 * times + np.expm1(-0.01 * times)))


@pytest.mark.parametrize("closed_form", [False, True])
def test_a_shallow_model_shows_no_false_revival(closed_form):
    model, times = slow_noise(closed_form=closed_form), np.linspace(0, 24, 25)
    model.scope = Scope(window=4.0)
    exact = slow_coherence(times)
    assert np.abs(truncated(model).real_maps(times)[:, 1, 1] - exact).max() > 0.5
    assert np.abs(model.real_maps(times)[:, 1, 1] - exact).max() < 1e-3
    assert np.abs(2 * exported(model, times)[:, 0, 1] - exact).max() < 1e-3


def test_pulses_and_kernels_are_converged():
    model = slow_noise()
    deep = BathModel(0 * Z, model.baths, depth=30)
    text, lags = "9 X90:0.5 4", np.linspace(0, 14, 8)
    assert np.abs(model.after("+", text) - deep.after("+", text)).max() < 1e-3
    size = np.abs(model.kernel(0.0)).max()
    assert np.abs(model.kernel(lags) - truncated(deep).kernel(lags)).max() < 1e-3 * size
    gap = model.driven_kernel(text, lags) - deep.driven_kernel(text, lags)
    assert np.abs(gap).max() < 1e-3 * size


def test_a_prediction_does_not_jump_where_the_depth_changes():
    def coherence(strength):
        return slow_noise(strength).real_maps(np.array([3.0]))[0, 1, 1]

    # Across this range the depth goes from 3 to 4. A plain switch would jump by 5e-4.
    strengths = np.linspace(0.02, 0.04, 21)
    errors = [coherence(strength) - slow_coherence(3.0, strength) for strength in strengths]
    assert np.abs(errors).max() > 3e-4 and np.abs(np.diff(errors)).max() < 2e-4


@pytest.mark.parametrize("depth", [3, 8])
def test_a_hierarchy_that_cannot_converge_warns(depth, monkeypatch):
    monkeypatch.setattr("memkern.ansatz.bath.model._MOST_ROWS", 36)
    model = BathModel(0 * Z, slow_noise().baths, depth=depth)
    model.maps([1.0])
    for ask in (lambda: model.maps([14.0]), lambda: interop.to_heom(model)):
        with pytest.warns(AccuracyWarning, match="not converged at depth 8"):
            ask()


@pytest.mark.parametrize("name", SHAPES)
def test_a_saved_model_predicts_identically(name, tmp_path):
    family = random_family(name, depth=2)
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
