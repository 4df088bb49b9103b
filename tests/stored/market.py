"""What ``format2_market.json`` holds. It is never made again."""

import numpy as np
import pandas as pd

import diffmc as dm

TODAY = "2026-01-30"


def chain():
    table = pd.DataFrame({"strike": [90, 100, 110] * 2, "kind": np.repeat(["call", "put"], 3)})
    prices = [13.6, 8.0, 4.3, 3.6, 8.0, 14.3]
    return dm.market.Chain(table.assign(expiry="2027-01-30", price=prices), today=TODAY)


def trades():
    note = dm.Autocallable(100, ["2026-07-30", "2027-01-30"], 0.02, trigger=[1, 0.9])
    over = dm.as_of(dm.European(100, "2020-01-01"), TODAY)
    return [dm.Portfolio([note], 2), dm.Curve.from_zero_rates(["2027-01-30"], [0.02]), over]
