"""Future values by regression, and whether they fit.

Going back through the dates, the realised later cash flows are hedged with the Brownian moves and
regressed on the state.

A fit is checked on fresh paths. Half of them look for a pattern in its residuals, in the state and
in the Brownian motions' past. The other half measure how much of that pattern is real.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul, nonzero
from diffmc.core.doubts import Doubt, flag
from diffmc.core.limits import PILOT_CHUNK
from diffmc.exercise.future.holdings import Block, Seen
from diffmc.exercise.future.surface import Surface, fit_surface, value_of
from diffmc.exercise.pilot import Observer, count_chunks, numbers_a_path
from diffmc.exercise.regressions import Mask, Paths, regress, shocks_along, squashed
from diffmc.sampling.problem import joined
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Sampler

_FRESH = 2**14  # paths
_TOLERANCE = 0.05  # the root-mean-square miss, as a share of that of the value
_FLOOR = 0.2  # a date's value counts as at least this share of the largest
_WITNESSES = 3  # factors whose past is searched


def _mixed(values: Array, alive: Array | None, switch: Array | None) -> Array:
    """From each regime's value. It is linear in both, which derivatives through a jump need."""
    value = values[0] if switch is None else (1 - switch) * values[0] + switch * values[1]
    return value if alive is None else alive * value


class Valuation(eqx.Module):
    """The policies of the holdings that need one, a ``Surface`` for each block, and 1 if poor.

    A surface's first axes run over the block's regressions, the dates and the regimes.
    """

    inner: tuple[Any, ...]
    surfaces: tuple[Surface, ...] = ()
    poor: Array | None = None

    @property
    def doubts(self) -> Array | int:
        doubts = 0 if self.poor is None else flag(Doubt.POOR_REGRESSION, self.poor > 0)
        for policy in self.inner:
            doubts |= getattr(policy, "doubts", 0)
        return doubts

    def __call__(self, blocks: list[Block]) -> Float[Array, " dates"]:
        """On one path."""
        fitted = [surface.overall.centre.shape for surface in self.surfaces]
        if [(*x[:2], x[-1]) for x in fitted] != [block.state.shape for block in blocks]:
            raise ValueError(
                "the policy was fitted to other states than this model's; fit it again"
            )

        def one(row: tuple[Surface, Block]) -> Array:
            surfaces, (state, *weights) = row
            return _mixed(jax.vmap(Surface.__call__, (0, None))(surfaces, state), *weights)

        def total(surface: Surface, block: Block) -> Array:
            rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (surface, block))
            return lax.map(one, rows).reshape(block.state.shape[:2]).sum(0)

        return sum(map(total, *lax.stop_gradient((self.surfaces, blocks))))  # type: ignore[return-value]


def _pattern_basis(x: Array) -> Array:
    y = squashed(x)
    return jnp.concatenate([jnp.ones(1), y, y * y, y[1:] * y[0], y[:2] ** 3])


def _proven_miss(entries: Array, residuals: Paths, used: Mask) -> Array:
    """A lower bound on the mean square of the residuals' conditional mean."""
    half = len(residuals) // 2
    pattern = regress(_pattern_basis, entries[:, :half], residuals[:half], used[:half])[0]
    expected = jax.vmap(lambda x: value_of(pattern, _pattern_basis, x), -1)(entries[:, half:])
    products = jnp.where(used[half:], expected * residuals[half:], 0)
    return products.mean() - 3 * products.std() / np.sqrt(half)


def _backwards(
    block: Block, remaining: Array, shared: tuple[Array, ...], own: int
) -> tuple[Surface, Array, Array, Array]:
    """For one regression: its surfaces, their values, the hedged cash flows, and if it is poor."""

    def earlier(hedged: Paths, date: Any) -> tuple[Paths, Any]:
        (state, alive, switch), later, (deflator, moves, past) = date
        target = (later - hedged) / deflator
        used = jnp.isfinite(target + state.sum(0)) & (True if alive is None else alive > 0.5)
        surprise = jnp.where(
            used, target - jnp.where(used, target, 0).sum() / nonzero(used.sum()), 0
        )
        shocks = shocks_along(matmul(moves[:, :own], surprise[:own]), moves)
        regimes = (
            used[None] if switch is None else used[None] & jnp.stack([switch <= 0.5, switch > 0.5])
        )
        surface, values, hedges = lax.map(
            lambda used: fit_surface(state, target, later / deflator, shocks, used, own), regimes
        )
        value, hedge = _mixed(values, alive, switch), hedges.sum(0)
        entries = jnp.concatenate([value[None, own:], state[:, own:], past[:, own:]])
        miss = _proven_miss(entries, (target - hedge - value)[own:], used[own:])
        hedged += hedge * deflator
        return hedged, (surface, value, later - hedged, miss, jnp.where(used, value**2, 0).mean())

    rows = block, remaining, shared
    *found, miss, size = lax.scan(earlier, jnp.zeros_like(remaining[0]), rows, reverse=True)[1]
    poor = (miss > _TOLERANCE**2 * jnp.maximum(size, _FLOOR**2 * size.max())).any()
    return *found, poor


class Fitted(NamedTuple):
    """A valuation, and what it was fitted to. The paths after the first ``own`` are fresh.

    Attributes:
        values: Its own, in each date's money.
        realised: The later cash flows less their hedges, in today's.
    """

    valuation: Valuation
    own: int
    values: Float[Array, "dates paths"]
    realised: Float[Array, "dates paths"]
    deflators: Float[Array, "dates paths"]
    moves: Float[Array, "dates factors paths"]
    besides: Any


def fit_valuation(
    observer: Observer,
    sampler: Sampler,
    key: Key,
    begun: Valuation,
    seen_in: Callable[[Any], Seen],
    besides: Callable[[Any, Array, list[Block]], Any] = lambda *_: None,
) -> Fitted:
    """For a product that has ``holdings``. Its payments start with the dates, and end with theirs.

    ``besides`` is anything more to keep of a path, given what it shows and its deflators.
    """

    def one_path(product: Any, observed: Any, deflators: Array) -> Any:
        held, seen = product.holdings, seen_in(observed)
        amounts = held.amounts(seen)
        blocks, last = held.blocks(seen, amounts), deflators[-sum(x.size for x in amounts) :]
        now = deflators[: blocks[0].state.shape[1]]
        return (
            now,
            blocks,
            held.remaining(seen, amounts, last),
            besides(observed, deflators, blocks),
        )

    def chunk(z: Array) -> Any:
        found = observer.each(one_path, z)
        dates, factors = observer.payments[: len(found[0])], observer.space.factors
        searched = np.arange(2 * factors) % max(factors, 1) < _WITNESSES
        return *found, observer.moves(dates, z), observer.past(dates, z)[:, searched]

    each = numbers_a_path(observer.shapes(chunk))
    own = PILOT_CHUNK * count_chunks(observer.product.pilot, each, _FRESH)
    chunks = observer.chunks(chunk, sampler, key, own // PILOT_CHUNK, _FRESH // PILOT_CHUNK)
    deflators, blocks, remaining, kept, moves, past = joined(chunks, own + _FRESH)

    def fit(block: Block, remaining: Array) -> Any:
        return lax.map(
            lambda x: _backwards(x[0], x[1], (deflators, moves, past), own), (block, remaining)
        )

    surfaces, values, realised, poor = zip(*map(fit, blocks, remaining), strict=True)
    valuation = Valuation(begun.inner, surfaces, jnp.concatenate(poor).any().astype(float))
    totals = (jnp.concatenate(x).sum(0) for x in (values, realised))
    return Fitted(valuation, own, *totals, deflators, moves, kept)  # type: ignore[call-arg]
