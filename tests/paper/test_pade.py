import numpy as np
import pytest

from memkern import problems
from memkern.paper import Ansatz, FactoredPade, Pade

TAU = np.linspace(0, 3, 40)


@pytest.mark.parametrize(
    ("form", "xi", "values", "poles"),
    [
        (Pade(1, 2), [1, 2, 0, 4], (1 + 2 * TAU) / (1 + 4 * TAU**2), [-0.5j, 0.5j]),
        (Pade(0, 1, True), [1, 2, 0, 1], (1 + 2j) / (1 + 1j * TAU), [1j]),
        (Pade(1, 0), [3, 1], 3 + TAU, []),
        (FactoredPade(0, 2), [3, 0, np.log(2)], 3 / (1 + TAU) / (1 + TAU / 2), [-2, -1]),
        (FactoredPade(1, 1, True), [1, 0, 0, 1, 0], (1 + 1j * TAU) / (1 + TAU), [-1]),
        (FactoredPade(0, 0), [2], 2 + 0 * TAU, []),
    ],
)
def test_values_poles_and_fit(form, xi, values, poles):
    xi = np.array(xi, float)
    assert form.size == len(xi)
    np.testing.assert_allclose(form(xi, TAU), values)
    np.testing.assert_allclose(form(np.array([0 * xi, xi]), TAU), [0 * values, values])
    np.testing.assert_allclose(np.sort_complex(form.poles(xi)), poles, atol=1e-14)
    np.testing.assert_allclose(form(form.fit(TAU, values), TAU), values, atol=2e-2)


def test_a_fit_that_starts_from_equal_poles_is_repeatable(repeatable):
    rabi = problems.Rabi()
    tau, b11 = rabi.times, rabi.kernel(rabi.times)[:, 0, 0]
    assert repeatable(lambda: FactoredPade(3, 3).fit(tau, b11))


def test_an_ansatz_places_its_functions_and_weighs_the_terms_of_a():
    functions = {"b11": Pade(0, 1), "b12": Pade(0, 0, True)}
    ansatz = Ansatz(functions, lambda b11, b12: [[b11, b12], [0, -b11]], np.eye(2), [[[0, 1]] * 2])
    xi = np.array([2.0, 1, 3, 4, 5])
    A, B = ansatz(xi, np.array([0.0, 1]))
    np.testing.assert_allclose(A, [[1, 5], [0, 6]])
    np.testing.assert_allclose(B, [[[2, 3 + 4j], [0, -2]], [[1, 3 + 4j], [0, -1]]])
    np.testing.assert_allclose(ansatz.poles(xi), [-1])
    with pytest.raises(ValueError, match="5 entries, not 4"):
        ansatz(xi[1:], TAU)
