import pytest

import diffmc as dm
from tests.helpers import black_scholes


def test_it_reports_the_ratio_that_capriotti_does():
    model, call = black_scholes(spot=50, vol=0.3), dm.European(30, 1)
    table = dm.compare([dm.Antithetic(), dm.LSIS()], model, call, key=0)
    assert list(table) == ["Plain", "Antithetic", "LSIS"]
    plain, lsis = table["Plain"], table["LSIS"]
    assert lsis.variance_ratio == pytest.approx(16.4, rel=0.05)
    assert plain.fit_time == 0 < lsis.fit_time
    assert lsis.efficiency == pytest.approx(
        lsis.variance_ratio * plain.run_time / (lsis.fit_time + lsis.run_time)
    )
    assert "ratio per time" in repr(table)
