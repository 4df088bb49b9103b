import jax
import numpy as np

import diffmc as dm
from tests.helpers import assert_trees_close, black_scholes, libor

CALL, PUT, ASIAN = dm.European(100, 1), dm.European(90, 0.5, "put"), dm.Asian(100, [0.5, 1])


def test_nested_portfolios_and_lists_are_weighted_sums_of_their_parts():
    parts = [CALL, ASIAN, PUT, dm.European(110, 0.5)]
    each = dm.price(black_scholes(), parts, key=0).value
    inner = dm.Portfolio(parts[1:], [2, -1, 0.5])
    outer = dm.Portfolio([CALL, inner], [1, 3])
    weights = np.array([[0, 2, -1, 0.5], [0, 0, 1, 0], [1, 6, -3, 1.5]])
    assert_trees_close(dm.price(black_scholes(), [inner, PUT, outer], key=0).value, weights @ each)

    risk = dm.greeks(black_scholes(), outer, key=0, terms=True)
    assert_trees_close(risk.price.value, weights[2] @ each)
    assert_trees_close(risk.terms.value.products[1].weights, 3 * each[1:])


def test_offsetting_legs_share_paths():
    spread = dm.Portfolio([CALL, dm.European(101, 1)], [1, -1])
    assert dm.price(black_scholes(), spread, key=0).stderr < 0.002


def test_like_products_do_not_lengthen_the_loop():
    def exponentials(count):
        swaptions = [dm.Swaption(0.04 + i / 1e4, 1 + i % 2, 1 + i % 3 / 2) for i in range(count)]
        program = jax.make_jaxpr(lambda m: dm.price(m, swaptions, key=0, paths=64).value)(libor())
        return str(program).count(" = max "), str(program).count(" = exp ")

    assert exponentials(6) == exponentials(60)
