"""What ``format2_stochastic_vols.json`` holds. It is never made again."""

import diffmc as dm


def things():
    rate, xi = dm.HullWhite(0.03, 0.1, 0.01), dm.Piecewise([1, 2], [0.04, 0.05])
    paid = dm.Dividends([0.5], 1.0)
    return [
        dm.SABR(0.03, 0.05, 0.5, 0.4, -0.3),
        dm.SABR(100, 0.2, 1, 0.4, -0.3, rate, rate_correlation=0.2),
        dm.RoughBergomi(100, 0.04, 1.9, 0.07, -0.9, 0.03, 0.01, discrete_dividends=paid),
        dm.RoughBergomi(100, xi, 1.5, 0.1, -0.7, rate, rate_correlation=0.2),
    ]
