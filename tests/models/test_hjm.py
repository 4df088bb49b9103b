import jax
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import assert_agrees, curve_vols, decaying_vol, hjm, sample_mean


def test_a_path_follows_the_plain_formula():
    h, forwards = np.array([0.25, 0.5, 0.25, 1, 0.5]), np.linspace(0.03, 0.05, 5)
    model, vols = dm.HJM(forwards, curve_vols(5), h), curve_vols(5)
    z = np.random.default_rng(0).normal(size=(4, 2))
    for i in range(4):
        s = forwards[i + 1 :, None] * vols[: 4 - i]
        squares = np.r_[0, (np.cumsum(h[i + 1 :, None] * s, 0) ** 2).sum(1)]
        forwards[i + 1 :] += np.diff(squares) * h[i] / (2 * h[i + 1 :]) + s @ z[i] * np.sqrt(h[i])
    expected = np.exp(-np.cumsum(h * forwards)) * np.expm1(h * forwards)
    g = dm.integrand(model, [dm.Caplet(0, date) for date in model.tenor.dates[:-1]])
    np.testing.assert_allclose(g(z.ravel()), expected, rtol=1e-12)


def test_bonds_are_exact_martingales_with_long_steps_and_high_vols():
    model = hjm(vols=1.5 * curve_vols(), accrual=2.0)
    deflators = dm.simulate(model, 2.0 * np.arange(9), key=0, paths=2**20, observe="deflator")
    assert_agrees(
        sample_mean(deflators), np.exp(-np.cumsum(np.r_[0, 2 * model.forwards])), cap=3e-4
    )


def test_gaussian_caplets_and_their_vega_match_the_bond_option_formula():
    def model(level):
        return hjm(
            forwards=np.full(8, -0.002), vols=jax.tree_util.Partial(decaying_vol, level, 0.3)
        )

    def exact(level):
        variance = (0.5 * level) ** 2 * 0.5 * np.exp(-0.6 * (3 - 0.5 * np.arange(6))).sum()
        return dm.analytic.black(
            forward=np.exp(-0.001), strike=1, expiry=1, vol=variance**0.5, discount=np.exp(0.007)
        )

    risk = dm.greeks(model(0.01), dm.Caplet(0, 3), key=0, max_step=0.5)  # the steps of `exact`
    assert_agrees(risk.price, exact(0.01), cap=2e-6)
    vega = risk.value.vols.args[0], risk.stderr.vols.args[0]
    assert_agrees(vega, jax.grad(exact)(0.01), cap=2e-4)


@pytest.mark.parametrize("x64", [True, False])
def test_exploding_forwards_stay_finite(x64):
    with jax.enable_x64(x64):
        model = dm.HJM(np.full(60, 0.1), np.full(59, 0.6), 0.25)
        settings = {"key": 0, "paths": 4096, "sampler": dm.Plain(), "max_step": 0.25}
        estimate = dm.price(model, dm.Cap(0.1, 0, 14.75), **settings)
        assert 0 < float(estimate) < 1
