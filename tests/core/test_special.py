import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from diffmc.core.special import fast_log, reciprocal, safe_sqrt, scaled_tail, tail_quantile


@pytest.mark.parametrize(("dtype", "power"), [(np.float64, 300), (np.float32, 37)])
def test_fast_log_is_log_to_rounding(dtype, power):
    x = np.r_[np.logspace(-power, power, 20001), np.linspace(0.5, 2, 20001)].astype(dtype)
    result = fast_log(jnp.asarray(x))
    assert result.dtype == dtype
    np.testing.assert_allclose(result, np.log(x.astype(float)), rtol=3 * np.finfo(dtype).eps)


def test_tail_quantile_matches_scipy_to_nine_sigma():
    p = special.ndtr(-np.linspace(0, 9.1, 100001))
    np.testing.assert_allclose(tail_quantile(jnp.asarray(p)), -special.ndtri(p), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("lower", "upper", "rtol"), [(-1, 40, 1e-11), (40, 1e4, 1e-7)])
def test_scaled_tail_matches_scipy(lower, upper, rtol):
    x = np.linspace(lower, upper, 100001)
    np.testing.assert_allclose(scaled_tail(x), special.erfcx(x / np.sqrt(2)) / 2, rtol=rtol)


def test_derivatives():
    assert jax.hessian(fast_log)(2.0) == pytest.approx(-1 / 4)
    assert jax.hessian(reciprocal)(2.0) == pytest.approx(1 / 4)
    assert jax.grad(safe_sqrt)(0.0) == 0
    assert np.isnan(safe_sqrt(jnp.nan))
