import itertools

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import poisson

import diffmc as dm
from tests.helpers import BASE, JUMPS, reference_prices

TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual360()
NAMES = "v0", "kappa", "theta", "vol_of_vol", "rho"


def test_hestons_reference_prices():
    for kind in "call", "put":
        rows = [row for row in reference_prices("heston") if row["kind"] == kind]
        columns = {
            name: [row[name] for row in rows]
            for name in (*NAMES, "spot", "strike", "rate", "dividend")
        }
        found = dm.analytic.heston(**columns, expiry=[row["maturity"] for row in rows], kind=kind)
        np.testing.assert_allclose(found, [row["check"] for row in rows], atol=1e-7)


def market():
    ql.Settings.instance().evaluationDate = TODAY
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, DAYS)) for r in (0.03, 0.0))
    return *curves, ql.QuoteHandle(ql.SimpleQuote(100))


def quantlibs(engine, strike, days):
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(strike))
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(days)))
    option.setPricingEngine(engine)
    return option.NPV()


def test_heston_across_extreme_parameters():
    cases = list(
        itertools.product(
            [0.01, 0.5],
            [0.1, 15],
            [0.04],
            [0.05, 1, 4],
            [-0.95, 0, 0.8],
            [50, 100, 110, 200],
            [3, 360, 7200],
        )
    )

    def adaptive(case):
        model = ql.HestonModel(ql.HestonProcess(*market(), *case[:5]))
        try:
            return quantlibs(ql.AnalyticHestonEngine(model, 1e-10, 10**5), *case[5:])
        except RuntimeError:  # its own integral has not converged
            return np.nan

    exact = np.array([adaptive(case) for case in cases])
    known = np.isfinite(exact)
    assert known.mean() > 0.9
    *own, strike, days = np.transpose(cases)
    found = dm.analytic.heston(
        **dict(zip(NAMES, own, strict=True)), spot=100, rate=0.03, strike=strike, expiry=days / 360
    )
    np.testing.assert_allclose(found[known], exact[known], rtol=1e-6, atol=1e-6)


def test_bates_against_quantlib():
    own, strikes = (0.04, 1.5, 0.06, 0.8, -0.6), np.array([60, 100, 150])
    engine = ql.BatesEngine(
        ql.BatesModel(ql.BatesProcess(*market(), *own, *JUMPS.values())), 1e-12, 10**6
    )
    for days in 30, 720:
        found = dm.analytic.bates(
            **dict(zip(NAMES, own, strict=True)),
            **JUMPS,
            spot=100,
            rate=0.03,
            strike=strikes,
            expiry=days / 360,
        )
        np.testing.assert_allclose(found, [quantlibs(engine, k, days) for k in strikes], atol=1e-7)


def test_the_limits_are_black_scholes_and_the_payoff():
    still = {
        "v0": 0.04,
        "kappa": 0,
        "theta": 0.1,
        "vol_of_vol": 0,
        "rho": 0.5,
        "spot": 100,
        "rate": 0.05,
    }
    exact = dm.analytic.black_scholes(**BASE, strike=[0, 90], expiry=[[0], [1]])
    np.testing.assert_allclose(
        dm.analytic.heston(**still, strike=[0, 90], expiry=[[0], [1]]), exact, atol=1e-9
    )


def test_jumps_of_nearly_one_size_agree_with_mertons_series():
    vol, intensity, mean, std, expiry, strike = 0.0141, 26.3, 0.171, 0.0031, 0.694, 19.548
    count, growth = np.arange(150), np.exp(mean + std**2 / 2)
    puts = dm.analytic.black(
        forward=100 * growth**count * np.exp(-intensity * expiry * (growth - 1)),
        strike=strike,
        expiry=vol**2 * expiry + count * std**2,
        vol=1,
        kind="put",
    )
    model = dm.Merton(100, vol, 0, intensity, mean, std)
    found = dm.closed_form(model, dm.European(strike, expiry, "put"))
    assert found == pytest.approx(float(poisson.pmf(count, intensity * expiry) @ puts), rel=1e-5)
