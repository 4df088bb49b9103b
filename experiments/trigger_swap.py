"""A trigger swap, as a user would write it, and its ratios in the model of GHS.

The paper names the product but gives neither its terms nor its figures, so these terms are ours.
"""

import jax
import jax.numpy as jnp
import numpy as np

import diffmc as dm
from diffmc import extend
from experiments.problems import GHS_STEP, Case, ghs_model
from experiments.ratios import measure_cases
from experiments.style import markdown, three_digits
from experiments.tables import HEADINGS
from experiments.workers import run_all


class TriggerSwap(extend.Product):
    """A payer swap that starts with the first watched fixing above ``trigger``, if there is one.

    The first ``watched`` of the ``fixings`` can trigger it. Each is paid ``accrual`` later.
    """

    strike: jax.Array = extend.number()
    trigger: jax.Array = extend.number()
    fixings: tuple[float, ...] = extend.dates()
    watched: int = extend.static()
    accrual: float = extend.static()

    continuous_derivatives = -1

    def schedule(self, model: extend.Model) -> extend.Schedule:
        fixings = np.array(self.fixings)
        return extend.Schedule(extend.Forward(fixings), fixings + self.accrual)

    def cashflows(self, rates: jax.Array) -> jax.Array:
        hits = dm.indicator(rates - self.trigger) * (np.arange(len(rates)) < self.watched)
        return (1 - jnp.cumprod(1 - hits)) * self.accrual * (rates - self.strike)

    def surrogate(self) -> extend.Product:
        """It pays where a cap on the watched fixings does."""
        return dm.Cap(self.trigger, self.fixings[0], self.fixings[self.watched - 1])


# The first and last fixings that can trigger a swap at 5%, whose last payment is in five years.
WINDOWS = (0.25, 4.75), (1.0, 3.0), (2.0, 2.5), (2.0, 2.0)
TRIGGERS = 0.06, 0.08
COLUMNS = "antithetic", "is", "is_strat_mu", "is_strat_v1"


def measure(first: float, last: float) -> list[list[str]]:
    fixings, watched = np.arange(first, 5, 0.25), round(4 * (last - first)) + 1
    swaps = (TriggerSwap(0.05, trigger, fixings, watched, 0.25) for trigger in TRIGGERS)
    problems = [Case(ghs_model(), swap, GHS_STEP, notional=100) for swap in swaps]
    found = measure_cases("ghs", [{}] * len(problems), problems, 200_000, key=0)
    return [
        [f"{first:g} to {last:g}", f"{trigger:g}", f"{x.price:.4f} ± {x.stderr:.4f}"]
        + [three_digits(x.figures[name]) for name in COLUMNS]
        for trigger, x in zip(TRIGGERS, found, strict=True)
    ]


if __name__ == "__main__":
    found = run_all([(measure, *window) for window in WINDOWS], "trigger swap")
    header = ["Watched", "Trigger", "Price", *map(HEADINGS.get, COLUMNS)]
    print(markdown(header, [row for rows in found for row in rows]))
