"""Putting estimates together, on the host."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from diffmc.core.estimate import Estimate
from diffmc.core.inputs import placed
from diffmc.core.modules import edited


def sources(part: Estimate) -> tuple[tuple[int, ...], ...]:
    """The hashes of all the keys that went into it."""
    own = tuple(np.asarray(part._source).ravel().tolist())
    return *part._pooled, own[:1] if len(set(own)) == 1 else own


def stacked(parts: Sequence[Estimate], name: str) -> np.ndarray:
    return np.stack([np.asarray(getattr(part, name)) for part in parts], -1)


def side_by_side(parts: Sequence[Estimate]) -> Estimate:
    """Along a new first axis. It states the most paths of any part, and the fewest replicates."""
    checked = any(part._step_pilot for part in parts)
    unchecked = (np.zeros_like(parts[0].value),) * 4 if checked else None
    counts = {"paths": max(p.paths for p in parts), "replicates": min(p.replicates for p in parts)}
    alike = (edited(p, **counts, _step_pilot=p._step_pilot or unchecked) for p in parts)
    return jax.tree.map(lambda *entries: placed(np.stack(entries)), *alike)


def weighted_sum(
    parts: Sequence[Estimate], weights: np.ndarray, variances: np.ndarray, flags: np.ndarray
) -> Estimate:
    """``variances`` and ``flags`` are those to believe of the parts, along a last axis."""
    freedom = np.array([part.replicates - 1 for part in parts])
    with np.errstate(all="ignore"):  # Satterthwaite (1946), for the entry that has the fewest
        variances = np.where(weights == 0, 0, weights**2 * variances)
        pooled = variances.sum(-1) ** 2 / (variances**2 / freedom).sum(-1)
        shares = np.nan_to_num(variances / variances.sum(-1, keepdims=True))
    arrays = (
        (stacked(parts, "value") * weights).sum(-1),
        np.sqrt(variances.sum(-1)),
        np.bitwise_or.reduce(flags, -1).astype(np.int32),
        stacked(parts, "nonfinite").sum(-1, dtype=np.uint32),
        stacked(parts, "ess").sum(-1),
        (shares * stacked(parts, "tail_share")).max(-1),
        stacked(parts, "_source").sum(-1, dtype=np.uint32),
    )
    replicates = 1 + int(np.min(pooled[np.isfinite(pooled)], initial=freedom.sum()))
    fields: list[Any] = [*map(placed, arrays), sum(part.paths for part in parts), replicates]
    every = tuple(source for part in parts for source in sources(part))
    return Estimate(*fields, labels=parts[0].labels, _pooled=every)
