"""The figures of Giles's slides on multilevel Monte Carlo, with cost, time and true error."""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

import diffmc as dm
from experiments.style import markdown, three_digits
from experiments.timing import seconds
from experiments.workers import run_all

MARKET = {"spot": 100, "vol": 0.2, "rate": 0.05}
TERMS = {"strike": 100, "expiry": 1}
TOLS = np.array([0.1, 0.05, 0.02, 0.01, 0.005])


class Case(NamedTuple):
    model: str
    payoff: str
    scheme: str
    sampler: str = "Plain"
    tols: np.ndarray = TOLS

    @property
    def name(self) -> str:
        return f"{self.model}, {self.payoff}, {self.scheme}" + ", Sobol" * (self.sampler == "Sobol")


CASES = [
    *(
        Case("Black-Scholes", payoff, "milstein")
        for payoff in ("call", "Asian", "lookback", "barrier")
    ),
    Case("Black-Scholes", "digital", "milstein", tols=2 * TOLS),
    Case("Black-Scholes", "call", "milstein", "Sobol", TOLS / 10),
    Case("Black-Scholes", "call", "euler"),
    Case("Black-Scholes", "lookback", "euler", tols=2 * TOLS),
    Case("Heston", "call", "euler"),
    Case("Heston", "call", "milstein"),
]


def problem(case: Case):
    """The model, the product and its true value."""
    call = dm.European(**TERMS)
    if case.model == "Heston":
        model = dm.Heston(100, 0.04, 5, 0.04, 0.25, -0.5, 0.05)
        return model, call, dm.closed_form(model, call)
    model, barrier = dm.BlackScholes(**MARKET), {"barrier": 85, "knock": "down-and-out"}
    product, value = {
        "call": (call, dm.closed_form(model, call)),
        "Asian": (dm.Asian(**TERMS), 5.763088),  # Zhang (2001)
        "lookback": (dm.Lookback(None, 1), dm.analytic.lookback(**MARKET, strike=None, expiry=1)),
        "barrier": (
            dm.Barrier(**TERMS, **barrier),
            dm.analytic.barrier(**MARKET, **TERMS, **barrier),
        ),
        "digital": (
            dm.Portfolio([dm.Digital(**TERMS)], 100),
            100 * dm.analytic.digital(**MARKET, **TERMS),
        ),
    }[case.payoff]
    return model, product, value


def measure(case: Case, keys: int, folder: Path) -> list[str]:
    model, product, truth = problem(case)
    refinement = 4 if case.scheme == "euler" else 2
    settings = {
        "scheme": case.scheme,
        "refinement": refinement,
        "sampler": getattr(dm, case.sampler)(),
    }
    levels = {"max_level": 8 if refinement == 2 else 4, "paths": 2**17}
    study = dm.mlmc_study(model, product, key=0, tols=case.tols, **levels, **settings)
    name = case.name.lower().replace(", ", "_").replace("-", "_")
    dm.plot.multilevel(study, case.name).savefig(folder / f"{name}.png", dpi=80)

    run = functools.partial(dm.mlmc, model, product, **settings)
    finest = study.runs[-1]
    tol = case.tols[2]
    errors = [float(run(key=1 + key, tol=tol)) - truth for key in range(keys)]
    took = min(seconds(lambda: run(key=0, tol=case.tols[-1]).value) for _ in range(2))
    figures = [f"{x:.2f}" for x in (study.levels.alpha, study.levels.beta, study.cost_exponent)]
    figures += [
        f"{case.tols[-1]:g}",
        three_digits(finest.single_level_cost / finest.cost),
        f"{took:.2f}",
    ]
    return [case.name, *figures, f"{np.sqrt(np.mean(np.square(errors))) / tol:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("build/multilevel"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    rows = run_all([(measure, case, options.keys, options.out) for case in CASES], "multilevel")
    header = [
        "",
        "α",
        "β",
        "Cost exponent",
        "Least tol",
        "Saving there",
        "Seconds there",
        "True error / tol",
    ]
    print(markdown(header, rows), f"The figures are in {options.out}.", sep="\n")


if __name__ == "__main__":
    main()
