"""Stochastic-local vol on one core: how well and how soon it is fitted, and its paths a second.

A miss is the model's implied vol less the surface's, out to two standard deviations either side.
A chain is a file and its date, such as the SPX options of 24 January 2011.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

import diffmc as dm
from diffmc.core.curve import accumulated
from experiments import peers
from experiments.style import markdown
from experiments.timing import best_of, machine, pin_to_one_core, seconds

Vol = Callable[[np.ndarray, np.ndarray], np.ndarray]

DEVIATIONS = np.linspace(-2, 2, 9)
EXPIRIES = np.array([0.25, 0.5, 1])
STEPS = 64


def forwards(model, times: np.ndarray) -> np.ndarray:
    growth = accumulated(model.rate, times) - accumulated(model.dividend, times)
    return np.asarray(model.spot * np.exp(growth))


def flat_surface(vol: float, expiry: float) -> dm.ImpliedSurface:
    return dm.ImpliedSurface([expiry], [90, 100, 110], np.full((1, 3), vol))


def heston_vols(model: dm.Heston, times: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    forward = forwards(model, times)
    terms = {"strike": strikes, "expiry": times, "kind": np.where(strikes < forward, "put", "call")}
    variance = {
        name: getattr(model, name) for name in ("v0", "kappa", "theta", "vol_of_vol", "rho")
    }
    prices = dm.analytic.heston(spot=forward, rate=0, **variance, **terms)
    return np.asarray(dm.analytic.implied_vol(price=prices, forward=forward, **terms))


def heston_surface(model: dm.Heston, expiry: float) -> dm.ImpliedSurface:
    times = np.repeat(expiry * (np.arange(1, 13) / 12) ** 2, 21)
    strikes = model.spot * np.exp(np.sqrt(model.v0 * times) * np.tile(np.linspace(-4.2, 2, 21), 12))
    return dm.ImpliedSurface(times, np.asarray(strikes), heston_vols(model, times, strikes))


def misses_of(spots: np.ndarray, forward: np.ndarray, vol: Vol, times: np.ndarray) -> np.ndarray:
    """``spots`` has a row for each time. A strike's standard deviation is that of its own vol."""
    forward, times = forward[:, None], times[:, None]
    strikes = forward + 0 * DEVIATIONS
    for _ in range(6):
        strikes = np.sqrt(strikes * forward * np.exp(DEVIATIONS * vol(times, strikes) * times**0.5))
    signs = np.where(DEVIATIONS < 0, -1, 1)
    prices = [
        [(sign * (row - k)).clip(0).mean() for sign, k in zip(signs, own, strict=True)]
        for row, own in zip(spots, strikes, strict=True)
    ]
    terms = {"strike": strikes, "expiry": times, "kind": np.where(signs < 0, "put", "call")}
    found = dm.analytic.implied_vol(price=np.array(prices), forward=forward, **terms)
    return np.asarray(found) - vol(times, strikes)


def vol_misses(model, vol: Vol, expiries, paths: int = 2**20) -> np.ndarray:
    times = np.array(expiries, float)
    spots = dm.simulate(model, times, key=1, paths=paths, sampler=dm.Sobol(2))
    return misses_of(np.asarray(spots).T, forwards(model, times), vol, times)


def fit_row(name: str, heston: dm.Heston, surface, vol: Vol, expiries) -> list[str]:
    def fit(key: int = 0) -> dm.StochasticLocalVol:
        return dm.fit_leverage(heston, surface, key=key)

    cold, warm = seconds(fit), min(seconds(fit) for _ in range(3))
    misses = 1e4 * abs(vol_misses(fit(), vol, expiries))
    return [name, *(f"{x:.1f}" for x in (misses.max(), misses.mean(), cold)), f"{warm:.2f}"]


def speeds(heston: dm.Heston, vol: float) -> None:
    model, call = dm.fit_leverage(heston, flat_surface(vol, 1), key=0), dm.European(100, 1)
    fit = functools.partial(peers.quantlib_leverage, heston, vol)
    print(f"QuantLib's particle fit to the flat surface: {min(map(seconds, [fit] * 3)):.2f} s")
    process, paths = fit(), 2**18

    def ours(scheme: str) -> float:
        settings = {"paths": paths, "sampler": dm.Plain(), "max_step": 1 / STEPS, "scheme": scheme}
        return seconds(lambda: dm.price(model, call, key=0, **settings).value) / paths

    sides = {name: functools.partial(ours, name) for name in ("qe", "euler")}
    sides["QuantLib"] = lambda: seconds(lambda: peers.quantlib_paths(process, STEPS, 2**13)) / 2**13
    times = best_of(4, sides)
    rows = [[name, f"{1 / x:,.0f}", f"{times['QuantLib'] / x:.1f}"] for name, x in times.items()]
    print(markdown([f"{STEPS} steps", "Paths a second", "Times QuantLib's"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chain", nargs=2, metavar=("FILE", "DATE"))
    options = parser.parse_args()
    pin_to_one_core()
    dm.setup()
    print(machine())
    heston = dm.Heston(100, 0.09, 1, 0.06, 0.4, -0.75, 0.05, 0.02)
    source = dm.Heston(100, 0.09, 1, 0.06, 0.8, -0.8, 0.02, 0.01)
    mixed, smile = (
        dataclasses.replace(source, vol_of_vol=0.72),
        functools.partial(heston_vols, source),
    )
    rows = [
        fit_row("Flat, 30%", heston, flat_surface(0.3, 1), lambda _, k: 0.3 + 0 * k, EXPIRIES),
        fit_row("Heston's", mixed, heston_surface(source, 1), smile, EXPIRIES),
    ]
    if options.chain:
        chain = dm.market.Chain(dm.market.read(options.chain[0]), today=options.chain[1])
        surface = dm.market.fit_surface(chain)
        own = dm.Heston(chain.spot, 0.02, 2, 0.06, 0.6, -0.7, chain.rate, chain.dividend)
        rows.append(fit_row("The chain's", own, surface, surface.vol, chain.forwards.time))
    print(markdown(["Surface", "Largest miss, bp", "Mean", "Cold, s", "Warm, s"], rows), end="\n\n")
    speeds(heston, 0.3)


if __name__ == "__main__":
    main()
