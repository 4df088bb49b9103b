"""Seasoned contracts, dividends, several assets, and notes."""

import jax
import numpy as np
import pytest
import QuantLib as ql

import diffmc as dm
from tests.helpers import BASE, assert_agrees, black_scholes, reference_prices, two_assets

TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual360()


def test_weighted_asians_and_their_geometric_control():
    terms = {"strike": 100, "fixings": [0.3, 0.7, 1], "past": [90, 96], "payment": 1.5}
    terms |= {"weights": [1, 0.5, 2, 0, 3]}
    exact = dm.analytic.geometric_asian(**BASE, **terms)
    assert_agrees(
        dm.price(black_scholes(), dm.Asian(**terms, average="geometric"), key=0), exact, cap=2e-3
    )
    certain = dm.Asian(**terms | {"strike": 10})  # its effective strike is below zero
    forward = 2 * np.exp(0.015) + 3 * np.exp(0.05)
    risk = dm.greeks(black_scholes(), certain, key=0, controls=dm.Twin())
    assert_agrees(risk.price, np.exp(-0.075) * ((138 + 100 * forward) / 6.5 - 10), cap=2e-3)
    assert_agrees((risk.value.spot, risk.stderr.spot), np.exp(-0.075) * forward / 6.5, cap=1e-4)


def test_forward_starts_see_the_forward_vol():
    model = dm.BlackScholes(100, dm.VolCurve([0.5, 1.5], [0.3, 0.25]), 0.05, 0.02)
    market = BASE | {"vol": np.sqrt(1.5 * 0.25**2 - 0.5 * 0.3**2), "dividend": 0.02}
    exact = np.exp(-0.01) * dm.analytic.black_scholes(**market, strike=110, expiry=1, kind="put")
    assert_agrees(dm.price(model, dm.ForwardStart(1.1, 0.5, 1.5, "put"), key=0), exact, cap=5e-3)


def test_cash_dividends_against_quantlibs_lattice():
    ql.Settings.instance().evaluationDate = TODAY
    flat = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, DAYS)) for r in (0.0, 0.05)]
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, DAYS))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), *flat, vol)
    paid = ql.DividendVector([TODAY + 90, TODAY + 270], [3, 4])
    payoff, expiry = ql.PlainVanillaPayoff(ql.Option.Call, 95), ql.EuropeanExercise(TODAY + 360)
    call = ql.VanillaOption(payoff, expiry)
    barrier = ql.BarrierOption(ql.Barrier.DownOut, 88, 0, payoff, expiry)
    call.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, 400, 800))
    barrier.setPricingEngine(ql.FdBlackScholesBarrierEngine(process, paid, 400, 800))

    model = black_scholes(discrete_dividends=dm.Dividends([0.25, 0.75, 2], cash=[3, 4, 5]))
    options = [dm.European(95, 1), dm.Barrier(95, 1, 88, "down-and-out")]
    risk = dm.greeks(model, options, key=0, paths=2**18)
    assert_agrees(risk.price, [call.NPV(), barrier.NPV()], cap=5e-3, bias=2e-3)
    assert_agrees(
        (risk.value.spot, risk.stderr.spot), [call.delta(), barrier.delta()], cap=1e-3, bias=1e-3
    )


def test_a_proportional_dividend_counts_from_its_own_date():
    model = two_assets(discrete_dividends=dm.Dividends([0.5], proportional=[[0.1, 0]]))
    options = [dm.Basket(90, expiry, [1, 0]) for expiry in (0.49, 0.5)]
    exact = dm.analytic.black_scholes(**BASE | {"spot": [100, 90]}, strike=90, expiry=[0.49, 0.5])
    assert_agrees(dm.price(model, options, key=0), exact, cap=3e-3)


@pytest.mark.filterwarnings("ignore:.*the tail is heavy")  # of one row's option in another's market
@pytest.mark.parametrize("name", ["basket_spread", "basket_max_min"])
def test_reference_baskets(name):
    by_size = {}
    for row in reference_prices(name):
        terms = row["strike"], row["maturity"], row["weights"] or row["payoff"], row["kind"]
        option = (dm.Basket if row["weights"] else dm.Rainbow)(*terms)
        by_size.setdefault(len(row["spots"]), []).append((row, option))
    for pairs in by_size.values():
        for i, (row, _) in enumerate(pairs):
            model = dm.BlackScholes(
                row["spots"], row["vols"], row["rate"], row["dividends"], row["correlation"]
            )
            found = dm.price(model, [option for _, option in pairs], key=i)
            reference = {"reference_error": row.get("check_se", 0), "bias": 1e-4}
            assert_agrees((found.value[i], found.stderr[i]), row["check"], cap=0.03, **reference)


def test_a_correlation_of_one_is_priced_and_an_impossible_one_refused():
    exact = dm.analytic.black(forward=100, strike=95, expiry=1, vol=np.array([0.1, 0.5]))
    for correlation, value in zip([1, -1], exact, strict=True):
        model = two_assets(correlation=correlation)
        assert_agrees(dm.price(model, dm.Basket(0, 1, [1, -1]), key=0), value, cap=3e-3)
    impossible = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    with pytest.raises(ValueError, match=r"least eigenvalue of correlation = -0\.8"):
        dm.BlackScholes([1, 1, 1], 0.2, 0, correlation=impossible)
    traced = jax.jit(
        lambda c: dm.price(two_assets(correlation=c), dm.Rainbow(90, 1, "max"), key=0, paths=64)
    )
    assert np.isnan(traced(np.array([[1, 0.5], [0.4, 1]])).value)


def note(worst, dates, memory, monitoring, triggers):
    """One path's value, straight from the terms."""
    total, owed, knocked = 0.0, 1, (worst[monitoring] < 0.8).any()
    for date, level, trigger in zip(dates, worst, triggers, strict=True):
        paid = 0.04 * (1 + owed * memory) * (level >= 0.78)
        owed = 0 if level >= 0.78 else owed + 1
        total += np.exp(-0.05 * date) * (paid + (level >= trigger))
        if level >= trigger:
            return total
    return total + np.exp(-0.05 * dates[-1]) * (1 - knocked * max(1 - worst[-1] / 0.95, 0))


def test_autocallables_from_the_simulated_spots():
    dates, triggers = np.array([0.5, 1, 1.5, 2]), [1.05, 1, 0.9, 0.78]
    settings = {"key": 0, "paths": 2000, "sampler": dm.Plain()}
    worst = (np.asarray(dm.simulate(two_assets(), dates, **settings)) / [100, 98]).min(2)
    cases = [(True, [3]), (False, [0, 1, 2, 3]), (True, [0, 1])]
    terms = {
        "trigger": triggers,
        "coupon_barrier": 0.78,
        "knock_in": 0.8,
        "strike": 0.95,
        "missed": 1,
    }
    notes = [
        dm.Autocallable([100, 98], dates, 0.04, memory=memory, monitoring=dates[watched], **terms)
        for memory, watched in cases
    ]
    expected = [np.mean([note(path, dates, *case, triggers) for path in worst]) for case in cases]
    np.testing.assert_allclose(
        dm.price(two_assets(), notes, **settings).value, expected, rtol=1e-12
    )


@pytest.mark.quick
@pytest.mark.parametrize("last", [[1, 1 + 1e-7], [1 + 1e-7, 1 + 2e-7], [1 - 1e-10]])
def test_monitoring_dates_that_round_to_expiry_are_one_date(last):
    assert dm.Lookback(None, 1, monitoring=[0.5, *last]).monitoring == (0.5, 1)
