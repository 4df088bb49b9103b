import json
import os

import pytest

import diffmc as dm
from tests.helpers import fresh_python


def test_import_changes_nothing_and_setup_keeps_the_users_flags():
    fresh_python(
        """
        import os, warnings, jax
        before = dict(os.environ), dict(jax.config.values)
        import diffmc as dm
        assert before[0] == dict(os.environ)
        assert all(jax.config.values[name] == value for name, value in before[1].items())
        warnings.simplefilter("error")
        dm.setup()
        assert len(jax.devices()) == 3 and jax.numpy.ones(1).dtype == "float64"
        flags = os.environ["XLA_FLAGS"]
        assert "width=256" in flags and "width=512" not in flags
        dm.setup()
        assert os.environ["XLA_FLAGS"] == flags
        """,
        XLA_FLAGS="--xla_force_host_platform_device_count=3 --xla_cpu_prefer_vector_width=256",
    )


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_setup_makes_a_device_for_each_usable_core():
    code = """
        import os, jax, diffmc as dm
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{}])
        dm.setup()
        print(len(jax.devices()))
        """
    assert int(fresh_python(code.format(1))) == 1
    assert int(fresh_python(code.format(2))) == min(len(os.sched_getaffinity(0)), 2)


def test_late_setup_warns():
    assert "after JAX had started" in fresh_python("""
        import warnings, diffmc as dm
        dm.BlackScholes(100, 0.2, 0.05)
        with warnings.catch_warnings(record=True) as caught:
            dm.setup()
        print(caught[0].message)
        """)


def test_device_count_changes_a_result_only_by_rounding():
    code = """
        import diffmc as dm
        dm.setup(cores={})
        risk = dm.greeks(dm.BlackScholes(100, 0.2, 0.05), dm.European(100, 1), key=3, paths=9001)
        print([float(x) for x in (risk.price, risk.price.stderr, risk.value.vol, risk.stderr.vol)])
        """
    one, five = (json.loads(fresh_python(code.format(cores))) for cores in (1, 5))
    assert one == pytest.approx(five, rel=1e-12)


def test_float32_is_stable_and_warns_when_rounding_rivals_the_error():
    fresh_python("""
        import warnings, pytest, jax.numpy as jnp, diffmc as dm
        from tests.helpers import assert_agrees, black_scholes, heston, libor
        warnings.simplefilter("error", dm.DiffmcWarning)
        call = dm.European(100, 1)
        risk = dm.greeks(black_scholes(), call, key=0, paths=2**22, sampler=dm.Plain())
        assert risk.price.value.dtype == "float32"
        assert_agrees(risk.price, 10.450584, cap=0.008)
        assert_agrees((risk.value.spot, risk.stderr.spot), 0.636831, cap=3e-4)
        for model, product in (heston(), call), (libor(), dm.Swaption(0.05, 1, 2)):
            assert not dm.greeks(model, product, key=0).doubtful

        with pytest.warns(dm.DiffmcWarning, match="float32"):
            far = dm.expectation(
                lambda z: 1e4 + z[0], 1, key=0, paths=2**24, chunk_size=256, sampler=dm.Plain()
            )
        assert abs(far.stderr * 2**12 - 1) < 0.01 and abs(far.value - 1e4) < 2e-3
        assert far.flags == dm.Doubt.ROUNDING

        with pytest.warns(dm.DiffmcWarning, match="float32"):  # a small difference of large numbers
            dm.price(black_scholes(vol=1e-5, rate=0), call, key=0)
        assert dm.price(black_scholes(vol=0), call, key=0).stderr == 0

        rare = dm.Digital(100 * 2.718281828**1.23, 1)
        for sampler in dm.LSIS(), dm.Auto():
            estimate = dm.price(black_scholes(), rare, key=0, sampler=sampler)
            assert_agrees(estimate, 9.3847e-10, cap=1e-11)
        """)


@pytest.mark.quick
def test_a_second_process_finds_its_programs_in_the_cache(tmp_path):
    code = f"""
        import jax, diffmc as dm
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        dm.setup(cache={str(tmp_path / "programs")!r})
        risk = dm.greeks(dm.BlackScholes(100, 0.2, 0.05), dm.European(100, 1), key=0)
        print([sum(e.endswith("cache_misses") for e in events), float(risk.value.vol)])
        """
    first, second = (json.loads(fresh_python(code)) for _ in range(2))
    assert first[0] > 0
    assert second == [0, first[1]]
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cache must be a folder"):
        dm.setup(cache=tmp_path / "file")
