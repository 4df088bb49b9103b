"""The classes that format 2 stores, under the names that it gives them and their fields.

Files hold these names, so none may change or go. A public class has its own name, and a private
part one in lower case. When a class gains a field, list it here, and in ``added`` too.
"""

from diffmc.calibration.result import Calibration
from diffmc.core.curve import Curve, VolCurve
from diffmc.core.dated import Dated
from diffmc.core.estimate import Estimate
from diffmc.core.piecewise import Piecewise
from diffmc.engine.compare import Comparison, Trial
from diffmc.engine.fit.controls import Control, Twin, Underlying
from diffmc.engine.plan.contract import Discounted
from diffmc.exercise.american import American
from diffmc.exercise.bermudan import Bermudan
from diffmc.exercise.cancellable import Cancellable
from diffmc.exercise.carry import Carry
from diffmc.exercise.future.cva import CVA
from diffmc.exercise.future.exposure import Exposure
from diffmc.exercise.future.surface import Surface
from diffmc.exercise.future.valuation import Valuation
from diffmc.exercise.regressions import Regression
from diffmc.exercise.stopping import BinnedGain, Policy
from diffmc.exercise.switching import SwitchPolicy
from diffmc.market.chain import Chain
from diffmc.market.surface import FittedSurface, Source
from diffmc.models.assets import Assets
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.dividends import Dividends
from diffmc.models.heston import Heston
from diffmc.models.hjm import HJM
from diffmc.models.hull_white import HullWhite
from diffmc.models.jumps import Bates, Merton
from diffmc.models.libor import LiborMarketModel
from diffmc.models.local_vol import LocalVol
from diffmc.models.quanto import Quanto
from diffmc.models.rough_bergomi import RoughBergomi
from diffmc.models.sabr import SABR
from diffmc.models.stochastic_local_vol import StochasticLocalVol
from diffmc.models.surfaces import ImpliedSurface, VolGrid
from diffmc.multilevel.result import Levels, Multilevel
from diffmc.multilevel.study import MultilevelStudy
from diffmc.products.asian import Asian
from diffmc.products.autocallable import Autocallable
from diffmc.products.barrier import Barrier
from diffmc.products.basket import Basket, Rainbow
from diffmc.products.caps import Cap, Caplet
from diffmc.products.digital import Digital
from diffmc.products.double_barrier import DoubleBarrier
from diffmc.products.european import European
from diffmc.products.flex_cap import FlexCap, LikelyCaplets
from diffmc.products.forward_start import ForwardStart
from diffmc.products.lookback import Lookback
from diffmc.products.portfolio import Portfolio
from diffmc.products.settled import Settled
from diffmc.products.swap import Swap
from diffmc.products.swaption import Swaption
from diffmc.products.yield_spread import YieldSpreadOption
from diffmc.risk.result import Greeks, Sensitivities
from diffmc.sampling.auto import Auto, Chosen
from diffmc.sampling.composed import Composed, FittedSampler
from diffmc.sampling.ghs import GHS
from diffmc.sampling.lsis import LSIS
from diffmc.sampling.plain import Antithetic, Plain
from diffmc.sampling.proposals import Mixture, ScaledMixture, Shift, ShiftScale
from diffmc.sampling.robbins_monro import RobbinsMonro
from diffmc.sampling.rotations import Bridge, Householder, Matrix
from diffmc.sampling.separately import Separately
from diffmc.sampling.sobol import Sobol, SobolPoints
from diffmc.sampling.stratified import Strata, Stratified
from diffmc.sampling.tilt import BarrierTilt, Tilt, Turning
from diffmc.storage import rebuilt
from diffmc.storage.kind import Constructed, Kind, Rebuilt, Values

_LABELS = "labels=_labels"
_CARRY = "rate rate_correlation dividend discrete_dividends"
_HESTON = f"spot v0 kappa theta vol_of_vol rho {_CARRY}"
_JUMPS = "jump_intensity jump_log_mean jump_log_std"
_ANY_ASSET = {"asset": None}
_KNOWN_RATE = {"rate_correlation": None}
_OWN_PERIODS = dict.fromkeys(["float_period", "day_count", "today"])
_FLOATING = _OWN_PERIODS | {"compounded": False, "past": None, "accrued": None}
_RECIPE = "knots basis stratify strata start"
_FITTED = "points rotations proposal variance_ratio direction counts flags method dim"
_UNCHECKED = {"step_pilot": None}
_ESTIMATE = (
    "value stderr flags nonfinite ess tail_share paths replicates labels source=_source "
    "pooled=_pooled step_pilot=_step_pilot"
)


def _watches_expiry(terms: Values) -> Values:
    return {"_watches_expiry": terms["expiry"] in (terms["monitoring"] or ())[-1:]}


KINDS: dict[str, Kind] = {
    # Market data and models
    "Curve": Constructed(Curve, "times rates"),
    "VolCurve": Constructed(VolCurve, f"times vols {_LABELS}"),
    "Piecewise": Constructed(Piecewise, "ends values"),
    "Dividends": Constructed(Dividends, f"times cash proportional {_LABELS}"),
    "VolGrid": Constructed(VolGrid, "times spots vols"),
    "ImpliedSurface": Constructed(ImpliedSurface, "expiries strikes vols", rebuilt.surface),
    "Chain": Kind(Chain, "spot rate dividend rows=_rows forwards=_forwards"),
    "FittedSurface": Kind(FittedSurface, "vols source=_source"),
    "surface source": Kind(Source, "chain smoothing knots"),
    "BlackScholes": Constructed(
        BlackScholes, f"spot vol correlation {_CARRY} {_LABELS}", added=_KNOWN_RATE
    ),
    "Heston": Constructed(Heston, _HESTON, added=_KNOWN_RATE),
    "Merton": Constructed(Merton, f"spot vol {_CARRY} {_JUMPS}", added=_KNOWN_RATE),
    "Bates": Constructed(Bates, f"{_HESTON} {_JUMPS}", added=_KNOWN_RATE),
    "LocalVol": Constructed(LocalVol, f"spot vol {_CARRY}", added=_KNOWN_RATE),
    "SABR": Constructed(SABR, "forward alpha beta nu rho rate rate_correlation"),
    "RoughBergomi": Constructed(RoughBergomi, f"spot xi eta hurst rho {_CARRY}"),
    "StochasticLocalVol": Constructed(StochasticLocalVol, "heston leverage"),
    "Assets": Constructed(Assets, f"models correlation rate {_LABELS}"),
    "Quanto": Constructed(Quanto, f"model rate fx_vol correlation rate_correlation {_LABELS}"),
    "HullWhite": Constructed(HullWhite, "rate reversion vol accrual correlation forecast"),
    "LiborMarketModel": Constructed(
        LiborMarketModel, "forwards vols accrual shift vol_scales", added={"vol_scales": None}
    ),
    "HJM": Constructed(HJM, "forwards vols accrual"),
    # Products
    "European": Constructed(European, "strike expiry kind smooth asset", added=_ANY_ASSET),
    "Digital": Constructed(Digital, "strike expiry kind pays smooth asset", added=_ANY_ASSET),
    "ForwardStart": Constructed(
        ForwardStart, "moneyness start expiry kind asset", added=_ANY_ASSET
    ),
    "Asian": Constructed(
        Asian,
        "strike fixings kind average past payment weights expiry start bridge asset",
        added=_ANY_ASSET,
    ),
    "Barrier": Constructed(
        Barrier,
        "strike expiry barrier knock kind monitoring rebate pays bridge asset",
        added=_ANY_ASSET,
        derived=_watches_expiry,
    ),
    "DoubleBarrier": Constructed(
        DoubleBarrier,
        "strike expiry lower upper knock kind monitoring pays asset",
        added=_ANY_ASSET,
        derived=_watches_expiry,
    ),
    "Lookback": Constructed(
        Lookback, "strike expiry kind extreme monitoring bridge asset", added=_ANY_ASSET
    ),
    "Basket": Constructed(Basket, f"strike expiry weights kind {_LABELS}"),
    "Rainbow": Constructed(Rainbow, "strike expiry on kind"),
    "Autocallable": Constructed(
        Autocallable,
        "reference dates coupon trigger coupon_barrier knock_in strike memory monitoring missed "
        f"knocked_in non_call lag {_LABELS}",
        added={"non_call": None, "lag": 0.0},
        derived=lambda terms: {"_watches_last": terms["monitoring"][-1:] == terms["dates"][-1:]},
    ),
    "Caplet": Constructed(Caplet, f"strike fixing kind {' '.join(_FLOATING)}", added=_FLOATING),
    "Cap": Constructed(Cap, f"strike first last kind {' '.join(_FLOATING)}", added=_FLOATING),
    "FlexCap": Constructed(FlexCap, "strike first last rights"),
    "flex cap surrogate": Kind(LikelyCaplets, "terms"),
    "Swap": Constructed(Swap, f"strike start tenor kind period {' '.join(_FLOATING)}"),
    "Swaption": Constructed(
        Swaption, f"strike expiry tenor kind period {' '.join(_OWN_PERIODS)}", added=_OWN_PERIODS
    ),
    "YieldSpreadOption": Constructed(YieldSpreadOption, "strike expiry short long kind"),
    "settled": Kind(Settled, "amount payment"),
    "dated": Rebuilt(Dated, "make arguments dates", read=rebuilt.dated_values, make=rebuilt.dated),
    "Portfolio": Constructed(Portfolio, "products weights"),
    "Bermudan": Constructed(
        Bermudan, "product dates basis pilot policy notice", added={"notice": 0.0}
    ),
    "American": Constructed(American, "product steps pilot policy"),
    "Cancellable": Constructed(
        Cancellable, "product dates redemption by notice basis pilot policy"
    ),
    "CVA": Constructed(CVA, "product dates hazard recovery threshold margin_period pilot policy"),
    # The parts of an exercise policy
    "policy": Kind(Policy, "rules carry poor corrected", added={"corrected": None}),
    "switch policy": Kind(SwitchPolicy, "valuation stopping discount slack"),
    "valuation": Kind(Valuation, "inner surfaces poor"),
    "future value": Kind(Surface, "overall edges coefficients limits"),
    "regression": Kind(Regression, "centre spread coefficients floor"),
    "binned gain": Kind(BinnedGain, "edges coefficients overall size"),
    "carry": Kind(Carry, "growth cash discount"),
    # Samplers and controls
    "Plain": Constructed(Plain),
    "Antithetic": Constructed(Antithetic),
    "Sobol": Constructed(Sobol, "replicates order"),
    "Stratified": Constructed(Stratified, "direction strata"),
    "Tilt": Constructed(Tilt, "shift"),
    "BarrierTilt": Constructed(BarrierTilt),
    "Auto": Constructed(Auto, "replicates greeks pilot"),
    "RobbinsMonro": Constructed(RobbinsMonro, "uniform iterations batch optimiser"),
    "GHS": Rebuilt(GHS, f"{_RECIPE} surrogate tries", read=rebuilt.ghs_values, make=GHS),
    "LSIS": Rebuilt(
        LSIS,
        f"{_RECIPE} family pilot components objective search",
        read=rebuilt.lsis_values,
        make=LSIS,
        added={"search": True},
    ),
    "Separately": Constructed(Separately, "sampler"),
    "Control": Constructed(Control, "payoff value"),
    "Underlying": Constructed(Underlying, "date"),
    "Twin": Constructed(Twin, "product"),
    # Fitted samplers and their parts
    "FittedSampler": Kind(FittedSampler, _FITTED),
    "fitted auto": Kind(Chosen, f"{_FITTED} option"),
    "composed sampler": Kind(Composed, "points rotations proposal"),
    "sobol points": Kind(SobolPoints, "replicates least"),
    "strata": Kind(Strata, "counts"),
    "bridge": Kind(Bridge),
    "matrix": Kind(Matrix, "matrix"),
    "reflections": Kind(Householder, "v w"),
    "shift": Kind(Shift, "shift"),
    "scaled shift": Kind(ShiftScale, "shift scale axis"),
    "mixture": Kind(Mixture, "shift weights"),
    "scaled mixture": Kind(ScaledMixture, "shift weights scale axis"),
    "turning shift": Kind(Turning, "before after loading level"),
    # Results
    "Integrand": Rebuilt(
        Discounted,
        "model product max_step scheme",
        read=rebuilt.integrand_values,
        make=Discounted.given,
    ),
    "Estimate": Kind(Estimate, _ESTIMATE, added=_UNCHECKED),
    "Greeks": Kind(Greeks, "price value stderr terms flat=_flat"),
    "Exposure": Kind(Exposure, "positive negative dates table=_table ranked=_ranked"),
    "sensitivities": Kind(Sensitivities, "value stderr"),
    "Comparison": Rebuilt(
        Comparison,
        "trials",
        read=lambda comparison: {"trials": dict(comparison)},
        make=lambda trials: Comparison(trials),
    ),
    "trial": Kind(Trial, "estimate variance_ratio fit_time run_time efficiency"),
    "Multilevel": Kind(
        Multilevel, f"{_ESTIMATE} bias tol levels greeks scheme antithetic", added=_UNCHECKED
    ),
    "MultilevelStudy": Kind(MultilevelStudy, "levels runs"),
    "levels": Kind(
        Levels,
        "steps paths mean stderr variance kurtosis fine_mean fine_variance consistency refinement",
    ),
    "Calibration": Rebuilt(
        Calibration,
        "start products prices weights quoted_as bounds penalty max_step scheme key paths sampler "
        + rebuilt.FINDINGS,
        read=rebuilt.calibration_values,
        make=rebuilt.calibration,
    ),
}
