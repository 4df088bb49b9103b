"""Price the LIBOR benchmark of Giles and Glasserman, with all its deltas and vegas."""

import argparse
import time

import jax

import diffmc as dm
from experiments.problems import libor_benchmark


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=2**20)
    parser.add_argument("--key", type=int, default=0)
    options = parser.parse_args()

    dm.setup()
    model, portfolio = libor_benchmark()
    print("15 swaptions on 80 forwards. Deltas are forwards[i] and vegas are vols[i].", flush=True)
    start = time.perf_counter()
    risk = dm.greeks(model, portfolio, key=options.key, paths=options.paths)
    elapsed = time.perf_counter() - start
    print(risk, end="\n\n")
    print(f"Price (the reference is 47.641 ± 0.004):\n{risk.price}")
    print(f"{elapsed:.1f} s on {len(jax.devices())} core(s), compilation included")


if __name__ == "__main__":
    main()
