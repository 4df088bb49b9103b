"""From a file of option quotes to a surface, its plot, and an autocallable's price and vegas.

The file has the columns expiry, strike, kind, bid and ask, or is the Cboe's own download. Without
one the quotes are generated.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import diffmc as dm
from experiments import files


def generated(today: str) -> pd.DataFrame:
    """Heston's prices on a spot of 100, in a spread that is rounded outwards to the cent."""
    expiries = pd.Timestamp(today) + pd.to_timedelta([30, 91, 182, 365, 730], "D")
    axes = [expiries, np.arange(50, 141, 5.0), ["call", "put"]]
    table = pd.MultiIndex.from_product(axes, names=["expiry", "strike", "kind"]).to_frame(False)
    options = map(dm.European, table.strike, dm.as_of(table.expiry, today), table.kind)
    model = dm.Heston(100, 0.03, 2, 0.05, 0.6, -0.7, 0.04, 0.015)
    cents = 100 * np.array(dm.closed_form(model, list(options)))
    return table.assign(bid=np.floor(0.995 * cents) / 100, ask=np.ceil(1.005 * cents) / 100)


def vegas_by_bucket(chain: dm.market.Chain, vegas: dm.Estimate) -> pd.DataFrame:
    quotes = chain.quotes
    strikes = pd.cut(quotes.strike / chain.spot, [0, 0.6, 0.8, 0.95, 1.05, np.inf])
    rows = quotes.expiry.astype(str)
    table = pd.Series(vegas.value).groupby([rows, strikes], observed=True).sum().unstack()
    table = table[table.abs().max(axis=1) > 0].rename(columns=str)
    table.loc["all"] = table.sum()
    return table.assign(all=table.sum(axis=1)).rename_axis(columns="strike / spot")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quotes", type=Path, nargs="?")
    parser.add_argument("--today", help="the day of the quotes, such as 2026-01-30")
    parser.add_argument("--spot", type=float, help="by default, what the forwards imply")
    parser.add_argument("--out", type=Path, default=Path("build/chain.png"))
    files.add_reading_options(parser)
    options = parser.parse_args()
    if options.quotes and not options.today:
        parser.error("a file needs --today")
    dm.setup()
    began, today = time.perf_counter(), options.today or "2026-01-30"
    try:
        table = files.read(options.quotes, options) if options.quotes else generated(today)
        chain = dm.market.Chain(table, today=today, spot=options.spot)
    except (TypeError, ValueError) as error:
        raise SystemExit(str(error)) from None
    surface = dm.market.fit_surface(chain)
    print(chain, chain.forwards.to_string(index=False), surface, sep="\n\n")
    print(f"\nFitted after {time.perf_counter() - began:.1f} s. The plot is in {options.out}.")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    dm.plot.smiles(surface).savefig(options.out, dpi=80)

    dates = [pd.Timestamp(today) + pd.DateOffset(months=3 * i) for i in range(1, 5)]
    note = dm.as_of(dm.Autocallable(chain.spot, dates, 0.02, knock_in=0.7), today)
    model = dm.LocalVol(chain.spot, surface, chain.rate, chain.dividend)
    print("\nA one-year note, callable each quarter for a 2% coupon, with a knock-in at 70%:")
    print(dm.price(model, note, key=0))
    vegas = dm.quote_risk(surface, note, key=0)
    print("\nIts vegas to the quotes, in per cent of the notional for a vol point:")
    print(vegas_by_bucket(chain, vegas).to_string(na_rep="", float_format="{:.3f}".format))
    print(f"The largest error of one quote's is {max(vegas.stderr):.3f}.")
    print(f"Done after {time.perf_counter() - began:.1f} s, compilation included.")


if __name__ == "__main__":
    main()
