import ast
import sys
from pathlib import Path

import numpy as np
import pytest

from memkern import paper

T = np.linspace(0, 2, 41)
SCALAR = paper.Ansatz({"b11": paper.Pade(1, 1)}, lambda b11: [[b11]], [[0]])
PLANTED = np.array([-2.0, 0.5, 1.5])
MAPS = paper.crank_nicolson(*SCALAR(PLANTED, T), T[1])
DATA = paper.evolve(MAPS, np.array([[1.0], [0.5]]))


def test_the_objective_is_the_papers_integral():
    # B = −1 gives x = cos t, against data that stay at 1, and B = τ has a slope of 1.
    t = np.linspace(0, np.pi, 400)
    still = np.ones((3, len(t), 1))
    J = paper.Objective(SCALAR, t, still, alpha=0.25, beta=0.2)(np.array([-1.0, 0, 0]))
    assert pytest.approx(0.75 * 1.5 * np.pi + 0.25 * 0.8 * np.pi, rel=1e-4) == J
    J = paper.Objective(SCALAR, t, 0 * still, alpha=0.5, beta=0.2)(np.array([0.0, 1, 0]))
    assert pytest.approx(0.5 * (0.8 * np.pi**3 / 3 + 0.2 * np.pi), rel=1e-4) == J


def test_the_jacobian_predicts_a_small_step():
    objective = paper.Objective(SCALAR, T, DATA, alpha=0.1)
    xi, step = np.array([-1.0, 3, 2]), 1e-5 * np.array([1, -2, 3])
    r, G = objective.linearise(xi)
    np.testing.assert_allclose(objective.residuals(xi + step) - r, G @ step, atol=1e-9)


@pytest.mark.parametrize("descend", [paper.levenberg_marquardt, paper.quasi_newton])
def test_a_planted_kernel_is_recovered(descend):
    objective, seed = paper.Objective(SCALAR, T, DATA), paper.transfer_tensor_seed(SCALAR, T, MAPS)
    assert objective(seed) < objective(0 * seed) / 100
    result = descend(objective, seed)
    assert result.converged and result.J < 1e-14
    np.testing.assert_allclose(result.xi, PLANTED, atol=1e-4)
    np.testing.assert_allclose(result.B[:, 0, 0], (T / 2 - 2) / (1 + 1.5 * T), atol=1e-4)
    assert not descend(objective, 0 * seed, max_steps=2).converged
    with pytest.raises(ValueError, match="overflows"):
        descend(objective, np.array([1.0, 0, -1]))  # a pole on the grid


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((T + 1, DATA), "even, from 0"),
        ((T**2, DATA), "even, from 0"),
        ((T, DATA[0]), "shape"),
        ((T, DATA * np.nan), "finite"),
        ((T, DATA, 1.0), "alpha"),
        ((T, DATA, 0.0, 2.0), "beta"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        paper.Objective(SCALAR, *arguments)


def test_the_module_stands_on_numpy_and_scipy_alone():
    imported = set()
    for path in Path(paper.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    outside = {name.split(".")[0] for name in imported if not name.startswith("memkern.paper")}
    assert outside - sys.stdlib_module_names == {"numpy", "scipy"}
