"""SABR against published prices, the CEV formula and its own backward equation."""

import jax
import numpy as np
import pytest

import diffmc as dm
from experiments.rough_peers import SabrEquation, cev_absorbed, cev_call
from tests.helpers import assert_agrees, reference_prices, sabr, sample_mean

FIELDS = ("forward", "alpha", "beta", "nu", "rho")
SET_II = (0.07, 0.4, 0.5, 0.8, -0.6)


def puts(strikes, expiry):
    """The forward is an exact martingale, so these give the calls too, with far less noise."""
    return [dm.European(strike, expiry, "put") for strike in strikes]


def price_and_greeks(risk):
    return tuple(
        np.array([getattr(risk.price, x), *(getattr(getattr(risk, x), name) for name in FIELDS)])
        for x in ("value", "stderr")
    )


@pytest.mark.parametrize("first", [0, 3], ids=["I", "II"])
@pytest.mark.exhaustive_for("I")
def test_published_prices_at_default_steps(first):
    rows = reference_prices("sabr")["cases"][first : first + 3]
    strikes, calls = (np.array([row[name] for row in rows]) for name in ("strike", "check"))
    model = dm.SABR(*(rows[0][name] for name in FIELDS))
    found = dm.price(model, puts(strikes, rows[0]["maturity"]), key=0, paths=2**16)
    found = found.value + model.forward - strikes, found.stderr
    assert_agrees(found, calls, cap=0.003 * calls, bias=0.002 * calls, errors=3)


@pytest.mark.parametrize(("alpha", "beta"), [(0.3, 0), (1, 0), (3, 0), (2, 0.5), (2, 0.8)])
def test_a_fixed_vol_gives_cev_however_much_is_absorbed(alpha, beta):
    model, strikes = dm.SABR(1, alpha, beta, 0, -0.5), np.array([0.5, 1, 1.6])
    ends = dm.simulate(model, [1], key=0, paths=2**17, max_step=1 / 32)
    wanted = cev_call(1, alpha, beta, strikes, 1) - 1 + strikes
    assert_agrees(sample_mean(np.maximum(strikes - ends, 0)), wanted, cap=2e-3, bias=0.002 * wanted)
    assert_agrees(sample_mean(ends == 0), cev_absorbed(1, alpha, beta, 1), cap=2e-3, bias=0.006)
    assert_agrees(sample_mean(ends), 1, cap=0.01)


@pytest.mark.quick
def test_an_absorbed_forward_stays_at_zero_with_no_variance():
    model, observe = dm.SABR(*SET_II), ["spot", "variance"]
    spots, variances = dm.simulate(model, [0, 1, 2], key=0, paths=2000, observe=observe)
    dead = np.asarray(spots == 0)
    assert 0.2 < dead[:, 1].mean() < dead[:, 2].mean()
    assert dead[dead[:, 1], 2].all()
    np.testing.assert_array_equal(variances == 0, dead)
    np.testing.assert_allclose(variances[:, 0], 0.4**2 / 0.07)


def test_beta_one_and_a_fixed_vol_give_black_on_every_path():
    model = sabr(alpha=0.3, beta=1, nu=0, rho=0.6)
    g = dm.integrand(model, dm.European(90, 2), max_step=0.5)
    z = abs(np.random.default_rng(0).normal(size=(4, 3)))
    end = 100 * np.exp(0.3 * 0.5**0.5 * (z @ [0.6, 0.8, 0]).sum() - 0.09)
    assert g(z.ravel()) == pytest.approx(np.exp(-0.06) * (end - 90), rel=1e-12)


@pytest.mark.parametrize(
    "point", [SET_II, (1, 0.8, 0, 0.5, -0.4), (1, 0.3, 1, 0.8, -0.6), (0.5, 0.5, 0.5, 0.4, 0)]
)
def test_greeks_agree_with_the_backward_equation(point):
    forward = point[0]
    equation = SabrEquation(*point[:4], expiry=2, points=48)
    wanted = equation.risks(equation.puts([forward]), *point)[:, 0]
    put = dm.European(forward, 2, "put")
    risk = dm.greeks(dm.SABR(*point), put, key=0, paths=2**15, max_step=1 / 32)
    scale = wanted[0] / np.array([1, forward, point[1], 1, 1, 1])
    assert_agrees(price_and_greeks(risk), wanted, cap=0.06 * scale, bias=0.005 * scale)


@pytest.mark.exhaustive
def test_gamma_where_most_paths_are_absorbed():
    def put(forward):
        return cev_call(forward, 1, 0.3, 1, 2) - forward

    wanted = (put(1.01) - 2 * put(1) + put(0.99)) / 0.01**2
    model, product = dm.SABR(1, 1, 0.3, 0, 0), dm.European(1, 2, "put")
    found = dm.hessian(model, product, wrt=["forward"], key=0, paths=2**18, max_step=1 / 16)
    assert_agrees(found, wanted, cap=0.05 * wanted, bias=0.01 * wanted)


@pytest.mark.exhaustive
@pytest.mark.parametrize("point", [(1, 0.3, 0.5, 0.8, -0.6), (1, 0.4, 0, 0.5, 0.3)])
def test_continuous_barriers(point):
    barriers, wanted = [0.98, 0.9, 0.6, 0.2], []
    for barrier in barriers:  # a stopped forward is a martingale, so each is worth a put on it
        equation = SabrEquation(*point[:4], expiry=1, points=80, lower=barrier)
        wanted.append(equation.solved(equation.puts([1]), *point[2:])[0].ev(1, np.log(point[1])))
    calls = [dm.Barrier(1, 1, barrier, "down-and-out") for barrier in barriers]
    found, wanted = dm.price(dm.SABR(*point), calls, key=0, paths=2**19), np.array(wanted)
    assert_agrees(found, wanted, cap=0.01 * wanted, bias=0.003 * wanted)


@pytest.mark.exhaustive
def test_greeks_hold_where_its_normals_are_tied_to_a_rate_a_currency_and_an_asset():
    own = dm.SABR(1, 0.7, 0.3, 0.5, -0.5, dm.HullWhite(0.03, 0.1, 0.05), rate_correlation=0.6)
    model = dm.Assets([dm.Quanto(own, 0.02, 0.6, 0.7), dm.BlackScholes(1, 0.4, 0.02)], 0.7)
    settings = {"paths": 2**18, "max_step": 1 / 6, "sampler": dm.Plain()}
    adjoint, bumped = (
        dm.greeks(model, dm.Rainbow(1, 1, "min", "put"), key=key, method=method, **settings)._flat
        for key, method in enumerate(["adjoint", "bump"])
    )
    assert_agrees(adjoint, bumped.value, cap=0.005, reference_error=bumped.stderr)


@pytest.mark.exhaustive
def test_a_random_rate_only_discounts():
    """A lognormal futures price, whose mean under a bond's measure is lower by their covariance."""
    model = sabr(alpha=0.3, beta=1, nu=0, rate=dm.HullWhite(0.03, 0, 0.02), rate_correlation=0.5)
    forward = 100 * np.exp(-0.5 * 0.3 * 0.02 * 5**2 / 2)
    terms = {"strike": 100, "expiry": 5, "vol": 0.3, "discount": np.exp(-0.15), "kind": "put"}
    found = dm.price(model, dm.European(100, 5, "put"), key=0, paths=2**16, max_step=0.25)
    assert_agrees(found, dm.analytic.black(forward=forward, **terms), cap=0.05)


@pytest.mark.exhaustive
def test_multilevel_theta_and_calibration():
    point, strikes = (1, 0.3, 0.5, 0.6, -0.4), [0.7, 1, 1.3]

    def values(expiry):
        equation = SabrEquation(*point[:4], expiry=expiry, points=80)
        splines = equation.solved(equation.puts(strikes), *point[2:])
        return np.array([x.ev(1, np.log(0.3)) for x in splines])

    model, wanted, products = dm.SABR(*point), values(1), puts(strikes, 1)
    assert abs(dm.mlmc(model, products[1], key=0, tol=2e-4).value - wanted[1]) < 7e-4
    decay = (values(0.98) - values(1.02))[1] / 0.04
    assert_agrees(dm.theta(model, products[1], key=0, paths=2**16), decay, cap=1e-3, bias=3e-4)
    start, free = dm.SABR(1, 0.2, 0.5, 0.3, 0), ["alpha", "nu", "rho"]
    fit = dm.calibrate(start, products, wanted, free=free, key=0)
    np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(model), atol=0.06)


@pytest.mark.parametrize(
    ("name", "value"), [("forward", 0), ("alpha", -1), ("beta", 1.1), ("nu", -0.1), ("rho", 2)]
)
def test_bad_input_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        sabr(**{name: value})
