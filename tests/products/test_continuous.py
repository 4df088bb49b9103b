import functools
import itertools

import jax
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import (
    BASE,
    assert_agrees,
    black_scholes,
    heston,
    market_of,
    reference_prices,
)

KNOCKS = ["down-and-out", "down-and-in", "up-and-out", "up-and-in"]


def barrier_terms(row):
    terms = {name: row[name] for name in ("strike", "barrier", "kind", "rebate")}
    return terms | {"expiry": row["maturity"], "knock": row["barrier_type"]}


def lookback_terms(row):
    terms = {"strike": row["strike"], "expiry": row["maturity"], "kind": row["kind"]}
    return terms | {"extreme": row["running_extreme"]}


def digital_terms(row):
    pays = row["payoff"].partition("-")[0]
    return {"strike": row["strike"], "expiry": row["maturity"], "kind": row["kind"], "pays": pays}


def priced_by_market(rows, product):
    """One run for all the rows that share a market's numbers would compile less than one each."""
    products = [product(row) for row in rows]
    for i, row in enumerate(rows):
        estimate = dm.price(dm.BlackScholes(**market_of(row)), products, key=i, paths=2**15)
        yield row, (estimate.value[i], estimate.stderr[i])


@pytest.mark.parametrize(
    ("name", "product", "terms"),
    [("barrier", dm.Barrier, barrier_terms), ("lookback", dm.Lookback, lookback_terms)],
)
def test_reference_prices_by_formula_and_by_simulation(name, product, terms):
    rows = reference_prices(name)
    for row, estimate in priced_by_market(rows, lambda row: product(**terms(row))):
        formula = getattr(dm.analytic, name)(**market_of(row), **terms(row))
        assert formula == pytest.approx(row["check"], abs=1e-9)
        assert_agrees(estimate, row["check"], cap=0.03)


def test_smoothed_digitals_are_exact_under_black_scholes():
    rows = reference_prices("digital")
    for row, (value, _) in priced_by_market(
        rows, lambda r: dm.Digital(**digital_terms(r), smooth=True)
    ):
        assert value * (row["cash"] or 1) == pytest.approx(row["check"], rel=1e-10)


@pytest.mark.parametrize(("rate", "dividend"), [(0.08, 0.03), (-0.03, -0.05)])
def test_all_eight_barriers_with_rebates_have_no_step_bias(rate, dividend):
    market = BASE | {"rate": rate, "dividend": dividend}
    terms = [
        {"strike": strike, "expiry": 2.5, "knock": knock, "kind": kind, "rebate": 7}
        | {"barrier": 90 if knock.startswith("down") else 120}
        for knock, kind, strike in itertools.product(KNOCKS, ["call", "put"], [85, 105, 125])
    ]
    exact = [dm.analytic.barrier(**market, **each) for each in terms]
    estimate = dm.price(dm.BlackScholes(**market), [dm.Barrier(**each) for each in terms], key=0)
    assert_agrees(estimate, exact, cap=0.01, errors=4.5)


def test_a_breach_today_and_a_spot_a_hair_away():
    options = [
        dm.Barrier(100, 1, level, knock, rebate=2)
        for level in (100, 105, 99.999)
        for knock in ("down-and-out", "down-and-in")
    ]
    call, terms = 10.450584, {"strike": 100, "expiry": 1, "barrier": 99.999, "rebate": 2}
    near = [dm.analytic.barrier(**BASE, **terms, knock=knock) for knock in KNOCKS[:2]]
    estimate = dm.price(black_scholes(), options, key=0)
    assert_agrees(estimate, [2, call, 2, call, *near], cap=0.003, bias=1e-6)


def test_curves_put_their_own_times_into_a_bridges_grid():
    model = black_scholes(rate=dm.Curve([0.3, 1], [0.4, 0.05]))
    options = [dm.Barrier(100, 1, 95, "down-and-out", rebate=5), dm.Lookback(None, 1)]
    fine = dm.price(model, options, key=1, max_step=0.05, paths=2**18)
    assert_agrees(
        dm.price(model, options, key=0), fine.value, cap=0.01, reference_error=fine.stderr
    )


@pytest.mark.exhaustive
def test_weak_order_is_a_half_on_the_steps_and_one_with_the_bridge():
    barrier = {"strike": 100, "expiry": 1, "barrier": 92}
    options = [
        option
        for bridge in (False, True)
        for option in (
            dm.Barrier(**barrier, knock="down-and-out", bridge=bridge),
            dm.Lookback(None, 1, bridge=bridge),
        )
    ]
    exact = 2 * [
        dm.analytic.barrier(**BASE, **barrier, knock="down-and-out"),
        dm.analytic.lookback(**BASE, strike=None, expiry=1),
    ]
    settings = {"scheme": "milstein", "refinement": 4, "max_step": 1 / 64, "sampler": dm.Sobol()}
    levels = dm.mlmc_study(
        black_scholes(), options, key=0, max_level=2, paths=2**16, **settings
    ).levels
    assert np.all(levels.stderr[2] < 0.15 * abs(levels.mean[2]))
    orders = np.array([0.5, 0.5, 1, 1])
    np.testing.assert_allclose(levels.alpha, orders, atol=0.15)
    limit = levels.mean.sum(0) + levels.mean[2] / (4**orders - 1)
    assert_agrees((limit, 2 * np.linalg.norm(levels.stderr, axis=0)), exact, cap=0.05)


def test_lookback_formula_holds_as_the_carry_vanishes():
    price = functools.partial(dm.analytic.lookback, spot=100, expiry=1, vol=0.2, rate=0.03)
    for terms in {"strike": None}, {"strike": 105}, {"strike": 90, "kind": "put"}:
        beside = [price(dividend=0.03 + gap, **terms) for gap in (-1e-5, 1e-5)]
        assert price(dividend=0.03, **terms) == pytest.approx(np.mean(beside), abs=1e-7)
        change = jax.grad(lambda q, terms=terms: price(dividend=q, **terms))(0.03)
        assert change == pytest.approx(float(beside[1] - beside[0]) / 2e-5, rel=1e-5)


def test_discrete_lookbacks_from_the_simulated_spots():
    dates, settings = [0.25, 0.5, 0.75], {"key": 0, "paths": 1000, "sampler": dm.Plain()}
    spots = np.asarray(dm.simulate(black_scholes(), [*dates, 1], **settings))
    low, high, final = spots[:, :3].min(1), spots[:, :3].max(1), spots[:, 3]
    payoffs = [final - np.minimum(low, 97), high - final, np.maximum(high, 108) - 105, 95 - low]
    terms = [(None, "call", 97), (None, "put", None), (105, "call", 108), (95, "put", None)]
    options = [dm.Lookback(strike, 1, kind, extreme, dates) for strike, kind, extreme in terms]
    expected = np.exp(-0.05) * np.maximum(payoffs, 0).mean(1)
    np.testing.assert_allclose(dm.price(black_scholes(), options, **settings).value, expected)


def test_continuous_asians():
    geometric = dm.analytic.geometric_asian(
        spot=80, strike=85, expiry=0.25, vol=0.2, rate=0.05, dividend=-0.03, kind="put"
    )
    assert geometric == pytest.approx(4.6922213122, abs=1e-9)  # QuantLib
    model = dm.BlackScholes(2, 0.5, 0.05)
    options = [
        dm.Asian(2, expiry=1),
        dm.Asian(2, expiry=1, average="geometric"),
        dm.Asian(1.9, expiry=1, start=-1, past=1.8),
    ]
    arithmetic = 0.2464156905  # Linetsky (2004)
    geometric = dm.analytic.geometric_asian(spot=2, strike=2, expiry=1, vol=0.5, rate=0.05)
    estimate = dm.price(model, options, key=0, paths=2**18)
    assert_agrees(estimate, [arithmetic, geometric, arithmetic / 2], cap=1e-4)


def test_hestons_bridges_agree_with_dense_monitoring():
    dense, shift = np.arange(513) / 1024, np.exp(0.5826 * 0.2 / 32)  # Broadie, Glasserman and Kou
    model = heston(vol_of_vol=0.1)
    watched = dm.price(
        model, dm.Barrier(100, 0.5, 92 * shift, "down-and-out", monitoring=dense), key=0
    )
    bridged = dm.price(model, dm.Barrier(100, 0.5, 92, "down-and-out"), key=1)
    assert_agrees(bridged, watched.value, cap=0.01, reference_error=watched.stderr, bias=0.01)


def test_splitting_keeps_the_mean_and_cuts_the_variance():
    def both_above(spots):
        return dm.indicator(spots[-1] - 100).prod()

    model = dm.BlackScholes([100, 100], 0.2, 0.02, correlation=0.5)
    options = [dm.Payoff(both_above, [1], splits=count) for count in (1, 16)]
    estimate = dm.price(model, options, key=0, sampler=dm.Plain())
    assert_agrees(estimate, np.exp(-0.02) / 3, cap=[2e-3, 4e-4])  # Sheppard's orthant formula
