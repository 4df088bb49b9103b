"""Random Bermudan calls and puts against a lattice: each must be right, or warn.

A price is right within 0.3% and a delta within 1.5%, beyond three standard errors. Every option is
priced with an expiry of 1, and with its variance and rates multiplied by its true expiry. That is
the same problem, and lets one compiled program serve all expiries.
"""

import argparse
import warnings

import numpy as np

import diffmc as dm
from experiments import lattice
from experiments.style import markdown

TOLERANCES = np.array([0.003, 0.015])
# The dates, the numbers of those that follow a cash dividend, and how many cases to draw.
FAMILIES = [(10, (), 120), (40, (5, 15, 25, 35), 60), (100, (), 60), (500, (), 16)]


def draw(random: np.random.Generator, dates: int, paid: tuple[int, ...]) -> dict:
    vol = random.choice([0.05, 0.1, 0.2, 0.4, 0.6, 0.8])
    expiry = random.choice([0.1, 0.5, 1, 3, 5, 10])
    deviations = random.choice([-2.5, -1.5, -0.5, 0, 0.5, 1.5, 2.5])
    cash = random.uniform(0.2, 1.5) * expiry
    return {
        "kind": str(random.choice(["call", "put"])),
        "spot": 100.0,
        "strike": 100 * np.exp(deviations * min(vol * np.sqrt(expiry), 0.5)),
        "vol": vol,
        "rate": random.choice([-0.02, -0.005, 0, 0.01, 0.05, 0.1]),
        "dividend": 0 if paid else random.choice([0, 0, 0.01, 0.04, 0.1, -0.03]),
        "expiry": expiry,
        "dates": dates,
        "cash": dict.fromkeys(paid, cash),
    }


def measure(case: dict, key: int) -> tuple[np.ndarray, np.ndarray, dm.Doubt]:
    """The price's and the delta's relative errors and standard errors, and the doubts."""
    years, dates, cash = case["expiry"], case["dates"], case["cash"]
    ex_dates = (np.array(list(cash)) - 0.5) / dates
    model = dm.BlackScholes(
        case["spot"],
        case["vol"] * np.sqrt(years),
        case["rate"] * years,
        case["dividend"] * years,
        discrete_dividends=dm.Dividends(ex_dates, list(cash.values())) if cash else None,
    )
    product = dm.European(case["strike"], 1, case["kind"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DiffmcWarning)
        risk = dm.greeks(model, dm.Bermudan(product, np.arange(1, dates + 1) / dates), key=key)
    exact = np.array(lattice.bermudan(**case))
    found = np.array([risk.price.value, risk.value.spot])
    errors = np.array([risk.price.stderr, risk.stderr.spot])
    size = np.maximum(abs(exact), 1e-12)
    return abs(found - exact) / size, errors / size, dm.Doubt(int(risk.price.flags))


def summary(name: str, results: list) -> list[str]:
    quiet = np.array([(miss, error) for miss, error, doubts in results if not doubts])
    excess = np.maximum(quiet[:, 0] - 3 * quiet[:, 1], 0)
    missed = int((excess > TOLERANCES).any(1).sum())
    poor = sum(dm.Doubt.POOR_EXERCISE in doubts for *_, doubts in results)
    counts = len(results), len(quiet) - missed, f"{len(results) - len(quiet)} ({poor})", missed
    pairs = excess.max(0), np.median(quiet[:, 0], 0)
    return [name, *map(str, counts), *(f"{price:.2%}, {delta:.2%}" for price, delta in pairs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    random = np.random.default_rng(parser.parse_args().seed)
    dm.setup()
    rows, everything = [], []
    for dates, paid, count in FAMILIES:
        results = []
        for key in range(count):
            case = draw(random, dates, paid)
            miss, error, doubts = result = measure(case, key)
            results.append(result)
            if doubts or (miss - 3 * error > TOLERANCES).any():
                terms = ", ".join(f"{k} {v:.3g}" for k, v in case.items() if isinstance(v, float))
                said = doubts.name or "SILENT"
                print(
                    f"{case['kind']}, {dates} dates, {terms}: {miss[0]:.2%}, {miss[1]:.2%}, {said}"
                )
        rows.append(summary(f"{dates}, cash dividends" if paid else str(dates), results))
        everything += results
    header = ["Dates", "Cases", "Right", "Warned (of the policy)", "Silent misses"]
    header += ["Worst silent excess", "Median silent error"]
    print(markdown(header, [*rows, summary("All", everything)]))


if __name__ == "__main__":
    main()
