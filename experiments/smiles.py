"""How well, and how soon, surfaces are fitted; and how well local vol then reprices them.

A chain is a file and its date. Every other strike of each expiry is left out of the fit, and then
the rest. A file of vols has the columns expiry (in years), strike and vol, and no rates.
"""

import argparse
import subprocess
import sys
import time

import numpy as np
import QuantLib as ql

import diffmc as dm
from experiments.style import markdown
from experiments.timing import best_of, machine, pin_to_one_core, seconds

DEVIATIONS = np.array([-1.5, -0.75, 0, 0.75, 1.5])


def market_at(chain: dm.market.Chain, times: np.ndarray) -> dict[str, np.ndarray]:
    known = chain.forwards
    forward, discount = (
        np.exp(np.interp(times, known.time, np.log(known[name])))
        for name in ("forward", "discount")
    )
    return {"expiry": times, "forward": forward, "discount": discount}


def share_inside(table, today: str, half: int) -> float:
    whole = dm.market.Chain(table, today=today)
    out = table.groupby("expiry").strike.rank(method="dense") % 2 == half
    surface = dm.market.fit_surface(dm.market.Chain(table[~out], today=today))
    quotes = whole.quotes.merge(table[out][["expiry", "strike"]].drop_duplicates())
    terms = {"strike": quotes.strike, "kind": quotes.kind} | market_at(whole, quotes.time)
    prices = np.array(dm.analytic.black(vol=surface.vol(quotes.time, quotes.strike), **terms))
    return np.mean((quotes.bid <= prices) & (prices <= quotes.ask))


def repricing(surface: dm.market.FittedSurface) -> list[str]:
    """At four expiries from the first to the last, each in a run of its own."""
    chain, misses, errors = surface.chain, [], []
    model = dm.LocalVol(chain.spot, surface, chain.rate, chain.dividend)
    for expiry in np.geomspace(*chain.forwards.time.iloc[[0, -1]], 4):
        market, kinds = market_at(chain, expiry), np.where(DEVIATIONS > 0, "call", "put")
        deviation = surface.vol(expiry, market["forward"]) * np.sqrt(expiry)
        strikes = market["forward"] * np.exp(DEVIATIONS * deviation)
        options = [dm.European(k, expiry, kind) for k, kind in zip(strikes, kinds, strict=True)]
        found = dm.price(model, options, key=0, paths=2**18)
        vols, higher = (
            dm.analytic.implied_vol(price=x, strike=strikes, kind=kinds, **market)
            for x in (found.value, found.value + found.stderr)
        )
        misses.append(abs(vols - surface.vol(expiry, strikes)).max())
        errors.append((higher - vols).max())
    return [f"{100 * max(x):.3f}" for x in (misses, errors)]


def quantlibs_miss(quotes, spot: float) -> float:
    """Andreasen and Huge's method, with QuantLib's default settings."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    flat, options = ql.YieldTermStructureHandle(ql.FlatForward(today, 0, days)), ql.CalibrationSet()
    for expiry, strike, vol in quotes[["expiry", "strike", "vol"]].to_numpy():
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if strike < spot else ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + int(365 * expiry)))
        options.push_back((option, ql.SimpleQuote(vol)))
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.AndreasenHugeVolatilityInterpl(options, quote, flat, flat).calibrationError().third()


def fitted(quotes, spot: float) -> dm.market.FittedSurface:
    columns = quotes.expiry, quotes.strike, quotes.vol
    return dm.market.fit_surface(dm.market.Chain.from_vols(*columns, spot=spot))


def compare(path: str, spot: float) -> None:
    """Cold is the first fit of a process, once it has its quotes."""
    quotes = dm.market.read(path)
    sides = {"diffmc": fitted, "QuantLib": quantlibs_miss}
    cold = {name: seconds(lambda fit=fit: fit(quotes, spot)) for name, fit in sides.items()}
    warm = best_of(5, {k: lambda f=f: seconds(lambda: f(quotes, spot)) for k, f in sides.items()})
    misses = abs(fitted(quotes, spot).residuals).mean(), quantlibs_miss(quotes, spot)
    imports = {name: seconds(lambda x=name: python(f"import {x}")) for name in sides}
    rows = [
        [name, f"{1e4 * miss:.2f}", *(f"{x[name]:.2f}" for x in (imports, cold, warm))]
        for name, miss in zip(sides, misses, strict=True)
    ]
    print(markdown(["", "Mean miss, bp", "Import, s", "Cold, s", "Warm, s"], rows), end="\n\n")


def python(code: str) -> None:
    subprocess.run([sys.executable, "-c", code], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chain", nargs=2, action="append", default=[], metavar=("FILE", "DATE"))
    parser.add_argument("--vols", nargs=2, metavar=("FILE", "SPOT"))
    options, rows = parser.parse_args(), []
    if not (options.chain or options.vols):
        parser.error("give a --chain or --vols")
    pin_to_one_core()
    dm.setup()
    print(machine())
    if options.vols:
        path, spot = options.vols[0], float(options.vols[1])
        compare(path, spot)
        rows.append([path, "", "", *repricing(fitted(dm.market.read(path), spot))])
    for path, today in options.chain:
        began, table = time.perf_counter(), dm.market.read(path)
        surface = dm.market.fit_surface(dm.market.Chain(table, today=today))
        took = f"{time.perf_counter() - began:.1f}"
        inside = ", ".join(f"{100 * share_inside(table, today, half):.1f}" for half in (0, 1))
        rows.append([path, took, inside, *repricing(surface)])
    header = ["", "File to surface, s", "Left out and inside, %", "Local vol's miss, points"]
    print(markdown([*header, "Its error"], rows))


if __name__ == "__main__":
    main()
