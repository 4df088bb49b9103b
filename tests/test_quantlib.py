"""Products, formulae and a calibration against QuantLib, which needs no reference data."""

import itertools

import numpy as np
import pytest
import QuantLib as ql

import diffmc as dm
from tests.helpers import assert_agrees

TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual360()
KINDS = {"call": ql.Option.Call, "put": ql.Option.Put}
KNOCKS = {
    "down-and-in": (ql.Barrier.DownIn, 80),
    "down-and-out": (ql.Barrier.DownOut, 80),
    "up-and-in": (ql.Barrier.UpIn, 135),
    "up-and-out": (ql.Barrier.UpOut, 135),
}
MARKETS = [
    ({"spot": 100, "vol": 0.25, "rate": 0.05, "dividend": 0.02}, 0.5),
    ({"spot": 100, "vol": 0.45, "rate": 0.01, "dividend": 0.04}, 3),
]


@pytest.fixture(autouse=True)
def today():
    ql.Settings.instance().evaluationDate = TODAY


def curves(*rates):
    return [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)) for rate in rates]


def process(spot, vol, rate, dividend):
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS))
    return ql.BlackScholesMertonProcess(ql.makeQuoteHandle(spot), *curves(dividend, rate), vols)


def at(expiry):
    return ql.EuropeanExercise(TODAY + round(360 * expiry))


def value(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def one_asset(market, expiry):
    """Each product, its formula, its terms, and QuantLib's price."""
    law = process(**market)
    for kind, sign in KINDS.items():
        terms, payoff = (
            {"strike": 105, "expiry": expiry, "kind": kind},
            ql.PlainVanillaPayoff(sign, 105),
        )
        vanilla = ql.AnalyticEuropeanEngine(law)
        theirs = value(ql.VanillaOption(payoff, at(expiry)), vanilla)
        yield dm.European, dm.analytic.black_scholes, terms, theirs
        digitals = ql.CashOrNothingPayoff(sign, 105, 1), ql.AssetOrNothingPayoff(sign, 105)
        for pays, digital in zip(("cash", "asset"), digitals, strict=True):
            theirs = value(ql.VanillaOption(digital, at(expiry)), vanilla)
            yield dm.Digital, dm.analytic.digital, terms | {"pays": pays}, theirs
        for knock, (way, level) in KNOCKS.items():
            option = ql.BarrierOption(way, level, 2, payoff, at(expiry))
            own = terms | {"barrier": level, "knock": knock, "rebate": 2}
            yield dm.Barrier, dm.analytic.barrier, own, value(option, ql.AnalyticBarrierEngine(law))
        option = ql.ContinuousFixedLookbackOption(100, payoff, at(expiry))
        theirs = value(option, ql.AnalyticContinuousFixedLookbackEngine(law))
        yield dm.Lookback, dm.analytic.lookback, terms, theirs
        option = ql.ContinuousFloatingLookbackOption(100, ql.FloatingTypePayoff(sign), at(expiry))
        theirs = value(option, ql.AnalyticContinuousFloatingLookbackEngine(law))
        yield dm.Lookback, dm.analytic.lookback, terms | {"strike": None}, theirs


def test_vanillas_digitals_barriers_and_lookbacks_by_formula_and_by_simulation():
    for market, expiry in MARKETS:
        kinds, formulae, terms, theirs = zip(*one_asset(market, expiry), strict=True)
        ours = [formula(**market, **own) for formula, own in zip(formulae, terms, strict=True)]
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)
        products = [kind(**own) for kind, own in zip(kinds, terms, strict=True)]
        found = dm.price(dm.BlackScholes(**market), products, key=0, paths=2**17)
        assert_agrees(found, theirs, cap=0.005 * np.array(theirs))


def test_arithmetic_asians_against_chois_quadrature():
    for (market, expiry), kind in itertools.product(MARKETS, KINDS):
        fixings = expiry * np.arange(1, 7) / 6
        days, payoff = [at(x).lastDate() for x in fixings], ql.PlainVanillaPayoff(KINDS[kind], 105)
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, days, payoff, at(expiry))
        theirs = value(option, ql.ChoiAsianEngine(process(**market), 15))
        found = dm.price(dm.BlackScholes(**market), dm.Asian(105, fixings, kind), key=0)
        assert_agrees(found, theirs, cap=0.001 * theirs)


def test_rainbows_and_spreads_of_two_assets():
    laws = process(100, 0.2, 0.03, 0.01), process(90, 0.5, 0.03, 0.04)
    model = dm.BlackScholes([100, 90], [0.2, 0.5], 0.03, [0.01, 0.04], correlation=-0.4)
    products, theirs = [], []
    for kind, sign in KINDS.items():
        for on, payoff in ("max", ql.MaxBasketPayoff), ("min", ql.MinBasketPayoff):
            option = ql.BasketOption(payoff(ql.PlainVanillaPayoff(sign, 95)), at(2))
            products.append(dm.Rainbow(95, 2, on, kind))
            theirs.append(value(option, ql.StulzEngine(*laws, -0.4)))
        option = ql.BasketOption(ql.SpreadBasketPayoff(ql.PlainVanillaPayoff(sign, 0)), at(2))
        products.append(dm.Basket(0, 2, [1, -1], kind))
        theirs.append(value(option, ql.KirkEngine(*laws, -0.4)))  # exact at a strike of zero
    assert_agrees(dm.price(model, products, key=0), theirs, cap=0.002 * np.array(theirs))


def test_a_calibration_finds_the_heston_model_behind_quantlibs_prices():
    truth = {"v0": 0.09, "kappa": 0.8, "theta": 0.05, "vol_of_vol": 0.9, "rho": -0.6}
    law = ql.HestonProcess(*curves(0.03, 0), ql.makeQuoteHandle(100), *truth.values())
    engine = ql.AnalyticHestonEngine(ql.HestonModel(law), 1e-10, 10**5)
    terms = list(itertools.product((70, 90, 100, 115, 140), (0.25, 1, 5)))
    payoffs = ((ql.PlainVanillaPayoff(ql.Option.Call, strike), at(end)) for strike, end in terms)
    prices = [value(ql.VanillaOption(*own), engine) for own in payoffs]
    start, calls = dm.Heston(100, 0.04, 2, 0.04, 0.4, 0, 0.03), [dm.European(*x) for x in terms]
    fit = dm.calibrate(start, calls, prices, free=list(truth), pricer="closed_form")
    assert {name: getattr(fit.model, name) for name in truth} == pytest.approx(truth, rel=1e-4)
