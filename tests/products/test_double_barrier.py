import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from jax.flatten_util import ravel_pytree
from scipy.stats import norm

import diffmc as dm
from diffmc.core.corridor import staying_chance
from tests.helpers import BASE, assert_agrees, black_scholes, market_of, reference_prices

NO_TOUCH = dm.DoubleBarrier(None, 1, 85, 115, pays="cash")
OPTIONS = [
    NO_TOUCH,
    dm.DoubleBarrier(95, 1, 80, 130),
    dm.DoubleBarrier(140, 1, 70, 125, "in", "put"),
    dm.DoubleBarrier(105, 1, 75, 140, kind="put", pays="asset"),
]


def test_the_staying_chance_is_the_whole_sum_of_images():
    shares, widths = [1e-4, 0.2, 0.5, 0.999], [0.2, 0.7, 1.2, 1.73, 1.74, 3, 40]
    a, b, width = np.array(list(itertools.product(shares, shares, widths))).T
    a, b, shift = a * width, b * width, np.arange(-100, 101)[:, None] * width
    images = np.exp(-2 * shift * (shift + b - a)) - np.exp(-2 * (a + shift) * (b + shift))
    np.testing.assert_allclose(staying_chance(a, b, width), images.sum(0), rtol=0, atol=1e-10)


def test_the_formula_gives_the_reference_prices_and_deltas():
    formula = jax.jit(
        jax.value_and_grad(lambda s, x, **how: dm.analytic.double_barrier(spot=s, **x, **how)),
        static_argnames=("knock", "kind", "pays"),
    )
    for row in reference_prices("double_barrier")["cases"]:
        numbers = market_of(row) | {name: row.get(name) for name in ("strike", "lower", "upper")}
        how = {"knock": "in" if row["barrier_type"] == "knock-in" else "out"}
        how |= {"pays": "cash"} if numbers["strike"] is None else {"kind": row["kind"]}
        found = formula(numbers.pop("spot"), numbers | {"expiry": row["maturity"]}, **how)
        found = np.array(found) * (row.get("cash") or 1)
        np.testing.assert_allclose(found, [row["check"], row["delta"]], rtol=0, atol=1e-8)


@pytest.mark.parametrize(("knock", "kind"), [("out", "call"), ("in", "put")])
def test_the_formula_matches_quantlibs(knock, kind):
    today = ql.Settings.instance().evaluationDate

    def quantlib(vol, lower, upper, strike):
        def flat(rate):
            return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

        vols = ql.BlackConstantVol(today, ql.NullCalendar(), vol, ql.Actual365Fixed())
        spot, vols = ql.QuoteHandle(ql.SimpleQuote(100)), ql.BlackVolTermStructureHandle(vols)
        process = ql.BlackScholesMertonProcess(spot, flat(0.06), flat(-0.01), vols)
        payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), strike)
        style = getattr(ql.DoubleBarrier, f"Knock{knock.title()}")
        expiry = ql.EuropeanExercise(today + 730)
        option = ql.DoubleBarrierOption(style, lower, upper, 0, payoff, expiry)
        option.setPricingEngine(ql.AnalyticDoubleBarrierEngine(process, 20))
        return option.NPV()

    cases = list(itertools.product([0.1, 0.3, 0.6], [40, 70, 95], [110, 160, 250], [97, 105]))
    terms = dict(zip(("vol", "lower", "upper", "strike"), np.transpose(cases), strict=True))
    market = {"spot": 100, "expiry": 2, "rate": -0.01, "dividend": 0.06}
    found = dm.analytic.double_barrier(**market, **terms, knock=knock, kind=kind)
    np.testing.assert_allclose(found, [quantlib(*case) for case in cases], rtol=0, atol=1e-9)


def test_a_far_barrier_leaves_the_other_even_at_a_tiny_vol():
    terms = BASE | {"strike": np.array([[60], [102]]), "expiry": 1, "vol": np.array([0.002, 0.3])}
    found = dm.analytic.double_barrier(**terms, lower=1e-3, upper=105.2)
    single = dm.analytic.barrier(**terms, barrier=105.2, knock="up-and-out")
    np.testing.assert_allclose(found, single, rtol=1e-9)


@pytest.mark.parametrize(
    "market",
    [{"rate": 0.02}, {"vol": 0.07}, {"vol": 0.6}, {"spot": 85.01}, {"spot": 115}, {"spot": 78}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*nothing paid")
def test_one_step_has_no_bias(market):
    model = black_scholes(**market)
    exact, found = dm.closed_form(model, OPTIONS), dm.price(model, OPTIONS, key=0)
    dead = np.asarray(exact) == 0
    np.testing.assert_array_equal(found.value[dead], 0)
    found = found.value[~dead], found.stderr[~dead]
    assert_agrees(found, exact[~dead], cap=0.003 * exact[~dead], bias=1e-10)


@pytest.mark.quick
def test_the_double_no_touch_is_not_two_single_ones():
    model = black_scholes(rate=0.02)
    assert_agrees(dm.price(model, NO_TOUCH, key=0), 0.142885, cap=1e-5, bias=1e-6)
    prices = dm.closed_form(model, [dm.European(100, 1), NO_TOUCH])
    np.testing.assert_allclose(prices, [8.916037, 0.142885], atol=1e-6)


def test_first_and_second_greeks_match_the_formulas():
    model, options = black_scholes(), OPTIONS[:2]
    settings = {"key": 0, "paths": 2**17, "max_step": 0.5}

    def formula(numbers):
        return dm.closed_form(dm.BlackScholes(*numbers), options)

    numbers = ravel_pytree(model)[0]
    slopes, curves = jax.jacfwd(formula)(numbers), jax.jacfwd(jax.jacfwd(formula))(numbers)
    assert_agrees(
        dm.greeks(model, options, **settings)._flat, slopes, cap=0.01 * abs(slopes) + 1e-3
    )
    found = dm.hessian(model, options, wrt=["spot", "vol"], **settings)
    curves = curves[:, :2, :2]
    assert_agrees(found, curves, cap=0.1 * abs(curves), bias=0.002 * abs(curves))


def test_theta_and_multilevel():
    terms = {"strike": 95, "lower": 80, "upper": 130}
    exact, slope = jax.value_and_grad(
        lambda t: dm.analytic.double_barrier(**BASE, **terms, expiry=t)
    )(1.0)
    assert_agrees(dm.theta(black_scholes(), OPTIONS[1], key=0), -slope, cap=0.02, bias=0.005)
    settings = {"key": 0, "tol": 0.01, "scheme": "milstein", "max_step": 0.25}
    result = dm.mlmc(black_scholes(), OPTIONS[1], **settings)
    assert abs(result.value - exact) < 0.03
    assert result.levels.beta > 1.1


def by_quadrature(spot, option):
    """Steps the density of the log spot from date to date, within the barriers."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    x, mass, now = np.log([spot]), np.ones(1), 0
    for date in sorted({*option.monitoring, option.expiry}):
        low, high = (option.lower, option.upper) if date in option.monitoring else (20, 500)
        if date == option.expiry and option.strike is not None:
            low, high = (option.strike, high) if option.kind == "call" else (low, option.strike)
        half = np.log(float(high / low)) / 2
        y = np.log(float(low)) + half * (nodes + 1)
        density = norm.pdf(y[:, None] - x, 0.03 * (date - now), 0.2 * np.sqrt(date - now))
        x, mass, now = y, density @ mass * weights * half, date
    paid = 1 if option.strike is None else abs(np.exp(x) - float(option.strike))
    return np.exp(-0.05 * option.expiry) * (mass * paid).sum()


def test_on_dates_the_price_and_delta_match_quadrature():
    dates = [0.25, 0.5, 0.75, 1]
    options = [
        dm.DoubleBarrier(95, 1, 85, 120, monitoring=dates),
        dm.DoubleBarrier(105, 1, 85, 120, kind="put", monitoring=dates[:3]),
        dm.DoubleBarrier(None, 1, 90, 125, monitoring=dates, pays="cash"),
    ]
    down, price, up = np.array(
        [[by_quadrature(s, x) for x in options] for s in (99.99, 100, 100.01)]
    )
    knock_in = dm.DoubleBarrier(95, 1, 85, 120, "in", monitoring=dates)
    call, slope = jax.value_and_grad(dm.closed_form)(black_scholes(), dm.European(95, 1))
    risk = dm.greeks(black_scholes(), [*options, knock_in], key=0)
    delta = (up - down) / 0.02
    assert_agrees(risk.price, [*price, call - price[0]], cap=0.02)
    assert_agrees((risk.value.spot, risk.stderr.spot), [*delta, slope.spot - delta[0]], cap=5e-4)


def test_bad_terms_are_refused():
    with pytest.raises(ValueError, match="upper must be above lower; got upper = 90"):
        dm.DoubleBarrier(100, 1, 110, 90)
    with pytest.raises(ValueError, match="strike may be None only if"):
        dm.DoubleBarrier(None, 1, 90, 110)
    with pytest.raises(ValueError, match="knock"):
        dm.DoubleBarrier(100, 1, 90, 110, "up-and-out")
    with pytest.raises(TypeError, match="watched continuously"):
        dm.closed_form(black_scholes(), dm.DoubleBarrier(100, 1, 90, 110, monitoring=[1]))

    def formula(upper):
        return dm.analytic.double_barrier(**BASE, strike=100, expiry=1, lower=90, upper=upper)

    with pytest.raises(ValueError, match="upper − lower must be"):
        formula(80)
    assert jnp.isnan(jax.jit(formula)(80.0))
