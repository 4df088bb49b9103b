"""One of everything that a user may pickle.

``python -m tests.stored.samples FILE`` stores them. A stored file is never made again: it stands
for users' own. A change that alters what is stored must keep it loading, and add a file of its own.
"""

import pickle
import sys
from pathlib import Path

import jax

import diffmc as dm
from tests import helpers

FIXINGS = [0.5, 1]


def mean_of(spots, params):
    return params["scale"] * spots.mean()


def shifted(params, x):
    return params + x


def log_density(params, z):
    return jax.scipy.stats.norm.logpdf(z, params).sum()


def problem():
    return helpers.black_scholes(), dm.Asian(100, FIXINGS, average="geometric")


def inputs():
    call, curve = dm.European(100, 1), dm.Curve([1, 2], [0.01, 0.02])
    return [
        helpers.black_scholes(vol=dm.VolCurve([1, 2], [0.2, 0.25]), rate=curve),
        helpers.black_scholes(discrete_dividends=dm.Dividends([0.5], 1, 0.01)),
        *(helpers.two_assets(), helpers.heston(), helpers.merton(), helpers.bates()),
        *(helpers.gbm(), helpers.libor(), helpers.hjm()),
        helpers.hjm(vols=jax.tree_util.Partial(helpers.decaying_vol, 0.01, 0.3)),
        dm.LocalVol(100, dm.ImpliedSurface([1, 1], [90, 110], [0.22, 0.2]), 0.02),
        dm.LocalVol(100, dm.VolGrid([0, 1], [80, 120], [[0.3, 0.2], [0.25, 0.2]]), 0.02),
        *(call, dm.Digital(100, 1), dm.Asian(100, FIXINGS, past=[97]), dm.Asian(100, expiry=1)),
        *(dm.Barrier(100, 1, 90, "down-and-out"), dm.Lookback(None, 1), dm.ForwardStart(1, 0.5, 1)),
        *(dm.Basket(0, 1, [1, -1]), dm.Rainbow(100, 1, "max"), dm.Autocallable(100, FIXINGS, 0.05)),
        *(dm.Caplet(0.05, 1), dm.Cap(0.05, 0.5, 1), dm.FlexCap(0.05, 0.5, 1, 1)),
        *(dm.Swaption(0.05, 1, 1), dm.YieldSpreadOption(0, 1, 1, 2), dm.Bermudan(call, FIXINGS)),
        *(dm.Portfolio([call, call], [1, 2]), dm.Payoff(mean_of, FIXINGS, params={"scale": 2})),
        *(dm.Plain(), dm.Antithetic(), dm.Sobol(), dm.Stratified([1, 1]), dm.Tilt(0.1)),
        *(dm.LSIS(knots=2), dm.GHS(), dm.RobbinsMonro(), dm.Auto(), dm.BarrierTilt()),
        *(dm.Underlying(), dm.Twin(), dm.Control(call, 10.45), dm.integrand(*problem())),
    ]


def results():
    model, option = problem()
    recipes = [dm.Auto(), dm.GHS(stratify="drift"), dm.LSIS("shift_scale"), dm.LSIS("mixture")]
    recipes.append(dm.LSIS(dm.Density(shifted, log_density, 0.0)))
    knock_in = dm.Barrier(100, 1, 90, "down-and-in", monitoring=FIXINGS)
    calls = [dm.European(100, 1)]
    quotes, start = dm.closed_form(model, calls), helpers.black_scholes(vol=0.3)
    return {
        "samplers": [
            *(dm.fit(recipe, model, option, key=0) for recipe in recipes),
            dm.fit(dm.BarrierTilt(), model, knock_in, key=0),
        ],
        "exercise": dm.fit_exercise(model, dm.Bermudan(calls[0], FIXINGS), key=0),
        "price": dm.price(model, option, key=0),
        "greeks": dm.greeks(model, option, key=0, terms=True),
        "hessian": dm.hessian(model, option, wrt="spot", key=0),
        "comparison": dm.compare([dm.Sobol()], model, option, key=0),
        "multilevel": dm.mlmc(model, option, key=0, tol=0.1, greeks="vol"),
        "study": dm.mlmc_study(model, option, key=0, max_level=2, sampler=dm.Sobol()),
        "calibration": dm.calibrate(start, calls, quotes, free="vol", key=0),
    }


if __name__ == "__main__":
    from tests.stored import samples  # so that its functions are stored under their own module

    dm.setup(cores=2)
    found = {"inputs": samples.inputs(), "results": samples.results()}
    Path(sys.argv[1]).write_bytes(pickle.dumps(found, protocol=5))
