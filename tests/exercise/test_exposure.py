import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import diffmc as dm
from diffmc.core.rate_observables import Compounded, Fixing
from diffmc.engine.plan.book import entry_of
from tests.helpers import (
    assert_agrees,
    black_scholes,
    heston,
    libor,
    market_of,
    reference_prices,
    reusing_programs,
    sample_mean,
    two_assets,
)

exhaustive = pytest.mark.exhaustive
stops_early = pytest.mark.filterwarnings("ignore:CVA. dates end at")
DATES = np.array([0.25, 0.5, 1.0, 1.5])
RATE, VOL = 0.05, 0.2
FORWARD = dm.Portfolio([dm.European(100, 2), dm.European(100, 2, "put")], [1, -1])


def within(found, expected, share):
    size = share * np.abs(expected)
    assert_agrees(found, expected, cap=size / 3, bias=size, errors=0)


def spots_on(dates, paths=2**18):
    steps = np.diff(dates, prepend=0)
    z = np.random.default_rng(0).standard_normal((paths, len(dates)))
    return 100 * np.exp(np.cumsum((RATE - VOL**2 / 2) * steps + VOL * steps**0.5 * z, 1))


def assert_is_the_profile_of(values, found, dates=DATES, share=0.015):
    for side, fn in (found.positive, np.maximum), (found.negative, np.minimum):
        mean, error = sample_mean(fn(values, 0) * np.exp(-RATE * dates))
        size = abs(values).mean(0)
        assert_agrees(side, mean, cap=0.01 * size, reference_error=error, bias=0.002 * size)
    expected = np.quantile(np.maximum(values, 0), 0.95, 0)
    np.testing.assert_allclose(found.quantile(0.95), expected, rtol=share)


@pytest.mark.parametrize("number", [0, pytest.param(1, marks=exhaustive)])
@pytest.mark.quick
def test_reference_cva_and_its_greeks(number):
    row = reference_prices("exposure")["cases"][number]
    model = dm.HullWhite(row["rate"], row["a"], row["sigma"], row["period"])
    swap = dm.Swap(row["strike"], 0, row["end"], row["side"])
    cva = dm.CVA(swap, row["times"], row["hazard"], row["recovery"])
    found = dm.greeks(model, cva, key=number, terms=True)
    within(found.price, row["check"], 0.003)
    within((found.value.vol, found.stderr.vol), row["check_d_sigma"], 0.01)
    within((found.value.rate, found.stderr.rate), row["check_d_rate"], 0.01)
    within((found.terms.value.hazard, found.terms.stderr.hazard), row["check_d_hazard"], 0.01)


@pytest.mark.parametrize("number", [*(pytest.param(i, marks=exhaustive) for i in (2, 3)), 4])
def test_reference_profiles(number):
    row = reference_prices("exposure")["cases"][number]
    strike, expiry = row["strike"], row["maturity"]
    product = dm.European(strike, expiry)
    if row["kind"] == "forward_exposure":
        product = dm.Payoff(lambda spots, strike: spots[0] - strike, [expiry], params=strike)
    dates = np.minimum(row["times"], expiry - 1e-6)  # the reference's is before settlement
    found = dm.exposure(dm.BlackScholes(**market_of(row)), product, dates, key=0, paths=2**19)
    np.testing.assert_allclose(found.quantile(row["level"]), row["check"], rtol=0.015)
    expected = np.array(row["check_discounted_epe"])
    assert_agrees(found.positive, expected, cap=0.01 * expected, bias=0.001 * expected)
    if number == 4:
        assert not np.any(found.negative.value)
        assert list(found.to_frame().index) == row["times"]
        assert len(dm.plot.exposure(found).axes[0].lines) == 4
        with pytest.warns(dm.DiffmcWarning, match="beyond the level"):
            found.quantile(1 - 1e-6)


class BondByBond(dm.extend.Product):
    """The positive value of swaps on some dates, from a bond for each of their cash flows."""

    rows: tuple = dm.extend.static()
    dates: tuple = dm.extend.static()

    def schedule(self, model):
        dates, legs = np.array(self.dates)[:, None], []
        for _strike, start, years, period, _size, compounded in self.rows:
            edges = start + period * np.arange(round(years / period) + 1)
            starts, ends = edges[:-1], edges[1:]
            running = (starts < dates - 1e-9) & (dates + 1e-9 < ends)
            bonds = [dm.extend.Bond(dates, np.maximum(x, dates)) for x in (starts, ends)]
            begun = starts * running
            grown = (
                Compounded(dates * running, begun, 1)
                if compounded
                else Fixing(begun, begun + period, 1)
            )
            legs.append((*bonds, grown, 1.0 * running, 1.0 * (dates + 1e-9 < ends)))
        return dm.extend.Schedule(legs, self.dates)

    def cashflows(self, observed):
        value = 0
        for (strike, _, _, period, size, compounded), leg in zip(self.rows, observed, strict=True):
            first, last, interest, running, owed = leg
            growth = jnp.where(running > 0, (1 + interest) * (1 if compounded else last), first)
            value += size * (owed * (growth - last * (1 + strike * period))).sum(1)
        return jnp.maximum(value, 0)


@pytest.mark.parametrize(
    ("reversion", "vol"),
    [(0.03, 0.012), pytest.param([3.0, -0.01], [0.03, 0.008], marks=exhaustive)],
    ids=["one factor", "a fast factor and one that does not revert"],
)
def test_swaps_values_are_those_of_their_bonds(reversion, vol):
    model = dm.HullWhite(dm.Curve([1, 5, 30], [0.02, 0.035, 0.04]), reversion, vol)
    rows = (
        (0.04, 0.13, 30, 1.0, 1, False),
        (0.03, 0, 5, 0.25, -2, False),
        (0.03, 1.1, 7, 0.5, 1, True),
    )
    dates = (0.4, 1.0, 2.7, 6.05, 12.0, 29.5)
    swaps = [
        dm.Swap(strike, start, years, float_period=period, compounded=compounded)
        for strike, start, years, period, _, compounded in rows
    ]
    netted = dm.Portfolio(swaps, [row[4] for row in rows])
    # The chance of default is the same in each period.
    hazards = -np.diff(np.log(1 - np.arange(7) / 10)) / np.diff(dates, prepend=0)
    cva = dm.CVA(netted, dates, dm.Piecewise(dates, hazards), 0)
    found = dm.price(model, [cva, BondByBond(rows, dates)], key=0, paths=2048).value
    assert found[0] == pytest.approx(found[1] / 10, rel=2e-5)


def many_swaps(count, seed=0):
    draw = np.random.default_rng(seed)
    swaps = [dm.Swap(0.03, start, 5, period=1) for start in draw.uniform(0, 1, count)]
    return dm.Portfolio(swaps, draw.normal(0.3, 1, count))


def test_a_netting_set_keeps_its_mean_and_its_program():
    """Its many fixings are interpolated, on two curves, and some swaps are seasoned."""
    model, dates = dm.HullWhite(0.03, 0.05, 0.01, forecast=0.034), np.arange(1, 17) / 4 - 0.24
    seasoned = [
        dm.Swap(0.03, -0.2, 3, past=0.05),
        dm.Swap(0.02, -0.1, 4, "receiver", compounded=True, accrued=1.004),
    ]
    book = dm.Portfolio([many_swaps(38), *seasoned])
    found = dm.exposure(model, book, dates, key=0, paths=2**14)
    mean = found.positive.value + found.negative.value
    error = np.hypot(found.positive.stderr, found.negative.stderr)
    each = dm.closed_form(model, [*book.products[0].products, *seasoned])
    assert_agrees((mean[0], error[0]), each @ np.r_[book.products[0].weights, 1, 1], cap=2e-5)
    with reusing_programs():
        other = dm.Portfolio([many_swaps(39, seed=1), *seasoned])
        dm.exposure(model, other, dates + 0.001, key=1, paths=2**14)


@exhaustive
@stops_early
def test_paths_that_share_an_adjoint_give_the_same_greeks():
    model, cva = dm.HullWhite(0.03, 0.05, 0.01), dm.CVA(many_swaps(3), DATES, 0.02, 0.4)
    for paths in 128, 4096:
        shared, each = (
            dm.greeks(model, cva, key=0, paths=paths, method=x) for x in ("adjoint", "forward")
        )
        for name in "value", "stderr":
            own, expected = (jax.tree.leaves(getattr(x, name)) for x in (shared, each))
            np.testing.assert_allclose(own, expected, rtol=1e-7)


@exhaustive
@pytest.mark.parametrize("float_period", [None, 1.0], ids=["exact", "regressed"])
def test_under_libor_rates_a_swaps_exposure_is_a_swaption(float_period):
    model, dates = libor(), np.array([1, 1.5, 2, 3])
    found = dm.exposure(model, dm.Swap(0.046, 0, 4, float_period=float_period), dates, key=0)
    options = [dm.Swaption(0.046, date, 4 - date, period=float_period) for date in (1, 2, 3)]
    expected = dm.price(model, options, key=1, paths=2**18)
    own = found.positive.value[np.array([0, 2, 3])], found.positive.stderr[np.array([0, 2, 3])]
    assert_agrees(own, expected.value, cap=5e-5, reference_error=expected.stderr, bias=2e-5)


def geometric_values(spots):
    """Of a geometric Asian call at 100 on the dates and 2, less a payment of 6 then."""
    fixings, columns = np.append(DATES, 2), []
    for i, date in enumerate(DATES):
        market = {"vol": VOL, "rate": RATE, "strike": 100, "fixings": fixings[i + 1 :] - date}
        price = jax.vmap(
            lambda x, own=market: dm.analytic.geometric_asian(spot=x[-1], past=x, **own)
        )
        columns.append(price(spots[:, : i + 1]) - 6 * np.exp(-RATE * (2 - date)))
    return np.transpose(columns)


class Geometric(dm.extend.Product):
    def schedule(self, model):
        return dm.extend.Schedule(dm.extend.Spot(np.append(DATES, 2)), 2.0)

    def cashflows(self, spots):
        return dm.positive(jnp.exp(jnp.log(spots).mean()) - 100)


class Stated(Geometric):
    def path_state(self, spots):
        return jnp.log(spots).mean()


class Forgetful(Geometric):
    def path_state(self, spots):
        return spots[-1]


def less_cash(product, amount):
    return dm.Portfolio([product, dm.Digital(0, 2)], [1, -amount])


@pytest.mark.parametrize(
    "asian",
    [
        pytest.param(dm.Asian(100, np.append(DATES, 2), average="geometric"), marks=exhaustive),
        pytest.param(Stated(), marks=exhaustive),
        Geometric(),
    ],
    ids=["built in", "stated", "inferred"],
)
def test_a_product_with_a_past(asian):
    found = dm.exposure(black_scholes(), less_cash(asian, 6), DATES, key=0, paths=2**18)
    assert_is_the_profile_of(geometric_values(spots_on(DATES)), found)


def test_a_regression_that_misses_warns():
    with pytest.warns(dm.DiffmcWarning, match="misses the realised cash flows"):
        dm.price(black_scholes(), dm.CVA(Forgetful(), DATES, 0.02, 0.4), key=0)


@exhaustive
@pytest.mark.parametrize("knock", ["down-and-out", "down-and-in"])
def test_a_continuous_barrier_is_either_hit_or_not(knock):
    spots = spots_on(DATES)
    distances = np.log(np.c_[np.full(len(spots), 100), spots] / 90).clip(0)
    steps = VOL**2 * np.diff(DATES, prepend=0)
    chances = -np.expm1(-2 * distances[:, 1:] * distances[:, :-1] / steps)
    safe = np.cumprod(np.random.default_rng(1).random(spots.shape) < chances, 1)
    terms = {"spot": spots, "strike": 95, "expiry": 2 - DATES[None], "vol": VOL, "rate": RATE}
    out = safe * dm.analytic.barrier(**terms, barrier=90, knock="down-and-out")
    values = out if knock.endswith("out") else dm.analytic.black_scholes(**terms) - out
    product = less_cash(dm.Barrier(95, 2, 90, knock), 3)
    found = dm.exposure(black_scholes(), product, DATES, key=0, paths=2**18)
    assert_is_the_profile_of(values - 3 * np.exp(-RATE * (2 - DATES)), found, share=0.03)


LONG = {
    "barrier": dm.Barrier(95, 2, 90, "down-and-out", monitoring=np.arange(1, 9) / 4),
    "watched barrier": dm.Barrier(95, 2, 90, "down-and-out"),
    "double barrier": dm.DoubleBarrier(100, 2, 70, 150),
    "lookback": dm.Lookback(None, 2),
    "lookback on dates": dm.Lookback(100, 2, monitoring=np.arange(1, 7) / 3),
    "forward start": dm.ForwardStart(1, 0.7, 2),
    "continuous Asian": dm.Asian(100, expiry=2),
    "floating Asian": dm.Asian(None, np.arange(1, 7) / 3),
    "late payment": dm.Asian(100, [0.4], payment=2),
    "a user's barrier": dm.Payoff(
        lambda s: dm.indicator(s[0] - 95) * dm.positive(s[1] - 100), [0.4, 2]
    ),
}


@exhaustive
@pytest.mark.parametrize("name", LONG)
def test_a_long_options_cva_is_a_share_of_its_price(name):
    """And so are its Greeks, which must see a jump both in the cash flows and in the state."""
    model, share = black_scholes(), 0.6 * (1 - np.exp(-0.3 * 1.5))
    found = dm.greeks(model, dm.CVA(LONG[name], DATES, 0.3, 0.4), key=0, paths=2**18)
    expected = dm.greeks(model, LONG[name], key=1, paths=2**18)
    own, theirs = (
        np.array(
            [
                [x.price.value, x.value.spot, x.value.vol],
                [x.price.stderr, x.stderr.spot, x.stderr.vol],
            ]
        )
        for x in (found, expected)
    )
    size = np.maximum(np.array([1, 0.1, 5]) * theirs[0, 0], abs(theirs[0]))
    assert_agrees(
        tuple(own / share), theirs[0], cap=0.02 * size, reference_error=theirs[1], bias=1e-3 * size
    )


@exhaustive
@pytest.mark.parametrize(
    ("model", "product"),
    [
        (heston(), dm.European(100, 2)),
        (two_assets(), dm.Rainbow(100, 2, "max")),
        (two_assets(), dm.Basket(100, 2, [0.5, 0.5])),
        (libor(), dm.FlexCap(0.045, 1.5, 3.5, 2)),
        (dm.HullWhite(0.03, 0.05, 0.01), dm.Cap(0.03, 1.4, 4.9, float_period=0.5)),
    ],
    ids=["Heston", "rainbow", "basket", "flex cap", "cap"],
)
def test_a_long_options_mean_exposure_is_its_price(model, product):
    found = dm.exposure(model, product, [0.5, 1, 1.5], key=0)
    price = dm.price(model, product, key=1, paths=2**18)
    assert_agrees(found.positive, price.value, cap=0.01 * price.value, reference_error=price.stderr)


@exhaustive
def test_a_users_hidden_vol_is_in_the_state():
    model = dm.SDE(
        lambda x, t: jnp.zeros(2),
        lambda x, t: jnp.stack([x[0] * x[1], 0.8 * x[1]]),
        [100.0, 0.15],
        asset=0,
    )
    straddle = dm.Portfolio([dm.European(100, 1, kind) for kind in ("call", "put")])
    found = dm.exposure(model, straddle, [0.5], key=0, max_step=1 / 32)  # which would warn
    assert found.quantile(0.05) < 0.5 * found.positive.value


@exhaustive
@pytest.mark.parametrize("name", ["payoff", "American", "delivered", "cancellable"])
def test_exposure_to_an_option_with_exercise(name):
    model, put, dates = black_scholes(), dm.European(110, 2, "put"), [0.01, 1.2, 1.9]
    option = {
        "payoff": dm.Bermudan(put, [0.5, 1, 1.5]),
        "American": dm.American(put, steps=50),
        "delivered": dm.Bermudan(FORWARD, [0.5, 1]),
        "cancellable": dm.Cancellable(FORWARD, [0.5, 1], by="holder"),
    }[name]
    found, price = dm.exposure(model, option, dates, key=0), dm.price(model, option, key=1)
    first = found.positive.value[0], found.positive.stderr[0]
    assert_agrees(first, price.value, cap=0.05, reference_error=price.stderr, bias=0.05)
    if name in ("payoff", "American"):  # exercise takes value out, and leaves no debt
        assert np.all(np.diff(found.positive.value) < -1)
        assert not np.any(found.negative.value)
    else:  # a forward that was kept may turn against its holder
        assert found.negative.value[-1] < -0.3


def forward_values(spots, dates):
    return spots - 100 * np.exp(-RATE * (2 - dates))


def test_a_threshold_caps_the_exposure():
    """What is left is a call spread."""

    def call(level):
        strike = level + 100 * np.exp(-RATE * (2 - DATES))
        return dm.analytic.black_scholes(spot=100, strike=strike, expiry=DATES, vol=VOL, rate=RATE)

    defaults = -np.diff(np.exp(-0.02 * DATES), prepend=1)
    cva = dm.CVA(FORWARD, DATES, 0.02, 0.4, threshold=12)
    found = dm.price(black_scholes(), cva, key=0, paths=2**18)
    assert_agrees(found, 0.6 * defaults @ (call(0) - call(12)), cap=2e-4)


@exhaustive
def test_a_margin_period_leaves_the_last_move():
    both = np.sort(np.r_[DATES - 0.04, DATES])
    values = forward_values(spots_on(both), both)
    left = values[:, 1::2] - (values[:, ::2] - np.clip(values[:, ::2], -2, 2))
    terms = {"threshold": 2, "margin_period": 0.04}
    found = dm.exposure(black_scholes(), FORWARD, DATES, key=0, paths=2**18, **terms)
    assert_is_the_profile_of(left, found, share=0.02)
    with pytest.warns(dm.DiffmcWarning, match="with a margin period"):
        dm.greeks(black_scholes(), dm.CVA(FORWARD, DATES, 0.02, 0.4, **terms), key=0)


@exhaustive
@stops_early
def test_a_swaps_margin_period_has_greeks():
    cva = dm.CVA(dm.Swap(0.03, 2, 5), [1.0], 0.02, 0.4, threshold=0, margin_period=0.01)
    found = dm.greeks(dm.HullWhite(0.03, 0, 0.01), cva, key=0)
    times = 2 + np.arange(1, 21) / 4
    amounts = np.r_[1, -0.03 / 4 - (times == 7)] * np.exp(-0.03 * np.r_[2, times])
    # Over so short a time, the move is normal.
    vega = 0.6 * -np.expm1(-0.02) * abs(amounts @ (np.r_[2, times] - 1)) * 0.1 * norm.pdf(0)
    assert_agrees(found.price, 0.01 * vega, cap=5e-5 * vega, bias=1e-4 * vega)
    assert_agrees((found.value.vol, found.stderr.vol), vega, cap=0.005 * vega, bias=0.01 * vega)


@exhaustive
def test_under_jit_and_grad():
    def cva(spot):
        return dm.price(black_scholes(spot=spot), dm.CVA(FORWARD, [1.0], 0.02, 0.4), key=0).value

    def mean(spot):
        return dm.exposure(black_scholes(spot=spot), FORWARD, [1.0], key=0).positive.value[0]

    delta = norm.cdf((2 * RATE + VOL**2 / 2) / VOL)
    assert jax.jit(jax.grad(cva))(100.0) == pytest.approx(0.6 * -np.expm1(-0.02) * delta, rel=0.01)
    assert jax.jit(jax.grad(mean))(100.0) == pytest.approx(delta, rel=0.01)


@pytest.mark.parametrize("product", [dm.Swap(0.03, 0, 10), dm.Cap(0.03, 0, 9.75)])
def test_dates_that_end_well_before_the_payments_warn(product):
    def flags(last):
        cva = dm.CVA(dm.Portfolio([product]), np.arange(1, last + 1), 0.02, 0.4)
        return entry_of(cva, dm.HullWhite(0.03, 0.05, 0.01))[1].doubts

    assert not flags(9)
    with pytest.warns(dm.DiffmcWarning, match="dates end at 8 but the product pays until 10"):
        assert flags(8) == dm.Doubt.IMPLAUSIBLE_INPUT


def test_bad_input():
    with pytest.raises(TypeError, match="a Portfolio for a netting set"):
        dm.CVA([FORWARD], DATES, 0.02, 0.4)
    with pytest.raises(ValueError, match="recovery must be"):
        dm.CVA(FORWARD, DATES, 0.02, 40)
    with pytest.raises(ValueError, match="values must be"):
        dm.CVA(FORWARD, DATES, dm.Piecewise([1, 2], [0.01, -0.01]), 0.4)
    with pytest.raises(ValueError, match="margin_period needs a threshold"):
        dm.exposure(black_scholes(), FORWARD, DATES, key=0, margin_period=0.04)
    with pytest.raises(TypeError, match="Swap needs a model of forward rates"):
        dm.exposure(black_scholes(), dm.Swap(0.03, 0, 5), DATES, key=0)
    with pytest.raises(ValueError, match="pilot = 16,777,216 would hold"):
        dm.exposure(black_scholes(), FORWARD, np.arange(1, 99) / 50, key=0, pilot=2**24)
