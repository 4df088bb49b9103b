"""``merge`` counts no path twice, and pools only like with like."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import diffmc as dm
from tests.helpers import ROOT, black_scholes


def runs(function, count=4):
    return [function(black_scholes(), dm.European(100, 1), key=key) for key in range(count)]


@pytest.mark.parametrize("function", [dm.price, dm.greeks])
def test_an_overlap_is_refused_however_it_is_nested(function):
    a, b, c, d = runs(function)
    ab = pickle.loads(pickle.dumps(dm.merge([a, b])))
    for parts in [ab, dm.merge([b, c])], [ab, a], [b, dm.merge([dm.merge([c, ab]), d])]:
        with pytest.raises(ValueError, match=r"results\[0\] and results\[1\] come from one key"):
            dm.merge(parts)
    nested, flat = dm.merge([ab, dm.merge([c, d])]), dm.merge([a, b, c, d])
    assert nested.to_frame().value.tolist() == pytest.approx(flat.to_frame().value.tolist())


def test_a_batch_of_keys_is_judged_entry_by_entry():
    a, b, c, d = runs(dm.price)

    def batch(*parts):
        return jax.tree.map(lambda *x: jnp.stack(x), *parts)

    pooled = dm.merge([batch(a, b), batch(b, c)])
    assert dm.merge([pooled, batch(c, d)]).paths == 3 * a.paths
    with pytest.raises(ValueError, match="one key"):
        dm.merge([pooled, batch(d, c)])
    with pytest.raises(ValueError, match="one key"):
        dm.merge([jax.tree.map(lambda x: x[1], pooled), c])


def test_a_stored_result_is_known_again():
    stored = pickle.loads((ROOT / "tests/stored/format1.pickle").read_bytes())["results"]["price"]
    same_key, other = runs(dm.price, 2)
    with pytest.raises(ValueError, match="one key"):
        dm.merge([dm.merge([stored, other]), same_key])


def test_weights_follow_their_labels_and_unlike_labels_are_refused():
    a, b = runs(dm.price, 2)
    pooled = dm.merge(pd.Series({"a": a, "b": b}), weights=pd.Series({"b": 3, "a": 1}))
    assert float(pooled) == pytest.approx((float(a) + 3 * float(b)) / 4, rel=1e-12)
    with pytest.raises(ValueError, match="must have the labels"):
        dm.merge([a, dataclasses.replace(b, labels=(("vol",),))])


def test_greeks_of_assets_in_different_orders_are_refused():
    spot = pd.Series({"A": 100, "B": 80})
    models = [dm.BlackScholes(x, 0.2, 0.05) for x in (spot, spot[::-1])]
    risks = runs(dm.greeks, 2)
    parts = [dataclasses.replace(r, value=m) for r, m in zip(risks, models, strict=True)]
    with pytest.raises(ValueError, match=r"\['B', 'A'\].*different orders"):
        dm.merge(parts)
