"""Process-wide JAX settings. Nothing else in diffmc changes global state."""

import os
from pathlib import Path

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
}
# A loop over cached data becomes one function, as it does in later versions, where each of its
# operations would otherwise be a call of its own.
_WHOLE_LOOPS = {"xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=3000000"}


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
    those that the process's CPU affinity allows. XLA flags and a device count that you have set
    yourself are kept. Calling it again is harmless.

    ``cache`` names a folder in which JAX keeps compiled programs for later processes. They are run
    as they are found, so it must be one that nobody else can write to.
    """
    wanted = _usable_cores() if cores is None else as_count("cores", cores, 1, 4096)
    if cache is not None:
        _keep_programs(cache)
    jax.config.update("jax_enable_x64", bool(float64))
    flags = os.environ.get("XLA_FLAGS", "")
    configured = jax.config.values["jax_num_cpu_devices"]
    user_chose = configured > 0 or "xla_force_host_platform_device_count" in flags
    if cores is not None or not user_chose:
        try:
            jax.config.update("jax_num_cpu_devices", wanted)
        except RuntimeError:
            warn(
                f"setup() came after JAX had started, so it keeps {len(jax.devices())} device(s) "
                "and its vector width, and arrays made so far keep their precision. Call setup() "
                "before making a model or any other JAX array"
            )
            return
    wanted_flags = _XLA_FLAGS | (_WHOLE_LOOPS if jax.__version_info__ < (0, 12) else {})
    missing = [f"--{name}={value}" for name, value in wanted_flags.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *missing]).strip()
