"""Random products and models, far from the usual ones too: right, or doubted."""

import warnings

import numpy as np
import pytest

import diffmc as dm
from diffmc import analytic

KINDS = ("call", "put")


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def black_scholes(rng, expiry):
    market = {"spot": spread(rng, 0.01, 1e4), "vol": spread(rng, 0.01, 1.5)}
    market |= {"rate": rng.uniform(-0.02, 0.1), "dividend": rng.uniform(-0.02, 0.1)}
    deviation, pairs = min(market["vol"] * np.sqrt(expiry), 1.5), []

    def level(low=-3.5, high=3.5):
        return market["spot"] * np.exp(deviation * rng.uniform(low, high))

    def add(product, formula, **terms):
        pairs.append((product(**terms), formula(**market, **terms)))

    def asian(**terms):
        return dm.Asian(**terms, average="geometric")

    for kind in KINDS:
        terms = {"expiry": expiry, "kind": kind}
        add(dm.European, analytic.black_scholes, strike=level(), **terms)
        add(dm.Digital, analytic.digital, strike=level(), pays="asset", **terms)
        add(dm.Lookback, analytic.lookback, strike=level(), **terms)
        fixings = expiry * np.array([0.25, 0.5, 1])
        add(asian, analytic.geometric_asian, strike=level(-2, 2), fixings=fixings, kind=kind)
        for knock, side in ("down-and-out", (-2, -0.01)), ("up-and-in", (0.01, 2)):
            own = {"strike": level(-2, 2), "barrier": level(*side), "knock": knock}
            add(dm.Barrier, analytic.barrier, **own, **terms)
        own = {"strike": level(-0.5, 0.5), "lower": level(-3, -0.5), "upper": level(0.5, 3)}
        add(dm.DoubleBarrier, analytic.double_barrier, **own, **terms)
    return dm.BlackScholes(**market), *zip(*pairs, strict=True)


def with_vanillas(rng, model, vol, expiry):
    strikes = 100 * np.exp(min(vol * np.sqrt(expiry), 1) * rng.uniform(-3, 3, 6))
    options = [dm.European(k, expiry, KINDS[i % 2]) for i, k in enumerate(strikes)]
    return model, options, dm.closed_form(model, options)


def jumps(rng):
    return spread(rng, 0.05, 20), rng.uniform(-0.3, 0.1), spread(rng, 0.01, 0.3)


def merton(rng, expiry):
    vol = spread(rng, 0.05, 1)
    return with_vanillas(rng, dm.Merton(100, vol, 0.03, *jumps(rng)), vol, expiry)


def variance(rng):
    v0, theta = spread(rng, 0.005, 0.6), spread(rng, 0.005, 0.6)
    return v0, spread(rng, 0.1, 30), theta, spread(rng, 0.02, 3), rng.uniform(-0.99, 0.6)


def heston(rng, expiry):
    return with_vanillas(rng, dm.Heston(100, *variance(rng), 0.03), 0.25, expiry)


def bates(rng, expiry):
    return with_vanillas(rng, dm.Bates(100, *variance(rng), 0.03, *jumps(rng)), 0.3, expiry)


def libor(rng, expiry):
    forward, vol = spread(rng, 0.002, 0.15), spread(rng, 0.05, 0.8)
    model = dm.LiborMarketModel(np.full(9, forward), np.full(8, vol), expiry / 8)
    strikes = np.minimum(forward * np.exp(vol * np.sqrt(expiry) * rng.uniform(-2, 2, 6)), 0.9)
    discount = expiry / 8 * (1 + forward * expiry / 8) ** -9
    prices = analytic.black(
        forward=forward, strike=strikes, expiry=expiry, vol=vol, discount=discount
    )
    return model, [dm.Caplet(k, expiry) for k in strikes], prices


CASES = [
    *((black_scholes, expiry, 40) for expiry in (0.004, 1, 25)),
    *((merton, expiry, 40) for expiry in (0.02, 15)),
    *((heston, expiry, 20) for expiry in (0.02, 2)),
    (bates, 0.5, 20),
    (libor, 4, 30),
]


@pytest.mark.parametrize(("draw", "expiry", "count"), CASES)
def test_a_price_agrees_with_its_closed_form_or_is_doubted(draw, expiry, count):
    rng, sharp = np.random.default_rng(0), []
    for key in range(count):
        model, products, exact = draw(rng, expiry)
        with warnings.catch_warnings(action="ignore", category=dm.DiffmcWarning):
            found = dm.price(model, list(products), key=key)
        value, stderr, exact = map(np.asarray, (found.value, found.stderr, exact))
        # Of thousands of prices, a few would miss by four of Student's errors by chance.
        allowed = np.maximum(0.005 * abs(exact), 5 * stderr) + 1e-9 * abs(exact).max()
        wrong = ~(abs(value - exact) <= allowed) & ~np.asarray(found.doubtful)
        assert not wrong.any(), (
            model,
            np.flatnonzero(wrong),
            value[wrong],
            stderr[wrong],
            exact[wrong],
        )
        sharp += list(~np.asarray(found.doubtful) & (stderr < 0.02 * abs(exact)))
    assert np.mean(sharp) > 0.5  # so neither doubts nor wide errors pass the test by themselves
