import numpy as np
import pytest

from memkern.errors import FitError, SolverError
from memkern.learn.optimise import METHODS, LeastSquares, minimise


class Rosenbrock(LeastSquares):
    def residuals(self, x):
        if x[1] < -2:
            raise SolverError("outside the model's range")
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def jacobian(self, x):
        return np.array([[-20 * x[0], 10], [-1, 0]])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_minimum_past_a_region_that_fails(method):
    x, status = minimise(Rosenbrock(), np.array([-1.2, 1.0]), method=method)
    assert status.converged and np.allclose(x, 1, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_running_out_of_iterations_is_reported(method):
    assert not minimise(Rosenbrock(), np.array([-1.2, 1.0]), method=method, max_iterations=2)[
        1
    ].converged


class Decays(LeastSquares):
    """A height and three rates. Where the rates are equal, so are their derivatives."""

    times = np.linspace(0, 4, 200)[:, None]

    def residuals(self, x):
        return x[0] * np.exp(-self.times * x[1:]).sum(axis=1) - 3 / (1 + self.times[:, 0])

    def jacobian(self, x):
        decays = np.exp(-self.times * x[1:])
        return np.column_stack([decays.sum(axis=1), -x[0] * self.times * decays])


@pytest.mark.parametrize("method", METHODS)
def test_a_descent_from_a_singular_jacobian_is_repeatable(method, repeatable):
    assert repeatable(lambda: minimise(Decays(), np.ones(4), method=method)[0])


@pytest.mark.parametrize("method", METHODS)
def test_fewer_residuals_than_parameters_are_brought_to_zero(method):
    class Plane(LeastSquares):
        def residuals(self, x):
            return np.array([x.sum() - 1])

        def jacobian(self, x):
            return np.ones((1, 3))

    x, _ = minimise(Plane(), np.zeros(3), method=method)
    assert x.shape == (3,) and x.sum() == pytest.approx(1)


def test_bounds_hold():
    problem = Rosenbrock()
    problem.bounds = lambda: (-np.inf, np.array([0.5, np.inf]))
    x, _ = minimise(problem, np.array([-1.2, 1.0]), method="normal")
    assert np.allclose(x, [0.5, 0.25], atol=1e-6)


def test_a_start_that_cannot_be_evaluated_is_an_error():
    with pytest.raises(FitError):
        minimise(Rosenbrock(), np.array([0.0, -3.0]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fault", [np.nan, np.inf, None])
def test_derivatives_that_break_down_are_not_taken_for_a_minimum(method, fault):
    class Broken(Rosenbrock):
        def jacobian(self, x):
            if x[0] < 0:
                return super().jacobian(x)
            if fault is None:
                raise np.linalg.LinAlgError
            return np.full((2, 2), fault)

    for start in ([0.5, 1.0], [-1.2, 1.0]):
        x, status = minimise(Broken(), np.array(start), method=method)
        assert not status.converged and "derivatives" in status.message
        assert status.cost == pytest.approx(np.sum(Broken().residuals(x) ** 2))
        assert status.cost <= np.sum(Broken().residuals(np.array(start)) ** 2)


def test_a_model_that_fails_all_around_the_start_has_not_converged():
    class Island(Rosenbrock):
        def residuals(self, x):
            return super().residuals(x) * (1 if x[0] == 0.5 else np.nan)

    assert not minimise(Island(), np.array([0.5, 1.0]), method="normal")[1].converged
