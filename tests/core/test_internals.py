"""What ``core/internals.py`` assumes of JAX. If one fails, mend that file for the new version."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import diffmc as dm
from diffmc.core import internals
from tests.helpers import ROOT, black_scholes, reusing_programs

pytestmark = pytest.mark.quick
X = np.array([0.3, -1.2, 2.5])

JUMPING = [
    *(lambda x, f=f: f(x, 0.5) for f in (lax.gt, lax.ge, lax.lt, lax.le, lax.eq, lax.ne)),
    *(lambda x, f=f: f(x, 0.5) for f in (lax.rem, lax.atan2)),
    *(lax.sign, lax.floor, lax.ceil, lax.round, jnp.argmax, jnp.argmin, jnp.sort),
    lambda x: lax.top_k(x, 2),
    lambda x: x.astype(int),
    lambda x: jnp.searchsorted(X, x),
    lambda x: jnp.digitize(x, X),
    lambda x: jnp.heaviside(x, 0.5),
    lambda x: x // 2,
]
KINKED = [
    *(lambda x, f=f: f(x, 0.5) for f in (jnp.maximum, jnp.minimum)),
    *(abs, jnp.max, jnp.min, lax.cummax, lax.cummin, jnp.sqrt),
    lambda x: lax.clamp(0.0, x, 1.0),
]


def operations(f):
    return set(map(internals.operation, internals.equations(jax.make_jaxpr(f)(X))))


def only_equation(f, *inputs):
    (equation,) = jax.make_jaxpr(f)(*inputs).eqns
    return equation


@pytest.mark.parametrize(
    ("functions", "names"), [(JUMPING, internals.MAY_JUMP), (KINKED, internals.MAY_KINK)]
)
def test_each_break_has_its_name_and_each_name_its_break(functions, names):
    found = [operations(f) & names for f in functions]
    assert all(found)
    assert set().union(*found) >= names - {"call_hi_primitive"}
    assert not operations(lambda x: jnp.exp(x) * x.astype(np.float32) / 2) & names


def test_a_lookup_in_a_table_warns_of_its_jumps_and_compiles_once():
    def ladder(spots):
        return jnp.arange(4.0)[jnp.searchsorted(np.array([90.0, 100, 110]), spots[0])]

    for guard in contextlib.nullcontext, reusing_programs:
        with guard(), pytest.warns(dm.DiffmcWarning, match="jump"):
            dm.greeks(black_scholes(), dm.Payoff(ladder, [1]), key=0, paths=1024)


def test_transformations_are_noticed():
    def factor(x):
        return x * (2.0 if internals.is_transformed() else 3.0)

    found = factor(1.0), jax.jit(factor)(1.0), jax.grad(factor)(1.0), *jax.vmap(factor)(np.ones(1))
    assert found == (3, 2, 2, 2)


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_calls_show_their_bodies(wrap):
    equation = only_equation(wrap(lax.sin), X)
    assert internals.control(equation) == "call"
    assert [e.primitive for e in internals.equations(internals.body(equation))] == [lax.sin_p]
    np.testing.assert_allclose(internals.applied(equation, [X])[0], np.sin(X))


def test_loops_and_branches_show_their_parts():
    def loop(scale, start, x):
        return lax.scan(lambda total, row: (total + scale * row, total), start, x, reverse=True)

    equation = only_equation(loop, X[0], X[1], X)
    assert internals.control(equation) == "loop"
    assert internals.Loop.of(equation) == (1, 1, 3, True)
    equation = jax.make_jaxpr(lambda x: lax.cond(x > 0, lax.sin, lax.cos, x))(X[0]).eqns[-1]
    assert internals.control(equation) == "branch"
    bodies = map(internals.equations, internals.branches(equation))
    assert [next(body).primitive for body in bodies] == [lax.cos_p, lax.sin_p]


def test_custom_rules_show_their_bodies_and_constants():
    def forward(scale, x):
        f = jax.custom_jvp(lambda x: scale * x)
        f.defjvp(lambda x, dx: (x[0], dx[0]))
        return f(x)

    def backward(scale, x):
        f = jax.custom_vjp(lambda x: scale * x)
        f.defvjp(lambda x: (x, None), lambda _, g: (g,))
        return f(x)

    for rule in forward, backward:
        equation = only_equation(rule, X, X)
        assert (internals.control(equation), internals.closed_over(equation)) == ("custom rule", 1)
        assert next(internals.equations(internals.body(equation))).primitive is lax.mul_p


def test_no_other_file_names_jaxs_insides():
    private = re.compile(r"jax\._src|primitive\.name|get_bind_params|EvalTrace|call_jaxpr")
    files = (ROOT / "diffmc").rglob("*.py")
    assert [x.name for x in files if private.search(x.read_text("utf-8"))] == ["internals.py"]
