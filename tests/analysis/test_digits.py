import pytest
from hypothesis import given
from hypothesis import strategies as st

from ops_milestoning.views.digits import ranged, rounded


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (5512.34, (4911.1, 6204.9), "5,500 (4,900 to 6,200)"),
        (1.0231, (0.9312, 1.1249), "1.02 (0.93 to 1.12)"),
        (24.37, (9.12, 70.4), "24 (9.1 to 70)"),
        (1.2345e8, (1.2301e8, 1.2399e8), "1.234e8 (1.230e8 to 1.240e8)"),
        (9.96e-7, (8.1e-7, 1.24e-6), "1.00e-6 (8.1e-7 to 1.2e-6)"),
    ],
)
def test_digits_follow_the_error(value, interval, text):
    assert ranged(value, interval) == text


@given(st.floats(1e-30, 1e30), st.floats(1e-5, 3))
def test_rounding_moves_no_number_by_more_than_half_its_standard_error(value, error):
    interval = value / (1 + error), value * (1 + error)
    for number, text in zip((value, *interval), rounded(value, interval), strict=True):
        assert abs(float(text.replace(",", "")) - number) <= 1.001 * (interval[1] - interval[0]) / 8
