"""Quantos, several assets, a random rate and piecewise Heston at default steps, against references.

Then the manual's quanto worst-of note: its adjoint Greeks beside bumps, and what they cost.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree

import diffmc as dm
from experiments.style import markdown
from experiments.timing import machine, seconds

Case = tuple[str, Any, Any, float]
HESTON = ("kappa", "theta", "vol_of_vol", "rho")


def quantos(rows: list[dict]) -> Iterator[Case]:
    for row in rows:
        asset = dm.BlackScholes(row["spot"], row["vol"], row["foreign_rate"], row["dividend"])
        model: Any = dm.Quanto(asset, row["rate"], row["fx_vol"], row["rho"])
        strike, expiry, kind = row["strike"], row["maturity"], row["kind"]
        if row["product"] == "composite":
            fx = dm.BlackScholes(row["fx_spot"], row["fx_vol"], row["rate"], row["foreign_rate"])
            model = dm.Assets([model, fx], row["rho"])
            product: Any = dm.Payoff(lambda s, k: dm.positive(s.prod() - k), expiry, params=strike)
        elif "barrier" in row:
            product = dm.Barrier(strike, expiry, row["barrier"], row["barrier_type"], kind)
        else:
            product = dm.European(strike, expiry, kind)
        yield row["product"], model, product, row["check"] / row.get("fixed_fx", 1)


def option(row: dict) -> dm.European:
    return dm.European(row["strike"], row["maturity"], row["kind"], smooth=True)


def hybrids(rows: list[dict]) -> Iterator[Case]:
    for row in rows:
        kind, names = (dm.BlackScholes, ["vol"]) if "vol" in row else (dm.Heston, ["v0", *HESTON])
        model = kind(
            **{name: row[name] for name in ["spot", "dividend", *names]},
            rate=dm.HullWhite(row["rate"], row["mean_reversion"], row["rate_vol"]),
            rate_correlation=row["rho_equity_rate"],
        )
        yield f"{kind.__name__} with Hull-White", model, option(row), row["check"]


def piecewise(rows: list[dict]) -> Iterator[Case]:
    for row in (row for row in rows if "ends" in row):
        model = dm.Heston(
            **{name: row[name] for name in ("spot", "v0", "rate", "dividend")},
            **{name: dm.Piecewise(row["ends"], row[name]) for name in HESTON},
        )
        yield "piecewise Heston", model, option(row), row["check"]


REFERENCES = {"quanto": quantos, "equity_hull_white": hybrids, "stochastic_local_vol": piecewise}


def against_references(folder: Path, paths: int) -> None:
    rows = []
    for file, cases in REFERENCES.items():
        stated = json.loads((folder / f"{file}.json").read_text(encoding="utf-8"))["cases"]
        for name, model, product, exact in cases(stated):
            found = dm.price(model, product, key=0, paths=paths)
            miss = f"{found.value / exact - 1:+.3%} ± {found.stderr / exact:.3%}"
            rows.append([name, f"{exact:.5f}", f"{found.value:.5f}", miss])
    print(markdown(["Case", "Reference", "diffmc", "Miss"], rows))


def worst_of_note() -> None:
    times, moneyness = [1, 2], np.array([0.7, 1, 1.3])
    spx = dm.ImpliedSurface(times, 6000 * moneyness, [[0.25, 0.19, 0.16], [0.24, 0.2, 0.17]])
    sx5e = dm.ImpliedSurface(times, 5000 * moneyness, [[0.24, 0.18, 0.16], [0.23, 0.19, 0.17]])
    euro = dm.Quanto(dm.LocalVol(5000, sx5e, rate=0.02), rate=0.04, fx_vol=0.08, correlation=0.2)
    model = dm.Assets([dm.LocalVol(6000, spx, rate=0.04), euro], correlation=0.7)
    note = dm.Autocallable([6000, 5000], dates=[0.5, 1, 1.5, 2], coupon=0.04, knock_in=0.7)
    adjoint, bumped = (dm.greeks(model, note, key=0, method=x) for x in ("adjoint", "bump"))

    def column(risk: Any) -> list[str]:
        values, errors = (ravel_pytree(x)[0] for x in (risk.value, risk.stderr))
        return [f"{x:.4g} ± {e:.2g}" for x, e in zip(values, errors, strict=True)]

    rows = zip(adjoint.labels, column(adjoint), column(bumped), strict=True)
    print(markdown(["Derivative in", "Adjoint", "Bumps"], list(map(list, rows))))
    dm.price(model, note, key=0)
    price, risk = (seconds(lambda f=f: f(model, note, key=1)) for f in (dm.price, dm.greeks))
    print(f"Warm: {price:.2f} s for the price, and {risk:.2f} s with {len(adjoint.labels)} Greeks")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--references", type=Path, help="the folder of reference prices")
    parser.add_argument("--paths", type=int, default=2**18)
    arguments = parser.parse_args()
    dm.setup()
    print(machine())
    if arguments.references:
        against_references(arguments.references, arguments.paths)
    worst_of_note()


if __name__ == "__main__":
    main()
