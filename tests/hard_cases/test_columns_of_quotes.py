"""The closed forms take a column of kinds, and one bad quote need not abort the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import diffmc as dm
from tests.helpers import BASE, JUMPS

CHAIN = pd.DataFrame(
    {"strike": [90, 100, 110], "kind": ["call", "put", "call"], "vol": [0.25, 0.2, 0.18]}, [7, 3, 5]
)
TERMS = {"forward": 100, "expiry": 0.5, "discount": 0.98}


@pytest.mark.parametrize(
    ("formula", "terms", "kinds"),
    [
        (dm.analytic.black, TERMS | {"vol": 0.2}, ["straddle", "put", "call"]),
        (dm.analytic.bachelier, TERMS | {"vol": 20}, CHAIN.kind),
        (dm.analytic.black_scholes, BASE | {"expiry": 1}, CHAIN.kind.astype("category")),
        (dm.analytic.digital, BASE | {"expiry": 1}, CHAIN.kind.to_numpy()),
        (dm.analytic.merton, BASE | JUMPS | {"expiry": 1}, CHAIN.kind),
    ],
)
def test_a_column_of_kinds_is_priced_row_by_row(formula, terms, kinds):
    each = [formula(**terms, strike=CHAIN.strike, kind=kind)[i] for i, kind in enumerate(kinds)]
    np.testing.assert_allclose(formula(**terms, strike=CHAIN.strike, kind=kinds), each, rtol=1e-12)


def prices():
    return np.array(dm.analytic.black(**TERMS, **CHAIN))


def implied(price, **changes):
    return dm.analytic.implied_vol(price=price, **TERMS | dict(CHAIN[["strike", "kind"]]) | changes)


def test_mixed_calls_and_puts_give_back_their_vols():
    np.testing.assert_allclose(implied(prices()), CHAIN.vol, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("price", -1, r"intrinsic value.*price\[1\] = -1"),
        ("price", 99, r"discounted strike.*price\[1\] = 99"),
        ("price", None, r"price\[1\] = nan"),
        ("expiry", 0, r"expiry\[1\] = 0"),
        ("strike", -5, r"strike\[1\] = -5"),
    ],
)
def test_a_bad_row_is_named_or_gives_nan(name, value, message):
    columns = {"price": list(prices()), "expiry": [0.5] * 3, "strike": list(CHAIN.strike)}
    columns[name][1] = value
    with pytest.raises(ValueError, match=message):
        implied(**columns)
    np.testing.assert_allclose(implied(**columns, strict=False), [0.25, np.nan, 0.18], rtol=1e-10)


def test_a_bad_row_stays_out_of_the_others_derivatives():
    good = prices()

    def total(forward, price):
        vols = implied(price, forward=forward, strict=False)
        return jnp.nansum(vols * np.array([1, 0, 1]))

    slope = jax.jit(jax.grad(total))
    for bad in np.nan, 500:
        spoilt = np.where([False, True, False], bad, good)
        np.testing.assert_allclose(slope(100.0, spoilt), slope(100.0, good), equal_nan=False)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (["call", "Put", "call"], r"kind\[1\] must be one of 'call', 'put'; got 'Put'"),
        (["call", "put"], r"must broadcast.*kind \(2,\)"),
        (CHAIN.kind[::-1], "orders differ"),
    ],
)
def test_a_bad_column_of_kinds_is_refused(kind, message):
    with pytest.raises(ValueError, match=message):
        implied(prices(), kind=kind)
