import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

import diffmc as dm
from diffmc.sampling.random import as_key, stream_key
from diffmc.sampling.sobol import (
    TABLE_DIM,
    _direction_numbers,
    digits,
    reverse_bits,
    scramble,
    sobol_normals,
)
from tests.helpers import assert_agrees, black_scholes, sample_mean

pytestmark = pytest.mark.quick


def members(first, count):
    return jnp.arange(first, first + count, dtype=jnp.uint32)


def points(seed, dim, replicates, size):
    draw = jax.jit(sobol_normals, static_argnums=(1, 2, 3))
    return np.asarray(draw(stream_key(as_key(seed), 0), dim, replicates, size))


def test_every_direction_number_is_scipys():
    theirs = qmc.Sobol(TABLE_DIM, scramble=False, bits=32)._sv
    np.testing.assert_array_equal(reverse_bits(_direction_numbers(TABLE_DIM)), theirs)


def test_blocks_hold_scipys_points_from_the_first_on():
    ours = np.concatenate(
        [reverse_bits(digits(members(i, 256), 300, np.arange(300))) for i in (0, 256, 512, 768)], 1
    )
    index = np.arange(1024)
    theirs = qmc.Sobol(300, scramble=False, bits=32).random(1024)  # in Gray-code order
    np.testing.assert_array_equal(ours.T[index ^ (index >> 1)] * 2.0**-32, theirs)


def test_scrambling_keeps_one_point_in_every_elementary_box():
    seeds = np.random.default_rng(0).integers(2**32, size=(4, 2, 1), dtype=np.uint32)
    x, y = np.asarray(
        reverse_bits(scramble(digits(members(0, 1024), 2, np.arange(2)), tuple(seeds))), np.int64
    )
    for bits in range(11):
        assert len(set(zip(x >> (32 - bits), y >> (22 + bits), strict=True))) == 1024


def test_each_point_is_standard_normal_over_scramblings():
    z = points(0, 3, 2**15, 4)
    for axis in range(3):
        for member in range(4):
            assert stats.kstest(z[axis, :, member], "norm").pvalue > 1e-4
    assert_agrees(sample_mean(z[0] * z[1]), 0, cap=0.006)


def test_smooth_integrands_converge_at_owens_rate_with_normal_errors():
    def errors(size):
        u = special.ndtr(points(1, 2, 1000, size))
        return np.exp(u.sum(0)).mean(1) - (np.e - 1) ** 2

    coarse, fine = errors(64), errors(4096)
    assert np.log(coarse.std() / fine.std()) / np.log(64) > 1.3
    assert abs(stats.kurtosis(fine)) < 1


def test_keys_differ_and_float32_stays_finite():
    with jax.enable_x64(False):
        one, other = points(0, 252, 2, 2**14), points(1, 252, 2, 2**14)
    assert one.dtype == np.float32
    assert np.isfinite([one, other]).all()
    assert (one == other).mean() < 1e-4
    assert abs(one.mean(-1)).max() < 1e-3


def test_dimensions_beyond_the_table_are_pseudo_random():
    z = points(0, TABLE_DIM + 200, 2, 256)
    inside, beyond = (part.mean(-1).var() * 256 for part in np.split(z, [TABLE_DIM]))
    assert inside < 0.01
    assert beyond == pytest.approx(1, abs=0.3)
    assert_agrees(sample_mean((z[TABLE_DIM:, 0] * z[TABLE_DIM:, 1]).ravel()), 0, cap=0.005)


@pytest.mark.parametrize("paths", [1, 100, 50_000, 2**16, 10**6])
def test_paths_are_rounded_up_but_little(paths):
    layout = dm.Sobol().layout(paths)
    assert layout.size.bit_count() == 1
    assert paths <= layout.paths <= max(1.032 * paths, 2)


@pytest.mark.parametrize("place", [0.0, 0.02, 0.5, 0.97])
def test_intervals_cover_for_a_jump_wherever_it_falls_in_a_cell(place):
    chance = (40 + place) / 128
    level = jnp.asarray(special.ndtri(chance))

    def covers(key):
        below = jax.tree_util.Partial(lambda level, z: z[0] < level, level)
        low, high = dm.expectation(below, 1, key=key, paths=4096).interval(0.95)
        return (low <= chance) & (chance <= high)

    assert 0.92 <= jax.lax.map(covers, jnp.arange(2000)).mean() <= 0.98


@pytest.mark.parametrize(("order", "gain"), [("steps", 10), ("bridge", 200), ("principal", 500)])
def test_orders_on_an_irregular_grid(order, gain):
    fixings = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.1, 21))
    option = dm.Asian(100, fixings, average="geometric")
    exact = dm.analytic.geometric_asian(spot=100, strike=100, fixings=fixings, vol=0.2, rate=0.05)
    estimate = dm.price(black_scholes(), option, key=0, sampler=dm.Sobol(order=order))
    assert_agrees(estimate, exact, cap=0.035 / np.sqrt(gain))
