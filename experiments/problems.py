"""The published test problems."""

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


CAPRIOTTI_STEP = 1 / 12


def capriotti_model() -> dm.LiborMarketModel:
    """Capriotti's three-factor model, to ten years. Run it with ``max_step=CAPRIOTTI_STEP``."""
    forwards = 0.05 * (1 + 0.01 * np.arange(40))
    vols = 0.2 * np.outer(1 + 0.01 * np.arange(1, 40), 1 + 0.1 * np.arange(1, 4))
    return dm.LiborMarketModel(forwards, vols, accrual=0.25)


def capriotti_product(table: int, row: dict[str, float]) -> dm.Caplet | dm.Cap | dm.Swaption:
    """The product in a row of Capriotti's Tables 3 to 6."""
    if table == 4:
        return dm.Cap(row["K"], row["Tn"], row["TM"])
    if table == 5:
        return dm.Swaption(row["K"], row["Tn"], row["TM1"] - row["Tn"])
    return dm.Caplet(row["K"], row["Tm"], "call" if table == 3 else "straddle")
