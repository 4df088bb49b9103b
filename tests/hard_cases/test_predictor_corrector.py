"""On annual steps at high vols, the LIBOR model's corrected scheme is close to Black's caplets."""

import jax
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import assert_agrees

CORRECTED = {"scheme": "predictor_corrector", "key": 0}
ANGLES = np.linspace(0, 1.5, 10)


def black(model, fixing):
    """A caplet at 4%, under a model of annual rates."""
    return dm.analytic.black(
        forward=model.forwards[fixing] + model.shift,
        strike=0.04 + model.shift,
        expiry=1,
        vol=(model.vols[:fixing] ** 2).sum() ** 0.5,
        discount=1 / (1 + model.forwards[: fixing + 1]).prod(),
    )


def test_the_bias_is_under_a_quarter_of_log_eulers():
    model = dm.LiborMarketModel([0.04] * 11, [0.5] * 10, 1)
    found = dm.price(model, [dm.Caplet(0.04, 5), dm.Caplet(0.04, 10)], paths=2**19, **CORRECTED)
    exact, log_euler = np.array([0.013399, 0.014831]), np.array([0.012901, 0.014126])
    assert np.all(abs(found.value - exact) + 4 * found.stderr < (exact - log_euler) / 4)


@pytest.mark.filterwarnings("ignore::diffmc.DiffmcWarning")  # both are asked for on too long steps
@pytest.mark.parametrize(
    ("vol", "shift", "turn"), [(0.6, 0, 0), (0.4, 0.03, 0), (0.5, 0, 1), (0.45, 0.02, 1)]
)
def test_so_it_is_with_higher_vols_shifts_and_factors(vol, shift, turn):
    vols = vol * np.c_[np.cos(turn * ANGLES), np.sin(turn * ANGLES)]
    model = dm.LiborMarketModel(np.linspace(0.03, 0.05, 11), vols, 1, shift)
    caplets, exact = [dm.Caplet(0.04, t) for t in (5, 10)], [black(model, t) for t in (5, 10)]
    plain, found = (dm.price(model, caplets, key=0, paths=2**19, scheme=s) for s in model.schemes)
    miss, former = (abs(x.value - np.array(exact)) for x in (found, plain))
    assert np.all(miss + 2 * found.stderr < former / 4)


SHORT = dm.LiborMarketModel([0.04, 0.045, 0.05, 0.05], [0.45, 0.4, 0.35], 1, 0.01)
CAPLET = dm.Caplet(0.04, 3)


@pytest.mark.parametrize("method", ["adjoint", "forward", "bump"])
def test_greeks_are_blacks(method):
    risk, exact = dm.greeks(SHORT, CAPLET, method=method, **CORRECTED), jax.grad(black)(SHORT, 3)
    for name in "forwards", "vols", "shift":
        value, stderr, expected = (getattr(x, name) for x in (risk.value, risk.stderr, exact))
        size = abs(expected).max()
        assert_agrees((value, stderr), expected, cap=0.01 * size, bias=0.003 * size)


def test_gamma_theta_and_levels_are_blacks():
    gamma = jax.hessian(black)(SHORT, 3).forwards.forwards[3, 3]
    found = dm.hessian(SHORT, CAPLET, wrt="forwards[3]", **CORRECTED)
    assert_agrees(found, gamma, cap=0.02 * gamma, bias=0.005 * gamma)
    # Today's fixing accrues, and the rate loses the variance that it has furthest from its own.
    price, vega = black(SHORT, 3), jax.grad(black)(SHORT, 3).vols[2]
    theta = np.log(1.04) * price - vega * 0.35 / 2
    assert_agrees(dm.theta(SHORT, CAPLET, **CORRECTED), theta, cap=2e-5, bias=1e-5)
    assert_agrees(dm.mlmc(SHORT, CAPLET, tol=5e-5, **CORRECTED), price, cap=5e-5, bias=4e-5)
