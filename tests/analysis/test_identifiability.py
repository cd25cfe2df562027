from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh

import memkern
from memkern import InputError, quantum
from memkern.analysis import project_kernel, sensitivity
from memkern.ansatz.base import Family
from memkern.ansatz.pade.options import Pade
from memkern.learn.observations import trapezoid_weights
from memkern.problems import Born, JaynesCummings


class Reparametrised(Family):
    """Another family in the coordinates η, where θ = origin + matrix · sinh(η)."""

    def __init__(self, family, origin, matrix):
        self.family, self.origin, self.matrix = family, origin, matrix
        self.dimension, self.size = family.dimension, matrix.shape[1]

    def theta(self, eta):
        return self.origin + self.matrix @ np.sinh(eta)

    def chain(self, eta, jacobian):
        return np.tensordot((self.matrix * np.cosh(eta)).T, jacobian, axes=1)

    def model(self, eta):
        return self.family.model(self.theta(eta))

    def maps_jacobian(self, eta, times):
        return self.chain(eta, self.family.maps_jacobian(self.theta(eta), times))

    def kernel_jacobian(self, eta, lags):
        return self.chain(eta, self.family.kernel_jacobian(self.theta(eta), lags))

    def generator_jacobian(self, eta):
        return self.chain(eta, self.family.generator_jacobian(self.theta(eta)))


def reparametrised(fit, extra=0, decades=2):
    rng, size = np.random.default_rng(5), fit.family.size
    mixing = np.linalg.qr(rng.normal(size=(size + extra, size)))[0].T
    matrix, eta = mixing * np.logspace(0, decades, size + extra), rng.normal(size=size + extra)
    family = Reparametrised(fit.family, fit.parameters - matrix @ np.sinh(eta), matrix)
    return replace(fit, family=family, parameters=eta)


def pade_fit(order, generator):
    ansatz = Pade(order, order, structure="parity", generator=generator, scheme="crank-nicolson")
    data = Born().trajectories(method="crank-nicolson")
    return memkern.fit(data, ansatz, alpha=1e-6, pin_initial=True, quiet=True)


@pytest.fixture(scope="module")
def fits():
    data = JaynesCummings(points=60).trajectories()
    # The optimum needs just one jump operator, so the family is singular there. Step off it.
    cp = memkern.fit(JaynesCummings(points=60).trajectories(noise=0.003), "cp")
    step = np.random.default_rng(0).normal(0, 0.3, cp.family.size)
    return {
        "known A": pade_fit(1, Born().generator),
        "learned A": pade_fit(2, None),
        "exponential": memkern.fit(data, "exponential"),
        "cp": replace(cp, parameters=cp.parameters + step),
    }


@pytest.mark.parametrize("name", ["known A", "learned A", "exponential", "cp"])
@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("extra", [0, 3])
def test_invariant_spectrum_survives_new_and_redundant_coordinates(fits, name, hold, extra):
    before = sensitivity(fits[name], hold_generator=hold)
    after = sensitivity(reparametrised(fits[name], extra), hold_generator=hold)
    np.testing.assert_allclose(after.invariant, before.invariant, rtol=1e-5)
    assert after.singular_values[0] > 3 * before.singular_values[0]


def test_ill_conditioned_coordinates_cost_no_more_than_their_condition_number(fits):
    """At this condition number, about 1e9, the products GᵀG and JᵀWJ are numerically singular."""
    fit = fits["known A"]
    after = sensitivity(reparametrised(fit, decades=6))
    assert after.singular_values[0] / after.singular_values[-1] > 1e8
    np.testing.assert_allclose(after.invariant, sensitivity(fit).invariant, rtol=1e-5)


@pytest.mark.parametrize("tied", [False, True])
def test_spectra_are_those_of_the_papers_finite_difference_recipe(fits, tied):
    fit = fits["learned A" if tied else "known A"]
    if tied:  # six parameters, each of which moves both A and B, as in an embedding
        matrix = np.random.default_rng(1).normal(size=(fit.family.size, 6))
        family = Reparametrised(fit.family, fit.parameters, matrix)
        fit = replace(fit, family=family, parameters=np.zeros(6))
    times, x0 = fit.data.times, quantum.vec(fit.initial)

    def jacobian(function):
        steps = 1e-6 * np.eye(fit.family.size)
        ends = [
            [function(fit.family.model(fit.parameters + s * h)) for h in steps] for s in (1, -1)
        ]
        return np.subtract(*ends).reshape(len(steps), -1).T / 2e-6

    root = np.sqrt(trapezoid_weights(times))[:, None, None]
    G, J = jacobian(lambda m: m.maps(times) @ x0.T), jacobian(lambda m: root * m.kernel(times))
    data, kernel = (G.conj().T @ G).real, (J.conj().T @ J).real
    found = sensitivity(fit)
    np.testing.assert_allclose(found.singular_values**2, eigh(data)[0][::-1], rtol=1e-4)
    np.testing.assert_allclose(found.invariant**2, eigh(data, kernel)[0][::-1], rtol=1e-4)


def test_each_mode_moves_the_data_by_its_sensitivity(fits):
    fit, found = fits["known A"], sensitivity(fits["known A"])
    times, x0 = fit.data.times, quantum.vec(fit.initial).T

    def states(change):
        kernel = fit.model.kernel(times) + change
        return memkern.solve(fit.model.generator, kernel, x0, times, method="crank-nicolson").values

    moved = [np.linalg.norm(states(1e-5 * m) - states(-1e-5 * m)) / 2e-5 for m in found.modes]
    np.testing.assert_allclose(moved, found.invariant, rtol=1e-5)
    split = found.split_kernel(3 * found.modes[0] + 4 * found.modes[-1])
    np.testing.assert_allclose(split.error_fraction[[0, -2, -1]], [0.36, 0.36, 1], atol=1e-9)


def test_a_model_without_memory_has_no_kernel_to_determine():
    found = sensitivity(memkern.fit(JaynesCummings(kappa=1e4).trajectories(noise=0.01), "markov"))
    assert found.singular_values[0] > 0
    assert found.invariant.shape == (0,)
    assert found.split_kernel(np.zeros((250, 4, 4))).below(0.01) == (0, 0)


def test_split_separates_error_from_response(fits):
    found = sensitivity(fits["known A"])
    split = found.split(found.directions[0] + 3 * found.directions[-1])
    first, last = found.singular_values[[0, -1]] ** 2
    assert split.error_fraction[0] == pytest.approx(0.1)
    assert split.data_fraction[0] == pytest.approx(first / (first + 9 * last))
    assert split.below(0.5) == pytest.approx((0.9, 9 * last / (first + 9 * last)))
    assert found.split(np.zeros(len(found.directions))).below(0.5) == (0, 0)


def test_learning_the_generator_can_only_lower_the_sensitivity(fits):
    free, held = (sensitivity(fits["learned A"], hold_generator=hold) for hold in (False, True))
    assert np.all(free.invariant <= held.invariant * (1 + 1e-9))
    assert free.invariant[-1] < held.invariant[-1] / 2


def test_states_that_span_less_lower_the_weakest_sensitivity(fits):
    spectra = [
        sensitivity(fits["learned A"], states=states).invariant
        for states in (["0", "1", "+", "+i"], ["0", "1", "+i", "+i"], "0")
    ]
    assert spectra[1][-1] < spectra[0][-1] / 10
    assert spectra[2][-1] < 1e-9 * spectra[2][0]


def test_projection_finds_a_kernel_of_the_family(fits):
    fit = fits["learned A"]
    planted = fit.parameters * np.random.default_rng(0).uniform(0.95, 1.05, fit.family.size)
    model = fit.family.model(planted)
    np.testing.assert_allclose(
        project_kernel(fit, model.kernel, model.generator), planted, atol=1e-7
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: sensitivity(fit, [1.0]), "parameters must have shape"),
        (lambda fit: sensitivity(fit, lags=[1.0]), "at least two"),
        (lambda fit: sensitivity(fit).split([1.0]), "change must have shape"),
        (lambda fit: sensitivity(fit).split_kernel(np.eye(4)), "change must have shape"),
        (lambda fit: project_kernel(fit, lambda t: np.ones((len(t), 2, 2))), "the fit's shape"),
    ],
)
def test_bad_input_is_named(fits, call, message):
    with pytest.raises(InputError, match=message):
        call(fits["known A"])
