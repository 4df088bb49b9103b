"""The contracts for writing your own product, model or sampler. See ``docs/extending.md``."""

from diffmc.core.checked import number, static
from diffmc.core.grid import TimeGrid
from diffmc.core.model import Model, Simulation
from diffmc.core.observables import Annuity, Bond, Deflator, Forward, LogSpot, Spot, Variance
from diffmc.core.product import Product, Schedule
from diffmc.sampling.random import normals
from diffmc.sampling.sampler import Block, Draws, Layout, Sampler

__all__ = [
    "Annuity",
    "Block",
    "Bond",
    "Deflator",
    "Draws",
    "Forward",
    "Layout",
    "LogSpot",
    "Model",
    "Product",
    "Sampler",
    "Schedule",
    "Simulation",
    "Spot",
    "TimeGrid",
    "Variance",
    "normals",
    "number",
    "static",
]
