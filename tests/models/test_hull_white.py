import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad

import diffmc as dm
from diffmc import extend
from diffmc.core.arrays import with_paths
from diffmc.core.grid import TimeGrid
from diffmc.models.curves.gaussian import Steps
from tests.helpers import assert_agrees, assert_trees_close, reference_prices, reusing_programs

CURVE = dm.Curve([0.5, 2, 5, 12], [0.02, 0.026, 0.031, 0.029])
FORECAST = dm.Curve([1, 4, 12], [0.027, 0.033, 0.034])


def two_factors(**changes):
    vol = dm.Piecewise([0.7, 3, 4], [[0.012, 0.008], [0.02, 0.006], [0.009, 0.011]])
    values = {"reversion": [0.6, -0.02], "vol": vol, "correlation": -0.7, "forecast": FORECAST}
    return dm.HullWhite(CURVE, **values | changes)


def model_of(row):
    if "rho" in row:
        factors = [row["a"], row["b"]], [row["sigma"], row["eta"]]
        return dm.HullWhite(row["rate"], *factors, correlation=row["rho"])
    period = row.get("float_period", 0.25)
    return dm.HullWhite(
        row["rate"], row["a"], row["sigma"], period, forecast=row.get("forecast_rate")
    )


def product_of(row):
    strike, start, length = row["strike"], row["start"], row["end"] - row["start"]
    if row["kind"] == "caplet":
        return dm.Caplet(strike, start, float_period=length)
    if row["kind"] == "compounded_caplet":
        terms = {"float_period": length, "compounded": True, "accrued": row["accrued_growth"]}
        return dm.Caplet(strike, start, **terms)
    return dm.Swaption(
        strike, start, length, row["side"], row.get("period", row.get("fixed_period"))
    )


def cases(*kinds):
    rows = reference_prices("hull_white")["cases"] + reference_prices("overnight")["cases"]
    return [row for row in rows if row["kind"].endswith(kinds)]


def test_formulae_give_the_reference_prices():
    rows = cases("caplet", "european_swaption", "two_curve_swaption")
    found = [dm.closed_form(model_of(row), product_of(row)) for row in rows]
    np.testing.assert_allclose(found, [row["check"] for row in rows], rtol=0, atol=2e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["caplet", "european_swaption", "two_curve_swaption"])
def test_simulation_gives_the_reference_prices(kind):
    for row in cases(kind):
        estimate = dm.price(model_of(row), product_of(row), key=0, sampler=dm.Sobol(), paths=2**18)
        assert_agrees(estimate, row["check"], cap=5e-4 * row["check"])


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", range(3))
def test_bermudans_give_the_reference_prices(case):
    row = [row for row in cases("bermudan_swaption") if row["notice"] == 0][case]
    option = dm.Bermudan(product_of(row), np.arange(row["start"], row["end"], row["period"]))
    estimate = dm.price(model_of(row), option, key=0, paths=2**19, sampler=dm.Sobol())
    assert_agrees(estimate, row["check"], cap=6e-4 * row["check"], bias=5e-4 * row["check"])


@pytest.mark.exhaustive
def test_the_upper_bound_is_close_above_the_reference():
    row = cases("bermudan_swaption")[0]
    option = dm.Bermudan(product_of(row), np.arange(1, 5, 0.5))
    bound = dm.upper_bound(model_of(row), option, key=0, paths=2**18)
    assert -4 * bound.stderr < bound.value - row["check"] < 0.005 * row["check"]


@pytest.mark.parametrize("reversion", [[0, 0], [1e-9, -0.2], [40, 0], [0.3, 0.3]])
def test_a_step_has_the_covariance_of_its_integrals(reversion):
    vols, rho, dt = np.array([0.01, 0.02]), np.array([[1, -0.6], [-0.6, 1]]), 7.0
    steps = jax.jit(Steps.of)(
        jnp.array(reversion, float), vols[None], jnp.asarray(-0.6), np.array([dt])
    )
    brownian = np.c_[np.linalg.cholesky(rho) * np.sqrt(dt), np.zeros((2, 2))]
    loadings = np.vstack([steps.shocks[0], steps.interest, brownian])

    def kernels(u):
        spans = [u if a == 0 else -np.expm1(-a * u) / a for a in reversion]
        return np.vstack(
            [np.diag(vols * np.exp(-np.multiply(reversion, u))), vols * spans, np.eye(2)]
        )

    def entry(i, j):
        exact = {"points": [0.03, 0.3], "epsabs": 0, "epsrel": 1e-12}
        return quad(lambda u: kernels(u)[i] @ rho @ kernels(u)[j], 0, dt, **exact)[0]

    expected = [[entry(i, j) for j in range(5)] for i in range(5)]
    np.testing.assert_allclose(loadings @ loadings.T, expected, rtol=1e-10)


def test_a_path_has_quantlibs_bonds():
    today = ql.Date(1, 1, 2025)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, ql.Actual365Fixed()))
    theirs, maturities = ql.HullWhite(curve, 0.07, 0.015), [4.0, 4.3, 9, 40]
    requests = [extend.Bond(4, maturities), extend.Annuity(4, 5.2, 0.5), extend.Forward([4, 5], 4)]
    z = np.array([[[1.3], [-0.4]]])

    @jax.jit
    def path(model, z):
        coefficients, run = model._process(requests, TimeGrid.through([4]))
        return coefficients[0], run(with_paths(coefficients), z)[0]

    steps, (bonds, annuity, forwards) = jax.device_get(path(dm.HullWhite(0.03, 0.07, 0.015), z))

    shock = 0.015 * np.sqrt(4) * 1.3  # the residual's part follows from the two lines below
    assert steps.shocks[0, 0] @ z[0, :, 0] == pytest.approx(
        shock - 0.07 * steps.interest[0] @ z[0, :, 0]
    )
    mean = 0.03 + (0.015 * np.expm1(-0.07 * 4) / 0.07) ** 2 / 2
    rate = mean + float(steps.shocks[0, 0] @ z[0, :, 0])

    def bond(maturity):
        return theirs.discountBond(4, maturity, rate)

    np.testing.assert_allclose(bonds[:, 0], list(map(bond, maturities)), rtol=1e-9)
    assert annuity[0] == pytest.approx(0.2 * bond(4.2) + (bond(4.7) + bond(5.2)) / 2, rel=1e-9)
    np.testing.assert_allclose(forwards[:, 0], 4 * (1 / bond(4.25) - 1), rtol=1e-8)


BOOK = [
    dm.Swaption(0.036, 3.3, 7, period=1, float_period=0.5, day_count="ACT/360"),
    dm.Swaption(0.035, 1.1, 6, "receiver", 1, float_period=0.5),
    dm.Cap(0.03, -0.3, 4.7, float_period=1, compounded=True, accrued=1.01),
    dm.Swap(0.01, -0.6, 5, period=1, float_period=0.5, past=0.05),
]


def test_two_factors_on_two_curves_agree_with_the_formulae():
    prices = dm.closed_form(two_factors(), BOOK)
    estimate = dm.price(two_factors(), BOOK, key=0, sampler=dm.Sobol())
    assert_agrees(estimate, prices, cap=1.5e-3 * prices)


@pytest.mark.exhaustive
def test_their_greeks_agree_too():
    model = two_factors()
    risk = dm.greeks(model, BOOK, key=0, sampler=dm.Sobol())
    slopes = jax.jacfwd(dm.closed_form)(model, BOOK)
    for value, stderr, expected in zip(
        *map(jax.tree.leaves, (risk.value, risk.stderr, slopes)), strict=True
    ):
        assert_agrees(
            (value, stderr), expected, cap=0.01 * abs(expected).max(), errors=5, bias=1e-9
        )


def test_greeks_are_the_differences_of_the_reference_formula():
    row = cases("compounded_caplet")[1]
    start, length = row["start"], row["end"] - row["start"]

    def price(rate, a, sigma):
        def span(speed, time):
            return -np.expm1(-speed * time) / speed

        within = (length - 2 * span(a, length) + span(2 * a, length)) / a**2
        deviation = sigma * np.sqrt(span(a, length) ** 2 * span(2 * a, start) + within)
        terms = 1 + row["strike"] * length, np.exp(rate * length), deviation
        return ql.blackFormula(ql.Option.Call, *terms, np.exp(-rate * row["end"]))

    point = np.array([row["rate"], row["a"], row["sigma"]])
    assert price(*point) == pytest.approx(row["check"], abs=1e-11)
    expected = (
        np.array([price(*(point + h)) - price(*(point - h)) for h in 1e-5 * np.eye(3)]) / 2e-5
    )
    risk = dm.greeks(model_of(row), product_of(row), key=0, sampler=dm.Sobol())
    assert_agrees(risk.price, row["check"], cap=5e-4 * row["check"])
    found = tuple(np.array(jax.tree.leaves(x)) for x in (risk.value, risk.stderr))
    assert_agrees(found, expected, cap=2e-3 * abs(expected))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "expiry", "tenor", "strikes"),
    [
        (dm.HullWhite(0.03, 5.0, 0.1), 1 / 365, 1, [0.029, 0.03, 0.032]),
        (dm.HullWhite(0.03, [1, 0.02], [0.04, 0.01], correlation=-0.99), 2, 10, [0.01, 0.03, 0.05]),
        (dm.HullWhite(CURVE, [2, 0.3, 0], 0.02, correlation=-0.45), 1, 5, [0.01, 0.03, 0.05]),
    ],
)
def test_swaptions_far_from_the_usual(model, expiry, tenor, strikes):
    kinds = ["receiver", "payer", "payer"]
    options = [dm.Swaption(k, expiry, tenor, x, 1) for k, x in zip(strikes, kinds, strict=True)]
    expected = dm.closed_form(model, options)
    estimate = dm.price(model, options, key=0, paths=2**18, sampler=dm.Sobol())
    assert_agrees(estimate, expected, cap=0.01 * expected)


@pytest.mark.exhaustive
def test_thirty_years_into_thirty_with_no_reversion():
    model = dm.HullWhite(-0.005, 0.0, 0.012)
    for strike, kind in [(-0.03, "receiver"), (0.0, "payer"), (0.04, "payer")]:
        option = dm.Swaption(strike, 30, 30, kind, 1)
        expected = dm.closed_form(model, option)
        estimate = dm.price(model, option, key=0, sampler=dm.Auto())
        assert_agrees(estimate, expected, cap=5e-3 * expected)


@pytest.mark.exhaustive
def test_the_other_rate_products_run_off_any_grid():
    model, dates = dm.HullWhite(CURVE, 0.2, 0.01, 0.5), np.array([1.8, 6.3])
    products = [dm.FlexCap(0.03, 0.3, 1.8, 4), dm.YieldSpreadOption(-0.001, 1.3, 0.5, 5)]
    estimate = dm.price(model, products, key=0, sampler=dm.Sobol(), controls=dm.Underlying())

    # Under the expiry's forward measure each bond is lognormal, about its forward price.
    terms, discount = dates - 1.3, CURVE.discount(1.3)
    deviations = 0.01 * -np.expm1(-0.2 * terms) / 0.2 * np.sqrt(-np.expm1(-0.4 * 1.3) / 0.4)
    yields = (deviations**2 / 2 - np.log(CURVE.discount(dates) / discount)) / terms
    spread = float(yields[1] - yields[0]), abs(np.diff(deviations / terms)[0]), float(discount)
    cap = dm.closed_form(model, dm.Cap(0.03, 0.3, 1.8))
    expected = np.array([cap, ql.bachelierBlackFormula(ql.Option.Call, -0.001, *spread)])
    assert_agrees(estimate, expected, cap=1e-3 * expected)


@pytest.mark.exhaustive
def test_theta_is_the_slope_of_the_formula():
    def book(t):
        vol = dm.Piecewise([0.7 - t, 3], [0.012, 0.02])
        products = [dm.Swaption(0.03, 2 - t, 3), dm.Caplet(0.03, 0.5 - t, compounded=True)]
        return dm.HullWhite(0.03, 0.1, vol), products

    expected = (dm.closed_form(*book(1e-4)) - dm.closed_form(*book(-1e-4))) / 2e-4
    assert_agrees(dm.theta(*book(0), key=0, sampler=dm.Sobol()), expected, cap=0.01 * abs(expected))


@pytest.mark.exhaustive
def test_factors_that_move_as_one_are_one():
    products = [dm.Swaption(0.03, 5, 10), dm.Cap(0.03, 0, 3, compounded=True)]
    one = dm.closed_form(dm.HullWhite(CURVE, 0.0, 0.01), products)
    for vols, correlation in [([0.004, 0.006], 1), ([0.015, 0.005], -1), ([0.01, 0], 0.3)]:
        two = dm.HullWhite(CURVE, [0.0, 0.0], vols, correlation=correlation)
        np.testing.assert_allclose(dm.closed_form(two, products), one, rtol=1e-9)
    still = dm.closed_form(dm.HullWhite(CURVE, 0.0, 0.0), products)[0]
    annuity, ends = CURVE.discount(np.arange(21, 61) / 4).sum() / 4, CURVE.discount([5, 15])
    assert still == pytest.approx(max(ends[0] - ends[1] - 0.03 * annuity, 0), abs=1e-15)


def test_a_piecewise_vol_fits_a_strip_and_new_dates_compile_nothing():
    def fit(shift):
        expiries = np.arange(1, 5) + shift
        strip = [dm.Swaption(0.033, t, 5 + shift - t, period=1) for t in expiries]
        start = dm.HullWhite(CURVE, 0.03, dm.Piecewise(expiries, [0.01] * 4), forecast=FORECAST)
        vols = [0.008, 0.0085, 0.0083, 0.008]
        return dm.calibrate(
            start, strip, vols, free="vol", quoted_as="normal", pricer="closed_form"
        )

    assert fit(0).rmse < 1e-10
    with reusing_programs():
        fitted = fit(0.37)
    assert fitted.rmse < 1e-10

    # Bachelier's formula on the two curves gives the price that the first quote stands for.
    dates = 1.37 + np.arange(17) / 4
    bonds = CURVE.discount(dates)
    annuity = bonds[4::4].sum()
    forward = (FORECAST.forwards(dates) * bonds[1:]).sum() / 4 / annuity
    terms = {"forward": forward, "strike": 0.033, "expiry": 1.37, "discount": annuity}
    option = dm.Swaption(0.033, 1.37, 4, period=1)
    assert_trees_close(
        dm.closed_form(fitted.model, option), dm.analytic.bachelier(**terms, vol=0.008), 1e-7
    )


@pytest.mark.quick
def test_simulated_deflators_and_fixings_average_to_the_curves():
    dates = np.array([0.5, 0.75, 6, 6.25])
    settings = {"key": 0, "observe": ["forwards", "deflator"], "sampler": dm.Antithetic()}
    rates, deflators = dm.simulate(two_factors(), dates, **settings)
    paid = np.c_[deflators, rates[:, ::2] * deflators[:, 1::2]]
    bonds = CURVE.discount(dates)
    expected = np.r_[bonds, FORECAST.forwards(dates)[::2] * bonds[1::2]]
    errors = paid.std(0) / np.sqrt(len(paid))
    assert_agrees((paid.mean(0), errors), expected, cap=3e-3 * expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dm.HullWhite(0.03, [0.1, 0.2], [0.01] * 3), "one for each of the same factors"),
        (lambda: dm.HullWhite(0.03, 0.1, dm.Piecewise([1], [-0.01])), "vol.values must be"),
        (lambda: dm.HullWhite(0.03, 0.1, 0.01, correlation=0.5), "two or more"),
        (lambda: dm.HullWhite(0.03, [0.1] * 3, 0.01, correlation=-0.9), "least eigenvalue"),
        (lambda: dm.HullWhite(0.03, 0.1, 0.01, 0), "accrual must be"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
