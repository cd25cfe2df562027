import numpy as np
import pytest

from memkern.quantum import named_state


@pytest.mark.parametrize(
    ("name", "ket"),
    [
        ("10", [0, 0, 1, 0]),
        ("|01>", [0, 1, 0, 0]),
        ("1+", [0, 0, 1, 1]),
        ("+i,0", [1, 0, 1j, 0]),
        ("0+1", [1, 1, 0, 0]),
        ("110", np.eye(8)[6]),
        ("0+1", [1, 1, 0, 0, 0, 0, 0, 0]),
        ("0,+,1", [0, 1, 0, 1, 0, 0, 0, 0]),
        ("10", np.eye(16)[10]),
    ],
)
def test_names_of_products_and_of_levels(name, ket):
    expected = np.outer(ket, np.conj(ket)) / np.vdot(ket, ket)
    np.testing.assert_allclose(named_state(name, len(ket)), expected, atol=1e-15)
