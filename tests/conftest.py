from pathlib import Path

import jax
import pytest

import diffmc as dm

dm.setup(cores=2)

MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Each program holds hundreds of memory maps, and Linux kills a process at 65,530 of them."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
