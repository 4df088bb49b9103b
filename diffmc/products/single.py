"""What the contracts on one asset share."""

from diffmc.core.observables import asset_field
from diffmc.core.product import Product


class OnOneAsset(Product):
    """Under a model of several assets, ``asset`` is the position of the one that it is on."""

    asset: int | None = asset_field()

    @property
    def one_asset(self) -> bool:  # type: ignore[override]
        return self.asset is None
