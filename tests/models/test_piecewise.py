"""Heston's parameters as functions of time."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql

import diffmc as dm
from tests.helpers import assert_agrees, heston, reference_prices, reusing_programs

NAMES = ("kappa", "theta", "vol_of_vol", "rho")


def reference():
    rows = [x for x in reference_prices("stochastic_local_vol")["cases"] if "ends" in x]
    first = rows[0]
    assert all(row[name] == first[name] for row in rows for name in NAMES)
    model = dm.Heston(
        **{name: first[name] for name in ("spot", "v0", "rate", "dividend")},
        **{name: dm.Piecewise(first["ends"], first[name]) for name in NAMES},
    )
    options = [dm.European(x["strike"], x["maturity"], x["kind"]) for x in rows]
    return model, options, np.array([x["check"] for x in rows])


def test_the_formula_has_the_reference_prices_and_new_ends_compile_nothing():
    model, options, expected = reference()
    np.testing.assert_allclose(dm.closed_form(model, options), expected, atol=3e-7)
    later = dataclasses.replace(model, rho=dm.Piecewise([0.7, 1.1, 2], model.rho.values))
    with reusing_programs():
        dm.closed_form(later, options)


def test_simulation_has_the_reference_prices():
    model, options, expected = reference()
    assert_agrees(dm.price(model, options, key=0, paths=2**19), expected, cap=0.003 * expected)


@pytest.mark.exhaustive
def test_simulated_prices_and_greeks_equal_the_formulas():
    model, options, expected = reference()
    smooth = [dataclasses.replace(option, smooth=True) for option in options]
    risk = dm.greeks(model, smooth, key=0, paths=2**16)
    assert_agrees(risk.price, expected, cap=0.005 * expected)
    slopes = jax.tree.leaves(jax.jacfwd(dm.closed_form)(model, options))
    slopes = np.hstack([x.reshape(len(options), -1) for x in slopes])
    assert_agrees(risk._flat, slopes, cap=0.05 * abs(slopes) + 0.1, bias=0.01 * abs(slopes) + 1e-9)


def by_quantlib(v0, ends, values, strike, days):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, count))
    parameters = []
    for name in ("theta", "kappa", "vol_of_vol", "rho"):
        parameters.append(ql.PiecewiseConstantParameter(ends[:-1], ql.NoConstraint()))
        for i, value in enumerate(values[name]):
            parameters[-1].setParam(i, value)
    spot, grid = ql.QuoteHandle(ql.SimpleQuote(100)), ql.TimeGrid([*ends[:-1], 40])
    model = ql.PiecewiseTimeDependentHestonModel(curve, curve, spot, v0, *parameters, grid)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days)
    )
    option.setPricingEngine(ql.AnalyticPTDHestonEngine(model, 1e-10, 1_000_000))
    return option.NPV()


def test_the_formula_equals_quantlibs_far_from_the_usual_inputs():
    random = np.random.default_rng(0)
    for _ in range(25):
        ends = np.cumsum(random.uniform(0.05, 3, 3)).tolist()
        ranges = [(0.05, 6), (0.01, 0.3), (0.1, 2), (-0.95, 0.6)]
        values = {name: random.uniform(*x, 3) for name, x in zip(NAMES, ranges, strict=True)}
        pieces = {name: dm.Piecewise(ends, x) for name, x in values.items()}
        model = dm.Heston(100, 0.05, rate=0, **pieces)
        terms = [(strike, days) for strike in (50, 100, 180) for days in (60, 900, 7000)]
        found = dm.closed_form(model, [dm.European(k, days / 365) for k, days in terms])
        expected = [by_quantlib(0.05, ends, values, *each) for each in terms]
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dm.Piecewise([1, 2], [0.1]), "each of the 2 ends"),
        (lambda: dm.Piecewise([2, 1], [0.1, 0.2]), "increasing"),
        (lambda: dm.Piecewise([0, 1], [0.1, 0.2]), "after today"),
        (lambda: heston(rho=dm.Piecewise([1, 2], [0, -1.5])), r"rho.values\[1\] = -1.5"),
        (lambda: heston(rho=dm.Piecewise([1], [[0, 0]])), "one-dimensional"),
        (lambda: heston(v0=dm.Piecewise([1], [0.04])), "v0 must be real numbers"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_calendar_ends_roll():
    dated = dm.Piecewise(["2026-01-01", "2027-01-01", "2028-01-01"], [1, 2, 3])
    left = dm.as_of(dated, "2026-01-01")
    assert left.ends == (1, 2)
    np.testing.assert_array_equal(left.values, [2, 3])
    np.testing.assert_array_equal(dm.as_of(dated, "2030-01-01").values, [3])
