"""From market files to curves and surfaces. Most of it needs the ``market`` extra."""

from diffmc.market.chain import Chain
from diffmc.market.files.read import read
from diffmc.market.surface import FittedSurface, fit_surface
from diffmc.market.swaps import swap_curve

__all__ = ["Chain", "FittedSurface", "fit_surface", "read", "swap_curve"]
