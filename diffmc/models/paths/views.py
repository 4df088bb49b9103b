"""From a request about an asset to the motion that has it, and what that motion shows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from diffmc.core.arrays import after_steps, nonzero
from diffmc.core.grid import TimeGrid
from diffmc.core.laws import coordinate
from diffmc.core.observables import (
    Conditional,
    Hidden,
    Interval,
    LogSpot,
    Observable,
    OfAsset,
    Spot,
    Variance,
)
from diffmc.core.special import safe_sqrt
from diffmc.models.paths.legs import Legs, Moved
from diffmc.models.paths.motion import Motion, Path
from diffmc.models.paths.needs import BETWEEN_DATES
from diffmc.models.paths.walk import Walk


class View(NamedTuple):
    """A motion's spots, or just one ``column`` of them."""

    motion: Motion
    leg: int
    column: int | None

    def level(self, request: Observable, grid: TimeGrid) -> Array | None:
        if isinstance(request, Variance):
            return self.motion.variance
        if (forwards := self.motion.forwards) is None or not isinstance(request, Spot | LogSpot):
            return None
        spot, growth = forwards.spot, forwards.log_growth(request.date, grid)
        level = jnp.log(spot) + growth if isinstance(request, LogSpot) else spot * jnp.exp(growth)
        return level if self.column is None else level[..., self.column]


class Layout(NamedTuple):
    """Where a model's assets are among its motions."""

    legs: Legs
    assets: int | None

    @property
    def bridges(self) -> int:
        """How many normals a step takes, to draw something from each asset's bridge."""
        if self.assets is None or self.legs.correlation is not None:
            return self.assets or 1
        return self.legs.factors

    def views(self, request: OfAsset) -> list[View]:
        motions, asset = self.legs.motions, request.asset
        if isinstance(request, Interval) and asset is None and self.assets is not None:
            raise TypeError(
                f"continuous monitoring is of one asset, and the model has {self.assets}; say "
                "which with asset="
            )
        if self.legs.correlation is None:
            return [View(motions[0], 0, None if self.assets is None else asset)]
        views = [View(x, i, None) for i, x in enumerate(motions) if asset in (None, i)]
        if isinstance(request, Variance):
            views = [view for view in views if view.motion.variance is not None]
            if not views:
                raise TypeError(f"asset {asset} has no stochastic variance to show")
        # Each motion has a law of its own, but together they have none.
        return [] if isinstance(request, Conditional) and asset is None else views

    def joined(self, request: OfAsset, shown: list[Any]) -> Any:
        if self.legs.correlation is None or request.asset is not None:
            return shown[0]
        return jnp.stack(shown, -2) if shown else None


class Seen(NamedTuple):
    """A motion's paths, with their ``start`` and the logarithm of their forwards."""

    motion: Motion
    moved: Moved
    start: Array | None
    trend: Array | None

    def column(self, i: int | None) -> "Seen":
        """One of several assets, whose bridges' normal is mixed as its moves are."""
        if i is None:
            return self
        (path, z, fine), factors = self.moved, self.motion.factors
        path = path.column(i)

        def with_bridge(z: Array) -> Array:
            if z.shape[-2] == factors:
                return z
            unit = path.loadings / nonzero(safe_sqrt((path.loadings**2).sum(1, keepdims=True)))
            unit = unit if z.ndim == 3 else unit[:, None]
            own = (unit * z[..., factors : factors + unit.shape[-2], :]).sum(-2, keepdims=True)
            return jnp.concatenate([z[..., :factors, :], own], -2)

        moved = Moved(path, with_bridge(z), None if fine is None else with_bridge(fine))
        start, trend = (None if x is None else x[..., i, :] for x in (self.start, self.trend))
        return Seen(self.motion, moved, start, trend)

    def show(self, request: OfAsset, level: Array | None, interest: Array, grid: TimeGrid) -> Any:
        (path, z, fine), start = self.moved, 0 if self.start is None else self.start
        if isinstance(request, BETWEEN_DATES):
            walk = Walk.of(path, start, self.trend, interest, self.motion)
            return walk.show(request, grid, z, fine)
        index = grid.index(request.date)
        if isinstance(request, Variance):
            assert path.variance is not None
            return after_steps(level, path.variance, index)
        if isinstance(request, Hidden):
            return after_steps(0, _hidden_entry(path, request.entry), index)
        return _spot(after_steps(start, path.x, index), level, request, self.motion.log)


def _hidden_entry(path: Path, entry: int) -> Array:
    """The factors of foreign rates are counted first."""
    if entry < (count := len(path.foreign_factors)):
        return path.foreign_factors[entry]
    assert path.hidden is not None
    return path.hidden[:, entry - count]


def _spot(x: Array, level: Array | None, request: Observable, log: bool) -> Array:
    if isinstance(request, LogSpot):
        x = x if log else jnp.where(x > 0, coordinate(x, log=True), jnp.nan)
        return x if level is None else level + x
    x = jnp.exp(x) if log else x
    return x if level is None else level * x
