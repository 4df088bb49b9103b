"""A long list of trades with dates of their own is priced item by item."""

import numpy as np
import pytest

import diffmc as dm
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.plan import plan
from diffmc.engine.plan.unrelated import steps_apart
from diffmc.engine.run.pooling import side_by_side
from tests import helpers
from tests.helpers import assert_agrees, reusing_programs

MARKET = {"spot": 100.0, "vol": 0.3, "rate": 0.04}
MODEL, EXPIRIES = dm.BlackScholes(**MARKET), np.linspace(0.05, 1, 40)
TERMS = {"strike": 100, "barrier": 80, "knock": "down-and-out"}
BARRIERS = [dm.Barrier(expiry=expiry, **TERMS) for expiry in EXPIRIES]


def exact(**changes):
    return dm.analytic.barrier(**MARKET | changes, **TERMS, expiry=EXPIRIES)


def test_a_list_takes_the_programs_and_the_results_of_its_items():
    alone = dm.greeks(MODEL, BARRIERS[7], key=0)
    with reusing_programs():
        found = dm.greeks(MODEL, BARRIERS, key=0)
    assert found.price.value[7] == alone.price.value
    assert found.stderr.vol[7] == alone.stderr.vol
    assert_agrees(found.price, exact(), cap=0.01)
    delta = (exact(spot=100.001) - exact(spot=99.999)) / 0.002
    assert np.all(abs(found.value.spot - delta) < 4.5 * found.stderr.spot + 1e-8)
    assert found.stderr.spot.max() < 1e-3
    with pytest.raises(ValueError, match="come from one key"):
        dm.merge([found, found])


def test_like_items_share_one_size_and_keep_their_own_paths():
    def asian(count, end):
        return dm.Asian(100, np.linspace(0, end, count + 1)[1:], average="geometric")

    asians = [asian(count, 1 + count / 97) for count in range(1, 25)]
    dm.price(MODEL, asians[-1], key=0), dm.price(MODEL, BARRIERS[0], key=0)
    with reusing_programs():
        found = dm.price(MODEL, [*asians, *BARRIERS], key=0)
    formulae = [
        dm.analytic.geometric_asian(**MARKET, strike=100, fixings=x.fixings) for x in asians
    ]
    assert_agrees(found, np.r_[formulae, exact()], cap=0.01)
    np.testing.assert_allclose(found.value[2], dm.price(MODEL, asians[2], key=0).value, rtol=1e-12)

    mixed = Discounted.given(MODEL, [*BARRIERS, *asians, asian(90, 3), asian(200, 3)], None, None)
    assert steps_apart(mixed, plan(mixed).integrand) == [1] * 40 + [24] * 24 + [200, 200]


def test_each_item_grows_until_it_meets_the_tolerance_or_the_budget():
    settings = {"key": 0, "sampler": dm.Plain(), "tol": 0.05}
    found = dm.price(MODEL, BARRIERS, **settings)
    assert_agrees(found, exact(), cap=0.05)
    for budget in {"max_paths": 70_000}, {"max_seconds": 1e-9}:
        with pytest.warns(dm.DiffmcWarning, match="tolerance"):
            short = dm.price(MODEL, BARRIERS, **settings, **budget)
        assert short.paths <= 70_000 < found.paths
        np.testing.assert_array_equal(short.doubtful, short.stderr > 0.05)


def test_items_keep_their_own_pilots_of_the_step_bias():
    plain = dm.price(MODEL, BARRIERS[0], key=0, sampler=dm.Plain(), paths=2**15)
    checked = dm.Estimate(**vars(plain) | {"_step_pilot": tuple(np.arange(1.0, 5))})
    pilots = side_by_side([plain, checked])._step_pilot
    np.testing.assert_array_equal(pilots, [[0, 1], [0, 2], [0, 3], [0, 4]])


@pytest.mark.parametrize(
    "products",
    [
        BARRIERS[:12],
        [dm.European(100, expiry) for expiry in EXPIRIES],
        [dm.Barrier(100, 1, level, "down-and-out") for level in range(10, 90)],
    ],
    ids=["few", "cheap", "like_dates"],
)
def test_other_lists_share_their_paths(products):
    for model in MODEL, helpers.heston():
        contract = Discounted.given(model, products, None, None)
        assert steps_apart(contract, plan(contract).integrand) is None
