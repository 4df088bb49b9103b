import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from diffmc.sampling.random import as_key, normal_from_bits, normals, stream_key, threefry
from tests.helpers import assert_agrees, sample_mean


def draw(seed, paths=2**18, dim=8, first=0):
    index = np.arange(first, first + paths, dtype=np.uint32)
    return np.asarray(jax.jit(normals, static_argnums=2)(stream_key(as_key(seed), 0), index, dim))


@pytest.mark.parametrize("key", [(0, 0), (1, 2), (2**32 - 1, 2**32 - 1)])
def test_bits_equal_jaxs_threefry(key):
    key = np.array(key, np.uint32)
    counters = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint32)
    counters[:, :2] = [0, 2**32 - 1]
    expected = threefry_2x32(key, counters.ravel())
    np.testing.assert_array_equal(jnp.concatenate(threefry(jnp.asarray(key), *counters)), expected)
    for stream in 0, 9, 2**32 - 1:
        expected = threefry_2x32(key, np.array([0x64696666, stream], np.uint32))
        for find in stream_key, jax.jit(stream_key):
            np.testing.assert_array_equal(find(key, np.uint32(stream)), expected)


def test_normals_equal_scipys_inverse_cdf_in_both_tails():
    tail = np.r_[0, 2**63 - 1, (special.ndtr(-np.linspace(1e-3, 9, 9999)) * 2.0**64)]
    tail = np.minimum(tail.astype(np.uint64), 2**63 - 1)
    expected = special.ndtri((tail + 0.5) * 2.0**-64)
    high, low = jnp.asarray(tail >> 32, jnp.uint32), jnp.asarray(tail & 2**32 - 1, jnp.uint32)
    np.testing.assert_allclose(normal_from_bits(high, low), expected, rtol=0, atol=1e-11)
    upper = normal_from_bits(high | np.uint32(2**31), low)
    np.testing.assert_allclose(upper, -expected, rtol=0, atol=1e-11)
    with jax.enable_x64(False):
        np.testing.assert_allclose(normal_from_bits(high, low), expected, rtol=0, atol=1e-5)


def test_moments_and_tails():
    z = draw(0, paths=2**20).ravel()
    for power, moment in enumerate([0, 1, 0, 3, 0, 15], 1):
        assert_agrees(sample_mean(z**power), moment, cap=0.04)
    for level in 1, 2, 3, 4:
        p = special.ndtr(-level)
        for side in z > level, z < -level:
            assert_agrees(sample_mean(side), p, cap=0.08 * p)
    assert stats.kstest(z[: 2**20], "norm").pvalue > 1e-4


def test_independent_across_paths_dimensions_and_keys():
    z = draw(1)
    pairs = [
        (z[:, 1:], z[:, :-1]),
        (z[:, 1024:], z[:, :-1024]),
        (z[1:], z[:-1]),
        (z, draw(2)),
        (z, draw(2**32 + 1)),
        (z, draw(1, first=2**31)),
    ]
    for a, b in pairs:
        assert_agrees(sample_mean((a * b).ravel()), 0, cap=1e-3)
        assert_agrees(sample_mean(((a * a - 1) * (b * b - 1)).ravel()), 0, cap=2e-3)
        cells = np.histogram2d(special.ndtr(a).ravel(), special.ndtr(b).ravel(), 16)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4


def test_a_draw_depends_on_its_indices_alone():
    np.testing.assert_allclose(draw(1, 10, 3, first=5), draw(1, 64, 8)[:3, 5:15], rtol=1e-12)


def test_every_form_of_a_key_is_the_same_key():
    forms = np.int64(7), jnp.asarray(7), jax.random.key(7), jax.random.PRNGKey(7)
    for words in *map(as_key, forms), jax.jit(as_key)(7):
        np.testing.assert_array_equal(words, as_key(7))
