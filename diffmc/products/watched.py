"""What the contracts share that watch the spot: on some dates, or all the time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from diffmc.core.grid import reached
from diffmc.core.inputs import Numbers, as_static
from diffmc.core.laws import Law
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.observables import Conditional, Spot
from diffmc.core.padding import Padding, if_used
from diffmc.core.product import Memory, Product
from diffmc.products.single import OnOneAsset


class Watching(OnOneAsset):
    monitoring: eqx.AbstractVar[tuple[float, ...] | None]

    _dates = ("expiry", "monitoring", "start")

    def _spot(self, dates: Any) -> Spot:
        return Spot(dates, asset=self.asset)

    def _on_dates(self, expiry: float, watches_expiry: bool) -> tuple[Spot, Spot, Conditional]:
        """What a barrier on dates observes: the watched spots, the final one, and the moves."""
        assert self.monitoring is not None
        dates = self.monitoring + (() if watches_expiry else (expiry,))
        return self._spot(self.monitoring), self._spot(expiry), moves_to(dates, self.asset)

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        """The dates, or for each of them how many have been watched."""
        return dates if self.monitoring is None else reached(self.monitoring, dates)

    @property
    def _watches_today(self) -> bool:
        return self.monitoring is None or self.monitoring[0] == 0

    def _padded(self, padding: Padding) -> tuple[Product, Any]:
        if self.monitoring is None:
            return self, None
        dates, used = padding.dates(self.monitoring)
        return edited(self, monitoring=dates), used


def moves_to(dates: tuple[float, ...], asset: int | None = None) -> Conditional:
    """The law of the move to each date from the one before, if the engine has a use for it."""
    return Conditional(dates, np.append(0, dates[:-1]), need="optional", asset=asset)


def surviving_path(
    moves: Law, survive: Callable[[Array, Array, Array], tuple[Array, Array]], used: Array | None
) -> tuple[Array, Law, Law]:
    """A path on which each move but the last is drawn so as to survive.

    ``survive`` takes a move's mean, deviation and normal, and gives its end and its chance of
    surviving. The result is those chances, and then the final spot's law: on this path, and on the
    one that was sampled.
    """
    assert moves.origin is not None
    drift, deviation = moves.mean - moves.origin, moves.loadings[:, 0]
    earlier = drift[:-1], deviation[:-1], moves.normals[:-1, 0]
    end, chances = lax.scan(lambda y, x: survive(y + x[0], x[1], x[2]), moves.origin[0], earlier)
    last = jax.tree.map(lambda x: x[-1], moves)
    return if_used(used, chances), eqx.tree_at(lambda law: law.mean, last, end + drift[-1]), last


def check_start(start: Numbers) -> None:
    """Of continuous watching. Only ``as_of`` has a use for it, to know which history counts."""
    if not (time := float(as_static("start", start, [0]))) <= 0:
        raise ValueError(f"start must not be after today; got {time:g} years")


def knock_memory(knock: str, alive: Array) -> Memory:
    return Memory(switch=alive) if knock.endswith("in") else Memory(alive=alive)
