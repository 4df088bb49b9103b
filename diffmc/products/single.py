"""What the contracts on one asset share."""

import equinox as eqx

from diffmc.core.observables import as_asset
from diffmc.core.product import Product


class OnOneAsset(Product):
    """Under a model of several assets, ``asset`` is the position of the one that it is on."""

    asset: int | None = eqx.field(static=True, default=None, kw_only=True, converter=as_asset)

    @property
    def one_asset(self) -> bool:  # type: ignore[override]
        return self.asset is None
