"""Time a first price with Greeks in a fresh process, and a small warm call: one core, float64."""

import argparse
import compileall
import json
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import diffmc as dm
from diffmc.core.tables import format_table
from experiments import peers
from experiments.timing import machine, pin_to_one_core, seconds

FIRST_CALL = """
import time
start = time.perf_counter()
import jax
with_jax = time.perf_counter()
import diffmc as dm
from experiments.problems import libor_benchmark
imported = time.perf_counter()
dm.setup(cache={cache!r})
jax.block_until_ready(dm.greeks(*{problem}, key=0, sampler=dm.{sampler}()))
end = time.perf_counter()
print([end - start, end - imported, with_jax - start])
"""
PROBLEMS = {
    "vanilla": "(dm.BlackScholes(100, 0.2, 0.05), dm.European(100, 1))",
    "LIBOR": "libor_benchmark()",
}


def first_calls(rounds: int) -> str:
    def row(name: str, sampler: str, cache: str | None) -> list[str]:
        code = FIRST_CALL.format(problem=PROBLEMS[name], sampler=sampler, cache=cache)
        command = [sys.executable, "-c", code]
        runs = [json.loads(subprocess.check_output(command)) for _ in range(rounds + bool(cache))]
        label = f"{name}, {sampler}{', cached' if cache else ''}"
        return [label, *(f"{figure:.2f}" for figure in min(runs))]

    with tempfile.TemporaryDirectory() as folder:
        cases = [("Plain", None), ("Sobol", None), ("Sobol", folder)]
        rows = [row(name, *case) for name in PROBLEMS for case in cases]
    return format_table(["first Greeks, s", "in all", "after the imports", "import jax"], rows)


def warm_calls() -> str:
    problem = dm.BlackScholes(100, 0.2, 0.05), dm.European(100, 1)
    jobs = {"QuantLib price": partial(peers.quantlib_european, *problem, 1024)}
    for function in dm.price, dm.greeks:
        for sampler in dm.Plain(), dm.Sobol():
            name = f"{function.__name__}, {type(sampler).__name__}"
            jobs[name] = partial(function, *problem, key=0, paths=1024, sampler=sampler)
    times = {name: [] for name in jobs}
    for _ in range(20):
        for name, job in jobs.items():
            times[name] += [1e3 * seconds(job) for _ in range(50)]
    rows = [[name, f"{statistics.median(each):.2f}"] for name, each in times.items()]
    return format_table(["1,024 paths of a call", "median ms"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    compileall.compile_dir(dm.__path__[0], quiet=1)  # as pip does when it installs
    pin_to_one_core()
    dm.setup()
    print(machine(), first_calls(rounds), warm_calls(), sep="\n\n")


if __name__ == "__main__":
    main()
