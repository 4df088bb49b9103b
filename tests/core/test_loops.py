import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffmc.core.loops import scan_steps
from tests.helpers import assert_trees_close

pytestmark = pytest.mark.quick
COUNT = 3


def step(state, shared, row):
    following = jnp.sin(state * shared["gain"]) + row[0] * row[1]
    return following, {"squared": following**2, "unused": row[0]}


def total(numbers, count):
    start, gain, moves = numbers
    rows = moves, np.linspace(1, 2, len(moves))
    found = scan_steps(step, start, {"gain": gain, "idle": 1.0}, rows, count)
    return found["squared"].sum()


@pytest.mark.parametrize(
    "transformed",
    [lambda f: f, jax.grad, jax.jacfwd, jax.hessian],
    ids=["value", "reverse", "forward", "second"],
)
def test_a_loop_that_stops_early_equals_a_plain_one_and_never_reads_its_padding(transformed):
    def plain(numbers):
        state, gain, moves = numbers
        squares = 0
        for row in zip(moves[:COUNT], np.linspace(1, 2, len(moves)), strict=False):
            state, output = step(state, {"gain": gain}, row)
            squares += output["squared"]
        return squares

    numbers = jnp.array(0.3), jnp.array(0.7), jnp.array([0.1, -0.4, 0.9, np.nan, np.nan])
    found = jax.jit(lambda count: transformed(lambda x: total(x, count))(numbers))(COUNT)
    assert_trees_close(found, jax.jit(transformed(plain))(numbers))


def test_a_step_may_print_under_reverse_mode():
    def printing(state, gain, row):
        jax.debug.print("{}", state)
        return state * gain, state * gain

    def powers(gain):
        return scan_steps(printing, jnp.ones(()), gain, jnp.zeros(5), jnp.uint32(COUNT)).sum()

    assert jax.grad(powers)(2.0) == 1 + 2 * 2 + 3 * 2**2
