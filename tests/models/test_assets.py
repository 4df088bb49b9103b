"""Several models joined, and products on one of several assets."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import diffmc as dm
from tests.helpers import (
    Lognormal,
    assert_agrees,
    black_scholes,
    gbm,
    heston,
    local_vol,
    merton,
    reusing_programs,
    sample_mean,
    two_assets,
)

PAIR = [black_scholes(), black_scholes(spot=95, vol=0.3)]


def margrabe(spots, vols, correlation, expiry):
    deviation = jnp.sqrt((vols @ vols - 2 * correlation * vols.prod()) * expiry)
    return dm.analytic.black_scholes(
        spot=spots[0], strike=spots[1], vol=deviation, expiry=1, rate=0
    )


def stulz(spots, vols, correlation, rate, strike, expiry):
    """A call on the lesser of two assets."""
    root, both = np.sqrt(expiry), np.sqrt(vols @ vols - 2 * correlation * vols.prod())
    d = (np.log(spots / strike) + (rate - vols**2 / 2) * expiry) / (vols * root)
    lower = (np.log(spots[::-1] / spots) - both**2 * expiry / 2) / (both * root)

    def chance(x, y, rho):
        return multivariate_normal.cdf([x, y], cov=[[1, rho], [rho, 1]], abseps=1e-9, releps=1e-9)

    rho = (correlation * vols[::-1] - vols) / both
    assets = sum(spots[i] * chance(d[i] + vols[i] * root, lower[i], rho[i]) for i in range(2))
    return assets - strike * np.exp(-rate * expiry) * chance(*d, correlation)


@pytest.mark.quick
def test_margrabe_with_its_greeks_and_stulz():
    products = [dm.Basket(0, 2, [1, -1]), dm.Rainbow(90, 2, "min")]
    risk = dm.greeks(dm.Assets(PAIR, -0.4), products, key=0)
    spots, vols = np.array([100.0, 95]), np.array([0.2, 0.3])
    exchange, slopes = jax.value_and_grad(margrabe, (0, 1, 2))(spots, vols, -0.4, 2)
    assert_agrees(risk.price, [exchange, stulz(spots, vols, -0.4, 0.05, 90, 2)], cap=0.01)
    assert risk.labels == (
        *(f"models[{i}].{name}" for i in range(2) for name in ("spot", "vol", "dividend")),
        *("correlation", "rate"),
    )
    found = risk._flat.value[0], risk._flat.stderr[0]
    picked = np.array([0, 3, 1, 4, 6, 7])
    assert_agrees(tuple(x[picked] for x in found), np.hstack([*slopes, 0]), cap=0.1, bias=1e-9)


@pytest.mark.parametrize(
    "kind", ["joined", "vector", pytest.param("sde", marks=pytest.mark.exhaustive)]
)
def test_each_product_of_one_asset_has_its_price_alone(kind):
    models = {
        "joined": dm.Assets(PAIR, 0.8),
        "vector": two_assets(correlation=0.8),
        "sde": dm.Assets([gbm(), PAIR[1]], 0.8),
    }
    market, dates = {"spot": 95, "vol": 0.3, "rate": 0.05}, [0.5, 1]
    terms = market | {"strike": 100, "expiry": 1}
    cases = [
        (dm.European(100, 1, asset=1), dm.analytic.black_scholes(**terms)),
        (dm.Digital(100, 1, smooth=True, asset=1), dm.analytic.digital(**terms)),
        (dm.ForwardStart(100 / 95, 0, 1, asset=1), dm.analytic.black_scholes(**terms)),
        (
            dm.Asian(100, dates, average="geometric", asset=1),
            dm.analytic.geometric_asian(**market, strike=100, fixings=dates),
        ),
        (
            dm.Barrier(100, 1, 85, "down-and-out", asset=1),
            dm.analytic.barrier(**terms, barrier=85, knock="down-and-out"),
        ),
        (
            dm.DoubleBarrier(100, 1, 70, 140, asset=1),
            dm.analytic.double_barrier(**terms, lower=70, upper=140),
        ),
        (dm.Lookback(100, 1, asset=1), dm.analytic.lookback(**terms)),
    ]
    products, expected = zip(*cases, strict=True)
    assert_agrees(dm.price(models[kind], products, key=0), expected, cap=0.03)


def test_models_of_different_kinds_keep_their_own_laws():
    paid = dm.Dividends([0.4], proportional=0.05)
    models = [
        heston(vol_of_vol=0.8),
        merton(rate=0.03),
        black_scholes(rate=0.03, vol=dm.VolCurve([0.3, 1], [0.3, 0.2]), discrete_dividends=paid),
        local_vol(),
    ]
    calls = [dm.European(100, 1, asset=i) for i in range(4)]
    found = dm.price(dm.Assets(models, 0.7), calls, key=0, max_step=1 / 16)
    call = dm.European(100, 1)
    alone = [*models[:2], black_scholes(rate=0.03, spot=95), black_scholes(rate=0.03, vol=0.21)]
    assert_agrees(found, [dm.closed_form(x, call) for x in alone], cap=0.04, bias=0.015)


def test_a_variance_is_tied_to_other_assets_through_its_own_spot():
    model = dm.Assets([heston(rho=-0.7), heston(rho=0.4), black_scholes(rate=0.03)], 0.6)
    settings = {"key": 0, "paths": 2**15, "observe": ["spot", "variance"]}
    spots, variances = dm.simulate(model, [1e-3], **settings)
    found = np.corrcoef(np.c_[spots[:, 0], variances[:, 0]].T)
    loadings = np.vstack([np.eye(3), [[-0.7, 0, 0], [0, 0.4, 0]]])
    expected = loadings @ (0.6 + 0.4 * np.eye(3)) @ loadings.T
    np.testing.assert_allclose(found, expected + np.diag(1 - expected.diagonal()), atol=0.02)


@pytest.mark.exhaustive
def test_variance_greeks_of_correlated_hestons_that_reach_zero():
    """Their likelihood ratios must allow for the other asset's normals."""
    one = dm.Heston(100, 0.03, 0.8, 0.05, 0.9, -0.8, 0.01)
    model, spread = dm.Assets([one, one], 0.9), dm.Basket(0, 1, [1, -1])
    settings = {"max_step": 0.25, "sampler": dm.Sobol(), "paths": 2**18}
    risk = dm.greeks(model, spread, key=0, **settings)
    for name, step, cap in [("v0", 0.003, 0.6), ("vol_of_vol", 0.06, 0.05)]:
        ends = (dataclasses.replace(one, **{name: getattr(one, name) + x}) for x in (step, -step))
        models = [dm.Assets([end, one], 0.9) for end in ends]
        up, down = (
            np.array([dm.price(x, spread, key=key, **settings).value for key in range(8)])
            for x in models
        )
        slope, error = sample_mean((up - down) / (2 * step))
        found = getattr(risk.value.models[0], name), getattr(risk.stderr.models[0], name)
        assert_agrees(found, slope, reference_error=error, cap=cap)


def test_a_bermudan_on_one_of_them_has_its_price_alone():
    dates = [0.25, 0.5, 0.75]
    alone = dm.price(PAIR[1], dm.Bermudan(dm.European(100, 1, "put"), dates), key=0)
    option = dm.Bermudan(dm.European(100, 1, "put", asset=1), dates)
    found = dm.price(dm.Assets(PAIR, 0.5), option, key=0)
    assert_agrees(found, alone.value, reference_error=alone.stderr, cap=0.02)


def test_a_seasoned_contract_reads_its_own_column():
    history = pd.DataFrame({"a": [100, 80], "b": [50, 60]}, ["2026-01-05", "2026-01-06"])
    fixings = ["2026-01-05", "2026-01-06", "2026-02-01"]
    left = dm.as_of(dm.Asian(55, fixings, asset=1), "2026-01-07", history)
    assert left.asset == 1
    np.testing.assert_array_equal(left.past, [50, 60])
    with pytest.raises(ValueError, match="a column for each"):
        dm.as_of(dm.Asian(55, fixings, asset=1), "2026-01-07", history["a"])


class AveragesApart(dm.extend.Product):
    continuous_derivatives = 2

    def schedule(self, model):
        return dm.extend.Schedule([dm.extend.LogAverage(1, asset=i) for i in range(2)], 1)

    def cashflows(self, observed):
        return (observed[0] - observed[1]) ** 2


@pytest.mark.parametrize("model", [dm.Assets(PAIR, 0.5), two_assets()], ids=["joined", "vector"])
@pytest.mark.exhaustive_for("vector")
def test_continuous_averages_of_two_assets_have_their_covariance(model):
    mean = np.log(100 / 95) + (0.3**2 - 0.2**2) / 4
    expected = np.exp(-0.05) * (mean**2 + (0.04 + 0.09 - 0.06) / 3)
    assert_agrees(dm.price(model, AveragesApart(), key=0), expected, cap=2e-5)


def test_a_users_step_joins_and_new_dates_compile_nothing():
    def value(expiry, knot):
        curve = dm.Curve([knot, 3], [0.05, 0.05])
        model = dm.Assets([Lognormal(100, 0.2, curve), dm.BlackScholes(95, 0.3, curve)], 0.5)
        return dm.price(model, dm.Basket(0, expiry, [1, -1]), key=0)

    value(1, 0.5)
    with reusing_programs():
        found = value(1.5, 0.7)
    assert_agrees(found, margrabe(np.array([100, 95]), np.array([0.2, 0.3]), 0.5, 1.5), cap=0.01)


def test_labels_align_the_correlation_and_the_products():
    models = {"a": PAIR[0], "b": PAIR[1], "c": PAIR[0]}
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    frame = pd.DataFrame(matrix, list("abc"), list("abc")).loc[list("cab"), list("bca")]
    model = dm.Assets(models, frame)
    np.testing.assert_array_equal(model.correlation, matrix)
    assert dataclasses.replace(model, correlation=0.2)._labels == tuple("abc")
    basket = dm.Basket(0, 0, pd.Series({"b": 1, "c": 0, "a": 0}))
    assert dm.price(dm.Quanto(model, 0, 0.1, 0), basket, key=0).value == 95


def turning(x, t):
    return jnp.array([[x[0], x[1]], [0, 1]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dm.Assets([*PAIR, PAIR[0]], -0.6), "least eigenvalue of correlation"),
        (lambda: dm.Assets(PAIR, np.eye(3)), "2 × 2 matrix"),
        (lambda: dm.Assets([PAIR[0], heston()], 0), r"rates must agree; got 0.05 .* 0.03 in"),
        (lambda: dm.Assets([PAIR[0], two_assets()], 0), r"models\[1\] must have one asset"),
        (lambda: dm.Assets([PAIR[0], dm.HullWhite(0.05, 0, 0)], 0), "model of assets"),
        (lambda: dm.Assets([], 0), "from 1 to 64"),
        (
            lambda: dm.Assets(
                [PAIR[0], dm.SDE(lambda x, t: x, turning, [1, 1], asset=0)], 0, rate=0
            ),
            "Brownian motion of its own",
        ),
        (lambda: dm.price(dm.Assets(PAIR, 0), dm.European(1, 1), key=0), "asset="),
        (lambda: dm.price(dm.Assets(PAIR, 0), dm.European(1, 1, asset=2), key=0), "0 to 1"),
        (
            lambda: dm.price(dm.Assets(PAIR, 0).models[0], dm.European(1, 1), key=0),
            "holds the rate",
        ),
        (lambda: dm.European(1, 1, asset=-1), "asset must be"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_traced_rates_that_differ_are_not_taken_for_one():
    @jax.jit
    def rate(first, second):
        return dm.Assets([black_scholes(rate=first), black_scholes(rate=second)], 0).rate

    assert rate(0.01, 0.01) == 0.01
    assert np.isnan(rate(0.01, 0.02))


@pytest.mark.quick
def test_the_correlation_of_a_lone_asset_is_checked_like_any_other():
    for correlation in 0.3, [[1.0]]:
        assert dm.Assets([black_scholes()], correlation).assets == 1
    for correlation, message in (5.0, "between −1 and 1"), ([[0.5]], "1 on the diagonal"):
        with pytest.raises(ValueError, match=message):
            dm.Assets([black_scholes()], correlation)
