"""One of everything that ``save`` stores.

``python -m tests.stored.format2 FILE`` made ``format2.json``. It is never made again: a change that
adds a class or a field adds a file of its own, ``format2_*.json``.
"""

import datetime
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import diffmc as dm
from diffmc.core.functions import holds_users_code
from tests import helpers
from tests.stored import fitted, samples


def released():
    """The results in format 1 that hold no code."""
    results = pickle.loads(Path(__file__).with_name("format1.pickle").read_bytes())["results"]
    return results | {"samplers": [x for x in results["samplers"] if not holds_users_code(x)]}


def inputs():
    spot, call = pd.Series({"B": 100.0, "A": 95.0}), dm.European(100, 1)
    table = pd.DataFrame({"A": [0.2, 0.25], "B": [0.3, 0.3]})
    paid = dm.Dividends([0.5, 1], table)
    return [
        *(x for x in samples.inputs() if not holds_users_code(x)),
        dm.BlackScholes(spot, dm.VolCurve([1, 2], table), 0.05, discrete_dividends=paid),
        *(dm.Basket(0, 1, spot / 100), dm.Autocallable(spot, [1, 2], 0.05, monitoring=[0.5])),
        dm.ImpliedSurface([1, 2], [90, 100, 110], np.full((2, 3), 0.2)),
        dm.DoubleBarrier(None, 1, 80, 120, monitoring=[0.5, 1], pays="cash"),
        *(dm.Asian(None, [0.5], expiry=1), dm.Asian(100, [], past=[99], payment=0.1)),
        *(dm.Portfolio([call, dm.Portfolio([call])]), dm.Twin(call), dm.Underlying(0.5)),
        dm.GHS(3, "eigenvector", 10, call, basis="principal", tries=2),
        dm.LSIS("mixture", 2, "drift", 20, 4096, components=3, objective="pseudo_variance"),
        dm.integrand(helpers.heston(), [call], max_step=0.5, scheme="euler"),
    ]


def parts():
    """What public methods return."""
    space = dm.extend.Space(np.array([0.5, 1]), 1)
    ready = [dm.Sobol(order=order).ready(space) for order in ("principal", "bridge")]
    return [*ready, dm.FlexCap(0.05, 0.5, 1, 1).surrogate()]


def plain():
    odd = [np.nan, -np.nan, np.inf, -np.inf, -0.0, 5e-324, 0.1]
    dtypes = bool, np.int8, np.uint32, np.int64, np.float16, np.float32, np.complex128
    day = datetime.date(2026, 3, 31)
    return {
        "python": [None, True, 1, 1.0, 2**80, "", "σ\n\0", *odd, (), [], {}, ((1,), [2])],
        "numpy": [np.array(odd), np.zeros((0, 3)), np.array(2.5), np.arange(6).reshape(2, 3).T],
        "jax": [jnp.array(odd), *(jnp.asarray(np.ones(2, dtype)) for dtype in dtypes)],
        "scalars": [np.float64(0.1), np.bool_(True), np.str_("a"), np.datetime64(day)],
        "text": np.array(["call", "put"]),
        "dates": [day, datetime.datetime(2026, 3, 31, 16, 30), pd.Timestamp(day, tz="UTC")],
        "spans": [pd.Timedelta(days=90), pd.Period("2026Q1")],
        "keys": {1: "a", ("is", 2.5): "b", None: "c", "is": "tuple"},
        "others": [dm.Doubt.STEP_BIAS | dm.Doubt.UNSETTLED, jax.random.key(7)],
    }


def smile_fit():
    """By formula, on vols of options in and out of the money, with every kind of setting."""
    calls = [dm.European(strike, 1) for strike in (90, 100, 120)]
    settings = {"weights": [1, 2, 1], "regularise": 1e-3, "bounds": {"vol": (0.1, 0.5)}}
    start, vols = helpers.black_scholes(vol=0.3), [0.22, 0.2, 0.19]
    return dm.calibrate(
        start, calls, vols, free="vol", quoted_as="black", pricer="closed_form", **settings
    )


def results():
    model, option = fitted.bermudans()["rainbow"]
    kept, fit = dm.fit_exercise(model, option, key=0), smile_fit()
    old = pickle.loads(Path(__file__).with_name("format1_fitted.pickle").read_bytes())
    return {
        "policy": (kept, dm.price(model, kept, key=1)),
        "released policy": old["policies"]["put"],
        "integrand": dm.integrand(model, kept),
        "merged": dm.merge([dm.price(*samples.problem(), key=key) for key in (1, 2)]),
        "calibration": (fit, dm.quote_risk(fit, dm.European(100, 1), key=0)),
    }


if __name__ == "__main__":
    dm.setup(cores=2)
    made = (released, inputs, parts, plain, results)
    dm.save(sys.argv[1], {make.__name__: make() for make in made})
