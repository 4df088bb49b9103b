"""Pooling independent estimates of one quantity."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from diffmc.core.doubts import Doubt, warn
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import Numbers, as_static, check_type, placed
from diffmc.core.labels import Labelled, aligned, assets_of
from diffmc.core.modules import edited
from diffmc.engine.judge.step_bias import is_biased
from diffmc.engine.judge.verdict import marked
from diffmc.engine.run.pooling import sources, stacked, weighted_sum
from diffmc.risk.result import Greeks


def _check_independent(parts: Sequence[Estimate]) -> None:
    """No key may reach the same entry through two of the parts."""
    users: dict[int, list[tuple[int, int | None]]] = {}
    for j, part in enumerate(parts):
        for source in sources(part):
            # A source that does not match the entries one for one may be in any of them.
            by_entry = len(source) == np.size(part.value)
            for place, key in enumerate(source):
                entry = place if by_entry else None
                for i, other in users.setdefault(key, []):
                    if i != j and (entry == other or None in (entry, other)):
                        raise ValueError(
                            f"results[{i}] and results[{j}] come from one key, in whole or in "
                            "part, so its paths would count twice; use different keys"
                        )
                users[key].append((j, entry))


def _check_alike(name: str, part: Estimate | Greeks, first: Estimate | Greeks) -> None:
    sized = (x.value if isinstance(x, Estimate) else (x.value, x.terms) for x in (part, first))
    shapes = [[np.shape(x) for x in jax.tree.leaves(one)] for one in sized]
    if shapes[0] != shapes[1]:
        raise ValueError(f"{name} must have the same shapes as results[0]")
    if isinstance(part, Estimate) and part.labels != first.labels:
        raise ValueError(f"{name} must have the labels {first.labels}; got {part.labels}")
    nodes = (jax.tree.leaves(x, lambda node: isinstance(node, Labelled)) for x in (part, first))
    for node, like in zip(*nodes, strict=False):
        own, lead = assets_of(name, node), assets_of("results[0]", like)
        if own.order_for(lead):
            raise own.refusal(lead, "their assets are in different orders")


def _pool(parts: Sequence[Estimate], weights: np.ndarray) -> Estimate:
    stderr, flags, paths = (stacked(parts, name) for name in ("stderr", "flags", "paths"))
    # A run in which nothing paid still counts, with the variance for a path that the others show.
    unpaid = flags & Doubt.NOTHING_PAID.value != 0
    seen = np.where(unpaid, 0, stderr**2 * paths).max(-1, keepdims=True)
    nowhere = unpaid.all(-1, keepdims=True)
    variances = np.where(unpaid & ~nowhere, seen / paths, stderr**2)
    flags = np.where(nowhere, flags, flags & ~Doubt.NOTHING_PAID.value)
    return weighted_sum(parts, weights, variances, flags)


def _with_steps_judged(price: Estimate, parts: Sequence[Estimate]) -> Estimate:
    """A bias that hid within each part's error may stand out from the pooled one."""
    pilots = [part._step_pilot for part in parts if part._step_pilot is not None]
    if not pilots:
        return price
    price = edited(price, _step_pilot=tuple(map(placed, np.sum(pilots, 0))))
    found = marked(price, is_biased(price) * np.int32(Doubt.STEP_BIAS.value))
    if not np.array_equal(found.flags, price.flags):
        warn(found._explain()[Doubt.STEP_BIAS])
    return found


def merge(results: Iterable[Any], *, weights: Numbers | None = None) -> Any:
    """One ``Estimate`` or ``Greeks`` from several of the same quantity, made with different keys.

    The weights are by default the numbers of paths, which suits runs of one sampler. Weights taken
    from the runs' own errors would bias the result. Results that share a key are refused, even
    through earlier merges.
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
        _check_alike(f"results[{i}]", part, parts[0])
    prices = [part.price if kind is Greeks else part for part in parts]
    _check_independent(prices)

    _, weights = aligned(results=results, weights=weights)
    shares = as_static("weights", [p.paths for p in prices] if weights is None else weights, [1])
    if len(shares) != len(parts) or not np.all((shares > 0) & np.isfinite(shares)):
        raise ValueError(f"weights must be {len(parts)} positive numbers; got {weights}")
    price = _with_steps_judged(_pool(prices, shares / shares.sum()), prices)
    if kind is Estimate:
        return price
    flat, first = _pool([part._flat for part in parts], shares / shares.sum()), parts[0]
    return Greeks._shaped_like(first._subject(), price, flat)
