"""Timing on a noisy machine: one core, the sides alternating, the best of several rounds."""

import io
import os
import platform
import subprocess
import tarfile
import time
from collections.abc import Callable
from pathlib import Path

import jax


def pin_to_one_core() -> None:
    """Call before ``diffmc.setup()``. Child processes inherit the core."""
    if not hasattr(os, "sched_setaffinity"):
        raise SystemExit("This benchmark pins itself to one core, which needs Linux.")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def best_of(rounds: int, sides: dict[str, Callable[[], float]]) -> dict[str, float]:
    """The least of each side's own measurements."""
    results = [{name: measure() for name, measure in sides.items()} for _ in range(rounds)]
    return {name: min(result[name] for result in results) for name in sides}


def extract_package(commit: str, folder: str) -> None:
    """Puts that commit's ``diffmc`` in the folder."""
    root = Path(__file__).resolve().parents[1]
    archive = subprocess.check_output(["git", "archive", commit, "diffmc"], cwd=root)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, Python {platform.python_version()}, JAX {jax.__version__}"
