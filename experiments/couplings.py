"""How fast the levels' variance falls where the coupling is hard: jumps, Heston, and exercise."""

import warnings

import numpy as np

import diffmc as dm
from experiments.style import markdown
from experiments.workers import run_all


def problem(name: str) -> tuple[dm.extend.Model, dict[str, dm.extend.Product], str]:
    """The model, the products by name, and the scheme."""
    watched = {"barrier": dm.Barrier(100, 1, 85, "down-and-out"), "lookback": dm.Lookback(None, 1)}
    if name == "Merton":
        return dm.Merton(100, 0.2, 0.05, 1, -0.1, 0.15), watched, "exact"
    if name == "Heston":
        return dm.Heston(100, 0.04, 5, 0.04, 0.25, -0.5, 0.05), watched, "milstein"
    if name == "Black-Scholes":
        put = dm.Bermudan(dm.European(100, 1, "put"), [0.5, 1])
        return dm.BlackScholes(100, 0.2, 0.05), {"Bermudan put": put}, "milstein"

    def ahead(spots: np.ndarray) -> np.ndarray:
        return dm.indicator(spots[0, 0] - spots[0, 1])

    digitals = {
        "digital": dm.Payoff(ahead, [1]),
        "with 16 splits": dm.Payoff(ahead, [1], splits=16),
    }
    return dm.BlackScholes([100, 95], [0.2, 0.3], 0.05, correlation=0.5), digitals, "milstein"


def measure(name: str) -> list[list[str]]:
    warnings.simplefilter("ignore", dm.DiffmcWarning)
    model, products, scheme = problem(name)
    settings = {"scheme": scheme, "max_level": 6, "paths": 2**18}
    levels = dm.mlmc_study(model, list(products.values()), key=0, **settings).levels
    return [
        [f"{name}, {product}", f"{levels.beta[i]:.2f}"]
        + [f"{x:.2g}" for x in levels.variance[1:, i]]
        for i, product in enumerate(products)
    ]


if __name__ == "__main__":
    names = "Merton", "Heston", "Two assets", "Black-Scholes"
    found = run_all([(measure, name) for name in names], "couplings")
    header = ["", "β", *(f"Level {level}" for level in range(1, 7))]
    print(markdown(header, [row for rows in found for row in rows]))
