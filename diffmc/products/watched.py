"""What the contracts share that watch the spot: on some dates, or all the time."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from diffmc.core.grid import reached
from diffmc.core.inputs import Numbers, as_static
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.observables import Conditional, Spot
from diffmc.core.padding import Padding
from diffmc.core.product import Memory, Product
from diffmc.products.single import OnOneAsset


class Watching(OnOneAsset):
    monitoring: eqx.AbstractVar[tuple[float, ...] | None]

    _dates = ("expiry", "monitoring", "start")

    def _spot(self, dates: Any) -> Spot:
        return Spot(dates, asset=self.asset)

    def _moves(self, dates: tuple[float, ...]) -> Conditional:
        """The law of the move to each date from the one before, if the engine has a use for it."""
        return Conditional(dates, np.append(0, dates[:-1]), need="optional", asset=self.asset)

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


def check_start(start: Numbers) -> None:
    """Of continuous watching. Only ``as_of`` has a use for it, to know which history counts."""
    if not (time := float(as_static("start", start, [0]))) <= 0:
        raise ValueError(f"start must not be after today; got {time:g} years")


def knock_memory(knock: str, alive: Array) -> Memory:
    return Memory(switch=alive) if knock.endswith("in") else Memory(alive=alive)
