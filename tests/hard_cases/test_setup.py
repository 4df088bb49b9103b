"""``setup`` in containers, with the user's own settings, and when it comes too late."""

import os

import pytest

import diffmc as dm
from diffmc import runtime
from tests.helpers import fresh_python

V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 16),
        ("0::/\n", {"cpu.max": "6400000 100000\n"}, 16),
        ("0::/\n", {"cpu.max": "25000 100000\n"}, 1),
        ("0::/a/b\n", {"a/cpu.max": "125000 50000\n", "a/b/cpu.max": "800000 100000\n"}, 3),
        ("0::/a\n", {"b/cpu.max": "100000 100000\n", "a/cpu.max": ""}, 16),
        ("3:cpu,cpuacct:/docker/f00\n", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "400000\n"}, 4),
        ("3:cpu,cpuacct:/\n", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, 16),
        (
            "4:memory:/b\n3:cpu:/a\n",
            {"cpu/a/cpu.cfs_quota_us": "50000\n", "cpu/a/cpu.cfs_period_us": "10000\n"},
            5,
        ),
        (None, {}, 16),
    ],
)
def test_a_cpu_quota_limits_the_cores(tmp_path, monkeypatch, membership, files, cores):
    for name, text in (files | ({"membership": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(runtime, "_MEMBERSHIPS", tmp_path / "membership")
    monkeypatch.setattr(runtime, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert runtime._usable_cores() == cores


def test_xla_flags_may_name_a_file(tmp_path):
    file = tmp_path / "flags"
    file.write_text("--xla_force_host_platform_device_count=3\n--xla_cpu_prefer_vector_width=256\n")
    code = """
        import os, warnings, jax, diffmc as dm
        warnings.simplefilter("error")
        dm.setup()
        print(len(jax.devices()), jax.numpy.ones(1).sum(), os.environ["XLA_FLAGS"])
        dm.setup()
    """
    printed = fresh_python(code, XLA_FLAGS=str(file))
    assert printed.startswith("3 1.0")
    assert "timeout" in printed
    assert "width=256" in printed
    assert "width=512" not in printed


def test_xla_flags_that_name_no_file_are_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "absent"))
    with pytest.raises(ValueError, match=r"XLA_FLAGS must be .*absent"):
        dm.setup()


def test_a_late_setup_says_what_it_could_not_do():
    code = """
        import warnings, diffmc as dm
        dm.BlackScholes(100, 0.2, 0.05)
        with warnings.catch_warnings(record=True) as caught:
            dm.setup()
            dm.setup(cores=2)
        for warning in caught:
            print(warning.message)
    """
    first, second = fresh_python(code, JAX_NUM_CPU_DEVICES="3").splitlines()
    assert "vector width" in first
    assert "precision" in first
    assert "device" not in first
    assert "3 device(s) instead of 2" in second
