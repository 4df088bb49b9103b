import numpy as np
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
