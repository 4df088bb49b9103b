import gc
from pathlib import Path

import jax
import pytest

import diffmc as dm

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
        usual = item.get_closest_marker("slow_except")
        if any(item.callspec.id in rare.args for rare in item.iter_markers("exhaustive_for")):
            item.add_marker("exhaustive")
        if not item.get_closest_marker("quick") or (usual and item.callspec.id not in usual.args):
            item.add_marker("slow")
