"""How running and compiling grow with the paths, steps, rates and products, and with two cores."""

import argparse
import contextlib
import multiprocessing
import os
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
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    print(machine(), two_cores(rounds), sep="\n\n", end="\n\n", flush=True)
    pin_to_one_core()
    dm.setup()
    print(growth(rounds))


if __name__ == "__main__":
    main()
