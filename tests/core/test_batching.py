"""``over_paths`` against ``vmap``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import diffmc as dm
from diffmc.core.batching import over_paths
from diffmc.core.internals import equations

pytestmark = pytest.mark.quick
OWN, SHARED = np.linspace(0.1, 2, 15).reshape(3, 5), np.array([[0.5], [1.0], [1.5]])


def mixed(x, shared):
    inside = (x > shared) & (shared < 1.2) | (x == 0.1)
    return jnp.where(inside, jnp.clip(x, 0.6, shared) ** shared, 2 / (x - 3)) * x[0]


def looped(x, shared):
    end, rows = lax.scan(lambda y, row: (y * row[0] + row[1], y), 1.0, (x, shared))
    return {"end": lax.cond(end > 3, jnp.sin, jnp.cos, end), "rows": rows[x.argmax()] * shared}


def unmoved(x, shared):
    return shared.sum(), 1.0, dm.positive(jnp.outer(x, shared) - shared[None])


@pytest.mark.parametrize("fn", [mixed, looped, unmoved])
def test_values_and_gradients_are_those_of_vmap(fn):
    def plain(x, shared):
        return jax.vmap(fn, (-1, None), -1)(x, shared[:, 0])

    def outcome(batched):
        values, back = jax.vjp(batched, OWN, SHARED)
        return jax.tree.leaves((values, back(values)))

    found, expected = jax.jit(lambda: (outcome(lambda *x: over_paths(fn, 5, *x)), outcome(plain)))()
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, np.asarray(b), rtol=1e-12, strict=True)


def test_paths_stay_last_beside_shared_arrays():
    jaxpr = jax.make_jaxpr(lambda *x: over_paths(mixed, 5, *x))(OWN, SHARED)
    shapes = {x.aval.shape for equation in equations(jaxpr) for x in equation.outvars}
    assert (3, 5) in shapes
    assert (5, 3) not in shapes
