import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import diffmc as dm
from experiments.composing import quantos
from tests.helpers import (
    assert_agrees,
    black_scholes,
    heston,
    merton,
    reference_prices,
    two_assets,
)


def test_reference_prices():
    for _, model, product, expected in quantos(reference_prices("quanto")["cases"]):
        assert_agrees(dm.price(model, product, key=0), expected, cap=5e-4 * expected)


@pytest.mark.quick
def test_greeks_of_a_digital_and_a_call_equal_those_of_the_formulae():
    def exact(model):
        asset = model.model
        carry = asset.rate - asset.dividend - model.correlation * model.fx_vol * asset.vol
        terms = {"spot": asset.spot, "vol": asset.vol, "strike": 110, "expiry": 3}
        terms |= {"rate": model.rate, "dividend": model.rate - carry}
        return jnp.stack([100 * dm.analytic.digital(**terms), dm.analytic.black_scholes(**terms)])

    model = dm.Quanto(black_scholes(vol=0.4), 0.01, 0.3, -0.8)
    products = [dm.Portfolio([dm.Digital(110, 3)], [100]), dm.European(110, 3)]
    risk = dm.greeks(model, products, key=0)
    expected = np.stack(jax.tree.leaves(jax.jacrev(exact)(model)), 1)
    assert_agrees(risk._flat, expected, cap=0.005 * abs(expected) + 1e-3, bias=1e-8)


def test_a_heston_asset_against_quantlibs_finite_differences():
    today = ql.Settings.instance().evaluationDate

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.HestonProcess(curve(0.01), curve(0), spot, 0.04, 1.5, 0.04, 0.5, -0.7)
    fx_vol = ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual365Fixed())
    helper = ql.FdmQuantoHelper(*(curve(x).currentLink() for x in (0.01, 0.03)), fx_vol, 0.5, 1)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 730)
    )
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), helper, 50, 200, 60))
    model = dm.Quanto(heston(vol_of_vol=0.5), 0.01, 0.25, 0.5)
    found = dm.price(model, [dm.European(100, 2, smooth=x) for x in (False, True)], key=0)
    assert_agrees(found, option.NPV(), cap=0.02, bias=0.015)


@pytest.mark.exhaustive
def test_jumps_and_changing_vols_get_the_drift_of_the_diffusion_alone():
    fx_vol = dm.VolCurve([0.5, 2], [0.3, np.sqrt((0.09 * 0.5 + 0.01 * 1.5) / 2)])
    calls = [dm.European(100, 2, smooth=x) for x in (False, True)]
    found = dm.price(dm.Quanto(merton(), 0.05, fx_vol, 0.6), calls, key=0)
    alike = merton(dividend=0.6 * 0.2 * (0.3 * 0.5 + 0.1 * 1.5) / 2)
    assert_agrees(found, dm.closed_form(alike, calls), cap=0.02)

    vol = dm.VolCurve([1, 2], [0.4, np.sqrt((0.16 + 0.01) / 2)])
    found = dm.price(dm.Quanto(black_scholes(vol=vol), 0.05, fx_vol, 0.6), calls, key=0)
    drift = 0.6 * (0.4 * 0.3 * 0.5 + 0.4 * 0.1 * 0.5 + 0.1 * 0.1) / 2
    assert_agrees(found, dm.closed_form(black_scholes(vol=vol, dividend=drift), calls), cap=0.01)


@pytest.mark.parametrize(
    "assets",
    [two_assets(), dm.Assets([black_scholes(), black_scholes(spot=95, vol=0.3)], 0.5)],
    ids=["vector", "joined"],
)
def test_several_assets_each_get_their_own_drift(assets):
    model = dm.Quanto(assets, 0.02, [0.1, 0.3], [0.5, -0.7])
    found = dm.price(model, [dm.European(0, 4, asset=i) for i in range(2)], key=0)
    drifts = 0.03 - np.array([0.5 * 0.1 * 0.2, -0.7 * 0.3 * 0.3])
    assert_agrees(found, np.array([100, 95]) * np.exp(4 * drifts), cap=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((black_scholes(), 0, 0.1, 1.2), "correlation must be"),
        ((black_scholes(), 0, [0.1, 0.2], 0), "one for each asset"),
        ((heston(rho=-1), 0, 0.1, 0.3), "wholly correlated"),
        ((dm.European(1, 1), 0, 0.1, 0), "model of assets"),
        ((dm.SDE(lambda x, t: x, lambda x, t: x, [1, 1]), 0, 0.1, 0), "in its own drift"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dm.Quanto(*arguments)
