import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffmc.core.fusion import kept, sharing

pytestmark = pytest.mark.quick


def long_chain(x):
    for i in range(40):
        x = x * 0.9 + i
    return x * 3 + 1, x * x


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_kept_value_is_unchanged(dtype):
    x = np.array([-np.inf, -2.5, 0, 1e-30, 7, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(jax.jit(kept)(x), x)


def test_sharing_keeps_common_work_and_changes_no_value_or_derivative():
    x = jnp.linspace(-1, 1, 5)
    assert "bitcast" in str(jax.make_jaxpr(sharing(long_chain))(x))
    shared, plain = (jax.jvp(f, (x,), (x,)) for f in (sharing(long_chain), long_chain))
    np.testing.assert_allclose(shared, plain, rtol=1e-15)
