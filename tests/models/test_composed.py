"""Every method, on a model that uses each way of composing at once."""

import jax
import jax.numpy as jnp
import pytest

import diffmc as dm
from tests.helpers import assert_agrees, black_scholes

RATE = dm.HullWhite(0.03, 0.1, 0.02)
ABROAD = dm.Quanto(black_scholes(spot=95, vol=0.3), RATE, 0.15, -0.5)
MODEL = dm.Assets([black_scholes(rate=RATE, rate_correlation=0.4), ABROAD], 0.3)
CALL = dm.European(100, 2, asset=1)


def exact(expiry=2.0, correlation=-0.5):
    """The second spot is independent of the rate, which only discounts it."""
    dividend = 0.03 - 0.05 + correlation * 0.15 * 0.3
    terms = {"spot": 95, "vol": 0.3, "strike": 100, "rate": 0.03}
    return dm.analytic.black_scholes(**terms, dividend=dividend, expiry=jnp.asarray(expiry))


@pytest.mark.slow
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
