"""Local vols that are steep, unbounded or made from quotes with arbitrage."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import gammaincc
from scipy.stats import ncx2

import diffmc as dm
from tests.helpers import assert_agrees, market_file

SCHEMES = ["euler", "milstein"]


@contextlib.contextmanager
def step_bias_allowed():
    """These tests bound the bias themselves."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*time steps bias", dm.DiffmcWarning)
        yield


def elastic(vol, power, spot, time):
    return vol * (spot / 100) ** (power - 1)


def cev(vol, power):
    return dm.LocalVol(100, jax.tree_util.Partial(elastic, float(vol), float(power)), 0)


def schroder(vol, power, strike, expiry):
    """A call with a spot of 100 that is absorbed at zero, and the chance that it is."""
    order = 1 / (1 - power)
    x = order**2 / (vol**2 * expiry)
    y = x * (strike / 100) ** (2 / order)
    call = 100 * ncx2.sf(y, order + 2, x) - strike * ncx2.cdf(x, order, y)
    return call, gammaincc(order / 2, x / 2)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.exhaustive_for("milstein")
def test_a_spot_that_reaches_zero_stays_there(scheme):
    options = [dm.European(100, 5, "put"), dm.European(120, 5), dm.Digital(1e-30, 5, "put")]
    for vol, power in [(0.2, 0.5), (0.6, 0.5), (0.4, 0), (0.8, 0.7), (0.2, -1)]:
        with step_bias_allowed(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"at \[2\]")  # zero may be too rare to be seen
            found = dm.price(cev(vol, power), options, key=0, paths=2**15, scheme=scheme)
        calls, absorbed = schroder(vol, power, np.array([100, 120]), 5)
        bias = 0.1 if power >= 0 else 0.2
        assert_agrees((found.value[:2], found.stderr[:2]), calls, cap=0.02 * calls, bias=bias)
        assert found.value[2] == pytest.approx(absorbed, abs=0.03)  # zero comes some steps late


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.exhaustive_for("euler")
def test_greeks_hold_where_paths_are_absorbed(scheme):
    with step_bias_allowed():
        found = dm.greeks(cev(0.35, 0.5), dm.European(100, 5), key=0, paths=2**15, scheme=scheme)
    up, down = (schroder(0.35 + bump, 0.5, 100, 5)[0] for bump in (1e-4, -1e-4))
    vega = found.value.vol.args[0], found.stderr.vol.args[0]
    assert_agrees(vega, (up - down) / 2e-4, cap=0.2, bias=0.2)
    assert np.isfinite(jax.tree.leaves(found.value)).all()


def test_a_function_that_gives_nan_is_still_reported():
    model = dm.LocalVol(100, lambda spot, time: jnp.sqrt(spot - 90) / 10, 0)
    with pytest.warns(dm.DiffmcWarning, match="NaN or infinity"):
        assert np.isnan(dm.price(model, dm.European(100, 1), key=0, paths=1024).value)


def on_a_lattice(spots, vols, strikes):
    """Calls for a year, from the exponential of a Markov chain's generator."""
    levels = 100 * np.exp(np.sinh(np.linspace(-3.5, 3.5, 701)) / 8)
    variance = (np.interp(np.log(levels), np.log(spots), vols) * levels)[1:-1] ** 2
    below, above = np.diff(levels)[:-1], np.diff(levels)[1:]
    down, up = (np.pad(variance / (gap * (below + above)), 1) for gap in (below, above))
    chances = expm(np.diag(down[1:], -1) + np.diag(up[:-1], 1) - np.diag(down + up))[350]
    return np.maximum(levels - strikes[:, None], 0) @ chances


def test_sharp_grids_keep_the_forward_and_their_prices():
    spots, strikes = [80, 92, 95, 98, 100, 120], np.array([0, 85, 95, 105, 115.0])
    calls = [dm.European(strike, 1) for strike in strikes]
    for vols, allowed in [
        ([0.2, 0.2, 0.6, 0.2, 0.2, 0.2], 0.07),  # 0.2 vol points are worth 0.08 at the money
        ([0.3, 0.3, 0.1, 0.3, 0.3, 0.3], 0.07),
        ([0.5, 0.25, 0.2, 0.14, 0.1, 0.5], 0.07),
        ([0.05, 3, 0.02, 3, 0.05, 0.3], np.inf),
    ]:
        with step_bias_allowed():
            found = dm.price(dm.LocalVol(100, dm.VolGrid([0], spots, [vols]), 0), calls, key=0)
        bias = np.where(strikes > 0, allowed, 0)
        exact = np.append(100, on_a_lattice(spots, vols, strikes[1:]))
        assert_agrees(found, exact, cap=0.03 if allowed < 1 else 0.2, bias=bias)


def test_a_grid_that_spikes_between_two_steps_keeps_its_variance():
    grid = dm.VolGrid([0.1, 0.101, 0.102], [100], [[0.1], [2.0], [0.1]])
    variance = 0.01 * 0.498 + 0.002 * (0.01 + 0.2 + 4) / 3
    exact = dm.analytic.black_scholes(
        spot=100, strike=100, expiry=0.5, rate=0, vol=np.sqrt(variance / 0.5)
    )
    assert_agrees(
        dm.price(dm.LocalVol(100, grid, 0), dm.European(100, 0.5), key=0), exact, cap=0.005
    )


def test_a_butterfly_is_flagged_inside_jit_as_outside():
    def priced(vols):
        model = dm.LocalVol(100, dm.ImpliedSurface([0.25] * 3, [95, 100, 105], vols), 0)
        return dm.price(model, dm.European(100, 0.25), key=0, paths=1024)

    inside, bent = jax.jit(priced), jnp.array([0.2, 0.3, 0.2])
    assert not inside(jnp.array([0.21, 0.2, 0.195])).doubtful
    with step_bias_allowed(), pytest.warns(dm.DiffmcWarning, match="density is negative.*row 1"):
        assert priced(bent).flags & dm.Doubt.IMPLAUSIBLE_INPUT
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DiffmcWarning)
        assert inside(bent).flags & dm.Doubt.IMPLAUSIBLE_INPUT


def test_clipped_local_vols_are_flagged_though_no_quote_shows_an_arbitrage():
    # Nearly all of the variance comes in one day, at a local vol of over 8 times the implied one.
    surface = dm.ImpliedSurface([1, 1.002], [100, 100], [0.1, 0.2])
    with pytest.warns(dm.DiffmcWarning, match=r"not repriced.*row 1: expiry 1\.002"):
        dm.LocalVol(100, surface, 0)


def test_raw_spx_mids_keep_the_forward_and_are_flagged():
    chain = pd.read_csv(market_file("spx_2011-01-24_chain")).query("expiry == '2011-02-19'")
    forward, expiry = 1289.349, 25 / 365
    chain = chain[(chain.bid > 0) & ((chain.kind == "call") == (chain.strike > forward))]
    calls = (chain.bid + chain.ask) / 2 + np.maximum(forward - chain.strike, 0)
    vols = dm.analytic.implied_vol(price=calls, forward=forward, strike=chain.strike, expiry=expiry)
    surface = dm.ImpliedSurface(np.full(len(chain), expiry), chain.strike, vols)
    options = [dm.European(0, expiry), dm.European(1290, expiry)]
    with step_bias_allowed(), pytest.warns(dm.DiffmcWarning, match=r"row \d+: expiry .*, strike"):
        found = dm.price(dm.LocalVol(forward, surface, 0), options, key=0)
    assert np.all(found.flags & dm.Doubt.IMPLAUSIBLE_INPUT)
    assert_agrees((found.value[0], found.stderr[0]), forward, cap=0.1)
    assert 10 < found.value[1] < 19  # clipping the negative densities can only lose value


def test_the_euro_stoxx_is_repriced_quietly_once_its_butterfly_is_dropped():
    quotes, spot = pd.read_csv(market_file("sx5e_2010-03-01_vols")), 2772.7
    with pytest.warns(dm.DiffmcWarning, match="expiry 4.778, strike 1829"):
        dm.LocalVol(spot, dm.ImpliedSurface(quotes.expiry, quotes.strike, quotes.vol), 0)
    quotes = quotes[(quotes.expiry != 4.778) | (abs(quotes.strike - 1829.15) > 1)]
    model = dm.LocalVol(spot, dm.ImpliedSurface(quotes.expiry, quotes.strike, quotes.vol), 0)
    near = abs(np.log(quotes.strike / spot)) < 2.5 * quotes.vol * np.sqrt(quotes.expiry)
    expiry, strike, vol = quotes[near & quotes.expiry.isin([0.025, 4.778])].to_numpy().T
    kind = np.where(strike > spot, "call", "put")
    options = [dm.European(*each, smooth=True) for each in zip(strike, expiry, kind, strict=True)]
    found = dm.price(model, options, key=0, paths=2**17)
    terms = {"forward": spot, "strike": strike, "expiry": expiry, "kind": kind}
    vols, moved = (
        dm.analytic.implied_vol(price=price, **terms)
        for price in (found.value, found.value + found.stderr)
    )
    assert_agrees((vols, moved - vols), vol, cap=1.5e-3, bias=5e-4)


def test_milsteins_bridges_feel_the_vol_move_towards_a_near_barrier():
    # Struck at its barrier, the option pays the stopped spot less that level.
    model = dm.LocalVol(100, dm.VolGrid([0], [70, 130], [[0.5, 0.1]]), 0)
    found = dm.price(model, dm.Barrier(99.9, 0.5, 99.9, "down-and-out"), key=0, paths=2**19)
    assert_agrees(found, 0.1, cap=3e-4, bias=3e-4)
