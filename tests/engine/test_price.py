import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from diffmc.sampling.random import as_key, normals, stream_key
from tests.helpers import (
    assert_agrees,
    assert_trees_close,
    black_scholes,
    compilations,
    heston,
    libor,
    reusing_programs,
    sample_mean,
)

CALL = dm.European(100, 1)


@pytest.mark.parametrize("paths", [2, 1000, 10007])
def test_price_is_the_mean_of_the_integrand_over_the_keys_normals(paths):
    product = dm.Asian(90, [0.5, 1])
    g = dm.integrand(heston(), product, max_step=0.25)
    assert (g.dim, g.factors, list(g.times)) == (8, 2, [0.25, 0.5, 0.75, 1])
    z = normals(stream_key(as_key(5), 0), jnp.arange(paths, dtype=jnp.uint32), g.dim).T
    estimate = dm.price(heston(), product, key=5, paths=paths, max_step=0.25, sampler=dm.Plain())
    assert estimate.paths == paths
    assert_trees_close((estimate.value, estimate.stderr), sample_mean(jax.vmap(g)(z)))
    assert_trees_close(dm.expectation(g, 8, key=5, paths=paths, sampler=dm.Plain()), estimate)


@pytest.mark.parametrize("sampler", [dm.Plain(), dm.Antithetic()])
def test_simulate_returns_the_paths_that_price_sees(sampler):
    settings = {"key": 1, "paths": 1000, "sampler": sampler}
    spots = dm.simulate(black_scholes(), [0, 0.5, 1], **settings, chunk_size=96)
    assert spots.shape == (1000, 3)
    assert (spots[:, 0] == 100).all()
    estimate = dm.price(black_scholes(), dm.Asian(0, [0, 0.5, 1]), **settings)
    assert estimate.value == pytest.approx(np.exp(-0.05) * float(spots.mean()), rel=1e-12)
    fewer = dm.simulate(black_scholes(), [0, 0.5, 1], **settings | {"paths": 10}, chunk_size=1)
    assert_trees_close(fewer, spots[:10])


def test_simulated_forwards_keep_their_fixings():
    forwards = dm.simulate(libor(), [0, 1, 2], key=0, paths=4)
    assert forwards.shape == (4, 3, 8)
    assert_trees_close(forwards[0, 0], libor().forwards)
    np.testing.assert_array_equal(forwards[:, 1, :3], forwards[:, 2, :3])
    assert (forwards[:, 1, 3:] != forwards[:, 2, 3:]).all()


def test_vmap_over_models_strikes_and_keys():
    def value(spot, strike, key):
        return dm.price(black_scholes(spot=spot), dm.European(strike, 1), key=key)

    columns = jnp.array([90.0, 110]), jnp.array([100.0, 95]), jnp.array([1, 2])
    mapped = jax.jit(jax.vmap(value))(*columns)
    for i in range(2):
        single = value(*(column[i] for column in columns))
        assert_trees_close(jax.tree.map(lambda x, i=i: x[i], mapped), single)


def test_hessian_and_jacobians_of_a_smooth_payoff():
    square = dm.Payoff(lambda s: s[-1] ** 2, [1])

    def value(x):
        return dm.price(black_scholes(spot=x[0], vol=x[1]), square, key=0, paths=2**20).value

    def exact(x):
        return x[0] ** 2 * jnp.exp(0.05 + x[1] ** 2)

    x = jnp.array([1.0, 0.2])
    np.testing.assert_allclose(jax.hessian(value)(x), jax.hessian(exact)(x), rtol=0.03)
    assert_trees_close(jax.jacfwd(value)(x), jax.grad(value)(x))
    assert_trees_close(jax.jacrev(jax.grad(value))(x), jax.hessian(value)(x))


def test_a_payoff_may_close_over_a_traced_value():
    def value(strike):
        return dm.price(black_scholes(), dm.Payoff(lambda s: s[0] - strike, [1]), key=0).value

    assert jax.jit(jax.grad(value))(90.0) == pytest.approx(-np.exp(-0.05))


def test_a_payoff_may_close_over_the_result_of_a_gradient_step():
    def value(strike):
        return dm.price(black_scholes(), dm.Payoff(lambda s: s[0] - strike, [1]), key=0).value

    step = jax.jit(lambda strike: strike - jax.grad(value)(strike))
    assert step(step(jnp.asarray(90.0))) == pytest.approx(90 + 2 * np.exp(-0.05))


def test_the_standard_error_differentiates_too():
    def error(spot):
        return dm.price(black_scholes(spot=spot), dm.European(0, 1), key=0).stderr

    assert jax.grad(error)(100.0) == pytest.approx(error(100.0) / 100)


@pytest.mark.parametrize("task", [dm.price, dm.greeks])
def test_new_values_compile_nothing(task):
    task(black_scholes(), CALL, key=0)
    keys = [jax.random.key(1), 2**40, *range(98)]
    as_key(keys[0])
    with reusing_programs():
        for i, key in enumerate(keys):
            task(black_scholes(spot=100 + i, vol=np.float32(0.3)), dm.European(90 + i, 1), key=key)
        task(eqx.tree_at(lambda m: m.spot, black_scholes(), 101), CALL, key=0)


def test_a_gradient_descent_compiles_only_its_first_step():
    def step(model):
        gradient = jax.grad(lambda m: dm.price(m, CALL, key=0).value)(model)
        return jax.tree.map(lambda x, g: x - 1e-5 * g, model, gradient)

    model = step(black_scholes())
    dm.price(black_scholes(), CALL, key=0)
    with compilations() as seen:
        dm.price(step(step(model)), CALL, key=0)
    assert not [entry for entry in seen if "traced" in str(entry)]


def test_memory_does_not_grow_with_paths_under_grad():
    def bytes_needed(paths):
        def value(model):
            return dm.price(model, dm.Asian(100, np.arange(1, 253) / 252), key=0, paths=paths).value

        program = jax.jit(jax.value_and_grad(value)).lower(black_scholes()).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert bytes_needed(2**22) < 1.1 * bytes_needed(2**14)


def test_non_finite_paths_are_counted_not_dropped():
    def f(z):
        return jnp.array([jnp.log(z[0] + 3), z[0]])

    settings = {"key": 0, "paths": 10007, "sampler": dm.Plain()}
    expected = round(10007 * float(dm.expectation(lambda z: z[0] < -3, 1, **settings)))
    with pytest.warns(dm.DiffmcWarning, match=rf"at \[0\]: {expected} of 10,007 paths"):
        estimate = dm.expectation(f, 1, **settings)
    assert estimate.nonfinite.tolist() == [expected, 0]
    assert np.isnan(estimate.value).tolist() == [True, False]
    assert jax.jit(lambda: dm.expectation(f, 1, **settings))().doubtful.tolist() == [True, False]


def test_nothing_paid_is_not_zero_plus_or_minus_zero():
    with pytest.warns(dm.DiffmcWarning, match="nothing paid"):
        risk = dm.greeks(black_scholes(), [CALL, dm.European(400, 1)], key=0)
    assert risk.price.stderr[1] == risk.stderr.spot[1] == np.inf
    assert_agrees((risk.price.value[0], risk.price.stderr[0]), 10.450584, cap=0.06)
