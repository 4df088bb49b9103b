"""What format2_rates.json holds."""

import diffmc as dm


def things():
    vol = dm.Piecewise([1, 2], [[0.01, 0.02], [0.015, 0.01]])
    rules = {"day_count": ("30/360", "ACT/360"), "today": "2026-03-10"}
    return [
        dm.HullWhite(0.03, [0.5, 0], vol, 0.5, correlation=-0.5, forecast=dm.Curve([1], [0.04])),
        dm.LiborMarketModel([0.04, 0.05], [0.2], 0.5, vol_scales=[1.5]),
        dm.Swap(0.03, -0.2, 2, period=1, past=0.02, **rules),
        dm.Cap(0.03, -0.2, 1.8, float_period=1, compounded=True, accrued=1.01),
        dm.Swaption(0.03, 1, 2, float_period=0.5, **rules),
    ]
