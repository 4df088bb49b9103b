import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import diffmc as dm
from tests.helpers import (
    BASE,
    assert_agrees,
    black_scholes,
    gbm,
    heston,
    libor,
    reusing_programs,
    slope,
    two_assets,
)

CALL, DIGITAL = dm.European(100, 1), dm.Digital(100, 1)


def flat(tree):
    return ravel_pytree(tree)[0]


def exact_greeks(formula):
    def at(model):
        return formula(
            **{name: getattr(model, name) for name in [*BASE, "dividend"]}, strike=100, expiry=1
        )

    return flat(jax.grad(at)(black_scholes()))


@pytest.mark.parametrize("method", ["likelihood_ratio", "bump"])
@pytest.mark.parametrize("sampler", [dm.Antithetic(), dm.Tilt(0.4)], ids=["antithetic", "tilt"])
def test_other_methods_are_right_under_other_samplers(method, sampler):
    exact = np.array([exact_greeks(dm.analytic.black_scholes), exact_greeks(dm.analytic.digital)])
    risk = dm.greeks(
        black_scholes(), [CALL, DIGITAL], key=0, method=method, sampler=sampler, paths=2**18
    )
    assert_agrees(risk._flat, exact, cap=0.03 * abs(exact), bias=1e-3 * abs(exact))


@pytest.mark.parametrize(
    ("model", "product"),
    [
        (two_assets(correlation=[[1, 0.5], [0.5, 1]]), dm.Rainbow(100, 1, "min", "put")),
        (gbm(), dm.Asian(100, [0, 0.25])),
        (heston(), dm.Asian(100, [0.25, 0.5])),
    ],
    ids=["multivariate", "stepwise", "given_the_variance"],
)
def test_the_likelihood_ratio_agrees_with_the_adjoint(model, product):
    adjoint, scores = (
        dm.greeks(model, product, key=key, method=method, paths=2**18)._flat
        for key, method in enumerate(["adjoint", "likelihood_ratio"])
    )
    assert_agrees(
        scores, adjoint.value, cap=0.05 * abs(adjoint.value) + 0.06, reference_error=adjoint.stderr
    )


def test_the_likelihood_ratios_variance_grows_as_the_steps_shrink():
    steps = np.array([16, 64])
    settings = {"method": "likelihood_ratio", "scheme": "euler", "sampler": dm.Plain()}
    errors = [
        dm.greeks(black_scholes(), CALL, key=0, max_step=1 / n, **settings).stderr.vol
        for n in steps
    ]
    assert slope(steps, np.square(errors)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("model", "product", "scheme"),
    [
        (libor(), dm.Caplet(0.04, 1), None),
        (black_scholes(), CALL, "milstein"),
        (black_scholes(vol=0), CALL, None),
        (two_assets(correlation=1), dm.Basket(100, 1, [1, 0]), None),
    ],
)
def test_no_density_is_refused(model, product, scheme):
    with pytest.raises(ValueError, match="needs steps that have a density"):
        dm.greeks(model, product, key=0, method="likelihood_ratio", scheme=scheme, paths=64)


@pytest.mark.parametrize(("central", "rtol"), [(True, 1e-5), (False, 1e-4)])
def test_small_bumps_of_a_continuous_payoff_equal_the_adjoint(central, rtol):
    option = dm.Payoff(lambda s, k: jnp.sqrt(s[0] ** 2 + k**2), [1], params=50)
    adjoint = dm.greeks(black_scholes(), option, key=0, terms=True, paths=1000)
    bumped = dm.greeks(
        black_scholes(), option, key=0, terms=True, paths=1000, method="bump", central=central
    )
    np.testing.assert_allclose(bumped._flat.value, adjoint._flat.value, rtol=rtol)


def test_bumps_go_inwards_at_a_bound_and_new_sizes_compile_nothing():
    settings = {"key": 0, "method": "bump", "paths": 2**12}
    at_the_forward = dm.European(100 * np.exp(0.05), 1)
    vega = dm.greeks(black_scholes(vol=0), at_the_forward, **settings).value.vol
    assert vega == pytest.approx(100 / np.sqrt(2 * np.pi), rel=0.01)
    dm.greeks(black_scholes(), CALL, bump={"spot": 1}, **settings)
    with reusing_programs():
        wide = dm.greeks(black_scholes(), CALL, bump={"spot": 20}, **settings)
    ends = dm.analytic.black_scholes(**BASE | {"spot": [80, 120]}, strike=100, expiry=1)
    assert_agrees((wide.value.spot, wide.stderr.spot), (ends[1] - ends[0]) / 40, cap=1e-3)


def test_bumps_with_controls_and_beside_a_barrier():
    terms = {"strike": 100, "expiry": 1, "barrier": 90, "knock": "down-and-out"}

    def exact(spot):
        return dm.analytic.barrier(**BASE | {"spot": spot}, **terms)

    controls = [dm.Control(dm.European(105, 1), 3.7), DIGITAL]
    risk = dm.greeks(
        black_scholes(spot=90.1), dm.Barrier(**terms), key=0, method="bump", controls=controls
    )
    assert_agrees((risk.value.spot, risk.stderr.spot), jax.grad(exact)(90.1), cap=2e-3, bias=3e-3)
    gamma = dm.hessian(
        black_scholes(spot=91), dm.Barrier(**terms), wrt="spot", key=0, method="bump"
    )
    assert_agrees(gamma, jax.hessian(exact)(91.0), cap=4e-4, bias=1e-4)


def test_the_likelihood_ratio_of_conditioned_products_and_of_todays_spot():
    options = [dm.European(100, 1, smooth=True), dm.Digital(100, 1, smooth=True)]
    risk = dm.greeks(black_scholes(), options, key=0, method="likelihood_ratio")
    assert_agrees((risk.value.spot, risk.stderr.spot), [0.636831, 0.018762], cap=[1e-3, 1e-4])
    with pytest.warns(dm.DiffmcWarning, match="miss the jump"):
        dm.greeks(
            black_scholes(),
            dm.Payoff(lambda s: s[1] > s[0], [0, 1]),
            key=0,
            method="likelihood_ratio",
        )


def test_theta_leaves_a_users_break_in_time_where_it_is():
    stepped = dm.LocalVol(100, lambda spot, time: jnp.where(time < 0.5, 0.1, 0.3), 0)
    exact = -100 * np.exp(-0.05 / 8) / np.sqrt(2 * np.pi * 0.05) * 0.01 / 2
    assert_agrees(dm.theta(stepped, CALL, key=0, max_step=0.25), exact, cap=0.02)


def test_cross_gammas_and_correlation_against_margrabes_formula():
    def margrabe(x):
        vol = jnp.sqrt(0.13 - 0.12 * x[2])
        return dm.analytic.black(forward=x[0], strike=x[1], expiry=1, vol=vol)

    exact = jax.hessian(margrabe)(jnp.array([100, 95, 0.5]))
    arguments, settings = (two_assets(), dm.Basket(0, 1, [1, -1])), {"key": 0, "paths": 2**18}
    found = dm.hessian(*arguments, wrt=["spot", "correlation"], **settings)
    assert found.labels[0] == ("spot[0]", "spot[1]", "correlation")
    assert_agrees(found, exact, cap=0.1 * abs(exact))
    along = np.array([1, -2, 0.5])
    product = dm.hessian(*arguments, wrt=["spot", "correlation"], along=along, **settings)
    np.testing.assert_allclose(product.value, found.value @ along, rtol=1e-9)


def test_bucketed_rates_and_vols_with_their_labels():
    model = dm.BlackScholes(
        100, dm.VolCurve([0.5, 1, 2], [0.25, 0.22, 0.2]), dm.Curve([1, 2], [0.02, 0.03])
    )
    option = dm.European(100, 1.5)
    exact, risk = jax.grad(dm.closed_form)(model, option), dm.greeks(model, option, key=0)
    assert_agrees(risk._flat, flat(exact), cap=0.05, bias=1e-9)
    total = (0.22**2 + 0.2**2 * 2) / 2
    market = {"spot": 100, "vol": np.sqrt(total / 1.5), "rate": 0.04 / 1.5}
    assert_agrees(
        risk.price, dm.analytic.black_scholes(**market, strike=100, expiry=1.5), cap=0.005
    )
    assert risk.to_frame().loc["vol.vols[2]", "value"] == risk.value.vol.vols[2]


def test_theta_of_path_dependent_and_rate_products():
    def change(formula):
        return (formula(1e-4) - formula(-1e-4)) / 2e-4

    fixings, barrier = np.array([0.4, 1]), {"strike": 100, "barrier": 90, "knock": "down-and-out"}
    exact = [
        change(lambda t: dm.analytic.geometric_asian(**BASE, strike=100, fixings=fixings - t)),
        change(lambda t: dm.analytic.barrier(**BASE, **barrier, expiry=1 - t)),
        change(lambda t: dm.analytic.digital(**BASE, strike=110, expiry=1 - t)),
    ]
    options = [
        dm.Asian(100, fixings, average="geometric"),
        dm.Barrier(expiry=1, **barrier),
        dm.Digital(110, 1),
    ]
    assert_agrees(
        dm.theta(black_scholes(), options, key=0), exact, cap=0.03, bias=1e-3 * np.abs(exact)
    )

    def caplet(t):
        discount = 0.5 * 1.025 ** (2 * t - 3)
        return dm.analytic.black(
            forward=0.05, strike=0.05, expiry=1 - t, vol=0.2, discount=discount
        )

    model = libor(3, forwards=[0.05] * 3, vols=[0.2, 0.2])
    assert_agrees(dm.theta(model, dm.Caplet(0.05, 1), key=0), change(caplet), cap=5e-6, bias=3e-6)
