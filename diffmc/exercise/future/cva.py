"""The credit value adjustment, for a default that is independent of the market:

CVA = (1 − recovery) Σ_i E[deflator(t_i) U(t_i)⁺] (Q(t_{i−1}) − Q(t_i)),    Q = exp(−∫ hazard dt).
"""

import numpy as np
from jax import Array

from diffmc.core.arrays import numpy_for
from diffmc.core.checked import number, static, subtree
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, hosted
from diffmc.core.model import Model
from diffmc.core.piecewise import Piecewise, as_parameter
from diffmc.core.product import Product, Schedule
from diffmc.exercise.future.netting import Exposed, exposure_terms
from diffmc.exercise.future.valuation import Valuation
from diffmc.products.portfolio import Portfolio


class CVA(Exposed):
    """The expected loss from a counterparty's default: a positive number.

    Args:
        product: Any product. A ``Portfolio`` is a netting set.
        dates: A default since the date before loses the exposure on each.
        hazard: The rate of default: a number or a ``Piecewise``.
        recovery: The share of the exposure that is not lost.
        threshold: Either side posts collateral for the value beyond it. By default none is posted.
        margin_period: How many years old that collateral is at a default.
        pilot: How many paths any regressions are fitted on. They are held in memory at once.

    The derivatives in the hazard are among those of ``greeks(..., terms=True)``.
    """

    product: Product | Portfolio = subtree()
    dates: tuple[float, ...] = schedule_field()
    hazard: Array | Piecewise = number(at_least=0, plausible=2)
    recovery: Array = number(at_least=0, at_most=1)
    threshold: Array | None = number(at_least=0)
    margin_period: float = schedule_field()
    pilot: int = static()
    policy: Valuation | None = subtree()

    _dates = ("dates",)

    def __init__(
        self,
        product: Product | Portfolio,
        dates: Numbers,
        hazard: Numbers | Piecewise,
        recovery: Numbers,
        *,
        threshold: Numbers | None = None,
        margin_period: float = 0.0,
        pilot: int = 2**16,
    ) -> None:
        self.product, self.dates, self.threshold, self.margin_period, self.pilot = exposure_terms(
            product, dates, threshold, margin_period, pilot
        )
        self.hazard, self.recovery = as_parameter("hazard", hazard), as_array("recovery", recovery)
        self.policy = None

    def _prepared(self, model: Model) -> tuple[Product, Schedule]:
        hazard, times = self.hazard, np.append(0, self.dates)
        rates, knots = (
            (hazard.values, hazard._knots) if isinstance(hazard, Piecewise) else (hazard, ())
        )
        spans = np.diff(np.minimum(times[:, None], [0, *knots, np.inf]))
        rates, recovery = hosted(rates).ravel(), hosted(self.recovery)
        xp = numpy_for(rates)
        so_far, added = ((x * rates[None]).sum(1) for x in (spans[:-1], np.diff(spans, axis=0)))
        return self._netted(model, (1 - recovery) * xp.exp(-so_far) * -xp.expm1(-added))
