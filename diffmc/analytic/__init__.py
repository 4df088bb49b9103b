"""Closed forms. All are differentiable and work under ``jit``."""

from diffmc.analytic.corridor import double_barrier
from diffmc.analytic.extremes import barrier, lookback
from diffmc.analytic.fourier import bates, heston, merton
from diffmc.analytic.implied import bachelier, implied_vol
from diffmc.analytic.lognormal import black, black_scholes, digital, geometric_asian

__all__ = [
    "bachelier",
    "barrier",
    "bates",
    "black",
    "black_scholes",
    "digital",
    "double_barrier",
    "geometric_asian",
    "heston",
    "implied_vol",
    "lookback",
    "merton",
]
