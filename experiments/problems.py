"""The published test problems."""

from typing import Any, NamedTuple

import numpy as np

import diffmc as dm


def libor_benchmark() -> tuple[dm.LiborMarketModel, dm.Portfolio]:
    """Giles and Glasserman (2006): 15 payer swaptions that expire in 10 years, on 80 forwards."""
    model = dm.LiborMarketModel(forwards=np.full(80, 0.05), vols=np.full(79, 0.2), accrual=0.25)
    swaptions = [
        dm.Swaption(strike, expiry=10, tenor=tenor)
        for tenor in (1, 2, 5, 7, 10)
        for strike in (0.045, 0.05, 0.055)
    ]
    return model, dm.Portfolio(swaptions, weights=100)


def asian_benchmark() -> tuple[dm.BlackScholes, dm.Asian]:
    """Fixings five days apart in a 360-day year, so that QuantLib's dates are the same."""
    return dm.BlackScholes(100, 0.2, 0.05), dm.Asian(100, np.arange(1, 65) / 72)


def heston_benchmark() -> tuple[dm.Heston, dm.European]:
    return dm.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03), dm.European(100, 1)


# The papers price these discrete models, whose steps bias some rows by over 20%.
CAPRIOTTI_STEP, GHS_STEP = 1 / 12, 1 / 4


def capriotti_model() -> dm.LiborMarketModel:
    """Capriotti's three-factor model, to ten years. Run it with ``max_step=CAPRIOTTI_STEP``."""
    forwards = 0.05 * (1 + 0.01 * np.arange(40))
    vols = 0.2 * np.outer(1 + 0.01 * np.arange(1, 40), 1 + 0.1 * np.arange(1, 4))
    return dm.LiborMarketModel(forwards, vols, accrual=0.25)


def ghs_loadings() -> np.ndarray:
    """``σ(k) g(k)`` for ``k = 1 … 81``: a humped vol, spread over three factors."""
    k = np.arange(1, 82)
    values, vectors = np.linalg.eigh(np.exp(-0.0004 * np.subtract.outer(k, k) ** 2))
    factors = (vectors * np.sqrt(abs(values)))[:, :-4:-1]
    factors *= np.sign(factors[0]) / np.linalg.norm(factors, axis=1, keepdims=True)
    return (0.12 + k / 81 * (1 - k / 81) ** 4)[:, None] * factors


def ghs_model() -> dm.HJM:
    """The model of Glasserman, Heidelberger and Shahabuddin.

    The indices are one higher than printed: only so do the paper's at-the-money strikes come out.
    """
    return dm.HJM(np.log(150 + 12 * np.arange(1, 81)) / 100, ghs_loadings()[1:80], accrual=0.25)


class Case(NamedTuple):
    """``options`` are pairs of a keyword and its value, for the sampler that is fitted to it."""

    model: Any
    product: Any
    max_step: float | None = None
    notional: float = 1.0
    options: tuple[tuple[str, Any], ...] = ()


def _capriotti_case(table: int, row: dict) -> Case:
    if table <= 2:
        option = dm.European(row["K"], 1, "call" if table == 1 else "put")
        return Case(dm.BlackScholes(50, row["sigma"], 0.05), option)
    if table == 4:
        product = dm.Cap(row["K"], row["Tn"], row["TM"])
    elif table == 5:
        product = dm.Swaption(row["K"], row["Tn"], row["TM1"] - row["Tn"])
    else:
        product = dm.Caplet(row["K"], row["Tm"], "call" if table == 3 else "straddle")
    return Case(capriotti_model(), product, CAPRIOTTI_STEP)


def _ghs_case(exhibit: int, row: dict) -> Case:
    """The paper's caplet times are payment dates, and its swaptions are receivers."""
    model = ghs_model()
    if exhibit in (7, 12):
        product = dm.Caplet(row["K"], row["T"] - 0.25)
    elif exhibit == 8:
        product = dm.Cap(row["K"], row["T0"] - 0.25, row["T1"] - 0.25)
    elif exhibit == 9:
        product = dm.Swaption(row["C"] / 100, row["TE"], row["T"], "receiver", period=0.5)
    elif exhibit == 11:
        product = dm.FlexCap(row["K"], 0, row["T"] - 0.25, row["J"])
    else:
        spread = np.mean(model.forwards[:60]) - np.mean(model.forwards[:12])
        expiry = row["TE" if exhibit == 10 else "T"]
        product = dm.YieldSpreadOption(row["K"] * spread, expiry, short=3, long=15)
    return Case(model, product, GHS_STEP, notional=100)


def _feng_case(row: dict) -> Case:
    if "L" in row:
        watched = np.arange(1, 50) / 200
        option = dm.Barrier(
            row["K"], 0.25, row["L"], "down-and-in", monitoring=watched, pays="cash"
        )
        # The notes price the undiscounted probability.
        return Case(dm.BlackScholes(95, 0.15, 0.05), option, notional=np.exp(0.05 * 0.25))
    fixings = 0.25 * np.arange(1, row["m"] + 1) / row["m"]
    return Case(dm.BlackScholes(50, 0.3, 0.05), dm.Asian(row["K"], fixings))


def case(table: str, row: dict) -> Case:
    """The problem in a row of one of the tables in ``printed``."""
    if table.startswith("capriotti"):
        return _capriotti_case(int(table.removeprefix("capriotti_table")), row)
    if table.startswith("ghs"):
        return _ghs_case(int(table.removeprefix("ghs_exhibit")), row)
    return _feng_case(row)
