import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, PartitionSpec

import diffmc as dm
from tests.engine.cluster import HEARTBEAT_SECONDS, answers, figures, problem, report_of, started
from tests.helpers import assert_trees_close

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("axes", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_a_users_mesh_gives_the_same_answers(axes):
    model, option = problem()

    def value(model):
        return dm.price(model, option, key=1).value

    def results():
        return jax.value_and_grad(value)(model), dm.simulate(model, 1.0, key=1, paths=2001)

    expected = results()
    with jax.set_mesh(jax.make_mesh((1, 2), ("a", "b"), (axes, axes))):
        assert_trees_close(results(), expected)


def test_fits_and_batches_work_on_explicit_axes():
    def value(vol):
        return dm.price(*problem(vol), key=1, paths=4096, sampler=dm.LSIS()).value

    vols, mesh = np.array([0.2, 0.3]), jax.make_mesh((2,), ("x",), (AxisType.Explicit,))
    expected = [value(vol) for vol in vols]
    with jax.set_mesh(mesh):
        found = jax.vmap(value)(vols)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_results_from_one_mesh_can_be_read_and_merged_on_another():
    outside = dm.greeks(*problem(), key=1)
    text = str(outside), str(outside.price)
    for mesh in Mesh(jax.devices()[:1], ("x",)), jax.make_mesh((2,), ("x",)):
        with jax.set_mesh(mesh):
            assert (str(outside), str(outside.price)) == text
            assert not outside.doubtful
            assert outside.interval()[0].vol < float(outside.value.vol)
            assert dm.merge([outside, dm.greeks(*problem(), key=2)]).paths == 2 * outside.paths


def test_only_the_meshs_devices_are_used():
    last = jax.devices()[-1]
    with jax.set_mesh(Mesh([last], ("only",))):
        estimate = dm.price(*problem(), key=1)
    assert estimate.value.devices() == {last}
    assert figures(estimate) == pytest.approx(figures(dm.price(*problem(), key=1)), rel=1e-9)


def test_inside_a_users_shard_map_each_device_prices_its_own_model():
    def value(vols):
        return dm.price(*problem(vols[0]), key=1).value[None]

    vols, spec = np.array([0.2, 0.3]), PartitionSpec("vol")
    each = jax.shard_map(
        value, mesh=Mesh(jax.devices(), ("vol",)), in_specs=spec, out_specs=spec, check_vma=False
    )
    np.testing.assert_allclose(jax.jit(each)(vols), [value([vol])[0] for vol in vols], rtol=1e-12)


@pytest.fixture
def cluster(tmp_path):
    with started(tmp_path) as running:
        yield running


def test_two_processes_give_one_processs_answers_and_fail_together(cluster):
    (first, second), logs = cluster
    expected = answers()
    reports = [report_of(*pair) for pair in zip((first, second), logs, strict=True)]
    for number, found in enumerate(reports):
        assert found["devices"] == 4
        for name, numbers in expected.items():
            assert found["shared"][name] == pytest.approx(numbers, rel=1e-8), name
        assert found["on a mesh"] == pytest.approx(expected["price"], rel=1e-8)
        own = dm.price(*problem(0.2 + number / 10), key=1)
        assert found["alone"] == pytest.approx(figures(own), rel=1e-8)
        assert "different arguments" in found["mismatch"]
        assert "different arguments" in found["other goals"]
    assert reports[0]["cut short"] == reports[1]["cut short"]
    assert reports[0]["cut short"][-1] == dm.Doubt.UNFINISHED

    second.kill()
    # The bound that the manual states, after which `wait` raises.
    assert first.wait(timeout=3 * HEARTBEAT_SECONDS) != 0
    assert "answer: " not in logs[0].read_text()
