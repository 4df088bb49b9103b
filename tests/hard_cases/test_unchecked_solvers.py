"""A solver that has stopped short must go on to the answer, or say that it has not."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import diffmc as dm
from diffmc.calibration import risk
from tests.helpers import assert_agrees, black_scholes, heston, merton

CALLS = [dm.European(k, t) for t in (0.25, 0.5, 1, 2) for k in (85, 95, 100, 105, 115)]
FAR = [dm.European(150, 1), dm.European(200, 1)]
by_formula = functools.partial(dm.calibrate, pricer="closed_form")

HESTON = {"v0": 0.04, "kappa": 2, "theta": 0.06, "vol_of_vol": 0.4, "rho": -0.7}
MERTON = {"vol": 0.15, "jump_intensity": 0.7, "jump_log_mean": -0.15, "jump_log_std": 0.1}
VALLEYS = {
    "no reversion": (heston, HESTON, CALLS, [0.04, 1e-3, 1e-3, 0.01, 0]),
    "no vol of vol": (heston, HESTON, CALLS, [0.04, 1, 0.04, 1e-4, 0]),
    "instant reversion": (heston, HESTON, CALLS, [0.04, 1e4, 0.04, 0.3, 0]),
    "no jumps": (merton, MERTON, CALLS, [0.2, 1e-8, 0, 1e-4]),
    "far strikes": (black_scholes, {"vol": 0.3}, FAR, [0.02]),
}


@pytest.mark.parametrize("name", VALLEYS)
def test_a_start_in_a_flat_valley_reaches_the_true_model(name):
    make, truth, options, start = VALLEYS[name]
    model = make(**dict(zip(truth, start, strict=True)))
    fit = by_formula(model, options, dm.closed_form(make(**truth), options), free=list(truth))
    assert fit.converged
    np.testing.assert_allclose(fit.values, list(truth.values()), rtol=1e-5)


def test_optax_leaves_a_valley_too_and_a_short_budget_is_owned_up_to():
    arguments = black_scholes(vol=0.02), FAR, dm.closed_form(black_scholes(vol=0.3), FAR)
    fit = by_formula(*arguments, free="vol", optimiser=optax.adam(0.05))
    assert fit.values == pytest.approx([0.3])
    with pytest.warns(dm.DiffmcWarning, match="did not converge"):
        fit = by_formula(*arguments, free="vol", max_iterations=15)
    assert (fit.status, fit.iterations) == ("max_iterations", 15)


def stiff_penalty(model):
    """Residuals that stay large, so that the loss's Hessian is far from Gauss and Newton's."""
    vols = model.vol.vols
    return 0.1 + jnp.geomspace(1, 1e4, len(vols)) * (vols - 0.2) ** 2


def test_the_solve_for_quote_risks_converges_or_is_flagged(monkeypatch):
    times = np.arange(1, 25) / 4
    options, quotes = [dm.European(100, t) for t in times], np.full(24, 0.2)
    model = dm.BlackScholes(100, dm.VolCurve(times, quotes), 0)
    fit = by_formula(
        model, options, quotes, free="vol.vols", quoted_as="black", regularise=stiff_penalty
    )
    strip = dm.Portfolio(options)
    # Each vol minimises (vol − quote)² + (0.1 + c (vol − 0.2)²)² on its own.
    vegas = 100 * np.sqrt(times / (2 * np.pi)) * np.exp(-0.04 * times / 8)
    exact = vegas / (1 + 0.2 * np.geomspace(1, 1e4, 24))
    found = dm.quote_risk(fit, strip, key=0)
    assert not found.doubtful.any()
    assert_agrees(found, exact, cap=0.4 * exact, errors=5)

    monkeypatch.setattr(risk, "_MOST_PRODUCTS", 3)
    with pytest.warns(dm.DiffmcWarning, match="linear solve.*did not converge"):
        found = dm.quote_risk(fit, strip, key=0)
    assert np.all(found.flags & dm.Doubt.UNSETTLED)


def closing_over(p):
    return dm.LocalVol(100, lambda spot, time: p["vol"] + 0 * spot, 0.0)


def test_quote_risk_reaches_parameters_that_a_function_closes_over():
    option, steps = dm.European(100, 1), {"key": 0, "max_step": 0.5}
    fit = dm.calibrate(closing_over, [option], [9.0], start={"vol": 0.2}, **steps)
    assert_agrees(dm.quote_risk(fit, option, **steps), 1, cap=0.01, bias=0.002)
