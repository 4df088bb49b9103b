"""Asset models whose rate is a ``HullWhite``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from experiments.composing import hybrids
from tests.helpers import (
    assert_agrees,
    black_scholes,
    heston,
    local_vol,
    merton,
    reference_prices,
    sample_mean,
    two_assets,
)

RATE = dm.HullWhite(0.03, 0.1, 0.03)
TWO_FACTORS = dm.HullWhite(0.03, [0.5, 0.0], [0.03, 0.015], correlation=-0.6)


def added_variance(rate, vol, correlations, expiry):
    """To that of the forward, by the midpoint rule."""
    left = expiry * (np.arange(4000)[:, None] + 0.5) / 4000
    reversion = jnp.atleast_1d(rate.reversion) + 1e-9
    bond = -rate.vol * jnp.expm1(-reversion * left) / reversion
    own = (bond**2).sum(1) + (
        0 if rate.correlation is None else 2 * rate.correlation * bond.prod(1)
    )
    return expiry * (own + 2 * vol * (bond * correlations).sum(1)).mean()


def forward_vol(rate, vol, correlations, expiry):
    return jnp.sqrt(vol**2 + added_variance(rate, vol, np.array(correlations), expiry) / expiry)


@pytest.mark.parametrize("kind", ["black-scholes", "heston"])
@pytest.mark.exhaustive_for("heston")
def test_reference_prices(kind):
    rows = [x for x in reference_prices("equity_hull_white")["cases"] if x["model"] == kind]
    for _, model, option, expected in hybrids(rows):
        found = dm.price(model, option, key=0, paths=2**18 if kind == "heston" else None)
        assert_agrees(found, expected, cap=0.002 * expected)


def test_greeks_with_two_factors_equal_those_of_the_formula():
    def exact(model):
        added = added_variance(model.rate, model.vol, model.rate_correlation, 8)
        terms = {"spot": model.spot, "rate": model.rate.rate, "dividend": model.dividend}
        terms |= {"vol": jnp.sqrt(model.vol**2 + added / 8), "strike": 120, "expiry": 8}
        return jnp.stack([dm.analytic.black_scholes(**terms), dm.analytic.digital(**terms)])

    rate = dm.HullWhite(0.03, [0.5, 0.02], [0.03, 0.015], correlation=-0.6)
    model = black_scholes(rate=rate, rate_correlation=[0.3, -0.5])
    risk = dm.greeks(model, [dm.European(120, 8), dm.Digital(120, 8)], key=0)
    expected = np.hstack([x.reshape(2, -1) for x in jax.tree.leaves(jax.jacrev(exact)(model))])
    assert_agrees(risk.price, exact(model), cap=0.01)
    assert_agrees(risk._flat, expected, cap=0.03 * abs(expected) + 0.01, bias=1e-6)


@pytest.mark.parametrize("name", ["merton", "local_vol", "euler", "quanto"])
@pytest.mark.exhaustive_for("local_vol", "euler")
def test_other_models_add_the_same_variance(name):
    carry, calls = {"rate": RATE, "rate_correlation": 0.5}, [dm.European(110, 5)]
    vol, settings = forward_vol(RATE, 0.2, [0.5], 5), {}
    expected = black_scholes(rate=0.03, vol=vol)
    if name == "merton":
        model, expected = merton(**carry), merton(rate=0.03, vol=vol)
        calls.append(dm.European(110, 5, smooth=True))
    elif name == "local_vol":
        model, settings = dm.LocalVol(100, lambda s, t: 0.2, **carry), {"max_step": 1}
    elif name == "euler":
        model, settings = black_scholes(**carry), {"scheme": "euler", "max_step": 0.05}
    else:  # the random rate only discounts, which moves the forward by its covariance
        model = dm.Quanto(black_scholes(rate=0.03), fx_vol=0, correlation=0, **carry)
        covariance = (added_variance(RATE, 0.2, 0.5, 5) - added_variance(RATE, 0.2, 0, 5)) / 2
        expected = black_scholes(rate=0.03, dividend=covariance / 5)
    found = dm.price(model, calls, key=0, **settings)
    assert_agrees(found, dm.closed_form(expected, calls), cap=0.03, bias=0.04 * (name == "euler"))


@pytest.mark.parametrize("name", ["vector", "joined"])
@pytest.mark.exhaustive_for("vector")
def test_several_assets_share_one_rate_and_keep_their_correlation(name):
    correlations = [[0.4, -0.3], [-0.5, 0.6]]
    if name == "vector":
        model = two_assets(rate=TWO_FACTORS, rate_correlation=correlations, correlation=0.3)
    else:
        each = zip([100, 95], [0.2, 0.3], correlations, strict=True)
        each = [dm.BlackScholes(s, v, TWO_FACTORS, rate_correlation=c) for s, v, c in each]
        model = dm.Assets(each, 0.3)
    products = [
        dm.European(100, 6, asset=0),
        dm.European(100, 6, asset=1),
        dm.Basket(0, 6, [1, -1]),
    ]
    vols = [forward_vol(TWO_FACTORS, *x, 6) for x in zip([0.2, 0.3], correlations, strict=True)]
    expected = dm.analytic.black_scholes(
        spot=[100, 95, 100],
        strike=[100, 100, 95],
        vol=[*vols, np.sqrt(0.04 + 0.09 - 2 * 0.3 * 0.06)],
        rate=[0.03, 0.03, 0],
        expiry=6,
    )
    assert_agrees(dm.price(model, products, key=0), expected, cap=0.05)
    assert dm.integrand(model, products).dim == 2 + 4


@pytest.mark.quick
def test_the_variance_is_independent_of_the_rate_and_the_deflated_asset_is_a_martingale():
    model = heston(rate=RATE, rate_correlation=0.6)
    settings = {"key": 0, "paths": 2**15, "observe": ["spot", "variance", "deflator"]}
    spots, variances, deflators = dm.simulate(model, [1e-3, 4], max_step=0.5, **settings)
    found = np.corrcoef([spots[:, 0], variances[:, 0], -np.log(deflators[:, 0])])
    # Over a short time, a Brownian motion and its integral have a correlation of √3/2.
    expected = [-0.7, 0.6 * np.sqrt(3) / 2, 0]
    np.testing.assert_allclose(found[np.triu_indices(3, 1)], expected, atol=0.02)
    assert_agrees(sample_mean(spots * deflators), 100, cap=0.25)


def test_a_barrier_under_a_rate_with_no_vol_has_its_formula():
    model = black_scholes(rate=dm.HullWhite(0.05, 0.1, 0), rate_correlation=0.7)
    terms = {"strike": 100, "expiry": 1, "barrier": 90, "knock": "down-and-out", "rebate": 3}
    expected = dm.analytic.barrier(spot=100, vol=0.2, rate=0.05, **terms)
    assert_agrees(dm.price(model, dm.Barrier(**terms), key=0, paths=2**18), expected, cap=0.01)


@pytest.mark.exhaustive
def test_a_bermudan_sees_the_rate():
    model = black_scholes(rate=RATE, rate_correlation=0.5)
    put = dm.Bermudan(dm.European(110, 3, "put"), [1, 2])
    low, high = dm.price(model, put, key=0), dm.upper_bound(model, put, key=0)
    assert_agrees(low, high.value, reference_error=high.stderr, cap=0.02, bias=0.003 * low.value)


def test_products_on_rates_run_on_a_hybrid():
    products = [dm.Caplet(0.03, 2), dm.Swaption(0.03, 2, 3)]
    found = dm.price(black_scholes(rate=RATE, rate_correlation=0.5), products, key=0)
    assert_agrees(found, dm.closed_form(RATE, products), cap=1e-4)


def test_a_surface_that_is_no_longer_repriced_warns():
    with pytest.warns(dm.DiffmcWarning, match="does not reprice the surface"):
        local_vol(rate=RATE, rate_correlation=0.5)
    local_vol(rate=dm.HullWhite(0.03, 0.1, 0.005))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: black_scholes(rate_correlation=0.3), "needs a random rate"),
        (lambda: heston(rate=RATE, rate_correlation=0.8), "impossible"),
        (lambda: black_scholes(rate=TWO_FACTORS, rate_correlation=0.6), "impossible"),
        (lambda: two_assets(rate=RATE, rate_correlation=[0.8, -0.8]), "impossible"),
        (
            lambda: dm.Assets(
                [black_scholes(rate=RATE, rate_correlation=x) for x in (0.8, 0)], 0.7
            ),
            "impossible",
        ),
        (lambda: black_scholes(rate=RATE, rate_correlation=[0.1, 0.2]), "shapes"),
        (lambda: dm.closed_form(black_scholes(rate=RATE), dm.European(1, 1)), "random rate"),
        (lambda: black_scholes(dividend=RATE), "dividend must be"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
