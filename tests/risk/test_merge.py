import numpy as np
import pytest

import diffmc as dm
from tests.helpers import assert_agrees, black_scholes

CALLS = [dm.European(100, 1), dm.European(110, 1)]


def test_merged_greeks_are_the_mean_with_the_pooled_error():
    parts = [dm.greeks(black_scholes(), CALLS, key=key, terms=True) for key in range(4)]
    merged = dm.merge(parts)
    assert merged.paths == 4 * 2**16
    assert 31 < merged.price.replicates <= 125
    np.testing.assert_allclose(merged.value.vol, np.mean([p.value.vol for p in parts], 0))
    pooled = np.linalg.norm([p.terms.stderr[0].strike for p in parts], axis=0) / 4
    np.testing.assert_allclose(merged.terms.stderr[0].strike, pooled)
    assert_agrees(merged.price, [10.450584, 6.040088], cap=1e-3)


def test_weights_follow_the_paths_and_a_repeated_key_is_refused():
    small, large = (
        dm.price(black_scholes(), CALLS[0], key=i, paths=n, sampler=dm.Plain())
        for i, n in enumerate((1000, 3000))
    )
    assert float(dm.merge([small, large])) == pytest.approx((float(small) + 3 * float(large)) / 4)
    with pytest.raises(ValueError, match="come from one key"):
        dm.merge([small, large, small])
