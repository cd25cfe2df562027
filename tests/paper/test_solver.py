import numpy as np
import pytest

import memkern
from memkern import learn, paper, problems


@pytest.mark.parametrize("name", ["Dephasing", "JaynesCummings", "Born", "Rabi"])
def test_the_maps_are_the_librarys(name):
    system = getattr(problems, name)()
    t = system.times
    maps = paper.crank_nicolson(system.generator, system.kernel(t), t[1])
    assert np.abs(maps - system.maps(method="crank-nicolson")).max() < 1e-11


@pytest.mark.parametrize(("d", "points"), [(1, 3), (2, 17), (5, 60)])
def test_a_batch_of_random_equations_is_solved_as_the_library_solves_each(d, points):
    rng, t = np.random.default_rng(d), np.linspace(0, 1, points)
    A, B = rng.normal(size=(3, d, d)), rng.normal(size=(3, points, d, d, 2)) @ [1, 1j]
    x0 = rng.normal(size=(2, d))
    found = paper.evolve(paper.crank_nicolson(A, B, t[1]), x0)
    for a, b, x in zip(A, B, found, strict=True):
        expected = memkern.solve(a, b, x0.T, t, method="crank-nicolson").values
        assert np.abs(x - expected.transpose(2, 0, 1)).max() < 1e-11


def test_the_scheme_is_of_second_order():
    errors = []
    for points in (101, 201):
        system = problems.JaynesCummings(points=points)
        t = system.times
        maps = paper.crank_nicolson(system.generator, system.kernel(t), t[1])
        errors.append(np.abs(maps[:, 2, 2] - system.amplitude().conj()).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.02)


def test_deconvolution_is_of_first_order_after_its_first_value():
    errors = []
    for points in (120, 239):
        system = problems.Rabi(photons=4, points=points)
        A, t, maps = system.generator, system.times, system.maps()
        B = paper.deconvolve(maps, A, t[1])
        errors.append(np.abs(B - system.kernel(t[1:]))[1:].max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(B[0], (system.kernel(0.0) - A @ A) / 2, atol=0.03)
    np.testing.assert_allclose(B, learn.transfer_tensor_kernel(maps, A, t[1]), atol=1e-9)
