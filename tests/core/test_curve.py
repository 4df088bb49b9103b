import jax
import numpy as np
import pytest
import QuantLib as ql

import diffmc as dm


def test_discounts_match_quantlib_before_between_and_beyond_the_nodes():
    times, rates = np.array([0.5, 1, 3]), np.array([-0.01, 0.02, 0.035])
    today = ql.Date(1, 1, 2025)
    dates = [today + round(360 * t) for t in (0, *times)]
    theirs = ql.DiscountCurve(dates, [1, *np.exp(-rates * times)], ql.Actual360())
    at = [0, 0.1, 0.5, 0.7, 2.9, 5]
    expected = [theirs.discount(float(t), True) for t in at]
    np.testing.assert_allclose(dm.Curve(times, rates).discount(at), expected, rtol=1e-13)


def test_a_node_today_and_a_single_node():
    for curve in dm.Curve([0, 1], [0.5, 0.03]), dm.Curve(1, 0.03):
        np.testing.assert_allclose(curve.discount([0.5, 2]), np.exp([-0.015, -0.06]))


def test_curves_from_other_quotes_in_any_order():
    maturities, rates = np.array([5, 0.5, 2, 1.25]), np.array([0.004, -0.003, -0.001, -0.002])
    curve = dm.Curve.from_swaps(maturities, rates)
    for maturity, rate in zip(maturities, rates, strict=True):
        dates = np.arange(maturity, 0, -1)[::-1]
        discounts = curve.discount(dates)
        assert (1 - discounts[-1]) / (np.diff(dates, prepend=0) @ discounts) == pytest.approx(
            rate, abs=1e-12
        )
    times = [2, 0, 0.5]
    again = dm.Curve.from_discounts(times, curve.discount(times))
    np.testing.assert_allclose(again.rates, curve.rates[np.array([0, 2])])
    assert curve.forwards([0, 0.5]) == pytest.approx([-0.003])
    slope = jax.grad(lambda r: dm.Curve.from_swaps([1], r).discount(1))(np.array([0.02]))
    assert slope == pytest.approx([-(1.02**-2)])


@pytest.mark.parametrize(
    ("make", "columns", "message"),
    [
        (dm.Curve.from_swaps, ([1, 2], [0.02, 2.5]), "row 1: rates are decimals"),
        (dm.Curve.from_swaps, ([1, 30], [0.01, np.nan]), "row 1: rates is missing"),
        (dm.Curve.from_swaps, ([10, 30], [0.01, 0.5]), "no positive discount factors"),
        (dm.Curve.from_zero_rates, ([1, 2, 1], [0.02] * 3), "row 2: times holds 1 more than once"),
        (dm.Curve.from_discounts, ([1, 2], [98, 96]), "row 0: discounts must be positive, near 1"),
    ],
)
def test_bad_quotes_are_refused_by_row(make, columns, message):
    with pytest.raises(ValueError, match=message):
        make(*columns)
