"""A payoff that reads a variable from its surroundings must see the variable's current value."""

import functools
import types

import equinox as eqx
import jax
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import reusing_programs

pytestmark = pytest.mark.quick

LEVEL = 1.0


def mean(f):
    return float(dm.expectation(f, 1, key=0, paths=2))


def test_a_changed_global(monkeypatch):
    def helper():
        return LEVEL

    def f(z):
        return helper()

    assert mean(f) == 1
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert mean(f) == 2


def test_changed_closures_containers_and_attributes():
    number, terms, array, holder = 1, {"a": [1]}, np.ones(1), types.SimpleNamespace(x=1)

    def f(z):
        return number + terms["a"][0] + array[0] + holder.x

    assert mean(f) == 4
    number = 2
    assert mean(f) == 5
    terms["a"][0] = 2
    assert mean(f) == 6
    array[0] = 2
    assert mean(f) == 7
    holder.x = 2
    assert mean(f) == 8


def test_class_attributes_and_containers_beside_an_innocent_append():
    class Terms:
        level = 1

    terms = {"a": 1}

    def f(z):
        return jax.numpy.append(z, terms["a"])[-1] + Terms.level

    assert mean(f) == 2
    terms["a"] = 2
    assert mean(f) == 3
    Terms.level = 2
    assert mean(f) == 4


def test_a_global_read_by_a_users_product(monkeypatch):
    class Cash(dm.extend.Product):
        def schedule(self, model):
            return dm.extend.Schedule((), 0.0)

        def cashflows(self, observed):
            return LEVEL

    model = dm.BlackScholes(100, 0.2, 0.05)
    assert dm.price(model, Cash(), key=0, paths=2).value == 1
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert dm.price(model, Cash(), key=0, paths=2).value == 2


def test_a_function_that_logs_its_calls_compiles_once():
    log, count, calls = [], 0, [0]

    def f(z):
        nonlocal count
        count += 1
        log.append(count)
        calls[0] += 1
        return z[0]

    mean(f)
    with reusing_programs():
        mean(f)


class Constant(eqx.Module):
    level: float

    def __call__(self, z):
        return self.level


def scaled(level, z):
    return level


@pytest.mark.parametrize("make", [Constant, functools.partial(jax.tree_util.Partial, scaled)])
def test_the_floats_of_a_callable_pytree_compile_nothing(make):
    assert mean(make(1.0)) == 1
    with reusing_programs():
        assert mean(make(2.0)) == 2
