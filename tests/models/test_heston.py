import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import diffmc as dm
from diffmc.models.heston_steps import QuadraticExponential
from experiments.peers import quantlib_heston_fourier
from tests.helpers import assert_agrees, heston, reference_prices, sample_mean

FIELDS = ("spot", "v0", "kappa", "theta", "vol_of_vol", "rho", "rate", "dividend")


def andersen(v, zv, zs, dt, kappa, theta, eps, rho):
    """The scheme in the paper's own notation, with the weights that match two moments."""
    e = np.exp(-kappa * dt)
    m = theta + (v - theta) * e
    s2 = v * eps**2 * e * (1 - e) / kappa + theta * eps**2 * (1 - e) ** 2 / (2 * kappa)
    psi = s2 / m**2
    integral = theta * dt + (v - theta) * (1 - e) / kappa
    weight = (eps * np.sqrt(integral / s2) - 1) / kappa
    k2 = weight * (kappa * rho / eps - 0.5) + rho / eps
    k3, k4 = (1 - rho**2) * (integral - weight * m), (1 - rho**2) * weight
    big_a = k2 + k4 / 2
    if psi <= 1.5:
        b2 = 2 / psi - 1 + np.sqrt(2 / psi * (2 / psi - 1))
        a = m / (1 + b2)
        following = a * (np.sqrt(b2) + zv) ** 2
        log_mgf = big_a * b2 * a / (1 - 2 * big_a * a) - np.log(1 - 2 * big_a * a) / 2
    else:
        p = (psi - 1) / (psi + 1)
        beta = (1 - p) / m
        following = 0 if ndtr(zv) <= p else np.log((1 - p) / ndtr(-zv)) / beta
        log_mgf = np.log(p + beta * (1 - p) / (beta - big_a))
    return following, k2 * following - log_mgf - k3 / 2 + np.sqrt(k3 + k4 * following) * zs


@pytest.mark.parametrize(
    "parameters",
    [(0.1, 0.5, 0.04, 1.0, -0.9), (0.04, 6.0, 0.02, 0.7, 0.4), (0.1, 20.0, 0.05, 2.0, -0.5)],
)
def test_qe_step_is_andersens(parameters):
    cases = list(itertools.product([0, 1e-4, 0.01, 0.04, 0.5], [-6, -0.9, 0, 1.7, 8], [-1, 0.3]))
    step = QuadraticExponential.over(*jnp.asarray(parameters))
    expected = [andersen(*case, *parameters) for case in cases]
    np.testing.assert_allclose(
        np.transpose(step(*jnp.array(cases).T, weighted=False)[:2]), expected, 1e-9, 1e-11
    )


def test_published_prices():
    rows = reference_prices("heston")
    for _, case in itertools.groupby(rows, lambda row: row["case"]):
        case = list(case)
        model = dm.Heston(*(case[0][name] for name in FIELDS))
        options = [dm.European(row["strike"], row["maturity"], row["kind"]) for row in case]
        estimate = dm.price(model, options, key=0, paths=2**17)
        assert_agrees(estimate, [row["check"] for row in case], cap=0.15)


@pytest.mark.parametrize(("scheme", "max_step"), [("qe", None), ("euler", 1 / 256)])
def test_price_and_greeks_match_quantlibs_fourier(scheme, max_step):
    model, call = heston(dividend=0.01), dm.European(105, 0.5)
    risk = dm.greeks(model, call, key=0, paths=2**17, scheme=scheme, max_step=max_step)
    assert_agrees(risk.price, quantlib_heston_fourier(model, call), cap=0.02)
    for name in FIELDS:
        up, down = (
            quantlib_heston_fourier(heston(**{"dividend": 0.01, name: x}), call)
            for x in getattr(model, name) + np.array([1e-5, -1e-5])
        )
        expected = (up - down) / 2e-5
        found = getattr(risk.value, name), getattr(risk.stderr, name)
        assert_agrees(found, expected, cap=0.01 * abs(expected) + 0.03)


def test_ten_years_with_feller_badly_broken():
    model = heston(kappa=0.5, vol_of_vol=1, rho=-0.9, rate=0)
    assert_agrees(dm.price(model, dm.European(100, 10), key=0, paths=2**17), 13.0847, cap=0.04)
    spots, variances = dm.simulate(model, [1, 10], key=0, observe=["spot", "variance"])
    assert spots.min() > 0
    assert variances.min() >= 0
    assert_agrees(sample_mean(variances), 0.04, cap=1e-3)


@pytest.mark.parametrize("change", [{}, {"kappa": 0}, {"vol_of_vol": 1e-12}])
def test_no_vol_of_vol_is_black_scholes(change):
    risk = dm.greeks(heston(**{"vol_of_vol": 0} | change), dm.European(100, 1), key=0)
    expected = dm.analytic.black_scholes(spot=100, strike=100, expiry=1, vol=0.2, rate=0.03)
    assert_agrees(risk.price, expected, cap=0.06)
    assert np.isfinite(jax.tree.leaves(risk.value)).all()


@pytest.mark.parametrize("change", [{"rho": -1}, {"v0": 0}])
def test_on_a_bound_the_price_is_right_and_the_greeks_warn(change):
    with pytest.warns(dm.DiffmcWarning) as caught:
        risk = dm.greeks(heston(**change), dm.European(100, 1), key=0)
    assert any("on a bound" in str(warning.message) for warning in caught)
    near = heston(**{name: value + 1e-6 for name, value in change.items()})
    assert_agrees(
        risk.price, quantlib_heston_fourier(near, dm.European(100, 1)), cap=0.02, bias=0.005
    )


def test_a_step_without_a_martingale_correction_is_reported():
    model = heston(v0=1, theta=1, kappa=5, vol_of_vol=3, rho=1)
    with pytest.warns(dm.DiffmcWarning, match="smaller max_step"):
        estimate = dm.price(model, dm.Payoff(lambda s: s[0] > 100, [10]), key=0, max_step=10)
    assert np.isnan(estimate.value)
