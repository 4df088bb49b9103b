"""Derivatives through jumps and kinks."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import BASE, assert_agrees, black_scholes, market_of, reference_prices

CALL, DIGITAL, DENSITY = dm.European(100, 1), dm.Digital(100, 1), 0.01876202
STEP = dm.Payoff(lambda s: dm.indicator(s[0] - 100), [1])


def value(spot, product, **settings):
    return dm.price(black_scholes(spot=spot), product, key=0, **settings).value


def second_derivatives(formula, **terms):
    def at(x):
        return formula(spot=x[0], vol=x[1], rate=0.05, **terms)

    return jax.hessian(at)(jnp.array([100, 0.2]))


@pytest.mark.parametrize("sampler", [dm.Sobol(), dm.Plain()], ids=["sobol", "plain"])
def test_a_digitals_delta_and_a_calls_gamma(sampler):
    settings = {"key": 0, "paths": 2**18, "sampler": sampler}
    risk = dm.greeks(black_scholes(), [DIGITAL, STEP], **settings)
    assert_agrees((risk.value.spot, risk.stderr.spot), DENSITY, cap=0.02 * DENSITY, bias=1e-8)
    assert_agrees(
        dm.hessian(black_scholes(), CALL, wrt="spot", **settings), DENSITY, cap=0.02 * DENSITY
    )


def test_jax_gets_the_same_derivatives_and_the_price_stays_exact():
    def delta(spot, product):
        return dm.greeks(black_scholes(spot=spot), product, key=0).value.spot

    for second in jax.hessian(value), jax.jit(jax.grad(jax.grad(value))), jax.jacfwd(delta):
        assert second(100.0, CALL) == pytest.approx(DENSITY, rel=1e-3)
    np.testing.assert_allclose(jax.jacrev(value)(100.0, [DIGITAL, STEP]), DENSITY, rtol=1e-3)
    raw = dm.Payoff(lambda s: s[0] > 100, [1])
    assert len(set(value(100.0, [DIGITAL, STEP, raw]).tolist())) == 1


@pytest.mark.parametrize("method", ["adjoint", "likelihood_ratio", "bump"])
def test_second_derivatives_by_each_method(method):
    barrier = {"strike": 85, "expiry": 1, "barrier": 90, "knock": "down-and-out", "rebate": 3}
    products = [CALL, DIGITAL, dm.Barrier(**barrier), dm.Lookback(110, 1)]
    exact = np.array(
        [
            second_derivatives(dm.analytic.black_scholes, strike=100, expiry=1),
            second_derivatives(dm.analytic.digital, strike=100, expiry=1),
            second_derivatives(dm.analytic.barrier, **barrier),
            second_derivatives(dm.analytic.lookback, strike=110, expiry=1),
        ]
    )
    found = dm.hessian(
        black_scholes(), products, wrt=["spot", "vol"], key=0, method=method, paths=2**18
    )
    bias = (0.01 if method == "bump" else 0.002) * abs(exact)
    assert_agrees(found, exact, cap=0.4 * abs(exact), bias=bias)
    assert found.to_frame().loc[(0, "spot", "vol"), "value"] == found.value[0, 0, 1]


@pytest.mark.filterwarnings("ignore:at .*(nothing paid|tail is heavy)")  # in another row's market
def test_reference_greeks():
    rows = reference_prices("european_greeks")
    options = [dm.European(row["strike"], row["maturity"], row["kind"]) for row in rows]
    for i, row in enumerate(rows):
        arguments, greek = (dm.BlackScholes(**market_of(row)), options), row["greek"]
        if greek == "gamma":
            found = dm.hessian(*arguments, wrt="spot", key=i)
            pair = found.value[i, 0, 0], found.stderr[i, 0, 0]
        elif greek.startswith("theta"):
            found, days = dm.theta(*arguments, key=i), 1 if greek == "theta" else 365
            pair = found.value[i] / days, found.stderr[i] / days
        else:
            risk = dm.greeks(*arguments, key=i)
            field = {"vega": "vol", "rho": "rate", "dividend_rho": "dividend"}.get(greek, "spot")
            scale = row["spot"] / risk.price.value[i] if greek == "elasticity" else 1
            pair = getattr(risk.value, field)[i] * scale, getattr(risk.stderr, field)[i] * scale
        size = abs(row["check"])
        assert_agrees(
            pair,
            row["check"],
            cap=0.02 * size,
            bias=(2e-3 if greek == "elasticity" else 1e-4) * size,
        )


def test_a_continuous_barriers_delta_holds_a_hair_from_the_barrier():
    option = dm.Barrier(100, 1, 90, "down-and-out")
    formula = functools.partial(
        dm.analytic.barrier,
        strike=100,
        expiry=1,
        barrier=90,
        knock="down-and-out",
        vol=0.2,
        rate=0.05,
    )
    assert jax.value_and_grad(lambda s: formula(spot=s))(100.0) == pytest.approx(
        (8.665472, 0.830169), abs=1e-6
    )
    for spot in 100.0, 90.0001:
        risk = dm.greeks(black_scholes(spot=spot), option, key=0)
        delta = jax.grad(lambda s: formula(spot=s))(spot)
        assert_agrees((risk.value.spot, risk.stderr.spot), delta, cap=1e-3)


def test_a_barrier_on_many_dates_by_survival_and_by_smoothing():
    option = dm.Barrier(100, 1, 115, "up-and-out", monitoring=np.arange(1, 51) / 50)
    survival, smoothed, scores = (
        dm.greeks(black_scholes(), option, key=key, paths=2**18, **settings)._flat
        for key, settings in enumerate(
            [{}, {"sampler": dm.Tilt(0.0)}, {"method": "likelihood_ratio"}]
        )
    )
    for other in smoothed, scores:
        assert_agrees(
            other, survival.value, cap=[0.006, 0.25, 0.5, 0.5], reference_error=survival.stderr
        )


def test_a_far_digital_under_importance_sampling():
    terms = {"strike": 100 * np.exp(0.03 + 6 * 0.2), "expiry": 1}
    exact = jax.grad(lambda spot: dm.analytic.digital(**BASE | {"spot": spot}, **terms))(100.0)
    risk = dm.greeks(black_scholes(), dm.Digital(**terms), key=0, sampler=dm.Tilt(6.0), paths=2**20)
    assert_agrees((risk.value.spot, risk.stderr.spot), exact, cap=0.03 * exact)


def test_sites_in_loops_branches_and_helpers_get_widths():
    def nested(spots):
        def add(total, spot):
            step = jax.jit(lambda s: dm.indicator(s - 100))
            return total + jax.lax.cond(spot > -1, step, lambda s: s, spot), None

        return jax.lax.scan(add, 0.0, spots)[0]

    flat = dm.Payoff(lambda spots: dm.indicator(spots - 100).sum(), [0.5, 1])
    risk = dm.greeks(black_scholes(), [dm.Payoff(nested, [0.5, 1]), flat], key=0)
    assert risk.value.spot[0] == pytest.approx(float(risk.value.spot[1]), rel=1e-9)
    other = dm.greeks(black_scholes(), flat, key=0, chunk_size=100)
    assert other.value.spot == pytest.approx(float(risk.value.spot[1]), rel=1e-9)


def test_indicators_may_be_repeated_counted_and_maximised():
    def below(s):
        return dm.indicator(95 - s)

    forms = [
        lambda s: 1 - (1 - below(s)).prod(),
        lambda s: 1 - (1 - below(s)).prod() ** 3,
        lambda s: below(s).max(),
        lambda s: dm.indicator(below(s).sum() - 0.5),
    ]
    options = [dm.Barrier(0, 1, 95, "down-and-in", monitoring=[0.5, 1], pays="cash")]
    options += [dm.Payoff(form, [0.5, 1]) for form in forms]
    risk = dm.greeks(black_scholes(), options, key=0, paths=2**19)
    assert_agrees(
        (risk.value.spot, risk.stderr.spot), risk.value.spot[0], cap=[1e-4] * 4 + [1e-3], bias=3e-4
    )


def test_a_model_that_jumps_with_its_state_warns():
    model = dm.LocalVol(100, lambda spot, time: jnp.where(spot < 90, 0.4, 0.15), 0)
    with pytest.warns(dm.DiffmcWarning, match="jumps with its state"):
        dm.greeks(model, CALL, key=0, paths=256, sampler=dm.Plain())


def test_widths_follow_the_datas_scale_and_can_be_given():
    def chance(shift, scale, width=None):
        step = jax.tree_util.Partial(
            lambda a, b, z: dm.indicator(b * (z[0] + a), width=width), shift, scale
        )
        return dm.expectation(step, 1, key=0).value

    density = np.exp(-0.125) / np.sqrt(2 * np.pi)
    for scale in 1e-8, 1e8:
        assert jax.grad(chance)(0.5, scale) == pytest.approx(density, rel=1e-3)
    assert jax.grad(chance)(0.5, 1.0, 2.0) == pytest.approx(0.2403, abs=1e-3)
    sample = np.random.default_rng(0).normal(size=100_000)
    assert jax.grad(lambda a: dm.indicator(sample + a).mean())(0.5) == pytest.approx(
        density, rel=0.05
    )


def test_the_smoothed_call_and_the_linear_digital():
    x = np.array([-3, -0.25, 0, 0.5, 3])
    np.testing.assert_allclose(dm.linear_indicator(x, 1), [0, 0.25, 0.5, 1, 1])
    exact = dm.analytic.bachelier(forward=x, strike=0, expiry=1, vol=0.5)
    np.testing.assert_allclose(dm.smooth_positive(x, 0.5), exact)


PAYOFFS = {
    "comparison": (lambda s: s[0] > 100, "jump"),
    "small_jump": (lambda s: s[0] + jnp.where(s[1] > 150, 0.1, 0), "jump"),
    "floor": (lambda s: jnp.floor(s[1] / 10), "jump"),
    "argmax": (lambda s: s.argmax() * 1.0, "jump"),
    "equality": (lambda s: jnp.where(jnp.maximum(s[0] - 100, 0) == 0, 0.0, 1), "jump"),
    "compared_helper": (lambda s: jnp.where(dm.indicator(s[0] - 100), 1.0, 0), "jump"),
    "step_of_a_kink": (lambda s: dm.indicator(dm.positive(s[0] - 100)), "jump"),
    "maximum": (lambda s: jnp.maximum(s[0] - 100, 0), "kink"),
    "continuous_where": (lambda s: jnp.where(s[0] > s[1], s[0] - s[1], 0), "kink"),
    "smooth_where": (lambda s: jnp.where(s[0] > 100, (s[0] - 100) ** 2, 0), None),
    "helpers": (lambda s: dm.positive(s[0] - 100) * dm.indicator(s[1] - 90) + jnp.abs(s[1]), None),
}


@pytest.mark.parametrize("name", PAYOFFS)
def test_raw_jumps_and_kinks_warn_and_nothing_else_does(name):
    fn, kind = PAYOFFS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = dm.hessian(
            black_scholes(),
            dm.Payoff(fn, [0.5, 1]),
            wrt="spot",
            key=0,
            paths=256,
            sampler=dm.Plain(),
        )
    flags = dm.Doubt(int(found.flags[0, 0]))
    assert (dm.Doubt.MISSED_JUMP in flags) == (kind == "jump")
    assert kind == "jump" or (dm.Doubt.MISSED_KINK in flags) == (kind == "kink")
    remedy = {"jump": "dm.indicator", "kink": "dm.positive", None: ""}[kind]
    assert bool(caught) == bool(kind)
    assert remedy in " ".join(str(warning.message) for warning in caught)


def test_jax_warns_at_the_order_that_is_wrong_and_inside_jit_too():
    jumpy, kinked = (dm.Payoff(PAYOFFS[name][0], [1]) for name in ("comparison", "maximum"))
    small = functools.partial(value, paths=256, sampler=dm.Plain())
    jax.vmap(small, (0, None))(jnp.ones(2) * 100, jumpy)
    jax.grad(small)(100.0, kinked)
    for derivative, product in (jax.grad(small), jumpy), (jax.jit(jax.hessian(small)), kinked):
        with pytest.warns(dm.DiffmcWarning, match="write it with dm"):
            (derivative(100.0, product).block_until_ready(), jax.effects_barrier())
