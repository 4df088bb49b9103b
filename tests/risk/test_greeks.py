import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from diffmc.sampling.random import as_key, normals, stream_key
from tests.helpers import assert_agrees, assert_trees_close, black_scholes, libor, sample_mean

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("rates", [8, 30])
def test_errors_are_those_of_each_paths_own_gradient(rates):
    model, products = libor(rates), [dm.Swaption(0.045, 1, 2), dm.Cap(0.045, 0.5, 2)]
    risk = dm.greeks(model, products, key=4, paths=700, sampler=dm.Plain(), terms=True)
    dim = dm.integrand(model, products).dim
    z = normals(stream_key(as_key(4), 0), jnp.arange(700, dtype=jnp.uint32), dim).T
    one = jax.jacrev(lambda m, p, z: dm.integrand(m, p)(z), (0, 1))
    each = jax.jit(jax.vmap(one, (None, None, 0)))(model, products, z)
    means, errors = zip(*map(sample_mean, jax.tree.leaves(each)), strict=True)
    assert_trees_close((risk.value, risk.terms.value), means)
    assert_trees_close((risk.stderr, risk.terms.stderr), errors)


def test_strike_sensitivity_is_minus_the_digital():
    risk = dm.greeks(black_scholes(), dm.European(100, 1), key=0, terms=True)
    assert_agrees((risk.terms.value.strike, risk.terms.stderr.strike), -0.532325, cap=0.002)
    low, high = risk.interval(0.9999)
    assert low.spot < 0.636831 < high.spot
    assert "terms.strike" in str(risk)


def test_greeks_compose_with_jit_and_vmap():
    def delta(spot):
        return dm.greeks(black_scholes(spot=spot), dm.European(100, 1), key=0).value.spot

    spots = jnp.array([90.0, 110])
    assert_trees_close(jax.jit(jax.vmap(delta))(spots), jnp.array([delta(s) for s in spots]))


def test_a_non_finite_derivative_of_a_finite_price_warns():
    root = dm.Payoff(lambda s: jnp.sqrt(jnp.maximum(s[0] - 100, 0)), [1])
    with pytest.warns(dm.DiffmcWarning, match="NaN or infinity"):
        risk = dm.greeks(black_scholes(), root, key=0)
    assert np.isfinite(risk.price.value)
    assert risk.doubtful
    assert not risk.price.doubtful
