"""How running and compiling grow with the paths, steps, rates and products, and with two cores.

With ``--features``: how the time and the memory of fits, exposure and composed models grow.
"""

import argparse
import contextlib
import multiprocessing
import os
import resource
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import diffmc as dm
from diffmc.core.tables import format_table
from experiments.problems import asian_benchmark, heston_benchmark, libor_benchmark
from experiments.timing import best_of, machine, pin_to_one_core, seconds


def swaptions(count: int):
    """With expiries and tenors of up to ten years, as many different ones as will fit."""
    draw = np.random.default_rng(0)
    terms = zip(draw.uniform(0.04, 0.06, count), *draw.integers(1, 41, (2, count)) / 4, strict=True)
    return libor_benchmark()[0], dm.Portfolio([dm.Swaption(*each) for each in terms])


def long_swaption(rates: int):
    """It expires after ten steps whatever the curve's length, so the work grows as the rates."""
    model = dm.LiborMarketModel(np.full(rates + 5, 0.05), np.full(rates + 4, 0.2), accrual=0.1)
    return model, dm.Swaption(0.05, expiry=1, tenor=(rates - 5) / 10)


def asian(steps: int):
    return asian_benchmark()[0], dm.Asian(100, np.arange(1, steps + 1) / steps)


# The smaller size, and from a size to the problem and its keywords.
GROWING = {
    "paths, LIBOR": (2**11, lambda n: (libor_benchmark(), {"paths": n})),
    "steps, Asian": (100, lambda n: (asian(n), {"paths": 2**14})),
    "steps, Heston": (100, lambda n: (heston_benchmark(), {"paths": 2**12, "max_step": 1 / n})),
    "rates, LIBOR": (40, lambda n: (long_swaption(n), {"paths": 2**13})),
    "swaptions": (100, lambda n: (swaptions(n), {"paths": 2**12})),
}
SHARED = {
    "LIBOR price": (dm.price, libor_benchmark, {"paths": 2**16}),
    "LIBOR Greeks": (dm.greeks, libor_benchmark, {"paths": 2**15}),
    "Asian": (dm.price, asian_benchmark, {"paths": 2**20}),
    "Heston": (dm.price, heston_benchmark, {"paths": 2**18, "max_step": 1 / 64}),
}


def dates(count: int, end: float = 1.0) -> np.ndarray:
    return end * np.arange(1, count + 1) / count


def heston() -> dm.Heston:
    return dm.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, 0.03)


def rough(steps: int) -> Callable[[], object]:
    model = dm.RoughBergomi(100, 0.04, 1.9, 0.07, -0.9, 0.03)
    return partial(dm.price, model, dm.European(100, 1), key=0, paths=2**14, max_step=1 / steps)


def assets(count: int) -> Callable[[], object]:
    model, basket = dm.Assets([heston()] * count, 0.5), dm.Basket(100, 1, np.ones(count) / count)
    return partial(dm.price, model, basket, key=0, paths=2**14, max_step=1 / 32)


def leverage(particles: int) -> Callable[[], object]:
    surface = dm.VolGrid([0, 1], [70, 130], [[0.24, 0.18]] * 2)
    return partial(dm.fit_leverage, heston(), surface, key=0, particles=particles)


def swaps_cva(count: int = 40, paths: int = 2**16) -> Callable[[], object]:
    """Ten swaps, whose future values are exact."""
    book = dm.Portfolio([dm.Swap(0.03, 0, n, ("payer", "receiver")[n % 2]) for n in range(1, 11)])
    cva = dm.CVA(book, dates(count, 10), 0.02, 0.4)
    return partial(dm.price, dm.HullWhite(0.03, 0.1, 0.01), cva, key=0, paths=paths)


def option_cva(count: int) -> Callable[[], object]:
    """Its future values are regressed."""
    cva = dm.CVA(dm.European(100, 1), dates(count, 0.99), 0.02, 0.4)
    return partial(dm.price, dm.BlackScholes(100, 0.2, 0.05), cva, key=0)


def bermudan(count: int) -> Callable[[], object]:
    option = dm.Bermudan(dm.European(40, 1, "put"), dates(count))
    return partial(dm.price, dm.BlackScholes(36, 0.2, 0.06), option, key=0)


def chain(quotes: int) -> Callable[[], object]:
    """From a table of calls and puts at ten expiries to a fitted surface."""
    axes = 36 * np.arange(1, 11), np.linspace(-2, 2, quotes // 20), [1, -1]
    days, distance, sign = (x.ravel() for x in np.meshgrid(*axes))
    deviation, kinds = 0.2 * np.sqrt(days / 365), np.where(sign > 0, "call", "put")
    strikes, vols = 100 * np.exp(deviation * distance), 0.2 - 0.03 * np.tanh(deviation * distance)
    terms = {"spot": 100, "strike": strikes, "expiry": days / 365, "vol": vols, "rate": 0.03}
    calls, puts = (dm.analytic.black_scholes(**terms, kind=kind) for kind in ("call", "put"))
    mids, today = np.where(sign > 0, calls, puts), np.datetime64("2026-01-30")
    table = {"expiry": today + days.astype("m8[D]"), "strike": strikes, "kind": kinds}
    table |= {"bid": mids - 0.01, "ask": mids + 0.01}
    return lambda: dm.market.fit_surface(dm.market.Chain(table, today=today))


# The usual size, the larger one, and from a size to the call. Particles come in powers of two.
FEATURES = {
    "steps, RoughBergomi": (128, 1280, rough),
    "models in Assets": (3, 30, assets),
    "particles, fit_leverage": (2**16, 2**19, leverage),
    "dates, CVA of swaps": (40, 400, swaps_cva),
    "paths, CVA of swaps": (2**16, 10 * 2**16, partial(swaps_cva, 40)),
    "dates, CVA of an option": (12, 120, option_cva),
    "dates, Bermudan": (50, 500, bermudan),
    "quotes, Chain and fit_surface": (2000, 20_000, chain),
}


def measured(name: str, size: int, rounds: int) -> tuple[float, float, float]:
    """In a fresh process: the first call's seconds, a warm one's, and the peak megabytes."""
    dm.setup()
    warnings.simplefilter("ignore", dm.DiffmcWarning)
    job = FEATURES[name][2](size)
    first, warm = seconds(job), min(seconds(job) for _ in range(rounds))
    return first, warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def features(words: list[str], rounds: int) -> str:
    """Those whose names hold one of the words, or with none all."""
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, (*sizes, _) in FEATURES.items():
            if words and not any(word in name for word in words):
                continue
            found = [pool.apply(measured, (name, size, rounds)) for size in sizes]
            first, warm, peak = np.transpose(found)
            rows.append(
                [
                    "{:,} → {:,} {}".format(*sizes, name),
                    "{:.3g} → {:.3g}".format(*warm),
                    f"{warm[1] / warm[0]:.1f}",
                    "{:.0f} → {:.0f}".format(*peak),
                    "{:.1f} → {:.1f}".format(*first),
                ]
            )
    return format_table(["size", "warm, s", "ratio", "peak MB", "first call, s"], rows)


def growth(rounds: int) -> str:
    rows = []
    for name, (size, make) in GROWING.items():
        for function in dm.price, dm.greeks:
            sides = {
                n: partial(seconds, partial(function, *problem, key=0, sampler=dm.Plain(), **own))
                for n in (size, 10 * size)
                for problem, own in [make(n)]
            }
            first, warm = best_of(1, sides), best_of(rounds, sides)
            compiling = (f"{first[n] - warm[n]:.1f}" for n in sides)
            ratio = f"{warm[10 * size] / warm[size]:.1f}"
            rows.append([f"{size:,} {name}, {function.__name__}", ratio, *compiling])
    return format_table(["from", "time at ten times", "compile, s", "at ten times"], rows)


def start_on(cores: list[int]) -> None:
    os.sched_setaffinity(0, cores)
    dm.setup()


def shared(name: str) -> tuple[float, float]:
    """The seconds and the price."""
    function, problem, settings = SHARED[name]
    job = partial(function, *problem(), key=0, sampler=dm.Plain(), **settings)
    results = []
    took = seconds(lambda: results.append(job()) or results)
    return took, float(getattr(results[0], "price", results[0]))


def two_cores(rounds: int) -> str:
    cores, context = sorted(os.sched_getaffinity(0)), multiprocessing.get_context("spawn")
    if len(cores) < 2:
        return "This machine has one core."
    rows = []
    with contextlib.ExitStack() as stack:
        first, second, both = (
            stack.enter_context(context.Pool(1, start_on, [own]))
            for own in (cores[:1], cores[1:2], cores[:2])
        )

        def one_round(name: str) -> list[float]:
            apart = [pool.apply_async(shared, [name]) for pool in (first, second)]
            halved = max(job.get()[0] for job in apart) / 2
            return [halved, *first.apply(shared, [name]), *both.apply(shared, [name])]

        # The cases take turns, so that each has a chance of a moment when both cores are quiet.
        runs = [[one_round(name) for name in SHARED] for _ in range(2 * rounds)]
    for name, (apart, alone, price, together, same) in zip(SHARED, np.min(runs, 0), strict=True):
        speeds = (f"{alone / time:.2f}" for time in (together, apart))
        rows.append([name, *speeds, f"{abs(same / price - 1):.0e}"])
    header = ["two cores", "speed over one", "of two separate processes", "gap in the price"]
    return format_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, help="by default 7, or 2 with --features")
    parser.add_argument("--features", nargs="*", metavar="WORD", help="all, or those so named")
    options = parser.parse_args()
    if options.features is not None:
        pin_to_one_core()
        print(machine(), features(options.features, options.rounds or 2), sep="\n\n")
        return
    rounds = options.rounds or 7
    print(machine(), two_cores(rounds), sep="\n\n", end="\n\n", flush=True)
    pin_to_one_core()
    dm.setup()
    print(growth(rounds))


if __name__ == "__main__":
    main()
