"""Correlation between Brownian motions: one number for every pair, or a matrix."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.checked import Rule
from diffmc.core.limits import MAX_CORRELATED


def as_matrix(correlation: Any, size: int) -> Any:
    """Both triangles count alike, so each entry's derivative is half that of its pair."""
    if correlation is None:
        return np.eye(size)
    unit = np.eye(size, dtype=correlation.dtype)
    return (correlation + correlation.T) / 2 * (1 - unit) + unit


def _slack(correlation: Any, size: int) -> float:
    """How far rounding may take a singular matrix's least eigenvalue from zero."""
    return 16 * size * float(np.finfo(correlation.dtype).eps)


def least_eigenvalue(correlation: Any, size: int) -> Any:
    if isinstance(correlation, np.ndarray):
        return np.linalg.eigvalsh(np.nan_to_num(as_matrix(correlation, size), posinf=0, neginf=0))[
            0
        ]
    return jnp.linalg.eigvalsh(lax.stop_gradient(as_matrix(correlation, size)))[0]


def is_singular(correlation: Array | None, size: int) -> Any:
    if correlation is None:
        return False
    return least_eigenvalue(correlation, size) < max(_slack(correlation, size), 1e-9)


def correlation_rules(correlation: Any, size: int, *, allow_one: bool = False) -> Iterator[Rule]:
    if correlation is None:
        return
    if size == 1 and not allow_one:
        raise ValueError("correlation needs two or more Brownian motions; got one")
    if size > MAX_CORRELATED:
        raise ValueError(
            f"correlation is for at most {MAX_CORRELATED:,} Brownian motions; got {size:,}"
        )
    if correlation.shape not in ((), (size, size)):
        raise ValueError(
            f"correlation must be one number or a {size} × {size} matrix; "
            f"got shape {correlation.shape}"
        )
    slack = max(_slack(correlation, size), 1e-9)
    yield Rule(
        "correlation",
        correlation,
        abs(correlation) <= 1 + slack,
        "between −1 and 1",
        low=-1,
        high=1,
    )
    if correlation.ndim:
        unit = (abs(correlation - 1) <= slack) | (np.eye(size) == 0)
        yield Rule("correlation", correlation, unit, "1 on the diagonal")
        yield Rule(
            "correlation", correlation, abs(correlation - correlation.T) <= slack, "symmetric"
        )
    least = least_eigenvalue(correlation, size)
    yield Rule("the least eigenvalue of correlation", least, least >= -slack, "≥ 0")


def root(correlation: Array | None, size: int) -> Array:
    """Cholesky's factor. A singular matrix is first moved towards the identity, by its rounding."""
    if correlation is None:
        return jnp.eye(size)
    lift = jnp.maximum(_slack(correlation, size) - least_eigenvalue(correlation, size), 0)
    return jnp.linalg.cholesky((as_matrix(correlation, size) + lift * jnp.eye(size)) / (1 + lift))
