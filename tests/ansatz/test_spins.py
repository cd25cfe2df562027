import numpy as np
import pytest

from memkern.ansatz.spins import SpinFamily


@pytest.mark.parametrize(("count", "secular"), [(1, True), (1, False), (2, True)])
def test_system_and_derivatives_match_the_lindblad_model(count, secular):
    family, rng = SpinFamily(count, secular, 1.7), np.random.default_rng(count)
    x, direction = rng.normal(size=(2, family.size)) / 2
    np.testing.assert_allclose(family.system(x), family.model(x).system, atol=1e-12)
    ahead, behind = (family.model(x + step * direction) for step in (1e-6, -1e-6))
    slope = np.tensordot(direction, family.tangents(x), axes=1)
    np.testing.assert_allclose(slope, (ahead.system - behind.system) / 2e-6, atol=1e-7)
    times = np.array([0.3, 1.1])
    slope = np.tensordot(direction, family.maps_jacobian(x, times), axes=1)
    np.testing.assert_allclose(
        slope, (ahead.real_maps(times) - behind.real_maps(times)) / 2e-6, atol=1e-6
    )
