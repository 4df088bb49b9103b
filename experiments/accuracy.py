"""True error against time for an arithmetic Asian on 64 dates, on one core, fits included."""

import argparse
import functools
import time
from pathlib import Path

import jax
import numpy as np

import diffmc as dm
from experiments import peers
from experiments.problems import asian_benchmark
from experiments.style import figure, markdown, three_digits
from experiments.timing import machine, pin_to_one_core, seconds

GOAL = 1e-5


def contenders(model, option) -> dict:
    """Each takes a key and a number of paths, and returns a price."""

    def ours(key, paths, **settings):
        return float(dm.price(model, option, key=key, paths=paths, **settings))

    def quantlib(key, paths):
        best = {"brownianBridge": True, "controlVariate": True, "seed": key + 1}
        return peers.quantlib_asian(model, option, paths - 1, "lowdiscrepancy", **best)

    return {
        "Plain": functools.partial(ours, sampler=dm.Plain()),
        "GHS with strata": functools.partial(ours, sampler=dm.GHS(stratify="eigenvector")),
        "Sobol": ours,
        "Sobol with a twin": functools.partial(ours, controls=dm.Twin()),
        "Auto": functools.partial(ours, sampler=dm.Auto()),
        "QuantLib": quantlib,
    }


def curve(price, truth: float, keys: int, longest: float) -> list[tuple[int, float, float]]:
    """Paths, warm time and root-mean-square relative error, until the goal or the time limit."""
    points, paths = [], 2**12
    while not points or (points[-1][2] > GOAL and points[-1][1] < longest):
        errors, times = [], []
        for key in range(keys):
            start = time.perf_counter()
            errors.append(price(key, paths) / truth - 1)
            times.append(time.perf_counter() - start)
        points.append((paths, min(times), float(np.sqrt(np.mean(np.square(errors))))))
        paths *= 2 if points[-1][2] < 8 * GOAL else 4
    return points


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=16)
    parser.add_argument("--out", type=Path, default=Path("build/error_against_time.png"))
    options = parser.parse_args()
    pin_to_one_core()
    dm.setup()
    model, option = asian_benchmark()
    to_tolerance = functools.partial(dm.price, model, option, key=0, sampler=dm.Auto(), rtol=GOAL)
    cold, warm = seconds(to_tolerance), min(seconds(to_tolerance) for _ in range(5))
    reference = dm.price(
        model, option, key=2**40, sampler=dm.Auto(), controls=dm.Twin(), paths=2**23
    )

    page, axes = figure()
    rows = []
    for name, price in contenders(model, option).items():
        # QuantLib's points are not scrambled: its seed changes only the later dimensions.
        keys, longest = (3, 10.0) if name == "QuantLib" else (options.keys, 0.15)
        points = curve(price, float(reference), keys, longest)
        axes.loglog(*np.transpose(points)[1:], "o-", label=name, markersize=4)
        paths, took, error = points[-1]
        rows.append([name, f"{paths:,}", three_digits(1e3 * took), f"{error:.1e}"])
        jax.clear_caches()
    axes.axhline(GOAL, color="grey", linewidth=0.8)
    axes.set(xlabel="seconds", ylabel="relative error", title="Arithmetic Asian, 64 dates")
    page.legend(loc="outside right center", fontsize="small")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    page.savefig(options.out)

    print(machine(), f"Reference: {float(reference):.8f} ± {float(reference.stderr):.0e}", sep="\n")
    print(markdown(["", "Paths", "ms", "Relative error"], rows))
    print(f"Auto with rtol={GOAL:g}: {1e3 * warm:.0f} ms warm, {cold:.1f} s in a fresh process")


if __name__ == "__main__":
    main()
