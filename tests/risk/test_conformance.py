"""Every model with every product: adjoint Greeks against bumps, and intervals against the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import (
    bates,
    black_scholes,
    gbm,
    heston,
    hjm,
    leveraged,
    libor,
    local_vol,
    merton,
    rough_bergomi,
    sabr,
    two_assets,
)


def root(x):
    """With a finite slope, for a spot that is absorbed at zero."""
    return x / jnp.sqrt(x + 1e-3)


DATES = [0.5, 1.0]
ON_ANY_ASSETS = [
    dm.Rainbow(100, 1, "min", "put"),
    dm.Autocallable(100, DATES, 0.05, trigger=1.05, coupon_barrier=0.9, knock_in=0.8),
    dm.Payoff(lambda s: dm.indicator(s[0].sum() - s[1].sum()) * root(s[1].sum()), DATES),
    dm.Bermudan(dm.Rainbow(105, 1, "min", "put"), DATES, pilot=2**15),
]
ON_DATES = [
    dm.European(100, 1),
    dm.ForwardStart(1, 0.5, 1),
    dm.Asian(100, DATES, past=[97], weights=[1, 2, 1]),
    dm.Digital(100, 1, "put", "asset"),
    dm.Barrier(100, 1, 120, "up-and-out", monitoring=DATES, rebate=1),
    dm.DoubleBarrier(None, 1, 85, 120, "in", monitoring=DATES, pays="cash"),
    *ON_ANY_ASSETS,
]
CONTINUOUS = [
    dm.Asian(100, expiry=1),
    dm.Barrier(100, 1, 90, "down-and-in", "put", rebate=1),
    dm.DoubleBarrier(95, 1, 75, 135),
    dm.Lookback(None, 1, extreme=95),
]
ON_ONE_ASSET = [*CONTINUOUS, *ON_DATES]
ON_RATES = [
    dm.Caplet(0.045, 1, "straddle"),
    dm.Cap(0.045, 0.5, 1.5),
    dm.FlexCap(0.045, 0.5, 1.5, 1),
    dm.Swaption(0.045, 1, 1),
    dm.YieldSpreadOption(0.001, 0.5, 0.5, 1.5),
    dm.Bermudan(dm.Swaption(0.045, 0.5, 1.5), [0.5, 1, 1.5], pilot=2**15),
]
QUANTO = dm.Quanto(black_scholes(rate=0.02), 0.05, 0.2, 0.5)
PAIRINGS = {
    "black_scholes": (
        black_scholes(discrete_dividends=dm.Dividends([0.75], 2, 0.01)),
        ON_ONE_ASSET,
    ),
    "assets": (two_assets(), [dm.Basket(0, 1, [1, -1]), *ON_ANY_ASSETS]),
    "heston": (heston(), ON_ONE_ASSET),
    # Under jumps, one continuous product cuts every step, and slows the whole list.
    "merton": (merton(), ON_DATES),
    "merton, continuous": (merton(), CONTINUOUS),
    "bates": (bates(), ON_DATES),
    "bates, continuous": (bates(), CONTINUOUS),
    "local_vol": (local_vol(), ON_ONE_ASSET),
    "sabr": (sabr(), ON_ONE_ASSET),
    "rough_bergomi": (rough_bergomi(), ON_ONE_ASSET),
    "leveraged": (leveraged(), ON_ONE_ASSET),
    "sde": (gbm(), ON_ONE_ASSET),
    "joined": (dm.Assets([heston(rate=0.05), QUANTO], 0.5), ON_ANY_ASSETS),
    "quanto": (QUANTO, ON_ONE_ASSET),
    "hybrid": (
        black_scholes(rate=dm.HullWhite(0.05, 0.1, 0.03), rate_correlation=0.4),
        ON_ONE_ASSET,
    ),
    "libor": (libor(4), ON_RATES),
    "hull_white": (
        dm.HullWhite(0.045, 0.1, 0.01, 0.5, forecast=0.046),
        [*ON_RATES, dm.Cap(0.045, 0, 1, compounded=True), dm.Swap(0.04, -0.2, 2, past=0.04)],
    ),
    "hjm": (hjm(forwards=[0.04, 0.043, 0.046, 0.05], vols=[0.25, 0.2, 0.15]), ON_RATES),
}
KEYS = 32


@pytest.mark.filterwarnings("ignore:.*the tail is heavy")
@pytest.mark.parametrize("name", PAIRINGS)
@pytest.mark.exhaustive_for("bates", "bates, continuous", "sde", "local_vol", "joined", "quanto")
@pytest.mark.exhaustive_for("merton", "merton, continuous", "heston", "assets")
@pytest.mark.exhaustive_for("hybrid", "hull_white", "sabr", "rough_bergomi", "leveraged")
def test_adjoint_greeks_agree_with_bumps_and_their_intervals_cover(name):
    model, products = PAIRINGS[name]
    products = [
        dm.fit_exercise(model, each, key=0, max_step=0.25) if type(each) is dm.Bermudan else each
        for each in products
    ]
    noisier = {dm.Merton: 2, dm.Bates: 3, dm.HullWhite: 2, dm.StochasticLocalVol: 8}
    paths = 2**12 * noisier.get(type(model), 1)
    settings = {"max_step": 0.25, "paths": paths, "sampler": dm.Plain()}
    adjoint, bumped = (
        [
            dm.greeks(model, products, key=first + key, method=method, **settings)
            for key in range(KEYS)
        ]
        for method, first in [("adjoint", 0), ("bump", KEYS)]
    )
    truth, other = dm.merge(adjoint)._flat, dm.merge(bumped)._flat
    # A derivative near zero is judged beside the price over its parameter.
    sizes = np.maximum(abs(np.concatenate([np.ravel(x) for x in jax.tree.leaves(model)])), 0.05)
    scale = abs(truth.value) + abs(dm.merge(adjoint).price.value)[:, None] / sizes
    errors = np.hypot(truth.stderr, other.stderr)
    assert np.max(errors / scale) <= 0.1
    assert np.max((abs(truth.value - other.value) - 0.005 * scale) / (errors + 1e-12)) <= 4.5

    values, stderrs = (
        np.stack([getattr(run._flat, x) for run in adjoint]) for x in ("value", "stderr")
    )
    random = stderrs.min(0) > 1e-9 * scale
    covered = abs(values - truth.value) <= 1.96 * stderrs
    assert 0.92 <= covered[:, random].mean() <= 0.98
