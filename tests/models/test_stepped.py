"""Models that a user states by one step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import diffmc as dm
from diffmc import extend
from tests.helpers import Lognormal, assert_agrees

CURVE = dm.Curve([0.5, 2], [0.01, 0.04])
FLAT = dm.Curve([1], [0.05])


class Reverting(extend.SteppedModel):
    spot: jax.Array = extend.number(above=0)
    speed: jax.Array = extend.number(above=0)
    vol: jax.Array = extend.number(at_least=0)
    rate: jax.Array = extend.number()

    def start(self):
        return {"log": jnp.log(self.spot)}

    def step(self, state, z, time, dt):
        x = state["log"]
        return {"log": x - self.speed * x * dt + self.vol * jnp.sqrt(dt) * z[0]}

    def spot_of(self, state):
        return jnp.exp(state["log"])

    def call(self, strike, expiry):
        kept = jnp.exp(-self.speed * expiry)
        variance = self.vol**2 * (1 - kept**2) / (2 * self.speed)
        forward = self.spot**kept * jnp.exp(variance / 2)
        vol = jnp.sqrt(variance / expiry)
        price = dm.analytic.black(forward=forward, strike=strike, expiry=expiry, vol=vol)
        return jnp.exp(-self.rate * expiry) * price


class Pair(extend.SteppedModel):
    vols: jax.Array = extend.number(ranks=(1,))
    rate: jax.Array = extend.number()

    factors, assets, schemes = 2, 2, ("exact",)

    def start(self):
        return jnp.array([100.0, 95.0])

    def step(self, spots, z, time, dt):
        return spots * jnp.exp((self.rate - self.vols**2 / 2) * dt + self.vols * jnp.sqrt(dt) * z)


@pytest.mark.quick
def test_greeks_on_a_curve_match_the_formula():
    def exact(model):
        return dm.analytic.black_scholes(**vars(model), strike=120, expiry=3)

    model = Lognormal(100, 0.6, CURVE)
    risk = dm.greeks(model, dm.European(120, 3), key=0, paths=2**18)
    assert_agrees(risk.price, exact(model), cap=0.05)
    for found in zip(
        *map(jax.tree.leaves, (risk.value, risk.stderr, jax.grad(exact)(model))), strict=True
    ):
        assert_agrees(found[:2], found[2], cap=0.01 * abs(found[2]).max())


def test_its_bridges_price_barriers_and_lookbacks():
    market = {"spot": 100, "vol": 0.4, "rate": 0.05, "expiry": 2}
    barrier = {"strike": 100, "barrier": 95, "knock": "down-and-out"}
    items = [dm.Barrier(**barrier, expiry=2), dm.Lookback(None, 2)]
    exact = [dm.analytic.barrier(**market, **barrier), dm.analytic.lookback(**market, strike=None)]
    found = dm.price(Lognormal(100, 0.4, FLAT), items, key=0, paths=2**19)
    assert_agrees(found, exact, cap=0.005 * np.array(exact), bias=0.005 * np.array(exact))


def test_theta_and_levels_of_an_euler_step():
    model, option = Reverting(1.2, 1.5, 0.3, 0.03), dm.European(1, 1)
    found = dm.mlmc(model, option, key=0, tol=3e-4)
    assert abs(found.value - model.call(1, 1)) < 4 * 3e-4
    theta = dm.theta(model, option, key=0, max_step=1 / 128)
    exact = -jax.grad(model.call, 1)(1.0, 1.0)
    assert_agrees(theta, exact, cap=0.002, bias=0.03 * abs(exact))


def test_long_euler_steps_warn():
    with pytest.warns(dm.DiffmcWarning, match="time steps bias"):
        dm.price(Reverting(1.2, 12.0, 0.3, 0.03), dm.European(1, 1), key=0)


def test_two_assets_price_an_exchange_option():
    found = dm.price(Pair([0.3, 0.4], 0.02), dm.Basket(0, 1, [1, -1]), key=0)
    assert_agrees(found, dm.analytic.black(forward=100, strike=95, expiry=1, vol=0.5), cap=0.01)


@pytest.mark.parametrize(
    ("product", "cap"),
    [
        (lambda **asset: dm.European(100, 1, **asset), 0.01),
        (lambda **asset: dm.DoubleBarrier(90, 1, 60, 140, **asset), 0.008),
    ],
    ids=["european", "double barrier"],
)
def test_one_of_two_assets_has_its_own_law_and_bridges(product, cap):
    found = dm.price(Pair([0.3, 0.4], 0.02), product(asset=1), key=0, paths=2**19, max_step=1 / 32)
    assert_agrees(found, dm.closed_form(dm.BlackScholes(95, 0.4, 0.02), product()), cap=cap)


@pytest.mark.parametrize(
    ("model", "asset"), [(Lognormal(100, 0.3, FLAT), None), (Pair([0.3, 0.4], 0.05), 0)]
)
def test_a_bermudan_with_one_decision_matches_an_integral(model, asset):
    z, width = np.linspace(-8, 8, 4001, retstep=True)
    spots = 100 * np.exp((0.05 - 0.3**2 / 2) + 0.3 * z)
    held = jax.vmap(
        lambda spot: dm.analytic.black_scholes(
            spot=spot, vol=0.3, rate=0.05, strike=110, expiry=1, kind="put"
        )
    )(spots)
    exact = np.exp(-0.05) * width * norm.pdf(z) @ np.maximum(110 - spots, held)
    put = dm.Bermudan(dm.European(110, 2, "put", asset=asset), [1, 2])
    assert_agrees(dm.price(model, put, key=0), exact, cap=0.02)


@pytest.mark.quick
def test_what_a_step_reads_from_outside_is_never_stale():
    outside = {"drift": 0.0}

    class Drifting(extend.SteppedModel):
        rate: jax.Array = extend.number()
        schemes = ("exact",)

        def start(self):
            return 1.0

        def step(self, x, z, time, dt):
            return x + outside["drift"] * dt + 0.01 * jnp.sqrt(dt) * z[0]

    for outside["drift"] in 0.0, 0.5:
        found = dm.price(Drifting(0), dm.European(0.5, 2), key=0, paths=1024)
        assert_agrees(found, 0.5 + 2 * outside["drift"], cap=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"step": lambda self, x, z, time, dt: x + z}, "z is a vector"),
        ({"spot_of": lambda self, x: jnp.stack([x, x])}, "set assets"),
        ({"factors": 0}, "factors"),
        ({"step": lambda self, x, z, time, dt: x + z[1]}, "set the class attribute factors"),
    ],
)
def test_slips_are_refused(methods, message):
    slipping = type(Lognormal)("Slipping", (Lognormal,), methods)
    with pytest.raises((ValueError, IndexError), match=message):
        dm.price(slipping(100, 0.2, FLAT), dm.European(100, 1), key=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda *job: dm.greeks(*job, key=0, method="likelihood_ratio"),
        lambda *job: dm.price(*job, key=0, controls=dm.Underlying()),
        lambda *job: dm.price(*job, key=0, controls=dm.Twin()),
    ],
)
def test_what_needs_a_law_is_refused(call):
    with pytest.raises((TypeError, ValueError), match="Lognormal"):
        call(Lognormal(100, 0.2, FLAT), dm.European(100, 1))
