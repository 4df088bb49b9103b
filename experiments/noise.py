"""How noisy Greeks are for their time, beside an earlier commit with the same keywords.

The measure is the variance over keys times the warm time of a call, any fit included. Each side
runs in a process of its own, on one core.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import diffmc as dm
from experiments.style import markdown, three_digits
from experiments.timing import extract_package, machine, pin_to_one_core

# From a key to some figures by name, each with its standard error.
Figures = Callable[[int], dict[str, tuple[Any, Any]]]


def first(x: Any) -> float:
    return float(np.ravel(x)[0])


def price(*problem: Any, **settings: Any) -> Figures:
    def figures(key: int) -> dict[str, tuple[Any, Any]]:
        found = dm.price(*problem, key=key, **settings)
        return {"price": (found.value, found.stderr)}

    return figures


def greeks(*problem: Any, names: dict[str, str], **settings: Any) -> Figures:
    def figures(key: int) -> dict[str, tuple[Any, Any]]:
        found = dm.greeks(*problem, key=key, **settings)
        return {k: (getattr(found.value, f), getattr(found.stderr, f)) for k, f in names.items()}

    return figures


def gamma(*problem: Any, wrt: str, **settings: Any) -> Figures:
    def figures(key: int) -> dict[str, tuple[Any, Any]]:
        found = dm.hessian(*problem, wrt=wrt, key=key, **settings)
        return {"gamma": (found.value, found.stderr)}

    return figures


def by_auto(*problem: Any, wrt: str = "spot") -> list[Figures]:
    settings = {"sampler": dm.Auto(greeks=True), "paths": 2**14}
    jobs = price, partial(greeks, names={"delta": "spot"}), partial(gamma, wrt=wrt)
    return [job(*problem, **settings) for job in jobs]


def note(model: dm.BlackScholes, **terms: Any) -> list[Figures]:
    product = dm.Autocallable(100, np.arange(1, 13) / 4, 0.02, knock_in=0.6, **terms)
    return [greeks(model, product, names={"delta": "spot", "vega": "vol"})]


def assets(count: int) -> dm.BlackScholes:
    return dm.BlackScholes(np.full(count, 100), np.linspace(0.2, 0.35, count), 0.03, 0, 0.5)


def variance_risk(*problem: Any) -> list[Figures]:
    return [greeks(*problem, names={"v0": "v0", "vol of vol": "vol_of_vol"})]


FITTED = 100, 0.03, 0.8, 0.05, 0.9, -0.7, 0.01  # Heston's numbers, whose variance reaches zero
CASES: dict[str, Callable[[], list[Figures]]] = {
    "Asian": lambda: by_auto(dm.BlackScholes(100, 0.4, 0.1), dm.Asian(100, np.arange(1, 51) / 50)),
    "Basket": lambda: by_auto(assets(5), dm.Basket(100, 1, np.full(5, 0.2)), wrt="spot[0]"),
    "Heston": lambda: variance_risk(dm.Heston(*FITTED), dm.European(100, 1)),
    "Heston, Asian": lambda: variance_risk(dm.Heston(*FITTED), dm.Asian(100, np.arange(1, 5) / 4)),
    "Bates": lambda: variance_risk(dm.Bates(*FITTED, 0.5, -0.1, 0.15), dm.European(100, 1)),
    "Autocallable": lambda: note(dm.BlackScholes(100, 0.25, 0.03)),
    "Autocallable with a coupon barrier": lambda: note(
        dm.BlackScholes(100, 0.25, 0.03), coupon_barrier=0.7
    ),
    "Autocallable on three": lambda: note(assets(3)),
}


def measured(figures: Figures, keys: int) -> dict[str, dict[str, float]]:
    figures(keys)  # compiles
    start = time.process_time()
    runs = [{k: list(map(first, x)) for k, x in figures(key).items()} for key in range(keys)]
    seconds = (time.process_time() - start) / keys

    def summary(name: str) -> dict[str, float]:
        values, errors = np.array([run[name] for run in runs]).T
        covered = np.mean(abs(values - values.mean()) < 2.1 * errors)  # Student's t, at 16 to 32
        spread = values.std(ddof=1)
        return {"mean": values.mean(), "spread": spread, "seconds": seconds, "covered": covered}

    return {name: summary(name) for name in runs[0]}


def side(package: Path, name: str, keys: int) -> dict[str, dict[str, float]]:
    """With the ``diffmc`` in that folder."""
    command = [sys.executable, "-m", "experiments.noise", "--child", name, "--keys", str(keys)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    return json.loads(subprocess.check_output(command, cwd=package, env=environment))


def row(label: str, old: dict[str, float], new: dict[str, float], keys: int) -> list[str]:
    gain = old["spread"] ** 2 * old["seconds"] / (new["spread"] ** 2 * new["seconds"])
    gap = (new["mean"] - old["mean"]) / np.hypot(old["spread"], new["spread"]) * keys**0.5
    spreads = (f"{x['spread']:.1e}" for x in (old, new))
    times = three_digits(new["seconds"] / old["seconds"]), three_digits(gain)
    return [label, *spreads, *times, f"{gap:+.1f}", f"{100 * new['covered']:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="43a2baf", help="a commit")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--keys", type=int, default=300)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    pin_to_one_core()
    dm.setup()
    if options.child:
        warnings.simplefilter("default", dm.DiffmcWarning)
        each = [measured(figures, options.keys) for figures in CASES[options.child]()]
        print(json.dumps({name: x for found in each for name, x in found.items()}))
        return
    root, rows = Path(__file__).parents[1], []
    with tempfile.TemporaryDirectory() as earlier:
        extract_package(options.against, earlier)
        for name in options.only:
            old, new = (side(Path(folder), name, options.keys) for folder in (earlier, root))
            rows += [row(f"{name}, {k}", old[k], new[k], options.keys) for k in new]
    header = [
        "",
        "Baseline's error",
        "Error",
        "Time / baseline's",
        "Gain",
        "Means apart, in errors",
    ]
    print(machine(), markdown([*header, "Covered, %"], rows), sep="\n")


if __name__ == "__main__":
    main()
