"""For Greeks, ``Auto`` integrates out the leading direction of a payoff with one break."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import diffmc as dm
from diffmc.engine.breaks.line import has_one_break
from diffmc.sampling.auto import ALONG_LINE
from tests import helpers
from tests.helpers import assert_agrees

DATES = [0.5, 1]


def banded(spots, terms):
    """1 while the logarithm of the geometric mean is between two roots, or below a third."""
    log = jnp.log(spots / 100).mean()
    return dm.indicator((log - terms["low"]) * (terms["high"] - log) * (log - terms["floor"]))


def band(spot, vol, low, high, floor):
    mean, deviation = jnp.log(spot / 100) + 0.75 * (0.05 - vol**2 / 2), vol * 0.625**0.5
    inside = ndtr((mean - low) / deviation) - ndtr((mean - high) / deviation)
    return np.exp(-0.05) * (inside + ndtr((floor - mean) / deviation))


def problem(vol, low, high, floor=-99.0):
    roots = {"low": low, "high": high, "floor": floor}
    return helpers.black_scholes(vol=vol), dm.Payoff(banded, DATES, params=roots)


@functools.cache
def lined():
    sampler = dm.fit(dm.Auto(greeks=True), *problem(0.2, 0.1, 9.0), key=0)
    assert "integrated out" in sampler.choice
    return sampler


def test_an_asians_price_delta_and_gamma():
    """The values are from another program, which has the inner integral in closed form."""
    model, option = dm.BlackScholes(100, 0.4, 0.1), dm.Asian(100, np.arange(1, 51) / 50)
    sampler = dm.fit(dm.Auto(greeks=True), model, option, key=0)
    settings = {"key": 1, "paths": 2**14, "sampler": sampler}
    risk = dm.greeks(model, option, **settings)
    assert_agrees(risk.price, 11.307210694, cap=4e-4)
    assert_agrees((risk.value.spot, risk.stderr.spot), 0.593702444, cap=2e-5)
    assert_agrees(dm.hessian(model, option, wrt="spot", **settings), 0.015365412, cap=4e-7)


@pytest.mark.parametrize(
    ("vol", "roots", "share"),
    [
        (0.2, (0.1, 9.0, -99.0), 1e-4),  # as fitted
        (0.2, (0.8, 9.0, -99.0), 1e-3),  # five deviations out
        (0.01, (0.03, 9.0, -99.0), 1e-4),
        (1.5, (-0.5, 30.0, -99.0), 1e-4),
        (0.2, (-9.0, 0.1, -99.0), 1e-3),  # it pays on the other side
        (0.2, (-0.2, 0.3, -99.0), 0.05),  # a second root, far from the first
        (0.2, (0.0, 0.15, -99.0), 0.2),  # and close to it
        (0.2, (0.05, 0.2, -0.1), 0.3),  # three close together
    ],
)
def test_a_users_jump_has_right_derivatives_wherever_its_roots_are(vol, roots, share):
    def exact(spot):
        return band(spot, vol, *roots)

    found = dm.greeks(*problem(vol, *roots), key=1, sampler=lined())
    delta, gamma = jax.grad(exact)(100.0), jax.hessian(exact)(100.0)
    assert_agrees(found.price, exact(100.0), cap=share * exact(100.0))
    assert_agrees((found.value.spot, found.stderr.spot), delta, cap=share * abs(delta))
    found = dm.hessian(*problem(vol, *roots), wrt="spot", key=1, sampler=lined())
    assert_agrees(found, gamma, cap=5 * share * abs(gamma))


def test_under_jit_the_choice_is_data():
    @jax.jit
    @jax.value_and_grad
    def price(vol, sampler):
        return dm.price(*problem(vol, 0.1, 9.0), key=1, sampler=sampler).value

    found = dm.greeks(*problem(0.2, 0.1, 9.0), key=1, sampler=lined())
    np.testing.assert_allclose(price(0.2, lined()), (found.price.value, found.value.vol), 1e-9)
    without = dataclasses.replace(lined(), option=np.uint32(ALONG_LINE - 1))
    sampled = dm.price(*problem(0.2, 0.1, 9.0), key=1, sampler=without)
    assert price(0.2, without)[0] == pytest.approx(float(sampled), rel=1e-12)
    assert sampled.stderr > 30 * found.price.stderr


def test_which_problems_have_a_line():
    def has_line(model, product):
        integrand = dm.integrand(model, product)
        return has_one_break(integrand, integrand._kernel())

    model, call = helpers.black_scholes(), dm.European(100, 1)
    assert has_line(model, call)
    assert has_line(helpers.libor(), dm.Swaption(0.045, 1, 2))
    assert not has_line(model, [call, dm.European(110, 1)])
    assert not has_line(model, dm.Barrier(100, 1, 80, "down-and-out", monitoring=DATES))
    assert not has_line(helpers.merton(), call)  # a moving node would cross its jumps unseen
    assert not has_line(helpers.gbm(), call)
