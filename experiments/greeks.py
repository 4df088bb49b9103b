"""The three comparisons in Giles's slides on Greeks, on one core."""

import argparse
import functools
import warnings
from pathlib import Path

import jax
import numpy as np

import diffmc as dm
from experiments.style import figure, markdown, three_digits
from experiments.timing import best_of, machine, pin_to_one_core, seconds

MARKET = {"spot": 100.0, "vol": 0.2, "rate": 0.05}
PERIODS = [5, 10, 20, 40]
METHODS = {"bump": 256, "forward": 256, "adjoint": 4096}  # and their paths


def costs(periods: int) -> dict[str, float]:
    """Each method's time for all deltas and vegas, over the price's."""
    count = periods + 40
    model = dm.LiborMarketModel(np.full(count, 0.05), np.full(count - 1, 0.2), accrual=0.25)
    swaptions = [
        dm.Swaption(k, periods / 4, n) for n in (1, 2, 5, 7, 10) for k in (0.045, 0.05, 0.055)
    ]

    def per_path(task, paths, **settings):
        job = functools.partial(
            task, model, dm.Portfolio(swaptions), key=0, sampler=dm.Plain(), **settings
        )
        return lambda: seconds(functools.partial(job, paths=paths)) / paths

    sides = {"price": per_path(dm.price, 2**14)}
    for method, paths in METHODS.items():
        sides[method] = per_path(dm.greeks, paths, method=method, central=method != "bump")
    times = best_of(4, sides)
    jax.clear_caches()
    return {method: times[method] / times["price"] for method in METHODS}


def vega_variances(steps: list[int], method: str) -> list[float]:
    settings = {"key": 0, "method": method, "scheme": "euler", "sampler": dm.Plain()}
    runs = (
        dm.greeks(dm.BlackScholes(**MARKET), dm.European(100, 1), max_step=1 / n, **settings)
        for n in steps
    )
    return [float(run.stderr.vol) ** 2 * run.paths for run in runs]


def bump_errors(sizes: np.ndarray, central: bool, keys: int = 32) -> np.ndarray:
    """The relative root-mean-square error of a call's and a digital's delta, for each size."""
    formulae, terms = (dm.analytic.black_scholes, dm.analytic.digital), {"strike": 100, "expiry": 1}
    exact = [jax.grad(lambda market, f=f: f(**market, **terms))(MARKET)["spot"] for f in formulae]
    problem = dm.BlackScholes(**MARKET), [dm.European(**terms), dm.Digital(**terms)]
    run = functools.partial(dm.greeks, *problem, method="bump", central=central, sampler=dm.Plain())
    run = jax.jit(lambda key, size, run=run: run(key=key, bump={"spot": size}).value.spot)
    with warnings.catch_warnings():  # few paths cross a digital's strike under a tiny bump
        warnings.filterwarnings("ignore", "the tail is heavy", dm.DiffmcWarning)
        deltas = np.array([[run(key, size) for key in range(keys)] for size in sizes])
        jax.effects_barrier()
    return np.sqrt(np.mean((deltas / np.array(exact) - 1) ** 2, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/greeks.png"))
    out = parser.parse_args().out
    pin_to_one_core()
    dm.setup()
    page, (cost, variance, error) = figure(1, 3)

    ratios = [costs(periods) for periods in PERIODS]
    for method in METHODS:
        cost.semilogy(PERIODS, [row[method] for row in ratios], "o-", label=method)
    cost.set(xlabel="periods to expiry", ylabel="time over the price's", title="All LIBOR Greeks")

    steps, slopes = [4, 16, 64, 256], {}
    for method in "likelihood_ratio", "adjoint":
        found = vega_variances(steps, method)
        slopes[method] = np.polyfit(np.log(steps[1:]), np.log(found[1:]), 1)[0]
        variance.loglog(steps, found, "o-", label=method)
    variance.set(xlabel="Euler steps", ylabel="variance of a path", title="A call's vega")

    sizes = np.geomspace(1e-3, 30, 14)
    for central, style, name in (True, "-", "central"), (False, "--", "one-sided"):
        for found, payoff in zip(bump_errors(sizes, central).T, ("call", "digital"), strict=True):
            error.loglog(sizes, found, style, label=f"{payoff}, {name}")
    error.set(
        xlabel="bump in a spot of 100", ylabel="relative error", title="Delta on 65,536 paths"
    )

    for panel in cost, variance, error:
        panel.legend(fontsize="small")
    out.parent.mkdir(parents=True, exist_ok=True)
    page.savefig(out, dpi=70)
    rows = [
        [str(n), str(2 * (n + 40)), *map(three_digits, row.values())]
        for n, row in zip(PERIODS, ratios, strict=True)
    ]
    print(machine(), markdown(["Periods", "Greeks", *METHODS], rows), sep="\n")
    print(
        "Variance grows as steps to the power:", {k: round(float(v), 2) for k, v in slopes.items()}
    )


if __name__ == "__main__":
    main()
