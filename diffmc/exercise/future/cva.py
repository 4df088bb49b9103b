"""The credit value adjustment, for a default that is independent of the market:

CVA = (1 − recovery) Σ_i E[deflator(t_i) U(t_i)⁺] (Q(t_{i−1}) − Q(t_i)),    Q = exp(−∫ hazard dt).
"""

import numpy as np
from jax import Array

from diffmc.core.arrays import numpy_for
from diffmc.core.checked import PLAUSIBLE_RATE, number, static, subtree
from diffmc.core.dates import schedule_field
from diffmc.core.doubts import Doubt, flag, warn
from diffmc.core.inputs import Numbers, as_array, hosted
from diffmc.core.limits import check_table
from diffmc.core.model import Model
from diffmc.core.piecewise import Piecewise, as_parameter
from diffmc.core.product import Product, Schedule
from diffmc.exercise.future.netting import Exposed, exposure_terms
from diffmc.exercise.future.valuation import Valuation
from diffmc.products.portfolio import Portfolio, holdings
from diffmc.products.swap import Swap

_SLACK = 10 / 365  # by which calendar dates stray from an even grid


class CVA(Exposed):
    """The expected loss from a counterparty's default: a positive number.

    Args:
        product: Any product. A ``Portfolio`` is a netting set.
        dates: A default since the date before loses the exposure on each. One after the last is
            not counted, so pricing warns if payments go on for longer than any step between them.
        hazard: The rate of default: a number or a ``Piecewise``.
        recovery: The share of the exposure that is not lost.
        threshold: Either side posts collateral for the value beyond it. By default none is posted.
        margin_period: How many years old that collateral is at a default.
        pilot: How many paths any regressions are fitted on. They are held in memory at once.

    The derivatives in the hazard are among those of ``greeks(..., terms=True)``.
    """

    product: Product | Portfolio = subtree()
    dates: tuple[float, ...] = schedule_field()
    hazard: Array | Piecewise = number(at_least=0, plausible=PLAUSIBLE_RATE)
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
        check_table((len(self.dates), "dates"), (len(knots) + 1, "pieces of hazard"))
        spans = np.diff(np.minimum(times[:, None], [0, *knots, np.inf]))
        rates, recovery = hosted(rates).ravel(), hosted(self.recovery)
        xp = numpy_for(rates)
        so_far, added = ((x * rates[None]).sum(1) for x in (spans[:-1], np.diff(spans, axis=0)))
        return self._netted(model, (1 - recovery) * xp.exp(-so_far) * -xp.expm1(-added))

    def _doubts(self, model: Model) -> Array | int:
        doubts, last = super()._doubts(model), self.dates[-1]
        end = max(_last_payment(one, model) for one in holdings(self.product))
        if end - last <= np.diff(self.dates, prepend=0).max() + _SLACK:
            return doubts
        warn(
            f"CVA: dates end at {last:g} but the product pays until {end:g}, and defaults in "
            "between are not counted; give dates up to the last payment"
        )
        return doubts | flag(Doubt.IMPLAUSIBLE_INPUT, True)


def _last_payment(product: Product, model: Model) -> float:
    if type(product) is Swap:  # a netting set may hold thousands, and their schedules take time
        return product.start + product.tenor
    return float(np.max(np.asarray(product._prepared(model)[1].payments, float), initial=0))
