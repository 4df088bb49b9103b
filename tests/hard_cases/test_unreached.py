"""Means and derivatives that depend on where no path went."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import assert_agrees, black_scholes, heston, merton

LONG = [dm.European(100, 30), dm.European(100, 30, "put")]


def silent_misses(estimate, exact, keys):
    with warnings.catch_warnings(action="ignore"):
        runs = [estimate(key) for key in range(keys)]
    errors = np.array([abs(run.value - exact) / run.stderr for run in runs])
    large = np.array([abs(run.value - exact) > 0.005 * abs(exact) for run in runs])
    doubtful = np.array([run.doubtful for run in runs])
    return ((errors > 4) & large & ~doubtful).sum(0).tolist(), doubtful.mean(0)


@pytest.mark.parametrize("vol", [0.6, 0.3, 0.45, 1.0, 2.0])
def test_every_key_that_misses_a_volatile_call_warns_and_the_put_stays_quiet(vol):
    model = dm.BlackScholes(100, vol, 0.03)
    products = [*LONG, dm.Portfolio(LONG)]
    call, put = dm.closed_form(model, LONG)
    exact = np.array([call, put, call + put])
    misses, warned = silent_misses(lambda key: dm.price(model, products, key=key), exact, 100)
    assert misses == [0, 0, 0]
    assert warned[1] == 0


def test_the_warning_names_a_remedy_that_works():
    model = dm.BlackScholes(100, 0.6, 0.03)
    with pytest.warns(dm.DiffmcWarning, match="none of the 65,536 paths went.*importance"):
        dm.price(model, LONG[0], key=21)
    assert_agrees(dm.price(model, LONG[0], key=21, sampler=dm.Tilt(3.3)), 93.764, cap=0.1)


@pytest.mark.parametrize("name", ["power", "function", "jumps", "heston", "third asset"])
def test_other_ways_to_miss_a_mean(name):
    if name == "power":
        problem, exact = (black_scholes(spot=1), dm.Payoff(lambda s: s[0] ** 16, [1])), np.exp(5.55)
    elif name == "third asset":
        model = dm.BlackScholes([100] * 4, [0.1, 0.1, 0.8, 0.1], 0.03, correlation=0.5)
        problem, exact = (model, dm.Basket(0, 30, [1, 1, 1, 1])), 400
    elif name != "function":
        jumpy = merton(jump_intensity=0.1, jump_log_mean=1, jump_log_std=0.3)
        problem = jumpy if name == "jumps" else heston(v0=0.4, theta=0.4, rho=0), LONG[0]
        exact = dm.closed_form(*problem)

    def estimate(key):
        if name == "function":
            return dm.expectation(lambda z: jnp.exp(z.sum() - 5), 10, key=key, paths=2**14)
        return dm.price(*problem, key=key, paths=2**14, max_step=1 if name == "heston" else None)

    assert silent_misses(estimate, 1.0 if name == "function" else exact, 60)[0] == 0


def test_a_greek_of_an_event_that_no_path_met_has_no_known_error():
    sure = dm.Payoff(lambda s: dm.indicator(s[0] - 20), [1])
    with pytest.warns(dm.DiffmcWarning, match="nothing paid"):
        risk = dm.greeks(black_scholes(), [sure, dm.European(100, 1)], key=0)
    assert risk.value.spot[0] == 0
    assert np.isinf(risk.stderr.spot).tolist() == [True, False]
    assert np.isfinite(risk.stderr.rate).all()
    assert not risk.price.doubtful.any()


def test_so_have_a_far_gamma_and_a_far_rebate_but_true_zeros_are_exact():
    with pytest.warns(dm.DiffmcWarning, match="nothing paid"):
        gamma = dm.hessian(black_scholes(), [dm.European(k, 1) for k in (0, 10)], wrt="spot", key=0)
    assert gamma.stderr.ravel().tolist() == [0, np.inf]
    far = dm.Barrier(100, 1, 5, "down-and-out", monitoring=[0.5, 1])
    with pytest.warns(dm.DiffmcWarning):
        risk = dm.greeks(black_scholes(), far, key=0, terms=True)
    assert risk.terms.stderr.rebate == np.inf
    model = black_scholes(rate=dm.Curve([1, 2], [0.05, 0.05]))
    risk = dm.greeks(model, dm.Autocallable(100, [0.5, 1], 0.05), key=0, terms=True)
    assert risk.stderr.rate.rates[1] == risk.terms.stderr.knock_in == 0
