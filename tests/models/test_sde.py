import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import BASE, assert_agrees, black_scholes, gbm, slope, two_assets

STEPS = np.array([8, 32, 128])


def path_errors(model, product, scheme, exact, paths=10_000):
    """For each number of steps, the payoff less ``exact`` of the Brownian motions' end."""
    errors = []
    for steps in STEPS:
        g = dm.integrand(model, product, max_step=1 / steps, scheme=scheme)
        z = np.random.default_rng(0).normal(size=(paths, steps, g.factors))
        errors.append(jax.vmap(g)(z.reshape(paths, -1)) - exact(z.sum(1) / np.sqrt(steps)))
    return np.array(errors)


@pytest.mark.parametrize("model", [gbm(), black_scholes()], ids=["sde", "black_scholes"])
@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1)])
def test_strong_order(model, scheme, order):
    errors = path_errors(
        model, dm.European(0, 1), scheme, lambda w: 100 * np.exp(0.2 * w[:, 0] - 0.02)
    )
    assert -slope(STEPS, np.sqrt((errors**2).mean(1))) == pytest.approx(order, abs=0.05)


def test_eulers_weak_order_is_one():
    def call(w):
        return np.exp(-0.5) * np.maximum(100 * np.exp(0.48 + 0.2 * w[:, 0]) - 140, 0)

    errors = path_errors(black_scholes(rate=0.5), dm.European(140, 1), "euler", call)
    assert np.all(errors.std(1) / 100 < 0.1 * abs(errors.mean(1)))
    assert -slope(STEPS, errors.mean(1)) == pytest.approx(1, abs=0.1)


def test_milstein_keeps_its_order_with_correlated_commutative_noise():
    vols = np.array([0.2, 0.3])
    model = dm.SDE(lambda x, t: 0 * x, lambda x, t: vols * x, [1, 1], correlation=0.6)

    def exact(w):
        mixed = np.c_[w[:, 0], 0.6 * w[:, 0] + 0.8 * w[:, 1]]
        return np.exp(vols * mixed - vols**2 / 2).sum(1)

    errors = path_errors(model, dm.Basket(0, 1, [1, 1]), "milstein", exact)
    assert -slope(STEPS, np.sqrt((errors**2).mean(1))) == pytest.approx(1, abs=0.05)


def test_a_random_short_rate_prices_vasiceks_bond_with_its_greeks():
    def bond(p, r0=0.03, time=2.0):
        b = -jnp.expm1(-p["pull"] * time) / p["pull"]
        level = p["mean"] - p["vol"] ** 2 / (2 * p["pull"] ** 2)
        return jnp.exp(level * (b - time) - p["vol"] ** 2 * b**2 / (4 * p["pull"]) - b * r0)

    params = {"pull": 0.5, "mean": 0.05, "vol": 0.03}
    model = dm.SDE(
        lambda r, t, p: p["pull"] * (p["mean"] - r),
        lambda r, t, p: p["vol"],
        0.03,
        params,
        rate=lambda r, t, p: r,
    )
    risk = dm.greeks(model, dm.Payoff(lambda r: 1.0, [2]), key=0, max_step=0.005, paths=2**13)
    assert_agrees(risk.price, bond(params), cap=2e-5, bias=2e-5)
    for name, exact in jax.grad(bond)(params).items():
        found = risk.value.params[name], risk.stderr.params[name]
        assert_agrees(found, exact, cap=1e-3, bias=0.005 * abs(exact))


def test_time_dependence_and_a_hidden_state_with_a_matrix_diffusion():
    def diffusion(x, t):  # the second entry does nothing, and the first has two noises
        return (
            jnp.array([[0.6, 0.8], [1.0, 0.0]]) * jnp.array([x[0] * jnp.sqrt(0.08 * t), 1])[:, None]
        )

    model = dm.SDE(lambda x, t: 0.05 * x, diffusion, [100, 0], rate=0.05, asset=0)
    estimate = dm.price(model, dm.European(100, 1), key=0, max_step=0.002, paths=2**14)
    exact = dm.analytic.black_scholes(**BASE, strike=100, expiry=1)
    assert_agrees(estimate, exact, cap=0.04, bias=0.015)


def test_several_assets_by_milstein_match_the_exact_steps():
    option = dm.Rainbow(100, 1, "max")
    exact = dm.price(two_assets(), option, key=0)
    stepped = dm.price(two_assets(), option, key=1, scheme="milstein", max_step=1 / 64)
    assert_agrees(stepped, exact.value, cap=0.02, reference_error=exact.stderr, bias=0.02)


@pytest.mark.parametrize(
    ("drift", "diffusion", "keywords", "message"),
    [
        (lambda x, t: jnp.ones(3), lambda x, t: x, {}, "drift must return the shape of x0"),
        (lambda x, t: x, lambda x, t: jnp.ones((3, 2)), {}, "diffusion must return the shape"),
        (lambda x, t: x, lambda x, t: x, {"correlation": np.eye(3)}, "2 × 2 matrix"),
        (lambda x, t: x, lambda x, t: x, {"asset": 2}, "asset must be a whole number from 0 to 1"),
    ],
)
def test_wrong_shapes_are_refused(drift, diffusion, keywords, message):
    with pytest.raises(ValueError, match=message):
        dm.price(dm.SDE(drift, diffusion, [1, 1], **keywords), dm.Basket(1, 1, [1, 1]), key=0)


def test_the_lognormal_scheme_gives_a_square_root_usable_greeks():
    """A bond of Cox, Ingersoll and Ross (1985), beside a second entry that crosses zero."""

    def drift(x, t):
        return jnp.array([0.3 * (0.03 - x[0]), -x[1]])

    def diffusion(x, t):
        return jnp.array([0.25 * jnp.sqrt(jnp.maximum(x[0], 1e-12)), 1])

    model = dm.SDE(drift, diffusion, [0.02, 0.1], rate=lambda x, t: x[0])
    payoff = dm.Payoff(lambda x: 1 + x[0, 1] ** 3, [5])
    found = dm.greeks(model, payoff, key=0, scheme="lognormal", max_step=1 / 64)
    root = np.sqrt(0.3**2 + 2 * 0.25**2)
    divisor = (root + 0.3) * np.expm1(5 * root) + 2 * root
    duration = 2 * np.expm1(5 * root) / divisor
    level = (2 * root * np.exp(2.5 * (0.3 + root)) / divisor) ** (2 * 0.3 * 0.03 / 0.25**2)
    mean = 0.1 * np.exp(-5)
    price = level * np.exp(-0.02 * duration) * (1 + 1.5 * mean)
    assert_agrees(found.price, price, cap=4e-3)
    assert_agrees((found.value.x0[0], found.stderr.x0[0]), -duration * price, cap=0.015)
