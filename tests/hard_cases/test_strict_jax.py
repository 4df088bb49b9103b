"""JAX's own debugging settings must find nothing to object to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import black_scholes, gbm, hjm, libor, local_vol, merton, two_assets

SMALL = {"key": 0, "paths": 64, "max_step": 0.5}
CALL = dm.European(100, 1)
JOBS = {
    "greeks": lambda: dm.greeks(two_assets(), dm.Basket(95, 1, [0.5, 0.5]), **SMALL).value.vol,
    "grad": lambda: jax.grad(
        lambda k: dm.price(gbm(), dm.Payoff(lambda s: dm.positive(s[0] - k), [1]), **SMALL).value
    )(100.0),
    "hessian": lambda: dm.hessian(black_scholes(), CALL, wrt="spot", **SMALL).value,
    "bump": lambda: dm.greeks(black_scholes(), CALL, method="bump", **SMALL).value.vol,
    "libor": lambda: (
        jax.jit(jax.grad(lambda m: dm.price(m, dm.Swaption(0.045, 1, 2), key=0, paths=64).value))(
            libor()
        ).vols
    ),
    "hjm": lambda: dm.greeks(hjm(), dm.Caplet(0.04, 1), **SMALL).value.vols,
    "barrier": lambda: dm.price(merton(), dm.Barrier(100, 1, 80, "down-and-out"), **SMALL).value,
    "surface": lambda: jax.grad(lambda m: dm.price(m, CALL, **SMALL).value)(local_vol()).vol.vols,
    "controls": lambda: (
        dm.greeks(black_scholes(), CALL, controls=dm.Underlying(), **SMALL).value.vol
    ),
    "formula": lambda: dm.analytic.black(
        forward=jnp.ones((2, 1)), strike=jnp.ones(3), expiry=1, vol=0.2
    ),
}


@pytest.mark.exhaustive_for("grad", "libor", "surface", "controls", "bump")  # slow to seek leaks
@pytest.mark.parametrize("name", JOBS)
def test_rank_promotion_may_be_forbidden_and_leaks_checked(name):
    with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
        assert np.isfinite(JOBS[name]()).all()
