"""Rough Bergomi against published prices, and against its exact law on fine and uneven grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import diffmc as dm
from diffmc.models.volterra import Factors
from experiments.rough_peers import exact_puts, volterra_covariance
from tests.helpers import assert_agrees, reference_prices, rough_bergomi, sample_mean

GRIDS = {
    "even": np.linspace(0, 1, 201),
    "uneven": np.append(0, np.cumsum(np.random.default_rng(0).lognormal(-4, 1.5, 200))),
    "with a minute's step": np.sort(np.append(np.linspace(0, 10, 200), 1000 / 199 + 2e-6)),
}


@jax.jit
def mean_weights(dt, hurst):
    factors = Factors.on(dt)
    law = factors.laws(hurst)[0]
    earlier = factors.over_steps(law.weights[:, None], jnp.eye(len(dt)))
    return earlier + jnp.diag(factors.within(hurst)[0]), law.known


@pytest.mark.parametrize("hurst", [0.02, 0.1, 0.3, 0.5])
@pytest.mark.parametrize("name", GRIDS)
def test_the_factors_give_the_kernels_means_on_any_grid(name, hurst):
    times = GRIDS[name]
    dt = np.diff(times)
    twice = np.maximum(times[:, None] - times, 0) ** (hurst + 1.5) / (hurst + 0.5) / (hurst + 1.5)
    wanted = -np.diff(np.diff(twice, axis=0)) * np.sqrt(2 * hurst / dt) / dt[:, None]
    found, known = mean_weights(dt, hurst)
    misses = np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)
    assert misses.max() < (5e-4 if name == "even" else 6e-3)
    np.testing.assert_allclose(known, (np.tril(found, -1) ** 2).sum(1), atol=1e-12)


@pytest.mark.parametrize("rows", [slice(1), slice(1, 4)], ids=["wild", "mild"])
@pytest.mark.exhaustive_for("mild")
def test_published_prices_at_default_steps(rows):
    rows = reference_prices("rough_bergomi")["cases"][rows]
    model = dm.RoughBergomi(1, *(rows[0][x] for x in ("xi0", "eta", "hurst", "rho", "rate")))
    calls = [dm.European(row["strike"], 1, smooth=True) for row in rows]
    wanted = np.array([row["check"] for row in rows])
    found = dm.price(model, calls, key=0, paths=2**16)
    assert_agrees(found, wanted, cap=0.001 * wanted, bias=0.003 * wanted, errors=3)


@pytest.mark.quick
def test_the_variance_has_its_law_on_uneven_dates():
    dates, xi = np.array([0.003, 0.25, 0.6, 1.1, 4]), dm.Piecewise([0.5, 2], [0.04, 0.09])
    observe = ["spot", "variance"]
    spots, variances = dm.simulate(
        rough_bergomi(xi=xi), dates, key=0, paths=2**16, observe=observe, max_step=0.1
    )
    y = np.log(variances / np.where(dates < 0.5, 0.04, 0.09)) / 1.2 + 0.6 * dates**0.2
    assert_agrees(sample_mean(y), 0, cap=0.005)
    products = sample_mean(y[:, :, None] * y[:, None])
    assert_agrees(products, volterra_covariance(dates, 0.1), cap=0.01, bias=0.002)
    total = 0.04 * dates + 0.05 * np.maximum(dates - 0.5, 0)
    assert_agrees(sample_mean(np.log(spots / 100)), 0.03 * dates - total / 2, cap=0.004, bias=1e-3)


@pytest.mark.exhaustive
def test_greeks_agree_with_differences_of_the_exact_law():
    point, times = np.array([0.04, 1.2, 0.1, -0.7]), np.arange(1, 129) / 128
    z = np.random.default_rng(0).normal(size=(256, 2**15))

    def put(point):
        return exact_puts(z, times, [1.0], *point)[0]

    moves = 1e-4 * np.eye(4)
    each = [put(point), *((put(point + move) - put(point - move)) / 2e-4 for move in moves)]
    wanted, errors = sample_mean(np.transpose(each))
    model, product = dm.RoughBergomi(1, *point, 0), dm.European(1, 1, "put", smooth=True)
    risk = dm.greeks(model, product, key=0, paths=2**14, max_step=1 / 64)
    found = tuple(
        np.array([getattr(risk.price, x), *jax.tree.leaves(getattr(risk, x))[1:5]])
        for x in ("value", "stderr")
    )
    scale = np.array([0.07, 1, 0.02, 0.07, 0.02])
    assert_agrees(found, wanted, cap=0.03 * scale, reference_error=errors, bias=0.01 * scale)


@pytest.mark.exhaustive
def test_dates_beside_the_expiry_leave_its_price_as_it_is():
    model, dates = rough_bergomi(spot=1, rate=0), [1e-4, 0.013, 0.4, 0.4001, 0.93]
    put = dm.European(1, 1, "put", smooth=True)
    alone = dm.price(model, put, key=0, paths=2**17)
    others = [dm.European(1, date, "put", smooth=True) for date in dates]
    both = dm.price(model, dm.Portfolio([put, *others], [1] + [0] * 5), key=1, paths=2**17)
    assert_agrees(both, alone.value, cap=1e-4, reference_error=alone.stderr, bias=5e-5)


def test_no_vol_of_vol_gives_black_scholes_on_every_path():
    g = dm.integrand(rough_bergomi(eta=0, rho=0.6), dm.European(90, 2), max_step=0.5)
    z = abs(np.random.default_rng(0).normal(size=(4, 2)))
    end = 100 * np.exp(0.2 * 0.5**0.5 * (z @ [0.6, 0.8]).sum() + 0.02)
    assert g(z.ravel()) == pytest.approx(np.exp(-0.06) * (end - 90), rel=1e-12)


def wild(**changes):
    return rough_bergomi(**{"spot": 1, "eta": 1.9, "hurst": 0.07, "rate": 0} | changes)


def test_a_wing_that_the_default_steps_bias_warns():
    model, call = wild(xi=0.235**2, rho=-0.9), dm.European(1.2, 1)
    with pytest.warns(dm.DiffmcWarning, match="time steps bias"):
        usual = dm.price(model, call, key=0, paths=2**19)
    assert usual.value - 0.00939 > 3 * usual.stderr  # on 1024 steps, as the manual has it


def test_a_quantos_drift_goes_with_the_mean_vol():
    """A vol that is this rough has a mean far below its root mean square, at any step."""
    model = dm.Quanto(wild(rho=-0.3), 0, fx_vol=1, correlation=0.9)
    x = np.log(dm.simulate(model, [1], key=0, paths=2**17, max_step=1 / 16)[:, 0])
    vol = integrate.quad(lambda t: 0.2 * np.exp(-(1.9**2) / 8 * t**0.14), 0, 1)[0]
    assert_agrees(sample_mean(x), -0.02 - 0.9 * vol, cap=1e-3)


@pytest.mark.parametrize("hurst", [0.07, 0.3])
@pytest.mark.exhaustive
def test_two_rough_vols_covary_on_scales_finer_than_the_steps(hurst):
    model = dm.Assets([wild(xi=4e-6, rho=-0.9), wild(xi=4e-6, rho=-0.9, hurst=hurst)], 0.9)
    x = 100 * np.log(dm.simulate(model, [1], key=0, paths=2**18, max_step=1 / 32)[:, 0])

    def product_of_vols(t):
        both = 0.9**3 * 2 * (0.07 * hurst) ** 0.5 / (0.07 + hurst) * t ** (0.07 + hurst)
        return 0.04 * np.exp(1.9**2 * (both / 4 - (t**0.14 + t ** (2 * hurst)) / 8))

    wanted = 0.9 * integrate.quad(product_of_vols, 0, 1)[0]
    assert_agrees(sample_mean(x.prod(1)), wanted, cap=0.015 * wanted)


@pytest.mark.exhaustive
def test_a_random_rate_covaries_with_the_mean_vol():
    rate = dm.HullWhite(0, 0, 0.02)
    model = wild(xi=4e-6, rho=-0.6, rate=rate, rate_correlation=0.7)
    observe = ["spot", "deflator"]
    spots, deflators = dm.simulate(model, [1], key=0, paths=2**18, max_step=1 / 32, observe=observe)
    assert_agrees(sample_mean(spots * deflators), 1, cap=1e-5)
    found = sample_mean(-100 * np.log(spots * deflators) * np.log(deflators) / 0.02)
    wanted = integrate.quad(lambda t: 0.14 * (1 - t) * np.exp(-(1.9**2) / 8 * t**0.14), 0, 1)[0]
    assert_agrees(found, wanted, cap=0.01 * wanted, bias=0.002 * wanted)


@pytest.mark.exhaustive
def test_continuous_barriers_hardly_move_with_the_steps():
    barriers = [dm.Barrier(1, 1, 0.9, "down-and-out"), dm.Barrier(1, 1, 1.2, "up-and-out")]
    usual, fine = (
        dm.price(wild(rho=-0.9), barriers, key=key, paths=2**15, max_step=step)
        for key, step in enumerate([1 / 128, 1 / 1024])
    )
    scale = np.asarray(fine.value)
    assert_agrees(usual, scale, cap=0.01 * scale, reference_error=fine.stderr, bias=0.005 * scale)


@pytest.mark.exhaustive
def test_multilevel_theta_and_calibration():
    model, put = rough_bergomi(spot=1, rate=0), dm.European(1, 1, "put", smooth=True)
    near = [dm.European(1, expiry, "put", smooth=True) for expiry in (0.9, 1, 1.1)]
    early, price, late = np.asarray(dm.price(model, near, key=0, paths=2**17).value)
    assert abs(dm.mlmc(model, dm.European(1, 1, "put"), key=0, tol=4e-4).value - price) < 1.4e-3
    found = dm.theta(model, put, key=0, paths=2**15)
    assert_agrees(found, (early - late) / 0.2, cap=5e-4, bias=5e-4)
    puts = [dm.European(k**t**0.5, t, "put", smooth=True) for t in (0.1, 1) for k in (0.8, 1, 1.1)]
    settings = {"key": 0, "paths": 2**13, "max_step": 1 / 32}
    quotes = dm.price(model, puts, **settings).value
    start = rough_bergomi(spot=1, rate=0, eta=0.8, hurst=0.25)
    fit = dm.calibrate(start, puts, quotes, free=["eta", "hurst"], **settings)
    np.testing.assert_allclose([fit.model.eta, fit.model.hurst], [1.2, 0.1], rtol=0.1)


@pytest.mark.parametrize(
    ("name", "value"), [("hurst", 0), ("hurst", 0.6), ("xi", -0.1), ("eta", -1), ("rho", -1.1)]
)
def test_bad_input_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        rough_bergomi(**{name: value})
