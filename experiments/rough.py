"""SABR and rough Bergomi: their prices and Greeks beside references, and rough Bergomi's speed.

All is on one core. The NumPy hybrid scheme gets the number of paths at a time that suits it best.
"""

import argparse
import functools
import json
from pathlib import Path

import jax
import numpy as np

import diffmc as dm
from experiments.rough_peers import SabrEquation, hybrid_spots
from experiments.style import markdown
from experiments.timing import best_of, machine, pin_to_one_core, seconds

SABR = ("forward", "alpha", "beta", "nu", "rho")
BERGOMI = ("spot", "xi0", "eta", "hurst", "rho", "rate")
WILD = (0.055225, 1.9, 0.07, -0.9)
SET_II = (0.07, 0.4, 0.5, 0.8, -0.6)


def against_references(folder: Path, paths: int) -> None:
    """Calls come from puts, by parity, which both schemes keep exactly."""
    table = []
    for name, kind, fields in [
        ("sabr", dm.SABR, SABR),
        ("rough_bergomi", dm.RoughBergomi, BERGOMI),
    ]:
        for row in json.loads((folder / f"{name}.json").read_text())["cases"]:
            point, strike, call = [row[x] for x in fields], row["strike"], row["check"]
            put = dm.European(strike, row["maturity"], "put", smooth=kind is dm.RoughBergomi)
            found = dm.price(kind(*point), put, key=0, paths=paths)
            miss = (found.value + point[0] - strike) / call - 1
            case = f"{kind.__name__}{tuple(point)}"
            table.append([case, f"{strike:.4g}", f"{miss:+.2%} ± {found.stderr / call:.2%}"])
    print(markdown(["Model", "Strike", "Miss at default steps"], table))


def sabr_greeks(paths: int) -> None:
    equation = SabrEquation(*SET_II[:4], expiry=10, points=80)
    wanted = equation.risks(equation.puts(SET_II[:1]), *SET_II)[1:, 0]
    risk = dm.greeks(dm.SABR(*SET_II), dm.European(SET_II[0], 10, "put"), key=0, paths=paths)
    rows = zip(SABR, *map(jax.tree.leaves, (risk.value, risk.stderr)), wanted, strict=False)
    table = [[name, f"{x:.4f} ± {error:.4f}", f"{exact:.4f}"] for name, x, error, exact in rows]
    print(markdown(["Set II's put, in", "Adjoint", "Finite differences"], table))


def step_bias(paths: int) -> None:
    model, table = dm.RoughBergomi(1, *WILD, 0), []
    terms = [(0.7, "put"), (1, "put"), (1.2, "call")]
    options = [dm.European(strike, 1, kind, smooth=True) for strike, kind in terms]
    for steps in (32, 128, 1024):
        found = dm.price(model, options, key=0, paths=paths, max_step=1 / steps)
        cells = (f"{x:.5f} ± {e:.5f}" for x, e in zip(found.value, found.stderr, strict=True))
        table.append([str(steps), *cells])
    print(markdown(["Steps", *(f"A {kind} at {strike}" for strike, kind in terms)], table))


def speed(rounds: int) -> None:
    model, random, work = dm.RoughBergomi(1, *WILD, 0), np.random.default_rng(0), 2**23

    def ours(steps: int) -> object:
        settings = {"paths": work // steps, "max_step": 1 / steps, "sampler": dm.Plain()}
        return dm.price(model, dm.European(1, 1), key=0, **settings)

    def theirs(width: int) -> object:
        ends = (hybrid_spots(random, width, 256, 1, *WILD) for _ in range(work // 256 // width))
        return np.mean([np.maximum(x - 1, 0).mean() for x in ends])

    def two_normals() -> object:
        """As many normals, and next to no model."""
        settings = {"paths": work // 256, "max_step": 1 / 512, "sampler": dm.Plain()}
        return dm.price(dm.BlackScholes(1, 0.2, 0), dm.European(1, 1), key=0, **settings)

    jobs = {f"diffmc, {n} steps": functools.partial(ours, n) for n in (64, 256, 1024, 4096)}
    jobs |= {f"NumPy, {n} paths at a time": functools.partial(theirs, n) for n in (64, 256, 4096)}
    jobs["Two steps of Black-Scholes"] = two_normals
    best = best_of(rounds, {name: functools.partial(seconds, job) for name, job in jobs.items()})
    table = [[name, f"{1e9 * time / work:.1f}"] for name, time in best.items()]
    print(markdown(["", "Nanoseconds for a path's step"], table))
    peer = min(time for name, time in best.items() if name.startswith("NumPy"))
    print(f"At 256 steps, {peer / best['diffmc, 256 steps']:.1f} times NumPy's paths a second")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--references", type=Path, help="the folder of reference prices")
    parser.add_argument("--paths", type=int, default=2**18)
    parser.add_argument("--rounds", type=int, default=5, help="of timing; the first compiles")
    parser.add_argument("--only", choices=["accuracy", "speed"])
    arguments = parser.parse_args()
    pin_to_one_core()
    dm.setup()
    print(machine())
    if arguments.only != "speed":
        if arguments.references:
            against_references(arguments.references, arguments.paths)
        sabr_greeks(arguments.paths)
        step_bias(arguments.paths)
    if arguments.only != "accuracy":
        speed(arguments.rounds)


if __name__ == "__main__":
    main()
