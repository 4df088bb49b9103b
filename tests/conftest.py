import gc
import os
from pathlib import Path

import jax
import pytest

import diffmc as dm

if jax.__version_info__ < (0, 11):
    # The tests spend their time compiling, which the older code generator does twice as fast.
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
dm.setup(cores=2)
gc.set_threshold(100_000)  # tracing makes many objects, and collecting them often is slow

MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Each program holds hundreds of memory maps, and Linux kills a process at 65,530 of them."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        mark = item.get_closest_marker("slow_except")
        if mark and item.callspec.id not in mark.args:
            item.add_marker("slow")
