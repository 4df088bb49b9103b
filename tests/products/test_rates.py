import numpy as np
import pytest

import diffmc as dm
from tests.helpers import assert_agrees, libor

BONDS = np.cumprod(np.r_[1, 1 / (1 + 0.5 * np.linspace(0.04, 0.05, 8))])


def test_identities_that_hold_path_by_path():
    products = [
        dm.Cap(0.045, 0.5, 1.5),
        *(dm.Caplet(0.045, t) for t in (0.5, 1, 1.5)),
        dm.Caplet(0.045, 1.5, "put"),
        dm.Caplet(0.045, 1.5, "straddle"),
        dm.Swaption(0.045, 1.5, 0.5),
    ]
    cap, *caplets, floorlet, straddle, swaption = dm.price(libor(), products, key=0).value.tolist()
    assert cap == pytest.approx(sum(caplets), rel=1e-12)
    assert straddle == pytest.approx(caplets[-1] + floorlet, rel=1e-12)
    assert swaption == pytest.approx(caplets[-1], rel=1e-12)


def test_parity_gives_todays_swap():
    def swap(product, kinds, *terms, **more):
        return dm.Portfolio([product(*terms, kind, **more) for kind in kinds], [1, -1])

    swaps = [
        swap(dm.Cap, ("call", "put"), 0.04, 1, 3.5),
        swap(dm.Swaption, ("payer", "receiver"), 0.04, 1, 3),
        swap(dm.Swaption, ("payer", "receiver"), 0.04, 1, 3, period=1),
    ]
    annuities = np.array([0.5 * BONDS[3:].sum()] * 2 + [BONDS[4::2].sum()])
    estimate = dm.price(libor(), swaps, key=0, sampler=dm.Antithetic(), max_step=0.125)
    assert_agrees(estimate, BONDS[2] - BONDS[8] - 0.04 * annuities, cap=5e-5)
