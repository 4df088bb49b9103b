"""Process-wide JAX settings. Nothing else in diffmc changes global state."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax
from jax.experimental.compilation_cache import compilation_cache

from diffmc.core.doubts import warn
from diffmc.core.inputs import as_count, check_type

_XLA_FLAGS = {
    # Processors without 512-bit vectors ignore the preference.
    "xla_cpu_prefer_vector_width": 512,
    # Devices meet only at the end of a run. By default XLA aborts the process if a busy core
    # arrives 40 seconds after the others.
    "xla_cpu_collective_call_warn_stuck_timeout_seconds": 3600,
    "xla_cpu_collective_call_terminate_timeout_seconds": 86400,
    # YNNPACK gets bare matrix products only. With JAX 0.10.2, one that it fuses with a broadcast
    # can read stray memory. With 0.12, its fused sums can take five times as long, and more memory.
    "xla_cpu_experimental_ynn_fusion_type": "individual_dot",
}
# A loop over cached data becomes one function, as it does in later versions, where each of its
# operations would otherwise be a call of its own.
_WHOLE_LOOPS = {"xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=3000000"}

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")

_was_in_time = False  # whether a call has come before JAX started, which makes later ones harmless


def _cgroup_folders() -> Iterator[Path]:
    """The process's control groups and all those above, whose quotas bind it too.

    A container sees its own group at the top, whatever path its membership names.
    """
    groups = {PurePosixPath("/")}
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {PurePosixPath(path), *PurePosixPath(path).parents}
    for mount in ("", "cpu", "cpu,cpuacct"):
        yield from (_CGROUPS.joinpath(mount, *group.parts[1:]) for group in groups)


def _cpu_quotas() -> Iterator[float]:
    """In cores. Where there is no limit, cgroup v2 says "max" and v1 says −1."""
    for folder in _cgroup_folders():
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = (int(x) for f in files for x in (folder / f).read_text().split())
                if quota > 0 and period > 0:
                    yield quota / period


def _usable_cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([visible or 1, *_cpu_quotas()]))


def _unchosen_devices(flags: str) -> int | None:
    """How many devices to make, or None if the user's own count is in force."""
    if jax.config.values["jax_num_cpu_devices"] > 0:
        return None
    named = os.environ.get("JAX_NUM_CPU_DEVICES", "")  # JAX reads it only as it is imported
    if named.isdecimal() and int(named):
        return int(named)
    return None if "xla_force_host_platform_device_count" in flags else _usable_cores()


def _given_flags() -> str:
    """XLA takes a value that does not start with a dash for the path of a file of flags."""
    value = os.environ.get("XLA_FLAGS", "")
    if not value.strip() or value.lstrip().startswith("-"):
        return value
    try:
        return Path(value).read_text().strip()
    except (OSError, ValueError) as error:
        raise ValueError(
            "XLA_FLAGS must be flags that start with --, or the path of a file of them; "
            f"got {value!r}: {error}"
        ) from error


def _has_started() -> bool:
    """JAX shows this publicly only by refusing a new count of devices."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _keep_programs(folder: str | os.PathLike[str]) -> None:
    check_type("cache", folder, (str, os.PathLike), "a folder's path")
    path = Path(folder).expanduser().resolve()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cache must be a folder that can be made; got {path}: {error}") from error
    compilation_cache.reset_cache()  # JAX decides only once whether it has one
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def setup(
    *, cores: int | None = None, float64: bool = True, cache: str | os.PathLike[str] | None = None
) -> None:
    """Turn on float64, make a JAX device for each core, and ask XLA for its faster code.

    Call it before JAX computes anything, which includes making a model. ``cores`` defaults to
    those that the process's CPU affinity and its container's CPU quota allow, rounded up. XLA flags
    and a device count that you have set yourself are kept. Calling it again is harmless. Called too
    late, it warns of what it could not do.

    ``cache`` names a folder in which JAX keeps compiled programs for later processes. They are run
    as they are found, so it must be one that nobody else can write to.
    """
    global _was_in_time
    flags = _given_flags()
    devices = _unchosen_devices(flags) if cores is None else as_count("cores", cores, 1, 4096)
    if cache is not None:
        _keep_programs(cache)
    new_precision = bool(float64) != jax.config.values["jax_enable_x64"]
    jax.config.update("jax_enable_x64", bool(float64))
    wanted_flags = _XLA_FLAGS | (_WHOLE_LOOPS if jax.__version_info__ < (0, 12) else {})
    missing = [f"--{name}={value}" for name, value in wanted_flags.items() if name not in flags]
    if not _has_started():
        _was_in_time = True
        if devices is not None:
            jax.config.update("jax_num_cpu_devices", devices)
        if missing:  # They go first, since XLA stops reading at anything that is not a flag.
            os.environ["XLA_FLAGS"] = " ".join([*missing, flags]).strip()
        return
    present = len(jax.local_devices(backend="cpu"))
    undone = {
        f"it keeps {present} device(s) instead of {devices}": devices not in (None, present),
        "XLA keeps its vector width and other flags": bool(missing),
        "arrays made so far keep their precision": new_precision,
    }
    if devices not in (None, present) or (any(undone.values()) and not _was_in_time):
        warn(
            f"setup() came after JAX had started, so {'; '.join(filter(undone.get, undone))}. "
            "Call setup() before making a model or any other JAX array"
        )
