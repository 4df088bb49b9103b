import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from diffmc.core.special import (
    fast_exp,
    fast_log,
    log_normal_below,
    log_ratio,
    normal_below,
    reciprocal,
    safe_sqrt,
    scaled_tail,
    tail_quantile,
)

pytestmark = pytest.mark.quick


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


def test_fast_exp_is_exp_to_rounding():
    x = np.concatenate([np.linspace(-1, 1, 20_001), np.linspace(-708, 709, 20_001)])
    assert np.max(abs(jax.jit(fast_exp)(x) / np.exp(x) - 1) / (1 + abs(x))) < 4e-16
    ends = np.array([0, -np.inf, -800, 800, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(fast_exp)(ends), [1, 0, 0, np.inf, np.inf, np.nan])
    assert jax.grad(jax.grad(fast_exp))(np.float64(1)) == pytest.approx(np.e, rel=1e-15)


@pytest.mark.parametrize(("dtype", "reach", "rtol"), [("f8", 37, 2e-11), ("f4", 12, 2e-5)])
def test_the_normal_distribution_matches_scipys_in_both_tails(dtype, reach, rtol):
    x = np.linspace(-reach, reach, 2001).astype(dtype)
    exact = x.astype(float)
    np.testing.assert_allclose(normal_below(jnp.asarray(x)), special.ndtr(exact), rtol=rtol)
    np.testing.assert_allclose(
        log_normal_below(jnp.asarray(x)), special.log_ndtr(exact), rtol, atol=rtol
    )
    ends = jnp.array([-np.inf, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(normal_below(ends), [0, 1, np.nan])
    np.testing.assert_array_equal(jax.vmap(jax.grad(normal_below))(ends[:2]), 0)


def test_the_log_of_a_ratio_and_its_derivatives():
    x, y = np.geomspace(1e-30, 1e30, 601), np.geomspace(3e20, 1e-25, 601)
    np.testing.assert_allclose(log_ratio(x, y), np.log(x / y), rtol=1e-15, atol=1e-15)
    assert jax.grad(log_ratio, (0, 1))(2.0, 5.0) == pytest.approx((1 / 2, -1 / 5))
