"""What every model must do."""

import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import diffmc as dm
from tests.helpers import (
    assert_agrees,
    assert_trees_close,
    bates,
    black_scholes,
    decaying_vol,
    heston,
    hjm,
    leveraged,
    libor,
    local_vol,
    merton,
    rough_bergomi,
    sabr,
    sample_mean,
)

CURVES = {"rate": dm.Curve([0.5, 2], [0.01, 0.04]), "dividend": dm.Curve([1, 3], [0.03, 0.01])}
ASSET_MODELS = {
    "black_scholes": (black_scholes(**CURVES), {}),
    "heston_qe": (heston(**CURVES), {"max_step": 0.25}),
    "heston_euler": (heston(**CURVES), {"max_step": 0.1, "scheme": "euler"}),
    "merton": (merton(**CURVES), {}),
    "bates": (bates(**CURVES), {"max_step": 0.25}),
    "sabr": (sabr(rate=CURVES["rate"]), {"max_step": 0.25}),
    "rough_bergomi": (rough_bergomi(**CURVES), {"max_step": 0.25}),
    "local_vol": (local_vol(**CURVES), {"max_step": 0.25, "scheme": "euler"}),
    "leveraged": (leveraged(**CURVES), {"max_step": 0.25}),
}
THETA = dm.Piecewise([0.6, 2], [0.03, 0.06])
RANDOM = {"rate": dm.HullWhite(CURVES["rate"], 0.1, 0.02), "rate_correlation": 0.3}
ASSET_MODELS["piecewise_hybrid"] = heston(**CURVES | RANDOM, theta=THETA), {"max_step": 0.25}
ABROAD = dm.Quanto(heston(), 0.05, 0.1, 0.4)
COMPOSED = {"assets_and_quanto": (dm.Assets([black_scholes(), ABROAD], 0.5), {"max_step": 0.25})}
RATE_MODELS = {
    "libor": (libor(), {"max_step": 0.25}),
    "shifted_libor": (libor(forwards=np.linspace(-0.01, 0.02, 8), shift=0.03), {}),
    "scaled_libor": (libor(vol_scales=np.linspace([1.2, 0.5], [0.7, 2], 7)), {"max_step": 0.25}),
    "hjm": (hjm(), {"max_step": 0.25}),
    "hjm_function": (hjm(vols=jax.tree_util.Partial(decaying_vol, 0.01, 0.3)), {}),
}
HULL_WHITE = dm.HullWhite(
    CURVES["rate"], [0.3, 0.02], dm.Piecewise([0.7, 2], [0.01, 0.02]), correlation=-0.5
)
MODELS = ASSET_MODELS | COMPOSED | RATE_MODELS | {"hull_white": (HULL_WHITE, {})}


def smooth_product(name):
    if not MODELS[name][0]._is_of_rates:
        return dm.Payoff(lambda s: jnp.sqrt(s.mean() * s[-1].sum()), [0, 0.3, 1])
    return dm.Portfolio([dm.Swaption(-0.1, 1, 2), dm.Cap(-0.1, 0, 2)])


@pytest.mark.parametrize("name", ASSET_MODELS)
def test_the_deflated_asset_is_a_martingale(name):
    model, settings = MODELS[name]
    dates = [0, 0.3, 1, 2.5]
    settings = settings | {"paths": 2**17, "observe": ["spot", "deflator"]}
    spots, deflators = dm.simulate(model, dates, key=0, **settings)
    assert_agrees(sample_mean(spots * deflators), 100 * model.dividend.discount(dates), cap=0.15)


@pytest.mark.parametrize("name", RATE_MODELS)
def test_deflated_bonds_are_martingales(name):
    model, settings = MODELS[name]
    dates = 0.5 * np.arange(9)
    today = dm.simulate(model, [0], key=0, paths=2)[0, 0]
    deflators = dm.simulate(model, dates, key=0, observe="deflator", **settings)
    bonds = np.cumprod(np.r_[1, 1 / (1 + 0.5 * today)])
    assert_agrees(sample_mean(deflators), bonds, cap=2e-4, bias=2e-5)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.exhaustive_for("local_vol", "bates", "shifted_libor", "hjm_function", "heston_euler")
@pytest.mark.exhaustive_for("piecewise_hybrid", "assets_and_quanto", "scaled_libor", "hull_white")
@pytest.mark.exhaustive_for("sabr", "rough_bergomi", "leveraged")
def test_adjoint_equals_forward(name):
    if name == "sabr":  # the root's slope is steep where its spot nears zero
        warnings.filterwarnings("ignore", ".*the tail is heavy")
    (model, settings), product = MODELS[name], smooth_product(name)
    adjoint, forward = (
        dm.greeks(model, product, key=0, paths=500, method=method, terms=True, **settings)
        for method in ("adjoint", "forward")
    )
    assert np.isfinite(ravel_pytree(adjoint.value)[0]).all()
    assert_trees_close(adjoint, forward)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.exhaustive_for("piecewise_hybrid", "scaled_libor", "hull_white", "sabr", "leveraged")
def test_first_and_second_derivatives_of_a_path_equal_differences(name):
    model, settings = MODELS[name]
    g = dm.integrand(model, smooth_product(name), **settings)
    random = np.random.default_rng(0)
    point, unravel = ravel_pytree((g, random.normal(size=g.dim) / 2))
    direction = random.normal(size=len(point)) * abs(point)

    @jax.jit
    def along(t):
        def value(t):
            g, z = unravel(point + t * direction)
            return g(z)

        return jax.jvp(jax.value_and_grad(value), (t,), (1.0,))

    step = 1e-6
    differences = (np.array(along(step)[0]) - np.array(along(-step)[0])) / (2 * step)
    (_, reverse), derivatives = along(0.0)
    np.testing.assert_allclose(derivatives, differences, rtol=1e-6)
    np.testing.assert_allclose(reverse, differences[0], rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_survives_pickle(name):
    model = MODELS[name][0]
    assert eqx.tree_equal(pickle.loads(pickle.dumps(model)), model)


@pytest.mark.parametrize(
    ("model", "product", "value"),
    [
        (black_scholes(), dm.European(90, 0), 10),
        (heston(), dm.European(110, 0, "put"), 10),
        (libor(), dm.Caplet(0.03, 0), 0.005 / 1.02),
        (libor(), dm.Caplet(0.05, 0), 0),
        (libor(), dm.Swaption(0, 0, 0.5), 0.02 / 1.02),
        (black_scholes(vol=0), dm.European(90, 1), 100 - 90 * np.exp(-0.05)),
        (black_scholes(vol=0), dm.European(200, 1), 0),
        (heston(v0=0, theta=0), dm.European(90, 1), 100 - 90 * np.exp(-0.03)),
        pytest.param(
            dm.HullWhite(0.04, 0, 0),
            dm.Caplet(0, 1, compounded=True),
            np.exp(-0.04) - np.exp(-0.05),
            marks=pytest.mark.exhaustive,
        ),
        (libor(2, vols=[0]), dm.Caplet(0.03, 0.5), 0.01 / 1.02 / 1.025),
    ],
)
def test_expiry_today_and_zero_vol(model, product, value):
    risk = dm.greeks(model, product, key=0, paths=100)
    assert risk.price.value == pytest.approx(value, rel=1e-13)
    assert risk.price.stderr == 0
    assert np.isfinite(ravel_pytree((risk.value, risk.stderr))[0]).all()
