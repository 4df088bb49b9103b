"""Pooling independent estimates of one quantity."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffmc.core.doubts import Doubt
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import Numbers, as_static, check_type
from diffmc.risk.result import Greeks


def _pool(parts: Sequence[Estimate], weights: np.ndarray) -> Estimate:
    def stacked(name: str) -> np.ndarray:
        return np.stack([np.asarray(getattr(part, name)) for part in parts], -1)

    value, stderr, flags = stacked("value"), stacked("stderr"), stacked("flags")
    paths = np.array([part.paths for part in parts])
    # A run in which nothing paid still counts, with the variance for a path that the others show.
    unpaid = flags & Doubt.NOTHING_PAID.value != 0
    seen = np.where(unpaid, 0, stderr**2 * paths).max(-1, keepdims=True)
    nowhere = unpaid.all(-1, keepdims=True)
    variances = weights**2 * np.where(unpaid & ~nowhere, seen / paths, stderr**2)
    flags = np.where(nowhere, flags, flags & ~Doubt.NOTHING_PAID.value)
    freedom = np.array([part.replicates - 1 for part in parts])
    with np.errstate(all="ignore"):  # Satterthwaite (1946), for the entry that has the fewest
        pooled = variances.sum(-1) ** 2 / (variances**2 / freedom).sum(-1)
        shares = np.nan_to_num(variances / variances.sum(-1, keepdims=True))
    arrays = (
        (value * weights).sum(-1),
        np.sqrt(variances.sum(-1)),
        np.bitwise_or.reduce(flags, -1).astype(np.int32),
        stacked("nonfinite").sum(-1, dtype=np.uint32),
        stacked("ess").sum(-1),
        (shares * stacked("tail_share")).max(-1),
        stacked("_source").sum(-1, dtype=np.uint32),
    )
    replicates = 1 + int(np.min(pooled[np.isfinite(pooled)], initial=freedom.sum()))
    fields: list[Any] = [*map(jnp.asarray, arrays), int(paths.sum()), replicates]
    return Estimate(*fields, labels=parts[0].labels)


def merge(results: Iterable[Any], *, weights: Numbers | None = None) -> Any:
    """One ``Estimate`` or ``Greeks`` from several of the same quantity, made with different keys.

    The weights are by default the numbers of paths, which suits runs of one sampler. Weights taken
    from the runs' own errors would bias the result.
    """
    check_type("results", results, Iterable, "a list of Estimates or of Greeks")
    parts = list(results)
    if not parts:
        raise ValueError("results must hold at least one estimate; got none")
    kind = Greeks if isinstance(parts[0], Greeks) else Estimate
    for i, part in enumerate(parts):
        check_type(f"results[{i}]", part, kind, f"of type {kind.__name__}")
        if hasattr(part, "bias"):
            raise TypeError(
                f"results[{i}] comes from mlmc, whose bias pooling would hide; use a smaller tol"
            )
        shapes = [[np.shape(x) for x in jax.tree.leaves(one)] for one in (part, parts[0])]
        if shapes[0] != shapes[1]:
            raise ValueError(f"results[{i}] must have the same shapes as results[0]")
    prices = [part.price if kind is Greeks else part for part in parts]
    for (i, a), (j, b) in itertools.combinations(enumerate(prices), 2):
        if np.equal(*map(np.asarray, (a._source, b._source))).any():
            raise ValueError(f"results[{i}] and results[{j}] come from one key; use different keys")

    shares = as_static("weights", [p.paths for p in prices] if weights is None else weights, [1])
    if len(shares) != len(parts) or not np.all((shares > 0) & np.isfinite(shares)):
        raise ValueError(f"weights must be {len(parts)} positive numbers; got {weights}")
    price = _pool(prices, shares / shares.sum())
    if kind is Estimate:
        return price
    flat, first = _pool([part._flat for part in parts], shares / shares.sum()), parts[0]
    return Greeks._shaped_like(first._subject(), price, flat)
