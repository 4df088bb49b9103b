import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from experiments.leverage import flat_surface, heston_surface, vol_misses
from tests.helpers import assert_agrees, heston, market_file, reference_prices, reusing_programs

MARKET = {"spot": 100, "rate": 0.05, "dividend": 0.02}
HESTON = dm.Heston(v0=0.09, kappa=1, theta=0.06, vol_of_vol=0.4, rho=-0.75, **MARKET)
FIELDS = [field.name for field in dataclasses.fields(dm.Heston) if "_d" not in field.name]
FLAT = flat_surface(0.3, 1)


def flat(time, strike):
    return 0.3 + 0 * strike


def assert_reprices(model, vol, expiries, largest=10, mean=3, paths=2**18):
    misses = 1e4 * abs(vol_misses(model, vol, expiries, paths))
    assert misses.max() <= largest
    assert misses.mean() <= mean


@functools.cache
def fitted():
    return dm.fit_leverage(HESTON, FLAT, key=0)


def test_a_flat_surface_is_repriced_and_a_fit_that_misses_warns():
    assert_reprices(fitted(), flat, [0.25, 0.5, 1])
    other = flat_surface(0.2, 0.9)
    hopeless = dataclasses.replace(HESTON, kappa=0.01, vol_of_vol=5, rho=-0.99)
    with reusing_programs(), pytest.warns(dm.DiffmcWarning, match="misses the surface by about"):
        dm.fit_leverage(hopeless, other, key=1)


@pytest.mark.parametrize(
    ("error", "match", "changes"),
    [
        (TypeError, "heston must be a Heston", {"heston": dm.BlackScholes(100, 0.2, 0)}),
        (TypeError, "surface must be a surface", {"surface": 0.2}),
        (ValueError, "got a HullWhite", {"heston": heston(rate=dm.HullWhite(0.03, 0.1, 0.01))}),
        (ValueError, "got discrete", {"heston": heston(discrete_dividends=dm.Dividends([1], 1))}),
        (ValueError, "give horizon", {"surface": lambda spot, time: 0.2}),
        (ValueError, "give horizon", {"surface": dm.VolGrid([0], [100], [[0.2]])}),
        (ValueError, "the limit is 4,096", {"horizon": 1000}),
        (ValueError, "horizon must be at least", {"horizon": 1e-5}),
        (ValueError, "max_step must be a finite", {"max_step": 0}),
        (ValueError, "particles must be at most", {"max_step": 0.001, "particles": 2**20}),
        (ValueError, "particles must be a whole number", {"particles": 10}),
        (ValueError, "spots must be two or more", {"spots": [110, 90]}),
        (TypeError, "key must be", {"key": None}),
    ],
)
def test_bad_input_is_refused(error, match, changes):
    given = {"heston": HESTON, "surface": dm.VolGrid([1], [100], [[0.2]]), "key": 0}
    with pytest.raises(error, match=match):
        dm.fit_leverage(**given | changes)


def product_of(row):
    expiry = row["maturity"]
    if row["kind"] == "no-touch":
        return dm.DoubleBarrier(None, expiry, row["lower"], row["upper"], pays="cash")
    if "barrier" in row:
        return dm.Barrier(row["strike"], expiry, row["barrier"], row["barrier_type"], row["kind"])
    return dm.European(row["strike"], expiry, row["kind"])


@pytest.mark.exhaustive
@pytest.mark.parametrize("surface", ["surface_vol", "surface_vol_of_vol"])
def test_the_reference_prices(surface):
    rows = [row for row in reference_prices("stochastic_local_vol")["cases"] if surface in row]
    model = dm.Heston(**{name: rows[0][name] for name in FIELDS if name in rows[0]})
    if surface == "surface_vol":
        quotes = flat_surface(rows[0][surface], 1)
    else:
        quotes = heston_surface(dataclasses.replace(model, vol_of_vol=rows[0][surface]), 1)
    model = dm.fit_leverage(model, quotes, key=0)
    found = dm.price(model, list(map(product_of, rows)), key=1, paths=2**19, sampler=dm.Sobol())
    expected, errors = (np.array([row[name] for row in rows]) for name in ("check", "check_error"))
    share = 0.003 * expected
    assert_agrees(found, expected, reference_error=errors, cap=share, bias=share, errors=2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("expiry", "changes"),
    [
        (
            1,
            {
                "vol_of_vol": dm.Piecewise([0.5, 1], [0.2, 0.8]),
                "rho": dm.Piecewise([0.5, 1], [0.3, -0.7]),
            },
        ),
        (1 / 52, {}),
        (15, {}),
    ],
    ids=["piecewise", "a_week", "long"],
)
def test_far_from_the_usual(expiry, changes):
    model = dm.fit_leverage(
        dataclasses.replace(HESTON, **changes), flat_surface(0.3, expiry), key=0
    )
    assert_reprices(model, flat, [expiry / 3, expiry], largest=15, mean=5)


@pytest.mark.exhaustive
def test_a_function_is_repriced():
    """That of a lognormal spot, shifted by 50."""
    model = dm.fit_leverage(heston(rate=0), lambda spot, time: 0.15 + 7.5 / spot, key=0, horizon=1)

    def vol(time, strike):
        terms = {"expiry": time, "kind": np.where(strike < 100, "put", "call")}
        price = dm.analytic.black(forward=150, strike=strike + 50, vol=0.15, **terms)
        return np.asarray(dm.analytic.implied_vol(price=price, forward=100, strike=strike, **terms))

    assert_reprices(model, vol, [0.5, 1])


@pytest.mark.exhaustive
def test_the_2011_spx_surface():
    table = dm.market.read(market_file("spx_2011-01-24_chain"))
    chain = dm.market.Chain(table, today="2011-01-24", spot=1290.59)
    surface = dm.market.fit_surface(chain)
    model = dm.Heston(chain.spot, 0.02, 2, 0.06, 0.6, -0.7, chain.rate, chain.dividend)
    fit = dm.fit_leverage(model, surface, key=0)
    assert_reprices(fit, surface.vol, chain.forwards.time, paths=2**20)


@pytest.mark.exhaustive
def test_under_jit_a_miss_still_warns():
    fit = jax.jit(lambda model: dm.fit_leverage(model, FLAT, key=0).leverage.vols)
    np.testing.assert_allclose(fit(HESTON), fitted().leverage.vols, rtol=1e-6)
    with pytest.warns(dm.DiffmcWarning, match="cannot be repriced"):
        fit(dataclasses.replace(HESTON, kappa=0.01, vol_of_vol=5, rho=-0.99)).block_until_ready()


@pytest.mark.exhaustive
def test_with_the_refit_a_vanilla_has_the_greeks_of_its_surface():
    def price(model, vol):
        surface = eqx.tree_at(lambda x: x.vols, FLAT, jnp.full(FLAT.vols.shape, vol))
        fit = dm.fit_leverage(model, surface, key=0)
        return dm.price(fit, dm.European(110, 1), key=1, sampler=dm.Sobol(), max_step=1 / 32).value

    def exact(spot, vol):
        return dm.analytic.black_scholes(**MARKET | {"spot": spot}, vol=vol, strike=110, expiry=1)

    found, vega = jax.grad(price, (0, 1))(HESTON, 0.3)
    np.testing.assert_allclose([found.spot, vega], jax.grad(exact, (0, 1))(100.0, 0.3), rtol=0.01)
    assert abs(found.v0) < 0.5
    assert abs(found.theta) < 0.5
    assert abs(found.vol_of_vol) < 0.1


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*the tail is heavy")  # of single nodes, in the wings
def test_quote_risk_finds_a_quoted_option_under_the_leverage():
    expiries, strikes = np.repeat([0.5, 1], 3), np.tile([80, 100, 125], 2)
    chain = dm.market.Chain.from_vols(expiries, strikes, np.full(6, 0.3), **MARKET)
    surface, call = dm.market.fit_surface(chain), dm.European(100, 1)
    found = dm.quote_risk(surface, call, key=0, heston=HESTON, max_step=1 / 32)
    expected = dm.quote_risk(surface, call, key=0, max_step=1 / 32)
    assert expected.value[4] > 35
    assert_agrees(found, expected.value, reference_error=expected.stderr, cap=0.6, bias=0.3)
