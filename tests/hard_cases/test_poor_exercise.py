"""An exercise policy must not lose to holding on, and must say when it may be poor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import diffmc as dm
from experiments import lattice
from tests.helpers import assert_agrees, gbm_diffusion, gbm_drift, heston, merton

POOR, EX_DIVIDEND = "exercise policy may lose", "ex-dividend date"


def evenly(count, expiry=1):
    return expiry * np.arange(1, count + 1) / count


def assert_price_and_delta(risk, price, delta, cap):
    assert_agrees(risk.price, price, cap=cap * price, bias=0.003 * price)
    found = risk.value.spot, risk.stderr.spot
    assert_agrees(found, delta, cap=cap * abs(delta), bias=0.015 * abs(delta))


def test_a_long_call_with_no_dividend_is_worth_the_european():
    option = dm.Bermudan(dm.European(290, 5), evenly(250, 5))
    for vol, price in (0.4, 127.72), (0.25, 91.31):
        risk = dm.greeks(dm.BlackScholes(322, vol, 0.01), option, key=0)
        delta = jax.grad(
            lambda spot, vol=vol: dm.analytic.black_scholes(
                spot=spot, strike=290, expiry=5, vol=vol, rate=0.01
            )
        )(322.0)
        assert_agrees(risk.price, price, cap=0.3, bias=0.005)
        assert_agrees((risk.value.spot, risk.stderr.spot), delta, cap=0.001)


def test_the_delta_of_a_call_on_a_high_yield_on_every_key():
    assert lattice.bermudan("call", 100, 100, 0.2, -0.005, 0.15, 10, 10)[1] == pytest.approx(
        0.2283, abs=2e-4
    )
    model = dm.BlackScholes(100, 0.2, -0.005, 0.15)
    for key in range(5):
        risk = dm.greeks(model, dm.Bermudan(dm.European(100, 10), evenly(10, 10)), key=key)
        found = risk.value.spot, risk.stderr.spot
        assert_agrees(found, 0.2283, cap=0.001, bias=0.015 * 0.2283, errors=0)


def test_puts_far_from_the_usual_against_a_lattice():
    # Spot, vol, rate and dividend. The second has two boundaries, and the third is never exercised.
    markets = [(70, 1.2, 0.9, 0), (80, 0.3, -0.05, -0.3), (50, 2.5, 0, 0), (100, 0.1, 0.3, 0.1)]
    option = dm.Bermudan(dm.European(100, 1, "put"), evenly(100))
    for key, (spot, *rest) in enumerate(markets):
        risk = dm.greeks(dm.BlackScholes(spot, *rest), option, key=key)
        assert_price_and_delta(risk, *lattice.bermudan("put", spot, 100, *rest, 1, 100), cap=0.01)


HELD = {
    "merton": (merton(vol=0.4, rate=0.0), dm.European(80, 3)),
    "heston": (heston(v0=0.16, theta=0.16, rate=0.0), dm.European(130, 3, "put")),
    "rainbow": (dm.BlackScholes([100, 90], [0.5, 0.3], 0.01), dm.Rainbow(80, 3, "max")),
    "sde": (
        dm.SDE(gbm_drift, gbm_diffusion, 100.0, {"rate": 0.0, "vol": 0.4}, rate=0.0),
        dm.European(80, 3),
    ),
}


@pytest.mark.exhaustive_for("merton", "heston", "rainbow")
@pytest.mark.parametrize("name", HELD)
def test_no_model_makes_a_policy_lose_to_holding_on(name):
    model, product = HELD[name]
    option = dm.Bermudan(product, evenly(96, 3), pilot=2**15)
    found = dm.price(model, [option, product], key=0)
    held = float(found.value[1])
    if name == "sde":  # its drift is not known, so only the regression keeps it waiting
        assert_agrees((found.value[0], found.stderr[0]), held, cap=0.003 * held, errors=3)
    else:
        assert found.value[0] == pytest.approx(held, rel=1e-9)


def test_a_put_under_heston_against_finite_differences():
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.08, 0)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.HestonProcess(rate, dividend, spot, 0.04, 1.5, 0.04, 0.5, -0.7)
    exercise = ql.BermudanExercise([today + 10 * i for i in range(1, 74)])
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 105), exercise)
    put.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), 292, 300, 60))
    option = dm.Bermudan(dm.European(105, 2, "put"), evenly(73, 2))
    risk = dm.greeks(heston(vol_of_vol=0.5, rate=0.08), option, key=0)
    assert_price_and_delta(risk, put.NPV(), put.delta(), cap=0.005)


def test_exercise_on_an_ex_date_warns_and_just_before_it_is_right():
    def model(cash):
        return dm.BlackScholes(2900, 0.2, 0, discrete_dividends=dm.Dividends([27 / 365], cash))

    def call(*dates):
        return dm.Bermudan(dm.European(2800, 28 / 365), dates)

    with pytest.warns(dm.DiffmcWarning, match=EX_DIVIDEND):
        assert_agrees(dm.price(model(40), call(27 / 365), key=0), 97.85, cap=0.05, bias=0.01)
    with pytest.warns(dm.DiffmcWarning, match=EX_DIVIDEND):
        dm.fit_exercise(model(40), call(27 / 365), key=0)
    assert not dm.price(model(0), call(27 / 365), key=0).doubtful
    before = dm.price(model(40), call(27 / 365 - 1e-6, 27 / 365), key=0)
    assert_agrees(before, 124.30, cap=0.05, bias=0.01)


@pytest.mark.parametrize(
    ("product", "warns"),
    [
        (dm.Basket(0, 1, [1, -1]), True),
        (dm.Basket(0, 1, [-1, 1]), False),
        (dm.Basket(0, 1, [-1, 1], "put"), True),
        (dm.Basket(100, 1, [0.5, 0.5], "put"), False),
        (dm.Rainbow(100, 1, "min"), True),
        (dm.Rainbow(100, 1, "min", "put"), False),
    ],
)
def test_an_ex_date_is_doubted_only_if_the_drop_costs_the_holder(product, warns):
    model = dm.BlackScholes([100, 100], 0.2, 0, discrete_dividends=dm.Dividends([0.5], [[2, 0]]))
    assert dm.Bermudan(product, [0.5])._doubts(model) == warns * dm.Doubt.EX_DIVIDEND


def scaled_powers(x):
    return x[0] ** jnp.arange(4)


def test_a_basis_warns_where_it_is_poor_and_not_where_it_serves():
    option = dm.Bermudan(dm.European(40, 1, "put"), evenly(50), basis=scaled_powers, pilot=2**14)
    exact = lattice.bermudan("put", 36, 40, 0.2, 0.06, 0, 1, 50)[0]
    found = dm.price(dm.BlackScholes(36, 0.2, 0.06), option, key=0)
    assert_agrees(found, exact, cap=0.005, bias=0.003 * exact)
    constant = dm.Bermudan(option.product, option.dates, basis=lambda x: jnp.ones(1), pilot=2**14)
    with pytest.warns(dm.DiffmcWarning, match=POOR):
        kept = dm.fit_exercise(dm.BlackScholes(36, 0.2, 0.06), constant, key=0)
    with pytest.warns(dm.DiffmcWarning, match=POOR):
        assert dm.price(dm.BlackScholes(36, 0.2, 0.06), kept, key=0).value < 0.99 * exact


def test_a_pilot_with_few_paths_that_pay_warns():
    option = dm.Bermudan(dm.European(40, 1, "put"), evenly(10), pilot=1024)
    dm.fit_exercise(dm.BlackScholes(36, 0.2, 0.06), option, key=0)
    with pytest.warns(dm.DiffmcWarning, match=POOR):
        dm.fit_exercise(dm.BlackScholes(55, 0.2, 0.06), option, key=0)
    # With no interest to earn, waiting is known to be best.
    dm.fit_exercise(dm.BlackScholes(55, 0.2, 0.0), option, key=0)
