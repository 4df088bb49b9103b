"""Second derivatives where one kink lies on the plateau of another."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import diffmc as dm
from tests.helpers import assert_agrees, black_scholes

MODEL = {"vol": 0.25, "rate": 0.03}


def cliquet(spots, floor):
    returns = spots[1:] / spots[:-1] - 1
    held = dm.positive(returns) - dm.positive(returns - 0.08)
    return floor + dm.positive(held.sum() - floor)


def by_convolution(vol, floor):
    levels = np.linspace(0, 0.08, 801)
    below = norm.cdf(np.log1p((levels[1:] + levels[:-1]) / 2), 0.03 - vol**2 / 2, vol)
    one = total = np.diff(below, prepend=0, append=1)
    for _ in range(4):
        total = np.convolve(total, one)
    return np.exp(-0.15) * total @ np.maximum(np.linspace(0, 0.4, len(total)), floor)


def volga(floor):
    return np.diff([by_convolution(vol, floor) for vol in (0.249, 0.25, 0.251)], 2)[0] / 1e-6


@pytest.mark.parametrize("floor", [0.16, 0.08, 0.24, 0.2, 0.0])
def test_the_volga_of_a_floored_sum_of_capped_returns(floor):
    assert volga(0.16) == pytest.approx(-0.101, abs=1e-3)
    option = dm.Payoff(cliquet, np.arange(6), params=floor)
    found = dm.hessian(black_scholes(**MODEL), option, wrt="vol", key=0, paths=2**20)
    assert_agrees(found, volga(floor), cap=0.003)


def test_jax_gets_the_same_and_first_derivatives_stay_pathwise():
    twice = dm.Payoff(lambda s: dm.positive(dm.positive(s[0] - 100)), [1])

    def value(spot):
        return dm.price(black_scholes(spot=spot), twice, key=0).value

    delta = dm.greeks(black_scholes(), dm.European(100, 1), key=0).value.spot
    assert jax.grad(value)(100.0) == pytest.approx(float(delta), rel=1e-9)
    assert jax.hessian(value)(100.0) == pytest.approx(0.018762, rel=0.01)
