"""What the loops on the host share: when to stop, and how to show their progress."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from diffmc.core.doubts import EXPLANATIONS, Doubt
from diffmc.core.inputs import as_positive
from diffmc.core.internals import is_transformed
from diffmc.engine.programs.devices import fingerprint, from_all_processes, shared_mesh

_QUIET_SECONDS = 2.0

TRACED = (
    "tol and rtol loop on the host, so they cannot be used under jit, vmap or grad; "
    "pass paths there"
)


def check_untraced(name: str, advice: str = "") -> None:
    if is_transformed():
        raise TypeError(
            f"{name} loops on the host, so it cannot be used under jit, vmap or grad{advice}"
        )


def check_agreement(tree: Any, *facts: Any) -> None:
    """Before a loop, which processes with different arguments would leave at different times."""
    if shared_mesh() is not None and np.ptp(from_all_processes(fingerprint(tree, facts, np))):
        raise ValueError(EXPLANATIONS[Doubt.MISMATCH])


def as_seconds(max_seconds: float | None) -> float:
    return math.inf if max_seconds is None else as_positive("max_seconds", max_seconds)


def timer(seconds: float) -> Callable[[], bool]:
    """Tells whether that long has passed. Processes agree, so that none waits for another."""
    deadline = time.monotonic() + seconds
    return lambda: (
        seconds < math.inf and bool(from_all_processes(time.monotonic() >= deadline).any())
    )


def interruptions() -> tuple[type[BaseException], ...]:
    """What may end a loop early. One process of several must not stop with an answer of its own."""
    return (KeyboardInterrupt,) if shared_mesh() is None else ()


def until_interrupted() -> Any:
    return contextlib.suppress(*interruptions())


def progress_bar(wanted: bool | None, unit: str) -> Any:
    from tqdm import tqdm

    watched = (sys.stderr.isatty() or "ipykernel" in sys.modules) and jax.process_index() == 0
    shown, delay = watched if wanted is None else wanted, 0 if wanted else _QUIET_SECONDS
    return tqdm(unit=unit, unit_scale=True, disable=not shown, delay=delay, leave=False)


def on_host(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError(TRACED)
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else array
