import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import diffmc as dm
from diffmc.calibration.fit import _curves_move
from diffmc.calibration.unknowns import Unknowns
from tests.helpers import (
    assert_agrees,
    black_scholes,
    heston,
    libor,
    market_file,
    merton,
    reusing_programs,
    two_assets,
)

FREE = ["v0", "kappa", "theta", "vol_of_vol", "rho"]
CALLS = [dm.European(k, t) for t in (0.25, 0.5, 1, 2) for k in (85, 95, 100, 105, 115)]
TRUE, START = heston(kappa=2, theta=0.06, vol_of_vol=0.4), heston(v0=0.08, kappa=1, rho=-0.3)
by_formula = functools.partial(dm.calibrate, pricer="closed_form")


@functools.cache
def prices():
    return np.asarray(dm.closed_form(TRUE, CALLS))


def test_a_simulated_fit_reprices_and_knows_its_own_noise():
    fits = [dm.calibrate(START, CALLS, prices(), free=FREE, key=0, paths=2**13)]
    with reusing_programs():
        fits += [
            dm.calibrate(START, CALLS, prices(), free=FREE, key=k, paths=2**13)
            for k in range(1, 12)
        ]
    assert all(fit.converged for fit in fits)
    assert abs(dm.closed_form(fits[0].model, CALLS) - prices()).max() < 0.05
    spread = np.std([f.values for f in fits], 0, ddof=1)
    reported = np.mean([f.stderr for f in fits], 0)
    assert np.all((spread > 0.4 * reported) & (spread < 2 * reported))
    assert_agrees((fits[0].residuals, 1.5 * fits[0].residual_stderr), 0, cap=0.05)


def dax():
    quotes = pd.read_csv(market_file("dax_2002-07-05_vols"))
    nodes = quotes.drop_duplicates("test_maturity")
    options = [dm.European(k, t) for k, t in zip(quotes.strike, quotes.test_maturity, strict=True)]
    return (
        dm.Curve.from_zero_rates(nodes.test_maturity, nodes.test_zero_rate),
        options,
        quotes.implied_vol,
    )


def test_heston_and_bates_reach_the_published_fits_to_the_dax():
    curve, options, vols = dax()
    model = dm.Heston(4468.17, 0.1, 1, 0.1, 0.5, -0.5, curve)
    fit = by_formula(model, options, vols, free=FREE, quoted_as="black")
    assert 1e4 * (fit.residuals**2).sum() == pytest.approx(177.2333, abs=1e-3)
    model = dm.Bates(4468.17, 0.0433, 1, 0.0433, 1, 0, curve, 1.1098, -0.1285, 0.1702)
    free = [*FREE, "jump_intensity", "jump_log_mean", "jump_log_std"]
    fit = by_formula(model, options, vols, free=free, quoted_as="black")
    assert 1e4 * (fit.residuals**2).sum() == pytest.approx(36.6, abs=2.5)


@pytest.mark.quick
def test_order_weights_and_bounds():
    order, spoilt = np.random.default_rng(0).permutation(20), prices() + 0.3 * (np.arange(20) == 7)
    weights = pd.Series(np.arange(20) != 7, dtype=float)
    fit = by_formula(
        START, [CALLS[i] for i in order], spoilt[order], free=FREE, weights=weights[order]
    )
    np.testing.assert_allclose(fit.values, [getattr(TRUE, name) for name in FREE], rtol=1e-5)
    held = by_formula(START, CALLS, prices(), free=FREE, bounds={"kappa": (None, 1.2)})
    assert (held.status, held.at_bounds) == ("converged", ("kappa",))
    assert held.model.kappa == pytest.approx(1.2, abs=1e-4)
    assert "kappa (at a bound)" in repr(held)
    assert held.to_frame().loc["rho", "value"] == held.model.rho


def test_no_convergence_and_unidentified_numbers_are_said_aloud():
    with pytest.warns(dm.DiffmcWarning, match="did not converge"):
        assert (
            by_formula(START, CALLS, prices(), free=FREE, max_iterations=2).status
            == "max_iterations"
        )
    arguments = black_scholes(), CALLS[:5], dm.closed_form(black_scholes(vol=0.3), CALLS[:5])
    with pytest.warns(dm.DiffmcWarning, match="do not identify.* dividend"):
        by_formula(*arguments, free=["spot", "vol", "dividend"])
    tamed = by_formula(*arguments, free=["spot", "vol", "dividend"], regularise=0.01)
    assert tamed.model.vol == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize("optimiser", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimisers(optimiser):
    quotes = dm.closed_form(black_scholes(vol=0.3, dividend=0.02), CALLS) + 0.01 * np.cos(
        np.arange(20)
    )
    arguments = black_scholes(), CALLS, quotes
    fit = by_formula(*arguments, free=["vol", "dividend"], optimiser=optimiser)
    np.testing.assert_allclose(
        fit.values, by_formula(*arguments, free=["vol", "dividend"]).values, atol=1e-4
    )


def test_a_start_on_a_bound_and_curves_that_are_free():
    quotes = dm.closed_form(merton(jump_intensity=0.5), CALLS[:5])
    fit = dm.calibrate(merton(jump_intensity=0), CALLS[:5], quotes, free="jump_intensity", key=0)
    assert_agrees((fit.values, 1.3 * fit.stderr), 0.5, cap=0.005)
    quotes = dm.closed_form(black_scholes(vol=0.1, dividend=0.1), CALLS)
    fit = by_formula(
        lambda p: dm.BlackScholes(100, p[0], 0.05, p[1]), CALLS, quotes, start=[0.2, 0]
    )
    np.testing.assert_allclose(fit.params, 0.1, rtol=1e-6)


def test_a_correlation_matrix_stays_one():
    spreads = [dm.Basket(k, 1, [1, -1]) for k in (0, 10)]
    quotes = dm.price(two_assets(correlation=0.9), spreads, key=1).value
    fit = dm.calibrate(
        two_assets(correlation=np.eye(2)), spreads, quotes, free="correlation", key=0
    )
    assert fit.labels == ("correlation[0, 1]",)
    np.testing.assert_allclose(fit.model.correlation, [[1, 0.9], [0.9, 1]], atol=1e-3)


@pytest.mark.parametrize("given", [[[0.1, 0.2], [-0.3, 0.0]], [[0.1], [-0.3]]])
def test_each_assets_correlation_with_each_factor_of_a_rate_is_its_own_unknown(given):
    factors = len(given[0])
    rate = dm.HullWhite(0.03, [0.1, 0.5][:factors], [0.01] * factors)
    unknowns = Unknowns.of(two_assets(rate=rate, rate_correlation=given), None, "rate_correlation")
    np.testing.assert_array_equal(unknowns.start, np.ravel(given))
    np.testing.assert_array_equal(unknowns.model(unknowns.start).rate_correlation, given)


def humped(p):
    times = np.array([0.25, 0.75, 1.25, 2, 3, 4])
    loadings = dm.factor_loadings(jnp.exp(-0.1 * abs(times - times[:, None])), 2)
    vols = dm.abcd_vols(times, p["a"], 0.1, 0.8, p["d"])[:, None] * loadings
    curve = dm.Curve.from_swaps([1, 3, 5], [-0.004, -0.002, 0.001])
    dates = [0, 0.5, 1, 1.5, 2, 3, 4, 5]
    return dm.LiborMarketModel(curve.forwards(dates), vols, np.diff(dates), shift=0.02)


def test_a_shifted_libor_model_from_rebonatos_start_with_a_users_parameters():
    options = [dm.Swaption(0.001, t, n, period=1) for t, n in [(1, 1), (1, 4), (2, 3), (4, 1)]]
    truth = {"a": -0.05, "d": 0.25}
    exact = dm.price(humped(truth), options, key=1)
    approximate = dm.closed_form(humped(truth), options)
    np.testing.assert_allclose(approximate, exact.value, rtol=5e-3)
    fit = dm.calibrate(
        humped, options, exact.value, start={"a": 0, "d": 0.2}, bounds={"d": (0, 1)}, key=0
    )
    assert_agrees((fit.values, 1.3 * fit.stderr), list(truth.values()), cap=2e-3)
    assert set(fit.params) == {"a", "d"}


def test_many_unknowns_with_a_penalty_and_normal_vols():
    model, caplets = libor(7, vols=np.full(6, 0.2)), [dm.Caplet(0.045, 3)]
    settings = {"free": "vols", "quoted_as": "normal", "regularise": lambda m: jnp.diff(m.vols)}
    fit = dm.calibrate(model, caplets, [0.012], key=0, paths=2**14, **settings)
    black = {"forward": 0.05, "strike": 0.045, "expiry": 3}
    vol = dm.analytic.implied_vol(price=dm.analytic.bachelier(vol=0.012, **black), **black)
    np.testing.assert_allclose(fit.values, vol, atol=2e-3)


def test_risk_to_quotes_against_bump_and_recalibrate():
    quotes, exotic = prices() * (1 + 0.02 * np.cos(np.arange(20))), dm.Asian(100, [0.5, 1])
    fit = by_formula(TRUE, CALLS, quotes, free=["v0", "theta", "rho"], check_arbitrage=False)
    risk = dm.quote_risk(fit, exotic, key=0, paths=2**17)
    for row in 0, 7, 19:
        ends = (
            by_formula(
                fit.model,
                CALLS,
                quotes + step * (np.arange(20) == row),
                free=fit.labels,
                check_arbitrage=False,
            )
            for step in (0.01, -0.01)
        )
        up, down = (dm.price(end.model, exotic, key=1, paths=2**18).value for end in ends)
        assert_agrees((risk.value[row], 1.2 * risk.stderr[row]), (up - down) / 0.02, cap=3e-3)


def test_a_quoted_options_risk_is_all_on_its_own_quote():
    model = dm.BlackScholes(100, dm.VolCurve([0.5, 1], [0.2, 0.2]), 0.05)
    options = [dm.European(100, 0.5), dm.European(110, 1, "put")]
    fit = dm.calibrate(model, options, [0.25, 0.22], free="vol", quoted_as="black", key=0)
    vega = jax.grad(dm.closed_form)(dataclasses.replace(model, vol=0.22), options[1]).vol
    assert_agrees(dm.quote_risk(fit, options[1], key=0), [0, vega], cap=0.1, bias=1e-9)


TWO = [dm.European(100, 0.5), dm.European(100, 1)]


@pytest.mark.parametrize(
    ("quotes", "keywords", "message"),
    [
        (pd.Series([5, None], index=["a", "b"]), {}, r"row 1 \(label 'b'\): prices is missing"),
        (pd.Series([5, pd.NA], dtype="Float64"), {}, "row 1: prices is missing"),
        ([5], {}, "prices must have an entry for each of the 2 products; got 1"),
        ([5, 1], {}, "row 1: the price 1 is below the discounted intrinsic value"),
        ([500, 10], {}, "row 0: the price 500 is above 100"),
        ([0.2, 20], {"quoted_as": "black"}, "row 1: vols are positive decimals"),
        ([0.3, 0.2], {"quoted_as": "black"}, "row 0: calendar arbitrage.* in row 1"),
        ([12, 9], {}, "row 0: calendar arbitrage"),
        ([5, 9], {"weights": [1, -1]}, "row 1: weights must be ≥ 0"),
        ([5, 9], {"free": "vols"}, "Did you mean 'vol'"),
        ([5, 9], {"bounds": {"vol": (0.3, 1)}}, "vol must start within its bounds"),
    ],
)
def test_bad_quotes_are_refused_by_row(quotes, keywords, message):
    with pytest.raises(ValueError, match=message):
        dm.calibrate(black_scholes(), TWO, quotes, **{"free": "vol", "key": 0} | keywords)


def test_a_random_rates_vol_and_correlation_are_no_part_of_the_curves():
    model = black_scholes(rate=dm.HullWhite(0.03, 0.05, 0.01), rate_correlation=0.3)
    for free, moves in [(["rate_correlation", "rate.vol"], False), ("rate.rate", True)]:
        unknowns = Unknowns.of(model, None, free)
        assert _curves_move(unknowns, unknowns.start) == moves


def test_a_portfolio_has_the_weighted_sum_of_the_formulae():
    model, (a, b, c) = black_scholes(), CALLS[:3]
    each = np.asarray(dm.closed_form(model, [a, b, c]))
    spread = dm.Portfolio([a, dm.Portfolio([b], 2)], [1, -3])
    expected = [each[0] - 6 * each[1], each[2]]
    np.testing.assert_allclose(dm.closed_form(model, [spread, c]), expected)
    np.testing.assert_allclose(dm.closed_form(model, dm.Portfolio([a, b, c])), each.sum())
