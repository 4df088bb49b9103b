"""What every sampler must do."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import BASE, assert_agrees, assert_trees_close, black_scholes

SAMPLERS = {
    "plain": dm.Plain(),
    "antithetic": dm.Antithetic(),
    "stratified": dm.Stratified([[1, 1, 1], [1, 0, -1]], (6, 3)),
    "tilt": dm.Tilt(0.3),
    "sobol": dm.Sobol(),
    "lsis": dm.LSIS("shift_scale", stratify="drift", strata=20),
    "mixture": dm.LSIS("mixture"),
    "ghs": dm.GHS(stratify="eigenvector", strata=7),
    "robbins_monro": dm.RobbinsMonro(),
    "auto": dm.Auto(),
}

FIXINGS = [0.2, 0.5, 1.0]
OPTION = dm.Asian(105, FIXINGS, average="geometric")


@pytest.fixture(params=SAMPLERS)
def sampler(request):
    return dm.fit(SAMPLERS[request.param], black_scholes(), OPTION, key=0)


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
        for size in (5, 300)
    ]
    assert results[0].paths >= 1001
    for other in results[1:]:
        assert_trees_close(other, results[0])


@pytest.mark.parametrize("name", SAMPLERS)
def test_grad_of_price_under_jit_equals_greeks_with_the_fitted_sampler(name):
    def value(model):
        return dm.price(model, OPTION, key=0, paths=4096, sampler=SAMPLERS[name]).value

    fitted = pickle.loads(pickle.dumps(dm.fit(SAMPLERS[name], black_scholes(), OPTION, key=0)))
    risk = dm.greeks(black_scholes(), OPTION, key=0, paths=4096, sampler=fitted)
    assert_trees_close(jax.jit(jax.grad(value))(black_scholes()), risk.value, rtol=1e-5)


def test_expectation_of_an_array(sampler):
    def f(z):
        return jnp.exp(jnp.outer(z[:2], z[1:]) / 20) * (z.sum() > 0)

    same, other = (1 - 2 / 20) ** -0.5 / 2, (1 - 1 / 400) ** -0.5 / 2
    estimate = dm.expectation(f, 3, key=3, sampler=sampler)
    assert_agrees(estimate, np.array([[other, other], [same, other]]), cap=0.01)


@pytest.mark.parametrize("name", ["stratified", "tilt", "sobol", "ghs"])
def test_expiry_today(name):
    sampler = dm.Stratified() if name == "stratified" else SAMPLERS[name]
    estimate = dm.price(black_scholes(), dm.European(90, 0), key=0, sampler=sampler)
    assert (estimate.value, estimate.stderr) == (10, 0)
