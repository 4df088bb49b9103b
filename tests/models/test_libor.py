import jax
import numpy as np
import pytest

import diffmc as dm
from experiments.problems import CAPRIOTTI_STEP, capriotti_model, case, libor_benchmark
from tests.helpers import assert_agrees, curve_vols, libor, reference_prices, reference_table

pytestmark = pytest.mark.quick


def plain_curves(model, z, substeps, corrected):
    """The curve on each fixing date, by the formula as it is printed."""
    h, vols, shift = model.tenor.accruals, np.asarray(model.vols), float(model.shift)
    curves, z = [np.array(model.forwards)], iter(z)
    for e in range(1, len(h)):
        rates, dt = curves[-1].copy(), h[e - 1] / substeps[e - 1]
        for _ in range(substeps[e - 1]):
            sigma, x = vols[: len(h) - e], rates[e:] + shift
            weights = np.tril(sigma @ sigma.T) * h[e:] * dt
            drift = weights @ (x / (1 + h[e:] * rates[e:]))
            driftless = x * np.exp(sigma @ next(z) * np.sqrt(dt) - (sigma**2).sum(1) / 2 * dt)
            if not corrected:
                rates[e:] = driftless * np.exp(drift) - shift
                continue
            for i in np.repeat(np.arange(len(x)), 2):  # predicted, and then corrected
                final = weights[i] @ ((rates[e:] + shift) / (1 + h[e:] * rates[e:]))
                rates[e + i] = driftless[i] * np.exp((drift[i] + final) / 2) - shift
        curves.append(rates)
    return curves


@pytest.mark.parametrize("scheme", dm.LiborMarketModel.schemes)
@pytest.mark.parametrize("factors", [2, 7])
def test_a_path_follows_the_plain_formula(factors, scheme):
    random = np.random.default_rng(factors)
    h = np.tile([0.25, 0.5, 0.25], 8)
    model = dm.LiborMarketModel(
        random.uniform(-0.01, 0.05, 24), random.normal(0.05, 0.1, (23, factors)), h, shift=0.02
    )
    dates = model.tenor.dates
    swaps = [(0, 6, 1), (3, 12, 3), (3, 9, 1), (10, 24, 1), (12, 24, 3), (22, 24, 1)]
    products = [dm.Caplet(-0.05, dates[m]) for m in range(24)] + [
        dm.Swaption(-0.05, dates[a], dates[b] - dates[a], period=None if every == 1 else 1)
        for a, b, every in swaps
    ]
    g = dm.integrand(model, products, max_step=0.25, scheme=scheme)
    z = random.normal(size=g.dim)
    curves = plain_curves(
        model, z.reshape(-1, factors), (h / 0.25).astype(int), scheme != "log_euler"
    )

    fixings = curves[-1]
    deflators = np.cumprod(np.r_[1, 1 / (1 + h * fixings)])
    expected = list(deflators[1:] * h * (fixings + 0.05))
    for a, b, every in swaps:
        bonds = np.cumprod(1 / (1 + h * curves[a])[a:b])
        annuity = bonds[every - 1 :: every] @ np.diff(dates[a : b + 1 : every])
        expected.append(deflators[a] * (1 - bonds[-1] + 0.05 * annuity))
    np.testing.assert_allclose(g(z), expected, rtol=1e-11)


@pytest.fixture(scope="module")
def published_path():
    model, portfolio = libor_benchmark()
    return jax.value_and_grad(lambda m: dm.integrand(m, portfolio)(np.full(40, 0.3)))(model)


def test_the_path_that_giles_published(published_path):
    value, gradient = published_path
    assert value == pytest.approx(224.323, abs=1e-3)
    assert gradient.forwards[-1] == pytest.approx(21.348, abs=1e-3)


def test_every_derivative_of_the_published_path(published_path):
    row, gradient = reference_prices("libor")[1], published_path[1]
    np.testing.assert_allclose(gradient.forwards, row["check_all_deltas"], rtol=1e-10)
    np.testing.assert_allclose(gradient.vols, row["check_all_vegas"][:79], rtol=1e-10)


def test_benchmark_price():
    estimate = dm.price(*libor_benchmark(), key=0, paths=2**19, sampler=dm.Antithetic())
    assert_agrees(estimate, 47.641, cap=0.09, reference_error=0.004)


@pytest.mark.parametrize("table", [3, 4, 5, 6])
def test_capriottis_prices(table):
    rows = reference_table(f"capriotti_table{table}")
    products = [case(f"capriotti_table{table}", row).product for row in rows]
    estimate = dm.price(capriotti_model(), products, key=0, paths=2**18, max_step=CAPRIOTTI_STEP)
    expected, errors = np.array([(r["check_price"], r["check_price_stderr"]) for r in rows]).T
    assert_agrees(estimate, expected, cap=0.01 * expected, reference_error=errors)


def test_shifted_caplets_match_black():
    model = libor(forwards=np.full(8, -0.005), vols=np.full(7, 0.25), shift=0.02)
    fixings = np.array([0.5, 2, 3.5])
    caplets = [dm.Caplet(0, t) for t in fixings]
    estimate = dm.price(model, caplets, key=0, paths=2**19, sampler=dm.Plain())
    discount = 0.5 * (1 - 0.0025) ** -(2 * fixings + 1)
    expected = dm.analytic.black(
        forward=0.015, strike=0.02, expiry=fixings, vol=0.25, discount=discount
    )
    assert_agrees(estimate, expected, cap=0.01 * expected)


def test_a_caplet_is_simulated_only_to_its_fixing():
    assert dm.integrand(libor(), dm.Caplet(0.05, 1.5), max_step=0.25).dim == 3 * 2 * 2


@pytest.mark.parametrize("shift", [0, 0.02])
def test_a_rate_that_has_not_moved_is_exactly_the_one_given(shift):
    forwards = np.arange(1, 9) / 100
    still = dm.simulate(
        libor(forwards=forwards, vols=np.zeros(7), shift=shift), [0, 3], key=0, paths=2
    )
    np.testing.assert_array_equal(still, np.broadcast_to(forwards, still.shape))


def test_a_compounded_rate_diffuses_through_its_period():
    scales = np.linspace(1.5, 0.6, 3)
    model = libor(4, vols=np.full(3, 0.3), shift=0.01, vol_scales=scales)
    starts = np.array([0, 0.5, 1.5])
    caplets = [dm.Caplet(0.042, t, compounded=True) for t in starts]
    estimate = dm.price(model, caplets, key=0, sampler=dm.Sobol(), max_step=0.125)
    periods, each = (2 * starts).astype(int), 0.5 * (0.3 * np.r_[scales, scales[-1]]) ** 2
    variance = (np.cumsum(each) - 2 * each / 3)[periods]
    discount = 0.5 * np.cumprod(1 / (1 + 0.5 * model.forwards))[periods]
    terms = {"forward": model.forwards[periods] + 0.01, "strike": 0.052, "discount": discount}
    expected = dm.analytic.black(**terms, expiry=1, vol=np.sqrt(variance))
    assert_agrees(estimate, expected, cap=1e-3 * expected, bias=2e-4 * expected)


@pytest.mark.exhaustive
def test_the_running_compounded_rate_loses_its_variance_as_time_passes():
    def value(elapsed):
        variance = 0.3**2 * (0.5 - elapsed) ** 3 / (3 * 0.5**2)
        option = dm.analytic.black(forward=0.04, strike=0.04, expiry=1, vol=np.sqrt(variance))
        return 0.5 * option / 1.02 ** (1 - 2 * elapsed)

    model, caplet = libor(4, vols=np.full(3, 0.3)), dm.Caplet(0.04, 0, compounded=True)
    expected = (value(1e-4) - value(-1e-4)) / 2e-4
    assert_agrees(dm.theta(model, caplet, key=0, paths=2**12), expected, cap=-0.01 * expected)


@pytest.mark.exhaustive
def test_a_scale_for_each_period_and_factor_gives_blacks_variance():
    scales = np.linspace([1.5, 0.5], [0.6, 2.5], 7)
    model, caplet = libor(vol_scales=scales), dm.Caplet(0.05, 3)
    variance = 0.5 * ((curve_vols()[:6] * scales[5::-1]) ** 2).sum()
    terms = {"forward": model.forwards[6], "strike": 0.05, "expiry": 1, "vol": np.sqrt(variance)}
    expected = dm.analytic.black(**terms) * 0.5 / np.prod(1 + 0.5 * model.forwards[:7])
    assert dm.closed_form(model, caplet) == pytest.approx(expected, rel=1e-12)
    estimate = dm.price(model, caplet, key=0, sampler=dm.Sobol(), scheme="predictor_corrector")
    assert_agrees(estimate, expected, cap=1e-3 * expected)
    with pytest.raises(ValueError, match=r"vol_scales must have shape \(7,\).*got shape \(8,\)"):
        libor(vol_scales=np.ones(8))


@pytest.mark.exhaustive
def test_vol_scales_that_never_change_are_part_of_the_vols():
    product, z = dm.Swaption(0.03, 1.5, 2), np.random.default_rng(0).normal(size=6)

    def both(scale):
        models = libor(vol_scales=scale * np.ones((7, 1))), libor(vols=scale * curve_vols())
        return jax.numpy.array(
            [[dm.integrand(m, product)(z), dm.closed_form(m, product)] for m in models]
        )

    scale = jax.numpy.array([[1.3, 0.6]])
    found = jax.jit(lambda x: (both(x), jax.jacrev(both)(x)))(scale)
    for scaled, plain in found:
        np.testing.assert_allclose(scaled, plain, rtol=1e-10)
