import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import ncx2

import diffmc as dm
from tests.helpers import assert_agrees, local_vol, smile


def test_a_smooth_surface_is_repriced_from_rows_in_any_order():
    counts, random = [5, 9, 7], np.random.default_rng(0)
    expiry = np.repeat([0.25, 0.6, 1.5], counts)
    strike = 100 * np.exp(
        0.2 * np.sqrt(expiry) * np.concatenate([np.linspace(-1.8, 1.5, n) for n in counts])
    )
    quotes = pd.DataFrame({"expiry": expiry, "strike": strike, "vol": smile(strike, expiry)})
    quotes = quotes.sample(frac=1, random_state=random)
    model = dm.LocalVol(
        100, dm.ImpliedSurface(quotes.expiry, quotes.strike, quotes.vol), 0.03, 0.01
    )
    calls = [dm.European(k, t, smooth=True) for k, t in zip(strike, expiry, strict=True)]
    found = dm.price(model, calls, key=0, paths=2**18)
    terms = {"forward": 100 * np.exp(0.02 * expiry), "discount": np.exp(-0.03 * expiry)}
    vols, moved = (
        dm.analytic.implied_vol(price=price, strike=strike, expiry=expiry, **terms)
        for price in (found.value, found.value + found.stderr)
    )
    assert np.all(moved - vols < 3e-4)
    np.testing.assert_allclose(vols, smile(strike, expiry), atol=1e-3)


def test_a_quoted_options_vega_is_on_its_own_node():
    model, option = local_vol(), dm.European(100, 1)
    terms = {"spot": 100, "strike": 100, "expiry": 1, "rate": 0.03}
    vega = jax.grad(lambda vol: dm.analytic.black_scholes(vol=vol, **terms))(smile(100, 1))
    risk = dm.greeks(model, option, key=0, paths=2**15)
    assert_agrees(
        (risk.value.vol.vols, risk.stderr.vol.vols),
        vega * (np.arange(6) == 4),
        cap=0.5,
        bias=0.02 * vega,
    )


def constant_elasticity(level, spot, time):
    return level / jnp.sqrt(spot)


def test_a_function_and_its_grid_against_schroders_formula():
    x, y = 100.0, 110.0  # for a vol of 2/√S, the spot and strike are their own arguments
    exact = 100 * ncx2.sf(y, 4, x) - 110 * ncx2.cdf(x, 2, y)
    spots = np.geomspace(20, 400, 200)
    grid = dm.VolGrid([0, 1], spots, np.tile(2 / np.sqrt(spots), (2, 1)))
    for vol in jax.tree_util.Partial(constant_elasticity, 2.0), grid:
        estimate = dm.price(dm.LocalVol(100, vol, 0), dm.European(110, 1), key=0)
        assert_agrees(estimate, exact, cap=0.01, bias=0.01)


def test_far_wings_stay_finite():
    spots = dm.simulate(local_vol(), [1, 5], key=0, paths=1000, sampler=dm.Plain(), max_step=0.1)
    assert np.all((spots > 0) & np.isfinite(spots))
    model, times = local_vol(), np.array([1e-4, 0.7, 30])
    vols = model.vol._local_vols(
        times, jnp.tile(jnp.array([-50.0, 0, 50]), (3, 1)), model._log_forward
    )
    assert np.all((vols > 0.005) & (vols < 4))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([0.5, 1], [100, 100], [0.3, 0.2]), r"calendar arbitrage.*row 0: expiry 0\.5, strike 100"),
        (([0.5, 1], [90, 110], [[0.3, 0.3], [0.2, 0.2]]), "calendar arbitrage"),
        (([1, 1], [90, 100], [0.2, 20]), "row 1: vols are positive decimals"),
        (([1, 1], [90, 100], [0.2, None]), "row 1: vols is missing"),
        (([1, 1], [90, 90], [0.2, 0.2]), "row 1: expiry 1, strike 90 is repeated"),
        (([1, 1], [90, 100], [0.2]), "vols must have an entry for each of the 2 expiries"),
    ],
)
def test_bad_surfaces_are_refused_by_row(columns, message):
    with pytest.raises(ValueError, match=message):
        dm.LocalVol(100, dm.ImpliedSurface(*columns), 0.05)


def test_other_arbitrage_is_said_aloud():
    with pytest.raises(ValueError, match=r"calendar arbitrage.*between 0\.5 and 1 years"):
        dm.VolCurve([0.5, 1], [0.3, 0.2])
    with pytest.warns(dm.DiffmcWarning, match="density is negative.*row 1"):
        dm.LocalVol(100, dm.ImpliedSurface([1, 1, 1], [95, 100, 105], [0.2, 0.25, 0.2]), 0)


def test_a_smiles_derivatives_are_its_own_and_do_not_jump_at_the_last_quotes():
    surface = local_vol().vol
    smiles = surface._layout.smiles(surface.vols, jnp.log(jnp.array([100.0, 100.0])))
    k = np.linspace(-1, 1, 4001)
    w = np.asarray(smiles.at(np.array([1]), jnp.asarray(k)[None])[:, 0])
    np.testing.assert_allclose(np.gradient(w[:2], k, axis=1)[:, 1:-1], w[1:, 1:-1], atol=5e-4)
    assert abs(np.diff(w[2])).max() < 2e-3
