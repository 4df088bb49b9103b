"""The contracts for writing your own product, model or sampler. See ``docs/extending.md``."""

from diffmc.core.checked import Rule, number, static
from diffmc.core.dates import dates
from diffmc.core.grid import Tenor, TimeGrid
from diffmc.core.model import Model, Simulation
from diffmc.core.observables import (
    Annuity,
    Average,
    Bond,
    Conditional,
    Deflator,
    Forward,
    LogAverage,
    LogSpot,
    Maximum,
    Minimum,
    Spot,
    Survival,
    Variance,
)
from diffmc.core.product import Product, Schedule
from diffmc.core.stepping import Stepping
from diffmc.models.stepped import SteppedModel
from diffmc.sampling.random import normals
from diffmc.sampling.sampler import Block, Draws, Layout, Sampler, Space

__all__ = [
    "Annuity",
    "Average",
    "Block",
    "Bond",
    "Conditional",
    "Deflator",
    "Draws",
    "Forward",
    "Layout",
    "LogAverage",
    "LogSpot",
    "Maximum",
    "Minimum",
    "Model",
    "Product",
    "Rule",
    "Sampler",
    "Schedule",
    "Simulation",
    "Space",
    "Spot",
    "SteppedModel",
    "Stepping",
    "Survival",
    "Tenor",
    "TimeGrid",
    "Variance",
    "dates",
    "normals",
    "number",
    "static",
]
