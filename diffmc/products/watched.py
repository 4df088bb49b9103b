"""What the contracts share that watch the spot: on some dates, or all the time."""

from typing import Any

import equinox as eqx

from diffmc.core.inputs import Numbers, as_static
from diffmc.core.modules import edited
from diffmc.core.padding import Padding
from diffmc.core.product import Product


class Watching(Product):
    monitoring: eqx.AbstractVar[tuple[float, ...] | None]

    _dates = ("expiry", "monitoring", "start")
    one_asset = True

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
