"""Every method, on a model that uses each way of composing at once."""

import jax
import jax.numpy as jnp
import pytest

import diffmc as dm
from tests.helpers import assert_agrees, assert_trees_close, black_scholes

RATE = dm.HullWhite(0.03, 0.1, 0.02)
ABROAD = dm.Quanto(black_scholes(spot=95, vol=0.3), RATE, 0.15, -0.5)
MODEL = dm.Assets([black_scholes(rate=RATE, rate_correlation=0.4), ABROAD], 0.3)
CALL = dm.European(100, 2, asset=1)


def exact(expiry=2.0, correlation=-0.5):
    """The second spot is independent of the rate, which only discounts it."""
    dividend = 0.03 - 0.05 + correlation * 0.15 * 0.3
    terms = {"spot": 95, "vol": 0.3, "strike": 100, "rate": 0.03}
    return dm.analytic.black_scholes(**terms, dividend=dividend, expiry=jnp.asarray(expiry))


def test_theta():
    assert_agrees(dm.theta(MODEL, CALL, key=0), -jax.grad(exact)(2.0), cap=0.03, bias=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize("sampler", [dm.Auto(), dm.LSIS(), dm.GHS()], ids=["auto", "lsis", "ghs"])
def test_samplers(sampler):
    assert_agrees(dm.price(MODEL, CALL, key=0, sampler=sampler), exact(), cap=0.05)


@pytest.mark.exhaustive
def test_levels_couple():
    assert_agrees(dm.mlmc(MODEL, CALL, key=0, tol=0.1, scheme="milstein"), exact(), cap=0.1)


@pytest.mark.exhaustive
def test_calibrate():
    free = ["models[1].correlation"]
    fit = dm.calibrate(MODEL, [CALL], [exact(correlation=0.2)], free=free, key=0)
    assert fit.model.models[1].correlation == pytest.approx(0.2, abs=0.01)


def without_a_last_move(name, vol):
    if name == "sabr":
        return dm.SABR(100, 10 * vol, 0.5, 0.3, -0.2), "alpha"
    if name == "hybrid":
        return dm.LocalVol(100, dm.VolGrid([0], [70, 130], [[vol, vol]]), RATE), "vol"
    return black_scholes(vol=vol, discrete_dividends=dm.Dividends([0.4], [3])), "vol"


@pytest.mark.parametrize("name", ["sabr", "hybrid", "dividends"])
@pytest.mark.exhaustive_for("hybrid", "dividends")
def test_a_model_with_no_law_for_its_last_move_is_calibrated_on_plain_payoffs(name):
    (model, free), (start, _) = (without_a_last_move(name, vol) for vol in (0.2, 0.3))
    settings = {"key": 0, "paths": 2**14, "max_step": 0.25}
    calls, smoothed = ([dm.European(k, 1, smooth=x) for k in (90, 110)] for x in (False, True))
    prices = dm.price(model, smoothed, **settings).value
    assert prices == pytest.approx(dm.price(model, calls, **settings).value)
    fit = dm.calibrate(start, calls, prices, free=free, **settings)
    assert_trees_close(fit.model, model, rtol=0.02)
