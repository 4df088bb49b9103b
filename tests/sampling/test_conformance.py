"""What every sampler must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import BASE, assert_agrees, assert_trees_close, black_scholes

SAMPLERS = [dm.Plain(), dm.Antithetic()]

FIXINGS = [0.2, 0.5, 1.0]
OPTION = dm.Asian(105, FIXINGS, average="geometric")

pytestmark = pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda s: type(s).__name__)


def exact(inputs):
    return dm.analytic.geometric_asian(**inputs, strike=105, fixings=FIXINGS)


def test_price_and_greeks_are_unbiased_with_honest_errors(sampler):
    def run(key):
        risk = dm.greeks(black_scholes(), OPTION, key=key, paths=4096, sampler=sampler)
        pairs = (risk.price.value, risk.value.vol), (risk.price.stderr, risk.stderr.vol)
        return jnp.array(pairs)

    values, errors = np.moveaxis(jax.lax.map(run, jnp.arange(400)), 1, 0)
    expected = np.array([exact(BASE), jax.grad(exact)(BASE)["vol"]])
    spread = values.std(0, ddof=1)
    assert_agrees((values.mean(0), spread / 20), expected, cap=0.003 * expected)
    np.testing.assert_allclose(np.sqrt((errors**2).mean(0)), spread, rtol=0.15)


def test_chunk_size_changes_a_result_only_by_rounding(sampler):
    results = [
        dm.price(black_scholes(), OPTION, key=1, paths=1001, sampler=sampler, chunk_size=size)
        for size in (1, 77, 4096)
    ]
    assert results[0].paths >= 1001
    for other in results[1:]:
        assert_trees_close(other, results[0])


def test_grad_of_price_equals_greeks(sampler):
    settings = {"key": 2, "paths": 5000, "sampler": sampler}
    gradient = jax.grad(lambda m: dm.price(m, OPTION, **settings).value)(black_scholes())
    assert_trees_close(gradient, dm.greeks(black_scholes(), OPTION, **settings).value)


def test_expectation_of_an_array(sampler):
    estimate = dm.expectation(lambda z: jnp.exp(jnp.outer(z, z) / 8), 2, key=3, sampler=sampler)
    same, other = (1 - 2 / 8) ** -0.5, (1 - 1 / 64) ** -0.5
    assert_agrees(estimate, np.array([[same, other], [other, same]]), cap=0.003)
