"""Fit Heston's, Bates's or a local-vol model to implied vols, and plot the fit against the market.

A quotes file has the columns spot, strike, maturity (in years), zero_rate and implied_vol. Where it
has test_maturity and test_zero_rate, those are used. Without a file the quotes are generated.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import diffmc as dm
from experiments import peers
from experiments.files import Table, add_reading_options
from experiments.style import figure
from experiments.timing import best_of, machine, seconds

HESTON = ["v0", "kappa", "theta", "vol_of_vol", "rho"]
JUMPS = ["jump_intensity", "jump_log_mean", "jump_log_std"]


class Market(NamedTuple):
    spot: float
    curve: dm.Curve
    expiries: np.ndarray
    strikes: np.ndarray
    vols: np.ndarray

    @property
    def options(self) -> list[dm.European]:
        return [dm.European(k, t) for k, t in zip(self.strikes, self.expiries, strict=True)]

    def implied(self, calls) -> np.ndarray:
        discount = self.curve.discount(self.expiries)
        terms = {"strike": self.strikes, "expiry": self.expiries, "discount": discount}
        return np.asarray(
            dm.analytic.implied_vol(price=calls, forward=self.spot / discount, **terms)
        )


def read(path: Path, options) -> Market:
    table = Table(path, options)
    spots, expiries = table.numbers("spot"), table.numbers("test_maturity", "maturity", times=True)
    nodes = np.unique(np.c_[expiries, table.numbers("test_zero_rate", "zero_rate")], axis=0)
    if np.ptp(spots) > 0 or len(nodes) > len(set(expiries)):
        raise SystemExit(f"{path}: there must be one spot, and one zero rate for each maturity")
    curve = dm.Curve.from_zero_rates(*nodes.T)
    return Market(spots[0], curve, expiries, table.numbers("strike"), table.numbers("implied_vol"))


def generated() -> Market:
    expiries = np.repeat(np.array([91, 182, 365, 730]) / 365, 5)
    strikes = 100 * np.exp(0.2 * np.sqrt(expiries) * np.tile([-1.5, -0.75, 0, 0.75, 1.5], 4))
    market = Market(100.0, dm.Curve([1, 2], [0.02, 0.025]), expiries, strikes, expiries)
    model = dm.Heston(100, 0.05, 2, 0.04, 0.5, -0.6, market.curve)
    return market._replace(vols=market.implied(dm.closed_form(model, market.options)))


def parametric(market: Market, name: str, simulate: bool) -> np.ndarray:
    start, free = dm.Heston(market.spot, 0.1, 1, 0.1, 0.5, -0.5, market.curve), HESTON
    if name == "bates":
        start = dm.Bates(
            market.spot, 0.0433, 1, 0.0433, 1, 0, market.curve, 1.1098, -0.1285, 0.1702
        )
        free = HESTON + JUMPS
    options, settings = market.options, {"key": 0} if simulate else {"pricer": "closed_form"}
    fit = functools.partial(
        dm.calibrate, start, options, market.vols, free=free, quoted_as="black", **settings
    )
    began, result = time.perf_counter(), fit()
    print(result, f"{time.perf_counter() - began:.1f} s, compilation included", sep="\n")
    if name == "heston" and not simulate:
        peer = functools.partial(peers.quantlib_heston_fit, start, *market[2:])
        times = best_of(
            5, {"ours": lambda: seconds(lambda: fit().values), "peer": lambda: seconds(peer)}
        )
        print(f"warm: {times['ours']:.3f} s; QuantLib: {times['peer']:.3f} s, to {peer():.2f}")
    exact = dm.closed_form(result.model, options)
    print(f"largest price error by Fourier: {abs(exact - calls_of(market)).max():.3g}")
    return market.implied(exact)


def calls_of(market: Market) -> np.ndarray:
    terms = {"strike": market.strikes, "expiry": market.expiries, "vol": market.vols}
    return dm.analytic.black_scholes(spot=market.spot, rate=market.curve, **terms)


def local(market: Market) -> np.ndarray:
    model = dm.LocalVol(market.spot, dm.ImpliedSurface(*market[2:]), market.curve)
    gain = market.spot - market.strikes * market.curve.discount(market.expiries)
    terms = zip(market.strikes, market.expiries, np.where(gain > 0, "put", "call"), strict=True)
    prices = dm.price(
        model, [dm.European(*each, smooth=True) for each in terms], key=0, paths=2**19
    )
    return market.implied(prices.value + np.maximum(gain, 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quotes", type=Path, nargs="?")
    parser.add_argument("--model", choices=["heston", "bates", "local"], default="heston")
    parser.add_argument("--simulate", action="store_true", help="fit by simulation, not by Fourier")
    parser.add_argument("--out", type=Path, default=Path("build/surface.png"))
    add_reading_options(parser)
    options = parser.parse_args()
    dm.setup()
    print(machine())
    try:
        market = read(options.quotes, options) if options.quotes else generated()
        vols = (
            local(market)
            if options.model == "local"
            else parametric(market, options.model, options.simulate)
        )
    except ValueError as error:
        raise SystemExit(f"{options.quotes}: {error}") from None
    misses = 100 * (vols - market.vols)
    print(f"In vol points: sum of squares {misses @ misses:.4g}, largest {abs(misses).max():.3g}")

    page, axes = figure()
    for expiry in np.unique(market.expiries):
        rows = np.flatnonzero(market.expiries == expiry)
        rows = rows[np.argsort(market.strikes[rows])]
        (line,) = axes.plot(market.strikes[rows], vols[rows], label=f"{expiry:.2f} years")
        axes.plot(market.strikes[rows], market.vols[rows], ".", color=line.get_color())
    axes.set(
        xlabel="strike",
        ylabel="implied vol",
        title=f"{options.model} (lines) and the market (dots)",
    )
    axes.legend(fontsize="small")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    page.savefig(options.out)


if __name__ == "__main__":
    main()
