"""Peak memory of a million paths of 252 steps with Greeks. Each case gets a fresh process."""

import multiprocessing
import resource
import sys

import jax
import numpy as np

import diffmc as dm
from diffmc.core.tables import format_table
from experiments.timing import machine


def peak_megabytes(name: str, route: str, paths: int) -> float:
    dm.setup()
    if name == "Heston":
        model = dm.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, 0.03)
    else:
        model = dm.BlackScholes(100, 0.2, 0.05)
    option = dm.Asian(100, np.arange(1, 253) / 252)
    settings = {"key": 0, "paths": paths, "max_step": 1 / 252}
    if route == "greeks":
        result = dm.greeks(model, option, **settings)
    else:
        result = jax.grad(lambda m: dm.price(m, option, **settings).value)(model)
    jax.block_until_ready(result)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    sizes, rows = (2**14, 2**20), []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in "Black-Scholes", "Heston":
            for route in "greeks", "jax.grad":
                peaks = [pool.apply(peak_megabytes, (name, route, paths)) for paths in sizes]
                rows.append([f"{name}, {route}", *(f"{peak:.0f}" for peak in peaks)])
    print(machine(), format_table(["peak MB", *(f"{n:,} paths" for n in sizes)], rows), sep="\n")


if __name__ == "__main__":
    main()
