"""Time this checkout against an earlier commit: one core, float64, the two sides alternating."""

import argparse
import compileall
import contextlib
import multiprocessing
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from multiprocessing.pool import Pool
from pathlib import Path

from experiments.timing import best_of, extract_package, machine, pin_to_one_core, seconds

ROOT = Path(__file__).resolve().parents[1]
WARM = (
    "LIBOR price",
    "LIBOR Greeks",
    "Asian",
    "Heston",
    "Heston Greeks",
    "Heston Greeks, 100 steps",
    "Heston Greeks, 1,000 steps",
    "Asian to 1e-5",
)
FIRST = "vanilla Greeks", "Heston Asian Greeks", "Auto", "mlmc"


def jobs() -> dict[str, Callable[[], object]]:
    """Imported late, since each process takes diffmc from its own side."""
    import diffmc as dm
    from experiments.problems import asian_benchmark, heston_benchmark, libor_benchmark

    dm.setup()
    libor, asian, heston = libor_benchmark(), asian_benchmark(), heston_benchmark()
    price, greeks = (partial(f, key=0, sampler=dm.Plain()) for f in (dm.price, dm.greeks))
    quarterly, lookback = dm.Asian(100, [0.25, 0.5, 0.75, 1]), dm.Lookback(None, 1)
    return {
        "LIBOR price": partial(price, *libor, paths=2**15),
        "LIBOR Greeks": partial(greeks, *libor, paths=2**15),
        "Asian": partial(price, *asian, paths=2**19),
        "Heston": partial(price, *heston, paths=2**17, max_step=1 / 64),
        "Heston Greeks": partial(greeks, *heston, paths=2**17, max_step=1 / 64),
        "Heston Greeks, 100 steps": partial(greeks, *heston, paths=2**13, max_step=1 / 100),
        "Heston Greeks, 1,000 steps": partial(greeks, *heston, paths=2**13, max_step=1 / 1000),
        "Asian to 1e-5": partial(price, *asian, sampler=dm.Auto(), rtol=1e-5),
        "vanilla Greeks": partial(dm.greeks, asian[0], heston[1], key=0),
        "Heston Asian Greeks": partial(dm.greeks, heston[0], quarterly, key=0),
        "Auto": partial(price, *asian, sampler=dm.Auto()),
        "mlmc": partial(dm.mlmc, heston[0], lookback, key=0, tol=0.02),
    }


def timed(name: str) -> float:
    return seconds(jobs()[name])


def take_from(folder: Path) -> None:
    sys.path.insert(0, str(folder))


def worker(folder: Path) -> Pool:
    return multiprocessing.get_context("spawn").Pool(1, take_from, [folder])


def first_call(folder: Path, name: str) -> float:
    with worker(folder) as fresh:
        return fresh.apply(timed, [name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--first-rounds", type=int, default=2, help="of the first calls")
    parser.add_argument("--only", nargs="+", choices=WARM + FIRST, default=WARM + FIRST)
    options = parser.parse_args()
    pin_to_one_core()
    print(machine(), f"{'Seconds':38}{options.commit:>9}{'now':>9}{'ratio':>7}", sep="\n")
    with tempfile.TemporaryDirectory() as earlier, contextlib.ExitStack() as stack:
        extract_package(options.commit, earlier)
        folders = {"then": Path(earlier), "now": ROOT}
        for folder in folders.values():
            compileall.compile_dir(folder / "diffmc", quiet=1)  # as pip does when it installs
        kept = {side: stack.enter_context(worker(folder)) for side, folder in folders.items()}
        for name in options.only:
            if name in WARM:
                sides = {side: partial(pool.apply, timed, [name]) for side, pool in kept.items()}
                then, now = best_of(1 + options.rounds, sides).values()
            else:
                sides = {side: partial(first_call, at, name) for side, at in folders.items()}
                then, now = best_of(options.first_rounds, sides).values()
            label = name if name in WARM else f"first call: {name}"
            print(f"{label:38}{then:9.3f}{now:9.3f}{now / then:7.2f}", flush=True)


if __name__ == "__main__":
    main()
