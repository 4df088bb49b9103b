import numpy as np
import pytest

import diffmc as dm
from experiments.lattice import bermudan
from tests.helpers import BASE, assert_agrees, black_scholes, reference_prices, two_assets

exhaustive = pytest.mark.exhaustive


def reference(number):
    row = reference_prices("american")["cases"][number]
    option = dm.European(row["strike"], row["maturity"], row["kind"])
    if "v0" in row:
        names = ["spot", "v0", "kappa", "theta", "vol_of_vol", "rho", "rate", "dividend"]
        return row, dm.Heston(**{name: row[name] for name in names}), option
    drops = dm.Dividends([row["ex_date"]], row["cash_dividend"]) if "ex_date" in row else None
    market = {name: row[name] for name in ("spot", "vol", "rate", "dividend")}
    return row, dm.BlackScholes(**market, discrete_dividends=drops), option


def cases(*usual):
    return [pytest.param(i, marks=() if i in usual else exhaustive) for i in range(9)]


def within(found, expected, share):
    """The target, with a standard error that is a small part of it."""
    size = share * abs(expected)
    assert_agrees(found, expected, cap=size / 2, bias=size, errors=0)


@pytest.mark.parametrize("number", cases(1, 7))
def test_reference_prices_and_deltas(number):
    row, model, option = reference(number)
    found = dm.greeks(model, dm.American(option), key=number, paths=2**20)
    within(found.price, row["check"], 0.002)
    within((found.value.spot, found.stderr.spot), row["delta"], 0.01)


@pytest.mark.parametrize("number", cases(1))
def test_reference_gammas(number):
    row, model, option = reference(number)
    found = dm.hessian(model, dm.American(option), wrt="spot", key=number, paths=2**19)
    within(found, row["gamma"], 0.03)


def test_a_bermudans_second_derivatives_count_the_boundarys_move():
    row, model, option = reference(9)
    put = dm.Bermudan(option, np.arange(1, 11) / 10)
    found = dm.hessian(model, put, wrt=["spot", "vol"], key=0, paths=2**23)
    for place, name in [((0, 0), "gamma"), ((1, 1), "volga")]:
        within((found.value[place], found.stderr[place]), row[name], 0.03)
    assert_agrees((found.value[0, 1], found.stderr[0, 1]), row["vanna"], cap=0.005, bias=0.003)

    along = dm.hessian(model, put, wrt=["spot", "vol"], along=[1, 0.02], key=1, rtol=0.05)
    expected = [row["gamma"] + 0.02 * row["vanna"], row["vanna"] + 0.02 * row["volga"]]
    assert_agrees(along, expected, cap=0.004, bias=0.003)


def test_a_call_with_no_dividend_is_european():
    model, call = black_scholes(), dm.European(100, 1)
    found = dm.price(model, dm.American(call, steps=10, pilot=2**12), key=0)
    assert_agrees(found, dm.closed_form(model, call), cap=0.002)


@pytest.mark.quick
def test_the_correction_removes_the_bias_of_few_dates_or_warns():
    model, put = black_scholes(spot=36, rate=0.06), dm.American(dm.European(40, 1, "put"), steps=10)
    # Ten even dates alone are 1% low.
    assert_agrees(dm.price(model, put, key=0, paths=2**19), 4.486674, cap=0.002, bias=0.009)
    with pytest.warns(dm.DiffmcWarning, match="raise its steps"):
        dm.price(black_scholes(rate=0.06), dm.American(dm.European(100, 5, "put"), steps=10), key=0)


@exhaustive
@pytest.mark.parametrize(
    ("kind", "spot", "vol", "rate", "dividend", "expiry"),
    [
        ("put", 100, 0.15, 0.08, 0, 10),
        ("put", 70, 0.2, 0.06, 0, 1),  # best exercised today
        ("put", 100, 0.3, 0.05, 0, 0.02),
        ("put", 100, 0.2, -0.01, -0.04, 5),  # two boundaries
        ("call", 100, 0.9, 0.02, 0.1, 3),
        ("put", 140, 0.25, 0.05, 0, 2),
    ],
)
def test_far_from_the_usual(kind, spot, vol, rate, dividend, expiry):
    fine, coarse = (
        bermudan(kind, spot, 100, vol, rate, dividend, expiry, dates)[0] for dates in (2000, 1000)
    )
    model, expected = dm.BlackScholes(spot, vol, rate, dividend), max(2 * fine - coarse, 100 - spot)
    option = dm.American(dm.European(100, expiry, kind))
    found = dm.price(model, option, key=0, paths=2**19)
    assert_agrees(found, expected, cap=0.002 * expected, bias=0.002 * expected, errors=3)


@exhaustive
def test_a_basket_of_one_asset_twice_is_the_put():
    model = two_assets(spot=[36, 36], vol=[0.2, 0.2], rate=0.06, correlation=0.9999)
    found = dm.price(model, dm.American(dm.Basket(40, 1, [0.5, 0.5], "put")), key=0, paths=2**19)
    assert_agrees(found, 4.486674, cap=0.002, bias=0.006)


@pytest.mark.parametrize(("kind", "strike", "pays"), [("call", 115, "cash"), ("put", 85, "asset")])
def test_a_digital_is_a_one_touch(kind, strike, pays):
    knock = "up-and-out" if kind == "call" else "down-and-out"
    rebate = 1 if pays == "cash" else strike
    terms = {"strike": strike, "expiry": 2, "barrier": strike, "knock": knock, "kind": kind}
    expected = dm.analytic.barrier(**BASE, **terms, rebate=rebate)
    option = dm.American(dm.Digital(strike, 2, kind, pays))
    found = dm.price(black_scholes(), option, key=0)
    assert_agrees(found, expected, cap=1e-4 * rebate, bias=1e-5 * rebate)
    inside = dm.price(black_scholes(spot=2 * strike - 100), option, key=0)
    assert inside.value == pytest.approx(1 if pays == "cash" else 2 * strike - 100)


def test_a_digital_that_would_gain_by_waiting_warns():
    with pytest.warns(dm.DiffmcWarning, match="exercise policy"):
        dm.price(black_scholes(rate=-0.02), dm.American(dm.Digital(80, 2)), key=0)


def test_bad_input():
    with pytest.raises(TypeError, match="a European, Digital, Basket or Rainbow"):
        dm.American(dm.Asian(100, [0.5, 1]))
    with pytest.raises(ValueError, match="steps"):
        dm.American(dm.European(100, 1), steps=1)
    with pytest.raises(TypeError, match="American on a European needs a model of one asset"):
        dm.price(two_assets(), dm.American(dm.European(100, 1)), key=0)
