"""Samplers and policies that were fitted under the models whose steps may change.

``python -m tests.stored.fitted FILE`` made ``format1_fitted.pickle`` at commit 43a2baf. Like every
stored file, it is never made again.
"""

import pickle
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import diffmc as dm
from tests import helpers


def quadratic(state):
    return jnp.concatenate([jnp.ones(1), state, state**2])


def problems():
    call, knock_out = dm.European(105, 0.5), dm.Barrier(100, 0.5, 80, "down-and-out")
    return {
        "heston": (helpers.heston(), call),
        "heston barrier": (helpers.heston(), knock_out),
        "merton": (helpers.merton(), dm.Asian(100, [0.25, 0.5])),
        "merton barrier": (helpers.merton(), knock_out),
        "merton lookback": (helpers.merton(), dm.Lookback(None, 0.5)),
        "bates barrier": (helpers.bates(), knock_out),
        "local vol": (helpers.local_vol(), call),
        "libor": (helpers.libor(), dm.Caplet(0.05, 2)),
    }


def bermudans():
    dates, put = np.arange(1, 5) / 4, dm.European(105, 1, "put")
    return {
        "put": (helpers.heston(), dm.Bermudan(put, dates)),
        "own basis": (helpers.black_scholes(), dm.Bermudan(put, dates, basis=quadratic)),
        "rainbow": (helpers.two_assets(dividend=0.1), dm.Bermudan(dm.Rainbow(95, 1, "max"), dates)),
        "swaption": (helpers.libor(), dm.Bermudan(dm.Swaption(0.045, 1, 2), [1, 1.5, 2, 2.5])),
    }


if __name__ == "__main__":
    from tests.stored import fitted  # so that its functions are stored under their own module

    dm.setup(cores=2)
    found = {"samplers": {}, "policies": {}}
    for name, problem in fitted.problems().items():
        found["samplers"][name] = dm.fit(dm.LSIS(knots=1), *problem, key=0)
    for name, (model, option) in fitted.bermudans().items():
        kept = dm.fit_exercise(model, option, key=0)
        found["policies"][name] = kept, dm.price(model, kept, key=1)
    Path(sys.argv[1]).write_bytes(pickle.dumps(found, protocol=5))
