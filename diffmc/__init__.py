"""Differentiable Monte Carlo pricing in JAX."""

from diffmc import analytic, extend
from diffmc.core.curve import Curve
from diffmc.core.doubts import DiffmcWarning, Doubt
from diffmc.core.estimate import Estimate
from diffmc.engine.integrand import integrand
from diffmc.engine.price import expectation, price
from diffmc.engine.simulate import simulate
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.heston import Heston
from diffmc.models.libor import LiborMarketModel
from diffmc.products.asian import Asian
from diffmc.products.caps import Cap, Caplet
from diffmc.products.european import European
from diffmc.products.payoff import Payoff
from diffmc.products.portfolio import Portfolio
from diffmc.products.swaption import Swaption
from diffmc.risk.greeks import greeks
from diffmc.risk.result import Greeks
from diffmc.runtime import setup
from diffmc.sampling.plain import Antithetic, Plain

__version__ = "0.1.0"

__all__ = [
    "Antithetic",
    "Asian",
    "BlackScholes",
    "Cap",
    "Caplet",
    "Curve",
    "DiffmcWarning",
    "Doubt",
    "Estimate",
    "European",
    "Greeks",
    "Heston",
    "LiborMarketModel",
    "Payoff",
    "Plain",
    "Portfolio",
    "Swaption",
    "analytic",
    "expectation",
    "extend",
    "greeks",
    "integrand",
    "price",
    "setup",
    "simulate",
]
