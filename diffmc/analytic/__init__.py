"""Closed forms. All are differentiable and work under ``jit``."""

from diffmc.analytic.extremes import barrier, lookback
from diffmc.analytic.fourier import bates, heston, merton
from diffmc.analytic.lognormal import black, black_scholes, digital, geometric_asian

__all__ = [
    "barrier",
    "bates",
    "black",
    "black_scholes",
    "digital",
    "geometric_asian",
    "heston",
    "lookback",
    "merton",
]
