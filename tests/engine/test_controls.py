import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from experiments.peers import quantlib_heston_fourier
from tests.helpers import BASE, assert_agrees, assert_trees_close, black_scholes, heston, hjm

FIXINGS = [0.25, 0.5, 0.75, 1]
ASIAN = dm.Asian(100, FIXINGS)


@pytest.fixture(scope="module")
def reference():
    return dm.greeks(black_scholes(), ASIAN, key=99, paths=2**21)


@pytest.mark.parametrize(
    ("controls", "sampler", "cap"),
    [
        ([dm.Underlying(), dm.European(100, 1), dm.Digital(100, 0.5)], dm.Plain(), 0.017),
        (dm.Asian(100, FIXINGS, average="geometric"), dm.Plain(), 0.0012),
        ([dm.Twin(), dm.Twin(), dm.Underlying(0)], dm.Antithetic(), 0.0012),
        (dm.Twin(), dm.LSIS(), 0.001),
        (dm.Twin(), dm.Sobol(), 0.0002),
        (dm.Control(lambda z: z.sum(), 0), dm.Plain(), 0.024),
    ],
    ids=["several", "geometric", "degenerate", "lsis", "sobol", "function"],
)
def test_prices_and_greeks_stay_unbiased(reference, controls, sampler, cap):
    risk = dm.greeks(black_scholes(), ASIAN, key=0, sampler=sampler, controls=controls)
    assert_agrees(
        risk.price, reference.price.value, cap=cap, reference_error=reference.price.stderr
    )
    for name in "spot", "vol", "rate":
        found, error, expected, its_error = (
            getattr(x, name) for x in (risk.value, risk.stderr, reference.value, reference.stderr)
        )
        assert_agrees((found, error), expected, cap=0.01 * expected, reference_error=its_error)


def test_a_users_control_reaches_the_greeks_only_if_its_value_is_a_function(reference):
    geometric = dm.Asian(100, FIXINGS, average="geometric")

    def value(m):
        market = {name: getattr(m, name) for name in ("spot", "vol", "rate", "dividend")}
        return dm.analytic.geometric_asian(**market, strike=100, fixings=FIXINGS)

    settings = {"key": 0, "sampler": dm.Plain()}
    plain, fixed, moving = (
        dm.greeks(black_scholes(), ASIAN, controls=control, **settings)
        for control in (None, *(dm.Control(geometric, v) for v in (value(black_scholes()), value)))
    )
    assert_trees_close(fixed.value, plain.value)
    assert_trees_close(fixed.price, moving.price)
    assert moving.stderr.vol < plain.stderr.vol / 10
    gradient = jax.grad(
        lambda m: dm.price(m, ASIAN, controls=dm.Control(geometric, value), **settings).value
    )(black_scholes())
    assert_trees_close(gradient, moving.value)


def test_a_black_scholes_twin_for_heston():
    model, call = heston(vol_of_vol=0.15), dm.European(100, 1)
    settings = {"key": 0, "sampler": dm.Plain()}
    plain, twin = (dm.greeks(model, call, controls=c, **settings) for c in (None, dm.Twin()))
    assert_agrees(twin.price, quantlib_heston_fourier(model, call), cap=plain.price.stderr / 4)
    found = twin.value.spot, twin.stderr.spot
    assert_agrees(
        found, plain.value.spot, cap=plain.stderr.spot / 2, reference_error=plain.stderr.spot
    )


def test_a_bond_for_hjm_and_a_list_of_products():
    products = [dm.Cap(0.03, 0.5, 3), dm.Caplet(0.045, 2)]
    exact = dm.price(hjm(), products, key=1, paths=2**18, max_step=0.5)
    plain, controlled = (
        dm.price(hjm(), products, key=0, sampler=dm.Plain(), controls=control, max_step=0.5)
        for control in (None, dm.Underlying())
    )
    caps = plain.stderr * np.array([0.3, 0.7])
    assert_agrees(controlled, exact.value, cap=caps, reference_error=exact.stderr)


def test_seasoned_asians_with_the_geometric_control():
    option = dm.Asian(100, FIXINGS, past=[90, 120], payment=1.2)
    plain, controlled = (
        dm.greeks(black_scholes(), option, key=0, controls=c) for c in (None, dm.Twin())
    )
    for pick in lambda r: (r.price.value, r.price.stderr), lambda r: (r.value.spot, r.stderr.spot):
        assert_agrees(pick(controlled), pick(plain)[0], cap=1e-3, reference_error=pick(plain)[1])


def test_expectation_with_a_control():
    control = dm.Control(lambda z: z[0] + z[0] ** 2 / 4, 0.25)
    estimate = dm.expectation(
        lambda z: jnp.exp(z[0] / 2), 1, key=0, sampler=dm.Plain(), controls=control
    )
    assert_agrees(estimate, np.exp(1 / 8), cap=3e-4)


def test_a_perfect_control_gives_its_closed_form():
    call = dm.European(100, 1)
    estimate = dm.price(black_scholes(), call, key=0, controls=call)
    assert float(estimate) == pytest.approx(
        float(dm.analytic.black_scholes(**BASE, strike=100, expiry=1)), rel=1e-10
    )
