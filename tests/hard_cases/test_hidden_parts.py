"""Regressions must see all that bears on an asset: in a model's parts, and in its other assets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from diffmc.core.arrays import with_paths
from diffmc.core.stepping import Stepping
from tests.helpers import black_scholes

DATES = np.array([0.5, 1.0])
RATE = dm.HullWhite(0.03, 0.1, 0.02)


def with_a_clock(speed, asset=0):
    """Its hidden entry is ``speed`` times the time."""
    return dm.SDE(
        lambda x, t: jnp.array([0.05 * x[0], speed]),
        lambda x, t: jnp.array([[0.2 * x[0]], [0.0]]),
        x0=[100, 0],
        asset=asset,
        rate=0.05,
    )


class SpotAndClock(dm.extend.SteppedModel):
    rate: float = dm.extend.number()
    assets = 2

    def start(self):
        return jnp.array([100.0, 0.0])

    def step(self, state, z, time, dt):
        return state + jnp.array([20 * jnp.sqrt(dt) * z[0], dt])


def quanto(model, rate=0.05):
    return dm.Quanto(model, rate, 0.1, 0)


def state_of(model, asset=None):
    """On the path whose normals are all 1."""
    requests = model._hidden_state(DATES, asset)
    assert all(map(model._shows, requests))

    def shown():
        simulation = model.discretise(requests, Stepping(model.schemes[0], 0.5))
        z = jnp.ones((simulation.grid.steps, simulation.factors, 1))
        return simulation.run(with_paths(simulation.coefficients), z)

    return np.array(jax.jit(shown)())[..., 0]


def test_each_asset_shows_its_own_hidden_entries():
    model = dm.Assets([black_scholes(), with_a_clock(1.0), quanto(with_a_clock(2.0))], 0.3)
    np.testing.assert_allclose(state_of(model), [DATES, 2 * DATES])
    seen = [[x.asset for x in model._hidden_state(DATES, asset)] for asset in range(3)]
    assert seen == [[], [1], [2]]


def test_a_foreign_rate_is_seen_once_and_before_the_hidden_entries():
    abroad = dm.Assets([black_scholes(), quanto(with_a_clock(1.0))], 0.3, rate=RATE)
    (bond, clock), (factor, same) = state_of(abroad), state_of(quanto(abroad))
    np.testing.assert_allclose([clock, same], [DATES, DATES])
    # A bond's logarithm falls with the factor, by its duration; the rest is a small convexity.
    duration = -np.expm1(-0.1) / 0.1
    np.testing.assert_allclose(-np.log(bond), 0.03 + duration * factor, atol=5e-4)


@pytest.mark.parametrize("stepped", [False, True])
def test_one_of_a_users_assets_may_depend_on_the_others(stepped):
    model = SpotAndClock(0.05) if stepped else with_a_clock(1.0, asset=None)
    np.testing.assert_allclose(state_of(model, asset=0)[-1], DATES)
    assert not model._hidden_state(DATES, None)  # the spots are then the whole state


def test_a_policy_is_the_same_whether_the_model_or_the_product_picks_the_asset():
    def price(of_model, of_product):
        model = dm.SDE(
            lambda x, t: jnp.array([0.08 * x[0], 0.0]),
            lambda x, t: jnp.array([x[0] * (0.25 + 0.2 * jnp.tanh(x[1])), 2.0]),
            [100.0, 0.0],
            rate=0.08,
            asset=of_model,
        )
        put = dm.Bermudan(dm.European(110, 2, "put", asset=of_product), [0.5, 1, 1.5])
        return dm.price(model, put, key=0, max_step=1 / 16).value

    np.testing.assert_allclose(price(None, 0), price(0, None), rtol=1e-4)
