"""Users' code must be priced as it is now, whatever way it reads its surroundings."""

import dataclasses
import datetime
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import diffmc as dm
from diffmc import extend
from tests.helpers import BASE, assert_agrees, black_scholes, hjm, reusing_programs

SMALL = {"key": 0, "paths": 64, "sampler": dm.Plain()}


def call(strike, **changes):
    return dm.analytic.black_scholes(**BASE | {"expiry": 1} | changes, strike=strike)


class Plain:
    strike = 100.0


@dataclasses.dataclass
class Callable:
    strike: float = 100.0

    def __call__(self, spots):
        return dm.positive(spots[0] - self.strike)


def attribute():
    terms = Plain()
    return lambda s: dm.positive(s[0] - terms.strike), lambda: setattr(terms, "strike", 120.0)


def callable_dataclass():
    fn = Callable()
    return fn, lambda: setattr(fn, "strike", 120.0)


def date():
    day = datetime.date(2026, 1, 1)

    def change():
        nonlocal day
        day = datetime.date(2026, 1, 21)

    return lambda s: dm.positive(s[0] - 99 - day.day), change


def spline():
    curve = CubicSpline([0, 1, 2], [100.0] * 3)

    def change():
        nonlocal curve
        curve = CubicSpline([0, 1, 2], [120.0] * 3)

    return lambda s: dm.positive(s[0] - curve(1.0)), change


def indexed_array():
    strikes = jnp.array([100.0])

    def change():
        nonlocal strikes
        strikes = jnp.array([120.0])

    return lambda s: dm.positive(s[0] - strikes.at[0].add(0)[0]), change


@pytest.mark.parametrize("make", [attribute, callable_dataclass, date, spline, indexed_array])
def test_a_payoff_sees_its_new_strike(make):
    fn, change = make()
    payoff = dm.Payoff(fn, [1])
    assert_agrees(dm.price(black_scholes(), payoff, key=0), 10.450584, cap=0.005)
    change()
    assert_agrees(dm.price(black_scholes(), payoff, key=0), 3.247477, cap=0.005)


def test_a_products_properties_and_dates():
    terms = Plain()
    terms.expiry = 1.0

    class Call(extend.Product):
        @property
        def strike(self):
            return terms.strike

        def schedule(self, model):
            return extend.Schedule(extend.Spot(terms.expiry), terms.expiry)

        def cashflows(self, spot):
            return dm.positive(spot - self.strike)

    for terms.strike, terms.expiry in (100.0, 1.0), (120.0, 1.0), (120.0, 0.5):
        found = dm.price(black_scholes(), Call(), key=0)
        assert_agrees(found, call(terms.strike, expiry=terms.expiry), cap=0.005)
    terms.strike, terms.expiry = 100.0, 1.0
    with reusing_programs():
        assert_agrees(dm.price(black_scholes(), Call(), key=0), 10.450584, cap=0.005)


def test_a_local_vol_function():
    level = Plain()
    model = dm.LocalVol(100, lambda spot, time: level.vol, 0.05)
    for level.vol in 0.2, 0.3:
        found = dm.price(model, dm.European(100, 1), key=0, max_step=1)
        assert_agrees(found, call(100, vol=level.vol), cap=0.005)


def test_a_users_model_and_sampler():
    state = Plain()

    class Cash(extend.Model):
        observables = (extend.Spot, extend.Deflator)
        schemes = ("exact",)

        def discretise(self, requests, stepping):
            def run(coefficients, z):
                return [state.spot + z[:1, 0], jnp.ones((1, 1))]

            return extend.Simulation(stepping.grid([1.0]), 1, (), run)

    class Fixed(extend.Sampler):
        def layout(self, paths):
            return extend.Layout(paths, 1)

        def draw(self, key, space, block):
            return extend.Draws(jnp.full((1, *block.shape), state.draw))

    for state.spot, state.draw in (10.0, 1.0), (20.0, 1.0), (20.0, 2.0):
        found = dm.price(Cash(), dm.European(0, 1), key=0, paths=2, sampler=Fixed(), max_step=1)
        assert found.value == state.spot + state.draw


def test_a_rule_for_the_derivative_alone():
    slope = Plain()

    def value(spot):
        @jax.custom_jvp
        def same(x):
            return x

        same.defjvp(lambda x, dx: (x[0], slope.value * dx[0]))
        payoff = dm.Payoff(lambda s: same(s[0]), [1])
        return dm.greeks(black_scholes(spot=spot, vol=0), payoff, **SMALL).value.spot

    for slope.value in 1.0, 2.0:
        assert value(100.0) == pytest.approx(slope.value)


def uses(a):
    """Each place that takes a function, with lambdas that are new and close over ``a``."""
    model, option = black_scholes(), dm.European(100, 1)
    steps = SMALL | {"max_step": 1}

    def density():
        def log_density(p, z):
            return jax.scipy.stats.norm.logpdf(z, p, 1 + a[0]).sum()

        return dm.Density(lambda p, x: p + (1 + a[0]) * x, log_density, 0.0)

    def build(p):
        return dm.LocalVol(100, lambda s, t: p * a[0], 0.05)

    put = dm.European(110, 1, "put")
    return {
        "payoff": lambda: dm.greeks(model, dm.Payoff(lambda s: a @ s, [1]), **SMALL).value.spot,
        "expectation": lambda: dm.expectation(lambda z: a @ z, 1, **SMALL).value,
        "sde": lambda: (
            dm.greeks(
                dm.SDE(lambda x, t: a[0], lambda x, t: a[0] * x, 100.0), option, **steps
            ).value.x0
        ),
        "hjm": lambda: dm.greeks(
            hjm(vols=lambda t, fixing, f: a[0] * f), dm.Caplet(0.04, 1), **steps
        ).value.forwards[2],
        "control": lambda: (
            dm.price(
                model,
                option,
                controls=dm.Control(lambda z: z[0] + a[0] * z[0] ** 3, lambda m: 0 * m.spot),
                **SMALL,
            ).value
        ),
        "density": lambda: (
            dm.price(model, option, key=0, paths=64, sampler=dm.LSIS(density())).value
        ),
        "basis": lambda: dm.fit_exercise(
            model, dm.Bermudan(put, [0.5], basis=lambda x: a[0] * x[0] ** np.arange(4)), key=0
        ).policy.rules.coefficients.sum(),
        "calibration": lambda: dm.calibrate(
            build, [option], [10.0], start=1.0, regularise=lambda p: 0 * p * a, **steps
        ).values[0],
    }


@pytest.mark.parametrize("name", uses(None))
def test_a_lambda_written_again_compiles_nothing_even_with_new_arrays(name):
    first = uses(jnp.array([0.2]))[name]()
    arrays = jnp.array([0.2]), jnp.array([0.3])
    with reusing_programs():
        again, other = (uses(a)[name]() for a in arrays)
    assert first == again != other


@pytest.mark.parametrize("in_a_class", [False, True])
def test_derivatives_reach_what_the_code_closes_over(in_a_class):
    def value(strike, pays=dm.positive):
        class Call(extend.Product):
            def schedule(self, model):
                return extend.Schedule(extend.Spot(1.0), 1.0)

            def cashflows(self, spot):
                return pays(spot - strike)

        product = Call() if in_a_class else dm.Payoff(lambda s: pays(s[0] - strike), [1])
        return dm.price(black_scholes(), product, key=0).value

    # A result lies on every device, which a closure must cope with.
    strike = 100 + 0 * value(100.0)
    for slope in jax.grad(value), jax.jit(jax.grad(value)), jax.grad(jax.jit(value)):
        assert slope(strike) == pytest.approx(float(jax.grad(call)(100.0)), rel=1e-3)
    with pytest.warns(dm.DiffmcWarning, match="raw comparison"):
        jax.grad(value)(100.0, lambda x: 1.0 * (x > 0))


def test_what_is_returned_holds_the_users_own_functions():
    from tests.stored.samples import log_density, problem, shifted

    sampler = dm.fit(dm.LSIS(dm.Density(shifted, log_density, 0.0)), *problem(), key=0)
    assert pickle.loads(pickle.dumps(sampler)).proposal.sample.unwrap() is shifted


def test_an_exercise_policy_is_fitted_to_the_product_as_it_is_now():
    terms = Plain()

    class Put(dm.European):
        def cashflows(self, observed):
            return dm.positive(terms.strike - observed[0])

    def price(product):
        return dm.price(black_scholes(), dm.Bermudan(product, [0.25, 0.5, 0.75]), key=0).value

    for terms.strike in 100.0, 130.0:
        expected = price(dm.European(terms.strike, 1, "put"))
        assert price(Put(100, 1, "put")) == pytest.approx(float(expected), rel=1e-9)


def test_a_payoff_with_a_closure_and_a_module_under_a_model_that_does_not_count_its_assets():
    class Terms(eqx.Module):
        strike: jax.Array

        def pay(self, level):
            return level - self.strike

    class Still(extend.Model):
        spot: jax.Array = extend.number(ranks=(1,))
        observables = (extend.Spot, extend.Deflator)
        schemes = ("exact",)

        def discretise(self, requests, stepping):
            def run(spot, z):
                return [spot[None, None], jnp.ones((1, 1))]

            return extend.Simulation(stepping.grid([1.0]), 1, self.spot, run)

    weights = jnp.array([0.25, 0.75])
    payoff = dm.Payoff(lambda s, p: p.pay(s[0] @ weights), [1], params=Terms(jnp.array(90.0)))
    np.testing.assert_allclose(dm.greeks(Still([100, 100]), payoff, **SMALL).value.spot, weights)
