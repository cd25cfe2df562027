import pytest

from memkern import InputError
from memkern.problems.claims import Claim


@pytest.mark.parametrize(
    ("kind", "published", "ours", "verdict"),
    [
        ("error", 1.0, 2.9, "reproduced"),
        ("error", 1.0, 3.1, "differs"),
        ("error", 1.0, 0.34, "reproduced"),
        ("error", 1.0, 0.0, "better"),
        ("gain", 30, 100, "better"),
        ("gain", 30, 9, "differs"),
        ("size", 1.0, 0.3, "differs"),
        ("size", 1.0, 4.0, "differs"),
        ("size", -0.07, -0.03, "reproduced"),
        ("size", -0.07, 0.07, "differs"),
        ("value", 1.75, 1.9, "reproduced"),
        ("value", 1.75, 1.5, "differs"),
        ("margin", 1e-5, 0.1, "reproduced"),
        ("margin", 1e-5, -1e-9, "differs"),
        ("margin", -1e5, 1e-3, "better"),
        ("value", 1.0, None, "untested"),
    ],
)
def test_verdicts_follow_the_stated_rule(kind, published, ours, verdict):
    assert Claim("x", published, ours, kind).verdict == verdict


def test_an_order_of_magnitude_is_allowed_a_factor_of_ten():
    verdicts = [Claim("x", 1.0, ours, "error", rough=True).verdict for ours in (0.09, 9, 11)]
    assert verdicts == ["better", "reproduced", "differs"]


def test_a_failed_measurement_gets_no_verdict():
    with pytest.raises(InputError, match="NaN"):
        Claim("x", 1.0, float("nan"), "error")
    with pytest.raises(InputError, match="kind must be"):
        Claim("x", 1.0, 1.0, "luck")
