"""The adjoint that is written out for dates as data, against the one that JAX derives."""

import jax
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import assert_trees_close, decaying_vol, hjm, libor

# Five periods are padded to seven, and the first swaption sees a curve before the last step.
BOOK = dm.Portfolio([dm.Swaption(0.045, 1, 2.5), dm.Swaption(0.045, 2.5, 1), dm.Caplet(0.045, 2)])
MODELS = {
    "scaled": lambda: libor(shift=0.01, vol_scales=np.linspace(0.7, 1.3, 7)),
    "many factors": lambda: libor(vols=0.05 + 0.01 * np.arange(49).reshape(7, 7) % 0.07),
    "function": lambda: hjm(vols=jax.tree_util.Partial(decaying_vol, 0.01, 0.3)),
}


@pytest.mark.exhaustive_for("many factors")
@pytest.mark.parametrize("name", MODELS)
def test_greeks_equal_jaxs_gradient(name):
    model, settings = MODELS[name](), {"key": 0, "paths": 1024, "max_step": 0.25}
    gradient = jax.grad(lambda model: dm.price(model, BOOK, **settings).value)(model)
    found = dm.greeks(model, BOOK, **settings).value
    assert_trees_close(jax.tree.leaves(found), jax.tree.leaves(gradient), rtol=1e-8)
