"""Hull-White against reference prices, fitted to EUR swaptions, and timed beside QuantLib.

The references are hull_white.json and overnight.json. The market's folder holds, for the given day,
eur_DAY_estr_rates.csv and eur_DAY_euribor6m_rates.csv, with the columns tenor and rate, and
eur_DAY_swaption_normal_vols.csv, with expiry, tenor and normal_vol. A part whose folder is not
given is left out.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import QuantLib as ql

import diffmc as dm
from experiments.timing import best_of, machine, pin_to_one_core, seconds

END = 10  # years, of every swap in the strip
STEPS, YEARS = 120, 30


def model_of(row: dict) -> dm.HullWhite:
    if "rho" in row:
        factors = [row["a"], row["b"]], [row["sigma"], row["eta"]]
        return dm.HullWhite(row["rate"], *factors, correlation=row["rho"])
    period, forecast = row.get("float_period", 0.25), row.get("forecast_rate")
    return dm.HullWhite(row["rate"], row["a"], row["sigma"], period, forecast=forecast)


def product_of(row: dict):
    strike, start, length = row["strike"], row["start"], row["end"] - row["start"]
    if row["kind"] == "caplet":
        return dm.Caplet(strike, start, float_period=length)
    if row["kind"] == "compounded_caplet":
        terms = {"float_period": length, "compounded": True, "accrued": row["accrued_growth"]}
        return dm.Caplet(strike, start, **terms)
    period = row.get("period", row.get("fixed_period"))
    option = dm.Swaption(strike, start, length, row["side"], period)
    if row["kind"] == "bermudan_swaption":
        return dm.Bermudan(option, np.arange(start, row["end"], period))
    return option


def references(folder: Path) -> None:
    print(f"{'':22}{'reference':>12}{'simulated miss':>22}{'by formula':>12}")
    for name in ("hull_white", "overnight"):
        for row in json.loads((folder / f"{name}.json").read_text())["cases"]:
            if row["kind"] == "zero_bond_option" or row.get("notice"):
                continue
            model, product, check = model_of(row), product_of(row), row["check"]
            found = dm.price(model, product, key=0, paths=2**18, sampler=dm.Sobol())
            line = f"{found.value / check - 1:+.3%} ± {found.stderr / check:.3%}"
            if not isinstance(product, dm.Bermudan):
                line = f"{line:>22}{dm.closed_form(model, product) - check:12.0e}"
            print(f"{row['kind']:22}{check:12.8f}{line:>22}", flush=True)


def strip(folder: Path, today: str) -> None:
    def curve(index: str, **more) -> dm.Curve:
        quotes = dm.market.read(folder / f"eur_{today}_{index.lower()}_rates.csv")
        return dm.market.swap_curve(quotes.tenor, quotes.rate, today=today, index=index, **more)

    discount = curve("ESTR")
    forecast = curve("EURIBOR6M", discount=discount)
    table = dm.market.read(folder / f"eur_{today}_swaption_normal_vols.csv")
    years = np.arange(1, END)
    vols = table.set_index(["expiry", "tenor"]).normal_vol[
        [(f"{n}Y", f"{END - n}Y") for n in years]
    ]
    days = [f"{int(today[:4]) + n}{today[4:]}" for n in years]
    expiries = dm.as_of(days, today)
    terms = {"period": 1, "float_period": 0.5, "day_count": ("30/360", "ACT/360")}
    start = dm.HullWhite(
        discount, 0.03, dm.Piecewise(expiries, np.full(len(years), 0.01)), 0.5, forecast=forecast
    )

    def each(kind, strikes) -> list:
        rows = zip(strikes, days, years, strict=True)
        return dm.as_of([kind(strike, day, END - n, **terms) for strike, day, n in rows], today)

    floating, net = (dm.closed_form(start, each(dm.Swap, np.full(len(years), k))) for k in (0, 1))
    options = each(dm.Swaption, floating / (floating - net))
    settings = {"free": "vol", "quoted_as": "normal", "pricer": "closed_form"}
    for label in ("cold", "warm"):
        began, fit = time.perf_counter(), dm.calibrate(start, options, vols.to_numpy(), **settings)
        print(f"{label}: {fit.status} in {time.perf_counter() - began:.2f} s")
    print(f"largest miss {1e4 * abs(fit.residuals).max():.0e} basis points of vol")
    print("quotes", np.round(1e4 * vols.to_numpy(), 1))
    print("model ", np.round(1e4 * np.asarray(fit.model.vol.values), 1))
    found = dm.price(fit.model, options, key=0, paths=2**18, sampler=dm.Sobol())
    misses = abs(found.value / dm.closed_form(fit.model, options) - 1)
    print(f"simulation reprices them within {misses.max():.3%}")
    bermudan = dm.price(fit.model, dm.Bermudan(options[0], expiries), key=0, paths=2**18)
    print(f"the Bermudan is worth {bermudan.value:.5f} ± {bermudan.stderr:.5f}")


def speed() -> None:
    """QuantLib draws the short rate. diffmc also draws its integral, which doubles the normals."""
    curve = ql.YieldTermStructureHandle(
        ql.FlatForward(0, ql.NullCalendar(), 0.03, ql.Actual365Fixed())
    )
    uniform = ql.UniformRandomSequenceGenerator(STEPS, ql.UniformRandomGenerator(1))
    normals = ql.GaussianRandomSequenceGenerator(uniform)
    theirs = ql.GaussianPathGenerator(
        ql.HullWhiteProcess(curve, 0.05, 0.01), YEARS, STEPS, normals, False
    )
    period = YEARS / STEPS
    model, cap = dm.HullWhite(0.03, 0.05, 0.01, period), dm.Cap(0.03, 0, YEARS - period)
    dates, few, many = period * np.arange(1, STEPS + 1), 2**13, 2**17

    def generate() -> None:
        for _ in range(few):
            theirs.next()

    last, settings = dm.Caplet(0.03, YEARS), {"key": 0, "paths": many, "sampler": dm.Plain()}
    ours = {
        "diffmc, a caplet at the end": lambda: dm.price(model, last, max_step=period, **settings),
        "diffmc, a caplet on each step": lambda: dm.price(model, cap, **settings),
        "diffmc, every fixing returned": lambda: dm.simulate(model, dates, **settings),
    }
    sides = {"QuantLib's path generator": lambda: seconds(generate) / few}
    sides |= {name: lambda job=job: seconds(job) / many for name, job in ours.items()}
    times = best_of(5, sides)
    for name, each in times.items():
        ratio = times["QuantLib's path generator"] / each
        print(f"{name:30}{1 / each:12,.0f} paths of {STEPS} steps a second: {ratio:.1f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--references", type=Path, help="the folder of reference prices")
    parser.add_argument("--market", type=Path, help="the folder of quotes")
    parser.add_argument("--today", default="2025-02-10")
    options = parser.parse_args()
    pin_to_one_core()
    dm.setup()
    print(machine())
    speed()
    if options.market:
        strip(options.market, options.today)
    if options.references:
        references(options.references)


if __name__ == "__main__":
    main()
