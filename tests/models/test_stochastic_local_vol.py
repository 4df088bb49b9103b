"""A given leverage. Each case has a simpler model that is the same in law, or path by path."""

import dataclasses

import numpy as np
import pytest

import diffmc as dm
from diffmc.models.cells import Cells
from tests.helpers import assert_agrees, heston, leveraged

DATES = [0.3, 0.5, 1.0]
GRID = dm.VolGrid([0, 1], [70, 100, 130], [[0.35, 0.2, 0.15], [0.3, 0.25, 0.2]])
OPTIONS = [dm.European(80, 1, "put"), dm.European(100, 1), dm.European(125, 1)]


def agree(first, second, *, cap, bias):
    assert_agrees(first, second.value, reference_error=second.stderr, cap=cap, bias=bias)


def as_local_vol(**changes):
    """With a variance that stays as it is."""
    steady = heston(vol_of_vol=0, rho=0.3, **changes)
    return dm.StochasticLocalVol(steady, dm.VolGrid(GRID.times, GRID.spots, GRID.vols / 0.2))


@pytest.mark.parametrize("scheme", dm.Heston.schemes)
@pytest.mark.exhaustive_for("euler", "milstein")
def test_a_constant_leverage_scales_the_variance_path_by_path(scheme):
    def model(scale):
        return heston(
            v0=0.04 * scale**2,
            theta=dm.Piecewise([0.4, 1], np.array([0.04, 0.09]) * scale**2),
            vol_of_vol=dm.Piecewise([0.6, 1], np.array([0.3, 1.5]) * scale),
            rho=dm.Piecewise([0.2, 1], [-0.7, 0.2]),
            rate=dm.Curve([0.5, 2], [0.01, 0.04]),
            discrete_dividends=dm.Dividends([0.25, 0.5, 2], [2, 1, 1], 0.01),
        )

    constant = dm.StochasticLocalVol(model(1), dm.VolGrid([0], [100], [[1.5]]))
    settings = {"key": 0, "paths": 256, "max_step": 0.1, "scheme": scheme}
    found, expected = (dm.simulate(x, DATES, **settings) for x in (constant, model(1.5)))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.quick
def test_the_leverage_reads_the_spot_after_a_dividend():
    """Halving the spot is the same as doubling the leverage's spots from then on."""
    spots, row = [25, 50, 100, 200, 400], [1.5, 1.5, 1.0, 0.7, 0.7]
    times, doubled = [0.5, 0.5 + 1e-9], [1.5, 1.5, 1.5, 1.0, 0.7]
    paying, other = (
        dm.StochasticLocalVol(
            heston(discrete_dividends=dm.Dividends([0.5], 0, share)), dm.VolGrid(times, spots, rows)
        )
        for share, rows in [(0.5, [row, row]), (0.0, [row, doubled])]
    )
    found, expected = (dm.simulate(x, [1], key=0, paths=256, max_step=0.1) for x in (paying, other))
    np.testing.assert_allclose(2 * found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "nodes", [[0.0], [1.0, 2.0], np.sinh(np.linspace(-6, 6, 41)), [-3, 0, 1e-9, 2e-9, 1e-3, 40]]
)
def test_cells_are_those_of_a_search(nodes):
    nodes = np.array(nodes, float)
    x = np.r_[np.random.default_rng(0).standard_cauchy(200), nodes + 1e-10, nodes - 1e-10, 1e300]
    cells = Cells.of(nodes).holding(np.resize(x, 512))[0]
    np.testing.assert_array_equal(cells[: len(x)], np.searchsorted(nodes, x))


def test_each_step_takes_the_mean_of_the_rows():
    times, clock, values = [0.2, 0.5, 0.5 + 1e-6, 2], [0, 0.1, 0.7, 3, 3], [1.0, 3, -2, 5]
    shares = dm.VolGrid(times, [100], np.ones((4, 1)))._layout.mean_shares(np.array(clock))
    samples = np.linspace(clock[:-2], clock[1:-1], 10**5)
    expected = np.append(np.interp(samples, times, values).mean(0), 0)
    np.testing.assert_allclose(shares @ np.array(values), expected, atol=1e-4)


def test_a_large_leverage_is_plausible_but_a_large_local_vol_is_not():
    steep = dm.VolGrid([0], [50, 100], [[8, 1]])
    dm.StochasticLocalVol(heston(), steep)
    with pytest.warns(dm.DiffmcWarning, match=r"vols\[0, 0\] = 8 is implausibly large"):
        dm.LocalVol(100, steep, 0.03)
    with pytest.warns(dm.DiffmcWarning, match="20% is 0.20"):
        dm.VolGrid([0], [50, 100], [[30, 20]])


def test_bad_parts_are_refused():
    with pytest.raises(TypeError, match="heston must be a Heston; got BlackScholes"):
        dm.StochasticLocalVol(dm.BlackScholes(100, 0.2, 0), GRID)
    with pytest.raises(TypeError, match="leverage must be a VolGrid; got float"):
        dm.StochasticLocalVol(heston(), 1.0)


@pytest.mark.exhaustive
def test_a_steady_variance_gives_local_vol_between_the_steps_too():
    products = [*OPTIONS, dm.Barrier(100, 1, 85, "down-and-out"), dm.Lookback(None, 1)]
    settings = {"key": 0, "paths": 2**16, "sampler": dm.Sobol(), "max_step": 1 / 64}
    models = as_local_vol(), dm.LocalVol(100, GRID, 0.03)
    agree(*(dm.price(x, products, **settings) for x in models), cap=0.02, bias=0.01)


@pytest.mark.exhaustive
def test_it_is_local_vol_under_a_random_rate_as_a_quanto_and_among_assets():
    rate = {"rate": dm.HullWhite(0.03, 0.05, 0.05), "rate_correlation": 0.5}
    settings = {"key": 0, "paths": 2**16, "sampler": dm.Sobol(), "max_step": 1 / 32}
    products = [dm.Rainbow(100, 2, "min", "put"), dm.European(120, 2, asset=1)]

    def joined(model):
        quanto = dm.Quanto(model(dividend=0.01, **rate), rate["rate"], 0.2, 0.4)
        return dm.price(dm.Assets([model(**rate), quanto], 0.4), products, **settings)

    local = joined(lambda **carry: dm.LocalVol(100, GRID, **carry))
    agree(joined(as_local_vol), local, cap=0.04, bias=0.02)


@pytest.mark.exhaustive
def test_multilevel_and_every_scheme_agree():
    model, call = leveraged(), OPTIONS[1]
    expected = dm.price(model, call, key=0, paths=2**17)
    agree(dm.mlmc(model, call, key=1, tol=0.02), expected, cap=0.02, bias=0.015)
    found = dm.price(model, call, key=1, scheme="euler", max_step=1 / 128)
    agree(found, expected, cap=0.02, bias=0.02)


@pytest.mark.exhaustive
def test_theta_and_calibration():
    """With no dates of its own, a model that is a day older sees an expiry a day sooner."""
    model = dm.StochasticLocalVol(heston(), dm.VolGrid([0], [70, 130], [[1.4, 0.8]]))
    settings = {"key": 0, "sampler": dm.Sobol(), "max_step": 1 / 16}
    later, sooner = (dm.price(model, dm.European(100, x), **settings) for x in (1, 0.95))
    expected = (sooner.value - later.value) / 0.05
    assert_agrees(
        dm.theta(model, dm.European(100, 0.975), **settings), expected, cap=0.02, bias=0.02
    )

    prices = dm.price(model, OPTIONS, **settings).value
    start = dataclasses.replace(model, leverage=dm.VolGrid([0], [70, 130], [[1, 1]]))
    fit = dm.calibrate(start, OPTIONS, prices, free="leverage", key=1, max_step=1 / 16)
    np.testing.assert_allclose(fit.model.leverage.vols, model.leverage.vols, atol=0.02)
