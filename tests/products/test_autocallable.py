"""An autocallable's Greeks by one-step survival, against quadrature and against the kernel."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import diffmc as dm
from diffmc.core.arrays import with_paths
from diffmc.engine.kernel import Estimator
from tests import helpers
from tests.helpers import assert_agrees

DATES = np.arange(1, 6) / 2
TERMS = {"coupon": 0.04, "trigger": np.linspace(1.05, 0.8, 5), "knock_in": 0.7, "missed": 1}


def by_quadrature(spot, vol, coupon_barrier):
    """The masses of the living note and of its arrears, on Gauss's nodes in the log performance."""
    nodes, weights = np.polynomial.legendre.leggauss(150)
    x, alive, owed, value = np.log([spot / 100]), np.ones(1), np.ones(1), 0.0
    drift, deviation = (0.05 - vol**2 / 2) / 2, vol / 2**0.5
    for date, trigger in zip(DATES, np.log(TERMS["trigger"]), strict=True):
        barrier = trigger if coupon_barrier is None else np.log(coupon_barrier)
        earned, called = (ndtr((x + drift - level) / deviation) for level in (barrier, trigger))
        value += np.exp(-0.05 * date) * (0.04 * (alive + owed) @ earned + alive @ called)
        edges = np.sort([-0.5 - 14 * vol, np.log(0.7), barrier, trigger])
        widths = np.diff(edges)[:, None] / 2
        y = (edges[:-1, None] + widths * (nodes + 1)).ravel()
        density = np.exp(-(((y[:, None] - x - drift) / deviation) ** 2) / 2)
        moved = (widths * weights).reshape(-1, 1) * density / (deviation * np.sqrt(2 * np.pi))
        x, alive, owed = y, moved @ alive, moved @ (alive + owed) * (y < barrier)
    return value + np.exp(-0.05 * DATES[-1]) * alive @ np.where(x < np.log(0.7), np.exp(x), 1)


@pytest.mark.parametrize("coupon_barrier", [None, 0.8])
def test_one_asset_agrees_with_quadrature(coupon_barrier):
    note = dm.Autocallable(100, DATES, coupon_barrier=coupon_barrier, **TERMS)
    for spot, vol in (100, 0.25), (55, 0.25), (120, 0.1), (90, 0.9):
        found = dm.greeks(helpers.black_scholes(spot=spot, vol=vol), note, key=0)
        delta, vega = (
            by_quadrature(spot + a, vol + b, coupon_barrier)
            - by_quadrature(spot - a, vol - b, coupon_barrier)
            for a, b in ((1e-4, 0), (0, 1e-6))
        )
        assert_agrees(found.price, by_quadrature(spot, vol, coupon_barrier), cap=1e-3)
        assert_agrees((found.value.spot, found.stderr.spot), delta / 2e-4, cap=1e-5)
        assert_agrees((found.value.vol, found.stderr.vol), vega / 2e-6, cap=2e-3)


@pytest.mark.exhaustive
def test_the_worst_of_three_agrees_with_the_likelihood_ratio():
    """With the later correlations, the sum of the assets' moves leaves or lowers the first."""
    reference = pd.Series({"c": 80, "a": 100, "b": 50})
    note = dm.Autocallable(reference, DATES, coupon_barrier=0.8, **TERMS)
    for pair, cap in (0.5, 4e-3), (-0.5, 0.03), (-0.55, 0.03):
        correlation = [[1, pair, pair], [pair, 1, 0.6], [pair, 0.6, 1]]
        spots = pd.Series({"a": 105, "b": 50, "c": 78})
        model = dm.BlackScholes(spots, [0.2, 0.3, 0.25], 0.05, correlation=correlation)
        found = dm.greeks(model, note, key=0)
        scored = dm.greeks(model, note, key=1, method="likelihood_ratio", paths=2**21)
        for name, most in ("spot", cap / 50), ("vol", cap):
            own, other = (
                (getattr(x.value, name), getattr(x.stderr, name)) for x in (found, scored)
            )
            assert_agrees(own, other[0], cap=most, reference_error=other[1])


def test_moves_without_variance_and_a_tie_today():
    """Theta and ``mlmc`` take their values by survival too."""

    def both(spot, vol, trigger):
        note = dm.Autocallable(100, [0, 0.5, 1], 0.04, trigger=trigger, coupon_barrier=0.8)
        contract = dm.integrand(helpers.black_scholes(spot=spot, vol=vol, rate=0.2), note)
        z = np.random.default_rng(0).normal(size=(2, 2**18))
        return means(contract, z)

    @jax.jit
    def means(contract, z):
        kernels = (contract._kernel(Estimator(condition=x)) for x in ("never", "values"))
        return [k.values(with_paths(k.inputs), z)[0] for k in kernels]

    for case in (75, 0, 1), (90, 0.2, 0.9), (75, 0.2, 1):
        sampled, survived = both(*case)
        assert_agrees(helpers.sample_mean(survived - sampled), 0, cap=1e-4, bias=1e-12)
    for spot in range(81, 100):  # each is called today
        np.testing.assert_allclose(both(spot, 0.2, spot / 100), 1.04, rtol=1e-12)
