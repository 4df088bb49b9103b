"""A portfolio's products, each with paths and a sampler of its own."""

import jax
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import BASE, assert_agrees, assert_trees_close, black_scholes, libor

MODEL = black_scholes()
WINGS = dm.Portfolio([dm.European(50, 1, "put"), dm.European(250, 1)], [3, -2])
PLAIN = dm.Separately(dm.Plain())


def exact(model, portfolio):
    market = {name: getattr(model, name) for name in BASE}
    return sum(
        weight * dm.analytic.black_scholes(**market, strike=x.strike, expiry=x.expiry, kind=x.kind)
        for weight, x in zip(portfolio.weights, portfolio.products, strict=True)
    )


def test_opposite_wings_get_a_shift_each_and_honest_errors(tmp_path):
    recipe, truth = dm.Separately(dm.GHS()), exact(MODEL, WINGS)
    fitted = dm.fit(recipe, MODEL, WINGS, key=0)
    assert [np.sign(one.shift[0]) for one in fitted.sampler] == [-1, 1]
    dm.save(tmp_path / "fitted.json", fitted)
    found = dm.price(MODEL, WINGS, key=0, sampler=dm.load(tmp_path / "fitted.json"))
    assert_trees_close(found, dm.price(MODEL, WINGS, key=0, sampler=recipe))
    runs = [dm.price(MODEL, WINGS, key=key, paths=8192, sampler=fitted) for key in range(100)]
    misses = [(run.value - truth) / run.stderr for run in runs]
    assert 0.75 < np.std(misses) < 1.25
    assert_agrees(dm.merge(runs), truth, cap=0.003 * abs(truth))
    with pytest.raises(ValueError, match="come from one key"):
        dm.merge([found, runs[0]])


def test_paths_are_shared_by_variance_and_cost():
    products = [dm.European(100, 1), dm.Asian(100, np.arange(1, 33) / 32)]
    alone = [dm.price(MODEL, product, key=1, sampler=dm.Plain()) for product in products]
    deviations = np.array([1, 3]) * [float(x.stderr) * x.paths**0.5 for x in alone]
    costs = 1 + 2 * np.array([1, 32])
    counts = deviations / np.sqrt(costs) / (deviations / np.sqrt(costs)).sum() * 2**16
    found = dm.price(MODEL, dm.Portfolio(products, [1, 3]), key=0, sampler=PLAIN)
    assert found.paths == pytest.approx(2**16, abs=2)
    assert found.stderr == pytest.approx(np.sqrt((deviations**2 / counts).sum()), rel=0.06)


@pytest.mark.quick
def test_greeks_and_tolerances_hold_for_the_sum_even_where_the_parts_cancel():
    spread = dm.Portfolio([dm.European(100, 1), dm.European(110, 1), dm.European(1, 0)], [1, -1, 0])
    risk = dm.greeks(MODEL, spread, key=0, sampler=PLAIN, rtol=0.03)
    assert_agrees(risk.price, exact(MODEL, spread), cap=0.03 * risk.price.value)
    slopes = jax.grad(exact)(MODEL, spread)
    for name in BASE:
        value, stderr = (getattr(x, name) for x in (risk.value, risk.stderr))
        assert_agrees((value, stderr), getattr(slopes, name), cap=0.03 * abs(value))
    with pytest.warns(dm.DiffmcWarning, match="before it had met the tolerance"):
        dm.greeks(MODEL, spread, key=0, sampler=PLAIN, tol=1e-6, max_paths=10**5)


def test_a_long_cap_in_parts_matches_black():
    model = libor(6, forwards=[0.05] * 6, vols=[0.2] * 5)
    parts = dm.Portfolio([dm.Cap(0.06, 0.5, 1), dm.Cap(0.06, 1.5, 2.5)])
    fixings = np.arange(1, 6) / 2
    caplets = dm.analytic.black(forward=0.05, strike=0.06, expiry=fixings, vol=0.2)
    truth = 0.5 * caplets @ 1.025 ** -(2 * fixings + 1)
    found = dm.price(
        model, parts, key=0, paths=2**18, sampler=dm.Separately(dm.GHS(stratify="drift"))
    )
    assert_agrees(found, truth, cap=0.001 * truth, bias=0.002 * truth)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.price(MODEL, WINGS.products, key=0, sampler=PLAIN), "Portfolio; got a list"),
        (lambda: dm.price(MODEL, WINGS, key=0, sampler=dm.Separately([dm.Plain()])), "each of"),
        (lambda: dm.greeks(MODEL, WINGS, key=0, sampler=PLAIN, terms=True), "in the terms"),
        (lambda: dm.mlmc(MODEL, WINGS, key=0, tol=1, sampler=PLAIN), "Separately is for"),
        (lambda: jax.jit(lambda: dm.price(MODEL, WINGS, key=0, sampler=PLAIN))(), "on the host"),
        (lambda: dm.Separately(dm.GHS), "must be a sampler"),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
