import pickle

import numpy as np
import pytest
from scipy.linalg import orth

import memkern
from memkern.ansatz import Pade, PadeModel, Rational, Structure
from memkern.ansatz.pade.entries import allowed_entries, pattern, position
from memkern.ansatz.pade.family import PadeFamily
from memkern.errors import InputError, PoleWarning, SolverError
from memkern.model import Scope
from memkern.quantum import from_real, liouvillian

ZERO = np.zeros((4, 4))
PRECESSION = liouvillian([[1.0, 0.3], [0.3, -1.0]])


def family_and_point(d=2, step=0.05, seed=0, **fields):
    family = PadeFamily(Pade(2, 3, **{"time_scale": 0.7} | fields), d, 2.0, step)
    point = family.zero_kernel(np.array([0.9, 1.5, 2.5]))
    noise = np.random.default_rng(seed).normal(size=family.size)
    return family, point + noise * np.where(family.linear, 0.2, 0.01)


@pytest.mark.parametrize("name", ["general", "parity", "phase-covariant"])
@pytest.mark.parametrize("d, charges", [(2, ()), (3, ()), (4, (0, 1, 1, 2))])
def test_entries_span_exactly_the_structure(name, d, charges):
    structure = Structure(name, d, charges)
    family = PadeFamily(Pade(0, 0, structure=structure, time_scale=1), d, 1.0, 0.1)
    ours = orth(family.patterns.reshape(len(family.patterns), -1).T)
    theirs = structure.basis.reshape(len(structure.basis), -1).T
    assert ours.shape[1] == len(family.patterns) == theirs.shape[1]
    np.testing.assert_allclose(ours @ ours.T @ theirs, theirs, atol=1e-12)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_each_function_stands_in_the_entry_that_it_names(d):
    for name in allowed_entries(Structure("general", d)):
        one, imaginary = from_real(pattern(name, d))[:, *position(name, d)]
        assert one == pytest.approx(1)
        assert imaginary == pytest.approx(0 if max(position(name, d)) < d else 1j)


def test_jaynes_cummings_layout():
    model = PadeModel(ZERO, ["b22", "b33"], [[2.0], [3 + 4j]], [[1.0], [0.0]], step=0.1)
    wanted = np.diag([0, 1, 3 + 4j, 3 - 4j])
    wanted[0, 1] = -1
    np.testing.assert_allclose(model.kernel(1.0), wanted, atol=1e-14)


CASES = [
    *({"structure": "parity", "denominator": form} for form in ("free", "real", "factored")),
    {"structure": "general", "denominator": "shared"},
    {"structure": "scalar", "real": True, "scheme": "crank-nicolson"},
    {"structure": "scalar", "d": 3},
    {"structure": "phase-covariant", "d": 3, "denominator": "factored"},
    {"structure": "phase-covariant", "generator": "general"},
    {"structure": "parity", "entries": ("b22", "b34"), "generator": PRECESSION},
]


@pytest.mark.parametrize("fields", CASES, ids=range(len(CASES)))
def test_derivatives_agree_with_differences_of_the_model(fields):
    family, point = family_and_point(**fields)
    times = np.array([0.0, 0.13, 0.9, 1.57, 2.0])
    np.testing.assert_allclose(
        family.maps(point, times), family.model(point).real_maps(times), atol=1e-12
    )
    direction = np.random.default_rng(1).normal(size=family.size)
    above, below = (family.model(point + h * direction) for h in (1e-6, -1e-6))
    for exact, value in [
        (family.maps_jacobian(point, times), lambda model: model.real_maps(times)),
        (family.kernel_jacobian(point, times), lambda model: model.real_kernel(times)),
        (family.generator_jacobian(point), lambda model: model.real_generator),
    ]:
        difference = (value(above) - value(below)) / 2e-6
        np.testing.assert_allclose(np.tensordot(direction, exact, 1), difference, atol=2e-7)


def test_maps_solve_the_equation_by_either_scheme():
    times = np.linspace(0, 2, 41)
    for scheme, method, step in [("high-order", {}, 0.01), ("crank-nicolson", None, 0.05)]:
        family, point = family_and_point(structure="general", scheme=scheme, step=step)
        model = family.model(point)
        options = {"method": "crank-nicolson-direct"} if method is None else method
        solved = memkern.solve(model.generator, model.kernel, np.eye(4), times, **options)
        np.testing.assert_allclose(model.maps(times[::-1]), solved.values[::-1], atol=1e-8)


@pytest.mark.parametrize(
    "fields", [CASES[0], CASES[3], CASES[5], {"structure": "parity", "entries": ()}]
)
def test_fields_and_files_rebuild_the_model_exactly(fields, tmp_path):
    family, point = family_and_point(**fields)
    model = pickle.loads(pickle.dumps(family)).model(point)
    model.save(tmp_path / "model.json")
    for copy in (PadeModel(**model.fields()), memkern.load_model(tmp_path / "model.json")):
        np.testing.assert_array_equal(copy.maps([0.3, 1.9]), model.maps([0.3, 1.9]))


def test_poles_residues_and_zeros():
    poles, residues = np.array([-2.0, 1 + 3j, -0.5j]), np.array([1.5, 2j, -1.0])
    numerator = sum(c * np.poly(np.delete(poles, j)) for j, c in enumerate(residues))
    unit = 1e-3
    scaled = numerator[::-1] * unit ** np.arange(2, 5) / np.prod(-poles)
    function = Rational(scaled, -unit / poles, unit)
    order = np.abs(np.subtract.outer(poles, function.poles)).argmin(axis=1)
    np.testing.assert_allclose(function.poles[order], poles)
    np.testing.assert_allclose(function.residues[order], residues, atol=1e-12)
    np.testing.assert_allclose(function(function.zeros), 0, atol=1e-12)


def test_residue_of_a_repeated_pole_is_the_contour_integral():
    function = Rational(np.array([1.0, -2, 0.5, 3]), np.array([2.0, 2, 2, 0.25, 0]), 1.5)
    assert list(function.multiplicities) == [1, 3]
    circle = 0.4 * np.exp(2j * np.pi * np.arange(64) / 64)
    contour = [np.mean(function(pole + circle) * circle) for pole in function.poles]
    np.testing.assert_allclose(function.residues, contour)


def test_a_forecast_that_crosses_a_pole_warns():
    model = PadeModel(ZERO, ["b33"], [[-0.1]], [[-1 / 3.03]], step=0.1)
    model.scope = Scope(2.0)
    model.predict("+", [1.0, 2.9])
    with pytest.warns(PoleWarning, match="b33 has a pole at the lag 3.03"):
        assert np.isfinite(model.predict("+", [1.0, 4.0])).all()
    with pytest.warns(PoleWarning):
        model.kernel([3.5])


def test_a_pole_on_the_grid_is_an_error_and_not_nan():
    model = PadeModel(ZERO, ["b33"], [[-0.1]], [[-0.5]], step=0.125)
    with pytest.warns(PoleWarning), pytest.raises(SolverError, match="infinite at the lag 2"):
        model.maps([3.0])


def test_a_pole_just_beyond_the_times_asked_for_does_no_harm():
    model = PadeModel(ZERO, ["b33"], [[-0.1]], [[-1.0]], step=0.125, order=2)
    assert np.isfinite(model.maps([0.0, 0.5])).all()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Pade(3), "both degrees"),
        (lambda: Pade(2.5, 3), "whole number"),
        (lambda: Pade(99, 3), "at most"),
        (lambda: Pade(structure="block"), "structure must be one of"),
        (lambda: Pade(denominator="stable"), "denominator must be one of"),
        (lambda: Pade(scheme="euler"), "scheme must be one of"),
        (lambda: Pade(time_scale=0), "positive"),
        (lambda: Pade(generator=np.eye(4)), "preserve trace"),
        (lambda: Pade(structure="scalar", entries=["b33"]), "one function"),
        (lambda: family_and_point(structure="parity", entries=["b13"]), "forbids"),
        (lambda: family_and_point(structure="parity", entries=["b12", "b22"]), "not independent"),
        (lambda: family_and_point(structure="parity", entries=["b55"]), "names no entry"),
        (lambda: family_and_point(3, structure="parity", generator=ZERO), "9 × 9"),
        (lambda: PadeModel(ZERO, ["b33"], [[1.0], [2.0]], [[1.0]], step=0.1), "one row for each"),
        (lambda: PadeModel(ZERO, ["b33"], [[1.0]], [[1.0]], step=0.1).maps([1e9]), "too many"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
