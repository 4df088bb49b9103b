"""Time diffmc against scalar C and QuantLib: one core, float64, plain sampling."""

import argparse
from functools import partial

import numpy as np

import diffmc as dm
from diffmc.core.tables import format_table
from experiments import peers
from experiments.problems import libor_benchmark
from experiments.timing import best_of, machine, pin_to_one_core, seconds


def per_path(job, paths):
    return lambda: seconds(partial(job, paths=paths)) / paths


def compare(name, peer_name, peer, problem, paths, rounds, **settings):
    """The table's rows for one problem: the peer's price, then our price and our Greeks."""
    sides = {
        task.__name__: per_path(
            partial(task, *problem, key=0, sampler=dm.Plain(), **settings), paths
        )
        for task in (dm.price, dm.greeks)
    }
    first = {task: measure() for task, measure in sides.items()}
    warm = best_of(rounds, {"peer": peer} | sides)
    rows = [[f"{name}: {peer_name} price", f"{1e6 * warm['peer']:.3f}", "", "", "", ""]]
    for task in sides:
        ratios = warm[task] / warm["peer"], warm["peer"] / warm[task], warm[task] / warm["price"]
        compiling = (first[task] - warm[task]) * paths
        cells = [f"{1e6 * warm[task]:.3f}", *(f"{r:.2f}" for r in ratios), f"{compiling:.1f}"]
        rows.append([f"{name}: diffmc {task}", *cells])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    pin_to_one_core()
    dm.setup()

    asian = dm.BlackScholes(100, 0.2, 0.05), dm.Asian(100, np.arange(1, 65) / 72)
    heston = dm.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03), dm.European(100, 1)
    asian_peer = per_path(partial(peers.quantlib_asian, *asian), 2**15)
    heston_peer = per_path(partial(peers.quantlib_heston, *heston, steps=64), 2**15)
    rows = [
        *compare("LIBOR", "scalar C", peers.scalar_c(), libor_benchmark(), 2**15, rounds),
        *compare("Asian, 64 dates", "QuantLib", asian_peer, asian, 2**19, rounds),
        *compare(
            "Heston, 64 steps", "QuantLib", heston_peer, heston, 2**17, rounds, max_step=1 / 64
        ),
    ]
    header = ["", "µs a path", "time / peer", "peer / time", "time / price", "compile, s"]
    print(machine(), format_table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
