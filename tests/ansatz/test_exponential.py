import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm, expm_frechet

import memkern
from memkern import quantum
from memkern.ansatz import ExponentialModel, LindbladModel, Structure
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.exponential import ExponentialFamily
from memkern.model import Scope
from memkern.problems import JaynesCummings, Rabi

TIMES = np.linspace(0, 3, 13)


def test_maps_solve_the_volterra_equation_of_the_kernel(random_embedding):
    model = random_embedding(1)
    solved = memkern.solve(model.generator, model.kernel, np.eye(4), TIMES, tol=1e-10)
    assert np.allclose(solved.values, model.maps(TIMES), atol=1e-9)


def test_rates_frequencies_and_amplitudes_add_up_to_the_kernel(random_embedding):
    model = random_embedding(2)
    waves = np.exp(np.outer(TIMES, -model.rates + 1j * model.frequencies))
    assert np.allclose(np.tensordot(waves, model.amplitudes, axes=1), model.kernel(TIMES))


def test_the_modes_of_a_decaying_qubit_are_its_bloch_rates_and_splitting():
    model = LindbladModel(np.diag([1.5, -1.5]), [[[0, 1], [0, 0]]])
    assert np.allclose(model.dynamical_rates, [0.5, 0.5, 1])
    assert np.allclose(model.dynamical_frequencies, [3, -3, 0])


def test_critical_damping_is_exact_at_unsorted_times():
    system = np.zeros((5, 5))
    system[3, 4], system[4, 3], system[4, 4] = 1, -1, -2
    times = np.array([2.0, 0.0, 0.5, 7.0, 1.0])
    maps = ExponentialModel(system, 2).real_maps(times)
    assert np.allclose(maps[:, 3, 3], (1 + times) * np.exp(-times), atol=1e-13)


def test_a_growing_solution_is_an_error_not_an_infinity():
    with pytest.raises(memkern.errors.SolverError, match="overflows"):
        ExponentialModel(np.diag([0, 1.0, 1, 1]), 2).maps([1e4])


def test_a_forecast_that_leaves_the_state_space_warns():
    model = ExponentialModel(np.diag([0, 1.0, 1, 1]), 2)
    model.scope = Scope(window=0.1)
    assert np.allclose(quantum.to_bloch(model.predict("+", [0.3])), [np.exp(0.3), 0, 0])
    with pytest.warns(memkern.errors.FitWarning, match=r"no longer a state by t = 0\.5 "):
        model.predict("+", [0.3, 2.0, 0.5])


def check_derivatives(family, parameters):
    direction = np.random.default_rng(0).normal(size=family.size)
    above, below = (family.model(parameters + step * direction) for step in (1e-6, -1e-6))
    for exact, difference in [
        (family.maps_jacobian(parameters, TIMES), above.real_maps(TIMES) - below.real_maps(TIMES)),
        (
            family.kernel_jacobian(parameters, TIMES),
            above.real_kernel(TIMES) - below.real_kernel(TIMES),
        ),
        (family.generator_jacobian(parameters), above.real_generator - below.real_generator),
    ]:
        found = np.tensordot(direction, exact, axes=1)
        assert np.abs(found - difference / 2e-6).max() <= 1e-6 * np.abs(found).max()


@pytest.mark.parametrize(
    ("structure", "charges"),
    [
        (Structure("general"), (0,)),
        (Structure("general"), (0, 0)),
        (Structure("parity"), (0, 1, 0)),
        (Structure("phase-covariant", 3), (0, 1)),
    ],
)
def test_embeddings_are_completely_positive_symmetric_and_differentiable(structure, charges):
    family = EmbeddingFamily(structure, charges, 1.5)
    parameters = 0.3 * np.random.default_rng(1).normal(size=family.size)
    model = family.model(parameters)
    assert quantum.least_choi_eigenvalue(model.maps(10 * TIMES)).min() > -1e-12
    kernel = model.real_kernel(TIMES)
    inside = np.tensordot(
        np.tensordot(kernel, structure.basis, ((1, 2), (1, 2))), structure.basis, 1
    )
    assert np.allclose(inside, kernel)
    n = family.dimension**2
    assert np.allclose(family.maps(parameters, TIMES)[-1], expm(3 * model.system)[:n, :n])
    check_derivatives(family, parameters)


def test_exponential_family_has_exact_derivatives():
    # Each member of this basis has two entries.
    basis = sparse.kron(sparse.eye_array(32), [[0.6, 0.8]], format="csr")
    family = ExponentialFamily(2, sparse.csr_array(basis), 1.5)
    check_derivatives(family, 0.3 * np.random.default_rng(1).normal(size=family.size))


def test_derivatives_are_exact_at_critical_damping():
    family = ExponentialFamily(2, sparse.eye_array(25, format="csr"), 1.0)
    system = np.zeros((5, 5))
    system[3, 4], system[4, 3], system[4, 4] = 1, -1, -2
    tangent = np.random.default_rng(0).normal(size=(5, 5))
    jacobian = family.maps_jacobian(family.locate(system), TIMES)
    exact = [expm_frechet(time * system, time * tangent)[1][:4, :4] for time in TIMES]
    np.testing.assert_allclose(np.tensordot(tangent.ravel(), jacobian, 1), exact, atol=1e-11)


def test_structures_hold_the_kernels_of_their_problems_and_no_more():
    def outside(problem, name):
        kernel, basis = quantum.to_real(problem.kernel(1.0)).ravel(), Structure(name).basis
        flat = basis.reshape(len(basis), -1)
        return np.linalg.norm(kernel - flat.T @ flat @ kernel)

    assert outside(JaynesCummings(), "phase-covariant") < 1e-12
    assert outside(Rabi(), "parity") < 1e-12 < 0.01 < outside(Rabi(), "phase-covariant")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: LindbladModel([[0, 1], [0, 0]]), "Hermitian"),
        (lambda: LindbladModel(np.eye(4), ancilla=np.eye(2)), "density matrix"),
        (lambda: LindbladModel(np.eye(2), [np.eye(3)]), "shape"),
        (lambda: ExponentialModel(np.eye(3), 2), "at least 4"),
        (lambda: Structure("chiral"), "general"),
        (lambda: ExponentialModel(np.zeros((4, 4)), 2).maps([-1]), "negative"),
    ],
)
def test_bad_models_are_refused(make, cause):
    with pytest.raises(memkern.InputError, match=cause):
        make()
