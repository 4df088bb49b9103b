"""What ``format2_release_0_2.json`` holds: the fields and policies that the other samples lack.

It is what ``made`` returned at that release, and is never made again.
"""

import jax
import numpy as np
import pandas as pd

import diffmc as dm
from tests import helpers
from tests.stored import composed, exercise, rates, samples, stochastic_vols

TODAY = "2026-01-30"
PATHS = 2**14


def things():
    rate, paid = dm.HullWhite(0.03, 0.1, 0.01), dm.Dividends([0.5], 1.0)
    random = {"rate": rate, "rate_correlation": 0.2}
    floating = {"float_period": 0.5, "day_count": "ACT/360", "today": TODAY}
    spots = pd.Series({"B": 100.0, "A": 95.0})
    makers = helpers.black_scholes, helpers.heston, helpers.merton, helpers.bates
    return [
        *(make(discrete_dividends=paid, **random) for make in makers),
        dm.LocalVol(100, dm.VolGrid([0, 1], [80, 120], [[0.3, 0.2], [0.25, 0.2]]), **random),
        dm.Quanto(helpers.two_assets(spot=spots), 0.01, 0.1, spots / 1000),
        dm.European(100, 1, asset=1),
        dm.Digital(100, 1, smooth=True, asset=1),
        dm.ForwardStart(1, 0.5, 1, asset=1),
        dm.Asian(100, [0.5, 1], weights=[0.25, 0.75], asset=1),
        dm.Barrier(100, 1, 90, "down-and-out", monitoring=[0.5, 1]),
        dm.DoubleBarrier(100, 1, 80, 120, asset=1),
        dm.Lookback(100, 1, extreme=105, monitoring=[0.5, 1], asset=1),
        dm.Autocallable(100, [0.5, 1], 0.04, coupon_barrier=[0.8, 0.7]),
        dm.Caplet(0.03, -0.2, past=0.02, **floating),
        dm.Caplet(0.03, -0.2, compounded=True, accrued=1.01, **floating),
        dm.Cap(0.03, -0.2, 1.8, past=0.02, **floating),
        dm.Swap(0.03, -0.2, 2, compounded=True, accrued=1.01, **floating),
        dm.Swaption(0.03, 1, 2, period=1),
        dm.Sobol(replicates=4),
        dm.Auto(replicates=4, pilot=1024),
        dm.LSIS(pilot=256, search=False),
    ]


def derivatives():
    """Shaped like inputs, as ``Greeks`` are, with numbers that no constructor would take."""
    inputs = composed.things(), rates.things(), stochastic_vols.things(), exercise.things()
    return jax.tree.map(lambda x: -np.asarray(x), [*inputs, helpers.leveraged()])


def dated():
    """These are stored by the names of their arguments."""
    days = ["2026-07-30", "2027-01-30"]
    put, swap = dm.European(100, days[1], "put"), dm.Swap(0.03, days[0], 2, day_count="ACT/360")
    return [
        dm.Curve.from_discounts(days, [0.99, 0.98]),
        dm.Curve.from_swaps(days, [0.02, 0.025], period=0.5),
        helpers.heston(theta=dm.Piecewise(days, [0.04, 0.05])),
        dm.Barrier(100, days[1], 90, "down-and-out", start=TODAY),
        dm.American(put),
        dm.Cancellable(swap, days[1:], notice=0.1),
        dm.CVA(swap, days, 0.02, 0.4),
    ]


def rights():
    model, put, small = helpers.black_scholes(), dm.European(105, 1, "put"), {"pilot": 2**13}
    option, swap = dm.Bermudan(put, [0.25, 0.5, 0.75], **small), dm.Swap(0.03, 1, 3)
    return {
        "American": (model, dm.American(put, steps=16, **small)),
        "American digital": (model, dm.American(dm.Digital(110, 1))),
        "notice": (model, dm.Bermudan(put, [0.25, 0.5, 0.75], notice=0.1, **small)),
        "swap": (dm.HullWhite(0.03, 0.1, 0.01), dm.Bermudan(swap, [1, 2, 3], **small)),
        "nested": (model, dm.Cancellable(option, [0.4], 9, **small)),
    }


def stepped_price(key):
    """It remembers the pilot that looked for a bias of its steps."""
    return dm.price(helpers.heston(), dm.European(100, 1), key=key, paths=PATHS)


def made():
    def kept(model, option):
        option = dm.fit_exercise(model, option, key=0)
        return option, dm.price(model, option, key=1, paths=PATHS)

    return {
        "things": things(),
        "derivatives": derivatives(),
        "dated": dated(),
        "policies": {name: kept(*problem) for name, problem in rights().items()},
        "stepped price": stepped_price(0),
        "multilevel": dm.mlmc(*samples.problem(), key=0, tol=0.1),
    }
