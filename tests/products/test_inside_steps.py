"""Continuous monitoring where a step is no plain Brownian bridge: under Heston, and with jumps."""

import numpy as np
import pytest

import diffmc as dm
from diffmc.core.skew import Skew
from diffmc.extend import Maximum, Minimum, Product, Schedule, Spot
from tests.helpers import assert_agrees, heston, merton, sample_mean

EXPIRY = 0.25
OPTIONS = [
    dm.Barrier(100, EXPIRY, 98, "down-and-out"),
    dm.Barrier(1000, EXPIRY, 104, "up-and-out", rebate=1),
    dm.DoubleBarrier(None, EXPIRY, 90, 108, pays="cash"),
    dm.Lookback(None, EXPIRY),
    dm.Asian(100, expiry=EXPIRY, average="geometric"),
]


def test_lampertis_coordinate_is_the_integral_of_one_over_the_vol():
    y = np.linspace(-1, 1, 20001)
    for slope in -30.0, 0.0, 0.5:
        skew, inverse_vol = Skew(0.0, slope), np.maximum(1 + slope * y, 0.15**2) ** -0.5
        u = skew.to_lamperti(y)
        np.testing.assert_allclose(np.gradient(u, y), inverse_vol, rtol=0.02)
        np.testing.assert_allclose(skew.from_lamperti(u), y, atol=1e-12)


class Stopped(Product):
    """The spot's distance from 99 and from 101, each stopped there, by the drawn extremes."""

    continuous_derivatives = -1

    def schedule(self, model):
        return Schedule((Minimum(EXPIRY), Maximum(EXPIRY), Spot(EXPIRY)), EXPIRY)

    def cashflows(self, observed):
        low, high, final = observed
        return (final - 99) * dm.indicator(low - 99) + 2 * (101 - final) * dm.indicator(101 - high)


@pytest.mark.parametrize(
    "numbers",
    [{"vol_of_vol": 0.6}, {"vol_of_vol": 1, "rho": -0.9}, {"kappa": 20, "rho": 0.8}],
    ids=str,
)
@pytest.mark.exhaustive_for("{'vol_of_vol': 0.6}")
def test_hestons_stopped_spot_is_a_martingale(numbers):
    options = [
        dm.Barrier(99, EXPIRY, 99, "down-and-out"),
        dm.Barrier(101, EXPIRY, 101, "up-and-out", "put"),
        Stopped(),
    ]
    found = dm.price(heston(rate=0, **numbers), options, key=0, paths=2**18)
    assert_agrees(found, [1, 1, 3], cap=[0.004, 0.004, 0.015], bias=0.003)


def from_jump_to_jump(vol, rate, intensity, mean, std, paths=200_000):
    """The options' discounted payoffs under Merton's model, with no time steps."""
    rng, drift = (
        np.random.default_rng(0),
        rate - vol**2 / 2 - intensity * np.expm1(mean + std**2 / 2),
    )
    x, time, low, area, rebate = np.zeros((5, paths))
    above, below, between = np.ones((3, paths))
    down, up, lower, upper = np.log([0.98, 1.04, 0.9, 1.08])
    while (i := np.flatnonzero(time < EXPIRY)).size:
        wait = rng.exponential(1 / intensity, i.size)
        # Short pieces keep the rebate's time sharp, and the sum of images short.
        end = np.minimum(time[i] + np.minimum(wait, 0.03), EXPIRY)
        dt, a = end - time[i], x[i]
        v = vol**2 * dt + 1e-300
        b = a + drift * dt + np.sqrt(v) * rng.normal(size=i.size)

        def crosses(p, q, v=v):
            return np.exp(-2 * np.maximum(p, 0) * np.maximum(q, 0) / v)

        above[i] *= 1 - crosses(a - down, b - down)
        hit = below[i] * crosses(up - a, up - b)
        rebate[i] += hit * np.exp(-rate * (time[i] + dt / 2 * (a < up)))
        below[i] -= hit
        between[i] *= np.maximum(
            1 - crosses(a - lower, b - lower) - crosses(upper - a, upper - b), 0
        )
        reach = np.sqrt((b - a) ** 2 + 2 * v * rng.exponential(size=i.size))
        low[i] = np.minimum(low[i], (a + b - reach) / 2)
        area[i] += dt * ((a + b) / 2 + np.sqrt(v / 12) * rng.normal(size=i.size))
        x[i], time[i] = b + (wait < 0.03) * (end < EXPIRY) * rng.normal(mean, std, i.size), end
    spot, average = 100 * np.exp([x, area / EXPIRY])
    late = above * np.maximum(spot - 100, 0), between, spot - 100 * np.exp(low)
    late = np.exp(-rate * EXPIRY) * np.stack([*late, np.maximum(average - 100, 0)], 1)
    return sample_mean(np.insert(late, 1, rebate, 1))


JUMPY = [(0.15, 0.05, 3, -0.1, 0.1), (0.1, 0.05, 60, 0.005, 0.025)]


@pytest.mark.exhaustive_for("bates")
@pytest.mark.parametrize("name", ["merton", "bates"])
def test_jumps_inside_steps_match_a_simulation_without_steps(name):
    for vol, *rest in JUMPY:
        bates = dm.Bates(100, vol**2, 1, vol**2, 1e-3, -0.5, *rest)
        model = dm.Merton(100, vol, *rest) if name == "merton" else bates
        mean, error = from_jump_to_jump(vol, *rest)
        found = dm.price(model, OPTIONS, key=0, paths=2**17 if name == "merton" else 2**19)
        assert_agrees(found, mean, cap=0.005 * mean, reference_error=error)


def test_mertons_levels_share_their_jumps_and_add_up():
    options, (vol, *rest) = [OPTIONS[0], OPTIONS[3]], JUMPY[1]
    settings = {"key": 0, "max_level": 3, "paths": 2**15, "max_step": 1}
    levels = dm.mlmc_study(dm.Merton(100, vol, *rest), options, **settings).levels
    assert (levels.beta > 1.1).all()
    assert (levels.consistency < 1.4).all()
    mean, error = (x[np.array([0, 3])] for x in from_jump_to_jump(vol, *rest))
    total = levels.mean.sum(0), np.linalg.norm(levels.stderr, axis=0)
    assert_agrees(total, mean, cap=0.02 * mean, reference_error=error)


def test_the_first_edition_keeps_the_released_normals():
    for model, released in (heston(), 16), (merton(), 24):
        today = dm.integrand(model, OPTIONS[0])
        assert today.dim > today.stepped(edition=1).dim == released
