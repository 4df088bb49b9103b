"""Differentiable Monte Carlo pricing in JAX."""

from diffmc import analytic, extend, market, plot
from diffmc.calibration.fit import calibrate
from diffmc.calibration.formulae import closed_form
from diffmc.calibration.leverage.fit import fit_leverage
from diffmc.calibration.result import Calibration
from diffmc.calibration.risk import quote_risk
from diffmc.core.breaks import indicator, linear_indicator, positive, smooth_positive
from diffmc.core.curve import Curve, VolCurve
from diffmc.core.doubts import DiffmcWarning, Doubt
from diffmc.core.estimate import Estimate
from diffmc.core.piecewise import Piecewise
from diffmc.engine.compare import Comparison, compare
from diffmc.engine.fit.controls import Control, Twin, Underlying
from diffmc.engine.fit.samplers import fit
from diffmc.engine.kernel import Integrand
from diffmc.engine.plan.contract import integrand
from diffmc.engine.price import expectation, price
from diffmc.engine.simulate import simulate
from diffmc.exercise.american import American
from diffmc.exercise.bermudan import Bermudan
from diffmc.exercise.bounds import fit_exercise, upper_bound
from diffmc.exercise.cancellable import Cancellable
from diffmc.exercise.future.cva import CVA
from diffmc.exercise.future.exposure import Exposure, exposure
from diffmc.lifecycle.as_of import as_of
from diffmc.models.assets import Assets
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.dividends import Dividends
from diffmc.models.heston import Heston
from diffmc.models.hjm import HJM
from diffmc.models.hull_white import HullWhite
from diffmc.models.jumps import Bates, Merton
from diffmc.models.libor import LiborMarketModel
from diffmc.models.loadings import abcd_vols, factor_loadings
from diffmc.models.local_vol import LocalVol
from diffmc.models.quanto import Quanto
from diffmc.models.rough_bergomi import RoughBergomi
from diffmc.models.sabr import SABR
from diffmc.models.sde import SDE
from diffmc.models.stochastic_local_vol import StochasticLocalVol
from diffmc.models.surfaces import ImpliedSurface, VolGrid
from diffmc.multilevel.adaptive import mlmc
from diffmc.multilevel.result import Multilevel
from diffmc.multilevel.study import MultilevelStudy, mlmc_study
from diffmc.products.asian import Asian
from diffmc.products.autocallable import Autocallable
from diffmc.products.barrier import Barrier
from diffmc.products.basket import Basket, Rainbow
from diffmc.products.caps import Cap, Caplet
from diffmc.products.digital import Digital
from diffmc.products.double_barrier import DoubleBarrier
from diffmc.products.european import European
from diffmc.products.flex_cap import FlexCap
from diffmc.products.forward_start import ForwardStart
from diffmc.products.lookback import Lookback
from diffmc.products.payoff import Payoff
from diffmc.products.portfolio import Portfolio
from diffmc.products.swap import Swap
from diffmc.products.swaption import Swaption
from diffmc.products.yield_spread import YieldSpreadOption
from diffmc.risk.greeks import greeks
from diffmc.risk.hessian import hessian
from diffmc.risk.merge import merge
from diffmc.risk.result import Greeks
from diffmc.risk.theta import theta
from diffmc.runtime import setup
from diffmc.sampling.auto import Auto
from diffmc.sampling.composed import FittedSampler
from diffmc.sampling.ghs import GHS
from diffmc.sampling.lsis import LSIS
from diffmc.sampling.plain import Antithetic, Plain
from diffmc.sampling.proposals import Density
from diffmc.sampling.robbins_monro import RobbinsMonro
from diffmc.sampling.separately import Separately
from diffmc.sampling.sobol import Sobol
from diffmc.sampling.stratified import Stratified
from diffmc.sampling.tilt import BarrierTilt, Tilt
from diffmc.storage import pickles as _pickles
from diffmc.storage.files import load, save

_pickles.install()

__version__ = "0.2.0"

__all__ = [
    "CVA",
    "GHS",
    "HJM",
    "LSIS",
    "SABR",
    "SDE",
    "American",
    "Antithetic",
    "Asian",
    "Assets",
    "Auto",
    "Autocallable",
    "Barrier",
    "BarrierTilt",
    "Basket",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "Calibration",
    "Cancellable",
    "Cap",
    "Caplet",
    "Comparison",
    "Control",
    "Curve",
    "Density",
    "DiffmcWarning",
    "Digital",
    "Dividends",
    "DoubleBarrier",
    "Doubt",
    "Estimate",
    "European",
    "Exposure",
    "FittedSampler",
    "FlexCap",
    "ForwardStart",
    "Greeks",
    "Heston",
    "HullWhite",
    "ImpliedSurface",
    "Integrand",
    "LiborMarketModel",
    "LocalVol",
    "Lookback",
    "Merton",
    "Multilevel",
    "MultilevelStudy",
    "Payoff",
    "Piecewise",
    "Plain",
    "Portfolio",
    "Quanto",
    "Rainbow",
    "RobbinsMonro",
    "RoughBergomi",
    "Separately",
    "Sobol",
    "StochasticLocalVol",
    "Stratified",
    "Swap",
    "Swaption",
    "Tilt",
    "Twin",
    "Underlying",
    "VolCurve",
    "VolGrid",
    "YieldSpreadOption",
    "abcd_vols",
    "analytic",
    "as_of",
    "calibrate",
    "closed_form",
    "compare",
    "expectation",
    "exposure",
    "extend",
    "factor_loadings",
    "fit",
    "fit_exercise",
    "fit_leverage",
    "greeks",
    "hessian",
    "indicator",
    "integrand",
    "linear_indicator",
    "load",
    "market",
    "merge",
    "mlmc",
    "mlmc_study",
    "plot",
    "positive",
    "price",
    "quote_risk",
    "save",
    "setup",
    "simulate",
    "smooth_positive",
    "theta",
    "upper_bound",
]
