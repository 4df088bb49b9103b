import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import diffmc as dm
from tests.helpers import BASE, assert_agrees, black_scholes, reusing_programs

FIXINGS = np.arange(1, 17) / 16


def geometric(strike):
    option = dm.Asian(strike, FIXINGS, average="geometric")
    return option, dm.analytic.geometric_asian(**BASE, strike=strike, fixings=FIXINGS)


def test_it_beats_sobol_by_far_says_why_and_refits_without_compiling():
    option, exact = geometric(105)
    sobol = dm.price(black_scholes(), option, key=0)
    assert_agrees(
        dm.price(black_scholes(), option, key=0, sampler=dm.Auto()), exact, cap=sobol.stderr / 20
    )
    model, option = black_scholes(vol=0.3), geometric(95)[0]
    with reusing_programs():
        fitted = dm.fit(dm.Auto(), model, option, key=1)
    assert "learned rotation" in fitted.choice
    assert f"{fitted.choice}\nexpected variance ratio" in repr(fitted)
    weights = np.arange(16, 0, -1)
    assert abs(fitted.direction @ weights) / np.linalg.norm(weights) > 0.999


@pytest.mark.parametrize(("level", "sides", "cap"), [(0.3, 1, 8e-4), (6, 1, 3e-3), (5, 2, 6e-3)])
@pytest.mark.exhaustive_for("0.3-1-0.0008", "6-1-0.003")
def test_payoffs_without_gradients(level, sides, cap):
    def f(z):
        x = z.sum() / np.sqrt(len(z))
        return (x if sides == 1 else abs(x)) > level

    exact = sides * special.ndtr(-level)
    runs = [dm.expectation(f, 10, key=key, sampler=dm.Auto()) for key in range(100)]
    assert_agrees(dm.merge(runs), exact, cap=cap * exact / 10)


def test_no_product_of_a_list_is_given_up():
    options, exact = zip(*map(geometric, (70, 100, 140)), strict=True)
    plain, auto = (
        dm.price(black_scholes(), options, key=0, sampler=s) for s in (dm.Plain(), dm.Auto())
    )
    assert_agrees(auto, np.array(exact), cap=plain.stderr / 30)


def test_it_can_be_fitted_for_the_greeks():
    option, _ = geometric(120)
    sobol, auto = (
        dm.greeks(black_scholes(), option, key=0, sampler=sampler)
        for sampler in (dm.Sobol(), dm.Auto(greeks=True))
    )
    found = auto.value.spot, auto.stderr.spot
    assert_agrees(
        found, sobol.value.spot, cap=sobol.stderr.spot / 4, reference_error=sobol.stderr.spot
    )


def test_two_thousand_dimensions():
    axis = np.random.default_rng(0).normal(size=2000)
    axis /= np.linalg.norm(axis)
    estimate = dm.expectation(
        lambda z: jnp.maximum(z @ axis, 0), 2000, key=0, paths=2**14, sampler=dm.Auto()
    )
    assert_agrees(estimate, (2 * np.pi) ** -0.5, cap=2e-4)


def test_zero_vol_stays_exact():
    estimate = dm.price(black_scholes(vol=0), geometric(90)[0], key=0, sampler=dm.Auto())
    assert estimate.stderr < 1e-13
    assert estimate.value == pytest.approx(
        np.exp(-0.05) * (100 * np.exp(0.05 * FIXINGS.mean()) - 90)
    )


def test_a_barriers_greeks_are_conditioned_where_the_weights_are_mild():
    option = dm.Barrier(100, 1, 90, "down-and-out", monitoring=[0.25, 0.5, 0.75, 1])
    sobol, auto = (
        dm.greeks(black_scholes(), option, key=0, sampler=s) for s in (dm.Sobol(), dm.Auto())
    )
    found, error = (auto.value.spot, auto.stderr.spot), sobol.stderr.spot
    assert_agrees(found, sobol.value.spot, cap=3 * error, reference_error=error)
