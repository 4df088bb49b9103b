"""Every model at its default steps, on random parameters, against its continuous form.

A price is right if it is within 0.5% or four standard errors; on a smile, also within 0.2 vol
points. One that is not must warn.
"""

import argparse
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from scipy.stats import ncx2

import diffmc as dm
from experiments.style import markdown

REACHES = np.array([-2.0, -1, 0, 1, 2])  # standard deviations from the spot
NEAR = (99, 95, 85)


class Case(NamedTuple):
    """``exact`` gives the prices and how far they may be off, beyond 0.5%."""

    model: Any
    products: list
    exact: Callable[[], tuple[Any, Any]]
    scheme: str | None = None


def spread(rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def vanillas(vol: float, expiry: float) -> list:
    strikes = 100 * np.exp(REACHES * vol * np.sqrt(expiry))
    return [dm.European(k, expiry, "call" if k >= 100 else "put") for k in strikes]


def barriers() -> list:
    down = [dm.Barrier(100, 1, level, "down-and-out") for level in NEAR]
    return down + [dm.Barrier(100, 1, 1e4 / level, "up-and-out", "put") for level in NEAR]


def by_formula(model, products, **settings) -> Case:
    return Case(model, products, lambda: (dm.closed_form(model, products), 0), **settings)


def by_short_steps(model, products, step: float, paths: int = 2**17) -> Case:
    def exact():
        found = dm.price(model, products, key=2**20, max_step=step, paths=paths)
        return found.value, 4 * found.stderr

    return Case(model, products, exact)


def heston_numbers(rng) -> tuple[float, ...]:
    v0, theta = (spread(rng, 0.01, 0.4) for _ in range(2))
    return v0, spread(rng, 0.3, 20), theta, spread(rng, 0.05, 2), rng.uniform(-0.95, 0.3)


def jump_numbers(rng) -> tuple[float, ...]:
    intensity = spread(rng, 0.3, 60)
    size = rng.uniform(0.05, 0.25) / np.sqrt(intensity)
    return intensity, -size * rng.uniform(0, 1), size


def heston(rng, expiry: float) -> Case:
    model = dm.Heston(100, *heston_numbers(rng), 0.03)
    return by_formula(model, vanillas(np.sqrt((model.v0 + model.theta) / 2), expiry))


def bates(rng) -> Case:
    return by_formula(
        dm.Bates(100, *heston_numbers(rng), 0.03, *jump_numbers(rng)), vanillas(0.3, 1)
    )


def heston_barriers(rng) -> Case:
    numbers = heston_numbers(rng)

    def exact():
        today = ql.Settings.instance().evaluationDate
        flat = [ql.FlatForward(today, rate, ql.Actual365Fixed()) for rate in (0.03, 0.0)]
        curves, spot = map(ql.YieldTermStructureHandle, flat), ql.makeQuoteHandle(100.0)
        model, prices = ql.HestonModel(ql.HestonProcess(*curves, spot, *numbers)), []
        for each in barriers():
            down = each.kind == "call"
            option = ql.BarrierOption(
                ql.Barrier.DownOut if down else ql.Barrier.UpOut,
                float(each.barrier),
                0,
                ql.PlainVanillaPayoff(ql.Option.Call if down else ql.Option.Put, 100),
                ql.EuropeanExercise(today + 365),
            )
            for size in 1, 2:
                option.setPricingEngine(
                    ql.FdHestonBarrierEngine(model, 50 * size, 150 * size, 40 * size, 2)
                )
                prices.append(option.NPV())
        coarse, fine = np.reshape(prices, (-1, 2)).T
        return fine, abs(fine - coarse)

    try:
        prices = exact()
    except RuntimeError:  # QuantLib's grid does not always reach v0
        return heston_barriers(rng)
    return Case(dm.Heston(100, *numbers, 0.03), barriers(), lambda: prices)


def merton_extremes(rng) -> Case:
    model = dm.Merton(100, spread(rng, 0.05, 0.4), 0.03, *jump_numbers(rng))
    return by_short_steps(model, [*barriers(), dm.Lookback(None, 1)], 1 / 128, 2**15)


def black_scholes(rng, scheme: str) -> Case:
    vol = spread(rng, 0.05, 1)
    return by_formula(dm.BlackScholes(100, vol, 0.05), vanillas(vol, 1), scheme=scheme)


def averages(rng) -> Case:
    vol = spread(rng, 0.1, 1.5)
    options = [dm.Asian(x.strike, kind=x.kind, expiry=0.25) for x in vanillas(vol / 2, 0.25)]
    return by_short_steps(dm.BlackScholes(100, vol, 0.05), options, 1 / 512)


def cev(rng, own_sde: bool) -> Case:
    """``dS = a S^β dW``, absorbed at zero (Schroder, 1989)."""
    vol, beta = spread(rng, 0.1, 0.6), rng.uniform(0.2, 0.9)
    scale, options = vol * 100 ** (1 - beta), vanillas(vol, 1)
    numbers = jnp.array([scale, beta])

    def exact():
        strikes = np.array([x.strike for x in options])
        x, y = (np.asarray(s) ** (2 - 2 * beta) / (scale * (1 - beta)) ** 2 for s in (100, strikes))
        freedom = 1 / (1 - beta)
        calls = 100 * ncx2.sf(y, freedom + 2, x) - strikes * ncx2.cdf(x, freedom, y)
        return calls - np.maximum(100 - strikes, 0), 0

    model: Any = dm.LocalVol(100, lambda s, t: numbers[0] * s ** (numbers[1] - 1), 0)
    if own_sde:
        model = dm.SDE(
            lambda x, t: 0.0, lambda x, t: numbers[0] * jnp.maximum(x, 1e-12) ** numbers[1], 100.0
        )
    return Case(model, options, exact)


def sde_barriers(rng) -> Case:
    vol = spread(rng, 0.1, 0.8)
    model = dm.SDE(lambda x, t, p: 0.03 * x, lambda x, t, p: p * x, 100.0, vol, rate=0.03)
    market = {"spot": 100, "vol": vol, "rate": 0.03, "strike": 100, "expiry": 1}
    prices = [
        dm.analytic.barrier(**market, barrier=x.barrier, knock=x.knock, kind=x.kind)
        for x in barriers()
    ]
    return Case(model, barriers(), lambda: (np.array(prices), 0))


def smile(rng) -> Case:
    """The surface of Gatheral and Jacquier (2014), which has no arbitrage, with an index's skew."""
    vol, rho, eta = spread(rng, 0.12, 0.4), rng.uniform(-0.8, -0.3), rng.uniform(0.5, 1.05)

    def vols(expiry, strike):
        total = vol**2 * expiry
        k = eta / np.sqrt(total * (1 + total)) * np.log(strike / 100)
        return vol * np.sqrt((1 + rho * k + np.sqrt((k + rho) ** 2 + 1 - rho**2)) / 2)

    expiries = np.repeat([1 / 12, 0.25, 0.5, 1], 21)
    strikes = 100 * np.exp(np.tile(np.linspace(-1.3, 0.7, 21), 4) * np.sqrt(expiries))
    model = dm.LocalVol(100, dm.ImpliedSurface(expiries, strikes, vols(expiries, strikes)), 0)
    options = vanillas(0.75 * vol, 0.25) + vanillas(0.75 * vol, 1)

    def prices(more: float) -> np.ndarray:
        terms = [{"strike": x.strike, "expiry": x.expiry, "kind": x.kind} for x in options]
        each = (vols(x.expiry, x.strike) + more for x in options)
        return np.array(
            [dm.analytic.black(forward=100, vol=v, **x) for v, x in zip(each, terms, strict=True)]
        )

    return Case(model, options, lambda: (prices(0), prices(0.002) - prices(0)))


def caplets(vol: float) -> list:
    return [dm.Caplet(0.04 * np.exp(x * vol * np.sqrt(t)), t) for t in (2, 8) for x in (-1, 0, 1)]


def libor(rng, scheme: str) -> Case:
    vol = spread(rng, 0.1, 0.8)
    model = dm.LiborMarketModel(np.full(9, 0.04), np.full(8, vol), 1.0)
    return by_formula(model, caplets(vol), scheme=scheme)  # for a caplet it is Black's


def hjm(rng) -> Case:
    vol = spread(rng, 0.05, 0.4)
    return by_short_steps(dm.HJM(np.full(17, 0.04), np.full(16, vol), 0.5), caplets(vol), 1 / 32)


FAMILIES: dict[str, Callable[[Any], Case]] = {
    "Heston, five weeks": lambda rng: heston(rng, 0.1),
    "Heston, one year": lambda rng: heston(rng, 1),
    "Heston, five years": lambda rng: heston(rng, 5),
    "Heston, barriers": heston_barriers,
    "Bates": bates,
    "Merton, barriers and a lookback": merton_extremes,
    "Black-Scholes, Euler": lambda rng: black_scholes(rng, "euler"),
    "Black-Scholes, Milstein": lambda rng: black_scholes(rng, "milstein"),
    "Black-Scholes, continuous Asians": averages,
    "Local vol, a smile": smile,
    "Local vol, CEV": lambda rng: cev(rng, False),
    "SDE, CEV": lambda rng: cev(rng, True),
    "SDE, barriers": sde_barriers,
    "LIBOR, log-Euler": lambda rng: libor(rng, "log_euler"),
    "LIBOR, predictor-corrector": lambda rng: libor(rng, "predictor_corrector"),
    "HJM": hjm,
}


def outcomes(make: Callable[[Any], Case], draws: int) -> Iterator[tuple[bool, bool, float]]:
    """For each price: whether it is right, whether it warns, and its relative error."""
    rng = np.random.default_rng(0)
    for key in range(draws):
        case = make(rng)
        found = dm.price(case.model, case.products, key=key, scheme=case.scheme)
        exact, slack = map(np.asarray, case.exact())
        miss = abs(np.asarray(found.value) - exact)
        right = miss <= np.maximum(0.005 * abs(exact), 4 * np.asarray(found.stderr)) + slack
        yield from zip(right, np.asarray(found.doubtful), miss / abs(exact), strict=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=12, help="sets of parameters for each row")
    parser.add_argument("--only", default="", help="a pattern for the rows' names")
    options = parser.parse_args()
    dm.setup()
    warnings.simplefilter("ignore", dm.DiffmcWarning)
    rows = []
    for name in (name for name in FAMILIES if re.search(options.only, name)):
        right, warned, errors = map(
            np.array, zip(*outcomes(FAMILIES[name], options.draws), strict=True)
        )
        silent = ~right & ~warned
        counts = [
            len(right),
            *(x.sum() for x in (right & ~warned, right & warned, ~right & warned, silent)),
        ]
        worst = f"{errors[silent].max():.1%}" if silent.any() else ""
        rows.append([name, *map(str, counts), worst])
        print(*rows[-1], sep=", ", flush=True)
    header = [
        "",
        "Prices",
        "Right",
        "Right, and warns",
        "Off, and warns",
        "Off in silence",
        "By at most",
    ]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
