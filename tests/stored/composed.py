"""What ``format2_composed.json`` holds. It is never made again."""

import diffmc as dm


def things():
    rate = dm.HullWhite(0.03, 0.1, dm.Piecewise([1, 5], [0.01, 0.008]))
    theta = dm.Piecewise([1, 2], [0.04, 0.05])
    home = dm.Heston(100, 0.04, 1.5, theta, 0.5, -0.7, rate, rate_correlation=0.2)
    abroad = dm.Quanto(dm.BlackScholes(50, 0.2, 0.01), rate, 0.1, -0.3, rate_correlation=0.1)
    model = dm.Assets({"home": home, "abroad": abroad}, 0.5)
    return [model, home, abroad, dm.Barrier(50, 1, 40, "down-and-out", asset=1)]
