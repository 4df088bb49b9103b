import pickle
from pathlib import Path

import equinox as eqx
import jax
import pytest

import diffmc as dm
from tests.helpers import BASE, assert_agrees
from tests.stored.samples import FIXINGS, inputs, problem

pytestmark = pytest.mark.quick
FILES = [Path(__file__).with_name("format1.pickle")]


def asian(**changes):
    return dm.analytic.geometric_asian(**BASE | {"strike": 100, "fixings": FIXINGS} | changes)


def copied(value):
    return pickle.loads(pickle.dumps(value))


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def stored(request):
    """What an earlier release stored, after this one has stored and loaded it again."""
    return copied(pickle.loads(request.param.read_bytes()))


def test_models_products_and_samplers_come_back_equal(stored):
    for old, new in zip(stored["inputs"], inputs(), strict=True):
        assert eqx.tree_equal(old, new, copied(new)), new


def test_fitted_samplers_and_policies_still_price(stored):
    model, option = problem()
    *samplers, turning = stored["results"]["samplers"]
    for sampler in samplers:
        assert sampler.method in repr(sampler)
        assert_agrees(dm.price(model, option, key=1, sampler=sampler), asian(), cap=0.02)
    knock_in = dm.Barrier(100, 1, 90, "down-and-in", monitoring=FIXINGS)
    tilted, plain = (dm.price(model, knock_in, key=1, sampler=s) for s in (turning, dm.Sobol()))
    assert_agrees(tilted, plain.value, cap=0.005, reference_error=plain.stderr)
    # Without dividends a call is never worth exercising early.
    call = dm.analytic.black_scholes(**BASE, strike=100, expiry=1)
    assert_agrees(dm.price(model, stored["results"]["exercise"], key=1), call, cap=0.01, bias=0.01)


def test_results_keep_their_figures_and_their_methods(stored):
    results = stored["results"]
    assert all(repr(result) for result in results.values())
    price, risk, levels = results["price"], results["greeks"], results["multilevel"]
    assert_agrees(dm.merge([price, dm.price(*problem(), key=1)]), asian(), cap=0.002)
    vega, slope = jax.grad(lambda x: asian(vol=x[0], strike=x[1]))([0.2, 100.0])
    assert_agrees((risk.value.vol, risk.stderr.vol), vega, cap=0.02)
    assert_agrees((risk.terms.value.strike, risk.terms.stderr.strike), slope, cap=1e-3)
    assert list(risk.to_frame().index[:3]) == ["price", "spot", "vol"]
    gamma = jax.hessian(lambda spot: asian(spot=spot))(100.0)
    assert_agrees(results["hessian"], gamma, cap=2e-4)
    assert_agrees((levels.greeks.value.vol, levels.greeks.stderr.vol), vega, cap=0.1)
    with pytest.raises(TypeError, match="comes from mlmc"):
        dm.merge([levels])
    assert results["study"].levels.steps.tolist() == [2, 4, 8]
    assert results["comparison"]["Sobol"].variance_ratio > 10


def test_a_calibration_gives_its_risks_on_other_devices_than_it_was_fitted_on(stored):
    with jax.set_mesh(jax.sharding.Mesh(jax.devices()[:1], ("one",))):
        risk = dm.quote_risk(stored["results"]["calibration"], dm.European(100, 1), key=0)
    assert_agrees(risk, 1, cap=0.01)
