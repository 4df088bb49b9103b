"""Fit a LIBOR market model to at-the-money swaption vols, and plot the fit against the market.

The vols file has the columns expiry, tenor, and black_vol or normal_vol. Rows whose
strike_minus_atm is not 0 are left out. The curve file has fixing_time and forward_6m, which makes
the fixed legs half-yearly, or maturity and par_rate, which makes them annual. Times are years, or
such as 6M. Without files the quotes are generated.

The fit starts from Rebonato's formula and ends on simulation.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import diffmc as dm
from experiments.files import Table, add_reading_options
from experiments.style import figure
from experiments.timing import machine

KNOTS = np.array([0, 1.5, 3, 6, 10, 15, 22, 30, 60])  # in years to fixing
TIMES = np.array([0, 0.5, 1.5, 3, 6, 10, 15, 22, 30])  # in years from today


class Market(NamedTuple):
    curve: dm.Curve
    period: float
    expiries: np.ndarray
    tenors: np.ndarray
    vols: np.ndarray
    convention: str

    @property
    def dates(self) -> np.ndarray:
        """Every payment date, in a pattern that repeats each period."""
        offsets = np.unique(np.round(np.append(0, self.expiries % self.period), 12))
        end = (self.expiries + self.tenors).max()
        dates = (np.arange(0, end + self.period, self.period)[:, None] + offsets).ravel()
        return dates[dates < end + 1e-9]

    def simulated_vols(self, model: dm.LiborMarketModel, paths: int) -> np.ndarray:
        options = self.swaptions()
        rates = np.array([option.strike for option in options])
        annuities = [
            self.period
            * self.curve.discount(t + np.arange(self.period, n + 1e-9, self.period)).sum()
            for t, n in zip(self.expiries, self.tenors, strict=True)
        ]
        terms = {"forward": rates, "strike": rates, "expiry": self.expiries, "discount": annuities}
        prices = dm.price(model, options, key=0, paths=paths).value
        return np.asarray(dm.analytic.implied_vol(price=prices, **terms, quoted_as=self.convention))

    def swaptions(self) -> list[dm.Swaption]:
        def at_the_money(expiry, tenor):
            bonds = np.asarray(
                self.curve.discount(expiry + np.arange(0, tenor + 1e-9, self.period))
            )
            rate = (bonds[0] - bonds[-1]) / (self.period * bonds[1:].sum())
            return dm.Swaption(rate, expiry, tenor, period=self.period)

        return list(map(at_the_money, self.expiries, self.tenors))


def read(vols: Path, curve: Path, options) -> Market:
    quotes, rates = Table(vols, options), Table(curve, options)
    if "par_rate" in rates:
        columns = rates.numbers("maturity", times=True), rates.numbers("par_rate")
        built, period = dm.Curve.from_swaps(*columns), 1.0
    else:
        fixings, forwards = rates.numbers("fixing_time", times=True), rates.numbers("forward_6m")
        order, period = np.argsort(fixings), 0.5
        if not np.allclose(fixings[order], np.arange(len(order)) / 2) or abs(forwards).max() >= 1:
            raise SystemExit(f"{curve}: needs a decimal forward for each half year from 0")
        built = dm.Curve.from_discounts(
            fixings[order] + 0.5, np.cumprod(1 / (1 + forwards[order] / 2))
        )
    columns = [quotes.numbers(name, times=True) for name in ("expiry", "tenor")]
    columns.append(quotes.numbers("normal_vol", "black_vol"))
    kept = quotes.numbers("strike_minus_atm") == 0 if "strike_minus_atm" in quotes else slice(None)
    return Market(
        built, period, *(x[kept] for x in columns), "normal" if "normal_vol" in quotes else "black"
    )


def generated() -> Market:
    expiries, tenors = (x.ravel() for x in np.meshgrid([1.0, 2, 5, 10], [1.0, 2, 5, 10]))
    vols = 0.004 + 0.003 * (1 - np.exp(-(expiries + tenors / 2) / 4))
    curve = dm.Curve.from_swaps([1, 5, 10, 20], [-0.002, 0, 0.004, 0.008])
    return Market(curve, 1.0, expiries, tenors, vols, "normal")


def model_of(market: Market, scaled: bool):
    """A model from its parameters, and where to start them.

    The vol is linear in the time to fixing between knots. Where there are several tenors to show
    it, so is the angle between two factors. The shift is free too. If ``scaled``, each of those
    factors has a scale that is linear in calendar time between knots, and is 1 today.
    """
    dates = market.dates
    forwards = market.curve.forwards(dates)
    left = (np.arange(len(dates) - 2) + 0.5) * np.diff(dates).mean()
    knots = KNOTS[: np.searchsorted(KNOTS, dates[-1]) + 1]
    times = TIMES[: np.searchsorted(TIMES, market.expiries.max()) + 1]
    middles = (dates[:-2] + dates[1:-1]) / 2

    def model(p):
        # Scaled so that a change of shift leaves the rates' normal vols much as they were.
        vols = jnp.interp(left, knots, p["vols"]) / (1 + 50 * p["shift"])
        if "angles" in p:
            angles = jnp.interp(left, knots, jnp.append(0, p["angles"]))
            vols = vols[:, None] * jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1)
        scales = None
        if "scales" in p:
            each = [jnp.interp(middles, times, jnp.append(1, row)) for row in p["scales"]]
            scales = jnp.stack(each, 1)
        return dm.LiborMarketModel(forwards, vols, np.diff(dates), p["shift"], vol_scales=scales)

    start = {"vols": np.full(len(knots), 0.3), "shift": 0.03}
    if np.ptp(market.tenors):
        start["angles"] = 0.3 * np.sqrt(knots[1:])
        start |= {"scales": np.ones((2, len(times) - 1))} if scaled else {}
    return model, start


def roughness(p):
    angles = jnp.diff(p.get("angles", jnp.zeros(1)), prepend=0)
    scales = jnp.diff(p.get("scales", jnp.ones(1)), prepend=1).ravel()
    return jnp.concatenate([jnp.diff(p["vols"]), angles / 4, scales / 4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="the vols, and then the curve")
    parser.add_argument("--paths", type=int, default=2**12)
    parser.add_argument(
        "--max-iterations", type=int, default=10, help="of the simulated fit; 0 only reprices"
    )
    parser.add_argument("--stationary", action="store_true", help="no scales in calendar time")
    parser.add_argument("--out", type=Path, default=Path("build/swaptions.png"))
    add_reading_options(parser)
    options = parser.parse_args()
    if len(options.files) not in (0, 2):
        parser.error("give a vols file and a curve file, or neither")
    dm.setup()
    print(machine())
    try:
        market = read(*options.files, options) if options.files else generated()
        model, start = model_of(market, not options.stationary)
        unit, name = (1e4, "basis points") if market.convention == "normal" else (100, "vol points")
        fit = functools.partial(
            dm.calibrate,
            model,
            market.swaptions(),
            market.vols,
            quoted_as=market.convention,
            regularise=lambda p: roughness(p) * np.sqrt(len(market.vols)) / unit,
            bounds={"vols": (0, 3), "shift": (0.01, 0.1)}
            | ({"scales": (0, 10)} if "scales" in start else {}),
        )
        simulated = {"key": 0, "paths": options.paths, "max_iterations": options.max_iterations}
        for settings in [{"pricer": "closed_form"}] + [simulated] * (options.max_iterations > 0):
            began, result = time.perf_counter(), fit(start=start, **settings)
            start, took = result.params, time.perf_counter() - began
            print(
                f"{settings}: {result.status} after {result.iterations} iterations and {took:.0f} s"
            )
            print(f"root-mean-square error {unit * result.rmse:.2f} {name}", flush=True)
        fitted = result.fitted
        if not options.max_iterations:
            fitted = market.simulated_vols(result.model, options.paths)
            print(
                f"by simulation {unit * np.sqrt(np.mean((fitted - market.vols) ** 2)):.2f} {name}"
            )
    except ValueError as error:
        raise SystemExit(f"{' and '.join(map(str, options.files))}: {error}") from None
    print(result)

    page, axes = figure()
    for tenor in np.unique(market.tenors):
        rows = np.flatnonzero(market.tenors == tenor)
        rows = rows[np.argsort(market.expiries[rows])]
        (line,) = axes.plot(market.expiries[rows], unit * fitted[rows], label=f"{tenor:g} years")
        axes.plot(market.expiries[rows], unit * market.vols[rows], ".", color=line.get_color())
    axes.set(
        xlabel="expiry", ylabel=name, title="The model on fresh paths (lines) and the market (dots)"
    )
    page.legend(loc="outside right center", fontsize="small", title="tenor")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    page.savefig(options.out)


if __name__ == "__main__":
    main()
