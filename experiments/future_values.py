"""Early exercise and exposure against the reference values, and CVA's speed on one core."""

import argparse
import json
import resource
from pathlib import Path

import numpy as np

import diffmc as dm
from experiments.style import markdown, three_digits
from experiments.timing import best_of, machine, pin_to_one_core, seconds

REFERENCE = Path(__file__).parents[2] / "shared" / "reference" / "prices"
MARKET = "spot", "vol", "rate", "dividend"


def cases(name: str) -> list[dict]:
    return json.loads((REFERENCE / f"{name}.json").read_text())["cases"]


def miss(value, stderr, expected: float) -> str:
    value, stderr = (100 * float(np.squeeze(x)) / expected for x in (value, stderr))
    return f"{value - 100:+.2f} ± {abs(stderr):.2f}"


def spot_option(row: dict) -> tuple[dm.extend.Model, dm.European]:
    option = dm.European(row["strike"], row["maturity"], row["kind"])
    if "v0" in row:
        names = "spot", "v0", "kappa", "theta", "vol_of_vol", "rho", "rate"
        return dm.Heston(**{name: row[name] for name in names}), option
    drops = dm.Dividends([row["ex_date"]], row["cash_dividend"]) if "ex_date" in row else None
    return dm.BlackScholes(**{name: row[name] for name in MARKET}, discrete_dividends=drops), option


def americans() -> None:
    *rows, last = cases("american")
    table = []
    for key, row in enumerate(rows):
        model, option = spot_option(row)
        first = dm.greeks(model, dm.American(option), key=key, paths=2**20)
        second = dm.hessian(model, dm.American(option), wrt="spot", key=key, paths=2**19)
        name = f"{row['kind']}, {row['spot']:g} / {row['strike']:g}, {row['maturity']:g} years"
        table.append(
            [
                name + ", Heston" * ("v0" in row) + ", cash dividend" * ("ex_date" in row),
                miss(first.price.value, first.price.stderr, row["check"]),
                miss(first.value.spot, first.stderr.spot, row["delta"]),
                miss(second.value, second.stderr, row["gamma"]),
            ]
        )
    print(markdown(["Miss in %", "Price", "Delta", "Gamma"], table))
    model, option = spot_option(last)
    put = dm.Bermudan(option, np.arange(1, 11) / 10)
    found = dm.hessian(model, put, wrt=["spot", "vol"], key=0, paths=2**23)
    for name, place in ("gamma", (0, 0)), ("vanna", (0, 1)), ("volga", (1, 1)):
        print(f"Bermudan's {name}:", miss(found.value[place], found.stderr[place], last[name]))


def swaptions() -> None:
    table = []
    for key, row in enumerate(x for x in cases("hull_white") if x["kind"] == "bermudan_swaption"):
        model = dm.HullWhite(row["rate"], row["a"], row["sigma"], row["period"])
        terms = row["strike"], row["start"], row["end"] - row["start"], row["side"]
        dates, swap = np.arange(row["start"], row["end"] - 1e-9, row["period"]), dm.Swap(*terms)
        own = [
            dm.price(model, kind(product, dates, notice=row["notice"]), key=key, paths=2**21)
            for kind, product in [
                (dm.Bermudan, dm.Swaption(*terms)),
                (dm.Bermudan, swap),
                (dm.Cancellable, swap),
            ]
        ]
        values = own[0].value, own[1].value, dm.closed_form(model, swap) - own[2].value
        name = f"{row['side']}, {row['start']:g} to {row['end']:g}, notice {row['notice']:g}"
        table.append(
            [name, *(miss(x, e.stderr, row["check"]) for x, e in zip(values, own, strict=True))]
        )
    print(markdown(["Miss in %", "Of a swaption", "Of a swap", "Swap less cancellable"], table))


def note() -> None:
    model = dm.BlackScholes([100, 100, 100], [0.2, 0.25, 0.3], 0.04, correlation=0.5)
    dates = np.arange(1, 9) / 4
    plain = dm.Autocallable(100, dates, 0.03, coupon_barrier=0.8, knock_in=0.65, non_call=2)
    called = dm.fit_exercise(model, dm.Cancellable(plain, dates, 1), key=0)
    for name, fn, product in [
        ("With no call", dm.price, plain),
        ("The policy's price", dm.price, called),
        ("The other bound", dm.upper_bound, called),
    ]:
        found = fn(model, product, key=1, paths=2**18)
        print(f"{name}: {float(found.value):.4f} ± {float(found.stderr):.4f}")


def exposures() -> None:
    for key, row in enumerate(cases("exposure")):
        if row["kind"] == "swap_cva":
            model = dm.HullWhite(row["rate"], row["a"], row["sigma"], row["period"])
            swap = dm.Swap(row["strike"], 0, row["end"], row["side"])
            cva = dm.CVA(swap, row["times"], row["hazard"], row["recovery"])
            found = dm.greeks(model, cva, key=key, terms=True)
            print(
                "CVA, and its vega, rho and hazard's, in %:",
                miss(found.price.value, found.price.stderr, row["check"]),
                miss(found.value.vol, found.stderr.vol, row["check_d_sigma"]),
                miss(found.value.rate, found.stderr.rate, row["check_d_rate"]),
                miss(found.terms.value.hazard, found.terms.stderr.hazard, row["check_d_hazard"]),
                sep="  ",
            )
            continue
        product = dm.European(row["strike"], row["maturity"])
        if row["kind"] == "forward_exposure":
            product = dm.Portfolio(
                [product, dm.European(product.strike, product.expiry, "put")], [1, -1]
            )
        dates = np.minimum(row["times"], row["maturity"] - 1e-6)
        model = dm.BlackScholes(**{name: row[name] for name in MARKET})
        found = dm.exposure(model, product, dates, key=key).quantile(row["level"])
        print(f"{row['kind']}: worst quantile {abs(found / np.array(row['check']) - 1).max():.2%}")


def netting_set(count: int) -> dm.CVA:
    """Annual against quarterly, each from a start of its own."""
    draw = np.random.default_rng(0)
    swaps = [
        dm.Swap(draw.uniform(0.025, 0.04), draw.uniform(0, 1), draw.integers(2, 10), period=1)
        for _ in range(count)
    ]
    hazard = dm.Piecewise([1, 3, 5, 7, 10], np.full(5, 0.02))
    return dm.CVA(dm.Portfolio(swaps, draw.normal(size=count)), np.arange(1, 121) / 12, hazard, 0.4)


def speed() -> None:
    times = np.array([0.25, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12])
    vol = dm.Piecewise([1, 2, 3, 5, 7, 10], np.full(6, 0.01))
    model, table = dm.HullWhite(dm.Curve(times, 0.03 + 0.002 * times**0.5), 0.05, vol), []
    bumps = 2 * (len(times) + 6 + 5)  # of the curve, the vols and the hazards, both ways
    for count in 100, 1000:
        cva, settings = netting_set(count), {"key": 0, "paths": 16384}
        jobs = {
            "price": lambda cva=cva, own=settings: dm.price(model, cva, **own),
            "greeks": lambda cva=cva, own=settings: dm.greeks(model, cva, terms=True, **own),
        }
        first = [seconds(job) for job in jobs.values()]
        warm = best_of(3, {name: lambda job=job: seconds(job) for name, job in jobs.items()})
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        figures = *warm.values(), warm["greeks"] / warm["price"], bumps * warm["price"], *first
        table.append([f"{count:,}", *map(three_digits, figures), f"{peak:.1f}"])
    heads = (
        "Swaps",
        "CVA, s",
        "With Greeks",
        "Ratio",
        f"{bumps} prices",
        "First CVA",
        "First Greeks",
    )
    print(markdown([*heads, "Peak GB"], table))


def main() -> None:
    parts = {fn.__name__: fn for fn in (speed, americans, swaptions, note, exposures)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    only = parser.parse_args().only
    pin_to_one_core()
    dm.setup()
    print(machine())
    for name, part in parts.items():
        if only in (None, name):
            part()


if __name__ == "__main__":
    main()
