"""Time diffmc against scalar C, QuantLib and FinancePy: one core, float64."""

import argparse
from functools import partial

import jax
import jax.numpy as jnp

import diffmc as dm
from diffmc.core.tables import format_table
from experiments import peers
from experiments.problems import asian_benchmark, heston_benchmark, libor_benchmark
from experiments.timing import best_of, machine, pin_to_one_core, seconds


def per_path(job, paths):
    return lambda: seconds(partial(job, paths=paths)) / paths


def compare(name, others, problem, paths, rounds, **settings):
    """The table's rows for one problem: the peers' prices, then ours against each."""
    jobs = {
        "price": partial(dm.price, sampler=dm.Plain()),
        "greeks": partial(dm.greeks, sampler=dm.Plain()),
        "price, Sobol": partial(dm.price, sampler=dm.Sobol()),
    }
    sides = {
        task: per_path(partial(job, *problem, key=0, **settings), paths)
        for task, job in jobs.items()
    }
    first = {task: measure() for task, measure in sides.items()}
    warm = best_of(rounds, others | sides)
    rows = [[f"{name}: {peer} price", f"{1e6 * warm[peer]:.3f}", "", "", "", ""] for peer in others]
    for task in sides:
        slower = ", ".join(f"{warm[task] / warm[peer]:.2f}" for peer in others)
        faster = ", ".join(f"{warm[peer] / warm[task]:.1f}" for peer in others)
        own, compiling = warm[task] / warm["price"], (first[task] - warm[task]) * paths
        cells = [f"{1e6 * warm[task]:.3f}", slower, faster, f"{own:.2f}", f"{compiling:.1f}"]
        rows.append([f"{name}: diffmc {task}", *cells])
    return rows


def elastic(x, time, params):
    return params["vol"] * jnp.sqrt(100 * abs(x))


def by_hand(steps: int, chunk: int = 4096):
    """The same Milstein scheme as a plain scan, in chunks that fit the cache."""

    @partial(jax.jit, static_argnames="paths")
    def price(key, paths):
        def step(x, z):
            b, slope = jax.jvp(lambda x: elastic(x, 0, {"vol": 0.2}), (x,), (jnp.ones(chunk),))
            return x + 0.05 * x / steps + b * z / steps**0.5 + b * slope * (z * z - 1) / (
                2 * steps
            ), None

        def mean(key):
            final = jax.lax.scan(
                step, jnp.full(chunk, 100.0), jax.random.normal(key, (steps, chunk))
            )[0]
            return jnp.maximum(final - 100, 0).mean()

        return jnp.exp(-0.05) * jax.lax.map(mean, jax.random.split(key, paths // chunk)).mean()

    return partial(price, jax.random.key(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    pin_to_one_core()
    dm.setup()

    asian, (libor, swaptions), c = asian_benchmark(), libor_benchmark(), peers.scalar_c()
    hjm = dm.HJM(libor.forwards, libor.vols, libor.accrual)
    c_steps = {"max_step": 0.25}  # they bias HJM's price, and naming them accepts that
    heston = heston_benchmark()
    asian_peers = {"QuantLib": per_path(partial(peers.quantlib_asian, *asian), 2**14)}
    heston_peers = {
        "QuantLib": per_path(partial(peers.quantlib_heston, *heston, steps=64), 2**14),
        "FinancePy": peers.financepy_heston(*heston, paths=2**14, steps=64),
    }
    sde = dm.SDE(lambda x, time, _: 0.05 * x, elastic, 100, {"vol": 0.2}, rate=0.05), heston[1]
    scan, milstein = per_path(by_hand(64), 2**17), {"max_step": 1 / 64, "scheme": "milstein"}
    rows = [
        *compare("LIBOR", {"scalar C": c}, (libor, swaptions), 2**15, rounds),
        *compare("HJM, same size", {"LIBOR C": c}, (hjm, swaptions), 2**15, rounds, **c_steps),
        *compare("Asian, 64 dates", asian_peers, asian, 2**19, rounds),
        *compare("Heston, 64 steps", heston_peers, heston, 2**17, rounds, max_step=1 / 64),
        *compare("SDE, 64 steps", {"a scan's": scan}, sde, 2**17, rounds, **milstein),
    ]
    header = ["", "µs a path", "time / peer", "peer / time", "time / price", "compile, s"]
    print(machine(), format_table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
