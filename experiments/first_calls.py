"""What whole jobs cost in tracing and compiling, as dates and sizes change. One core, float64.

Each job runs twice in a fresh process. What the first round takes beyond the second is its cost,
and that is counted in first calls: over the same cost of the job's own first call.
"""

import argparse
import contextlib
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import diffmc as dm
from diffmc.core.tables import format_table
from experiments.timing import machine, pin_to_one_core

Calls = Iterator[Callable[[], Any]]


def curve(elapsed: float = 0.0) -> dm.Curve:
    return dm.Curve(np.array([1.1, 2, 5, 10]) - elapsed, [0.02, 0.025, 0.03, 0.032])


def black_scholes() -> dm.BlackScholes:
    return dm.BlackScholes(100, 0.2, curve())


def heston(elapsed: float = 0.0, v0: float = 0.04) -> dm.Heston:
    return dm.Heston(100, v0, 1.5, 0.04, 0.3, -0.7, curve(elapsed))


def options(count: int) -> list[dm.European]:
    """Out of the money, on twelve expiries."""
    random = np.random.default_rng(0)
    expiries = random.integers(1, 13, count) / 6
    strikes = 100 * np.exp(0.2 * np.sqrt(expiries) * random.uniform(-1.5, 1.5, count))
    kinds = np.where(strikes > 100, "call", "put")
    return list(map(dm.European, strikes, expiries, kinds))


def expiries() -> Calls:
    for expiry in np.linspace(0.1, 5, 100):
        yield partial(dm.price, black_scholes(), dm.European(100, expiry), key=0)


def path_counts() -> Calls:
    for paths in np.geomspace(1e3, 1e6, 40).round():
        yield partial(dm.price, black_scholes(), dm.European(100, 1), key=0, paths=paths)


def rolled_asian(fixings: int) -> Calls:
    """Over a year of 252 days."""
    days = np.linspace(0, 252, fixings + 1)[1:].round()
    for today in range(250):
        ahead = days[days > today] - today
        option = dm.Asian(100, ahead / 252, past=np.full(fixings - len(ahead), 100.0))
        yield partial(dm.greeks, heston(today / 252), option, key=0, paths=2048)


def shrinking_list() -> Calls:
    for count in range(96, 66, -1):
        yield partial(dm.price, heston(), options(96)[:count], key=0, paths=8192)


def lost_quotes(count: int, **settings: Any) -> Calls:
    quoted, free = options(count), ["v0", "kappa", "theta", "vol_of_vol", "rho"]
    vols = [0.2 - 0.15 * np.log(float(option.strike) / 100) for option in quoted]
    fit = partial(dm.calibrate, heston(v0=0.06), free=free, quoted_as="black", **settings)
    for kept in range(count, count - 10, -1):
        yield partial(fit, quoted[:kept], vols[:kept])


def trades(count: int) -> Iterator[Any]:
    """Of six kinds, which end within two years and have monthly or quarterly dates until then."""
    random = np.random.default_rng(0)
    for i in range(count):
        strike, end = random.uniform(90, 110), random.integers(30, 730) / 365
        monthly, quarterly = (np.arange(end, 1e-9, -gap / 365)[::-1] for gap in (30, 91))
        yield [
            partial(dm.European, strike, end),
            partial(dm.Digital, strike, end),
            partial(dm.Asian, strike, monthly),
            partial(dm.Barrier, strike, end, 80, "down-and-out"),
            partial(dm.Lookback, strike, end, monitoring=monthly),
            partial(dm.Autocallable, 100, quarterly, 0.02, knock_in=0.7),
        ][i % 6]()


def book_one_by_one() -> Calls:
    for trade in trades(200):
        yield partial(dm.greeks, black_scholes(), trade, key=0)


def book_as_a_list() -> Calls:
    yield partial(dm.greeks, black_scholes(), list(trades(200)), key=0)


def many_programs() -> Calls:
    for dim in range(1, 1001):
        yield partial(dm.expectation, lambda z: z.sum(), dim, key=0, paths=64, sampler=dm.Plain())


JOBS: dict[str, Callable[[], Calls]] = {
    "100 expiries": expiries,
    "40 path counts": path_counts,
    "Asian, monthly": partial(rolled_asian, 12),
    "Asian, weekly": partial(rolled_asian, 52),
    "Asian, daily": partial(rolled_asian, 252),
    "shrinking list": shrinking_list,
    "quotes by formula": partial(lost_quotes, 555, pricer="closed_form"),
    "quotes by simulation": partial(lost_quotes, 60, key=0, paths=4096),
    "book, one by one": book_one_by_one,
    "book, as a list": book_as_a_list,
}


def _times(calls: Calls) -> Iterator[float]:
    """Making the inputs counts too."""
    start = time.process_time()
    for call in calls:
        jax.block_until_ready(call())
        start, before = time.process_time(), start
        yield start - before


def _memory() -> tuple[int, int]:
    """The peak in MB, and the memory maps where Linux shows them."""
    maps = 0
    with contextlib.suppress(OSError):
        maps = Path("/proc/self/maps").read_text().count("\n")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024, maps


def _row(name: str) -> list[str]:
    cold, warm = (np.array(list(_times(JOBS[name]()))) for _ in range(2))
    cost = cold - warm
    figures = cold[0], cold.sum(), warm.sum(), cost.sum() / cost[0]
    return [name, *(f"{x:.1f}" for x in figures), *(f"{x:,}" for x in _memory())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(JOBS), default=list(JOBS))
    parser.add_argument("--programs", action="store_true", help="compile 1,000 programs instead")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    pin_to_one_core()
    dm.setup()
    warnings.simplefilter("ignore", dm.DiffmcWarning)  # short runs have doubts of their own
    if arguments.child:
        print(json.dumps(_row(arguments.child)))
    elif arguments.programs:
        for count, _ in enumerate(_times(many_programs()), 1):
            if count % 100 == 0:
                print("{:,} programs: {:,} MB, {:,} maps".format(count, *_memory()), flush=True)
    else:
        command = [sys.executable, "-m", "experiments.first_calls", "--child"]
        rows = [json.loads(subprocess.check_output([*command, name])) for name in arguments.only]
        header = ["", "first call, s", "cold, s", "warm, s", "first calls", "peak, MB", "maps"]
        print(machine(), format_table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
