"""Levels whose variance does not fall."""

import jax.numpy as jnp
import pytest

import diffmc as dm
from diffmc import extend
from tests.helpers import black_scholes, merton

SLOW = "variance does not fall"


class Uncoupled(extend.Model):
    """Its spot has the right law on every level, but comes from the first step's normal alone."""

    observables = (extend.Spot, extend.Deflator)
    schemes = ("first",)

    def discretise(self, requests, stepping):
        def run(coefficients, z):
            return [100 * jnp.exp(0.2 * z[:1, 0] - 0.02), jnp.ones((1, 1))]

        return extend.Simulation(stepping.grid([1.0]), 1, (), run)


def test_mlmc_and_its_study_warn():
    problem, settings = (Uncoupled(), dm.European(100, 1)), {"key": 0, "sampler": dm.Plain()}
    with pytest.warns(dm.DiffmcWarning, match=SLOW):
        dm.mlmc_study(*problem, max_level=2, **settings)
    with pytest.warns(dm.DiffmcWarning, match=SLOW):
        found = dm.mlmc(*problem, tol=0.5, max_level=2, **settings)
    assert found.flags & dm.Doubt.SLOW_LEVELS


def test_the_slowest_sound_coupling_stays_quiet():
    digital = dm.Digital(100, 1, smooth=False)
    study = dm.mlmc_study(
        black_scholes(), digital, key=0, scheme="euler", refinement=4, max_level=3
    )
    assert 0.3 < study.levels.beta < 0.8


def test_a_lookback_under_jumps_has_levels_that_converge():
    study = dm.mlmc_study(merton(), dm.Lookback(None, 1), key=0, max_level=2)
    assert study.levels.variance[2] < study.levels.variance[1] / 2
